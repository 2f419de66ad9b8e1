"""What a capture lacks is never blamed on the network, the array or the host."""

import random
from functools import cache

import pytest

from tests.support.files import read_pcap
from tests.support.packets import from_target, is_bare, late, patched
from tests.support.pdus import Session, cdb10
from tests.support.running import codes, everyday, finding, kernel, report, sample
from tests.support.scenes import READ, Scene, by_time
from tests.support.wire import ACK, FIN, INITIATOR, TARGET, Wire

SOURCES = {
    "ext4": kernel("ext4.at-initiator"),
    "slow-array": kernel("slow-array.at-initiator"),
    "errors": kernel("errors.at-initiator"),
    "blackout": kernel("blackout.at-initiator"),
    "reorder": everyday("reorder"),
}


def with_a_hole(frames, rng):
    start = rng.randrange(len(frames) // 10, len(frames) // 2)
    return frames[:start] + frames[start + len(frames) // 5 :]


def with_shared_ids(frames, _chance):
    """The target's other traffic takes an ID for every second tick of its TCP timestamp."""
    ids = (
        (int.from_bytes(f.data[18:20]) + int.from_bytes(f.data[58:62]) // 2) % 65536 for f in frames
    )
    return [patched(f, 18, n.to_bytes(2)) for f, n in zip(frames, ids, strict=True)]


DAMAGES = {  # each with the warning that it must give, if any
    "late start": (None, lambda fs, rng: fs[rng.randrange(len(fs) // 2) :]),
    "early end": (None, lambda fs, rng: fs[: rng.randrange(len(fs) // 2, len(fs))]),
    "drops": ("capture-loss", lambda fs, rng: [f for f in fs if rng.random() > 0.03]),
    "hole": ("capture-loss", with_a_hole),
    "snap 96": ("snap-length", lambda fs, _: [f.snapped(96) for f in fs]),
    "snap 128": ("snap-length", lambda fs, _: [f.snapped(128) for f in fs]),
    "only target": ("one-direction", lambda fs, _: [f for f in fs if from_target(f)]),
    "only initiator": ("one-direction", lambda fs, _: [f for f in fs if not from_target(f)]),
    "no bare ACKs": ("no-bare-acks", lambda fs, _: [f for f in fs if not is_bare(f)]),
    "target late": ("directions-skewed", lambda fs, _: late(fs, from_target, 300_000)),
    "clock of 1 s": (
        "coarse-clock",
        lambda fs, _: [f._replace(time_ns=f.time_ns // 10**9 * 10**9) for f in fs],
    ),
    "shared IDs": (None, with_shared_ids),
}


@cache
def whole(name):
    return read_pcap(SOURCES[name]), report("analyze", SOURCES[name])


def causes(document):
    return {problem["cause"] for problem in document["problems"]}


def above(document, *severities):
    return {
        finding["code"] for finding in document["findings"] if finding["severity"] in severities
    }


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", SOURCES)
def test_no_problem_and_no_error_is_invented(name, damage, analyze):
    (frames, truth), (warning, spoil) = whole(name), DAMAGES[damage]
    document = analyze(spoil(frames, random.Random(name + damage)))
    assert causes(document) <= causes(truth)
    assert above(document, "error") <= above(truth, "error")
    assert "connection-closed" not in above(document, "warning") - above(truth, "warning")
    assert document["commands"]["time_shares"]["host"] < 0.2
    assert warning in {None, *codes(document)}
    if warning and not document["problems"]:
        assert "A fault could be hidden" in document["verdict"]["message"]


def test_a_clock_that_never_moves_is_told(analyze):
    frames = read_pcap(sample("reads"))[:100]
    document = analyze([frame._replace(time_ns=10**18) for frame in frames])
    assert "coarse-clock" in codes(document) - codes(analyze(frames))
    assert "A fault could be hidden" in document["verdict"]["message"]


@pytest.mark.parametrize(
    "damage", ["drops", "snap 128", "no bare ACKs", "target late", "shared IDs"]
)
def test_a_slow_array_still_shows(damage, analyze):
    frames = DAMAGES[damage][1](whole("slow-array")[0], random.Random(1))
    assert causes(analyze(frames)) == {"array"}


def test_a_misread_length_does_not_outweigh_the_few_headers_of_a_quiet_stream(analyze):
    frames, _ = whole("ext4")
    document = analyze(frames[-4026:])
    assert [stream["sender"] for stream in document["streams"]] == ["initiator", "target"]
    assert (document["totals"]["pdus"], document["problems"]) == (172, [])


def test_a_ping_whose_answer_may_lie_in_unseen_bytes_blames_nobody(analyze):
    frames = read_pcap(kernel("mtu-hole.at-initiator"))
    start_ns = frames[0].time_ns
    document = analyze([f for f in frames if not 8e9 < f.time_ns - start_ns < 16e9])
    assert causes(document) <= {"mtu"}


@pytest.mark.parametrize(("has_gap", "expected"), [(False, {"login"}), (True, set())])
def test_a_login_with_no_end_is_unanswered_only_in_a_capture_without_gaps(
    has_gap, expected, analyze
):
    first = Wire((50001, 3260))
    first.send(INITIATOR, Session().login().pdus[0])
    first.ack(TARGET)
    later = Scene(time_ns=first.time_ns).serve(3, size=4096).close(3)
    if has_gap:
        later.remove(next(frame for frame in later[::-1] if frame.wire > 1400))
    assert causes(analyze(first.frames + later)) == expected


def test_an_outage_that_may_be_the_known_mtu_is_no_further_error(analyze):
    document = analyze(read_pcap(kernel("mtu-hole.at-target"))[:282])
    assert causes(document) == {"mtu"}
    assert "outage" in above(document, "warning")


@pytest.mark.parametrize(
    ("open_for_s", "outcome"), [(None, "capture-end"), (1, "capture-end"), (6, "no-answer")]
)
def test_no_answer_is_due_while_the_initiators_window_is_shut(open_for_s, outcome, analyze):
    scene = Scene()
    scene.read()
    scene.wire.ack(INITIATOR, window=0)
    scene.wire.ack(INITIATOR, window=60000 if open_for_s else 0, after_s=7)
    if open_for_s:
        scene.wire.ack(INITIATOR, after_s=open_for_s)
    assert analyze(scene.frames)["commands"]["outcomes"] == {"answered": 2, outcome: 1}


def test_the_time_of_dropped_packets_is_not_the_arrays(analyze):
    rng = random.Random(1)
    frames = [frame for frame in read_pcap(sample("reads")) if rng.random() > 0.01]
    assert analyze(frames)["commands"]["time_shares"]["array"] < 0.05


def test_with_no_bare_acks_interrupted_commands_stay_so(analyze):
    frames, truth = whole("blackout")
    document = analyze([frame for frame in frames if not is_bare(frame)])
    assert document["commands"]["outcomes"] == truth["commands"]["outcomes"]


def test_linuxs_first_commands_are_found_after_a_login_that_is_cut_short(analyze):
    document = analyze([frame.snapped(128) for frame in whole("errors")[0]])
    assert {stream["data_digest"] for stream in document["streams"]} <= {False, None}
    assert document["commands"]["count"] > 150


@pytest.mark.parametrize("has_gap", [True, False])
def test_a_gap_may_hold_the_r2t_of_a_write_that_is_left_open(has_gap, analyze):
    scene = Scene()
    scene.session.command(cdb10(0x2A, 0, 16), 8192, 0xA1)
    scene.play().wire.sent[TARGET] += 48 * has_gap
    document = analyze(scene.serve(4).idle(3).serve(4).frames)
    assert document["commands"]["time_shares"]["unknown" if has_gap else "array"] > 0.99


@pytest.mark.parametrize("later", ["nothing", "a login", "no handshake"])
def test_a_login_with_no_close_went_unanswered_only_if_the_host_did_not_go_on(later, analyze):
    wire = Wire().play(Session().login().pdus[:1])
    wire.ack(TARGET)
    how = {"ports": (50001, 3260), "time_ns": wire.time_ns + 5 * 10**9}
    others = {
        "nothing": Scene(hosts=(9, 2), **how),
        "a login": Scene(**how),
        "no handshake": Scene(Session().reads(4), handshake=False, **how),
    }
    document = analyze(wire.frames + others[later].frames)
    assert causes(document) == ({"login"} if later == "nothing" else set())


def test_a_fin_that_answers_a_fin_is_the_second_even_if_it_is_recorded_first(analyze):
    wire = Scene().wire
    wire.packet(TARGET, wire.sent[TARGET], flags=FIN | ACK, ack=wire.sent[INITIATOR] + 1)
    wire.packet(INITIATOR, wire.sent[INITIATOR], flags=FIN | ACK)
    assert "by the initiator" in finding(analyze(wire.frames), "connection-closed")["message"]


@pytest.mark.parametrize("has_paused", [True, False])
def test_a_connection_that_vanishes_as_the_capture_pauses_may_have_ended(has_paused, analyze):
    """Another host's missing reads show the pause; without them, the silence was real."""
    vanishing, other = Scene(), Scene(hosts=(9, 2)).serve(2)
    vanishing.read()
    seen = len(other.wire.frames)
    other.serve(8, after_s=1)
    if has_paused:
        del other.wire.frames[seen:]
    document = analyze(by_time(vanishing.frames, other.serve(2).frames))
    assert (
        any(problem["initiator"] == "192.0.2.2" for problem in document["problems"]) != has_paused
    )


@pytest.mark.parametrize(("unseen_bytes", "expected"), [(0, {"login"}), (48, set())])
def test_a_fin_shows_a_missed_answer_to_a_login_even_with_no_syn(unseen_bytes, expected, analyze):
    wire = Wire(handshake=False)
    wire.send(INITIATOR, Session().login().pdus[0])
    wire.ack(TARGET)
    wire.sent[TARGET] += unseen_bytes
    assert causes(analyze(wire.close().frames)) == expected


def test_work_in_the_same_tick_as_a_refusal_may_have_followed_it(analyze):
    frames = Scene().refuse(READ, b"", status=0x28).serve(30).frames
    assert causes(analyze([frame._replace(time_ns=10**18) for frame in frames])) == set()


@pytest.mark.parametrize(("segments", "is_told"), [(300, True), (20, False)])
def test_many_segments_with_no_bare_ack_are_a_filtered_capture(segments, is_told, analyze):
    wire = Wire(handshake=False).play(Session().login().reads(segments // 2, size=512).pdus)
    assert ("no-bare-acks" in codes(analyze(wire.frames))) == is_told
