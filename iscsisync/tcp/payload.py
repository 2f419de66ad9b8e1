"""A long run's payload, left where it lies in the batch's buffer.

Most of it is disk data that nobody reads, and joining it up would cost a fifth of the running time.
"""

from bisect import bisect_right
from itertools import accumulate
from operator import sub


class Scattered:
    """Like bytes as far as `len` and slices go. It keeps the buffer alive; a slice does not."""

    __slots__ = ("_ends", "_offsets", "_starts", "_view")

    def __init__(self, view: memoryview, starts: list[int], ends: list[int]) -> None:
        self._view, self._starts, self._ends = view, starts, ends
        self._offsets = list(accumulate(map(sub, ends, starts), initial=0))

    def __len__(self) -> int:
        return self._offsets[-1]

    def __getitem__(self, span: slice) -> bytes:
        offsets, view = self._offsets, self._view
        low, high, _ = span.indices(offsets[-1])
        if low >= high:
            return b""
        first = bisect_right(offsets, low) - 1
        start = self._starts[first] + low - offsets[first]
        if high <= offsets[first + 1]:
            return view[start : start + high - low].tobytes()
        last = bisect_right(offsets, high - 1, first) - 1
        starts, ends = self._starts[first : last + 1], self._ends[first : last + 1]
        starts[0], ends[-1] = start, starts[-1] + high - offsets[last]
        return join(view, starts, ends)


Payload = bytes | Scattered
Span = tuple[int, bytes]  # a position, and the bytes from there


def join(view: memoryview, starts: list[int], ends: list[int]) -> bytes:
    return b"".join([view[start:end] for start, end in zip(starts, ends, strict=True)])
