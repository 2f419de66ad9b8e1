"""Watch the capture's own clock: how far it has got, how fine it is, and where it went back."""

from collections.abc import Iterator

import numpy as np

from iscsisync.capture.frames import Frames
from iscsisync.common.columns import NEVER, each, previous
from iscsisync.common.events import Moment
from iscsisync.common.spans import Span

_STEP_NS = 50 * 10**6  # a card with several queues records packets out of order by less
SILENCE_NS, _SILENCES_KEPT = 10**9, 1000
_COARSE_NS, _LEAST_TIES = 500_000, 8


class Clock:
    def __init__(self) -> None:
        self.last_frame = self.last_ns = 0
        self.has_nanoseconds = False
        self.steps: list[int] = []  # the frames at which it went back
        self.silences: list[Span] = []  # the latest long times with no frame at all
        self._least_ns, self._ties = NEVER, 0

    @property
    def last(self) -> Moment:
        return Moment(self.last_frame, self.last_ns)

    @property
    def tick_ns(self) -> int:
        """Return the least step of a clock so coarse that frames share their times; else 0."""
        has_ties = self._ties >= max(_LEAST_TIES, self.last_frame // 4)
        return self._least_ns if has_ties and _COARSE_NS <= self._least_ns < NEVER else 0

    @property
    def stands_still(self) -> bool:
        """Return whether there are many frames, and all have one time."""
        return self._ties >= _LEAST_TIES and self._ties == self.last_frame

    def advance(self, frames: Frames) -> Iterator[tuple[Moment, int]]:
        """Take in the next frames, and yield each step back with its length."""
        before_ns = self.last_ns if self.last_frame else int(frames.time_ns[0])
        step_ns = frames.time_ns - previous(frames.time_ns, before_ns)
        self.last_frame, self.last_ns = int(frames.number[-1]), int(frames.time_ns[-1])
        self.has_nanoseconds = self.has_nanoseconds or bool(np.any(frames.time_ns % 1000))
        if self._least_ns >= _COARSE_NS:
            self._least_ns = int(step_ns[step_ns > 0].min(initial=self._least_ns))
            self._ties += int(np.count_nonzero(step_ns == 0))
        rows = np.flatnonzero(step_ns >= SILENCE_NS)[-_SILENCES_KEPT:]
        until_ns = frames.time_ns[rows]
        self.silences += [Span(*pair) for pair in each(until_ns - step_ns[rows], until_ns)]
        del self.silences[:-_SILENCES_KEPT]
        for row in np.flatnonzero(step_ns < -_STEP_NS).tolist():
            self.steps.append(int(frames.number[row]))
            yield Moment(self.steps[-1], int(frames.time_ns[row])), -int(step_ns[row])
