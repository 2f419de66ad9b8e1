"""Work out which copies reached the receiver, and in what order, wherever the capture was taken.

A copy is taken to have arrived, in the order seen, unless the receiver's ACKs say otherwise. A
capture at the receiver is therefore read as it is, and the capture point need not be known.
"""

from dataclasses import dataclass

import numpy as np

from iscsisync.common.columns import (
    ALWAYS,
    NEVER,
    Array,
    Table,
    changes,
    distinct,
    expand,
    first_cover,
    following,
    lookup,
    min_from_here,
    previous,
    running_max,
)
from iscsisync.common.trace import Arrivals
from iscsisync.tcp.analysis.duplicates import find_duplicates
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.history import Copies, Sacks
from iscsisync.tcp.positions import Number, offset_of, on_clock, stream_id_of

TIMEOUT_NS = 195 * 10**6  # the least retransmission timeout in common use, less clock error
PROBE_NS = 2 * 10**6  # the least wait before a tail loss probe
OUTAGE_NS = 2 * 10**9  # four timeouts in a row take longer; random loss seldom causes that
LONGEST_ACK_DELAY_NS = 500 * 10**6  # RFC 9293 section 3.8.6.3
DUPLICATE_THRESHOLD = 3  # this many segments behind a hole trigger a fast retransmit (RFC 5681)
_MAX_OVERLAPS = 4_000_000  # with more overlaps than this, the first copy is assumed to arrive


class SeenArrivals(Arrivals):
    """Arrivals, with where the capture first shows their bytes.

    `order` is twice the frame number, offset by the stream. An odd value is just after that frame.
    """

    frame: Array  # where the capture first shows these bytes
    seen_ns: Array

    @property
    def seen_order(self) -> Array:
        return order_of_frames(self.start, self.frame)

    @property
    def arrived_frame(self) -> Array:
        """Return the frame of the copy that reached the receiver."""
        return np.where(is_between_frames(self.order), self.frame, frame_of(self.order))

    @property
    def filling(self) -> Array:
        """Return a mask of the arrivals that were first seen after later data."""
        seen = self.seen_order
        return np.asarray(seen > min_from_here(seen))

    def first_seen_from(self, rows: Array) -> Array:
        """For each given row, return which of it and the later rows was captured first.

        Late bytes were due to arrive at that time.
        """
        if not len(rows):
            return rows
        seen = self.seen_order
        in_turn = np.where(seen == min_from_here(seen), np.arange(len(seen)), len(seen))
        return np.asarray(min_from_here(in_turn)[rows])


class Resent(Table):
    """Copies, or parts of copies, whose bytes were sent once more afterwards."""

    start: Array
    end: Array
    frame: Array
    time_ns: Array
    is_lost: Array  # the receiver showed that it needed a later copy
    has_arrived: Array  # the receiver showed that this copy arrived


@dataclass(eq=False, slots=True)
class Inference:
    arrivals: SeenArrivals
    resent: Resent
    duplicate: Array  # this field and the next two are masks over the copies
    repeated: Array
    lost: Array


def order_of_frames(position: Array, frame: Array) -> Array:
    return on_clock(position, order_in_frames(frame))


def order_in_frames(frame: Number) -> Number:
    """Return a frame's place in an order that all streams share."""
    return 2 * frame


def frame_of(order: Array) -> Array:
    return offset_of(order) // 2


def is_between_frames(order: Array) -> Array:
    """Return a mask of the arrivals that were overtaken after they passed the capture point."""
    return np.asarray(order & 1 > 0)


