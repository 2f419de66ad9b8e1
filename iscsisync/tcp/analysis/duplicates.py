"""Tell a packet that was recorded twice from one that was sent twice."""

import numpy as np

from iscsisync.common.columns import (
    NEVER,
    Array,
    changes,
    latest_row,
    lookup,
    previous,
    running_max,
)
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import stream_id_of

_QUEUE_NS = 10**9  # the longest that a packet is taken to wait between two capture points
_TIMER_NS = 10**8  # without a duplicate ACK, no sender retransmits sooner than this


def find_duplicates(copies: Copies, feedback: Feedback, segments_by_stream: Array) -> Array:
    """Return a mask of the capture duplicates. Each of `copies` must overlap another."""
    duplicate = _echoes(copies, segments_by_stream)
    rest = np.flatnonzero(~duplicate)
    duplicate[rest] = _twins(copies[rest], feedback, segments_by_stream)
    return duplicate


def _habitual(copies: Copies, mask: Array, segments_by_stream: Array) -> Array:
    """Return, for each copy, whether `mask` is true for over a quarter of its stream's segments."""
    stream_id = stream_id_of(copies.start)
    return np.asarray(4 * np.bincount(stream_id, mask)[stream_id] > segments_by_stream[stream_id])


def _echoes(copies: Copies, segments_by_stream: Array) -> Array:
    """Return a mask of the copies that were recorded again further along the path.

    Offload may cut segments up or merge them in between, so the copies need not be alike.
    """
    first = latest_row(changes(stream_id_of(copies.start)))
    at_first_hop = copies.hop == copies.hop[first]
    seen = copies[at_first_hop].sorted_by(copies.start[at_first_hop])
    reach = running_max(seen.end)
    since = running_max(np.where(seen.start > previous(reach, 0), seen.start, 0))
    row = np.searchsorted(reach, copies.end)
    echo = ~at_first_hop & (lookup(since, row, NEVER) <= copies.start)
    return np.asarray(echo & _habitual(copies, echo, segments_by_stream))


def _twins(copies: Copies, feedback: Feedback, segments_by_stream: Array) -> Array:
    """Return a mask of the copies that equal an earlier copy because they were recorded twice.

    A retransmission nearly always differs from the original in its IP ID, timestamp or ACK. Over
    IPv6, within one tick of the timestamp clock, it may not. But then it takes the same path as the
    original, and either the receiver has asked for it in between, or such copies are rare.
    """
    order = np.lexsort(
        (copies.frame, copies.tsval, copies.ip_id, copies.ack, copies.end, copies.start)
    )
    copies = copies[order]
    twin = ~changes(copies.start, copies.end, copies.ack, copies.ip_id, copies.tsval)
    elsewhere = copies.hop != copies.hop[latest_row(~twin)]
    before = previous(latest_row(~elsewhere), 0)  # the last copy at the original's hop
    wait_ns = np.abs(copies.time_ns - copies.time_ns[before])

    acked, insistent = feedback.last_between(copies.start, copies.frame[before], copies.frame)
    unasked = ~(insistent & (acked < copies.end)) & (wait_ns < _TIMER_NS)
    habitual = _habitual(copies, twin, segments_by_stream)
    numbered = copies.ip_id != 0
    same = elsewhere | (habitual & numbered) | (unasked & (habitual | numbered))
    duplicate = np.empty(len(copies), bool)
    duplicate[order] = twin & (wait_ns < _QUEUE_NS) & same
    return duplicate
