"""Find the positions of markers when no login gives their interval."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from math import gcd

import numpy as np

from iscsisync.common.columns import Array, expand, records
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.markers import MARKER_BYTES, MAX_INTERVAL_BYTES, POINTER_BITS, MarkerGrid

_MAX_POINTER = (1 << 24) + 2048
_POINTER_BITS_AS_STORED = np.array(POINTER_BITS, ">u4").view(np.uint32)
_PAIR = np.dtype([("first", ">u4"), ("second", ">u4")])


def discover_grids(
    view: View, start: int, phases: Iterable[int] = range(4), peer_interval: int | None = None
) -> list[MarkerGrid]:
    """Return the marker grids, best first, in which nearly every marker holds a pointer twice.

    `phases` are the values that a marker's position may have modulo 4: the same as the PDUs'.
    """
    pairs = [position for phase in phases for position in doubled_words(view, phase)]
    if not pairs:
        return []
    steps = [later - earlier for earlier, later in pairwise(pairs)]
    # Other doubled words may lie between two markers, and markers may be missing in between.
    votes = Counter(
        (period, pairs[index] % period)
        for index, step in enumerate(steps)
        for period in {step, sum(steps[index : index + 2]), gcd(*steps[index : index + 3])}
        if 3 * MARKER_BYTES < period <= MAX_INTERVAL_BYTES + MARKER_BYTES and period % 4 == 0
    )
    guesses = [guess for guess, _ in votes.most_common(8)]
    if peer_interval:
        period = peer_interval + MARKER_BYTES
        guesses += [(period, position % period) for position in pairs[:8]]
    earliest = start - MARKER_BYTES + 1
    grids = {
        MarkerGrid(earliest + (phase - earliest) % period, period - MARKER_BYTES): 0
        for period, phase in guesses
    }
    support = {grid: _support(view, grid) for grid in grids}
    return sorted((grid for grid in grids if support[grid]), key=lambda grid: -support[grid])[:3]


def doubled_words(view: View, phase: int) -> list[int]:
    """Return the positions at which a possible pointer appears exactly twice in a row."""
    first = view.first_offset(phase)
    aligned = view.buffer[first:]
    words = aligned[: len(aligned) & ~3].view(np.uint32) & _POINTER_BITS_AS_STORED
    same = np.zeros(len(words) + 1, bool)  # whether each word equals the one before
    np.equal(words[:-1], words[1:], out=same[1:-1])
    rows = (same[1:-1] > (same[:-2] | same[2:])).nonzero()[0]
    pointers = words.take(rows).view(">u4")
    rows = rows[(pointers > 0) & (pointers < _MAX_POINTER)]
    position, there = view.locate(first + 4 * rows)
    found: list[int] = position[there >= MARKER_BYTES][:4096].tolist()
    return found


def _support(view: View, grid: MarkerGrid) -> int:
    """Return the number of non-zero markers on a grid, or 0 unless nearly all look valid."""
    first, stop = (
        (edge - grid.first + grid.period - 1) // grid.period for edge in (view.starts, view.ends)
    )
    slots: Array = grid.first + grid.period * expand(first.clip(min=0), stop.clip(min=0))[1]
    pair = records(view.buffer, view.offsets_of(slots, MARKER_BYTES), _PAIR)
    pointer = pair["first"] & POINTER_BITS
    marked = (pointer == pair["second"] & POINTER_BITS) & (pointer < _MAX_POINTER)
    return int((marked & (pointer > 0)).sum()) if marked.sum() >= 0.8 * len(pair) else 0
