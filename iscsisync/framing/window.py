"""The bytes of a stream that the framer still needs. Gaps show as jumps in position."""

from collections.abc import Iterable, Iterator

from iscsisync.tcp.payload import Payload, Span, pieces_of


class Window:
    __slots__ = ("_first", "_spans", "size")

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._spans: list[tuple[int, Payload]] = []
        self._first = 0
        self.size = 0
        for span in spans:
            self.append(*span)

    def __len__(self) -> int:
        return len(self._spans) - self._first

    def append(self, position: int, data: Payload) -> None:
        if size := len(data):  # nothing is left of a segment that held only a marker
            self._spans.append((position, data))
            self.size += size

    def advance(self, position: int) -> tuple[int, Payload] | None:
        """Drop the spans that end by `position`, and return the next."""
        spans, first = self._spans, self._first
        while first < len(spans):
            start, data = spans[first]
            if start + len(data) > position:
                break
            self.size -= len(data)
            spans[first] = (0, b"")
            first += 1
        if 2 * first >= len(spans):
            del spans[:first]
            first = 0
        self._first = first
        return spans[first] if spans else None

    def spans(self, start: int, end: int) -> Iterator[Span]:
        for index in range(self._first, len(self._spans)):
            position, data = self._spans[index]
            if position >= end:
                return
            if position + len(data) > start:
                yield max(start, position), data[max(0, start - position) : end - position]

    def read(self, start: int, end: int) -> bytes:
        """The bytes from `start`, up to `end` or the first gap."""
        parts, spans = [], self._spans
        for index in range(self._first, len(spans)):
            position, data = spans[index]
            if position > start or start >= end:
                break
            parts.append(data[start - position : end - position])
            start += len(parts[-1])
        return b"".join(parts)

    def runs(self, start: int, max_bytes: int, max_runs: int) -> tuple[list[Span], bool]:
        """Gapless runs from `start`, and whether they reached either maximum."""
        runs: list[tuple[int, list[bytes | memoryview]]] = []
        reach, full = -1, False
        for index in range(self._first, len(self._spans)):
            position, data = self._spans[index]
            if position < start or len(data) > max_bytes:
                skip = max(0, start - position)
                position, data = position + skip, data[skip : skip + max_bytes]
            if not (size := len(data)):
                continue
            if position != reach:
                runs.append((position, []))
            runs[-1][1].extend(pieces_of(data))
            reach, max_bytes = position + size, max_bytes - size
            if full := not max_bytes or len(runs) >= max_runs:
                break
        return [(position, b"".join(parts)) for position, parts in runs], full
