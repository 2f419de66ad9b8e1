"""Put one stream's bytes in order.

Invariants: `pieces` is ascending and disjoint. Those before `cursor` have gone to the sink, and are
kept a while to compare retransmissions with; the rest wait behind a hole. The first copy of a byte
wins. No filler is ever made up: the sink sees a gap as a jump in position.
"""

from bisect import bisect_right
from dataclasses import KW_ONLY, dataclass, field
from operator import itemgetter
from typing import Protocol

from iscsisync.tcp.payload import Payload

# A piece is a start, an end, and the bytes from the start that the snap length kept.
Piece = tuple[int, int, Payload]


class Sink(Protocol):
    def begin(self, position: int, is_first_byte: bool) -> None:
        """Announce where the stream starts. `is_first_byte` is true if the SYN was seen."""

    def feed(self, position: int, data: Payload) -> None:
        """Deliver bytes. Positions ascend, and a jump in position is a gap."""

    def point(self, position: int) -> None:
        """Report an urgent pointer to this position."""


@dataclass(eq=False, repr=False, slots=True)
class Reassembler:
    sink: Sink
    _: KW_ONLY
    start: int = 0  # this field and the next are 0 until it is known where the stream starts
    delivered: int = 0
    held_bytes: int = 0
    gaps: int = 0
    first_gap: range = range(0)
    late_bytes: int = 0  # bytes that came after their gap was skipped, and were ignored
    _pieces: list[Piece] = field(default_factory=list)
    _cursor: int = 0
    _aged: int = 0  # this many pieces had been delivered when `forget` was last called
    _forgotten: int = 0  # the bytes before this position are no longer kept

    def begin(self, position: int, is_first_byte: bool) -> None:
        self.start = self.delivered = position
        # Bytes from before a capture began may well come again; none lie before a true SYN.
        self._forgotten = 0 if is_first_byte else position
        self.sink.begin(position, is_first_byte)
        self._drain()

    def add(self, start: int, end: int, data: Payload) -> int | None:
        """Add a segment's bytes. If they contradict an earlier copy, return that position."""
        if start == self.delivered and not self.held_bytes:
            self._pieces.append((start, end, data))
            self._cursor += 1
            self.delivered = end
            self.sink.feed(start, data)
            return None
        if start > self.delivered and (not self._pieces or start >= self._pieces[-1][1]):
            self._pieces.append((start, end, data))
            self.held_bytes += end - start
            return None
        conflict = self._insert(start, end, data)
        self._drain()
        return conflict

    @property
    def held_pieces(self) -> int:
        return len(self._pieces) - self._cursor

    @property
    def hole_end(self) -> int:
        """Return where the held bytes begin."""
        return self._pieces[self._cursor][0]

    def skip_hole(self) -> None:
        """Stop waiting for the bytes before `hole_end`."""
        if not self.start:
            return self.begin(self.hole_end, is_first_byte=False)
        self.gaps += 1
        self.first_gap = self.first_gap or range(self.delivered, self.hole_end)
        self.delivered = self.hole_end
        self._drain()

    def forget(self) -> None:
        """Free the bytes that had already been delivered at the previous call."""
        if self._aged:
            self._forgotten = self._pieces[self._aged - 1][1]
            del self._pieces[: self._aged]
            self._cursor -= self._aged
        self._aged = self._cursor

    def forget_all(self) -> None:
        """Free all bytes, once the stream has ended."""
        self._pieces, self._cursor, self._aged = [], 0, 0

    def _insert(self, start: int, end: int, data: Payload) -> int | None:
        pieces, at, conflict = self._pieces, start, None
        index = bisect_right(pieces, start, key=itemgetter(1))
        while at < end:
            old_start, old_end, old = pieces[index] if index < len(pieces) else (end, end, b"")
            if at < old_start:
                stop = min(old_start, end)
                self.late_bytes += max(0, min(stop, self.delivered) - max(at, self._forgotten))
                at = max(at, self.delivered)
                if at < stop:
                    pieces.insert(index, (at, stop, data[at - start : stop - start]))
                    self.held_bytes += stop - at
                    index += 1
                at = stop
                continue
            seen_end = max(at, min(start + len(data), old_start + len(old)))
            new = data[at - start : seen_end - start]
            first = old[at - old_start : seen_end - old_start]
            if new != first and conflict is None:
                conflict = at + next(i for i, byte in enumerate(new) if byte != first[i])
            at = old_end
            index += 1
        return conflict

    def _drain(self) -> None:
        while self.held_bytes and self._pieces[self._cursor][0] == self.delivered:
            start, self.delivered, data = self._pieces[self._cursor]
            self._cursor += 1
            self.held_bytes -= self.delivered - start
            self.sink.feed(start, data)
