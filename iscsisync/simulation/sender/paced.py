"""The sender for BBR: it spaces its bursts by the pacing rate, and samples the rate of delivery."""

from math import inf

from iscsisync.simulation.network.link import Flight
from iscsisync.simulation.sender.congestion.bbr import Bbr
from iscsisync.simulation.sender.tcp import Sender


class PacedSender(Sender):
    next_send_s = 0.0
    is_held_back = False  # only the pacing keeps it from sending

    @property
    def bbr(self) -> Bbr:
        assert isinstance(self.window, Bbr)
        return self.window

    def arrive(self, now_s: float, flight: Flight) -> None:
        super().arrive(now_s, flight)
        if self.is_held_back and self.wake_s == inf and self.acked < self.total:
            self._set_timer()

    def _next_timer(self) -> float:
        return min(super()._next_timer(), self.next_send_s if self.is_held_back else inf)

    def _send(self) -> None:
        self.is_held_back = False
        while segments := self._ready():
            if self.now_s < self.next_send_s:
                self.is_held_back = True
                return
            before = self.serial
            self._burst(segments)
            # A burst that is late may make up for half of its own time (tcp_update_skb_after_send).
            burst_s = (self.serial - before) / self.bbr.pacing_rate
            self.next_send_s = max(self.next_send_s + burst_s, self.now_s + burst_s / 2)
        if self.sent >= self.written and self.in_flight < self.window.size and not self.to_resend:
            self.bbr.run_dry(self.in_flight)

    def _ready(self) -> int:
        """Return how many segments the next burst may have."""
        size, mss = self.window.size, self.path.mss
        room = size - self.in_flight
        if room <= 0:
            return 0
        if self.to_resend and not self.tries_new_data:
            return 1
        wanted = min(self.bbr.burst_segments, -(-(self._limit() - self.sent) // mss))
        defers = self.recovering_until is None and 3 * room < size and room < wanted
        return 0 if defers or wanted <= 0 else min(room, wanted)

    def _burst(self, segments: int) -> None:
        if self.to_resend and not self.tries_new_data:
            return self._resend()
        mss = self.path.mss
        step = 2 * mss if self._is_calm(segments, segments, segments) else mss
        end = min(self._limit(), self.sent + segments * mss)
        for start in range(self.sent, end, step):
            self._transmit(start, min(start + step, end), fresh=True)
        self.sent = end

    def _transmit(self, start: int, end: int, *, fresh: bool) -> Flight:
        stamp = self.bbr.stamp(self.now_s, is_idle=self.sent == self.acked and not self.in_flight)
        flight = super()._transmit(start, end, fresh=fresh)
        flight.stamp = stamp
        return flight

    def _sample(self, flight: Flight, delivered: int) -> None:
        super()._sample(flight, delivered)
        self.bbr.acknowledge(self.now_s, flight.stamp, flight.sent_s, delivered, self.in_flight)
