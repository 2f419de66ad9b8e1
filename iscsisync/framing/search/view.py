"""Some runs of a stream in one buffer, so that NumPy can scan them in one go."""

from bisect import bisect_right
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.tcp.payload import Span


class View:
    """Zeros follow each run, and a byte's offset equals its position modulo 4."""

    def __init__(self, runs: list[Span]) -> None:
        self._runs = runs
        self._positions = [position for position, _ in runs]
        parts: list[bytes] = []
        offsets, size = [], 0
        for position, data in runs:
            padding = BHS_BYTES + (position - size) % 4
            parts += (bytes(padding), data)
            offsets.append(size + padding)
            size += padding + len(data)
        self.buffer = np.frombuffer(b"".join([*parts, bytes(2 * BHS_BYTES + -size % 4)]), np.uint8)
        self.run_starts, self._offsets = set(self._positions), offsets

    @cached_property
    def starts(self) -> Array:
        return np.array(self._positions, np.int64)

    @cached_property
    def ends(self) -> Array:
        return np.array([position + len(data) for position, data in self._runs], np.int64)

    def headers_at(self, offsets: Array) -> Iterator[Span]:
        """The position of each buffer offset that lies in a run, and up to 48 bytes from there."""
        for offset in offsets.tolist():
            run = bisect_right(self._offsets, offset) - 1
            if run >= 0:
                (position, data), at = self._runs[run], offset - self._offsets[run]
                yield position + at, data[at : at + BHS_BYTES]

    def locate(self, offsets: Array) -> tuple[Array, Array]:
        """The position of each buffer offset, and how many bytes are there from it on."""
        run = (np.searchsorted(self._offsets, offsets, "right") - 1).clip(min=0)
        position = self.starts[run] + offsets - np.take(self._offsets, run)
        return position, np.where(position < self.starts[run], 0, self.ends[run] - position)

    def offsets_of(self, positions: Array, size: int) -> Array:
        """The buffer offsets of those positions at which `size` bytes are there."""
        run = (np.searchsorted(self.starts, positions, "right") - 1).clip(min=0)
        there = (positions >= self.starts[run]) & (positions + size <= self.ends[run])
        return np.asarray((np.take(self._offsets, run) + positions - self.starts[run])[there])

    def read(self, position: int, size: int) -> bytes:
        run = bisect_right(self._positions, position) - 1
        start, data = self._runs[run]
        return data[position - start : position - start + size] if run >= 0 else b""
