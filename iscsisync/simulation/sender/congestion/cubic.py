"""CUBIC (RFC 9438), with the rounding and the lazy updates of Linux.

These details matter. On a LAN a loss comes every few clock ticks, the curve has no time to rise,
and Linux reconsiders its rate of growth only when the window has changed or 1/32 s has passed. It
may then find itself far behind, and grow in a leap for the rest of that tick. How much of the tick
is left would depend on the last microsecond of the round trip, so the model cycles through all
fractions of a tick.
"""

from math import cbrt, inf, sqrt

from iscsisync.simulation.sender.congestion.control import Control

_TICKS_PER_S = 250  # the kernel's HZ
_UPDATE_TICKS = _TICKS_PER_S // 32  # an unchanged window keeps its growth rate this long
_SCALE = 1024  # the curve's time unit is 1/1024 s, and its constants are in 1024ths
_HYSTART_WINDOW, _ROUND_SAMPLES = 16, 8
_TRAIN_GAP_S, _ACK_DELAY_S, _GROWTH_S = 0.002, 0.001, (0.004, 0.016)
_GOLDEN = 0.618034  # its multiples fill the unit interval evenly
_BETA, _C = 717, 410
_RENO_ACKS_IN_EIGHTHS = 8 * (_SCALE + _BETA) // 3 // (_SCALE - _BETA)


def _cube_root(value: int) -> int:
    """Return the cube root rounded down exactly, so that it is the same on every machine."""
    root = round(cbrt(value))
    return root - 1 if root**3 > value else root


class Cubic(Control):
    def __init__(self, rtt_s: float) -> None:
        super().__init__(rtt_s)
        self._rtt_ticks = int(rtt_s * _TICKS_PER_S) + 1
        self._clock_shift = self._phase = 0.0  # in ticks
        self._forget()
        self._least_rtt_s = self._round_rtt_s = inf
        self._round_began_s = self._train_s = 0.0
        self._round_end = self._round_samples = 0

    def restart_rounds(self) -> None:
        self._round_end = 0

    def postpone(self, seconds: float) -> None:
        self._clock_shift -= seconds * _TICKS_PER_S

    def leaves_slow_start(
        self, window: int, now_s: float, rtt_s: float, acked: int, sent: int
    ) -> bool:
        """HyStart: leave if an ACK train lasts half a round trip, or the round trip has grown."""
        self._least_rtt_s = least_s = min(self._least_rtt_s, rtt_s)
        if window < _HYSTART_WINDOW:
            return False
        if acked > self._round_end:
            self._round_began_s = self._train_s = now_s
            self._round_end, self._round_rtt_s, self._round_samples = sent, inf, 0
        if now_s - self._train_s <= _TRAIN_GAP_S:
            self._train_s = now_s
            if now_s - self._round_began_s > (least_s + _ACK_DELAY_S) / 2:
                return True
        self._round_rtt_s = min(self._round_rtt_s, rtt_s)
        self._round_samples += 1
        growth_s = min(max(least_s / 8, _GROWTH_S[0]), _GROWTH_S[1])
        return self._round_samples > _ROUND_SAMPLES and self._round_rtt_s > least_s + growth_s

    def _forget(self) -> None:
        self._epoch: int | None = None  # the tick at which growth began after the last loss
        self._last_max = self._origin = self._time_to_origin = 0
        self._reno_window = self._reno_acks = 0
        self._judged_window = self._judged_at = self._answer = 0

    def steady_window(self, event_rate: float) -> float:
        root = sqrt(sqrt(self.rtt_s / event_rate))
        return max(super().steady_window(event_rate), 1.054 * root * root * root)

    def acks_at_once(self, window: int, now_s: float, segment_s: float, credit: int) -> int:
        """Stop short of the next increase and the next update, at which the rate may leap."""
        ticks = now_s * _TICKS_PER_S + self._clock_shift
        if window != self._judged_window or int(ticks) - self._judged_at > _UPDATE_TICKS:
            return 0
        until_s = (self._judged_at + _UPDATE_TICKS + 1 - ticks) / _TICKS_PER_S
        return min(self._answer - credit, int(until_s / segment_s) - 1)

    def acks_per_increase(self, window: int, acked: int, now_s: float) -> int:
        ticks = now_s * _TICKS_PER_S + self._clock_shift
        tick = int(ticks)
        self._reno_acks += acked
        if window == self._judged_window and tick - self._judged_at <= _UPDATE_TICKS:
            return self._answer
        has_slept = self._answer > 2 * window and tick != self._judged_at
        if has_slept and window != self._judged_window:
            self._phase = (self._phase + _GOLDEN) % 1
            self._clock_shift += tick + self._phase - ticks
        if self._epoch is None or tick != self._judged_at:
            self._judged_window, self._judged_at = window, tick
            self._answer = self._by_the_curve(window, acked, tick)
        # Never grow more slowly than Reno would with the same gentle reduction.
        step = window * _RENO_ACKS_IN_EIGHTHS >> 3
        if self._reno_acks > step:
            grown = (self._reno_acks - 1) // step
            self._reno_acks -= grown * step
            self._reno_window += grown
        if self._reno_window > window:
            self._answer = min(self._answer, window // (self._reno_window - window))
        if self._answer < 2:
            self._answer = 2
        return self._answer

    def _by_the_curve(self, window: int, acked: int, tick: int) -> int:
        if self._epoch is None:
            self._epoch, self._reno_acks, self._reno_window = tick, acked, window
            self._origin = max(self._last_max, window)
            self._time_to_origin = _cube_root((1 << 40) // _C * (self._origin - window))
        past_origin = (
            tick - self._epoch + self._rtt_ticks
        ) * _SCALE // _TICKS_PER_S - self._time_to_origin
        distance = _C * abs(past_origin) ** 3 >> 40
        target = self._origin + (distance if past_origin >= 0 else -distance)
        answer = window // (target - window) if target > window else 100 * window
        return answer if self._last_max else min(answer, 20)

    def reduced(self, window: int, *, timeout: bool) -> int:
        shrinking = window < self._last_max  # fast convergence: yield to a newcomer
        self._epoch = None
        self._last_max = window * (_SCALE + _BETA) // (2 * _SCALE) if shrinking else window
        if timeout:
            self._forget()
        return max(window * _BETA // _SCALE, 2)
