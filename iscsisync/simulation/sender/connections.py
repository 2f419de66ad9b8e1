"""Connections that share a bottleneck, and send their workloads again and again.

The congestion windows live on from one sending to the next, so that after a warm-up the trials are
parts of long-lived connections, however short the workload. A **pass** sends each workload once and
waits for the last byte. A **stretch** sends them round and round with no pause, and is cut into
trials afterwards: there, no connection waits for another, and no queue runs empty.
"""

from dataclasses import replace
from random import Random

import numpy as np

from iscsisync.placement.memory import Memory
from iscsisync.simulation.network.link import Bottleneck
from iscsisync.simulation.network.loss_model import Aim, AimedLossModel, LossModel
from iscsisync.simulation.network.path import QUEUE_BYTES, Faults, hits
from iscsisync.simulation.sender.congestion import starting_window, steady_window
from iscsisync.simulation.sender.congestion.window import INITIAL_SEGMENTS, CongestionWindow
from iscsisync.simulation.sender.cross_traffic import CrossTraffic
from iscsisync.simulation.sender.flows import (
    Counts,
    Flow,
    Sending,
    Transfer,
    deliveries_of,
    sender_for,
)
from iscsisync.simulation.sender.tcp import MIN_RTO_S, Sender

_WARM_UP_LOSSES, _WARM_UP_PIPES = 12, 40
_MOST_WARM_UP_SEGMENTS, _MOST_WARM_UP_PASSES = 200_000, 40
_FULL_FLIGHTS = 3  # a new connection's window is full within this many flights
_FLIGHTS_BESIDE_A_START = 12  # what each other connection sends during a start
_LEAD_FLIGHTS = 6  # unmeasured flights before a stretch, at least
_SETTLING_S = 2 * MIN_RTO_S
_MOST_ASLEEP = 0.25  # with a larger share of connections in a timeout, their return matters
_MOST_SHARES = 8  # the most fair shares that a connection can get in a stretch


