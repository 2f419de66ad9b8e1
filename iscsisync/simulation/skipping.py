"""Follow a congestion window over the stretches between losses, without sending them."""

from copy import deepcopy
from math import log
from random import Random

from iscsisync.simulation.congestion.window import CongestionWindow
from iscsisync.simulation.network import PACKET_OVERHEAD_BYTES, Path

_LOSSES_TO_FORGET = 16  # each leaves about 0.7 of the window that it found
_FINEST_GROWTH = 64  # a step lets the window grow by about one part in so many


class Skipper:
    """A window that follows losses, on a connection that needs so many segments in flight.

    Losses come at random, so the window that one meets is the window at a random segment.
    """

    def __init__(self, window: CongestionWindow, path: Path, needed: int, drop_rate: float) -> None:
        self.window, self.now_s, self.segments = window, 0.0, 0  # the last: those acknowledged
        self._path, self._needed, self._drop_rate = path, min(needed, window.most), drop_rate

    def settle(self, chance: Random) -> None:
        """Go through so many losses that the beginning is forgotten, and up to the next."""
        for _ in range(_LOSSES_TO_FORGET):
            self.next_loss(chance)

    def next_loss(self, chance: Random) -> None:
        """Take a loss, and go on up to the next."""
        # A loss is found a flight later, and any other in that flight costs nothing more.
        self._grow(self.flight)
        self.window.begin_reduction()
        self.window.end_reduction()
        # Nor does the window grow in the flight that mends it.
        self.to_next_loss(chance, unchanged=self.flight)

    def to_next_loss(self, chance: Random, unchanged: int = 0) -> None:
        """Go on up to a loss. The window stays as it is for the first so many segments."""
        segments = round(-log(1 - chance.random()) / self._drop_rate)
        unchanged = min(unchanged, segments)
        self.now_s += unchanged * self._segment_s(self.flight)
        self.segments += unchanged
        self._grow(segments - unchanged)

    @property
    def flight(self) -> int:
        return min(self.window.size, self._needed)

    def state(self) -> tuple[CongestionWindow, float]:
        """Return a copy of the window, and the time."""
        return deepcopy(self.window), self.now_s

    def _grow(self, segments: int) -> None:
        """Acknowledge so many segments. Only a full window grows."""
        self.segments += segments
        while segments and self.window.size < self._needed:
            size = self.window.size
            step = min(segments, max(2, size // 2, size * size // _FINEST_GROWTH))
            self.now_s += step * self._segment_s(size)
            self.window.grow(step, self.now_s)
            segments -= step
        self.now_s += segments * self._segment_s(self._needed)

    def _segment_s(self, flight: int) -> float:
        """Return the time that each segment takes with so many in flight."""
        on_wire_s = (self._path.mss + PACKET_OVERHEAD_BYTES) * self._path.seconds_per_byte
        return max(on_wire_s, (self._path.rtt_s + on_wire_s) / flight)
