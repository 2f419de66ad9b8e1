"""Slowness that comes and goes, on made-up scenes and on recordings of real stacks."""

import json

import pytest

from tests.support.pdus import cdb10
from tests.support.running import SHARED, message, report, run
from tests.support.scenes import Scene, by_time

TICKETS = SHARED / "tickets"
needs_tickets = pytest.mark.skipif(not TICKETS.is_dir(), reason="the recordings are absent")


def paced(scene, seconds, latency_s=3e-4):
    for _ in range(round(seconds / (latency_s + 0.02))):
        scene.serve(1, latency_s).idle(0.02)
    return scene


def found(document):
    return [problem["code"] for problem in document["problems"]]


def test_a_lasting_change_is_found_although_few_commands_are_slow(save):
    document = report("analyze", save(paced(paced(Scene(), 6), 3, 0.1).frames))
    (problem,) = document["problems"]
    assert (problem["code"], problem["cause"]) == ("array-slowed", "array")
    assert problem["time"] - document["capture"]["start_time"] == pytest.approx(6, abs=0.1)
    assert "to 100 ms" in problem["message"]


def test_one_stall_is_no_problem_and_regular_stalls_give_their_period(save):
    scene = paced(paced(Scene(), 2).serve(1, 0.3), 2)
    assert found(report("analyze", save(scene.frames))) == []
    for _ in range(3):
        paced(scene.serve(1, 0.3), 2)
    document = report("analyze", save(scene.frames))
    assert found(document) == ["array-stalls"] and "about every 2.3" in message(document)


def test_the_host_that_got_busy_is_named_and_cut_keeps_it(save, tmp_path):
    victim = paced(paced(paced(Scene(), 3), 3, 0.1), 3)
    hog = Scene(hosts=(3, 2)).idle(3).serve(30, 0.02, size=32768)
    source, output = save(by_time(victim.frames, hog.frames)), tmp_path / "cut.pcap"
    assert "the host 192.0.2.3 moved" in message(report("analyze", source))
    assert run("cut", source, "--problem", 1, "--output", output).code == 0
    assert len(report("analyze", output)["connections"]) == 2


def test_repeated_waits_for_lost_segments_are_loss(save):
    scene = Scene()
    for _ in range(2):
        paced(scene, 30, 0.01).lose(1, 0.3)
    assert found(report("analyze", save(scene.frames))) == ["lost-segments"]


def test_a_long_command_that_holds_reads_up_is_named(save):
    scene = paced(Scene(), 2)
    for _ in range(3):
        tag = scene.session.command(cdb10(0x42, 0, 0), 0, 0x81)
        scene.play().serve(1, 0.4).session.respond(tag)
        paced(scene.play(), 2)
    document = report("analyze", save(scene.frames))
    assert found(document) == ["array-stalls"] and "UNMAP" in message(document)


def test_only_the_flushes_are_slow(save):
    scene = Scene()
    for _ in range(6):
        tag = paced(scene, 0.5).session.command(cdb10(0x35, 0, 0), 0, 0x81)
        scene.play().session.respond(tag)
        scene.play(0.35)
    source = save(scene.frames)
    assert "6 of 6 flushes" in message(report("analyze", source))
    assert "Flushes   6 served; median 350 ms" in run("analyze", source).out


def test_a_burst_of_loss_has_its_own_rate(save):
    scene = paced(Scene(), 20)
    for _ in range(12):
        paced(scene.lose(), 0.1)
    assert "came in a burst" in message(report("analyze", save(scene.frames)))


@needs_tickets
@pytest.mark.parametrize("ends", [["initiator"], ["initiator", "target"]], ids=len)
@pytest.mark.parametrize(
    ("name", "code", "said"),
    [
        ("cache-fills", "array-slowed", "to 128 ms"),
        ("flash-degrades", "array-slowed", "from 8.04"),
        ("hiccup", "array-stalls", "about every 5"),
        ("sick-disk", "array-stalls", "(10.9%)"),
        ("slow-flush", "slow-disk", "flushes"),
        ("starved-host", "host-stalls", "The host"),
        ("reroute", "path-slowed", "TTL"),
        ("backup-beside-database", "path-slowed", "LUN 2"),
        ("loss-burst", "lost-segments", "came in a burst"),
        ("stripped-options", "tcp-window", "scaling"),
        ("cmdsn-window", "command-window", "MaxCmdSN"),
        ("r2t-over-distance", "r2t", "ImmediateData"),
    ],
)
def test_the_recorded_trouble_is_named(name, code, said, ends):
    document = report("analyze", *(TICKETS / f"{name}.at-{end}.pcap.gz" for end in ends))
    assert (found(document) or [limit["code"] for limit in document["limits"]]) == [code]
    assert said in message(document)


@needs_tickets
def test_the_healthy_recordings_stay_clean():
    truth = json.loads((TICKETS / "truth.json").read_text(encoding="utf-8"))
    healthy = [name for name, facts in truth.items() if facts["where"] == "none"]
    assert len(healthy) == 5
    for name in healthy:
        document = report("analyze", TICKETS / f"{name}.at-initiator.pcap.gz")
        assert not found(document) and {limit["code"] for limit in document["limits"]} <= {"link"}
