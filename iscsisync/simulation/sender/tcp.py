"""A closed-loop TCP sender after Linux: SACK, RACK and tail loss probes (RFC 8985), timeouts.

While no fault is near, segments travel in trains: batches that take one event each. They arrive in
order, and are kept short enough not to slow the ACK clock. A switch's buffer would feel their size,
so there they are no longer than the two segments that one ACK releases.
"""

from bisect import bisect_left
from collections import deque
from heapq import heappop, heappush
from math import inf
from operator import attrgetter

from iscsisync.common.columns import NEVER
from iscsisync.placement.memory import StreamMemory
from iscsisync.simulation.network.link import Bottleneck, Flight
from iscsisync.simulation.network.loss_model import LossModel
from iscsisync.simulation.network.path import OFFLOAD_S, NetworkPath
from iscsisync.simulation.sender.congestion.window import CongestionWindow
from iscsisync.simulation.workload.model import Workload

MIN_RTO_S, _MAX_RTO_S = 0.2, 120.0
_TIMER_SLACK_S = 0.002  # Linux adds this to its probe and reordering timers
_DUPLICATE_THRESHOLD = 3
_MAX_TRAIN = 16
_serial = attrgetter("serial")


class Sender:
    """One TCP sender. `delivered` collects six numbers per arrival, the columns of `Deliveries`."""

    def __init__(
        self,
        workload: Workload,
        path: NetworkPath,
        link: Bottleneck,
        loss_model: LossModel,
        window: CongestionWindow,
        memory: StreamMemory | None,
    ) -> None:
        self.path = path
        self.link = link
        self.loss_model = loss_model
        self.window = window
        self.memory = memory
        self.total, self.pipe = workload.size.bytes, path.pipe_segments
        self.gates, self.releases = workload.releases
        self.release = 0  # the index of the current release
        self.next_gate = self.gates[1] if len(self.gates) > 1 else NEVER
        self.written = self.releases[0]

        self.now_s = self.active_s = 0.0  # `active_s` is the last transmission or ACK
        self.last_sent_s = 0.0  # when new data was last sent
        self.wake_s: float = inf
        self.smoothed_rtt_s = path.rtt_s
        self.acked = self.sent = 0  # offsets: snd_una and snd_nxt
        self.serial = self.resent = 0  # segments sent so far, and the retransmissions among them
        self.in_flight = 0  # segments neither delivered nor marked lost
        self.travelling = 0  # flights that will reach the receiver
        self.unreported = 0  # segments that the receiver has, but has not acknowledged
        self.stride = 2  # the receiver acknowledges this many at a time
        self.limited_until = 0  # the window grows only if it was full while these bytes were sent

        self.sacked: dict[int, Flight] = {}  # by start
        self.faulted: deque[Flight] = deque()  # dropped, delayed or discarded; not yet marked lost
        self.marked: set[int] = set()  # the serial numbers marked lost
        self.unexplained = 0  # segments marked lost in this recovery that have not turned up
        self.to_resend: dict[int, int] = {}  # start -> end
        self.resend_order: list[int] = []  # a heap of those starts, and of some stale ones
        # the most recently sent flight that was delivered out of order
        self.newest: Flight | None = None
        self.newest_rtt_s = 0.0
        self.recovering_until: int | None = None
        self.reorder_steps = 0  # how often a segment was marked lost too soon
        self.reordering_seen = self.probed = False
        self.backoff = 0  # timeouts in a row
        self.timed_out = False  # this recovery began with, or has had, a timeout
        self.doubts_timeout = self.tries_new_data = False  # the two steps of F-RTO (RFC 5682)

        self.delivered: list[float] = []
        self.repeats: list[int] = []  # the orders of arrivals whose bytes had come before
        self.lost: list[tuple[int, int]] = []  # the first transmissions that the network lost
        self.timeouts = self.dropped = self.overflowed = self.discarded = 0

    def begin(self, now_s: float) -> None:
        self.now_s = self.wake_s = now_s
        self.window.restart_rounds()
        self.link.wake_at(self, now_s)

    def stop_at(self, offset: int) -> None:
        """Send nothing beyond an offset, which must not have been passed yet."""
        self.total, self.written = offset, min(self.written, offset)

    @property
    def is_asleep(self) -> bool:
        """Whether only a timer as long as a timeout can make this sender continue."""
        return not self.travelling and self.active_s + MIN_RTO_S <= self.wake_s < inf

    # Events

    def arrive(self, now_s: float, flight: Flight) -> None:
        self.travelling -= 1
        if self.acked >= self.total:
            return
        self.now_s = now_s
        if self.memory and not self.memory.admits(flight.start, flight.end, flight.written):
            self.discarded += flight.segments
            self._miss(flight)
        else:
            order = self.link.arrivals
            self.delivered += (
                flight.start,
                flight.end,
                order,
                now_s,
                flight.written,
                flight.serial,
            )
            if not self._deliver(flight):
                return
            self._send()
        if self.faulted or self.wake_s < inf:
            self._set_timer()

    def lose(self, now_s: float, flight: Flight) -> None:
        """Handle a flight that a loss burst took, at the time when its ACK would have come."""
        self.travelling -= 1
        self.dropped += flight.segments
        if self.acked < self.total:
            self.now_s = now_s
            self._note_lost(flight)
            self._miss(flight)
            self._set_timer()

    def wake(self, now_s: float) -> None:
        if now_s != self.wake_s or self.acked >= self.total:
            return  # the timer has been reset
        self.now_s, self.wake_s = now_s, inf
        if self.faulted and self._reorder_timer() <= now_s:
            self._recover(0, advanced=False, expired=True)
        elif self._loss_timer() <= now_s:
            self._time_out()
        self._send()
        self._set_timer()

    def _set_timer(self) -> None:
        due_s = self._next_timer()
        if due_s < self.now_s:
            due_s = self.now_s
        if due_s != self.wake_s:
            self.wake_s = due_s
            if due_s < inf:
                self.link.wake_at(self, due_s)

    def _next_timer(self) -> float:
        if not self.faulted:
            return inf
        due_s = self._reorder_timer()
        return due_s if due_s < inf else self._loss_timer()

    # Sending

    def _send(self) -> None:
        size, mss = self.window.size, self.path.mss
        while self.to_resend and self.in_flight < size and not self.tries_new_data:
            self._resend()
        room = size - self.in_flight
        if room <= 0:
            self.limited_until = self.sent
            return
        sent, limit = self.sent, self._limit()
        if sent >= limit:
            return
        end = sent + room * mss
        if end >= limit:
            end = limit
        elif 3 * room < size and self._defers(room):
            self.limited_until = sent
            return
        flight = min(size, self.in_flight + (limit - sent) // mss + 1)
        if self._is_calm(room if room < flight else flight, flight, 2 * flight + 1):
            self.stride = self._train(flight)
            step = self.stride * mss
        else:
            self.stride, step = 2, mss
        while sent + step < end:
            self._transmit(sent, sent + step, fresh=True)
            sent += step
        self._transmit(sent, end, fresh=True)
        self.sent, self.last_sent_s = end, self.now_s
        if self.in_flight >= size:
            self.limited_until = end

    def _defers(self, room: int) -> bool:
        """Return whether to wait for more room in the window, as tcp_tso_should_defer does."""
        return (
            self.recovering_until is None
            and self.now_s - self.last_sent_s <= OFFLOAD_S
            and room < self.path.offload_segments(self.window.size / self.smoothed_rtt_s)
        )

    def _is_calm(self, batch: int, flight: int, ahead: int) -> bool:
        """Return whether a batch may go in trains: no fault is within `ahead` transmissions."""
        return (
            self.recovering_until is None
            and not self.faulted
            and self.loss_model.next_fault - self.serial >= ahead
            and self.link.is_safe(self.now_s, batch, flight)
        )

    def _limit(self) -> int:
        """Return the offset up to which the application and the receive window allow sending."""
        offered = self.acked + self.path.window_bytes
        if self.written <= offered:
            return self.written
        # Silly window avoidance: leave room for part of a segment unused.
        return offered - (offered - self.sent) % self.path.mss

    def _train(self, flight: int) -> int:
        """Return the longest train that keeps the link busy, or is short against a round trip."""
        if self.window.is_starting or self.link.buffer_bytes is not None:
            return 2
        harmless = max(2, flight - self.pipe - 2, self.pipe // _MAX_TRAIN)
        return min(harmless, max(2, min(flight * 2 // 3, _MAX_TRAIN), flight // _MAX_TRAIN))

    def _resend(self) -> None:
        start = heappop(self.resend_order)
        while start not in self.to_resend:
            start = heappop(self.resend_order)
        self._transmit(start, self.to_resend.pop(start), fresh=False)

    def _transmit(self, start: int, end: int, *, fresh: bool) -> Flight:
        """Send one flight. It may have several segments only if no fault is due."""
        segments, serial = (end - start - 1) // self.path.mss + 1, self.serial
        flight = Flight(serial, start, end, segments, self.now_s, self.written, None, 0, fresh)
        self.serial += segments
        self.in_flight += segments
        self.window.sent += segments
        self.active_s = self.now_s
        delay_s: float | None = 0.0
        if serial >= self.loss_model.next_fault:
            delay_s = self.loss_model.delay_s(flight, self.resent)
        if not fresh:
            self.resent += 1
        if delay_s is None:
            self.dropped += 1
        elif self.link.carry(self, flight, self.path.rtt_s + delay_s):
            self.travelling += 1
            if delay_s:
                self.faulted.append(flight)
            return flight
        else:
            self.overflowed += segments
        self._note_lost(flight)
        self.faulted.append(flight)
        return flight

    def _note_lost(self, flight: Flight) -> None:
        if flight.is_fresh:
            self.lost.append((flight.start, flight.end))

    # Acknowledgements

    def _deliver(self, flight: Flight) -> bool:
        """Handle a flight's arrival. Return False if the receiver delays its ACK."""
        overtook = self.faulted and self.faulted[0].serial <= flight.serial
        if (
            flight.start != self.acked
            or overtook
            or self.sacked
            or self.recovering_until is not None
        ):
            self._deliver_amid_loss(flight)
        else:
            was_limited = self.acked < self.limited_until
            self.acked = flight.end
            self.unreported += flight.segments
            if self.unreported < self.stride and flight.end < self.next_gate and self.travelling:
                return False
            self.in_flight -= self.unreported
            self.probed = False
            if was_limited:
                self.window.grow(self.unreported, self.now_s)
        self._sample(flight, self.unreported)
        self.unreported, self.active_s = 0, self.now_s
        while self.acked >= self.next_gate:  # the next command travels with this ACK
            self.release += 1
            self.written = min(self.releases[self.release], self.total)
            is_last = self.release + 1 == len(self.gates)
            self.next_gate = NEVER if is_last else self.gates[self.release + 1]
        return True

    def _sample(self, flight: Flight, delivered: int) -> None:
        """Update the round-trip estimate from an ACK whose last flight is this one."""
        rtt_s = self.now_s - flight.sent_s
        self.smoothed_rtt_s += (rtt_s - self.smoothed_rtt_s) / 8
        if self.window.is_starting and self.recovering_until is None:
            self.window.watch_start(self.now_s, rtt_s, self.acked, self.sent)

    def _deliver_amid_loss(self, flight: Flight) -> None:
        before, acked_segments = self.acked, self.unreported
        self.in_flight -= self.unreported
        if self._explain(flight):
            self.in_flight -= flight.segments
        self.unreported += flight.segments
        if flight.start < self.acked or flight.start in self.sacked:
            self.repeats.append(self.link.arrivals)
        else:
            self.sacked[flight.start] = flight
            self.to_resend.pop(flight.start, None)
        while self.acked in self.sacked:
            filled = self.sacked.pop(self.acked)
            self.acked, acked_segments = filled.end, acked_segments + filled.segments
        if self.newest is None or flight.serial > self.newest.serial:
            self.newest, self.newest_rtt_s = flight, self.now_s - flight.sent_s

        advanced = self.acked > before
        if advanced:
            self.probed, self.backoff = False, 0
        if self.recovering_until is not None and self.acked >= self.recovering_until:
            self.window.end_reduction()
            self.recovering_until, self.timed_out = None, False
        # The first ACK after a timeout is answered with new data, in case nothing was lost.
        self.tries_new_data = (
            self.doubts_timeout and self.timed_out and advanced and self.sent < self._limit()
        )
        if self.tries_new_data:
            self.recovering_until = self.sent
        self.doubts_timeout = False
        self._recover(self.unreported, advanced=advanced)
        if acked_segments and not self.window.reducing and before < self.limited_until:
            self.window.grow(acked_segments, self.now_s)

    def _miss(self, flight: Flight) -> None:
        """Handle a flight that gets no ACK, because a burst took it or the receiver had no room."""
        if flight.serial not in self.marked:
            row = bisect_left(self.faulted, flight.serial, key=_serial)
            if row == len(self.faulted) or self.faulted[row] is not flight:
                self.faulted.insert(row, flight)
        if self.unreported and not self.travelling:  # no later segment brings the delayed ACK
            self.in_flight -= self.unreported
            self.unreported = 0
            self._send()

    def _explain(self, flight: Flight) -> bool:
        """Note any reordering that an acknowledged transmission reveals.

        Return False if the sender had declared the transmission lost, and so no longer counted it
        as in flight. Once every such loss has proved false, the window reduction is undone.
        """
        if flight.serial in self.marked:
            self.marked.remove(flight.serial)
            self.reordering_seen, self.reorder_steps = True, self.reorder_steps + 1
            self.unexplained -= 1
            if not self.unexplained:
                self.window.undo()
            return False
        if self.faulted and self.faulted[0].serial <= flight.serial and flight in self.faulted:
            self.faulted.remove(flight)
            self.reordering_seen |= self.newest is not None and self.newest.serial > flight.serial
        return True

    # Finding losses

    def _reorder_timer(self) -> float:
        """Return when the oldest overtaken transmission will be declared lost."""
        oldest = self.faulted[0]
        if self.newest is None or oldest.serial > self.newest.serial:
            return inf
        return oldest.sent_s + self.newest_rtt_s + self._reorder_window_s() + _TIMER_SLACK_S

    def _reorder_window_s(self) -> float:
        sure = self.recovering_until is not None or len(self.sacked) >= _DUPLICATE_THRESHOLD
        if sure and not self.reordering_seen:
            return 0
        return min(self.path.rtt_s / 4 * (1 + self.reorder_steps), self.smoothed_rtt_s)

    def _recover(self, delivered: int, *, advanced: bool, expired: bool = False) -> None:
        """Detect losses as RACK does: a flight is lost if one sent well after it has arrived."""
        faulted, newest, newly_lost = self.faulted, self.newest, False
        from_earlier = self.unexplained
        while faulted and newest and faulted[0].serial < newest.serial:
            if faulted[0].sent_s + self._reorder_window_s() > newest.sent_s and not expired:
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
        flight = self.faulted.popleft()
        self.in_flight -= flight.segments
        self.window.lost += flight.segments
        self.marked.add(flight.serial)
        self.unexplained += 1
        if flight.start >= self.acked and flight.start not in self.sacked:
            self.to_resend[flight.start] = flight.end
            heappush(self.resend_order, flight.start)

    def _may_probe(self) -> bool:
        return not self.probed and self.recovering_until is None

    def _loss_timer(self) -> float:
        """Return when the probe or the timeout is due. It matters only if no ACK is on its way."""
        if self.travelling or not self.faulted or self._reorder_timer() < inf:
            return inf
        if self._may_probe():
            alone = self.in_flight == 1  # its ACK may merely be delayed
            return (
                self.active_s + 2 * self.smoothed_rtt_s + (MIN_RTO_S if alone else _TIMER_SLACK_S)
            )
        rto_s: float = (self.smoothed_rtt_s + MIN_RTO_S) * 2**self.backoff
        return self.active_s + min(rto_s, _MAX_RTO_S)

    def _time_out(self) -> None:
        """Handle the loss timer: send one tail loss probe, and after that time out."""
        if self._may_probe():
            self.probed = True
            start, end = self.sent, min(self.written, self.sent + self.path.mss)
            is_new = start < end <= self.acked + self.path.window_bytes
            last = self.faulted[-1]
            self._transmit(*((start, end) if is_new else (last.start, last.end)), fresh=is_new)
            self.sent = end if is_new else start
            return
        self.timeouts += 1
        while self.faulted:
            self._mark_lost()
        is_new_recovery = self.recovering_until is None
        self.window.collapse(first=is_new_recovery or (self.timed_out and not self.backoff))
        self.doubts_timeout, self.tries_new_data = is_new_recovery or self.backoff > 0, False
        self.backoff = min(self.backoff + 1, 10)
        self.recovering_until, self.timed_out = self.sent, True
