"""Segments and ACKs wait here until nothing later in the capture can change what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.base.columns import ALWAYS, NEVER, Array, changes, lookup, previous, running_max
from iscsisync.base.trace import Announcements
from iscsisync.tcp.arrivals import TIMEOUT_NS, SeenArrivals, infer_arrivals, order_of_frames
from iscsisync.tcp.counters import Counters, add_to
from iscsisync.tcp.feedback import Feedback
from iscsisync.tcp.history import Copies, History
from iscsisync.tcp.positions import slot_of

# After their ACK, bytes wait this many frames for a D-SACK or a capture duplicate.
_GRACE_FRAMES = 4096
_GRACE_BYTES_WITHOUT_ACKS = 16 << 20


@dataclass
class Settled:
    arrivals: SeenArrivals
    pointers: Announcements  # `offset` is the position pointed at
    timeouts: Copies  # retransmissions that ended a long silence


class Scoreboard:
    """Call `review`, choose a cut for each stream, and call `settle`; again and again."""

    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._open = History()
        self._new: list[History] = []
        self.new_rows = 0

    @property
    def open_rows(self) -> int:
        return len(self._open)

    @property
    def slots(self) -> int:
        return len(self._counters)

    def add(self, history: History) -> None:
        self._new.append(history)
        self.new_rows += len(history)

    def review(self, start_of: Callable[[int], int]) -> SeenArrivals:
        """All unsettled arrivals as they now appear. `start_of` gives a slot's first byte."""
        counters = self._counters
        self._open = seen = History.concat([self._open, *self._new])
        self._new, self.new_rows = [], 0
        slot = slot_of(seen.copies.start)
        fresh = slot[changes(slot) & (counters.settled[slot] == 0)]
        counters.settled[fresh] = [start_of(one) for one in fresh.tolist()]
        floor = counters.settled[slot]
        stale = seen.copies.end <= floor
        if stale.any():
            add_to(counters.segments, slot_of(floor[stale]))
            add_to(counters.repeated_segments, slot_of(floor[stale]))
            seen.copies, floor = seen.copies[~stale], floor[~stale]
        copies = replace(seen.copies, start=np.maximum(seen.copies.start, floor))
        feedback = Feedback(seen.acks, seen.sacks)
        self._inference = infer_arrivals(copies, seen.sacks, feedback, counters)
        return self._inference.arrivals

    def final_until(self, last_frame: int) -> Array:
        """By slot, the position before which the review is final."""
        counters, acks = self._counters, self._open.acks
        unheard = counters.highest - _GRACE_BYTES_WITHOUT_ACKS
        final_until = np.where(counters.acked > 0, 0, unheard)
        old = acks.position[acks.frame <= last_frame - _GRACE_FRAMES]
        np.maximum.at(final_until, slot_of(old), old)
        return final_until

    def settle(self, cut: Array, ended: Array) -> tuple[Settled, Array]:
        """Hand on what lies below `cut`, and on ended slots for good.

        Also gives, by slot, the earliest frame whose bytes are still unsettled, or NEVER.
        """
        counters, seen, inference = self._counters, self._open, self._inference
        floor = counters.settled.copy()
        cut = counters.settled[:] = np.maximum(cut, floor)
        arrivals = inference.arrivals
        slot = slot_of(arrivals.start)
        horizon = np.full(len(cut), NEVER)
        waiting = (arrivals.end > cut[slot]) & ~ended[slot]
        np.minimum.at(horizon, slot[waiting], arrivals.frame[waiting])
        self._count_arrivals(arrivals, cut[slot])
        self._time_acks(arrivals)
        arrivals = arrivals[arrivals.start < cut[slot]]
        arrivals.end = np.minimum(arrivals.end, cut[slot_of(arrivals.start)])

        slot = slot_of(seen.copies.start)
        done = (seen.copies.end <= cut[slot]) | ended[slot]
        add_to(counters.segments, slot[done & ~inference.duplicate])
        add_to(counters.duplicate_segments, slot[done & inference.duplicate])
        add_to(counters.repeated_segments, slot[done & inference.repeated])
        timeouts = seen.copies[done & self._after_silence()]

        target = seen.pointers.target
        passed = (target < cut[slot_of(target)]) | ended[slot_of(target)]
        arrived = ~np.isin(seen.pointers.frame, seen.copies.frame[inference.lost])
        pointers = Announcements(target, order_of_frames(target, seen.pointers.frame))
        pointers = pointers[passed & arrived & (target >= floor[slot_of(target)])]

        keep_from = np.where(ended, NEVER, cut + (horizon == NEVER))
        self._open = History(
            seen.copies[~done],
            seen.acks[seen.acks.position >= keep_from[slot_of(seen.acks.position)]],
            seen.sacks[seen.sacks.right > keep_from[slot_of(seen.sacks.acked)]],
            seen.pointers[~passed],
        )
        del self._inference
        return Settled(arrivals, pointers.sorted_by(pointers.offset), timeouts), horizon

    def _count_arrivals(self, arrivals: SeenArrivals, cut: Array) -> None:
        slot, size = (
            slot_of(arrivals.start),
            (np.minimum(arrivals.end, cut) - arrivals.start).clip(0),
        )
        seen = arrivals.seen_order
        filling, inferred = arrivals.filling & (arrivals.order >= seen), arrivals.order > seen
        late = np.flatnonzero((filling | inferred) & (size > 0))
        add_to(self._counters.late_bytes, slot[late], size[late])
        late = late[changes(arrivals.order[late]) & (arrivals.end[late] <= cut[late])]
        add_to(self._counters.filling_segments, slot[late[~inferred[late]]])
        add_to(self._counters.inferred_segments, slot[late[inferred[late]]])

    def _time_acks(self, arrivals: SeenArrivals) -> None:
        """The quickest ACK gives the round trip between the capture point and the receiver."""
        acks = self._open.acks
        row = np.searchsorted(arrivals.end, acks.position)
        once = np.where(arrivals.time_ns == arrivals.seen_ns, arrivals.end, 0)
        wait_ns = acks.time_ns - lookup(arrivals.seen_ns, row, 0)
        sample = (lookup(once, row, 0) == acks.position) & (wait_ns >= 0)
        quickest = self._counters.quickest_ack_ns
        slot = slot_of(acks.position[sample])
        quickest[slot[quickest[slot] == 0]] = NEVER
        np.minimum.at(quickest, slot, wait_ns[sample] + 1)

    def _after_silence(self) -> Array:
        copies = self._open.copies
        resent = copies.start + 1 < previous(running_max(copies.end), ALWAYS)
        silence_ns = np.diff(copies.time_ns, prepend=0)
        return np.asarray(resent & ~self._inference.duplicate & (silence_ns >= TIMEOUT_NS))
