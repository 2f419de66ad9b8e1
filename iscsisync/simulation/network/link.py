"""The bottleneck link that the senders share, and the event loop that they run on."""

from bisect import insort
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf, log
from random import Random
from typing import Any, Protocol

from iscsisync.simulation.network.path import PACKET_OVERHEAD_BYTES, Faults, NetworkPath

_CYCLES_TO_FORGET = 12  # after a pause, only this many earlier bursts are drawn


class Bursts:
    def __init__(self, path: NetworkPath, faults: Faults, seed: tuple[int, ...]) -> None:
        self._rng, self._segment_s = Random(repr(seed)), path.segment_s
        self._mean_segments = faults.burst or 1
        self._cycle_s = self._segment_s / faults.event_rate
        self._gap_s = self._cycle_s * (1 - faults.drop_rate)
        # A segment's loss is looked up when its ACK is due, at most this long after it crossed.
        self._memory_s = path.rtt_s + (faults.reorder_distance + 3) * self._segment_s
        self._spans: deque[tuple[float, float]] = deque()
        self._drawn_until_s = -inf
        self.waits_for_aim = False  # no burst comes before the first call of `add_around`

    def any_within(self, now_s: float, from_s: float, until_s: float) -> bool:
        """Return whether a loss burst overlaps a period, which begins at most a round trip ago."""
        if self.waits_for_aim:
            return False
        self._draw(now_s - self._memory_s, until_s)
        for start_s, end_s in self._spans:
            if end_s > from_s:
                return start_s <= until_s
        return False

    def add_around(self, time_s: float) -> None:
        """Add a burst around a segment that is known to be lost, and is next to cross the link."""
        before = 0 if self.waits_for_aim else self._length() - 1
        middle_s, after = time_s + self._segment_s / 2, self._length() - 1
        span = middle_s - before * self._segment_s, middle_s + after * self._segment_s
        insort(self._spans, span)
        if self.waits_for_aim:
            self.waits_for_aim, self._drawn_until_s = False, span[1]

    def _draw(self, from_s: float, until_s: float) -> None:
        spans = self._spans
        end_s = max(self._drawn_until_s, from_s - _CYCLES_TO_FORGET * self._cycle_s)
        while end_s <= until_s:
            start_s = end_s - self._gap_s * log(1 - self._rng.random())
            end_s = start_s + self._length() * self._segment_s
            insort(spans, (start_s, end_s))
        self._drawn_until_s = end_s
        while spans and spans[0][1] < from_s:
            spans.popleft()

    def _length(self) -> int:
        """Draw a burst's length in segments. It is geometric, as in the Gilbert-Elliott model."""
        if self._mean_segments == 1:
            return 1
        return 1 + int(log(1 - self._rng.random()) / log(1 - 1 / self._mean_segments))


@dataclass(slots=True, eq=False)
class Flight:
    """One transmission: a segment, or a train of them."""

    serial: int  # the number of its first segment among the sender's transmissions
    start: int
    end: int
    segments: int
    sent_s: float
    written: int  # how much the application had handed to TCP by then
    stamp: Any = None  # the congestion control's state when this was sent
    crossed_s: float = 0
    is_fresh: bool = True  # false for a retransmission


class Listener(Protocol):
    def arrive(self, now_s: float, flight: Flight) -> None: ...

    def lose(self, now_s: float, flight: Flight) -> None: ...

    def wake(self, now_s: float) -> None: ...


_Event = tuple[float, int, Listener, Flight | None]  # the time, and a number that breaks ties


class Bottleneck:
    """A link and its event queue. ACKs are never lost, so an arrival and its ACK are one event."""

    def __init__(self, path: NetworkPath, faults: Faults, seed: tuple[int, ...]) -> None:
        self._path, self._s_per_byte = path, path.seconds_per_byte
        self._frame_bytes = path.frame_bytes
        self.buffer_bytes = faults.switch_buffer_bytes
        self.bursts = Bursts(path, faults, seed) if faults.burst and faults.drop_rate else None
        self.free_s = 0.0  # when all that is queued will have crossed
        # Most flights arrive in the order sent, and a queue is quicker than a heap.
        self._in_order: deque[_Event] = deque()
        self._others: list[_Event] = []  # a heap of the timers, and of flights that overtake
        self._pushed = 0
        self._rng = Random(repr((*seed, 5)))
        self.now_s = self._acked_s = 0.0
        self.arrivals = self.arrived_bytes = 0  # totals over all receivers

    def is_safe(self, now_s: float, batch: int, flight: int) -> bool:
        """Return whether a batch of segments fits in the queue, with no loss burst near in time."""
        if not self._fits(now_s, batch * self._frame_bytes):
            return False
        if self.bursts is None:
            return True
        until_s = max(now_s, self.free_s) + 2 * flight * self._path.segment_s
        return not self.bursts.any_within(now_s, now_s - self._path.rtt_s, until_s)

    def _fits(self, now_s: float, wire_bytes: int) -> bool:
        # A run's first windows stand for data that was already spread along the wire.
        if self.buffer_bytes is None or not self.arrivals:
            return True
        return max(0, self.free_s - now_s) / self._s_per_byte + wire_bytes <= self.buffer_bytes

    def carry(self, sender: Listener, flight: Flight, delay_s: float) -> bool:
        """Queue a flight. Return False if the switch has no room for it."""
        wire_bytes = flight.end - flight.start + flight.segments * PACKET_OVERHEAD_BYTES
        has_switch = self.buffer_bytes is not None
        if has_switch and not self._fits(flight.sent_s, wire_bytes):
            return False
        if self.free_s < flight.sent_s:
            self.free_s = flight.sent_s
        self.free_s += wire_bytes * self._s_per_byte
        flight.crossed_s = self.free_s
        if has_switch:
            # With exact times, the same connections would always find the queue full. So each ACK
            # is up to a segment's time late (Floyd and Jacobson 1992), but overtakes no other.
            late_s = self._rng.random() * self._path.segment_s
            self._acked_s = max(self._acked_s, self.free_s + late_s)
            delay_s += self._acked_s - self.free_s
        self._pushed += 1
        event = self.free_s + delay_s, self._pushed, sender, flight
        if self._in_order and event[0] < self._in_order[-1][0]:
            heappush(self._others, event)
        else:
            self._in_order.append(event)
        return True

    def wake_at(self, sender: Listener, time_s: float) -> None:
        self._pushed += 1
        heappush(self._others, (time_s, self._pushed, sender, None))

    def run_for(self, byte_count: int) -> None:
        """Run the simulation until `byte_count` more bytes have arrived."""
        goal = self.arrived_bytes + byte_count
        self.run(lambda: self.arrived_bytes >= goal)

    def run(self, is_done: Callable[[], bool] | None = None) -> None:
        """Run the simulation until no events are left, or `is_done` returns true."""
        in_order, others, bursts = self._in_order, self._others, self.bursts
        while (in_order or others) and not (is_done and is_done()):
            if others and (not in_order or others[0] < in_order[0]):
                now_s, _, sender, flight = heappop(others)
            else:
                now_s, _, sender, flight = in_order.popleft()
            if flight is None:
                sender.wake(now_s)
            elif bursts and bursts.any_within(now_s, flight.crossed_s, flight.crossed_s):
                sender.lose(now_s, flight)
            else:
                self.arrivals += 1
                self.now_s = now_s
                self.arrived_bytes = self.arrived_bytes + flight.end - flight.start
                sender.arrive(now_s, flight)
