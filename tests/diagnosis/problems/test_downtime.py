"""What is an outage and what only looks like one, and how long it lasts."""

import pytest

from tests.support.pdus import NO_TAG, Session, cdb10
from tests.support.running import findings, kernel, problems, report
from tests.support.scenes import Scene, again, by_time
from tests.support.wire import ACK, FIN, INITIATOR, RST, SYN, TARGET, Wire


def test_a_logout_right_after_an_outage_shows_that_the_path_came_back(analyze):
    scene = Scene().block(6).serve(4)
    scene.session.initiator(0x46, 0x80, tag=1, own=scene.session.cmd_sn)
    scene.session.target(0x26, 0x80, tag=1)
    (problem,) = analyze(scene.play().close(0))["problems"]
    assert problem["duration_s"] == pytest.approx(6, abs=0.01)
    assert "come back" not in problem["message"] and "new login" not in problem["message"]


@pytest.mark.parametrize(("acks_advance", "code"), [(True, "lost-segments"), (False, "outage")])
def test_a_slow_repair_is_no_outage_while_the_acks_advance(acks_advance, code, analyze):
    scene = Scene().serve(size=4096)
    tag = scene.session.command(cdb10(0x28, 0, 32), 16384, 0xC1)
    scene.play().session.data_in(tag, bytes(16384))
    wire, answer, start = scene.wire, scene.session.pdus[-1], scene.wire.sent[TARGET]
    wire.packet(TARGET, start + 16060, answer[16060:])
    wire.ack(INITIATOR, start, after_s=1e-5 if acks_advance else 2.2)
    for at in range(0, 16060, 1460):
        wire.packet(TARGET, start + at, answer[at : at + 1460])
        wire.ack(INITIATOR, start + at + 1460, after_s=0.21 if acks_advance else 1e-5)
    assert problems(analyze(wire.frames)) == [code]


@pytest.mark.parametrize(("side", "expected"), [(TARGET, []), (INITIATOR, ["outage"])])
def test_a_ping_that_does_not_get_through(side, expected, analyze):
    """Firmware that hands over to the system leaves the target's ping without an ACK."""
    scene = Scene()
    if side == TARGET:
        scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)
    else:
        scene.session.initiator(0x40, 0x80, tag=5, transfer=NO_TAG, own=scene.session.cmd_sn)
    start = scene.wire.sent[side]
    scene.play(5, acked=False)
    for wait_s in (0.2, 0.4, 0.8, 1.6):
        scene.wire.packet(side, start, scene.session.pdus[-1], after_s=wait_s)
    document = analyze(scene.frames + again(scene, 1).frames)
    assert problems(document) == expected and "outage" in findings(document)
    assert ("did not acknowledge a ping" in document["verdict"]["message"]) == (not expected)


def test_a_targets_ping_is_no_outage_though_a_new_login_ends_its_wait_early(analyze):
    scene = Scene()
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)
    start = scene.wire.sent[TARGET]
    scene.play(5, acked=False)
    second = again(scene, 1.9).frames
    scene.wire.packet(TARGET, start, scene.session.pdus[-1], after_s=0.9)
    scene.wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK, after_s=1.02)
    scene.wire.packet(TARGET, start, scene.session.pdus[-1], flags=FIN | ACK, after_s=0.7)
    document = analyze(by_time(scene.frames, second))
    assert problems(document) == [] and "outage" in findings(document)


@pytest.mark.parametrize(
    ("drops", "side", "is_asked", "is_told"),
    [
        (3, TARGET, False, True),
        (2, TARGET, False, False),
        (3, TARGET, True, False),
        (3, INITIATOR, False, False),
    ],
)
def test_a_target_that_keeps_dropping_a_working_session(drops, side, is_asked, is_told, analyze):
    scene, frames = Scene(), []
    for drop in range(drops):
        if is_asked:
            scene.session.target(0x32, 0x80, b"\2", tag=NO_TAG)
        scene.play().wire.packet(side, scene.wire.sent[side], flags=FIN | ACK, after_s=5)
        frames, scene = frames + scene.frames, again(scene, 1, 50001 + drop)
    document = analyze(frames + scene.frames)
    assert [problem["duration_s"] for problem in document["problems"]] == [
        pytest.approx(3, abs=0.01)
    ] * is_told


def test_a_host_that_ignores_pings_is_one_problem(analyze):
    scene = Scene()
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)
    scene.play(5).wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK, after_s=5)
    scene.idle(10).read()
    (problem,) = analyze(scene.frames + again(scene, 0.5).frames)["problems"]
    assert problem["cause"] == "host" and "ping" in problem["message"]


def test_a_slow_tape_command_is_no_part_of_the_outage_that_interrupts_it(analyze):
    scene = Scene()
    scene.session.command(b"\1")
    scene.play().wire.reset(TARGET, after_s=60)
    (problem,) = analyze(scene.frames + again(scene, 3).frames)["problems"]
    assert problem["cause"] == "outage" and 3 < problem["duration_s"] < 5.1


@pytest.mark.parametrize(("after_s", "code"), [(1.9, "dead-portal"), (2.1, "outage")])
def test_a_portal_that_refuses_and_then_lets_the_host_in(after_s, code, analyze):
    refused = Wire((50001, 3260), handshake=False)
    refused.packet(INITIATOR, -1, flags=SYN)
    refused.packet(TARGET, -1, flags=RST | ACK)
    later = Scene(Session().login(), time_ns=refused.time_ns + round(after_s * 1e9)).serve()
    assert problems(analyze(refused.frames + later.frames)) == [code]


@pytest.mark.parametrize("end", ["initiator", "target"])
def test_an_mtu_hole_begins_when_io_stops_and_is_told_once(end):
    document = report("analyze", kernel(f"mtu-hole.at-{end}"))
    (problem,) = document["problems"]
    assert problem["time"] - document["capture"]["start_time"] == pytest.approx(0.41, abs=0.01)
    assert "twice" not in problem["message"]
