"""The bottleneck that some senders share, and the clock that they all run on."""

from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, Protocol

from iscsisync.base.columns import NEVER
from iscsisync.simulation.network import PACKET_OVERHEAD_BYTES, Faults, Path


@dataclass(slots=True, eq=False)
class Flight:
    """One transmission: a segment, or a train of them."""

    serial: int  # of its first segment, among the sender's transmissions
    start: int
    end: int
    segments: int
    sent_s: float
    written: int  # how much the application had handed to TCP by then
    stamp: Any = None  # what the congestion control wants to know again when it is acknowledged


class Listener(Protocol):
    def arrive(self, now_s: float, flight: Flight) -> None: ...

    def wake(self, now_s: float) -> None: ...


class Bottleneck:
    """ACKs are never lost and take a fixed time, so an arrival and its ACK are one event."""

    def __init__(self, path: Path) -> None:
        self._s_per_byte = path.seconds_per_byte
        self._free_s = 0.0
        self._events: list[tuple[float, int, Listener, Flight | None]] = []  # a heap
        self._pushed = 0
        self.arrivals = 0  # so far, at all the receivers

    def carry(self, sender: Listener, flight: Flight, delay_s: float) -> None:
        wire_bytes = flight.end - flight.start + flight.segments * PACKET_OVERHEAD_BYTES
        self._free_s = max(flight.sent_s, self._free_s) + wire_bytes * self._s_per_byte
        self._pushed += 1
        heappush(self._events, (self._free_s + delay_s, self._pushed, sender, flight))

    def wake_at(self, sender: Listener, time_s: float) -> None:
        self._pushed += 1
        heappush(self._events, (time_s, self._pushed, sender, None))

    def run(self) -> None:
        events = self._events
        while events:
            now_s, _, sender, flight = heappop(events)
            if flight is None:
                sender.wake(now_s)
            else:
                self.arrivals += 1
                sender.arrive(now_s, flight)


class Fate:
    """Which of one sender's transmissions are dropped or delayed."""

    def __init__(self, path: Path, faults: Faults, seed: tuple[int, ...], segments: int) -> None:
        """`segments` bounds the number of first transmissions."""
        segment_s = (path.mss + PACKET_OVERHEAD_BYTES) * path.seconds_per_byte
        self._delay_s = (faults.reorder_distance + 0.5) * segment_s
        self._drops = faults.drops(seed, 4 * segments)
        self._delays = faults.delays(seed, 4 * segments)
        self._next_drop, self._next_delay = next(self._drops), next(self._delays)
        self._named = [NEVER, *(number - 1 for number in reversed(faults.drop_segments))]
        self.dropped = 0
        # No transmission before this serial number meets one.
        self.next_fault = min(self._next_drop, self._next_delay, self._named[-1])

    def delay_s(self, serial: int, resent: int, *, fresh: bool) -> float | None:
        """Return the delay of a single segment after so many retransmissions; None if dropped."""
        dropped, delayed = serial == self._next_drop, serial == self._next_delay
        if dropped:
            self._next_drop = next(self._drops)
        if delayed:
            self._next_delay = next(self._delays)
        if fresh and serial - resent == self._named[-1]:
            self._named.pop()
            dropped = True
        if dropped:
            self.dropped += 1
        self.next_fault = min(self._next_drop, self._next_delay, self._named[-1] + resent)
        if dropped:
            return None
        return self._delay_s if delayed else 0.0
