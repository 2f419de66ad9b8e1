"""The bottleneck that some senders share, and the clock that they all run on."""

from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import Any, Protocol

from iscsisync.simulation.network import PACKET_OVERHEAD_BYTES, Path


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

    def run(self, is_done: Callable[[], bool] | None = None) -> None:
        """Go on until nothing is left to happen, or `is_done` says so."""
        events = self._events
        while events and not (is_done and is_done()):
            now_s, _, sender, flight = heappop(events)
            if flight is None:
                sender.wake(now_s)
            else:
                self.arrivals += 1
                sender.arrive(now_s, flight)
