"""A closed-loop TCP sender after Linux: SACK, RACK and tail loss probes (RFC 8985), timeouts.

ACKs are never lost and take a fixed time, so a segment's arrival and its ACK are one event, on the
sender's clock. While no fault is near, segments travel in trains, which are one event each; they
arrive in order, and so change no figure.
"""

from collections import deque
from dataclasses import dataclass
from heapq import heappop
from itertools import chain

import numpy as np

from iscsisync.base.columns import NEVER, Array, Table
from iscsisync.simulation.congestion import CONTROLS
from iscsisync.simulation.link import Flight, Link
from iscsisync.simulation.network import Faults, Path
from iscsisync.simulation.window import CongestionWindow
from iscsisync.simulation.workload import Workload

_MIN_RTO_S, _MAX_RTO_S = 0.2, 120.0
_TIMER_SLACK_S = 0.002  # Linux adds this to its probe and reordering timers
_DUPLICATE_THRESHOLD = 3
_MAX_TRAIN = 16
_MAX_OFFLOAD_BYTES = 64 << 10


@dataclass
class Deliveries(Table):
    """What reached the receiver, in that order. A row may be a train of full segments."""

    start: Array
    end: Array
    time_ns: Array
    written: Array  # how much the application had handed to TCP when it was sent
    repeated: Array  # these bytes had arrived before


@dataclass
class Transfer:
    deliveries: Deliveries
    sent_segments: int
    dropped_segments: int
    timeouts: int


def transfer(
    workload: Workload, path: Path, faults: Faults, congestion: str, seed: tuple[int, ...]
) -> Transfer:
    sender = _Sender(workload, path, faults, congestion, seed)
    sender.run()
    flights = np.fromiter(chain.from_iterable(sender.delivered), float).reshape(-1, 7)
    _, _, start, end, _, _, written = flights.T.astype(np.int64)
    repeated = np.zeros(len(start), bool)
    repeated[sender.repeats] = True
    time_ns = ((flights[:, 0] - path.rtt_s / 2) * 1e9).astype(np.int64)
    deliveries = Deliveries(start, end, time_ns, written, repeated)
    return Transfer(deliveries, sender.link.serial, sender.link.dropped, sender.timeouts)


