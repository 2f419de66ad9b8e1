"""The congestion window: growth, proportional rate reduction (RFC 6937), timeouts and undo."""

from iscsisync.simulation.congestion.control import Control


class CongestionWindow:
    __slots__ = (
        "_before",
        "_control",
        "_credit",
        "_delivered",
        "_most",
        "reducing",
        "sent",
        "size",
        "threshold",
    )

    def __init__(self, control: Control | None, size: int, most: int) -> None:
        self._control, self._most = control, most
        self.size = self.threshold = self._before = size if control else most
        self.reducing = False
        self.sent = self._delivered = 0  # since the reduction began
        self._credit = 0

    def grow(self, acked: int, now_s: float) -> None:
        if self._control is None:
            return
        if self.size < self.threshold:
            step = min(acked, self.threshold - self.size)
            self.size, acked = self.size + step, acked - step
        if acked:
            needed = self._control.acks_per_increase(self.size, acked, now_s)
            if self._credit >= needed:  # earned at a slower rate, so worth one segment only
                self.size, self._credit = self.size + 1, 0
            steps, self._credit = divmod(self._credit + acked, needed)
            self.size = min(self.size + steps, self._most)

    def begin_reduction(self) -> None:
        if self._control:
            self._before, self.threshold = (
                self.size,
                self._control.reduced(self.size, timeout=False),
            )
            self.reducing = True
            self.sent = self._delivered = self._credit = 0

    def reduce(self, delivered: int, in_flight: int, *, recovering_well: bool) -> None:
        self._delivered += delivered
        if in_flight > self.threshold:
            allowed = -(-self.threshold * self._delivered // self._before) - self.sent
        else:
            allowed = max(self._delivered - self.sent, delivered) + recovering_well
            allowed = min(allowed, self.threshold - in_flight)
        self.size = in_flight + max(allowed, 0 if self.sent else 1)

    def end_reduction(self) -> None:
        if self.reducing:
            self.size, self.reducing = self.threshold, False

    def collapse(self, *, first: bool) -> None:
        """On a timeout; `first` if the threshold has not been cut for this loss yet."""
        if self._control:
            if first:
                self._before, self.threshold = (
                    self.size,
                    self._control.reduced(self.size, timeout=True),
                )
            self.size, self._credit, self.reducing = 1, 0, False

    def undo(self) -> None:
        """What looked lost was only late."""
        self.size = self.threshold = max(self.size, self.threshold, self._before)
        self.reducing = False