def infer_arrivals(
    copies: Copies, sacks: Sacks, feedback: Feedback, counters: Counters
) -> Inference:
    duplicate, repeated, lost = np.zeros((3, len(copies)), bool)
    reach = previous(running_max(copies.end), ALWAYS)
    if np.all(copies.start >= reach):
        arrivals = _as_seen(copies, copies)
        return Inference(
            _delay_overtaken(arrivals, sacks), Resent.empty(), duplicate, repeated, lost
        )

    stream_id = stream_id_of(copies.start)
    rows = np.flatnonzero(_overlapping(copies))
    duplicate[rows] = find_duplicates(copies[rows], feedback, np.bincount(stream_id))
    rows = rows[~duplicate[rows]]
    rows = rows[_overlapping(copies[rows])]
    alone = ~duplicate
    alone[rows] = False

    # Where most holes show only as retransmissions, the capture point lies before the loss.
    behind = copies.start < reach
    fills = counters.filling_segments + np.bincount(
        stream_id[alone & behind], minlength=len(counters)
    )
    retransmissions = counters.retransmitted_segments + np.bincount(
        stream_id[rows], behind[rows], len(counters)
    )
    before_loss = fills <= retransmissions
    unheard = (before_loss & (counters.acked == 0))[stream_id[rows]]
    chosen, resent, repeated[rows], lost[rows] = _choose(
        copies[rows], reach[rows], unheard, feedback
    )

    single = copies[alone]
    arrivals = SeenArrivals.concat([_as_seen(single, single), chosen])
    arrivals = arrivals.sorted_by(arrivals.start)
    _advance_unrecorded(arrivals, feedback)
    arrivals = _delay_overtaken(arrivals, sacks[before_loss[stream_id_of(sacks.acked)]])
    return Inference(arrivals, resent, duplicate, repeated, lost)


def _as_seen(first: Copies, arrived: Copies) -> SeenArrivals:
    order = order_of_frames(first.start, arrived.frame)
    return SeenArrivals(
        first.start, first.end, order, arrived.time_ns.copy(), first.frame, first.time_ns
    )


def _overlapping(copies: Copies) -> Array:
    order = np.argsort(copies.start, kind="stable")
    overlaps = copies.start[order] < previous(running_max(copies.end[order]), ALWAYS)
    mask = np.empty(len(copies), bool)
    mask[order] = overlaps | following(overlaps, False)
    return mask


def _choose(
    copies: Copies, reach: Array, unheard: Array, feedback: Feedback
) -> tuple[SeenArrivals, Resent, Array, Array]:
    """Decide which of some overlapping copies arrived.

    The copies are cut into cells at every edge. Return each cell's arrival, the copies that were
    sent again, a mask of the retransmissions, and a mask of the lost copies.
    """
    edges = distinct(copies.start, copies.end)
    first, stop = np.searchsorted(edges, copies.start), np.searchsorted(edges, copies.end)
    if (stop - first).sum() <= _MAX_OVERLAPS:
        copy, cell = expand(first, stop)
        order = np.argsort(cell, kind="stable")
        copy, cell = copy[order], cell[order]
    else:
        owner = first_cover(len(edges), first, stop)
        cell = np.flatnonzero(owner >= 0)
        copy = owner[cell]
    leads = changes(cell)
    lead, group = np.flatnonzero(leads), np.cumsum(leads) - 1
    last = following(lead, len(copy)) - 1
    start, end = edges[cell[lead]], edges[cell[lead] + 1]

    # Each row is a copy of a cell; it was lost if the receiver shows a need for the next copy.
    this, next_copy = copies[copy], following(copy, 0)
    again = copies[next_copy]
    covered = feedback.first_covering(start, end)[group]
    acked, _ = feedback.last_between(this.start, this.frame, again.frame)
    asked = (acked >= again.start) | feedback.sacked_between(this.start, this.frame, again.frame)
    is_tail = reach[next_copy] == this.end
    silence_ns = again.time_ns - this.time_ns
    # A timeout shows a loss only if the ACK answers the retransmission, and is not just late.
    answer_ns = feedback.time_of(this.start, covered) - this.time_ns[last][group]
    timed_out = (silence_ns >= np.where(is_tail, PROBE_NS, TIMEOUT_NS)) & (
        answer_ns < silence_ns // 2
    )
    # Without SACK a timeout resends what arrived too; the ACK then jumps over that. A receiver
    # that is merely slow, and sends no D-SACK, answers a needless probe in the same way.
    uses_sack = feedback.sacked_between(this.start, np.zeros_like(this.frame), offset_of(covered))
    stood_there = feedback.stood_at(again.start, again.end, insisting=False)
    # If the copy had arrived out of order, it would have caused a duplicate ACK.
    was_quiet = ~feedback.insisted_between(this.start, this.frame, again.frame)
    timed_out &= (is_tail | was_quiet) & (silence_ns >= TIMEOUT_NS) | uses_sack | stood_there
    gone = ~following(leads, True) & (covered > again.frame) & (asked | timed_out | unheard[copy])
    size = this.end - this.start
    gone &= (size > 1) | (size[last][group] == 1)  # a window probe is refused, not lost

    rows = np.arange(len(copy), dtype=np.int64)
    # A receiver that needed a copy had none of the earlier ones.
    winner = np.maximum.reduceat(np.where(gone, rows + 1, lead[group]), lead)
    spare = feedback.duplicates_reported(start, end)  # this many copies arrived after the first
    winner = np.minimum(winner, last - spare).clip(min=lead)
    cells = this[lead]
    cells.start, cells.end = start, end
    lost_acks = _may_lack_only_acks(cells, this[last], reach[copy[last]], spare, feedback)
    winner = np.where(lost_acks & ~unheard[copy[lead]], lead, winner)

    shown_before = np.bincount(copy, np.where(leads, 0, (end - start)[group]), len(copies))
    lost_cells = np.bincount(copy, rows < winner[group], len(copies))
    has_arrived = (covered < again.frame) | (rows >= (last - spare)[group])
    resent = Resent(
        start[group], end[group], this.frame, this.time_ns, rows < winner[group], has_arrived
    )
    # A window probe's one byte is sent again as a matter of course.
    resent = resent[~following(leads, True) & (size > 1)]
    return _as_seen(cells, this[winner]), resent, shown_before > 1, lost_cells == stop - first


