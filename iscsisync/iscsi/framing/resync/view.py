"""Join some runs of a stream into one buffer, so that NumPy can scan them in one call."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from iscsisync.common.columns import Array
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.iscsi.plausible import scan
from iscsisync.tcp.payload import ByteSpan


class View:
    """Runs of bytes, separated by enough zeros that each byte keeps its position modulo 4."""

    def __init__(self, runs: list[ByteSpan]) -> None:
        self.runs = runs
        (start, data), *others = runs
        self._positions, self._offsets, parts, size = [start], [0], [data], len(data)
        for position, data in others:
            padding = BHS_BYTES + (position - start - size) % 4
            parts += (bytes(padding), data)
            self._positions.append(position)
            self._offsets.append(size + padding)
            size += padding + len(data)
        self.buffer = np.frombuffer(b"".join(parts), np.uint8)
        self.run_starts = set(self._positions)
        self._openings: dict[int | None, Array] = {}

    def openings(self, phase: int | None = None) -> Array:
        """Return the offsets at which a header may start. `phase` is their position modulo 4."""
        if phase not in self._openings:
            first = None if phase is None else self.first_offset(phase)
            self._openings[phase] = scan(self.buffer, first)
        return self._openings[phase]

    def first_offset(self, phase: int) -> int:
        """Return the offset of the first byte whose position modulo 4 is `phase`."""
        return (phase - self._positions[0]) % 4

    @cached_property
    def starts(self) -> Array:
        return np.array(self._positions, np.int64)

    @cached_property
    def ends(self) -> Array:
        return np.array([position + len(data) for position, data in self.runs], np.int64)

    def headers_at(self, offsets: Array) -> Iterator[ByteSpan]:
        """Yield the position of each ascending offset, and up to 48 bytes of its run from there."""
        low = high = 0
        for offset in offsets.tolist():
            if offset >= high:
                run = bisect_right(self._offsets, offset) - 1
                (position, data), low = self.runs[run], self._offsets[run]
                high = low + len(data)
            at = offset - low
            yield position + at, data[at : at + BHS_BYTES]

    def locate(self, offsets: Array) -> tuple[Array, Array]:
        """Return the position of each offset, and how many bytes its run has from there on."""
        run = np.searchsorted(self._offsets, offsets, "right") - 1
        position = self.starts[run] + offsets - np.take(self._offsets, run)
        return position, self.ends[run] - position

    def offsets_of(self, positions: Array, size: int) -> Array:
        """Return the offsets of the positions at which the view has at least `size` bytes."""
        run = (np.searchsorted(self.starts, positions, "right") - 1).clip(min=0)
        there = (positions >= self.starts[run]) & (positions + size <= self.ends[run])
        return np.asarray((np.take(self._offsets, run) + positions - self.starts[run])[there])

    def read(self, position: int, size: int) -> bytes:
        run = bisect_right(self._positions, position) - 1
        start, data = self.runs[run]
        return data[position - start : position - start + size] if run >= 0 else b""
