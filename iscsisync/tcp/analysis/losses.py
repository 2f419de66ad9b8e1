"""Tell the segments that the network lost from those that it only delivered out of order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import (
    NEVER,
    Array,
    changes,
    each,
    following,
    latest_row,
    lookup,
    previous,
    running_max,
)
from iscsisync.common.events import Kind, Moment
from iscsisync.tcp.analysis.arrivals import (
    DUPLICATE_THRESHOLD,
    TIMEOUT_NS,
    Inference,
    Resent,
    SeenArrivals,
    is_between_frames,
)
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.mtu import may_find_mtu
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.history import Copies
from iscsisync.tcp.offload import segments_in
from iscsisync.tcp.positions import direction_of, peer_of, stream_id_of
from iscsisync.tcp.stream import Stream

_NEAR_IDS = 8192  # IP IDs further apart than this may have wrapped, and give no order
_NEXT_IDS = 256  # with sequential IP IDs, two consecutive segments differ by less than this


class Lateness(IntEnum):
    """Why some bytes arrived after later bytes: loss, reordering, or unknown (UNTOLD)."""

    UNTOLD = 0
    LOST = 1
    REORDERED = 2


class Side(IntEnum):
    """Where a segment was lost, as seen from the capture point."""

    BEFORE = 0
    AFTER = 1
    BETWEEN = 2  # between two capture points


@dataclass(frozen=True, slots=True, kw_only=True)
class SegmentLoss(Kind):
    """The event that the network lost a segment."""

    side: Side  # where, relative to the capture point
    may_find_mtu: bool  # path MTU discovery may have caused the loss


def lateness_of_copies(
    copies: Copies, inference: Inference, feedback: Feedback, counters: Counters
) -> Array:
    """Return why each copy that fills a hole was late. All other copies get UNTOLD.

    An original was sent before the segment that overtook it, and a retransmission after. But a
    retransmission shows a loss only if the original never came.
    """
    lateness, behind = np.zeros(len(copies), np.int8), copies.behind > 0
    rows = np.flatnonzero(behind & ~inference.duplicate)
    if not len(rows):
        return lateness
    ahead = latest_row(~behind)[rows]
    late, overtaker = copies[rows], copies[ahead]
    stream_id, is_fill = stream_id_of(late.start), ~inference.repeated[rows]
    by_id = (late.ip_id - overtaker.ip_id).astype(np.int16)
    by_clock = (late.tsval - overtaker.tsval).astype(np.int32)
    id_step = (overtaker.ip_id - copies.ip_id[latest_row(~behind)[ahead - 1]]).astype(np.uint16)
    are_counted = counters.counts_ids[stream_id] | (
        id_step < _NEXT_IDS
    )  # the IP IDs are sequential, not random
    near = are_counted & (np.abs(by_id.astype(np.int32)) < _NEAR_IDS)
    later = np.select([by_clock != 0, near], [by_clock, by_id]) * (
        stream_id_of(overtaker.start) == stream_id
    )

    # Without IP IDs or timestamps, a copy is a retransmission if the sender had cause and time.
    waited_ns = late.time_ns - _overtaken_ns(copies, late)
    was_asked = overtaker.start - late.start >= DUPLICATE_THRESHOLD * (late.end - late.start)
    was_asked &= waited_ns > counters.trip_ns[peer_of(stream_id)]
    reorders = counters.reordered_segments + counters.retransmitted_segments
    reorders += np.bincount(stream_id[(later < 0) | ~is_fill], minlength=len(counters))
    is_resent = (later > 0) | (later == 0) & (
        (waited_ns >= TIMEOUT_NS) | was_asked & (reorders[stream_id] == 0)
    )

    original_came = np.isin(late.start, late.start[~is_fill & (later <= 0)]) | (later < 0)
    fills = np.flatnonzero(is_fill)
    fills = fills[np.argsort(late.start[fills], kind="stable")]
    start, end = late.start[fills], late.end[fills]
    # If the receiver already had the bytes, only the capture missed the first copy.
    was_there = feedback.first_covering(start, end) < late.frame[fills]
    is_single = ~np.isin(start, late.start[~is_fill])
    was_there |= is_single & (feedback.duplicates_reported(start, end) > 0)
    was_there &= counters.skew_ns[stream_id[fills]] == 0
    lateness[rows[fills]] = np.select(
        [original_came[fills], is_resent[fills] & ~was_there], [Lateness.REORDERED, Lateness.LOST]
    )
    return lateness


def _overtaken_ns(copies: Copies, late: Copies) -> Array:
    """Return when each late copy was overtaken: the time of the first copy beyond it."""
    row = np.searchsorted(running_max(copies.start), late.start, "right")
    return np.minimum(lookup(copies.time_ns, row, NEVER), late.time_ns)


def lateness_of_arrivals(arrivals: SeenArrivals, copies: Copies, copy_lateness: Array) -> Array:
    """Return why each arrival was late. The value has no meaning for arrivals that were on time."""
    lateness = np.zeros(len(arrivals), np.int8)
    inferred = np.flatnonzero(arrivals.order > arrivals.seen_order)
    lateness[inferred] = np.where(
        is_between_frames(arrivals.order[inferred]), Lateness.REORDERED, Lateness.LOST
    )
    # A receiver may discard a segment for coming too late (RFC 7323 section 5), which is no loss.
    for kind in (Lateness.REORDERED, Lateness.LOST):
        frames = copies.frame[copy_lateness == kind]
        if len(frames):
            lateness[np.isin(arrivals.frame, frames)] = kind
    return lateness


def as_packets(resent: Resent) -> Resent:
    """Join the rows that are adjacent parts of one packet."""
    resent = resent[np.lexsort((resent.start, resent.frame))]
    first = np.flatnonzero(changes(resent.frame) | (resent.start != previous(resent.end, 0)))
    return replace(resent[first], end=resent.end[following(first, len(resent)) - 1])


def log_losses(
    fills: Copies, lost: Resent, counters: Counters, stream_at: Callable[[int], Stream]
) -> None:
    """Log the lost segments.

    `fills` are the retransmissions of segments that were lost before the capture point, and `lost`
    are the segments that were lost after it.
    """
    lost = as_packets(lost)
    sides: dict[Side, Copies | Resent] = {Side.BEFORE: fills, Side.AFTER: lost}
    for side, rows in sides.items():
        own, size = stream_id_of(rows.start), rows.end - rows.start
        segments = segments_in(size, counters.full_bytes[own])
        finds_mtu = may_find_mtu(rows.start, size, counters.first_large[own])
        columns = own, rows.frame, rows.time_ns, segments, finds_mtu
        for stream_id, frame, time_ns, times, finds in each(*columns):
            kind = SegmentLoss(
                Code.LOST_SEGMENTS, direction=direction_of(stream_id), side=side, may_find_mtu=finds
            )
            stream_at(stream_id).events.add(kind, Moment(frame, time_ns), times=times)