class _Sender:
    def __init__(
        self, workload: Workload, path: Path, faults: Faults, congestion: str, seed: tuple[int, ...]
    ) -> None:
        self.path, self.total = path, workload.size.bytes
        self.link = Link(path, faults, seed, self.total // path.mss + len(workload.pdus))
        self.window = _initial_window(workload, path, faults, congestion)
        self.gates, self.releases = workload.releases
        self.release = 0  # the index of the one in force
        self.next_gate = self.gates[1] if len(self.gates) > 1 else NEVER
        self.written = self.releases[0]
        self.now_s = 0.0
        self.smoothed_rtt_s = path.rtt_s

        self.acked = self.sent = 0  # offsets: snd_una and snd_nxt
        self.in_flight = 0  # segments neither delivered nor marked lost
        self.unreported = 0  # segments that the receiver has, but has not acknowledged
        self.stride = 2  # it acknowledges this many at a time
        self.limited_until = 0  # the window grows only if it was full while these bytes were sent
        self.sacked: dict[int, tuple[int, int]] = {}  # start -> end, segments

        self.faulted: deque[tuple[int, float, int, int]] = deque()  # serial, sent at, start, end
        self.marked: set[int] = set()  # the serial numbers marked lost
        self.unexplained = 0  # how many of this recovery's have not turned up after all
        self.to_resend: dict[int, int] = {}  # start -> end
        self.newest: Flight | None = None  # the last sent of those delivered out of order
        self.recovering_until: int | None = None
        self.reorder_steps = 0  # how often a segment was marked lost too soon
        self.reordering_seen = self.probed = False
        self.backoff = 0

        self.delivered: list[Flight] = []
        self.repeats: list[int] = []
        self.timeouts = 0

    def run(self) -> None:
        flights = self.link.flights
        self._send()
        while self.acked < self.total:
            if self.faulted and (due_s := self._reorder_timer()) < (
                flights[0][0] if flights else NEVER
            ):
                self.now_s = max(self.now_s, due_s)
                self._recover(0, advanced=False, expired=True)
            elif not flights:
                self._time_out()
            elif not self._arrive(heappop(flights)):
                continue
            self._send()

    def _send(self) -> None:
        window, mss = self.window, self.path.mss
        while self.to_resend and self.in_flight < window.size:
            start = min(self.to_resend)
            self._transmit(start, self.to_resend.pop(start), fresh=False)
        size, sent, limit = window.size, self.sent, self.written
        room, offered = size - self.in_flight, self.acked + self.path.window_bytes
        if limit > offered:  # silly window avoidance: leave room for part of a segment unused
            limit = offered - (offered - sent) % mss
        is_open = self.recovering_until is None
        # Linux does not trickle, but waits for a third of the window (tcp_tso_should_defer).
        defers = is_open and 3 * room < size and room * mss < min(limit - sent, _MAX_OFFLOAD_BYTES)
        if room > 0 and not defers:
            link = self.link
            flight = min(size, self.in_flight + (limit - sent) // mss + 1)
            calm = is_open and not self.faulted and link.next_fault - link.serial > 2 * flight
            self.stride = max(2, min(size * 2 // 3, _MAX_TRAIN), size // _MAX_TRAIN) if calm else 2
            step, end = self.stride * mss if calm else mss, min(limit, sent + room * mss)
            for start in range(sent, end, step):
                self._transmit(start, min(start + step, end), fresh=True)
            self.sent = max(sent, end)
        if defers or self.in_flight >= size:
            self.limited_until = self.sent

    def _transmit(self, start: int, end: int, *, fresh: bool) -> None:
        segments = (end - start - 1) // self.path.mss + 1
        self.in_flight += segments
        self.window.sent += segments
        if not self.link.send(self.now_s, start, end, segments, self.written, fresh=fresh):
            self.faulted.append((self.link.serial - 1, self.now_s, start, end))

    def _arrive(self, flight: Flight) -> bool:
        """Deliver a flight; False if the receiver delays its ACK."""
        self.now_s, serial, start, end, segments, sent_s, _ = flight
        self.delivered.append(flight)
        was_limited = self.acked < self.limited_until
        overtook = self.faulted and self.faulted[0][0] <= serial
        if start != self.acked or overtook or self.sacked or self.recovering_until is not None:
            self._arrive_amid_loss(flight)
        else:
            self.acked = end
            self.unreported += segments
            if self.unreported < self.stride and end < self.next_gate and self.link.flights:
                return False
            self.in_flight -= self.unreported
            if was_limited:
                self.window.grow(self.unreported, self.now_s)
        self.smoothed_rtt_s += (self.now_s - sent_s - self.smoothed_rtt_s) / 8
        self.unreported = 0
        while self.acked >= self.next_gate:  # the next command travels with this ACK
            self.release += 1
            self.written = self.releases[self.release]
            self.next_gate = (
                self.gates[self.release + 1] if self.release + 1 < len(self.gates) else NEVER
            )
        return True

    def _arrive_amid_loss(self, flight: Flight) -> None:
        _, serial, start, end, segments, _, _ = flight
        before, acked_segments = self.acked, self.unreported
        self.in_flight -= self.unreported + self._explain(flight) * segments
        if start < self.acked or start in self.sacked:
            self.repeats.append(len(self.delivered) - 1)
        else:
            self.sacked[start] = end, segments
            self.to_resend.pop(start, None)
        while self.acked in self.sacked:
            self.acked, count = self.sacked.pop(self.acked)
            acked_segments += count
        if self.newest is None or serial > self.newest[1]:
            self.newest = flight
        if self.acked > before:
            self.probed, self.backoff = False, 0
        if self.recovering_until is not None and self.acked >= self.recovering_until:
            self.window.end_reduction()
            self.recovering_until = None
        self._recover(self.unreported + segments, advanced=self.acked > before)
        if acked_segments and not self.window.reducing and before < self.limited_until:
            self.window.grow(acked_segments, self.now_s)

    def _explain(self, flight: Flight) -> bool:
        """Learn from a flight that was delayed. True if it still counts as in flight."""
        _, serial, start, end, _, sent_s, _ = flight
        if serial in self.marked:
            self.marked.remove(serial)
            self.reordering_seen, self.reorder_steps = True, self.reorder_steps + 1
            self.unexplained -= 1
            if not self.unexplained:
                self.window.undo()
            return False
        if (
            self.faulted
            and self.faulted[0][0] <= serial
            and (serial, sent_s, start, end) in self.faulted
        ):
            self.faulted.remove((serial, sent_s, start, end))
            self.reordering_seen |= self.newest is not None and self.newest[1] > serial
        return True

    def _reorder_timer(self) -> float:
        """When the oldest transmission that a later one overtook has had its time."""
        serial, sent_s, _, _ = self.faulted[0]
        if self.newest is None or serial > self.newest[1]:
            return NEVER
        return sent_s + self.newest[0] - self.newest[5] + self._reorder_window_s() + _TIMER_SLACK_S

    def _reorder_window_s(self) -> float:
        sure = self.recovering_until is not None or len(self.sacked) >= _DUPLICATE_THRESHOLD
        if sure and not self.reordering_seen:
            return 0
        return min(self.path.rtt_s / 4 * (1 + self.reorder_steps), self.smoothed_rtt_s)

    def _recover(self, delivered: int, *, advanced: bool, expired: bool = False) -> None:
        """RACK: lost is what was sent a reordering window before something that has arrived."""
        faulted, newest, newly_lost = self.faulted, self.newest, False
        from_earlier = self.unexplained
        while faulted and newest and faulted[0][0] < newest[1]:
            if faulted[0][1] + self._reorder_window_s() > newest[5] and not expired:
                break
            self._mark_lost()
            newly_lost = True
        if newly_lost and self.recovering_until is None:
            self.recovering_until = self.sent
            self.unexplained -= from_earlier
            self.window.begin_reduction()
        if self.window.reducing:
            self.window.reduce(
                delivered, self.in_flight, recovering_well=advanced and not newly_lost
            )

    def _mark_lost(self) -> None:
        serial, _, start, end = self.faulted.popleft()
        self.in_flight -= 1
        self.marked.add(serial)
        self.unexplained += 1
        if start >= self.acked and start not in self.sacked:
            self.to_resend[start] = end

    def _time_out(self) -> None:
        """Nothing is on its way: probe the tail once, and after that start over."""
        if not self.probed and self.recovering_until is None:
            self.probed = True
            alone = self.in_flight == 1  # its ACK may merely be delayed
            self.now_s += 2 * self.smoothed_rtt_s + (_MIN_RTO_S if alone else _TIMER_SLACK_S)
            start, end = self.sent, min(self.written, self.sent + self.path.mss)
            if start < end <= self.acked + self.path.window_bytes:
                self.sent = end
                return self._transmit(start, end, fresh=True)
            return self._transmit(*self.faulted[-1][2:], fresh=False)
        self.timeouts += 1
        self.now_s += min((self.smoothed_rtt_s + _MIN_RTO_S) * 2**self.backoff, _MAX_RTO_S)
        self.backoff = min(self.backoff + 1, 10)
        while self.faulted:
            self._mark_lost()
        self.window.collapse(first=self.recovering_until is None)
        self.recovering_until = self.sent


def _initial_window(
    workload: Workload, path: Path, faults: Faults, congestion: str
) -> CongestionWindow:
    """The connection is taken to be long-lived, so a short capture is not mostly slow start."""
    kind = CONTROLS[congestion]
    control = kind(path.rtt_s) if kind else None
    size = min(
        path.capacity_segments, min(workload.most_in_flight, path.window_bytes) // path.mss + 2
    )
    if control and faults.event_rate:
        size = min(size, int(control.steady_window(faults.event_rate)) + 1)
    return CongestionWindow(control, size, path.capacity_segments)
