"""Calculate how a congestion window develops between losses, without sending segments."""

from math import log
from random import Random

from iscsisync.simulation.network.path import NetworkPath
from iscsisync.simulation.sender.congestion.window import CongestionWindow

_LOSSES_TO_FORGET = 16  # each loss keeps about 0.7 of the window


class FastForward:
    """Advances a loss-based window, on a connection that needs `needed` segments in flight.

    Losses are random, so the window at a loss is the window at a random segment.
    """

    def __init__(
        self,
        window: CongestionWindow,
        path: NetworkPath,
        needed: int,
        drop_rate: float,
        others: float = 0,
    ) -> None:
        """`others` is how many segments other connections have in flight on the same link."""
        # `segments` counts those acknowledged
        self.window, self.now_s, self.segments = window, 0.0, 0
        self._needed, self._drop_rate = min(needed, window.most), drop_rate
        self._path, self._on_wire_s, self._others = path, path.segment_s, others
        self._segment_times_s: dict[int, float] = {}  # by flight size
        self._still_growing = 0  # segments that were sent while the window was full

    def warm_up(self, rng: Random) -> None:
        """Advance through enough losses to forget the starting window, and stop at the next."""
        self.flights(rng, _LOSSES_TO_FORGET)

    def flights(self, rng: Random, losses: int) -> list[int]:
        """Advance through some losses, and return the flight size at each."""
        flights = []
        for _ in range(losses):
            self.next_loss(rng)
            flights.append(self.flight)
        return flights

    def next_loss(self, rng: Random) -> None:
        """Handle a loss, and advance to the next."""
        # A loss is found a flight later, and any other in that flight costs nothing more.
        self._grow(self.flight)
        mended = self.flight
        self.window.begin_reduction()
        self.window.end_reduction()
        # The window does not grow in the flight that repairs the loss, until an ACK ends recovery.
        self.to_next_loss(rng, unchanged=self.flight, mended=mended)

    def to_next_loss(self, rng: Random, unchanged: int = 0, mended: int = 0) -> None:
        """Advance to the next loss. After `unchanged` segments, one ACK covers `mended` more."""
        segments = round(-log(1 - rng.random()) / self._drop_rate)
        unchanged = min(unchanged, segments)
        self.now_s += unchanged * self._segment_s(self.flight)
        self.segments += unchanged
        if mended and self.window.size < self._needed:
            self.window.grow(mended, self.now_s)
        self._grow(segments - unchanged)

    @property
    def flight(self) -> int:
        return min(self.window.size, self._needed)

    def state(self) -> tuple[CongestionWindow, float]:
        """Return a copy of the window, and the time."""
        return self.window.duplicate(), self.now_s

    def _grow(self, segments: int) -> None:
        """Acknowledge some segments. The window grows for those sent while it was full."""
        self.segments += segments
        window = self.window
        while segments:
            if window.size < self._needed:
                self._still_growing = window.size
            if self._still_growing <= 0:
                break
            segment_s = self._segment_s(self.flight)
            step = min(segments, window.acks_at_once(self.now_s, segment_s))
            if window.size >= self._needed:
                step = min(step, self._still_growing)
                self._still_growing -= step
            self.now_s += step * segment_s
            window.grow(step, self.now_s)
            segments -= step
        self.now_s += segments * self._segment_s(self._needed)

    def _segment_s(self, flight: int) -> float:
        """Return the time per segment when `flight` segments are in flight."""
        if flight not in self._segment_times_s:
            # The sender waits for room for a whole batch, which lengthens each round trip.
            rtt_s = self._path.rtt_s
            batch = max(1, min(flight // 3, self._path.offload_segments(flight / rtt_s)))
            round_s = rtt_s + batch * self._on_wire_s
            queued_s = (flight + self._others) * self._on_wire_s
            self._segment_times_s[flight] = max(queued_s, round_s) / flight
        return self._segment_times_s[flight]
