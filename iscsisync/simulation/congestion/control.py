"""What the sender asks of a congestion control."""

from abc import ABC, abstractmethod
from math import sqrt


class Control(ABC):
    def __init__(self, rtt_s: float) -> None:
        self.rtt_s = rtt_s

    def steady_window(self, event_rate: float) -> float:
        """Where a long-lived connection stands at this rate of loss; a trial starts there."""
        return sqrt(1.5 / event_rate)

    @abstractmethod
    def acks_per_increase(self, window: int, acked: int, now_s: float) -> int:
        """In congestion avoidance: how many segments must be acknowledged to add one."""

    @abstractmethod
    def reduced(self, window: int, *, timeout: bool) -> int:
        """The slow start threshold after a loss."""
