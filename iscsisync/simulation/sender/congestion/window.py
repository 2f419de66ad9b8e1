"""The congestion window: growth, proportional rate reduction (RFC 6937), timeouts and undo."""

from copy import copy

from iscsisync.simulation.sender.congestion.control import Control

INITIAL_SEGMENTS = 10
_STEPS_PER_FLIGHT = 4


class CongestionWindow:
    """The interface of a congestion window. This base class stays full whatever happens."""

    def __init__(self, most: int) -> None:
        self.size = self.most = most
        self.is_starting = self.reducing = False
        self.sent = 0  # segments sent since the reduction began
        self.lost = 0  # segments lost in all

    def __getnewargs__(self) -> tuple[object, ...]:
        """Return arguments for `__init__`, which `copy` calls if this class is compiled."""
        return (self.most,)

    def duplicate(self) -> "CongestionWindow":
        """Return a copy that develops by itself."""
        return copy(self)

    def restart_rounds(self) -> None:
        """Reset any state that refers to stream offsets, since they start again from 0."""

    def postpone(self, seconds: float) -> None:
        """Move the window's timestamps later, because the simulated clock has jumped ahead."""

    def watch_start(self, now_s: float, rtt_s: float, acked: int, sent: int) -> None:
        """Handle an ACK during slow start. `acked` and `sent` are offsets."""

    def acks_at_once(self, now_s: float, segment_s: float) -> int:
        """Return how many segments one call of `grow` may stand for."""
        return max(2, self.size // _STEPS_PER_FLIGHT)

    def grow(self, acked: int, now_s: float) -> None:
        """Grow the window, because `acked` segments of a full window were acknowledged."""

    def begin_reduction(self) -> None:
        """Start reducing the window, because a loss was detected."""

    def reduce(self, delivered: int, in_flight: int, *, recovering_well: bool) -> None:
        """Handle an ACK while the window is being reduced."""

    def end_reduction(self) -> None:
        """End the reduction, because all data outstanding at the loss has been acknowledged."""

    def collapse(self, *, first: bool) -> None:
        """Handle a timeout. `first` says that the threshold is not yet cut for this loss."""

    def undo(self) -> None:
        """Undo a reduction, because the segment that seemed lost was only late."""


class LossWindow(CongestionWindow):
    """A congestion window that shrinks at each loss, as its control algorithm says."""

    def __init__(self, control: Control, most: int, size: int | None) -> None:
        """If `size` is None, the window begins in slow start."""
        super().__init__(most)
        self._control, self.is_starting = control, size is None
        self.size = self._before = min(most, size or INITIAL_SEGMENTS)
        self.threshold = size or most
        self._delivered = self._credit = 0

    def __getnewargs__(self) -> tuple[object, ...]:
        return self._control, self.most, None

    def duplicate(self) -> CongestionWindow:
        other = copy(self)
        other._control = copy(self._control)
        return other

    def restart_rounds(self) -> None:
        self._control.restart_rounds()

    def postpone(self, seconds: float) -> None:
        self._control.postpone(seconds)

    def watch_start(self, now_s: float, rtt_s: float, acked: int, sent: int) -> None:
        if self._control.leaves_slow_start(self.size, now_s, rtt_s, acked, sent):
            self.threshold = self.size
        self.is_starting = self.size < self.threshold

    def acks_at_once(self, now_s: float, segment_s: float) -> int:
        least = super().acks_at_once(now_s, segment_s)
        if self.size < self.threshold:
            return least
        return max(least, self._control.acks_at_once(self.size, now_s, segment_s, self._credit))

    def grow(self, acked: int, now_s: float) -> None:
        if self.size < self.threshold:
            step = min(acked, self.threshold - self.size)
            self.size, acked = self.size + step, acked - step
        if acked:
            needed = self._control.acks_per_increase(self.size, acked, now_s)
            if self._credit >= needed:  # credit from a slower rate is worth only one segment
                self.size, self._credit = self.size + 1, 0
            self._credit += acked
            if self._credit >= needed:
                self.size += self._credit // needed
                self._credit %= needed
            if self.size > self.most:
                self.size = self.most

    def begin_reduction(self) -> None:
        self._cut_threshold(timeout=False)
        self.reducing = True
        self.sent = self._delivered = self._credit = 0

    def _cut_threshold(self, *, timeout: bool) -> None:
        self._before, self.is_starting = self.size, False
        self.threshold = self._control.reduced(self.size, timeout=timeout)

    def reduce(self, delivered: int, in_flight: int, *, recovering_well: bool) -> None:
        self._delivered += delivered
        if in_flight > self.threshold:
            allowed = -(-self.threshold * self._delivered // self._before) - self.sent
        else:
            allowed = max(self._delivered - self.sent, delivered) + (1 if recovering_well else 0)
            allowed = min(allowed, self.threshold - in_flight)
        if allowed > 0:
            self.size = in_flight + allowed
        elif self.sent and in_flight:
            self.size = in_flight
        else:  # the first retransmission always goes, and so does one that no ACK would release
            self.size = in_flight + 1

    def end_reduction(self) -> None:
        if self.reducing:
            self.size, self.reducing = self.threshold, False

    def collapse(self, *, first: bool) -> None:
        if first:
            self._cut_threshold(timeout=True)
        self.size, self._credit, self.reducing = 1, 0, False

    def undo(self) -> None:
        self.size = self.threshold = max(self.size, self.threshold, self._before)
        self.reducing = False
