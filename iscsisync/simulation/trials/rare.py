"""Sample loss episodes one by one, where too few of a trial's losses would hit a header.

A **probe** picks a byte, and sends only the flights around it, from the window that a long-lived
connection would have there. The segment with that byte is lost; all others are lost by chance, at
the drop rate p. The probe ends with that episode.

Let q(s) be the chance that the byte picked lies in segment s. An episode can come about through
any of its lost segments, so it gets the weight

    p / (the sum of q(s) over its lost segments)

Then the mean of a weight times a figure, over the probes, is that figure's expected sum over the
episodes of one trial. This holds for any q that is nowhere 0 (the Mecke formula for a Poisson
process), so q can favour what buffers most. A **round** has one probe of each of three kinds, and q
is their average:

    any byte alike, in a large flight     for `in-order`, which holds a flight behind every loss
    any header alike, in a large flight   for `length-only`, which does so behind a header
    a header by the size of its PDU       for the other schemes, which hold about that PDU

A header is picked by its first or its last byte, since it may lie across two segments. A large
flight is picked from a few dozen windows, in proportion to their sizes; so for those kinds q has
the factor of this flight over their mean.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from random import Random

import numpy as np

from iscsisync.base.columns import NEVER, Array, following, min_from_here, running_max
from iscsisync.placement.memory import Memory
from iscsisync.simulation.congestion.window import CongestionWindow
from iscsisync.simulation.connections import (
    Connections,
    Deliveries,
    Flow,
    deliveries_of,
    sender_for,
)
from iscsisync.simulation.fate import Aim, AimedFate
from iscsisync.simulation.link import Bottleneck
from iscsisync.simulation.network import Faults
from iscsisync.simulation.sender import Sender

PROBES_A_ROUND = 3
_LEAD_FLIGHTS, _LEAD_SEGMENTS = 16, 300  # the lesser goes before the loss, and part of a flight
_WINDOWS_TO_PICK_FROM = 24
_TAIL_FLIGHTS = 20  # no episode lasts so long, so the workload is cut there


@dataclass(eq=False, slots=True)
class Probe:
    flow: Flow
    faults: Faults
    seed: tuple[int, ...]
    origin: int  # the offset in the flow's workload from which `part` is sent
    part: Flow
    aim: Aim  # in `part`
    window: CongestionWindow
    began_s: float
    largeness: float  # its flight over the mean

    def sender(self, memory: Memory | None) -> tuple[Sender, AimedFate]:
        """Return a new sender that has begun, and its fate. The link is yet to be run."""
        path, workload = self.flow.path, self.part.workload
        fate = AimedFate(path, self.faults, self.seed, self.part.most_segments, self.aim)
        own = memory.for_stream(workload.layout, path.mss) if memory else None
        window = deepcopy(self.window)
        sender = sender_for(window)(workload, path, Bottleneck(path), fate, window, own)
        sender.begin(self.began_s)
        return sender, fate


@dataclass(eq=False, slots=True)
class Episode:
    flow: Flow
    weight: float  # how many like it a trial has, by this round alone
    deliveries: Deliveries  # its own, at their offsets in the flow's workload
    dropped_segments: int
    sender: Sender  # as it was when the episode ended


class Prober:
    """It is given each flow that loses segments, with the flows that share its bottleneck."""

    def __init__(self, groups: list[list[Flow]], drop_rate: float, congestion: str) -> None:
        self._faults, self._congestion = Faults(drop_rate), congestion
        self._flows = [_with_its_share(flow, group) for group in groups for flow in group]
        self._sharers = [len(group) for group in groups for _ in group]
        self._byte_edges = np.cumsum([0, *(flow.workload.size.bytes for flow in self._flows)])
        self._pdu_edges = np.cumsum([0, *(len(flow.workload.pdus) for flow in self._flows)])
        self._warm: dict[int, Connections] = {}  # by flow, for a control that no formula describes

    def round(self, seed: tuple[int, ...]) -> list[Probe]:
        chance = Random(repr(seed))
        anywhere = _pick(self._byte_edges, chance)
        index, row = _pick(self._pdu_edges, chance)
        header = index, self._byte_of_header(index, row, chance)
        index, offset = _pick(self._byte_edges, chance)
        row = int(np.searchsorted(self._flows[index].workload.edges, offset, "right")) - 1
        by_size = index, self._byte_of_header(index, row, chance)
        return [
            self._probe(*anywhere, (*seed, 0), chance, favours_large=True),
            self._probe(*header, (*seed, 1), chance, favours_large=True),
            self._probe(*by_size, (*seed, 2), chance, favours_large=False),
        ]

    def episode(self, probe: Probe) -> Episode:
        """Send a probe until nothing waits behind its loss any more."""
        (sender, fate), aimed, origin = probe.sender(None), probe.aim.start, probe.origin
        sender.link.run(lambda: sender.acked > aimed and not sender.sacked)
        own = _episode_with(aimed, deliveries_of(sender, probe.began_s))
        low, high = own.start.min(), own.end.max()
        lost = [(start + origin, end + origin) for start, end in fate.lost if low <= start < high]
        chance = sum(self._chance_of(probe, start, end) for start, end in lost)
        own = replace(
            own, start=own.start + origin, end=own.end + origin, written=own.written + origin
        )
        weight = self._faults.drop_rate / chance / PROBES_A_ROUND
        return Episode(probe.flow, weight, own, len(lost), sender)

    def _byte_of_header(self, index: int, row: int, chance: Random) -> int:
        spans = self._flows[index].workload.spans
        return int(spans.start[row] if chance.random() < 0.5 else spans.body[row] - 1)

    def _chance_of(self, probe: Probe, start: int, end: int) -> float:
        """Return q for the segment with these bytes."""
        spans, edges = probe.flow.workload.spans, probe.flow.workload.edges
        first, stop = np.searchsorted(spans.start, (start, end)).tolist()
        last_first, last_stop = np.searchsorted(spans.body, (start, end), "right").tolist()
        headers = (stop - first + last_stop - last_first) / 2
        their_bytes = (edges[stop] - edges[first] + edges[last_stop] - edges[last_first]) / 2
        anywhere, any_header = (end - start) / self._byte_edges[-1], headers / self._pdu_edges[-1]
        by_size = their_bytes / self._byte_edges[-1]
        return float((anywhere + any_header) * probe.largeness + by_size) / PROBES_A_ROUND

    def _probe(
        self, index: int, offset: int, seed: tuple[int, ...], chance: Random, *, favours_large: bool
    ) -> Probe:
        flow, mss = self._flows[index], self._flows[index].path.mss
        window, now_s, largeness = self._window(index, seed, chance, favours_large=favours_large)
        most_bytes = min(window.size * mss, flow.path.window_bytes)
        flight_bytes = min(most_bytes, flow.workload.in_flight_at(offset))
        # What goes before sets the ACKs going, and may leave the sender amid another recovery.
        lead = min(_LEAD_FLIGHTS * flight_bytes, _LEAD_SEGMENTS * mss)
        origin = max(0, offset - lead - round(chance.random() * flight_bytes))
        end = offset + _TAIL_FLIGHTS * flight_bytes
        part, aimed = replace(flow, workload=flow.workload.between(origin, end)), offset - origin
        aim = Aim(aimed, aimed + 1)
        return Probe(flow, self._faults, seed, origin, part, aim, window, now_s, largeness)

    def _window(
        self, index: int, seed: tuple[int, ...], chance: Random, *, favours_large: bool
    ) -> tuple[CongestionWindow, float, float]:
        """Return a long-lived connection's window, the time, and its flight over the mean."""
        flow, sharers = self._flows[index], self._sharers[index]
        connections = Connections({0: flow}, self._faults, self._congestion, None, sharers)
        for skipper in connections.skippers():
            skipper.settle(chance)
            # This picks one as they come, each by its share of the weights so far.
            flights, weights = 0, 0
            for _ in range(_WINDOWS_TO_PICK_FROM):
                skipper.next_loss(chance)
                weight = skipper.flight if favours_large else 1
                flights, weights = flights + skipper.flight, weights + weight
                if chance.random() * weights < weight:
                    state, flight = skipper.state(), skipper.flight
            return *state, flight * _WINDOWS_TO_PICK_FROM / flights

        # The other controls do not follow rare losses, so a short stretch shows what they do.
        if index not in self._warm:
            self._warm[index] = connections
            connections.warm_up((*seed, 1))
        window, _ = self._warm[index].state()
        stretch = min(window.size, flow.most_in_flight) * (1 + chance.random())
        self._warm[index].go_on((*seed, 2), round(stretch) if self._congestion != "none" else 0)
        return *self._warm[index].state(), 1.0


def _with_its_share(flow: Flow, group: list[Flow]) -> Flow:
    """Return the flow with the part of the bottleneck that the others leave it."""
    share = max(1 / len(group), flow.segments / sum(one.segments for one in group))
    return replace(flow, path=replace(flow.path, bandwidth_bps=flow.path.bandwidth_bps * share))


def _pick(edges: Array, chance: Random) -> tuple[int, int]:
    """Return a random place among some parts that lie end to end: the part, and how far in."""
    place = int(chance.random() * edges[-1])
    part = int(np.searchsorted(edges, place, "right")) - 1
    return part, place - int(edges[part])


def _episode_with(offset: int, got: Deliveries) -> Deliveries:
    """Return the deliveries between the nearest cuts around a byte at which nothing was waiting."""
    got = got[~got.repeated]
    got = got.sorted_by(got.start)
    is_cut_after = running_max(got.order) < following(min_from_here(got.order), NEVER)
    episode: Array = np.cumsum(is_cut_after) - is_cut_after
    return got[episode == episode[np.searchsorted(got.end, offset, "right")]]
