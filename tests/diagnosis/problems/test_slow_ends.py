"""Tests of `iscsisync.diagnosis.problems.slow_ends`."""

import struct

import pytest

from tests.support.pdus import cdb10
from tests.support.running import message, problems
from tests.support.scenes import READ, Scene
from tests.support.wire import INITIATOR, TARGET


@pytest.mark.parametrize(("luns", "expected"), [((1, 1), 1), ((1, 2), None)])
def test_a_stop_belongs_to_a_lun_only_if_no_other_waited(luns, expected, analyze):
    scene = Scene()
    tags = [scene.session.command(READ, 512, 0xC1, lun=lun) for lun in luns]
    scene.play().idle(3)
    for tag in tags:
        scene.session.data_in(tag, bytes(512))
    (problem,) = analyze(scene.play().frames)["problems"]
    assert (problem["code"], problem["lun"]) == ("array-stop", expected)


def test_a_stop_on_a_slow_disk_is_told_with_it(analyze):
    document = analyze(Scene().serve(9, 0.05).serve(1, 2).serve(9, 0.05).frames)
    assert problems(document) == ["slow-disk"] and "longest wait was 2 s" in message(document)


@pytest.mark.parametrize(
    ("stops", "words"), [(1, "waiting for 2 s"), (2, "waiting twice, for up to 2 s")]
)
def test_stops_are_counted(stops, words, analyze):
    scene = Scene().serve(9)
    for _ in range(stops):
        scene.serve(1, 2).idle(5).serve(9)
    text = message(analyze(scene.frames))
    assert words in text and "queue on the way" not in text and "did not send" not in text
    assert ("One READ(10) was held up" in text) == (stops == 1)


WRITE, UNMAP = cdb10(0x2A, 7, 2), cdb10(0x42, 0, 24)


def test_a_host_that_holds_its_data_back_is_told_so_and_has_no_lun(analyze):
    scene = Scene()
    tag = scene.session.command(WRITE, 1024, 0xA1)
    scene.session.target(0x31, 0x80, struct.pack(">III", 0, 0, 1024), counts=False, tag=tag)
    scene.play().session.initiator(5, 0x80, tag=tag, data=bytes(1024))
    scene.play(3).session.respond(tag)
    (problem,) = analyze(scene.play().frames)["problems"]
    assert (problem["code"], problem["lun"]) == ("host-stop", None)
    assert "kept 198.51.100.2:3260 waiting for 3 s" in problem["message"]
    assert "It did not send data that was due" in problem["message"]


def test_a_stop_behind_a_shut_window_says_so(analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x2A, 0, 4), 2048, 0xA1, data=bytes(2048))
    wire, data = scene.wire, scene.session.pdus[-1]
    wire.send(INITIATOR, data[:1460])
    wire.ack(TARGET, window=0)
    wire.ack(TARGET, after_s=3)
    wire.send(INITIATOR, data[1460:])
    scene.played += 1
    scene.session.respond(tag)
    document = analyze(scene.play().frames)
    assert problems(document) == ["array-stop"] and "TCP window" in message(document)


@pytest.mark.parametrize(
    ("order", "lun", "is_behind"),
    [
        ("unmap read UNMAP READ", 1, True),
        ("unmap read UNMAP READ", 2, False),
        ("read unmap UNMAP READ", 1, False),
        ("unmap read READ UNMAP", 1, False),
    ],
)
def test_a_read_waits_behind_an_unmap_that_began_and_ended_before_it(
    order, lun, is_behind, analyze
):
    """Small letters stand for the commands, and capitals for their answers."""
    scene, tags = Scene(), {}
    for number, step in enumerate(order.split()):
        if step == "unmap":
            tags[step] = scene.session.command(UNMAP, 24, 0xA1, data=bytes(24), lun=lun)
        elif step == "read":
            tags[step] = scene.session.command(READ, 512, 0xC1)
        elif step == "UNMAP":
            scene.session.respond(tags["unmap"])
        else:
            scene.session.data_in(tags["read"], bytes(512))
        scene.play(3 if number == 2 else 1e-3)
    assert ("behind an earlier UNMAP" in message(analyze(scene.frames))) == is_behind
