"""Give access to a long run's payload without copying it out of the batch's buffer.

Most of it is disk data that nobody reads, and joining it up would cost a fifth of the running time.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import ref

import numpy as np

from iscsisync.common.columns import Array, records

_LONG_RUN_BYTES = 4096
_MOST_WASTED_BYTES = 48 << 20


@dataclass(eq=False, slots=True)
class Parts:
    """The payloads of a batch's segments."""

    view: memoryview
    starts: Sequence[int]  # `starts` and `ends` are offsets in the view
    ends: Sequence[int]
    offsets: Sequence[int]  # as if the payloads lay end to end; the last is the total size

    def views(self, first: int, stop: int) -> list[memoryview]:
        view, starts, ends = self.view, self.starts, self.ends
        return [view[starts[part] : ends[part]] for part in range(first, stop)]

    def joined(self, first: int, stop: int) -> bytes:
        return b"".join(self.views(first, stop))


class Scattered:
    """A payload that supports `len` and slices like bytes. It keeps the batch's buffer alive."""

    __slots__ = ("__weakref__", "first", "origin", "parts", "size", "stop")

    def __init__(self, parts: Parts, first: int, stop: int) -> None:
        self.parts, self.first, self.stop = parts, first, stop
        self.origin = parts.offsets[first]
        self.size = parts.offsets[stop] - self.origin

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, span: slice) -> bytes:
        parts, (low, high, _) = self.parts, span.indices(self.size)
        if low >= high:
            return b""
        if high - low == self.size:
            return parts.joined(self.first, self.stop)
        offsets, low, high = parts.offsets, low + self.origin, high + self.origin
        first = bisect_right(offsets, low, self.first, self.stop) - 1
        if high <= offsets[first + 1]:
            shift = parts.starts[first] - offsets[first]
            return parts.view[low + shift : high + shift].tobytes()
        stop = bisect_right(offsets, high - 1, first, self.stop)
        return parts.joined(first, stop)[low - offsets[first] : high - offsets[first]]

    def views(self) -> list[memoryview]:
        """Return the payload's parts without copying them."""
        return self.parts.views(self.first, self.stop)

    def records(self, offsets: Array, size: int) -> Array:
        """Return `size` bytes at each offset. All those bytes must be in the payload."""
        edges, at = np.asarray(self.parts.offsets), offsets + self.origin
        part = np.searchsorted(edges, at, "right") - 1
        left = edges[part + 1] - at
        is_split = left < size
        in_view = np.where(is_split, 0, np.asarray(self.parts.ends)[part] - left)
        found = records(np.asarray(self.parts.view), in_view, np.dtype(f"V{size}"))
        found[is_split] = [self[offset : offset + size] for offset in offsets[is_split].tolist()]
        return found

    def copy_out(self) -> None:
        """Copy the payload, so that the batch's buffer can be freed."""
        self.parts = Parts(memoryview(self[:]), (0,), (self.size,), (0, self.size))
        self.first, self.stop, self.origin = 0, 1, 0


Payload = bytes | Scattered
ByteSpan = tuple[int, bytes]  # a position, and the bytes from there


class Payloads:
    """Creates each batch's payloads, and keeps a few old payloads from pinning a whole buffer."""

    def __init__(self) -> None:
        # Each entry is a buffer's size and payloads. `age` moves the new entries to the old.
        self._new: list[tuple[int, list[ref[Scattered]]]] = []
        self._old: list[tuple[int, list[ref[Scattered]]]] = []

    def begin(self, buffer: Array, starts: Array, sizes: Array) -> None:
        offsets = np.append(0, np.cumsum(sizes))
        self._parts = Parts(buffer.data, starts.data, (starts + sizes).data, offsets.data)
        self._made: list[ref[Scattered]] = []
        whole = buffer.base if isinstance(buffer.base, np.ndarray) else buffer
        self._new.append((whole.nbytes, self._made))

    def of(self, first: int, stop: int) -> Payload:
        """Return the payload of some parts of the latest batch."""
        parts = self._parts
        if parts.offsets[stop] - parts.offsets[first] >= _LONG_RUN_BYTES:
            payload = Scattered(parts, first, stop)
            self._made.append(ref(payload))
            return payload
        if stop - first == 1:
            return parts.view[parts.starts[first] : parts.ends[first]].tobytes()
        return parts.joined(first, stop)

    def age(self) -> None:
        """Copy payloads out of older buffers, unless over half of the buffer is still in use."""
        old, self._old, self._new = self._old, self._new, []
        wasted = 0
        for size, made in old:
            alive = [
                payload for payload in (reference() for reference in made) if payload is not None
            ]
            unused = size - sum([payload.size for payload in alive])
            if 2 * unused < size and wasted + unused <= _MOST_WASTED_BYTES:
                self._old.append((size, made))
                wasted += unused
            else:
                for payload in alive:
                    payload.copy_out()
