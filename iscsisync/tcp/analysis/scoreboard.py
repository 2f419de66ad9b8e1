"""Hold segments and ACKs until nothing later in the capture can change their analysis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.capture.clock import Clock
from iscsisync.capture.decode.signals import Pauses
from iscsisync.common.columns import NEVER, Array, changes, following, lookup, previous
from iscsisync.common.trace import Announcements
from iscsisync.tcp.analysis.arrivals import Resent, SeenArrivals, infer_arrivals, order_of_frames
from iscsisync.tcp.analysis.counting import Late, Sent, count_segments, late_among
from iscsisync.tcp.analysis.feedback import Feedback
from iscsisync.tcp.analysis.losses import (
    Lateness,
    lateness_of_arrivals,
    lateness_of_copies,
    log_losses,
)
from iscsisync.tcp.analysis.mtu import note_first_large
from iscsisync.tcp.analysis.outages import OutageDetector
from iscsisync.tcp.analysis.silences import ACK_TIMER_NS
from iscsisync.tcp.analysis.stalls import StallDetector, Stalls
from iscsisync.tcp.counters import Counters, add_to, lower_to, raise_to
from iscsisync.tcp.history import Copies, SegmentHistory
from iscsisync.tcp.offload import learn_full_bytes, segments_in
from iscsisync.tcp.positions import stream_id_of
from iscsisync.tcp.stream import MOST_WINDOW_SCALE, Stream

# After their ACK, bytes wait this many frames for a D-SACK or a capture duplicate.
_GRACE_FRAMES = 4096
_GRACE_BYTES_WITHOUT_ACKS = 16 << 20
_LEAST_LEAD_NS = 10_000  # the least lead of an ACK over its data that means clock skew


@dataclass(eq=False, slots=True)
class FinalSegments:
    arrivals: SeenArrivals
    pointers: Announcements  # `offset` is the position pointed at
    lateness: Array  # one value per arrival
    sent: Sent
    late: Late
    resent: Resent
    stalls: Stalls
    feedback: Feedback
    watermark: Array  # by stream ID: the earliest frame whose bytes are not yet final, or NEVER


class Scoreboard:
    """Analyses the history in rounds: call `review`, choose where to cut, then call `finalize`."""

    def __init__(self, counters: Counters, stream_at: Callable[[int], Stream]) -> None:
        self._counters, self._stream_at = counters, stream_at
        self._open = SegmentHistory()
        self._new: list[SegmentHistory] = []
        self.new_rows = 0

    @property
    def open_rows(self) -> int:
        return len(self._open)

    @property
    def stream_count(self) -> int:
        return len(self._counters)

    def add(self, history: SegmentHistory) -> None:
        self._new.append(history)
        self.new_rows += len(history)

    def review(self) -> SeenArrivals:
        """Return the current inference for all arrivals that are not yet final."""
        counters = self._counters
        self._open = seen = SegmentHistory.concat([self._open, *self._new])
        self._new, self.new_rows = [], 0
        stream_id = stream_id_of(seen.copies.start)
        fresh = stream_id[changes(stream_id) & (counters.final[stream_id] == 0)]
        self._begin(fresh)
        floor = counters.final[stream_id]
        stale = seen.copies.end <= floor
        self._stale = seen.copies[stale]
        if len(self._stale):
            seen.copies, floor = seen.copies[~stale], floor[~stale]
        copies = replace(seen.copies, start=np.maximum(seen.copies.start, floor))
        self._feedback = Feedback(seen.acks, seen.sacks)
        self._inference = infer_arrivals(copies, seen.sacks, self._feedback, counters)
        return self._inference.arrivals

    def _begin(self, stream_ids: Array) -> None:
        counters = self._counters
        streams = [self._stream_at(stream_id) for stream_id in stream_ids.tolist()]
        counters.final[stream_ids] = [stream.start for stream in streams]
        counters.window_shift[stream_ids] = [_window_shift(stream) for stream in streams]
        # A SYN is always answered at once, so the handshake gives a round-trip time.
        answers = [
            (side.stream_id, side.syn.answered_ns)
            for stream in streams
            for side in (stream, stream.peer)
            if side.syn and side.syn.answered_ns is not None and side.syn.answered_ns >= 0
        ]
        stream_ids, trips_ns = np.array(answers, np.int64).reshape(-1, 2).T
        lower_to(counters.quickest_ack_ns, stream_ids, trips_ns)
        lower_to(counters.quickest_prompt_ack_ns, stream_ids, trips_ns)

    def final_until(self, last_frame: int) -> Array:
        """Return, by stream ID, the position before which the last `review` is final."""
        counters, acks = self._counters, self._open.acks
        unheard = counters.highest - _GRACE_BYTES_WITHOUT_ACKS
        final_until = np.where(counters.acked > 0, 0, unheard)
        old = acks.position[acks.frame <= last_frame - _GRACE_FRAMES]
        np.maximum.at(final_until, stream_id_of(old), old)
        return final_until

    def finalize(self, cut: Array, ended: Array, clock: Clock, pauses: Pauses) -> FinalSegments:
        """Return and forget the results before `cut`, and all results of the ended streams."""
        counters, seen, inference = self._counters, self._open, self._inference
        floor = counters.final.copy()
        cut = np.maximum(cut, floor)

        arrivals = inference.arrivals
        stream_id = stream_id_of(arrivals.start)
        watermark = np.full(len(cut), NEVER)
        own_cut, done_until = cut[stream_id], np.where(ended, NEVER, cut)
        waiting = np.flatnonzero(arrivals.end > done_until[stream_id])
        np.minimum.at(watermark, stream_id[waiting], arrivals.frame[waiting])
        self._time_acks(arrivals, own_cut)
        copy_lateness = lateness_of_copies(seen.copies, inference, self._feedback, counters)
        lateness = lateness_of_arrivals(arrivals, seen.copies, copy_lateness)
        done = seen.copies.end <= done_until[stream_id_of(seen.copies.start)]
        sent, late = self._sent(done, copy_lateness), late_among(arrivals, lateness, own_cut)
        count_segments(counters, sent, late)
        copies = seen.copies
        if inference.duplicate.any():
            copies = copies[~inference.duplicate]
        is_done = done[~inference.duplicate]
        detector = StallDetector(self._feedback, counters, pauses, clock.tick_ns)
        stalls = detector.find(copies, is_done, arrivals, lateness)
        self._note_sent(copies, is_done)

        is_final = arrivals.start < own_cut
        arrivals = replace(arrivals, end=np.minimum(arrivals.end, own_cut))[is_final]
        lateness = lateness[is_final]
        outages = OutageDetector(copies, self._feedback, counters, self._stream_at, clock.tick_ns)
        endless = outages.close(ended, stalls, clock.last_ns)
        outages.note_passed(arrivals, stalls)
        stalls = Stalls.concat([stalls, endless])
        note_first_large(arrivals, counters)
        resent = inference.resent[
            inference.resent.end <= done_until[stream_id_of(inference.resent.start)]
        ]
        is_lost = (
            lookup(lateness, np.searchsorted(arrivals.end, resent.start, "right"), 0)
            == Lateness.LOST
        )
        fills = seen.copies[done & (copy_lateness == Lateness.LOST)]
        log_losses(fills, resent[is_lost & (resent.is_lost > 0)], counters, self._stream_at)
        stale, yes = self._stale, np.ones(len(self._stale), bool)
        resent = Resent.concat(
            [resent, Resent(stale.start, stale.end, stale.frame, stale.time_ns, ~yes, yes)]
        )
        counters.final[:] = cut

        target = seen.pointers.target
        passed = target < done_until[stream_id_of(target)]
        arrived = ~np.isin(seen.pointers.frame, seen.copies.frame[inference.lost])
        pointers = Announcements(target, order_of_frames(target, seen.pointers.frame))
        pointers = pointers[passed & arrived & (target >= floor[stream_id_of(target)])]

        keep_from = np.select([ended, watermark == NEVER], [NEVER, cut + 1], cut)
        # The ACK that shut a window explains the silence that follows.
        reach = np.where(seen.acks.shut, seen.acks.position + 1, seen.acks.position)
        self._open = SegmentHistory(
            seen.copies[~done],
            seen.acks[reach >= keep_from[stream_id_of(reach)]],
            seen.sacks[seen.sacks.right > keep_from[stream_id_of(seen.sacks.acked)]],
            seen.pointers[~passed],
        )
        feedback = self._feedback
        del self._inference, self._feedback, self._stale
        pointers = pointers.sorted_by(pointers.offset)
        return FinalSegments(
            arrivals, pointers, lateness, sent, late, resent, stalls, feedback, watermark
        )

    def _note_sent(self, copies: Copies, done: Array) -> None:
        counters, rows = self._counters, np.flatnonzero(done)
        stream_id = stream_id_of(copies.start[rows])
        first = np.flatnonzero(changes(stream_id))
        last, own = rows[following(first, len(rows)) - 1], stream_id[first]
        counters.last_sent_ns[own] = copies.time_ns[last]
        counters.last_ids_skipped[own] = copies.ids_skipped[last]
        end = copies.end[rows]
        sizes = np.where(end <= counters.acked[stream_id], end - copies.start[rows], 0)
        raise_to(counters.largest_acked, own, np.maximum.reduceat(sizes, first))

    def _sent(self, done: Array, lateness: Array) -> Sent:
        """Return the final copies, and the stale copies that retransmit bytes already final."""
        copies, stale, inference = self._open.copies, self._stale, self._inference
        stream_id, size = stream_id_of(copies.start), copies.end - copies.start
        learn_full_bytes(self._counters, stream_id, size, copies.tsval)
        segments = np.ones(len(copies), np.int32)
        if self._counters.full_bytes.any():
            segments = segments_in(size, self._counters.full_bytes[stream_id])
        flags = inference.duplicate, inference.repeated, lateness == Lateness.REORDERED
        sent = Sent(stream_id, copies.time_ns, segments, size - copies.captured, *flags)[done]
        nothing = np.zeros(len(stale), bool)
        retransmissions = Sent(
            stream_id_of(stale.start), stale.time_ns, nothing, nothing, nothing, ~nothing, nothing
        )
        return Sent.concat([retransmissions, sent])

    def _time_acks(self, arrivals: SeenArrivals, cut: Array) -> None:
        """Record the quickest ACKs, which give the round trip to each receiver."""
        acks = self._open.acks
        row = np.searchsorted(arrivals.end, acks.position)
        once = np.where(arrivals.time_ns == arrivals.seen_ns, arrivals.end, 0)
        wait_ns = acks.time_ns - lookup(arrivals.seen_ns, row, 0)
        is_exact, stream_id = lookup(once, row, 0) == acks.position, stream_id_of(acks.position)
        early = np.flatnonzero(is_exact & (wait_ns < -_LEAST_LEAD_NS))
        if len(early):
            # Only the capture can put an ACK before data that was sent just once.
            early = early[(acks.position[early] <= cut[row[early]]) & ~arrivals.filling[row[early]]]
            add_to(self._counters.early_acks, stream_id[early])
            add_to(self._counters.early_ns, stream_id[early], -wait_ns[early])
        sample = is_exact & (wait_ns >= 0)
        lower_to(self._counters.quickest_ack_ns, stream_id[sample], wait_ns[sample])
        # A bare ACK was not delayed if it is quicker than any timer, or answers two segments.
        several = (row - previous(row, 0) > 1) & ~changes(stream_id)
        sample &= (acks.bare > 0) & ((wait_ns < ACK_TIMER_NS) | several)
        lower_to(self._counters.quickest_prompt_ack_ns, stream_id[sample], wait_ns[sample])


def _window_shift(stream: Stream) -> int:
    """Return the window scale of a stream's receiver plus 1, or 0 if the SYNs were not seen."""
    own, peers = stream.syn, stream.peer.syn
    if not (own and peers):
        return 0
    if own.window_scale is None or peers.window_scale is None:
        return 1
    return 1 + min(peers.window_scale, MOST_WINDOW_SCALE)
