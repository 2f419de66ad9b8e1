"""BBR version 1, with the constants of Linux. Rates are in segments per second.

It paces at the highest rate of delivery that it has lately seen, and keeps about twice the pipe in
flight, whatever is lost. Linux's detection of policers, which needs 20% loss, is left out.
"""

from collections import deque
from copy import deepcopy
from enum import Enum, auto
from math import ceil, inf
from typing import NamedTuple

from iscsisync.simulation.sender.congestion.window import INITIAL_SEGMENTS, CongestionWindow

_HIGH_GAIN, _WINDOW_GAIN, _PACING_MARGIN = 2.885, 2.0, 0.99
_CYCLE = (1.25, 0.75, 1, 1, 1, 1, 1, 1)
_RATE_ROUNDS, _SURPLUS_ROUNDS, _FLAT_ROUNDS, _FLAT_GROWTH = 10, 5, 3, 1.25
_RTT_MEMORY_S, _PROBE_RTT_S, _MOST_SURPLUS_S = 10.0, 0.2, 0.1
_LEAST_SEGMENTS = 4
_BURSTS_PER_SECOND, _BURST_BYTES, _SLOW_BYTES_PER_S = 1024, 65_000, 150_000


class _Mode(Enum):
    STARTUP = auto()
    DRAIN = auto()
    PROBE_BW = auto()
    PROBE_RTT = auto()


class Stamp(NamedTuple):
    """The state of delivery when a segment was sent."""

    delivered: int
    delivered_s: float
    first_sent_s: float
    was_dry: bool  # the application had too little to send