def _may_lack_only_acks(
    first: Copies, last: Copies, reach: Array, spare: Array, feedback: Feedback
) -> Array:
    """Return a mask of the byte ranges that may have been resent only for lack of their ACKs.

    No duplicate ACK asked for such a range. Also, its last copy was needless or unanswered, or the
    ACK jumped so far that duplicate ACKs must have been sent. `reach` is how far the stream had got
    before each last copy.
    """
    _, _, ack, there = feedback.around(first.end)
    was_in_vain = ack.time_ns - last.time_ns > LONGEST_ACK_DELAY_NS
    passed = np.minimum(np.minimum(ack.position, reach), following(first.start, NEVER)) - first.end
    has_jumped = passed > DUPLICATE_THRESHOLD * (last.end - last.start)
    was_timed = last.time_ns - first.time_ns >= TIMEOUT_NS
    was_asked = feedback.insisted_between(first.start, first.frame, last.frame)
    return np.asarray(was_timed & ~was_asked & ((spare > 0) | ~there | was_in_vain | has_jumped))


def _advance_unrecorded(arrivals: SeenArrivals, feedback: Feedback) -> None:
    """Move earlier the arrivals that fill a hole in the capture which the receiver never had."""
    filling = arrivals.filling
    rows = np.flatnonzero(filling)
    late = arrivals[rows]
    hole_start = running_max(np.where(late.start == previous(late.end, 0), 0, late.start))
    acked_first = feedback.first_covering(late.start, late.end) < late.frame
    rows = rows[acked_first & ~feedback.stood_at(hole_start, late.end, insisting=True)]
    neighbour = min_from_here(np.where(filling, NEVER, np.arange(len(arrivals), dtype=np.int64)))[
        rows
    ]
    arrivals.order[rows] = arrivals.seen_order[neighbour]
    arrivals.time_ns[rows] = arrivals.seen_ns[neighbour]


def _delay_overtaken(arrivals: SeenArrivals, sacks: Sacks) -> SeenArrivals:
    """Return the arrivals, with bytes that a SACK shows missing placed after the SACKed bytes."""
    sacks = sacks[(sacks.is_dsack == 0) & (sacks.left > sacks.acked)]
    if not len(sacks):
        return arrivals
    head = np.flatnonzero(changes(sacks.frame))
    acked, blocks = sacks.acked[head], np.diff(head, append=len(sacks))
    newest = np.searchsorted(arrivals.end, sacks.right[head])
    shown = lookup(arrivals.start, newest, NEVER) < sacks.right[head]
    overtaker = np.where(shown, lookup(arrivals.order, newest, ALWAYS), ALWAYS)
    # With three blocks the list may be cut short, and only the hole's first byte is certain.
    hole_end = np.where(blocks < 3, np.minimum.reduceat(sacks.left, head), acked + 1)
    lacking = arrivals.order_at(acked)
    for row in np.flatnonzero((lacking != ALWAYS) & (lacking < overtaker)).tolist():
        hole = slice(
            np.searchsorted(arrivals.end, acked[row], "right"),
            np.searchsorted(arrivals.start, hole_end[row]),
        )
        early = arrivals.order[hole] < overtaker[row]
        arrivals.order[hole][early] = overtaker[row] | 1
        arrivals.time_ns[hole][early] = arrivals.time_ns[newest[row]]
    return arrivals
