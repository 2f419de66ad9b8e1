"""Sightings wait here until nothing later in the capture can change what they mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.base.columns import ALWAYS, NEVER, Array, changes, lookup, previous, running_max
from iscsisync.base.trace import Announcements
from iscsisync.tcp.arrivals import TIMEOUT_NS, SeenArrivals, infer_arrivals, order_of_frames
from iscsisync.tcp.feedback import Feedback
from iscsisync.tcp.positions import slot_of
from iscsisync.tcp.sightings import Copies, Sightings
from iscsisync.tcp.tallies import Tallies

# After their ACK, bytes wait this many frames for a D-SACK or a capture duplicate.
_GRACE_FRAMES = 4096
_GRACE_BYTES_WITHOUT_ACKS = 16 << 20


@dataclass
class Settled:
    arrivals: SeenArrivals
    pointers: Announcements  # `offset` is the position pointed at
    timeouts: Copies  # retransmissions that ended a long silence


class Ledger:
    """Call `review`, choose a cut for each stream, and call `settle`; again and again."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self._open = Sightings()
        self._new: list[Sightings] = []
        self.new_rows = 0

    @property
    def open_rows(self) -> int:
        return len(self._open)

    @property
    def slots(self) -> int:
        return len(self._tallies)

    def add(self, sightings: Sightings) -> None:
        self._new.append(sightings)
        self.new_rows += len(sightings)

    def review(self, start_of: Callable[[int], int]) -> SeenArrivals:
        """All unsettled arrivals as they now appear. `start_of` gives a slot's first byte."""
        tallies = self._tallies
        self._open = seen = Sightings.concat([self._open, *self._new])
        self._new, self.new_rows = [], 0
        slot = slot_of(seen.copies.start)
        fresh = slot[changes(slot) & (tallies["settled"][slot] == 0)]
        tallies["settled"][fresh] = [start_of(one) for one in fresh.tolist()]
        floor = tallies["settled"][slot]
        stale = seen.copies.end <= floor
        if stale.any():
            for name in ("segments", "repeated_segments"):
                tallies.add(name, slot_of(floor[stale]))
            seen.copies, floor = seen.copies[~stale], floor[~stale]
        copies = replace(seen.copies, start=np.maximum(seen.copies.start, floor))
        feedback = Feedback(seen.acks, seen.sacks)
        self._inference = infer_arrivals(copies, seen.sacks, feedback, tallies)
        return self._inference.arrivals

    def ripe(self, last_frame: int) -> Array:
        """By slot, the position before which the review is final."""
        tallies, acks = self._tallies, self._open.acks
        unheard = tallies["highest"] - _GRACE_BYTES_WITHOUT_ACKS
        ripe = np.where(tallies["acked"] > 0, 0, unheard)
        old = acks.position[acks.frame <= last_frame - _GRACE_FRAMES]
        np.maximum.at(ripe, slot_of(old), old)
        return ripe

    def settle(self, cut: Array, ended: Array) -> tuple[Settled, Array]:
        """Close the books below `cut`, and on ended slots for good.

        Also gives, by slot, the earliest frame whose bytes are still unsettled, or NEVER.
        """
        tallies, seen, inference = self._tallies, self._open, self._inference
        floor = tallies["settled"].copy()
        cut = tallies["settled"][:] = np.maximum(cut, floor)
        arrivals = inference.arrivals
        slot = slot_of(arrivals.start)
        horizon = np.full(len(cut), NEVER)
        waiting = (arrivals.end > cut[slot]) & ~ended[slot]
        np.minimum.at(horizon, slot[waiting], arrivals.frame[waiting])
        self._tally_arrivals(arrivals, cut[slot])
        self._time_acks(arrivals)
        arrivals = arrivals[arrivals.start < cut[slot]]
        arrivals.end = np.minimum(arrivals.end, cut[slot_of(arrivals.start)])

        slot = slot_of(seen.copies.start)
        done = (seen.copies.end <= cut[slot]) | ended[slot]
        tallies.add("segments", slot[done & ~inference.duplicate])
        tallies.add("duplicate_segments", slot[done & inference.duplicate])
        tallies.add("repeated_segments", slot[done & inference.repeated])
        timeouts = seen.copies[done & self._after_silence()]

        target = seen.pointers.target
        passed = (target < cut[slot_of(target)]) | ended[slot_of(target)]
        arrived = ~np.isin(seen.pointers.frame, seen.copies.frame[inference.lost])
        pointers = Announcements(target, order_of_frames(target, seen.pointers.frame))
        pointers = pointers[passed & arrived & (target >= floor[slot_of(target)])]

        keep_from = np.where(ended, NEVER, cut + (horizon == NEVER))
        self._open = Sightings(
            seen.copies[~done],
            seen.acks[seen.acks.position >= keep_from[slot_of(seen.acks.position)]],
            seen.sacks[seen.sacks.right > keep_from[slot_of(seen.sacks.acked)]],
            seen.pointers[~passed],
        )
        del self._inference
        return Settled(arrivals, pointers.sorted_by(pointers.offset), timeouts), horizon

    def _tally_arrivals(self, arrivals: SeenArrivals, cut: Array) -> None:
        slot, size = (
            slot_of(arrivals.start),
            (np.minimum(arrivals.end, cut) - arrivals.start).clip(0),
        )
        seen = arrivals.seen_order
        filling, inferred = arrivals.filling & (arrivals.order >= seen), arrivals.order > seen
        late = np.flatnonzero((filling | inferred) & (size > 0))
        self._tallies.add("late_bytes", slot[late], size[late])
        late = late[changes(arrivals.order[late]) & (arrivals.end[late] <= cut[late])]
        self._tallies.add("filling_segments", slot[late[~inferred[late]]])
        self._tallies.add("inferred_segments", slot[late[inferred[late]]])

    def _time_acks(self, arrivals: SeenArrivals) -> None:
        """The quickest ACK gives the round trip between the capture point and the receiver."""
        acks = self._open.acks
        row = np.searchsorted(arrivals.end, acks.position)
        once = np.where(arrivals.time_ns == arrivals.seen_ns, arrivals.end, 0)
        wait_ns = acks.time_ns - lookup(arrivals.seen_ns, row, 0)
        sample = (lookup(once, row, 0) == acks.position) & (wait_ns >= 0)
        quickest = self._tallies["quickest_ack_ns"]
        slot = slot_of(acks.position[sample])
        quickest[slot[quickest[slot] == 0]] = NEVER
        np.minimum.at(quickest, slot, wait_ns[sample] + 1)

    def _after_silence(self) -> Array:
        copies = self._open.copies
        resent = copies.start + 1 < previous(running_max(copies.end), ALWAYS)
        silence_ns = np.diff(copies.time_ns, prepend=0)
        return np.asarray(resent & ~self._inference.duplicate & (silence_ns >= TIMEOUT_NS))
