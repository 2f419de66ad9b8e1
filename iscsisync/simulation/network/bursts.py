"""Bursts of loss: stretches of time in which whatever crosses the link is lost.

They come whether or not anything is sent, so that the share of segments lost is the share of time.
"""

from bisect import insort
from collections import deque
from math import inf, log
from random import Random

from iscsisync.simulation.network.path import Faults, Path

_CYCLES_TO_FORGET = 12  # after a pause, only so many bursts before the present are drawn


class Bursts:
    def __init__(self, path: Path, faults: Faults, seed: tuple[int, ...]) -> None:
        self._chance, self._segment_s = Random(repr(seed)), path.segment_s
        self._mean_segments = faults.burst or 1
        self._cycle_s = self._segment_s / faults.event_rate
        self._gap_s = self._cycle_s * (1 - faults.drop_rate)
        # A segment is asked about when its ACK is due, which is at most this long after it crossed.
        self._memory_s = path.rtt_s + (faults.reorder_distance + 3) * self._segment_s
        self._spans: deque[tuple[float, float]] = deque()
        self._drawn_until_s = -inf
        self.waits_for_aim = False  # none comes before the first call of `add_around`

    def any_within(self, now_s: float, from_s: float, until_s: float) -> bool:
        """Return whether a burst touches a period, which begins no more than a round trip ago."""
        if self.waits_for_aim:
            return False
        self._draw(now_s - self._memory_s, until_s)
        for start_s, end_s in self._spans:
            if end_s > from_s:
                return start_s <= until_s
        return False

    def add_around(self, time_s: float) -> None:
        """Add the rest of a burst that is known to take the segment which is next to cross."""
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
            start_s = end_s - self._gap_s * log(1 - self._chance.random())
            end_s = start_s + self._length() * self._segment_s
            insort(spans, (start_s, end_s))
        self._drawn_until_s = end_s
        while spans and spans[0][1] < from_s:
            spans.popleft()

    def _length(self) -> int:
        """Return a burst's length in segments, which is geometric, as Gilbert and Elliott's is."""
        if self._mean_segments == 1:
            return 1
        return 1 + int(log(1 - self._chance.random()) / log(1 - 1 / self._mean_segments))
