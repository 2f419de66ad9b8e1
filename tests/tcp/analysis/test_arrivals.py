"""Which copies arrived, seen from either end."""

import random

import pytest

from tests.support.files import read_pcap
from tests.support.packets import from_target, patched, payload_of, tcp_of
from tests.support.pdus import Session
from tests.support.running import buffered, codes, figures, findings, report, sample
from tests.support.wire import INITIATOR, TARGET, Wire

SESSION = Session().login().reads(1, size=4952)  # the Data-In is five segments of 1000 bytes


class Scene:
    def __init__(self, **how):
        self.wire = Wire(**how).play(SESSION.pdus[:3])
        self.base = self.wire.sent[TARGET]

    def data(self, *numbers, **how):
        for n in numbers:
            self.wire.packet(
                TARGET, self.base + 1000 * n, SESSION.pdus[3][1000 * n : 1000 * (n + 1)], **how
            )
        return self

    def ack(self, through, *blocks):
        sacks = [(self.base + 1000 * low, self.base + 1000 * high) for low, high in blocks]
        self.wire.ack(INITIATOR, self.base + 1000 * through, sacks=sacks)
        return self


SCENES = {  # the bytes that ordinary TCP buffers, and whether that had to be inferred
    "loss, at the receiver": (
        lambda s: s.data(0, 2, 3, 4).ack(1, (2, 5)).data(1).ack(5),
        3000,
        False,
    ),
    "loss, at the sender": (
        lambda s: s.data(0, 1, 2, 3, 4).ack(1, (2, 5)).data(1).ack(5),
        3000,
        True,
    ),
    "loss without SACK": (
        lambda s: s.data(0, 1, 2, 3, 4).ack(1).ack(1).ack(1).data(1).ack(5),
        3000,
        True,
    ),
    "a lost retransmission": (
        lambda s: s.data(0, 1, 2).ack(1, (2, 3)).data(1, 3, 4).ack(1, (2, 5)).data(1).ack(5),
        3000,
        True,
    ),
    "a needless retransmission after the ACK": (
        lambda s: s.data(0, 1, 2, 3, 4).ack(5).data(1),
        0,
        False,
    ),
    "a needless one before any ACK": (lambda s: s.data(0, 1, 2, 3, 4, 1).ack(5), 0, False),
    "a needless one, shown by a D-SACK": (
        lambda s: s.data(0, 1, 2, 3, 4).ack(1).data(1).ack(5).ack(5, (1, 2)),
        0,
        False,
    ),
    "a real and a needless one": (
        lambda s: (
            s.data(0, 1, 2)
            .ack(1, (2, 3))
            .data(1, 3, 4)
            .ack(1, (2, 3))
            .data(1)
            .ack(5)
            .ack(5, (1, 2))
        ),
        1000,
        True,
    ),
    "reordering, at the sender": (
        lambda s: s.data(0, 1, 2, 3, 4).ack(1, (2, 3)).ack(1, (2, 4)).ack(5),
        2000,
        True,
    ),
    "capture loss, filled by a needless copy": (
        lambda s: s.data(0, 2, 3, 4).ack(5).data(1),
        0,
        False,
    ),
}


@pytest.mark.parametrize("ipv6", [False, True])
@pytest.mark.parametrize("name", SCENES)
def test_scenes(name, ipv6, analyze):
    play, expected, inferred = SCENES[name]
    document = analyze(play(Scene(ipv6=ipv6)).wire.frames)
    assert (buffered(document)["in-order"], "arrivals-inferred" in codes(document)) == (
        expected,
        inferred,
    )


def test_part_of_an_offloaded_segment_is_lost(analyze):
    scene = Scene()
    scene.wire.packet(TARGET, scene.base, SESSION.pdus[3])
    assert buffered(analyze(scene.ack(1, (2, 5)).data(1).ack(5).wire.frames))["in-order"] == 3000


def test_a_timeout_without_sack_resends_what_had_arrived(analyze):
    scene = (
        Scene().data(0, 1, 2, 3).ack(1).ack(1).data(1, after_s=0.25).data(2).ack(4).data(4).ack(5)
    )
    assert buffered(analyze(scene.wire.frames))["in-order"] == 2000


def outage_lost(scene):
    """All five segments and a probe are lost, and after a timeout each is sent again."""
    scene.data(0, 1, 2, 3, 4).data(4, after_s=0.003).data(0, after_s=0.25).ack(1)
    return scene.data(1, 2).ack(3).data(3, 4).ack(5)


def acks_lost(scene):
    """All five segments arrive, and so do two repeats of the first, but only one ACK returns."""
    scene.data(0, 1, 2, 3, 4).data(0, after_s=0.25).data(0, after_s=0.5)
    return scene.ack(5, (0, 1))


