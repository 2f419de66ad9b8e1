"""Reno (RFC 5681): the window grows by one segment per round trip, and halves after a loss."""

from iscsisync.simulation.sender.congestion.control import Control


class Reno(Control):
    def acks_per_increase(self, window: int, acked: int, now_s: float) -> int:
        return window

    def reduced(self, window: int, *, timeout: bool) -> int:
        return max(window // 2, 2)
