"""Detect outages and MTU black holes: bytes that did not get through for seconds, or ever."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iscsisync.common.codes import Code, Severity
from iscsisync.common.columns import NEVER, Array, changes, each, following, previous
from iscsisync.common.events import Kind, Moment
from iscsisync.common.spans import Span, SpanIndex, envelope
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS, TIMEOUT_NS, SeenArrivals
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.mtu import LARGE_BYTES, is_untried, least_full_bytes
from iscsisync.tcp.analysis.silences import got_through_ns
from iscsisync.tcp.analysis.stalls import Cause, Stalls, Timer
from iscsisync.tcp.counters import Counters, raise_to
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import direction_of, peer_of, position_in, rows_of, stream_id_of
from iscsisync.tcp.stream import Stream

_EDGE_NS = 5 * 10**8  # packets this near to either end of an outage are no evidence about it
_MOST_BLOCKS = 64  # the most SACK blocks to examine


@dataclass(frozen=True, slots=True, kw_only=True)
class Blockage(Kind):
    """The event that bytes did not get through for seconds: an outage or an MTU black hole."""

    has_passed: bool  # the bytes did get through in the end, on the same connection
    failed_way: str = ""  # the direction that failed, in words, if captures at both ends show it


class _Wait(NamedTuple):
    position: int  # of the first byte that did not get through
    frame: int
    span: Span


class OutageDetector:
    """Logs outages and MTU black holes as events. The copies must hold no capture duplicates."""

    def __init__(
        self,
        copies: Copies,
        feedback: Feedback,
        counters: Counters,
        stream_at: Callable[[int], Stream],
        tick_ns: int,
    ) -> None:
        self._copies, self._feedback = copies, feedback
        self._counters, self._stream_at = counters, stream_at
        self._trip_ns, self._least_ns = counters.trip_ns, OUTAGE_NS + tick_ns
        self._stuck_since_ns: dict[int, int] = {}  # by stream ID

    def note_passed(self, arrivals: SeenArrivals, stalls: Stalls) -> None:
        """Log the outages that ended during the capture."""
        by_stream = defaultdict(list)
        for wait in (*_long_waits(arrivals, self._counters.acked), *self._long_retries(stalls)):
            by_stream[stream_id_of(wait.position)].append(wait)
        for stream_id, waits in by_stream.items():
            standstills = self._feedback.standstills(stream_id, OUTAGE_NS)
            # Several segments wait through one outage. The earliest of them represents it.
            for still, own in _by_standstill(waits, standstills).items():
                whole = envelope(wait.span for wait in own)
                span = Span(
                    max(whole.since_ns, still.since_ns), min(whole.until_ns, still.until_ns)
                )
                if span.until_ns <= self._stuck_since_ns.get(stream_id, NEVER):
                    self._note(own[0]._replace(span=span), has_passed=True)

    def _long_retries(self, stalls: Stalls) -> Iterator[_Wait]:
        """Yield the waits in which the sender timed out on the same bytes for seconds."""
        timeouts = stalls[stalls.timer == Timer.TIMEOUT]
        starts = np.flatnonzero(changes(timeouts.position))
        stops = following(starts, len(timeouts))
        is_repeated = stops - starts > 1
        first, last = timeouts[starts[is_repeated]], timeouts[stops[is_repeated] - 1]
        until_ns, _ = got_through_ns(
            last.position, last.start_ns, last.end_ns, self._feedback, self._counters
        )
        for position, frame, *span in each(first.position, first.frame, first.start_ns, until_ns):
            if Span(*span).length_ns >= OUTAGE_NS:
                yield _Wait(position, frame, Span(*span))

    def close(self, ended: Array, stalls: Stalls, last_ns: int) -> Stalls:
        """Record what each ended stream never delivered, and return the stalls that never ended."""
        counters, copies, rows = self._counters, self._copies, list[tuple[int, int, Cause]]()
        streams = [self._stream_at(stream_id) for stream_id in np.flatnonzero(ended).tolist()]
        acked, taken = self._acked_while_open(streams), counters.acked.copy()
        # A timeout resends the first byte with no ACK, which shows the ACKs that the capture lacks.
        resent = stalls.position[
            (stalls.timer == Timer.TIMEOUT) & (taken > 0)[stream_id_of(stalls.position)]
        ]
        raise_to(acked, stream_id_of(resent), resent)
        raise_to(taken, stream_id_of(resent), resent)
        edge = acked[stream_id_of(copies.start)]
        at_edge = copies.start[(copies.start <= edge) & (edge < copies.end)]
        tries = np.bincount(stream_id_of(at_edge), minlength=len(ended)).tolist()
        for stream, reach in zip(streams, acked[ended].tolist(), strict=True):
            stream_id, wait = stream.stream_id, None
            _note_close(stream, int(taken[stream_id]))
            if reach and tries[stream_id] != 1 and stream.sent_until > reach + 1:
                wait = (
                    self._tried_in_vain(stream, reach, last_ns)
                    if tries[stream_id]
                    else self._stood_at_hole(stream, reach)
                )
            if stream.peer.window_shut_at:
                rows.append((stream_id, stream.peer.window_shut_at.time_ns, Cause.SHUT_WINDOW))
            elif wait:
                stream.is_stuck = True
                stream.undelivered_from = min(stream.undelivered_from, int(taken[stream_id]))
                # A short wait at the capture's end may be for a host that was turned off.
                cause = Cause.LOSS if stream.first_close else Cause.HIDDEN
                if self._note(wait, has_passed=False):
                    self._stuck_since_ns[stream_id], cause = wait.span.since_ns, Cause.LOSS
                rows.append((stream_id, wait.span.since_ns, cause))
                if tries[stream_id]:  # the other direction is silent too
                    rows.append((peer_of(stream_id), wait.span.since_ns, cause))
            # A hole beyond the point where the receiver stopped is not capture loss.
            if stream.undelivered_from > stream.data_end and not stream.is_stuck:
                stream.lost_bytes = 0
        return _last_stalls(rows, counters, last_ns)

    def _acked_while_open(self, streams: list[Stream]) -> Array:
        """Return how far each stream was acknowledged before either side closed the connection."""
        acked = self._counters.acked.copy()
        closes = [(stream.stream_id, at.frame) for stream in streams if (at := _closed_at(stream))]
        stream_id, frame = np.array(closes, np.int64).reshape(-1, 2).T
        ack, there = self._feedback.last_before(position_in(stream_id), frame + 1)
        acked[stream_id[there]] = ack.position[there]
        return acked

    def _own(self, stream_id: int) -> Copies:
        return self._copies[rows_of(stream_id, self._copies.start)]

    def _tried_in_vain(self, stream: Stream, acked: int, last_ns: int) -> _Wait | None:
        """Return how long the sender kept retransmitting its oldest unacknowledged bytes.

        Return None if that was too brief to show that the retransmissions failed.
        """
        own, closed_at = self._own(stream.stream_id), _closed_at(stream)
        tries = own[(own.start <= acked) & (acked < own.end)]
        began, again_ns = _first(tries), int(tries.time_ns[-1])
        waited_ns = (closed_at.time_ns if closed_at else last_ns) - again_ns
        if again_ns - began.time_ns < TIMEOUT_NS or (len(tries) == 2 and waited_ns < TIMEOUT_NS):
            return None
        return _Wait(
            acked, began.frame, Span(began.time_ns, closed_at.time_ns if closed_at else again_ns)
        )

    def _stood_at_hole(self, stream: Stream, acked: int) -> _Wait | None:
        """Return how long a receiver waited for bytes that the capture does not show, or None."""
        stream_id, counters = stream.stream_id, self._counters
        heard_ns = int(counters.last_ack_ns[stream_id])
        if acked < counters.acked[stream_id]:
            return None
        # What was sent before the capture began may simply be on its way still.
        if acked < stream.start and heard_ns - counters.last_advance_ns[stream_id] < TIMEOUT_NS:
            return None
        own, closed_at = self._own(stream_id), _closed_at(stream)
        # While the ACKs advance through bytes that the capture lacks, the rest may be in a queue.
        is_advancing = heard_ns == counters.last_advance_ns[stream_id] and acked not in own.end
        if is_advancing and not closed_at and acked not in self._feedback.sacks_of(stream_id).acked:
            return None
        beyond = own[own.start > acked]
        signs = (
            stream.ahead,
            _first(beyond) if len(beyond) else None,
            stream.close.at if stream.close else None,
        )
        since = min(filter(None, signs), default=None)
        if since and stream.close and since == stream.close.at:  # only the FIN or RST shows them
            if heard_ns < since.time_ns:  # the capture may lack both the bytes and their ACK
                return None
            since = since._replace(time_ns=int(counters.last_sent_ns[stream_id]) or since.time_ns)
            if stream.close.at.time_ns - since.time_ns < OUTAGE_NS:
                return None
        if since is None or heard_ns < since.time_ns + self._trip_ns[stream_id]:
            return None
        return _Wait(
            acked, since.frame, Span(since.time_ns, closed_at.time_ns if closed_at else heard_ns)
        )

    def _note(self, wait: _Wait, *, has_passed: bool) -> bool:
        """Log a wait as an outage or an MTU black hole; return whether it was long enough."""
        if wait.span.length_ns < self._least_ns:
            return False
        stream = self._stream_at(stream_id_of(wait.position))
        code = Code.MTU_BLACK_HOLE if self._only_large_failed(stream, wait) else Code.OUTAGE
        # Without the ACKs, it is not seen what got through.
        severity = None if self._counters.acked[stream.stream_id] else Severity.WARNING
        kind = Blockage(code, "", direction_of(stream.stream_id), severity, has_passed=has_passed)
        at = Moment(wait.frame, wait.span.since_ns)
        stream.events.add(kind, at, duration_ns=wait.span.length_ns)
        return True

    def _only_large_failed(self, stream: Stream, wait: _Wait) -> bool:
        own, position = self._own(stream.stream_id), wait.position
        late_ns = wait.span.until_ns - _EDGE_NS
        tries = own[(own.start <= position) & (position < own.end)]
        beyond = own[(own.start > position) & (own.time_ns < late_ns)]
        if len(tries) and tries.time_ns[0] < late_ns:  # the capture point is before the loss
            size = int(tries.end[0] - tries.start[0])
            sacks = self._feedback.sacks_of(stream.stream_id)
            sacks = sacks[(sacks.acked == position) & (sacks.left > position)]
            left, right = np.unique(np.stack([sacks.left, sacks.right]), axis=1)[:, :_MOST_BLOCKS]
            passed = beyond[
                ((beyond.start[:, None] >= left) & (beyond.end[:, None] <= right)).any(axis=1)
            ]
            small_passed = self._bare_acks_passed(stream.stream_id, wait, size)
        else:
            size, passed = int(beyond.start.min(initial=stream.sent_until)) - position, beyond
            small_passed = _shown_ahead(stream, tries, wait) or (
                not len(tries) and self._never_passed(stream.stream_id, size)
            )
        sizes = passed.end - passed.start
        small_passed |= bool(np.any(passed.time_ns > wait.span.since_ns + _EDGE_NS))
        small_passed |= len(passed) > 0 and self._heard_during(stream.stream_id, wait)
        # A hole at the receiver may stand for several segments, unless nothing so large ever came.
        full_bytes = least_full_bytes(
            stream.peer.syn, int(self._counters.largest_acked[stream.stream_id])
        )
        return size >= LARGE_BYTES and small_passed and sizes.max(initial=0) < min(size, full_bytes)

    def _heard_during(self, stream_id: int, wait: _Wait) -> bool:
        """Return whether the other direction sent new data, and resent none, during a wait."""
        peer = self._own(peer_of(stream_id))
        peer = peer[
            (peer.time_ns > wait.span.since_ns + _EDGE_NS)
            & (peer.time_ns < wait.span.until_ns - _EDGE_NS)
        ]
        return len(peer) > 0 and not peer.behind.any()

    def _bare_acks_passed(self, stream_id: int, wait: _Wait, size: int) -> bool:
        """Return whether the peer sent packets during a wait, so that small packets passed."""
        alive = self._counters.last_ack_ns[stream_id] > wait.span.since_ns + _EDGE_NS
        is_stuck = (
            self._stream_at(stream_id).is_stuck and not self._own(peer_of(stream_id)).behind.any()
        )
        never = bool(alive) and is_stuck and self._never_passed(stream_id, size)
        return never or self._heard_during(stream_id, wait)

    def _never_passed(self, stream_id: int, size: int) -> bool:
        """Return whether the stream never delivered a segment of the class that `size` needs."""
        syn = self._stream_at(stream_id).peer.syn
        return is_untried(size, syn, int(self._counters.largest_acked[stream_id]))


def _first(copies: Copies) -> Moment:
    return Moment(int(copies.frame[0]), int(copies.time_ns[0]))


def _shown_ahead(stream: Stream, tries: Copies, wait: _Wait) -> bool:
    """Return whether a bare ACK got through long before the data that was sent ahead of it."""
    return not len(tries) and bool(
        stream.ahead and stream.ahead.time_ns < wait.span.until_ns - _EDGE_NS
    )


def _closed_at(stream: Stream) -> Moment | None:
    close = stream.first_close
    return close.at if close else None


def _note_close(stream: Stream, acked: int) -> None:
    """Record how much of a closed stream was delivered.

    If the receiver closed first, the ACK number of its FIN or RST tells that.
    """
    own, peers = stream.close, stream.peer.close
    if peers and peers.acked is not None and not (own and own.at < peers.at):
        stream.undelivered_from = peers.acked
    elif own or peers:
        stream.undelivered_from = max(acked, stream.highest)


def _by_standstill(waits: list[_Wait], standstills: list[Span]) -> dict[Span, list[_Wait]]:
    """Group some waits by the period without any new ACK that they overlap."""
    index = SpanIndex(standstills, lambda span: span)
    found = defaultdict(list)
    for wait in sorted(
        waits, key=lambda wait: (wait.span.since_ns // _EDGE_NS, -wait.span.until_ns)
    ):
        for still in index.overlapping(wait.span):
            if (
                min(still.until_ns, wait.span.until_ns) - max(still.since_ns, wait.span.since_ns)
                >= OUTAGE_NS
            ):
                found[still].append(wait)
    return found


def _long_waits(arrivals: SeenArrivals, acked: Array) -> Iterator[_Wait]:
    """Yield the waits of bytes that arrived seconds late.

    A wait starts only once the bytes before it stop arriving, since until then the path is up.
    """
    late = np.flatnonzero((arrivals.time_ns != arrivals.seen_ns) | arrivals.filling)
    late = late[arrivals.filling[late] | (acked[stream_id_of(arrivals.start[late])] > 0)]
    due = arrivals.first_seen_from(late)
    start, until_ns = arrivals.start[late], arrivals.time_ns[late]
    passed_ns = np.where(changes(stream_id_of(start)), 0, previous(until_ns, 0))
    since_ns = np.maximum(arrivals.seen_ns[due], passed_ns)
    long = until_ns - since_ns >= OUTAGE_NS
    columns = start, arrivals.frame[due], since_ns, until_ns
    for position, frame, *span in each(*(column[long] for column in columns)):
        yield _Wait(position, frame, Span(*span))


def _last_stalls(rows: list[tuple[int, int, Cause]], counters: Counters, last_ns: int) -> Stalls:
    """Return stalls that last until the capture's end, given a stream ID, time and cause each."""
    stream_id, start_ns, cause = np.array(rows, np.int64).reshape(-1, 3).T
    stream_id, first = np.unique(stream_id, return_index=True)
    sent_ns = counters.last_sent_ns[stream_id]
    start_ns = np.minimum(start_ns[first], np.where(sent_ns > 0, sent_ns, last_ns))
    nothing = np.zeros(len(stream_id), np.int64)
    return Stalls(
        position_in(stream_id), nothing, start_ns, nothing + last_ns, cause[first], nothing
    )
