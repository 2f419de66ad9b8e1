"""The interface of a loss-based congestion control."""

from abc import ABC, abstractmethod
from math import sqrt

_FINEST_GROWTH = 64  # one step grows the window by at most about 1/64


class Control(ABC):
    def __init__(self, rtt_s: float) -> None:
        self.rtt_s = rtt_s

    def __getnewargs__(self) -> tuple[object, ...]:
        """Return arguments for `__init__`, which `copy` calls if this class is compiled."""
        return (self.rtt_s,)

    def steady_window(self, event_rate: float) -> float:
        """Return the typical window of a long-lived connection at this loss rate."""
        return sqrt(1.5 / event_rate)

    def acks_at_once(self, window: int, now_s: float, segment_s: float, credit: int) -> int:
        """Return how many segments may be acknowledged together with no effect on the growth.

        Each takes `segment_s`, and `credit` of them already count towards the next increase.
        """
        return window * window // _FINEST_GROWTH

    def restart_rounds(self) -> None:  # noqa: B027
        """Reset any state that refers to stream offsets, since they start again from 0."""

    def postpone(self, seconds: float) -> None:  # noqa: B027
        """Move the algorithm's timestamps later, because the simulated clock has jumped ahead."""

    def leaves_slow_start(
        self, window: int, now_s: float, rtt_s: float, acked: int, sent: int
    ) -> bool:
        """Return whether to leave slow start at this ACK. `acked` and `sent` are offsets."""
        return False

    @abstractmethod
    def acks_per_increase(self, window: int, acked: int, now_s: float) -> int:
        """Return how many ACKed segments grow the window by one, in congestion avoidance."""

    @abstractmethod
    def reduced(self, window: int, *, timeout: bool) -> int:
        """Return the slow start threshold after a loss."""
