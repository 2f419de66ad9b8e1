"""Fixed interval markers (RFC 3720 appendix A): where they stand, and how to take them out."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from math import gcd

import numpy as np

from iscsisync.base.columns import Array, expand, records
from iscsisync.iscsi.view import View
from iscsisync.iscsi.window import Span
from iscsisync.tcp.positions import Number

MARKER_BYTES = 8
MAX_INTERVAL_BYTES = 4 * 65535
POINTER_BITS = 0xFFFF_FFFC  # the low two are reserved
_MAX_POINTER = (1 << 24) + 2048
_PAIR = np.dtype([("first", ">u4"), ("second", ">u4")])


def first_marker(interval_bytes: int, login_bytes: int) -> int:
    """The offset of the first marker: the first slot that does not begin inside the login."""
    period = interval_bytes + MARKER_BYTES
    return -(-(login_bytes + MARKER_BYTES) // period) * period - MARKER_BYTES


@dataclass(frozen=True)
class Grid:
    """Positions on the wire count markers; plain ones do not. They agree up to `first`."""

    first: int
    interval_bytes: int

    @property
    def period(self) -> int:
        return self.interval_bytes + MARKER_BYTES

    def to_plain(self, wire: Number) -> Number:
        """A position inside a marker becomes that of the byte after it."""
        past = (wire - self.first) * (wire > self.first)
        within = past % self.period
        within -= (within - MARKER_BYTES) * (within > MARKER_BYTES)
        removed: Number = past // self.period * MARKER_BYTES + within
        return wire - removed

    def to_wire(self, plain: Number) -> Number:
        """The position of that byte, which is after any marker that stands before it."""
        markers: Number = ((plain - self.first) // self.interval_bytes + 1) * (plain >= self.first)
        wire: Number = plain + markers * MARKER_BYTES
        return wire

    def slots(self, start: int, end: int) -> range:
        """Where the markers begin that overlap a range on the wire."""
        skipped = max(0, (start - self.first - MARKER_BYTES) // self.period + 1)
        return range(self.first + skipped * self.period, end, self.period)


class Unmarker:
    """Takes the markers out of ascending spans, and keeps each whole copy of a pointer."""

    __slots__ = ("_cut", "copies", "grid")

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.copies: list[tuple[int, int]] = []  # position on the wire, pointer
        self._cut: Span = (0, b"")  # the part of a marker that the last span ended in

    def strip(self, position: int, data: bytes) -> Span:
        parts, cursor = [], 0
        for slot in self.grid.slots(position, position + len(data)):
            low = max(0, slot - position)
            parts.append(data[cursor:low])
            cursor = slot + MARKER_BYTES - position
            self._read(slot, position + low, data[low:cursor])
        return self.grid.to_plain(position), b"".join([*parts, data[cursor:]])

    def _read(self, slot: int, position: int, part: bytes) -> None:
        fresh_from = position
        if position > slot and self._cut[0] + len(self._cut[1]) == position:
            position, part = self._cut[0], self._cut[1] + part
        self._cut = position, part
        for copy in (slot, slot + 4):
            if position <= copy and fresh_from < copy + 4 <= position + len(part):
                word = part[copy - position : copy - position + 4]
                self.copies.append((copy, int.from_bytes(word) & POINTER_BITS))


def discover_grids(view: View, start: int, peer_interval: int | None = None) -> list[Grid]:
    """Grids that the bytes suggest, best first: a pointer stands twice in nearly every slot."""
    pairs = _doubled_words(view)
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
    found = []
    for phase in range(4):
        words = view.buffer[phase : len(view.buffer) - 4 + phase].view("<u4") & 0xFCFF_FFFF
        same = words[1:] == words[:-1]
        word = 1 + np.flatnonzero(same[1:-1] & ~same[:-2] & ~same[2:])
        pointer = words[word].byteswap()
        position, there = view.locate(4 * word[(pointer > 0) & (pointer < _MAX_POINTER)] + phase)
        found.append(position[there >= MARKER_BYTES][:4096].tolist())
    return [position for positions in found for position in positions]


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
