"""Follow the capture's timestamps: the latest time, the resolution, and any backward steps."""

from collections.abc import Iterator

import numpy as np

from iscsisync.capture.frames import Frames
from iscsisync.common.columns import NEVER, each, previous
from iscsisync.common.events import Moment
from iscsisync.common.spans import Span

_STEP_NS = 50 * 10**6  # a NIC with several queues reorders timestamps by less than this
SILENCE_NS, _SILENCES_KEPT = 10**9, 1000
_COARSE_NS, _LEAST_TIES = 500_000, 8


class Clock:
    def __init__(self) -> None:
        self.last_frame = self.last_ns = 0
        self.has_nanoseconds = False
        self.steps: list[int] = []  # the frames at which time went backwards
        self.silences: list[Span] = []  # the most recent long periods with no frames
        self._least_ns, self._ties = NEVER, 0

    @property
    def last(self) -> Moment:
        return Moment(self.last_frame, self.last_ns)

    @property
    def tick_ns(self) -> int:
        """Return the clock's resolution if it is so coarse that frames share timestamps, else 0."""
        has_ties = self._ties >= max(_LEAST_TIES, self.last_frame // 4)
        return self._least_ns if has_ties and _COARSE_NS <= self._least_ns < NEVER else 0

    @property
    def stands_still(self) -> bool:
        """Return whether the capture has many frames, all with the same timestamp."""
        return self._ties >= _LEAST_TIES and self._ties == self.last_frame

    def advance(self, frames: Frames) -> Iterator[tuple[Moment, int]]:
        """Read the next frames' timestamps, and yield each backward step with its length."""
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
