"""The setting that limits throughput is named, and a longer route is charged to the network."""

from tests.support.packets import patched
from tests.support.pdus import cdb10
from tests.support.running import message, problems
from tests.support.scenes import Scene
from tests.support.wire import INITIATOR, TARGET


def exchange(scene, pdus, trip_s):
    """Play some PDUs as a capture at the host shows them, one round trip apart."""
    for data in pdus:
        side = data[0] >> 5 & 1
        scene.wire.time_ns += round(trip_s * 10**6) * 1000 * side
        if side == TARGET:
            scene.wire.ack(TARGET)
        scene.wire.send(side, data)
    scene.wire.ack(INITIATOR)


def write(scene, trip_s, immediate):
    before = len(scene.session.pdus)
    scene.session.write(0, bytes(4096), immediate)
    exchange(scene, scene.session.pdus[before:], trip_s)


def test_a_write_that_waits_for_an_r2t_across_a_distance(analyze):
    scene = Scene(handshake=False)
    scene.wire.frames.clear()
    for _ in range(20):
        write(scene, 0.02, immediate=0)
    document = analyze(scene.frames)
    assert [limit["code"] for limit in document["limits"]] == ["r2t"] and not problems(document)
    assert "ImmediateData=Yes" in message(document)


def test_a_command_window_of_one(analyze):
    scene = Scene(handshake=False)
    scene.wire.frames.clear()
    for _ in range(20):
        tag = scene.session.command(cdb10(0x28, 7, 1), 512, 0xC1)
        scene.session.target(0x25, 0x81, window=1, tag=tag, data=bytes(512))
        exchange(scene, scene.session.pdus[-2:], 0.02)
    assert [limit["code"] for limit in analyze(scene.frames)["limits"]] == ["command-window"]


def test_a_longer_route_is_not_charged_to_the_array(analyze):
    scene = Scene()
    for _ in range(150):
        write(scene.idle(0.02), 2e-4, immediate=4096)
    rerouted = len(scene.wire.frames)
    for _ in range(150):
        write(scene, 0.02, immediate=4096)
    frames = scene.frames[:rerouted] + [
        patched(item, 22, b"\x3e") for item in scene.frames[rerouted:]
    ]
    document = analyze(frames)
    assert problems(document) == ["path-slowed"] and "from 64 to 62" in message(document)
