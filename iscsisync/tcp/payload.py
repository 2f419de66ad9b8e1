"""A long run's payload, left where it lies in the batch's buffer.

Most of it is disk data that nobody reads, and joining it up would cost a fifth of the running time.
"""

from bisect import bisect_right

import numpy as np

from iscsisync.base.columns import Array

_LONG_RUN = 16  # segments


class Parts:
    """The payloads of a batch's segments, with offsets as if they lay end to end."""

    def __init__(self, buffer: Array, starts: Array, sizes: Array) -> None:
        self.view, self.starts, self.ends = buffer.data, starts.data, (starts + sizes).data
        self.offsets: list[int] = np.append(0, np.cumsum(sizes)).tolist()

    def payload(self, first: int, stop: int) -> "Payload":
        if stop - first == 1:
            return self.view[self.starts[first] : self.ends[first]].tobytes()
        return (
            self.joined(first, stop) if stop - first < _LONG_RUN else Scattered(self, first, stop)
        )

    def joined(self, first: int, stop: int) -> bytes:
        view, starts, ends = self.view, self.starts, self.ends
        return b"".join([view[starts[part] : ends[part]] for part in range(first, stop)])


class Scattered:
    """Like bytes as far as `len` and slices go. It keeps the buffer alive; a slice does not."""

    __slots__ = ("_first", "_origin", "_parts", "_size", "_stop")

    def __init__(self, parts: Parts, first: int, stop: int) -> None:
        self._parts, self._first, self._stop = parts, first, stop
        self._origin = parts.offsets[first]
        self._size = parts.offsets[stop] - self._origin

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, span: slice) -> bytes:
        low, high, _ = span.indices(self._size)
        return self.read(low, high - low) if low < high else b""

    def read(self, offset: int, size: int) -> bytes:
        """Quicker than a slice; for one byte or more, all of which are there."""
        parts, at = self._parts, offset + self._origin
        offsets = parts.offsets
        part = bisect_right(offsets, at, self._first, self._stop) - 1
        skip = at - offsets[part]
        if at + size <= offsets[part + 1]:
            start = parts.starts[part] + skip
            return parts.view[start : start + size].tobytes()
        stop = bisect_right(offsets, at + size - 1, part, self._stop)
        return parts.joined(part, stop)[skip : skip + size]


Payload = bytes | Scattered
Span = tuple[int, bytes]  # a position, and the bytes from there
