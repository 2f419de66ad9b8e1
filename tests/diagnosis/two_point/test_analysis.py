"""One connection from two capture points, against what the router between them did."""

import random

import pytest

from iscsisync.pipeline import dissector
from tests.support.files import read_pcap
from tests.support.packets import patched, with_ports
from tests.support.pdus import Session
from tests.support.running import codes, kernel, lab, message, problems, report, run, sample, stacks
from tests.support.scenes import READ, Scene, by_time
from tests.support.wire import INITIATOR, TARGET

ENDS = ("initiator", "target")


def diagnosis(document):
    told = [
        (problem["code"], problem["proven"], round(problem["duration_s"], 3))
        for problem in document["problems"]
    ]
    return told, document["verdict"]["cause"], document["totals"], document["commands"]["reads"]


def lost_between(document):
    (item,) = document["comparisons"]
    return item["lost_from_initiator"], item["lost_from_target"]


@pytest.mark.parametrize(
    ("paths", "expected", "lost"),
    [
        ([kernel(f"flip-write.at-{end}") for end in ENDS], ["bad-digest"], (0, 0)),
        ([kernel(f"flip-read.at-{end}") for end in ENDS], ["bad-digest"], (0, 0)),
        ([kernel(f"slow-array.at-{end}") for end in ENDS], ["slow-disk"], (0, 0)),
        ([kernel(f"tail-loss.at-{end}") for end in ENDS], ["lost-segments"], (5, 5)),
        ([kernel(f"mtu-hole.at-{end}") for end in ENDS], ["mtu-black-hole"], (0, 34)),
        ([sample(f"queue-at-{end}") for end in ENDS], [], (0, 0)),
        ([stacks(f"ipxe-command-loss.at-{end}") for end in ENDS], ["lost-segments"], (22, 0)),
    ],
    ids=lambda value: (
        value[0].name if isinstance(value, list) and value and hasattr(value[0], "name") else ""
    ),
)
def test_the_order_of_the_files_changes_nothing(paths, expected, lost):
    first, other = report("analyze", *paths), report("analyze", *paths[::-1])
    assert diagnosis(first) == diagnosis(other)
    assert (problems(first), lost_between(first)) == (expected, lost)
    assert first["totals"]["lost_segments"] == sum(lost)
    assert (
        first["comparisons"][0]["at_target"]
        == other["comparisons"][0]["at_target"]
        == str(paths[1])
    )
    assert all(problem["proven"] for problem in first["problems"])


def test_a_queue_is_the_paths_even_in_many_excerpts(monkeypatch):
    monkeypatch.setattr(dissector, "CHUNK_ROWS", 10)
    paths = [sample(f"queue-at-{end}") for end in ENDS]
    assert report("analyze", *paths)["commands"]["time_shares"]["path"] > 0.95
    assert max(row["array_s"] for row in report("commands", *paths)) < 0.005
    assert "nearer the array" in " ".join(run("analyze", *paths).out.split())


IMPERFECTIONS = {
    "another clock": lambda frames, _: [
        f._replace(time_ns=f.time_ns + 3600 * 10**9) for f in frames
    ],
    "snapped": lambda frames, _: [frame.snapped(128) for frame in frames],
    "dropped by tcpdump": lambda frames, rng: [f for f in frames if rng.random() > 0.01],
    "recorded twice": lambda frames, _: by_time(frames, frames),
}


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("imperfection", IMPERFECTIONS)
def test_what_one_capture_lacks_is_not_lost(imperfection, end, save):
    views = [read_pcap(lab(f"reads-loss-at-{end}")) for end in ENDS]
    views[end] = IMPERFECTIONS[imperfection](views[end], random.Random(1))
    paths = list(map(save, views))
    first, other = report("analyze", *paths), report("analyze", *paths[::-1])
    assert diagnosis(first) == diagnosis(other) and first["totals"]["pdus"] > 1990
    # The target's own capture has 49 retransmissions.
    least = 46 if (imperfection, end) == ("dropped by tcpdump", 1) else 49
    assert lost_between(first)[0] == 0 and least <= lost_between(first)[1] <= 49


