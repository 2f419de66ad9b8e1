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

from dataclasses import dataclass, replace
from random import Random

import numpy as np

from iscsisync.base.columns import NEVER, Array, following, min_from_here, running_max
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

PROBES_A_ROUND = 3
_MOST_LEAD_SEGMENTS = 256  # beside a random part of a flight, sent to set the ACKs going
_WINDOWS_TO_PICK_FROM = 24
_TAIL_FLIGHTS = 20  # no episode lasts so long, so the workload is cut there


@dataclass(eq=False, slots=True)
class Episode:
    flow: Flow
    weight: float  # how many like it a trial has, were this the only probe
    deliveries: Deliveries  # its own, at their offsets in the flow's workload
    dropped_segments: int
    timeouts: int


class Prober:
    """It is given each flow that loses segments, with the flows that share its bottleneck."""

    def __init__(self, groups: list[list[Flow]], drop_rate: float, congestion: str) -> None:
        self._faults, self._congestion = Faults(drop_rate), congestion
        self._flows = [_with_its_share(flow, group) for group in groups for flow in group]
        self._sharers = [len(group) for group in groups for _ in group]
        self._byte_edges = np.cumsum([0, *(flow.workload.size.bytes for flow in self._flows)])
        self._pdu_edges = np.cumsum([0, *(len(flow.workload.pdus) for flow in self._flows)])
        self._warm: dict[int, Connections] = {}  # by flow, for a control that no formula describes

    def round(self, seed: tuple[int, ...]) -> list[Episode]:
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

    def _byte_of_header(self, index: int, row: int, chance: Random) -> int:
        spans = self._flows[index].workload.spans
        return int(spans.start[row] if chance.random() < 0.5 else spans.body[row] - 1)

    def _chance_of(self, flow: Flow, start: int, end: int, largeness: float) -> float:
        """Return q for the segment with these bytes, in a flight so many times the mean."""
        spans, edges = flow.workload.spans, flow.workload.edges
        first, stop = np.searchsorted(spans.start, (start, end)).tolist()
        last_first, last_stop = np.searchsorted(spans.body, (start, end), "right").tolist()
        headers = (stop - first + last_stop - last_first) / 2
        their_bytes = (edges[stop] - edges[first] + edges[last_stop] - edges[last_first]) / 2
        anywhere, any_header = (end - start) / self._byte_edges[-1], headers / self._pdu_edges[-1]
        by_size = their_bytes / self._byte_edges[-1]
        return float((anywhere + any_header) * largeness + by_size) / PROBES_A_ROUND

    def _probe(
        self, index: int, offset: int, seed: tuple[int, ...], chance: Random, *, favours_large: bool
    ) -> Episode:
        flow = self._flows[index]
        window, now_s, largeness = self._window(index, seed, chance, favours_large=favours_large)
        mss = flow.path.mss
        most_bytes = min(window.size * mss, flow.path.window_bytes)
        flight_bytes = min(most_bytes, flow.workload.in_flight_at(offset))
        lead = min(flight_bytes, _MOST_LEAD_SEGMENTS * mss) + round(chance.random() * flight_bytes)
        origin = max(0, offset - lead)
        part = replace(
            flow, workload=flow.workload.between(origin, offset + _TAIL_FLIGHTS * flight_bytes)
        )

        aim, link = Aim(offset - origin, offset - origin + 1), Bottleneck(flow.path)
        fate = AimedFate(flow.path, self._faults, seed, part.most_segments, aim)
        sender = sender_for(window)(part.workload, flow.path, link, fate, window, None)
        sender.begin(now_s)
        link.run(lambda: sender.acked > aim.start and not sender.sacked)

        own = _episode_with(aim.start, deliveries_of(sender, now_s))
        low, high = own.start.min(), own.end.max()
        lost = [(start + origin, end + origin) for start, end in fate.lost if low <= start < high]
        chances = (self._chance_of(flow, start, end, largeness) for start, end in lost)
        weight = self._faults.drop_rate / sum(chances)
        own = replace(
            own, start=own.start + origin, end=own.end + origin, written=own.written + origin
        )
        return Episode(flow, weight, own, len(lost), sender.timeouts)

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
