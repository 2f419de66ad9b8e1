"""A long run's payload, left where it lies in the batch's buffer.

Most of it is disk data that nobody reads, and joining it up would cost a fifth of the running time.
"""

from bisect import bisect_right
from collections.abc import Callable
from struct import Struct

import numpy as np

from iscsisync.base.columns import Array

_LONG_RUN = 16  # segments


class Parts:
    """The payloads of a batch's segments, with offsets as if they lay end to end."""

    def __init__(self, buffer: Array, starts: Array, sizes: Array) -> None:
        self.view, self.starts, self.ends = buffer.data, starts.data, (starts + sizes).data
        self.offsets = np.append(0, np.cumsum(sizes)).data
        self.largest = int(sizes.max(initial=1))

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
        if low >= high:
            return b""
        offsets, low, high = self._parts.offsets, low + self._origin, high + self._origin
        first = bisect_right(offsets, low, self._first, self._stop) - 1
        stop = bisect_right(offsets, high - 1, first, self._stop)
        return self._parts.joined(first, stop)[low - offsets[first] : high - offsets[first]]

    def reader(self, size: int) -> Callable[[int], bytes]:
        """Quicker than slices, for so many bytes at each of some ascending offsets."""
        parts, part, origin = self._parts, self._first, self._origin
        view, offsets, ends, largest = parts.view, parts.offsets, parts.ends, parts.largest
        unpack = Struct(f"{size}s").unpack_from

        def read(offset: int) -> bytes:
            nonlocal part
            at = origin + offset
            while (left := offsets[part + 1] - at) <= 0:
                part += 1 + -left // largest
            if left < size:
                return self[offset : offset + size]
            whole: bytes = unpack(view, ends[part] - left)[0]
            return whole

        return read


Payload = bytes | Scattered
Span = tuple[int, bytes]  # a position, and the bytes from there
