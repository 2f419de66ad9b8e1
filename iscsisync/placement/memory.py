"""A receiver with limited memory, which accepts or discards each segment as it arrives.

What is buffered depends only on which bytes have arrived. So it is recalculated each time from the
islands: the ranges of bytes beyond the first hole. A test compares this with `receiver`.
"""

from bisect import bisect_left, bisect_right, insort

from iscsisync.common.columns import NEVER
from iscsisync.placement.scheme import Receiving, Scheme, Settings, StreamLayout
from iscsisync.placement.schemes import urgent
from iscsisync.placement.schemes.bounds import always

Island = tuple[int, int]  # start and end


class Memory:
    """The reassembly memory that all the streams of one receiver share."""

    def __init__(self, size_bytes: int, scheme: Scheme, settings: Settings) -> None:
        self.free_bytes, self.scheme, self.settings = size_bytes, scheme, settings

    def for_stream(self, layout: StreamLayout, mss: int) -> "StreamMemory":
        return StreamMemory(self, Receiving(layout, self.settings, []), mss)


class StreamMemory:
    __slots__ = ("_held", "_in_order", "_islands", "_memory", "_mss", "_stream")

    def __init__(self, memory: Memory, stream: Receiving, mss: int) -> None:
        self._memory, self._stream, self._mss = memory, stream, mss
        self._in_order = self._held = 0
        self._islands: list[Island] = []

    def admits(self, start: int, end: int, written: int) -> bool:
        """Accept a segment and return True, unless buffering it would overflow the memory."""
        memory = self._memory
        pointer = self._point(start, end, written) if memory.scheme is urgent.COALESCED else None
        if start <= self._in_order and not self._islands:
            self._in_order = max(end, self._in_order)
            return True
        islands = _with(self._islands, start, end) if end > self._in_order else self._islands
        in_order = self._in_order
        if islands[0][0] <= in_order:
            in_order, islands = islands[0][1], islands[1:]
        held = self._buffered(in_order, islands)
        if held - self._held > memory.free_bytes:
            if pointer is not None:
                self._stream.pointers.remove(pointer)
            return False
        memory.free_bytes -= held - self._held
        self._in_order, self._islands, self._held = in_order, islands, held
        return True

    def _point(self, start: int, end: int, written: int) -> int | None:
        """Record a segment's urgent pointer, which names the newest PDU written.

        Return the pointer, or None if it is out of reach or already known.
        """
        starts, pointers = self._stream.layout.starts, self._stream.pointers
        del pointers[: bisect_left(pointers, self._in_order)]
        newest = starts[bisect_left(starts, written) - 1]
        reaches = start <= newest < max(start, end - self._mss) + urgent.POINTER_REACH - 1
        if not reaches or newest in pointers:
            return None
        insort(pointers, newest)
        return newest

    def _buffered(self, in_order: int, islands: list[Island]) -> int:
        scheme, stream = self._memory.scheme, self._stream
        if not scheme.needs_header:
            return 0
        if scheme.announced is None:
            return sum(end - start for start, end in islands)
        starts, bodies = stream.layout.starts, stream.layout.bodies
        chained, held = bisect_right(bodies, in_order), 0  # the PDU that the lengths lead to
        announced = self._announced_beyond(0, in_order)
        for start, end in islands:
            first = chained
            if starts[chained] < start:
                inside = bisect_right(starts, start) - 1
                offset = scheme.announces(stream, start, end)
                first = len(bodies) if offset == NEVER else bisect_left(starts, offset)
                first = min([first, *(pdu for pdu in announced if starts[pdu] >= start)])
                is_located = inside == chained or inside in announced or self._is_pointed_at(inside)
                blind_from = max(start, bodies[inside]) if is_located else start
                held += max(0, min(end, starts[first]) - blind_from)
            if starts[first] < end:
                chained = max(chained, bisect_right(bodies, end))
            announced = [pdu for pdu in announced if starts[pdu + 1] > end]
            announced += self._announced_beyond(start, end)
        return held

    def _announced_beyond(self, start: int, end: int) -> list[int]:
        """Return the PDUs that a range of bytes announces, of those that end beyond that range."""
        starts, announces = self._stream.layout.starts, self._memory.scheme.announces
        last = bisect_left(starts, end) - 1
        found = []
        for pdu in range(max(last, 1), min(last + 2, len(starts) - 1)):
            since = max(start, starts[pdu - 1] + 1)
            if since < end and starts[pdu - 1] < announces(self._stream, since, end) <= starts[pdu]:
                found.append(pdu)
        return found

    def _is_pointed_at(self, pdu: int) -> bool:
        stream = self._stream
        return (
            self._memory.scheme.announced is always or stream.layout.starts[pdu] in stream.pointers
        )


def _with(islands: list[Island], start: int, end: int) -> list[Island]:
    """Return a new list of byte ranges, with one added and merged with those that it touches."""
    low = high = bisect_left(islands, (start, start))
    if low and islands[low - 1][1] >= start:
        low -= 1
    while high < len(islands) and islands[high][0] <= end:
        high += 1
    if low < high:
        start, end = min(start, islands[low][0]), max(end, islands[high - 1][1])
    return [*islands[:low], (start, end), *islands[high:]]