@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("part", [slice(None, 5000), slice(4000, None)])
def test_where_only_one_capture_runs_it_is_judged_alone(part, end, save):
    views = [read_pcap(lab(f"reads-loss-at-{end}")) for end in ENDS]
    views[end] = views[end][part]
    document = report("analyze", *map(save, views))
    # What was on its way when one capture began or ended is in neither.
    assert (
        2020 <= document["totals"]["pdus"] <= 2026
        and 47 <= document["totals"]["lost_segments"] <= 50
    )
    assert 10 < lost_between(document)[1] < 40


def two_views(scene, is_lost):
    """A scene as the host and the array see it, 3 us apart, with some frames lost between."""
    views = [], []
    for frame in scene.frames:
        sender = int(frame.data[26] == 198)
        views[sender].append(frame)
        if not is_lost(sender, frame):
            views[1 - sender].append(frame._replace(time_ns=frame.time_ns + 3000))
    return [by_time(view) for view in views]


@pytest.mark.parametrize("failed", [INITIATOR, TARGET])
def test_an_outage_gets_its_direction(failed, save):
    scene = Scene().serve(9, size=4096)
    since_ns = scene.wire.time_ns
    until_ns = scene.block(3).wire.time_ns - 10**6
    views = two_views(
        scene.serve(3).idle(2).serve(),
        lambda sender, f: sender == failed and since_ns < f.time_ns < until_ns,
    )
    message = report("analyze", *map(save, views))["verdict"]["message"]
    assert f"nothing from the {ENDS[failed]} got through" in message
    alone = report("analyze", save(views[0]))["verdict"]["message"]
    assert "got through" not in alone and "which direction" in alone


@pytest.mark.parametrize("is_the_targets", [True, False])
def test_a_reset_that_never_left_the_target(is_the_targets, save):
    scene = Scene().serve(9)
    scene.read()
    scene.wire.reset(TARGET)
    at_host, at_array = two_views(scene, lambda *_: False)
    later = two_views(
        Scene(ports=(50001, 3260), time_ns=scene.wire.time_ns + 10**9), lambda *_: False
    )
    paths = save(at_array[: None if is_the_targets else -1] + later[1]), save(at_host + later[0])
    assert ("the target reset" in report("analyze", *paths)["verdict"]["message"]) == is_the_targets


def test_nat_makes_two_connections_of_one_and_that_is_said(save):
    at_host, at_array = two_views(Scene().serve(9), lambda *_: False)
    document = report(
        "analyze", save(at_host), save([with_ports(f, {50000: 61000}) for f in at_array])
    )
    assert (codes(document), document["comparisons"]) == ({"relayed-traffic"}, [])


def spoiled(frames, number):
    """The frames with other bytes at the end of one, where its data digest lies."""
    frame = frames[number]
    return [*frames[:number], patched(frame, len(frame.data) - 4, b"junk"), *frames[number + 1 :]]


@pytest.mark.parametrize("ends", [(INITIATOR,), (INITIATOR, TARGET)])
def test_a_bad_digest_counts_once_however_many_ends_show_it(ends, save):
    """A read is spoiled before or after the capture at the array, and a write on its way there."""
    scene = Scene(Session(digests=(True, True)).login()).serve(9)
    read = scene.serve().frame - 1
    scene.session.write(0, bytes(512))
    write = scene.play().frame - 3
    views = two_views(scene.serve(9), lambda *_: False)
    for end in ends:
        views[end] = spoiled(views[end], read)
    views[TARGET] = spoiled(views[TARGET], write)
    paths = list(map(save, views))
    for files in (paths, paths[::-1]):
        rows = [row for row in report("events", *files) if row["code"] == "bad-data-digest"]
        assert [row["count"] for row in rows] == [1, 1]


def test_an_outage_that_both_ends_show_is_one_row(save):
    scene = Scene().serve(9)
    since_ns = scene.wire.time_ns
    until_ns = scene.block(3).wire.time_ns - 10**6
    views = two_views(
        scene.serve(3), lambda sender, f: sender == TARGET and since_ns < f.time_ns < until_ns
    )
    rows = report("events", *map(save, views))
    assert [row["count"] for row in rows if row["code"] == "outage"] == [1]