def repeats_lost_too(scene):
    """All five segments arrive, then the path fails, and the receiver is the first to be heard."""
    scene.data(0, 1, 2, 3, 4).ack(1).data(1, after_s=0.25).data(1, after_s=0.5)
    scene.wire.time_ns += 8 * 10**8
    return scene.ack(5)


def never_answered(scene):
    return scene.data(0, 1, 2, 3, 4).ack(1).data(1, after_s=0.25).data(1, after_s=0.5)


def acks_lost_without_sack(scene):
    return scene.data(0, 1, 2, 3, 4).data(0, after_s=0.25).ack(5)


@pytest.mark.parametrize(
    ("play", "lost"),
    [
        (outage_lost, 6),
        (acks_lost, 0),
        (repeats_lost_too, 0),
        (acks_lost_without_sack, 0),
        (never_answered, 0),
    ],
)
def test_an_outage_seen_at_the_sender_buffers_nothing(play, lost, analyze):
    document = analyze(play(Scene()).wire.frames)
    assert (buffered(document)["in-order"], document["totals"]["lost_segments"]) == (0, lost)


def test_with_no_acks_at_all_a_timeouts_repeat_is_assumed_to_be_the_one(analyze):
    frames = Scene().data(0, 1, 2, 3, 4).data(1, after_s=0.25).wire.frames
    assert buffered(analyze(list(filter(from_target, frames))))["in-order"] == 3000


def test_a_router_that_shows_offloaded_segments_and_then_their_parts(analyze):
    scene = Scene()
    scene.wire.packet(TARGET, scene.base, SESSION.pdus[3])
    scene.data(0, 2).ack(1, (2, 3)).data(3, 4).ack(1, (2, 5)).data(1, 1).ack(5)
    frames = scene.wire.frames
    for egress in (-9, -8, -6, -5, -2):
        frames[egress] = patched(frames[egress], 22, b"\x3f")
    totals = analyze(frames)["totals"]
    assert (totals["retransmitted_segments"], totals["schemes"]["in-order"]["buffered_bytes"]) == (
        1,
        3000,
    )


def test_a_timeout_is_found(analyze):
    scene = Scene().data(0, 1, 2, 3, 4).ack(4).data(4, after_s=0.25).ack(5)
    assert findings(analyze(scene.wire.frames)) == {
        "retransmission-timeout": [len(scene.wire.frames) - 1]
    }


def test_a_real_senders_capture_with_and_without_its_acks(analyze):
    receiver = report("analyze", sample("reads-loss-at-initiator"))
    frames = read_pcap(sample("reads-loss-at-target"))
    assert buffered(analyze(frames)) == buffered(receiver)
    alone = analyze([frame for frame in frames if tcp_of(frame).sport == 3260])
    assert buffered(alone) == pytest.approx(buffered(receiver), rel=0.05)
    assert (alone["streams"][0]["arrivals"], codes(alone)) == (
        "assumed",
        {"arrivals-assumed", "one-direction"},
    )


@pytest.mark.parametrize("name", ["reads-loss-at-initiator", "reads-loss-at-target"])
@pytest.mark.parametrize(
    ("copies", "lag", "routed"), [(2, 0, False), (3, 0, False), (2, 7, False), (2, 7, True)]
)
def test_capture_duplicates_are_not_retransmissions(name, copies, lag, routed, analyze):
    frames = read_pcap(sample(name))
    again = [patched(frame, 22, b"\x11") if routed else frame for frame in frames]
    places = [(n, frame) for n, frame in enumerate(frames)] + [
        (n + lag + 0.5, f) for n, f in enumerate(again)
    ] * (copies - 1)
    document = analyze([frame for _, frame in sorted(places, key=lambda p: p[0])])
    clean = analyze(frames)
    assert figures(document) == figures(clean)
    assert document["totals"] == clean["totals"] | {
        "duplicate_segments": (copies - 1) * clean["totals"]["segments"]
    }


@pytest.mark.parametrize(
    "name", ["reads-loss-at-initiator", "reads-loss-at-target", "markers-loss", "urgent-backlog"]
)
@pytest.mark.parametrize("rate", [0.01, 0.1])
def test_capture_loss_never_makes_a_scheme_look_worse(name, rate, analyze):
    frames, rng = read_pcap(sample(name)), random.Random(2)
    whole = analyze(frames)["totals"]["schemes"]
    kept = frames[:20] + [
        frame for frame in frames[20:] if not payload_of(frame) or rng.random() > rate
    ]
    document = analyze(kept)
    for scheme, held in document["totals"]["schemes"].items():
        assert held["buffered_bytes"] <= whole[scheme]["buffered_bytes"], scheme
        assert held["peak_buffer_bytes"] <= whole[scheme]["peak_buffer_bytes"], scheme
    for stream in document["streams"]:
        for held in stream["schemes"].values():
            assert (
                held["direct_bytes"]
                + held["buffered_bytes"]
                + stream["unframed_bytes"]
                + stream["missing_bytes"]
                == stream["bytes"]
            )
