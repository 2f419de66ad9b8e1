"""The accounting of docs/model.md: which bytes wait, and for how long.

Only a byte that overtook an earlier one can be buffered, so only those are looked at.
"""

from dataclasses import dataclass

import numpy as np

from iscsisync.common.columns import (
    ALWAYS,
    NEVER,
    Array,
    Table,
    distinct,
    expand,
    lookup,
    min_from_here,
    previous,
    running_max,
)
from iscsisync.common.trace import Trace
from iscsisync.placement.scheme import Scheme, Settings


@dataclass(eq=False, slots=True)
class Placement:
    buffered_bytes: int
    levels: Array  # the bytes held after each of the receiver's `moments`
    episode_peaks: Array
    episode_bytes: Array  # the bytes buffered in each loss episode
    is_buffered: Array  # a mask of the receiver's `parts`
    sizes: Array  # this field and the next have one value per buffered part
    waits_ns: Array

    @property
    def wait_byte_ns(self) -> float:
        """Return each buffered byte's wait, added up."""
        return float(np.sum(self.sizes * self.waits_ns.astype(float)))

    @property
    def longest_wait_ns(self) -> int:
        return int(self.waits_ns.max(initial=0))

    @property
    def peak_buffer_bytes(self) -> int:
        return int(self.levels.max(initial=0))


class EarlyParts(Table):
    """The bytes that arrived behind a hole, split at the edges of PDU headers."""

    arrival: Array  # a row of the trace's arrivals
    start: Array
    end: Array


class Receiver:
    """Scores one trace. The work that all schemes share is done once, in the constructor."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        pdus, arrivals = trace.pdus, trace.arrivals
        self._header_order = arrivals.order_of_last(pdus.start, pdus.body)
        in_order = running_max(arrivals.order)
        early = np.flatnonzero(arrivals.order < in_order)
        early = early if trace.scored is None else early[trace.scored[early]]

        # Cut the early arrivals at header edges: even parts are headers, odd ones bodies.
        edges = np.append(np.stack([pdus.start, pdus.body], axis=1).ravel(), pdus.end[-1:])
        first = (np.searchsorted(edges, arrivals.start[early], "right") - 1).clip(min=0)
        stop = np.searchsorted(edges, arrivals.end[early]).clip(max=len(edges) - 1)
        row, part = expand(first, np.maximum(first, stop))
        row = early[row]
        start = np.maximum(arrivals.start[row], edges[part])
        end = np.minimum(arrivals.end[row], edges[part + 1])
        counted = (end > start) & pdus.framed[part >> 1].astype(bool)
        self.parts = EarlyParts(row, start, end)[counted]
        row, self._part, self._size = self.parts.arrival, part[counted], (end - start)[counted]
        self._arrived, self._in_order = arrivals.order[row], in_order[row]

        # The buffer changes only when an early or a late segment arrives.
        self.late = np.flatnonzero(arrivals.order > min_from_here(arrivals.order))
        rows = distinct(early, self.late)
        self.moment_rows = rows = rows[arrivals.order[rows].argsort(kind="stable")]
        self.moments, self.moments_ns = arrivals.order[rows], running_max(arrivals.time_ns[rows])
        self._arrived_at = np.searchsorted(self.moments, self._arrived)
        # An episode lasts as long as ordinary TCP has anything buffered.
        waiting = self._levels(self._in_order) > 0
        self.episode_starts = np.flatnonzero(waiting & ~previous(waiting, False))
        self.episode_ends = np.flatnonzero(~waiting & previous(waiting, False))

    def late_headers(self) -> tuple[Array, Array]:
        """Return when each late segment with a header was first overtaken, and when it came."""
        arrivals = self.trace.arrivals
        after = np.searchsorted(arrivals.end, self.trace.pdus.body, "right")
        overtaken = lookup(min_from_here(arrivals.order), after, NEVER)
        late = self._header_order > overtaken
        came, first = np.unique(self._header_order[late], return_index=True)
        return overtaken[late][first], came

    def place(self, scheme: Scheme, settings: Settings) -> Placement:
        ready = self._in_order
        if not scheme.needs_header:
            ready = self._arrived
        elif scheme.announced is not None:
            located, parsed = _locate(scheme.announced(self.trace, settings), self._header_order)
            ready = np.where(self._part & 1, parsed[self._part >> 1], located[self._part >> 1])
        levels = self._levels(ready)
        buffered = ready > self._arrived
        wait_ns = (self.moments_ns[self._moment_of(ready)] - self.moments_ns[self._arrived_at])[
            buffered
        ]
        size = self._size[buffered]
        return Placement(
            buffered_bytes=int(size.sum()),
            levels=levels,
            episode_peaks=np.maximum.reduceat(levels, self.episode_starts),
            episode_bytes=np.add.reduceat(
                np.bincount(self._arrived_at[buffered], size, len(levels)), self.episode_starts
            ),
            is_buffered=buffered,
            sizes=size,
            waits_ns=wait_ns,
        )

    def _moment_of(self, order: Array) -> Array:
        return np.searchsorted(self.moments, order)

    def _levels(self, ready: Array) -> Array:
        buffered = ready > self._arrived
        steps = np.zeros(len(self.moments), np.int64)
        np.add.at(steps, self._arrived_at[buffered], self._size[buffered])
        np.subtract.at(steps, self._moment_of(ready[buffered]), self._size[buffered])
        return np.cumsum(steps)


def _locate(announced: Array, header_order: Array) -> tuple[Array, Array]:
    """Return when each PDU is located and when it is parsed.

    located[p] = min(parsed[p-1], announced[p]), and parsed[p] = max(located[p], header_order[p]).

    Each step clamps parsed[p-1] to a range, and two clamps make one. So the recurrence is solved by
    composing neighbours 1, 2, 4... apart, until every range has shrunk to a point.
    """
    low, high = header_order.copy(), np.maximum(announced, header_order)
    high[:1] = low[:1]  # the first PDU is located from the start
    # Where a header is the latest so far, nothing before it matters.
    high = np.where(low == running_max(low), low, high)
    open_rows, step = np.flatnonzero(low < high), 1
    while len(open_rows):
        before, bounds = open_rows - step, (low[open_rows], high[open_rows])
        low[open_rows], high[open_rows] = low[before].clip(*bounds), high[before].clip(*bounds)
        open_rows, step = open_rows[low[open_rows] < high[open_rows]], 2 * step
    return np.minimum(previous(low, ALWAYS), announced), low
