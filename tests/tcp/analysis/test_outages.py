"""Bytes that never got through: an outage, an MTU black hole, or only the capture's doing."""

import pytest

from iscsisync.tcp.analysis.mtu import is_untried, least_full_bytes
from iscsisync.tcp.stream import Syn
from tests.support.pdus import NO_TAG, Session, cdb10
from tests.support.running import codes, problems
from tests.support.scenes import READ, Scene, read_with_a_hole, sent_in_vain, stuck_write
from tests.support.wire import ACK, FIN, INITIATOR, TARGET

BACKOFF_S = (0.2, 0.4, 0.8, 1.6, 3.2)


def syn(mss):
    return Syn(0, 0, 1, mss, window_scale=None, timestamps=False)


@pytest.mark.parametrize(
    ("size", "mss", "largest_acked", "expected"),
    [
        (8000, 8960, 1448, True),
        (8000, 1460, 1448, False),
        (8000, None, 1448, True),
        (500, 0, 48, False),
    ],
)
def test_a_size_is_untried_only_as_far_as_the_syn_allows_it(size, mss, largest_acked, expected):
    assert is_untried(size, syn(mss), largest_acked) == expected


def test_an_ethernet_segment_clears_the_mtu_unless_jumbo_ones_were_agreed_and_never_came():
    assert least_full_bytes(None, 1448) <= 1448
    assert least_full_bytes(syn(8960), 8948) <= 1448 < least_full_bytes(syn(8960), 1448)


@pytest.mark.parametrize(
    ("size", "earlier_bytes", "is_heard", "expected"),
    [
        (4096, 512, True, "mtu-black-hole"),
        (4096, 512, False, "outage"),
        (4096, 4096, True, "outage"),
        (512, 512, True, "outage"),
    ],
)
def test_bare_acks_show_an_mtu_hole_only_for_a_size_that_never_passed(
    size, earlier_bytes, is_heard, expected, analyze
):
    scene, start, data = stuck_write(size, earlier_bytes)
    for wait_s in BACKOFF_S:
        scene.wire.packet(INITIATOR, start, data, after_s=wait_s)
        if is_heard:
            scene.wire.ack(TARGET, start)
    assert problems(analyze(scene.frames)) == [expected]


@pytest.mark.parametrize(("repeats", "expected"), [(False, "mtu-black-hole"), (True, "outage")])
def test_a_peer_that_repeats_itself_shows_that_small_packets_fail_too(repeats, expected, analyze):
    scene, start, data = stuck_write(4096)
    wire = scene.wire
    for wait_s in BACKOFF_S:
        wire.packet(INITIATOR, start, data, after_s=wait_s)
        scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=NO_TAG)
        wire.packet(TARGET, wire.sent[TARGET], scene.session.pdus[-1], ack=start)
        wire.sent[TARGET] += 0 if repeats else 48
    assert problems(analyze(scene.frames)) == [expected]


@pytest.mark.parametrize(("passing_bytes", "expected"), [(100, "mtu-black-hole"), (1460, "outage")])
def test_what_is_sacked_meanwhile_must_be_small(passing_bytes, expected, analyze):
    scene, start, data = stuck_write(4096, 4096)
    wire, later = scene.wire, scene.wire.sent[INITIATOR]
    scene.session.initiator(0x40, 0x80, tag=NO_TAG, transfer=NO_TAG, data=bytes(passing_bytes - 48))
    for number, wait_s in enumerate(BACKOFF_S):
        wire.packet(INITIATOR, start, data, after_s=wait_s)
        if number == 2:
            wire.send(INITIATOR, scene.session.pdus[-1])
            wire.ack(TARGET, start, sacks=[(later, later + passing_bytes)])
    assert problems(analyze(scene.frames)) == [expected]


@pytest.mark.parametrize(
    ("waits_s", "left_s", "outcome"),
    [((0.01, 0.02), 9, "capture-end"), ((3,), 0, "capture-end"), (BACKOFF_S, 0, "interrupted")],
)
def test_probes_and_a_copy_that_has_just_left_do_not_make_a_stream_stuck(
    waits_s, left_s, outcome, analyze
):
    scene, start, data = stuck_write(512)
    for wait_s in waits_s:
        scene.wire.packet(INITIATOR, start, data, after_s=wait_s)
    other = Scene(Session().reads(2), hosts=(9, 2), time_ns=scene.wire.time_ns + left_s * 10**9)
    document = analyze(scene.frames + other.frames)
    assert outcome in document["commands"]["outcomes"]
    assert ("outage" in problems(document)) == (outcome == "interrupted")


