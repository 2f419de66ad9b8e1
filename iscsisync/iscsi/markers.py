"""Fixed interval markers (RFC 3720 appendix A): their positions, and how to remove them."""

from dataclasses import dataclass

from iscsisync.tcp.payload import ByteSpan
from iscsisync.tcp.positions import Number, at_least

MARKER_BYTES = 8
MAX_INTERVAL_BYTES = 4 * 65535
POINTER_BITS = 0xFFFF_FFFC  # the low two are reserved


def first_marker(interval_bytes: int, login_bytes: int) -> int:
    """Return the offset of the first marker: the first that does not begin inside the login."""
    period = interval_bytes + MARKER_BYTES
    return -(-(login_bytes + MARKER_BYTES) // period) * period - MARKER_BYTES


@dataclass(frozen=True)
class MarkerGrid:
    """The positions of a stream's markers. Wire positions count markers; plain ones do not."""

    first: int
    interval_bytes: int

    @property
    def period(self) -> int:
        return self.interval_bytes + MARKER_BYTES

    def to_plain(self, wire: Number) -> Number:
        """Convert a wire position to a plain one. A byte in a marker maps to the byte after it."""
        past = at_least(wire - self.first, 0)
        within = MARKER_BYTES - at_least(MARKER_BYTES - past % self.period, 0)
        removed: Number = past // self.period * MARKER_BYTES + within
        return wire - removed

    def to_wire(self, plain: Number) -> Number:
        """Convert a plain position to a wire position."""
        markers: Number = at_least((plain - self.first) // self.interval_bytes + 1, 0)
        wire: Number = plain + markers * MARKER_BYTES
        return wire

    def slots(self, start: int, end: int) -> range:
        """Return the wire positions of the markers that overlap a range on the wire."""
        skipped = max(0, (start - self.first - MARKER_BYTES) // self.period + 1)
        return range(self.first + skipped * self.period, end, self.period)


class Unmarker:
    """Removes the markers from a stream's bytes, and keeps each complete copy of a pointer."""

    __slots__ = ("_cut", "copies", "grid")

    def __init__(self, grid: MarkerGrid) -> None:
        self.grid = grid
        self.copies: list[tuple[int, int]] = []  # position on the wire, pointer
        self._cut: ByteSpan = (0, b"")  # the part of a marker that the last span ended in

    def strip(self, position: int, data: bytes) -> ByteSpan:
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
