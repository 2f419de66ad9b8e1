"""The bytes of a stream that the framer still needs. Gaps show as jumps in position."""

from collections.abc import Iterable, Iterator
from itertools import islice

from iscsisync.tcp.payload import ByteSpan, Payload


class Backlog:
    __slots__ = ("_first", "_spans", "size")

    def __init__(self, spans: Iterable[ByteSpan] = ()) -> None:
        self._spans: list[tuple[int, int, Payload]] = []  # start, end, bytes
        self._first = 0
        self.size = 0
        for start, data in spans:
            self.append(start, start + len(data), data)

    def __len__(self) -> int:
        return len(self._spans) - self._first

    def append(self, start: int, end: int, data: Payload) -> None:
        if end > start:  # a segment that held only a marker is now empty
            self._spans.append((start, end, data))
            self.size += end - start

    def advance(self, position: int) -> tuple[int, Payload] | None:
        """Drop the spans that end at or before `position`, and return the next span."""
        spans, first = self._spans, self._first
        if not spans or spans[-1][1] <= position:
            spans.clear()
            self._first = self.size = 0
            return None
        while spans[first][1] <= position:
            self.size -= spans[first][1] - spans[first][0]
            spans[first] = (0, 0, b"")
            first += 1
        if 2 * first >= len(spans):
            del spans[:first]
            first = 0
        self._first = first
        return spans[first][0], spans[first][2]

    def spans(self, start: int, end: int) -> Iterator[ByteSpan]:
        for index in range(self._first, len(self._spans)):
            low, high, data = self._spans[index]
            if low >= end:
                return
            if high > start:
                yield max(start, low), data[max(0, start - low) : end - low]

    def read(self, start: int, end: int) -> bytes:
        """Return the bytes from `start`, up to `end` or the first gap."""
        parts, spans = [], self._spans
        for index in range(self._first, len(spans)):
            position, _, data = spans[index]
            if position > start or start >= end:
                break
            parts.append(data[start - position : end - position])
            start += len(parts[-1])
        return b"".join(parts)

    def runs(self, start: int, max_bytes: int, max_runs: int) -> tuple[list[ByteSpan], bool]:
        """Return the gapless runs of bytes from `start`, and whether either maximum was reached."""
        runs: list[tuple[int, list[bytes | memoryview]]] = []
        reach, full = -1, False
        for low, high, data in islice(self._spans, self._first, None):
            if low < start or high - low > max_bytes:
                skip = max(0, start - low)
                data = data[skip : skip + max_bytes]
                if not data:
                    continue
                low, high = low + skip, low + skip + len(data)
            if low != reach:
                pieces: list[bytes | memoryview] = []
                runs.append((low, pieces))
            pieces += (data,) if isinstance(data, bytes) else data.views()
            reach, max_bytes = high, max_bytes - (high - low)
            full = not max_bytes or len(runs) >= max_runs
            if full:
                break
        return [(position, b"".join(pieces)) for position, pieces in runs], full