@pytest.mark.parametrize(
    ("silent_s", "is_refused", "is_lost"), [(9, True, True), (9, False, False), (0.5, True, False)]
)
def test_a_fin_beyond_unseen_bytes_shows_a_loss_only_if_the_receiver_still_lacks_them(
    silent_s, is_refused, is_lost, analyze
):
    """Otherwise the capture may have missed them, and their ACK too."""
    scene = Scene()
    scene.session.command(READ, 512, 0xC1)
    wire, start = scene.wire, scene.wire.sent[INITIATOR]
    wire.packet(INITIATOR, start + 48, flags=FIN | ACK, after_s=silent_s)
    if is_refused:
        wire.ack(TARGET, start)
    document = analyze(scene.frames)
    assert problems(document) == ["outage"] * is_lost


@pytest.mark.parametrize("is_acked", [True, False])
def test_a_hole_is_the_networks_only_if_the_receiver_lacks_it_too(is_acked, analyze):
    scene = Scene()
    scene.session.data_in(scene.read(), bytes(512))
    wire, start, answer = scene.wire, scene.wire.sent[TARGET], scene.session.pdus[-1]
    wire.packet(TARGET, start + 200, answer[200:])
    for _ in range(3):
        wire.ack(INITIATOR, start + len(answer) * is_acked, after_s=1)
    told = codes(analyze(scene.frames)) & {"capture-loss", "never-delivered"}
    assert told == {"capture-loss" if is_acked else "never-delivered"}


@pytest.mark.parametrize("is_reported", [True, False])
def test_a_copy_that_the_receiver_calls_a_duplicate_fills_only_the_captures_hole(
    is_reported, analyze
):
    scene = Scene().serve(1, size=4096)
    scene.session.data_in(scene.session.command(cdb10(0x28, 0, 8), 4096, 0xC1), bytes(4096))
    wire, (command, answer) = scene.wire, scene.session.pdus[-2:]
    wire.send(INITIATOR, command)
    start = wire.sent[TARGET]
    wire.send(TARGET, answer)
    del wire.frames[-3]
    wire.packet(TARGET, start, answer[:1460], after_s=0.25)
    wire.ack(INITIATOR, sacks=[(start, start + 1460)] * is_reported)
    assert analyze(scene.frames)["totals"]["lost_segments"] == (0 if is_reported else 1)


@pytest.mark.parametrize(("answer_s", "outage_s"), [(0.1, 3), (3, 6), (30, 3)])
def test_an_outage_outlasts_a_last_try_that_went_unanswered(answer_s, outage_s, analyze):
    """The target's own timer may be the first to find the path open again.

    Had the sender lacked its ACK for 30 s, it would have tried again; so the capture missed a
    repeat or an ACK, and the rest of the wait is nobody's.
    """
    scene = Scene()
    tag = scene.session.command(READ, 512, 0xC1)
    sent_in_vain(scene, INITIATOR, BACKOFF_S[:4]).session.data_in(tag, bytes(512))
    document = analyze(scene.play(answer_s).serve(3).frames)
    (outage,) = (problem for problem in document["problems"] if problem["cause"] == "outage")
    assert outage["duration_s"] == pytest.approx(outage_s, abs=0.15)
    shares = document["commands"]["time_shares"]
    if answer_s == 3:
        assert shares["loss"] > 0.99
    if answer_s == 30:
        assert shares["unknown"] == pytest.approx(30 / 33, abs=0.01)
        assert problems(document) == ["outage"]


@pytest.mark.parametrize("is_asked_for", [True, False])
def test_bytes_that_the_capture_missed_may_still_be_in_a_queue_at_its_end(is_asked_for, analyze):
    scene = Scene()
    wire, (start, _) = scene.wire, read_with_a_hole(scene, slice(1, 5))
    sacks = [(start + 5 * 1460, start + 6 * 1460)] if is_asked_for else []
    wire.ack(INITIATOR, start + 2 * 1460, after_s=0.01)
    wire.ack(INITIATOR, start + 4 * 1460, sacks=sacks, after_s=0.01)
    assert ("never-delivered" in codes(analyze(scene.frames))) == is_asked_for


@pytest.mark.parametrize(
    ("waits_s", "code"), [([0.3] * 8, "lost-segments"), ([2.4] + [0] * 7, "outage")]
)
def test_a_hole_that_fills_bit_by_bit_is_no_outage_even_with_no_acks(waits_s, code, analyze):
    scene = Scene()
    start, answer = read_with_a_hole(scene, slice(0, 8))
    for number, wait_s in enumerate(waits_s):
        at = number * 1460
        scene.wire.packet(TARGET, start + at, answer[at : at + 1460], after_s=wait_s)
    scene.wire.ack(INITIATOR)
    assert problems(analyze(scene.frames)) == [code]