def test_an_outage_beyond_the_end_of_the_other_capture_gets_no_direction(save):
    scene = Scene().serve(30)
    shared = len(scene.frames)
    at_host, at_array = two_views(scene.idle(5).block(3).serve(3), lambda *_: False)
    for files in ((at_host, at_array[:shared]), (at_array[:shared], at_host)):
        assert "which direction" in report("analyze", *map(save, files))["verdict"]["message"]


@pytest.mark.parametrize("side", [INITIATOR, TARGET])
def test_a_reset_that_both_captures_have_is_its_senders(side, save):
    scene = Scene().serve(9)
    scene.read()
    scene.wire.reset(side)
    paths = list(map(save, two_views(scene, lambda *_: False)))
    for files in (paths, paths[::-1]):
        assert f"the {ENDS[side]} reset" in report("analyze", *files)["verdict"]["message"]


def test_a_loss_that_only_the_second_capture_shows_keeps_its_time():
    """At the initiator a lost response looks like a slow array; the target saw it sent twice."""
    paths = [kernel(f"tail-loss.at-{end}") for end in ENDS]
    alone = [sum(row["loss_s"] for row in report("commands", path)) for path in paths]
    together = sum(row["loss_s"] for row in report("commands", *paths))
    assert together > 0.95 * max(alone) and together > 1.2 * min(alone)


def test_a_reused_port_is_paired_with_the_connection_of_its_own_time(save):
    first = Scene().serve(9)
    first.read()
    first.wire.reset(TARGET)
    second = Scene(isn=(7 * 10**8, 9 * 10**8), time_ns=first.wire.time_ns + 10**9).serve(9)
    earlier, later = (two_views(scene, lambda *_: False) for scene in (first, second))
    document = report("analyze", save(earlier[0] + later[0]), save(earlier[1] + later[1]))
    assert len(document["connections"]) == 2
    assert "the target reset" in document["verdict"]["message"]


def test_data_in_flight_when_the_captures_end_is_not_lost(save):
    scene = Scene().serve(9, size=4096)
    tag = scene.read()
    since_ns = scene.wire.time_ns
    scene.session.data_in(tag, bytes(512))
    scene.play(acked=False)
    scene.idle(0.01).wire.ack(INITIATOR, scene.wire.sent[TARGET] - 560)
    views = two_views(scene, lambda sender, frame: sender == TARGET and frame.time_ns > since_ns)
    assert lost_between(report("analyze", *map(save, views))) == (0, 0)


def test_both_ends_name_an_outage_in_both_directions(save):
    """Each file has what its own end sent meanwhile, and nothing of the other's."""
    scene = Scene().serve(20)
    tag, before = scene.read(), len(scene.frames)
    scene.session.data_in(tag, bytes(512))
    scene.session.command(READ, 512, 0xC1)
    wire, pdus = scene.wire, dict(zip((TARGET, INITIATOR), scene.session.pdus[-2:], strict=True))
    for wait_s in (1e-5, 0.2, 0.4, 0.8, 1.6):
        wire.packet(TARGET, wire.sent[TARGET], pdus[TARGET], after_s=wait_s)
        wire.packet(INITIATOR, wire.sent[INITIATOR], pdus[INITIATOR])
    shared, own = scene.frames[:before], scene.frames[before:]

    def seen_at(side):
        address = wire.addresses[side]
        late = [
            item._replace(time_ns=item.time_ns + 3000 * (item.data[26:30] != address))
            for item in shared
        ]
        return save(late + [item for item in own if item.data[26:30] == address])

    document = report("analyze", seen_at(INITIATOR), seen_at(TARGET))
    assert problems(document) == ["outage"] and "in either direction" in message(document)


def test_a_connection_that_only_one_of_two_ends_saw_is_judged_alone(save):
    scene, other = Scene().serve(20), Scene(hosts=(9, 2)).serve(9, 0.05)
    late = [frame._replace(time_ns=frame.time_ns + 3000) for frame in scene.frames]
    paths = save(late), save(by_time(scene.frames, other.frames))
    for files in (paths, paths[::-1]):
        (problem,) = report("analyze", *files)["problems"]
        assert (problem["code"], problem["initiator"]) == ("slow-disk", "192.0.2.9")
