"""Model the other connections on a bottleneck as cross traffic, without sending their data.

To each connection, the others are a queue: their windows set a round trip that all share.
"""

from dataclasses import replace
from functools import cached_property
from random import Random
from statistics import fmean, harmonic_mean

from iscsisync.simulation.sender.congestion import FOLLOWING_LOSS, steady_window
from iscsisync.simulation.sender.fast_forward import FastForward
from iscsisync.simulation.sender.flows import Flow

_LOSSES_FOR_A_FLIGHT, _ATTEMPTS = 100, 5


class CrossTraffic:
    def __init__(self, flows: list[Flow], congestion: str, event_rate: float) -> None:
        self._congestion, self._event_rate = congestion, event_rate
        self._busiest = max(flows, key=lambda flow: flow.segments)
        # the largest window
        self.most = max(2, self._busiest.path.capacity_segments() // len(flows))
        # The group's total load, in units of its busiest connection.
        self.size = sum(flow.segments for flow in flows) / self._busiest.segments

    @cached_property
    def _flights(self) -> list[int]:
        """Return the busiest connection's flight sizes at some of its losses."""
        flights = [min(self._busiest.most_in_flight, self.most)]
        # The flights make the queue, and the queue changes the flights.
        for _ in range(_ATTEMPTS if self.size > 1 else 1):
            if fast_forward := self._fast_forward(self._busiest, flights):
                flights = fast_forward.flights(Random(0), _LOSSES_FOR_A_FLIGHT)
        return flights

    @property
    def flight(self) -> int:
        """Return about how many segments the busiest connection has in flight."""
        return round(fmean(self._flights))

    def refill_segments(self, switch_buffer_bytes: int | None) -> int:
        """Return roughly the segments sent between two switch overflows, or 0 if none occur."""
        if not (switch_buffer_bytes and self._congestion in FOLLOWING_LOSS):
            return 0
        capacity = self._busiest.path.capacity_segments(switch_buffer_bytes)
        if self._event_rate:
            wanted = self.size * self.flight
        else:
            wanted = self.size * self._busiest.most_in_flight
        # A round trip carries the whole capacity, and a window takes half its size in round trips
        # to win back what an overflow cost it.
        return round(capacity * capacity / self.size / 2) if wanted > capacity else 0

    def alone(self, flow: Flow) -> Flow:
        """Return a flow on a path that is adjusted for the other connections' load."""
        path = flow.path
        if self.size == 1:
            return flow
        if self._congestion == "bbr":  # BBR takes its share, and keeps the queue short
            return replace(flow, path=replace(path, bandwidth_bps=path.bandwidth_bps / self.size))
        queued_s = self._others(self._flights) * path.segment_s
        return replace(flow, path=replace(path, rtt_s=max(path.rtt_s, queued_s)))

    def fast_forward(self, flow: Flow) -> FastForward | None:
        """Return a `FastForward` for a flow, or None unless random losses steer its window."""
        return self._fast_forward(flow, self._flights)

    def _others(self, flights: list[int]) -> float:
        """Return how many segments the other connections have in flight, on average."""
        # A large flight meets more losses per second, so the mean over time is the harmonic mean.
        return (self.size - 1) * harmonic_mean(flights)

    def _fast_forward(self, flow: Flow, flights: list[int]) -> FastForward | None:
        path, needed, rate = flow.path, flow.most_in_flight, self._event_rate
        window = steady_window(self._congestion, path, self.most, needed, rate) if rate else None
        return FastForward(window, path, needed, rate, self._others(flights)) if window else None