class Bbr(CongestionWindow):
    def __init__(self, rtt_s: float, mss: int, most: int) -> None:
        super().__init__(most)
        self._mss, self._mode = mss, _Mode.STARTUP
        self.size = self._before = min(most, INITIAL_SEGMENTS)
        self.pacing_rate, self.burst_segments = 0.0, 2
        self._pace(_HIGH_GAIN * INITIAL_SEGMENTS / rtt_s)
        self._delivered = self._dry_until = self._lost_before = 0
        self._delivered_s = self._first_sent_s = 0.0
        self._round = self._round_end = 0
        self._rates: deque[tuple[int, float]] = deque()  # round and rate, with descending rates
        self._rate = 0.0
        self._least_rtt_s, self._least_rtt_at_s = rtt_s, 0.0
        self._is_full, self._full_rate, self._flat_rounds = False, 0.0, 0
        self._phase, self._phase_began_s = 0, 0.0
        self._probe_ends_s, self._probe_round = inf, 0
        # ACKs beyond the expected rate: recent and older
        self._surplus, self._surplus_round = [0, 0], 0
        self._epoch_s, self._epoch_acked = 0.0, 0
        self._recovers = self._begins_recovery = self._conserves = self._was_idle = False

    def __getnewargs__(self) -> tuple[object, ...]:
        return self._least_rtt_s, self._mss, self.most

    def duplicate(self) -> CongestionWindow:
        return deepcopy(self)

    # Calls from the sender

    def stamp(self, now_s: float, *, is_idle: bool) -> Stamp:
        if is_idle:
            self._first_sent_s = self._delivered_s = now_s
            if self._dry_until:
                self._was_idle, self._epoch_s, self._epoch_acked = True, now_s, 0
                if self._mode is _Mode.PROBE_BW:
                    self._pace(self._rate)
        return Stamp(self._delivered, self._delivered_s, self._first_sent_s, self._dry_until > 0)

    def run_dry(self, in_flight: int) -> None:
        self._dry_until = self._delivered + in_flight or 1

    def begin_reduction(self) -> None:
        self._save_size()
        self._recovers = self._begins_recovery = True

    def end_reduction(self) -> None:
        self.size = max(self.size, self._before)
        self._recovers = self._begins_recovery = self._conserves = False

    def collapse(self, *, first: bool) -> None:
        self._save_size()
        self.size, self._lost_before, self._full_rate = 1, self.lost, 0.0
        self._recovers, self._conserves = True, False

    def acknowledge(
        self, now_s: float, stamp: Stamp, sent_s: float, acked: int, in_flight: int
    ) -> None:
        lost, self._lost_before = self.lost - self._lost_before, self.lost
        self._delivered = self._delivered + acked
        self._delivered_s = now_s
        self._first_sent_s = sent_s
        if self._delivered > self._dry_until:
            self._dry_until = 0
        if stamp.delivered >= self._round_end:
            self._begin_round(stamp)
        self._sample_rate(stamp, max(sent_s - stamp.first_sent_s, now_s - stamp.delivered_s))
        self._measure_surplus(now_s, acked)
        self._change_mode(now_s, in_flight + acked + lost, in_flight, lost)
        self._watch_rtt(now_s, now_s - sent_s, in_flight)
        if self._is_full or self._gain() * self._rate > self.pacing_rate:
            self._pace(self._gain() * self._rate)
        self._set_size(acked, lost, in_flight)

    # The model of the path

    def _begin_round(self, stamp: Stamp) -> None:
        self._round, self._round_end, self._conserves = self._round + 1, self._delivered, False
        if self._round >= self._surplus_round + _SURPLUS_ROUNDS:
            self._surplus, self._surplus_round = [0, self._surplus[0]], self._round
        if self._is_full or stamp.was_dry:
            return
        if self._rate >= _FLAT_GROWTH * self._full_rate:
            self._full_rate, self._flat_rounds = self._rate, 0
        else:
            self._flat_rounds += 1
            self._is_full = self._flat_rounds >= _FLAT_ROUNDS

    def _sample_rate(self, stamp: Stamp, interval_s: float) -> None:
        if interval_s < self._least_rtt_s:
            return
        rate, rates = (self._delivered - stamp.delivered) / interval_s, self._rates
        if stamp.was_dry and rate < self._rate:
            return
        while rates and rates[-1][1] <= rate:
            rates.pop()
        rates.append((self._round, rate))
        while rates[0][0] < self._round - _RATE_ROUNDS:
            rates.popleft()
        self._rate = rates[0][1]

    def _measure_surplus(self, now_s: float, acked: int) -> None:
        """Measure ACK aggregation. ACKs that come in bunches need a larger window."""
        expected = int(self._rate * (now_s - self._epoch_s))
        if self._epoch_acked <= expected:
            self._epoch_s, self._epoch_acked, expected = now_s, 0, 0
        self._epoch_acked += acked
        self._surplus[0] = max(self._surplus[0], min(self._epoch_acked - expected, self.size))

    def _watch_rtt(self, now_s: float, rtt_s: float, in_flight: int) -> None:
        is_stale = now_s > self._least_rtt_at_s + _RTT_MEMORY_S
        if rtt_s < self._least_rtt_s or is_stale:
            self._least_rtt_s, self._least_rtt_at_s = rtt_s, now_s
        if is_stale and not self._was_idle and self._mode is not _Mode.PROBE_RTT:
            self._save_size()
            self._mode, self._probe_ends_s = _Mode.PROBE_RTT, inf
        self._was_idle = False
        if self._mode is not _Mode.PROBE_RTT:
            return
        self.run_dry(in_flight)
        if self._probe_ends_s == inf and in_flight <= _LEAST_SEGMENTS:
            self._probe_ends_s, self._probe_round = now_s + _PROBE_RTT_S, self._round
        elif now_s > self._probe_ends_s and self._round > self._probe_round:
            self._least_rtt_at_s, self.size = now_s, max(self.size, self._before)
            self._mode = _Mode.STARTUP
            if self._is_full:
                self._begin_cycle(now_s)

    # The gain, pacing rate and window that follow from the model

    def _change_mode(self, now_s: float, was_in_flight: int, in_flight: int, lost: int) -> None:
        if self._mode is _Mode.PROBE_BW:
            gain, is_long = self._gain(), now_s - self._phase_began_s > self._least_rtt_s
            if gain > 1:
                filled = was_in_flight + self.burst_segments >= self._budget(gain)
                is_over = is_long and (lost > 0 or filled)
            else:
                is_over = is_long or (gain < 1 and was_in_flight <= self._budget(1))
            if is_over:
                self._phase, self._phase_began_s = (self._phase + 1) % len(_CYCLE), now_s
        elif self._mode is _Mode.STARTUP and self._is_full:
            self._mode = _Mode.DRAIN
        if self._mode is _Mode.DRAIN and in_flight <= self._budget(1):
            self._begin_cycle(now_s)

    def _begin_cycle(self, now_s: float) -> None:
        """Enter PROBE_BW at any phase but the draining one. Linux picks it at random."""
        self._mode, self._phase_began_s = _Mode.PROBE_BW, now_s
        self._phase = (2 + self._delivered % (len(_CYCLE) - 1)) % len(_CYCLE)

    def _gain(self) -> float:
        if self._mode is _Mode.PROBE_BW:
            return _CYCLE[self._phase]
        return {_Mode.STARTUP: _HIGH_GAIN, _Mode.DRAIN: 1 / _HIGH_GAIN}.get(self._mode, 1)

    def _pace(self, rate: float) -> None:
        self.pacing_rate = _PACING_MARGIN * rate or self.pacing_rate
        bytes_per_s = self.pacing_rate * self._mss
        burst = int(min(bytes_per_s / _BURSTS_PER_SECOND, _BURST_BYTES)) // self._mss
        self.burst_segments = max(burst, 1 if bytes_per_s < _SLOW_BYTES_PER_S else 2)

    def _budget(self, gain: float, surplus: int = 0) -> int:
        """Return `gain` times the bandwidth-delay product in segments, plus three bursts."""
        segments = ceil(self._rate * self._least_rtt_s * gain) + surplus + 3 * self.burst_segments
        is_probing_up = self._mode is _Mode.PROBE_BW and not self._phase
        return segments + segments % 2 + (2 if is_probing_up else 0)

    def _save_size(self) -> None:
        is_cut = self._recovers or self._mode is _Mode.PROBE_RTT
        self._before = max(self._before, self.size) if is_cut else self.size

    def _set_size(self, acked: int, lost: int, in_flight: int) -> None:
        size = max(self.size - lost, 1)
        if self._begins_recovery:  # packet conservation, for one round trip
            self._begins_recovery, self._conserves, self._round_end = False, True, self._delivered
            size = 0
        if self._conserves:
            size = max(size, in_flight + acked)
        elif self._is_full:
            gain = _HIGH_GAIN if self._mode is _Mode.DRAIN else _WINDOW_GAIN
            surplus = min(max(self._surplus), int(self._rate * _MOST_SURPLUS_S))
            size = max(min(size + acked, self._budget(gain, surplus)), _LEAST_SEGMENTS)
        else:
            grows = size < self._budget(_HIGH_GAIN) or self._delivered < INITIAL_SEGMENTS
            size = max(size + acked if grows else size, _LEAST_SEGMENTS)
        self.size = min(size, _LEAST_SEGMENTS if self._mode is _Mode.PROBE_RTT else self.most)
