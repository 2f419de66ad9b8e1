"""What a window that follows losses asks of its congestion control."""

from abc import ABC, abstractmethod
from math import sqrt

_FINEST_GROWTH = 64  # a step lets the window grow by about one part in so many


class Control(ABC):
    def __init__(self, rtt_s: float) -> None:
        self.rtt_s = rtt_s

    def steady_window(self, event_rate: float) -> float:
        """Where a long-lived connection stands at this rate of loss."""
        return sqrt(1.5 / event_rate)

    def acks_at_once(self, window: int, now_s: float, segment_s: float, credit: int) -> int:
        """Return how many segments may be acknowledged together with no effect on the growth.

        Each takes `segment_s`, and `credit` of them already count towards the next increase.
        """
        return window * window // _FINEST_GROWTH

    def restart_rounds(self) -> None:  # noqa: B027
        """The stream's offsets begin anew."""

    def postpone(self, seconds: float) -> None:  # noqa: B027
        """Move all that has happened to a time that much later."""

    def leaves_slow_start(
        self, window: int, now_s: float, rtt_s: float, acked: int, sent: int
    ) -> bool:
        """Before any loss; asked at each ACK. The last two are offsets."""
        return False

    @abstractmethod
    def acks_per_increase(self, window: int, acked: int, now_s: float) -> int:
        """In congestion avoidance: how many segments must be acknowledged to add one."""

    @abstractmethod
    def reduced(self, window: int, *, timeout: bool) -> int:
        """The slow start threshold after a loss."""