class Connections:
    def __init__(
        self,
        flows: dict[int, Flow],
        faults: Faults,
        congestion: str,
        memory: Memory | None,
        most: int = 0,
    ) -> None:
        """Each flow's number goes into its seed. All flows begin in slow start.

        `most` limits each window, where the bottleneck's queue holds other connections too.
        """
        self._flows, self._faults = flows, faults
        self._congestion, self._memory = congestion, memory
        self._busiest = max(flows, key=lambda index: flows[index].segments)
        self._link_path = flows[self._busiest].path
        self._capacity = self._link_path.capacity_segments(
            faults.switch_buffer_bytes or QUEUE_BYTES
        )
        self._fair_share = self._most = most or max(2, self._capacity // len(flows))
        if faults.switch_buffer_bytes:  # nothing but loss tells a sender that the queue is full
            self._most = 2 * max(flow.most_in_flight for flow in flows.values()) + INITIAL_SEGMENTS
        self._windows = {
            index: starting_window(congestion, flow.path, self._most)
            for index, flow in flows.items()
        }
        self._now_s = 0.0

    @property
    def can_outgrow_start(self) -> bool:
        """Whether a window may ever need to be larger than a new connection's."""
        needs = (flow.most_in_flight for flow in self._flows.values())
        return self._congestion != "none" and max(needs) > INITIAL_SEGMENTS

    def warm_up(self, seed: tuple[int, ...]) -> None:
        """Start from the steady-state windows of a formula, and send until they are forgotten."""
        rate, affordable = self._faults.event_rate, _MOST_WARM_UP_SEGMENTS // len(self._flows)
        if self._set_steady_windows(seed):
            is_worth_it = rate * affordable >= _WARM_UP_LOSSES and self.can_outgrow_start
            segments = int(_WARM_UP_LOSSES / rate) if is_worth_it else 0
        else:  # BBR has to find the rate for itself
            pipe = self._link_path.pipe_segments // len(self._flows) + INITIAL_SEGMENTS
            segments = 0 if self._congestion == "none" else min(_WARM_UP_PIPES * pipe, affordable)
        self.go_on(seed, segments)

    def _set_steady_windows(self, seed: tuple[int, ...]) -> bool:
        """Set each window to its steady state. Return False if no formula gives that."""
        rng = Random(repr(seed))
        for index, flow in self._flows.items():
            needed = flow.most_in_flight
            if self._faults.switch_buffer_bytes:  # each window is somewhere between two losses
                needed = min(needed, max(2, round(self._fair_share * (1 - rng.random() / 3))))
            window = steady_window(
                self._congestion, flow.path, self._most, needed, self._faults.event_rate
            )
            if window is None:
                return False
            self._windows[index] = window
        return True

    def skip_ahead(self, seed: tuple[int, ...]) -> None:
        """Like `warm_up`, but calculate the windows without sending where that is possible."""
        if self._faults.switch_buffer_bytes or not self._faults.drop_rate:
            self._set_steady_windows(seed)
            return
        flows = list(self._flows.values())
        rng = Random(repr(seed))
        cross_traffic = CrossTraffic(flows, self._congestion, self._faults.event_rate)
        fast_forwards = list(filter(None, map(cross_traffic.fast_forward, flows)))
        if not fast_forwards:
            return self.warm_up(seed)
        for fast_forward in fast_forwards:
            fast_forward.warm_up(rng)
        self._now_s = max(fast_forward.now_s for fast_forward in fast_forwards)
        for index, fast_forward in zip(self._flows, fast_forwards, strict=True):
            fast_forward.window.postpone(self._now_s - fast_forward.now_s)
            self._windows[index] = fast_forward.window

    def go_on(self, seed: tuple[int, ...], segments: int) -> None:
        """Send about this many segments of the busiest flow, only to advance the windows."""
        busiest = self._flows[self._busiest].segments
        for number in range(min(-(-segments // busiest), _MOST_WARM_UP_PASSES)):
            left = segments - number * busiest
            flows = {
                index: replace(flow, workload=flow.workload.head(left * flow.path.mss))
                for index, flow in self._flows.items()
            }
            self._finish(flows, *self._begin(flows, (*seed, number)))

    def state(self) -> tuple[CongestionWindow, float]:
        """Return a copy of the busiest connection's window, and the time."""
        return self._windows[self._busiest].duplicate(), self._now_s

    def send(self, seed: tuple[int, ...], named: dict[int, tuple[int, ...]]) -> Sending:
        """Send one pass. `named` has, by flow, the numbers of the segments to drop."""
        return self._finish(self._flows, *self._begin(self._flows, seed, named))

    def start(self, seed: tuple[int, ...], most_segments: int) -> Sending:
        """Restart the busiest connection while the others continue. Its transfer is listed first.

        Its first loss hits a header. That loss comes at random, but within `most_segments`, and no
        later than when the window has grown to all that the workload needs.
        """
        flow = self._flows[self._busiest]
        workload, mss = flow.workload, flow.path.mss
        needed = min(flow.most_in_flight, self._most, self._capacity)
        limit = min(most_segments, _FULL_FLIGHTS * needed)
        segments = min(limit, next(hits((*seed, self._busiest, 1, 0), self._faults.event_rate)))
        lead = 1 + segments * mss
        tail = _FULL_FLIGHTS * mss * min(needed, segments + INITIAL_SEGMENTS)
        if lead + tail > workload.size.bytes // 2:
            passes = min(_MOST_WARM_UP_PASSES, (lead + tail) // workload.size.bytes + 2)
            workload = workload.repeated(passes)
        # The workload is shifted, so that it has a header where the loss comes.
        starts = workload.spans.start
        header = int(starts[min(int(np.searchsorted(starts, lead)), len(starts) - 1)])
        lead = min(lead, header)
        flows = {
            self._busiest: replace(flow, workload=workload.between(header - lead, header + tail))
        }
        for index, other in self._flows.items():
            if index != self._busiest:
                flight = min(self._windows[index].size, other.most_in_flight)
                size = _FLIGHTS_BESIDE_A_START * flight * other.path.mss
                times = min(_MOST_WARM_UP_PASSES, size // other.workload.size.bytes + 1)
                flows[index] = replace(other, workload=other.workload.looped(times).head(size))
        self._windows[self._busiest] = starting_window(self._congestion, flow.path, self._most)
        return self._finish(flows, *self._begin(flows, seed, aimed=lead))

    def stretch(self, seed: tuple[int, ...], trials: int, share: float) -> Sending:
        """Send a stretch of `trials` trials, each of which has `share` of a pass's bytes."""
        sizes = [flow.workload.size.bytes for flow in self._flows.values()]
        trial_bytes = max(1, round(share * sum(sizes)))
        length = trials * trial_bytes
        flights = sum(min(self._fair_share, f.most_in_flight) for f in self._flows.values())
        lead = max(length // 4, _LEAD_FLIGHTS * flights * self._link_path.mss)
        most = length + max(length, lead)
        times = min(most // max(sizes), _MOST_SHARES * most // sum(sizes)) + 2
        looped = {id(flow.workload): flow.workload for flow in self._flows.values()}
        looped = {key: workload.looped(times) for key, workload in looped.items()}
        flows = {i: replace(f, workload=looped[id(f.workload)]) for i, f in self._flows.items()}
        link, senders = self._begin(flows, seed)

        link.run_for(lead)
        if any(sender.is_asleep for sender in senders):
            link.run(lambda: link.arrived_bytes >= length or link.now_s > self._now_s + _SETTLING_S)
        before, edges = Counts.of(senders), [link.arrivals + 1]
        for _ in range(trials):
            link.run_for(trial_bytes)
            edges.append(link.arrivals + 1)
        counts, took_s = Counts.of(senders) - before, link.now_s - self._now_s
        # This many connections would be in a timeout at once, if timeouts continued at this rate.
        asleep = sum(sender.is_asleep for sender in senders) * MIN_RTO_S / took_s
        is_long_enough = took_s > _SETTLING_S or asleep <= _MOST_ASLEEP * len(senders)

        for (index, flow), sender in zip(flows.items(), senders, strict=True):
            flows[index] = replace(flow, workload=flow.workload.head(max(1, sender.sent)))
            sender.stop_at(flows[index].workload.size.bytes)
        return Sending(self._finish(flows, link, senders).transfers, counts, edges, is_long_enough)

    def _begin(
        self,
        flows: dict[int, Flow],
        seed: tuple[int, ...],
        named: dict[int, tuple[int, ...]] | None = None,
        aimed: int | None = None,
    ) -> tuple[Bottleneck, list[Sender]]:
        """Create and start the senders. `aimed` is the offset of the busiest flow's first loss."""
        link, senders = Bottleneck(self._link_path, self._faults, seed), []
        for index, flow in flows.items():
            faults = replace(self._faults, drop_segments=(named or {}).get(index, ()))
            arguments = flow.path, faults, (*seed, index)
            if aimed is not None and index == self._busiest:
                loss_model: LossModel = AimedLossModel(
                    *arguments, Aim(aimed, link, is_first_loss=True)
                )
            else:
                loss_model = LossModel(*arguments)
            memory, window = None, self._windows[index]
            if self._memory:
                memory = self._memory.for_stream(flow.workload.layout, flow.path.mss)
            senders.append(
                sender_for(window)(flow.workload, flow.path, link, loss_model, window, memory)
            )
            senders[-1].begin(self._now_s)
        return link, senders

    def _finish(self, flows: dict[int, Flow], link: Bottleneck, senders: list[Sender]) -> Sending:
        link.run()
        began_s, self._now_s = self._now_s, max(sender.now_s for sender in senders)
        transfers = []
        for flow, sender in zip(flows.values(), senders, strict=True):
            assert sender.acked >= sender.total, "the simulated sender has stalled"
            sender.window.end_reduction()
            transfers.append(Transfer(flow, deliveries_of(sender, began_s), sender.lost))
        return Sending(transfers, Counts.of(senders))
