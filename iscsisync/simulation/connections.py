"""Connections that share a bottleneck, and send their workloads again and again.

Each pass is a trial. The congestion windows live on from one to the next, so that after a warm-up
the trials are stretches of long-lived connections, however short the workload.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random

import numpy as np

from iscsisync.base.columns import Array, Table
from iscsisync.placement.memory import Memory
from iscsisync.simulation.congestion import starting_window, steady_window
from iscsisync.simulation.congestion.bbr import Bbr
from iscsisync.simulation.congestion.window import INITIAL_SEGMENTS, CongestionWindow
from iscsisync.simulation.fate import Aim, AimedFate, Fate
from iscsisync.simulation.link import Bottleneck
from iscsisync.simulation.network import Faults, Path
from iscsisync.simulation.paced import PacedSender
from iscsisync.simulation.sender import Sender
from iscsisync.simulation.skipping import Skipper
from iscsisync.simulation.workload import Workload

_WARM_UP_LOSSES, _WARM_UP_PIPES = 12, 40
_MOST_WARM_UP_SEGMENTS, _MOST_WARM_UP_PASSES = 200_000, 40
_FULL_FLIGHTS = 3  # within so many, a new connection's window has grown to all that it needs


@dataclass
class Flow:
    workload: Workload
    path: Path
    lossy: bool = True
    receiver: int = 0  # its address
    group: int = 0  # those of one group go to one receiver at the same time

    @cached_property
    def segments(self) -> int:
        return -(-self.workload.size.bytes // self.path.mss)

    @property
    def most_segments(self) -> int:
        """Return a bound of the first transmissions, which allows for a short one a PDU."""
        return self.segments + len(self.workload.pdus)

    @cached_property
    def most_in_flight(self) -> int:
        """Return how many segments the workload and the window allow in flight."""
        return min(self.workload.most_in_flight, self.path.window_bytes) // self.path.mss + 2


class Deliveries(Table):
    """What reached the receiver and was kept, in that order. A row may be a train of segments."""

    start: Array
    end: Array
    order: Array  # among the arrivals of all the connections
    time_ns: Array  # since the pass began
    written: Array  # how much the application had handed to TCP when it was sent
    repeated: Array  # these bytes had arrived before


@dataclass
class Transfer:
    deliveries: Deliveries
    sent_segments: int
    dropped_segments: int
    discarded_segments: int
    timeouts: int


class Connections:
    def __init__(
        self,
        flows: dict[int, Flow],
        faults: Faults,
        congestion: str,
        memory: Memory | None,
        sharers: int = 0,
    ) -> None:
        """The flows are by their numbers, which go into their seeds. They begin in slow start.

        `sharers` is the number of connections in the bottleneck's queue, if it has others too.
        """
        self._flows, self._faults = flows, faults
        self._congestion, self._memory = congestion, memory
        self._link_path = max(flows.values(), key=lambda flow: flow.segments).path
        self._most = max(2, self._link_path.capacity_segments // (sharers or len(flows)))
        self._windows = [starting_window(congestion, f.path, self._most) for f in flows.values()]
        self._now_s = 0.0

    @property
    def can_outgrow_start(self) -> bool:
        """Whether a window may ever need to be larger than a new connection's."""
        needs = (flow.most_in_flight for flow in self._flows.values())
        return self._congestion != "none" and max(needs) > INITIAL_SEGMENTS

    def warm_up(self, seed: tuple[int, ...]) -> None:
        """Begin where a formula puts long-lived ones, and go on until that is forgotten."""
        rate, flows = self._faults.event_rate, self._flows.values()
        steady = [
            steady_window(self._congestion, f.path, self._most, f.most_in_flight, rate)
            for f in flows
        ]
        affordable = _MOST_WARM_UP_SEGMENTS // len(flows)
        if all(steady):
            self._windows = [window for window in steady if window]
            is_worth_it = rate * affordable >= _WARM_UP_LOSSES and self.can_outgrow_start
            segments = int(_WARM_UP_LOSSES / rate) if is_worth_it else 0
        else:  # BBR has to find the rate for itself
            pipe = self._link_path.pipe_segments // len(flows) + INITIAL_SEGMENTS
            segments = 0 if self._congestion == "none" else min(_WARM_UP_PIPES * pipe, affordable)
        self.go_on(seed, segments)

    def skip_ahead(self, seed: tuple[int, ...]) -> None:
        """Do what `warm_up` does, but for rare losses, and without sending where that can be."""
        chance, skippers = Random(repr(seed)), self.skippers()
        if not skippers:
            return self.warm_up(seed)
        for skipper in skippers:
            skipper.settle(chance)
        self._windows = [skipper.window for skipper in skippers]
        self._now_s = max(skipper.now_s for skipper in skippers)

    def skippers(self) -> list[Skipper]:
        """Return a new one for each connection; none unless their windows follow losses."""
        rate, skippers = self._faults.event_rate, []
        for flow in self._flows.values():
            needed, path = flow.most_in_flight, flow.path
            window = steady_window(self._congestion, path, self._most, needed, rate)
            if window:
                skippers.append(Skipper(window, path, needed, rate))
        return skippers

    def go_on(self, seed: tuple[int, ...], segments: int) -> None:
        """Send about so many segments of the busiest flow, for the windows' sake alone."""
        busiest = max(flow.segments for flow in self._flows.values())
        for number in range(min(-(-segments // busiest), _MOST_WARM_UP_PASSES)):
            left = segments - number * busiest
            flows = {
                index: replace(flow, workload=flow.workload.head(left * flow.path.mss))
                for index, flow in self._flows.items()
            }
            self._send(flows, (*seed, number), {})

    def state(self) -> tuple[CongestionWindow, float]:
        """Return a copy of the first connection's window, and the time."""
        return deepcopy(self._windows[0]), self._now_s

    def start(self, seed: tuple[int, ...], most_segments: int) -> list[tuple[Flow, Transfer]]:
        """Return the beginning of new connections, each of whose first loss hits a header.

        The loss comes when chance has it, but within `most_segments`, and no later than the window
        has grown to all that the workload needs. The workload is shifted to have a header there.
        """
        flows, aims, faults = {}, {}, self._faults
        for index, flow in self._flows.items():
            limit = min(most_segments, _FULL_FLIGHTS * flow.most_in_flight)
            segments = min(limit, next(faults.drops((*seed, index, 1), limit)))
            lead, mss = 1 + segments * flow.path.mss, flow.path.mss
            tail = _FULL_FLIGHTS * mss * min(flow.most_in_flight, segments + INITIAL_SEGMENTS)
            workload = flow.workload
            passes = min(_MOST_WARM_UP_PASSES, (lead + tail) // workload.size.bytes + 2)
            if lead + tail > workload.size.bytes // 2:
                workload = workload.repeated(passes)
            starts = workload.spans.start
            header = int(starts[min(int(np.searchsorted(starts, lead)), len(starts) - 1)])
            lead = min(lead, header)
            flows[index] = replace(flow, workload=workload.between(header - lead, header + tail))
            burst_bytes = round((faults.burst or 1) - 1) * mss
            aims[index] = Aim(lead, lead + 1 + burst_bytes, is_first_loss=True)
        return list(zip(flows.values(), self._send(flows, seed, {}, aims), strict=True))

    def send(
        self, seed: tuple[int, ...], named: dict[int, tuple[int, ...]]
    ) -> list[tuple[Flow, Transfer]]:
        """Return one pass. `named` has the segments to drop for some of the flows."""
        return list(zip(self._flows.values(), self._send(self._flows, seed, named), strict=True))

    def _send(
        self,
        flows: dict[int, Flow],
        seed: tuple[int, ...],
        named: dict[int, tuple[int, ...]],
        aims: dict[int, Aim] | None = None,
    ) -> list[Transfer]:
        link, senders, began_s = Bottleneck(self._link_path), [], self._now_s
        for (index, flow), window in zip(flows.items(), self._windows, strict=True):
            faults = replace(self._faults, drop_segments=named.get(index, ()))
            chance = flow.path, faults, (*seed, index), flow.most_segments
            fate = AimedFate(*chance, aims[index]) if aims else Fate(*chance)
            memory = (
                self._memory.for_stream(flow.workload.layout, flow.path.mss)
                if self._memory
                else None
            )
            senders.append(sender_for(window)(flow.workload, flow.path, link, fate, window, memory))
            senders[-1].begin(began_s)
        link.run()
        self._now_s = max(sender.now_s for sender in senders)
        return [_transfer(sender, began_s) for sender in senders]


def sender_for(window: CongestionWindow) -> type[Sender]:
    return PacedSender if isinstance(window, Bbr) else Sender


def deliveries_of(sender: Sender, began_s: float) -> Deliveries:
    start, end, order, acked_s, written = np.array(sender.delivered).reshape(-1, 5).T
    time_ns = (acked_s - began_s - sender.path.rtt_s / 2) * 1e9
    columns = (column.astype(np.int64) for column in (start, end, order, time_ns, written))
    return Deliveries(*columns, np.isin(order, sender.repeats))  # type: ignore[call-arg]


def _transfer(sender: Sender, began_s: float) -> Transfer:
    assert sender.acked >= sender.total, "the simulated sender has stalled"
    sender.window.end_reduction()
    counts = sender.serial, sender.fate.dropped, sender.discarded, sender.timeouts
    return Transfer(deliveries_of(sender, began_s), *counts)
