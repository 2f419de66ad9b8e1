"""Count a stream's segments. A report on a period counts only the rows inside that period."""

import numpy as np

from iscsisync.common.columns import Array, Table, changes
from iscsisync.tcp.analysis.arrivals import SeenArrivals
from iscsisync.tcp.analysis.losses import Lateness
from iscsisync.tcp.counters import Counters, add_to
from iscsisync.tcp.positions import stream_id_of


class Sent(Table):
    """Data packets whose analysis is final."""

    stream_id: Array
    time_ns: Array
    segments: Array  # the number on the wire, before offload joined them
    cut_bytes: Array  # bytes cut off by the snap length
    is_duplicate: Array
    is_retransmission: Array
    is_reordered: Array


class Late(Table):
    """Arrivals that came after later bytes of their stream."""

    stream_id: Array
    time_ns: Array
    size: Array
    is_segment: Array  # true for one row of each segment
    is_inferred: Array  # the capture shows it in order, and only the ACKs show that it was late
    is_reordered: Array


def late_among(arrivals: SeenArrivals, lateness: Array, cut: Array) -> Late:
    """Return the late arrivals that lie before their stream's `cut` position."""
    seen, size = arrivals.seen_order, np.minimum(arrivals.end, cut) - arrivals.start
    is_inferred = arrivals.order > seen
    rows = np.flatnonzero((arrivals.filling & (arrivals.order >= seen) | is_inferred) & (size > 0))
    return Late(
        stream_id=stream_id_of(arrivals.start[rows]),
        time_ns=arrivals.seen_ns[rows],
        size=size[rows],
        is_segment=changes(arrivals.order[rows]) & (arrivals.end[rows] <= cut[rows]),
        is_inferred=is_inferred[rows],
        is_reordered=lateness[rows] == Lateness.REORDERED,
    )


def count_segments(counters: Counters, sent: Sent, late: Late) -> None:
    first = np.flatnonzero(changes(sent.stream_id))
    is_new = ~(sent.is_duplicate | sent.is_retransmission)
    for column, amounts in (
        (counters.segments, ~sent.is_duplicate),
        (counters.duplicate_segments, sent.is_duplicate),
        (counters.retransmitted_segments, sent.is_retransmission),
        (counters.reordered_segments, sent.is_reordered),
        (counters.wire_segments, sent.segments * is_new),
        (counters.snapped_bytes, sent.cut_bytes * is_new),
    ):
        add_to(column, sent.stream_id[first], np.add.reduceat(amounts, first, dtype=np.int64))
    add_to(counters.late_bytes, late.stream_id, late.size)
    late = late[late.is_segment]
    add_to(counters.filling_segments, late.stream_id[~late.is_inferred])
    add_to(counters.inferred_segments, late.stream_id[late.is_inferred])
    add_to(counters.reordered_segments, late.stream_id[late.is_inferred & late.is_reordered])
