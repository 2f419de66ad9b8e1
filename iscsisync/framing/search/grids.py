"""Find where markers stand when no login says so."""

from collections import Counter
from itertools import pairwise
from math import gcd

import numpy as np

from iscsisync.base.columns import Array, expand, records
from iscsisync.framing.search.view import View
from iscsisync.iscsi.markers import MARKER_BYTES, MAX_INTERVAL_BYTES, POINTER_BITS, Grid

_MAX_POINTER = (1 << 24) + 2048
_FOUR_WORDS = np.dtype("V16")
_PAIR = np.dtype([("first", ">u4"), ("second", ">u4")])


def discover_grids(view: View, start: int, peer_interval: int | None = None) -> list[Grid]:
    """Grids that the bytes suggest, best first: a pointer stands twice in nearly every slot."""
    pairs = _doubled_words(view)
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
        Grid(earliest + (phase - earliest) % period, period - MARKER_BYTES): 0
        for period, phase in guesses
    }
    support = {grid: _support(view, grid) for grid in grids}
    return sorted((grid for grid in grids if support[grid]), key=lambda grid: -support[grid])[:3]


def _doubled_words(view: View) -> list[int]:
    """The positions of pointers that stand exactly twice, by their phase and then in order."""
    buffer = view.buffer
    same = buffer[:-4] == buffer[4:]
    marks = same[:-4] & same[1:-3] & same[2:-2]
    if 64 * np.count_nonzero(marks) > len(marks):  # mostly zeros, or another pattern
        marks &= buffer[:-8] <= _MAX_POINTER >> 24
        marks &= (buffer[:-8] | buffer[1:-7] | buffer[2:-6] | buffer[3:-5]) > 0
    offsets = 4 + marks[4:-8].nonzero()[0]
    words = records(buffer, offsets - 4, _FOUR_WORDS).view(">u4").reshape(-1, 4) & POINTER_BITS
    before, pointer, copy, after = words.T
    is_doubled = (pointer == copy) & (pointer != before) & (pointer != after)
    offsets = offsets[is_doubled & (pointer > 0) & (pointer < _MAX_POINTER)]
    if not len(offsets):
        return []
    position, there = view.locate(offsets)
    position = position[there >= MARKER_BYTES]
    return [at for phase in range(4) for at in position[position % 4 == phase][:4096].tolist()]


def _support(view: View, grid: Grid) -> int:
    """How many slots hold a marker that is not all zeros; 0 unless nearly all hold a marker."""
    first, stop = (
        (edge - grid.first + grid.period - 1) // grid.period for edge in (view.starts, view.ends)
    )
    slots: Array = grid.first + grid.period * expand(first.clip(min=0), stop.clip(min=0))[1]
    pair = records(view.buffer, view.offsets_of(slots, MARKER_BYTES), _PAIR)
    pointer = pair["first"] & POINTER_BITS
    marked = (pointer == pair["second"] & POINTER_BITS) & (pointer < _MAX_POINTER)
    return int((marked & (pointer > 0)).sum()) if marked.sum() >= 0.8 * len(pair) else 0
