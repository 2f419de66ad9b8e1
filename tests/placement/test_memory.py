"""The receiver that decides segment by segment, against the accounting; and shared peaks."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from iscsisync.common.trace import Announcements, Arrivals, PduSpans, Trace
from iscsisync.placement.memory import Memory
from iscsisync.placement.receiver import Receiver
from iscsisync.placement.scheme import Settings, StreamLayout
from iscsisync.placement.schemes import SCHEMES
from tests.support.pdus import Session
from tests.support.wire import TARGET, Wire


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([48, 52, 100, 400, 1200]), min_size=2, max_size=12),
    st.sampled_from([20, 64, 300]),
    st.sampled_from([8, 128, 512]),
    st.randoms(use_true_random=False),
)
def test_the_peak_is_just_enough(sizes, mss, interval, rng):
    edges = np.append(0, np.cumsum(sizes))
    total = int(edges[-1])
    start = np.arange(0, total, mss)
    end = np.minimum(start + mss, total)
    sequence = sorted(range(len(start)), key=lambda n: n + rng.choice([0, 0, 0, 3, 11]))
    order, written = np.argsort(sequence), np.minimum(end + 500, total)
    spans = PduSpans(edges[:-1], edges[:-1] + 48, edges[1:], np.ones(len(sizes), bool))
    newest = edges[np.searchsorted(edges, written) - 1]
    pointers = Announcements(newest, order)[newest >= start]
    receiver = Receiver(Trace(spans, Arrivals(start, end, order, order), 0, None, pointers))
    layout = StreamLayout(edges.tolist(), spans.body.tolist(), 0)

    def admits_all(scheme, size):
        stream = Memory(size, scheme, Settings(interval)).for_stream(layout, mss)
        return all(stream.admits(int(start[n]), int(end[n]), int(written[n])) for n in sequence)

    for scheme in SCHEMES.values():
        peak = receiver.place(scheme, Settings(interval)).peak_buffer_bytes
        assert admits_all(scheme, peak), scheme.name
        assert not peak or not admits_all(scheme, peak - 1), scheme.name


def test_streams_into_one_address_add_up_while_their_holes_overlap(analyze):
    def stalled(port, since_us, until_us):
        *opening, answer = Session().login().reads(1, size=2872).pdus
        wire = Wire((port, 3260), time_ns=10**18 + since_us * 1000).play(opening)
        wire.packet(TARGET, wire.sent[TARGET] + 1460, answer[1460:])
        wire.packet(TARGET, wire.sent[TARGET], answer[:1460], after_s=(until_us - since_us) / 1e6)
        return wire.frames

    frames = sorted(stalled(1, 0, 500) + stalled(2, 200, 700) + stalled(3, 600, 900))
    held = analyze(frames)["totals"]["schemes"]["in-order"]
    assert (held["buffered_bytes"], held["peak_buffer_bytes"], held["shared_peak_bytes"]) == (
        4380,
        1460,
        2920,
    )
