"""Query the receivers' ACKs and SACKs for many byte ranges at once."""

import numpy as np

from iscsisync.common.columns import NEVER, Array, changes, each, first_cover, lookup, running_max
from iscsisync.common.spans import Span
from iscsisync.tcp.history import Acks, Sacks
from iscsisync.tcp.positions import on_clock, on_timeline, rows_of, stream_id_of


class Feedback:
    """An index of ACKs and SACKs. Ranges given as `start`, `end` must ascend and not overlap."""

    def __init__(self, acks: Acks, sacks: Sacks) -> None:
        self._acks, self._sacks = acks, sacks
        self._clock = on_clock(acks.position, acks.frame)
        self._sack_clock = on_clock(sacks.acked, sacks.frame)
        self._reach = running_max(acks.position)

    def first_covering(self, start: Array, end: Array) -> Array:
        """Return the frame that first acknowledged each range, by ACK or SACK; or NEVER."""
        row = np.searchsorted(self._reach, end)
        own = stream_id_of(lookup(self._reach, row, -1)) == stream_id_of(start)
        cumulative = np.where(own, lookup(self._acks.frame, row, NEVER), NEVER)
        block = first_cover(len(start), *_covered(self._sacks, start, end))
        return np.asarray(np.minimum(cumulative, lookup(self._sacks.frame, block, NEVER)))

    def time_of(self, position: Array, frame: Array) -> Array:
        """Return when the ACK in each frame was seen; NEVER stays NEVER."""
        row = np.searchsorted(self._clock, on_clock(position, frame))
        return np.where(frame < NEVER, lookup(self._acks.time_ns, row, NEVER), NEVER)

    def last_before(self, position: Array, frame: Array) -> tuple[Acks, Array]:
        """Return each stream's last ACK before a frame, and a mask of where one exists."""
        row = np.searchsorted(self._clock, on_clock(position, frame)) - 1
        return self._at(row, position)

    def last_by(self, position: Array, time_ns: Array) -> tuple[Acks, Array]:
        """Return each stream's last ACK at or before a time, and a mask of where one exists."""
        origin_ns = self._acks.time_ns.min(initial=NEVER)
        clock = running_max(on_timeline(self._acks.position, self._acks.time_ns, origin_ns))
        row = np.searchsorted(clock, on_timeline(position, time_ns, origin_ns), "right") - 1
        return self._at(row, position)

    def around(self, end: Array) -> tuple[Acks, Array, Acks, Array]:
        """Return the last ACK below each position and the first to reach it, each with a mask."""
        row = np.searchsorted(self._reach, end)
        return *self._at(row - 1, end), *self._at(row, end)

    def _at(self, row: Array, position: Array) -> tuple[Acks, Array]:
        there = stream_id_of(lookup(self._reach, row, -1)) == stream_id_of(position)
        if not len(self._acks):
            return Acks(*np.zeros((len(vars(self._acks)), len(row)), np.int64)), there
        return self._acks[row.clip(0, len(self._acks) - 1)], there

    def shut_between(self, position: Array, after: Array, before: Array) -> Array:
        """Return whether each position's stream had a zero window between two frames."""
        at_start, there = self.last_before(position, after)
        was_shut = _any_between(self._clock[self._acks.shut], position, after, before)
        return np.asarray(was_shut | there & at_start.shut)

    def shut_stream_ids(self) -> Array:
        """Return the IDs of the streams that had a zero window at any time."""
        return stream_id_of(self._acks.position[self._acks.shut])

    def standstills(self, stream_id: int, least_ns: int) -> list[Span]:
        """Return the spans of at least `least_ns` in which a stream's ACKs did not advance."""
        rows = rows_of(stream_id, self._clock)
        advanced_ns = np.sort(self._acks.time_ns[rows][changes(self._reach[rows])])
        since_ns, until_ns = np.append(0, advanced_ns), np.append(advanced_ns, NEVER)
        is_long = until_ns - since_ns >= least_ns
        return [Span(*pair) for pair in each(since_ns[is_long], until_ns[is_long])]

    def sacks_of(self, stream_id: int) -> Sacks:
        return self._sacks[rows_of(stream_id, self._sack_clock)]

    def duplicates_reported(self, start: Array, end: Array) -> Array:
        """Return how many D-SACKs name each range."""
        first, stop = _covered(self._sacks[self._sacks.is_dsack.astype(bool)], start, end)
        steps = np.zeros(len(start) + 1, np.int64)
        np.add.at(steps, first[stop > first], 1)
        np.add.at(steps, stop[stop > first], -1)
        return np.cumsum(steps)[:-1]

    def last_between(self, position: Array, after: Array, before: Array) -> tuple[Array, Array]:
        """Return where the last ACK between two frames stood, and whether it was a duplicate."""
        row = np.searchsorted(self._clock, on_clock(position, before)) - 1
        row[lookup(self._clock, row, -1) <= on_clock(position, after)] = -1
        return lookup(self._reach, row, 0), lookup(self._acks.insistent, row, False).astype(bool)

    def sacked_between(self, position: Array, after: Array, before: Array) -> Array:
        return _any_between(self._sack_clock, position, after, before)

    def insisted_between(self, position: Array, after: Array, before: Array) -> Array:
        return _any_between(self._clock[self._acks.insistent > 0], position, after, before)

    def stood_at(self, start: Array, end: Array, *, insisting: bool) -> Array:
        """Return whether an ACK ever asked for a byte of each range. The ranges need no order."""
        asked = np.sort(self._acks.position[(self._acks.insistent > 0) | (not insisting)])
        return np.asarray(np.searchsorted(asked, end) > np.searchsorted(asked, start))


def _any_between(clock: Array, position: Array, after: Array, before: Array) -> Array:
    """Return whether `clock` has an entry for each position's stream between two frames."""
    rows = [np.searchsorted(clock, on_clock(position, frame)) for frame in (after, before)]
    return np.asarray(rows[1] > rows[0])


def _covered(sacks: Sacks, start: Array, end: Array) -> tuple[Array, Array]:
    return np.searchsorted(start, sacks.left), np.searchsorted(end, sacks.right, "right")
