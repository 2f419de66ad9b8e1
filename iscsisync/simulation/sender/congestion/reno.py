"""RFC 5681: a segment more each round trip, and half after a loss."""

from iscsisync.simulation.sender.congestion.control import Control


class Reno(Control):
    def acks_per_increase(self, window: int, acked: int, now_s: float) -> int:
        return window

    def reduced(self, window: int, *, timeout: bool) -> int:
        return max(window // 2, 2)
