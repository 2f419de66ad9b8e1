"""Sample loss episodes one by one, where too few of a trial's losses would hit a header.

A **sample** picks a byte, and sends only the flights around it, from the window that a long-lived
connection would have there. The segment with that byte is lost, with the rest of its burst if
losses come so; all others are lost by chance, at the drop rate p. The sample ends with that
episode.

Let q(s) be the chance that the byte picked lies in segment s. An episode can come about through any
of its lost segments, so it gets the weight

    p / (the sum of q(s) over its lost segments)

Then the mean of a weight times a figure, over the samples, is that figure's expected sum over the
episodes of one trial. This holds for any q that is above 0 wherever the figure is (the
Campbell-Mecke formula), so q can favour what buffers most. A **round** has one sample of each of
three kinds, and q is their average:

    any byte alike, in a large flight     for `in-order`, which holds a flight behind every loss
    any header alike, in a large flight   for `length-only`, which does so behind a header
    a header by the size of its PDU       for the other schemes, which hold about that PDU

A header is picked by its first or its last byte, since it may lie across two segments. A large
flight is picked from several windows, in proportion to their sizes; so for those kinds q has the
factor of this flight over their mean. The samples of a round pick from the same windows.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from random import Random
from statistics import fmean
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import NEVER, Array, following, min_from_here, running_max
from iscsisync.placement.memory import Memory
from iscsisync.simulation.network.link import Bottleneck
from iscsisync.simulation.network.loss_model import Aim, AimedLossModel
from iscsisync.simulation.network.path import Faults
from iscsisync.simulation.sender.congestion.window import CongestionWindow
from iscsisync.simulation.sender.connections import Connections
from iscsisync.simulation.sender.cross_traffic import CrossTraffic
from iscsisync.simulation.sender.fast_forward import FastForward
from iscsisync.simulation.sender.flows import Deliveries, Flow, deliveries_of, sender_for
from iscsisync.simulation.sender.tcp import Sender

SAMPLES_PER_ROUND = 3
_LEAD_FLIGHTS, _LEAD_SEGMENTS = 16, 300  # the smaller is sent before the loss
_BBR_LEAD_SEGMENTS = 1000  # after a pause, BBR takes longer to build its usual queue
_WINDOWS_TO_PICK_FROM = 12
_LARGE_FLIGHT, _WINDOWS_IF_LARGE = 2000, 4  # large windows are slow to follow, so fewer are drawn
_TAIL_FLIGHTS = 20  # no episode lasts this long, so the workload is cut there


class SampleKind(Enum):
    ANY_BYTE = auto()
    ANY_HEADER = auto()
    HEADER_BY_SIZE = auto()


Round = tuple[SampleKind, SampleKind, SampleKind]
FOR_ALL_SCHEMES: Round = SampleKind.ANY_BYTE, SampleKind.ANY_HEADER, SampleKind.HEADER_BY_SIZE
# A run with limited memory serves one scheme. Its samples do not favour large windows.
FOR_IN_ORDER: Round = SampleKind.ANY_BYTE, SampleKind.ANY_BYTE, SampleKind.ANY_BYTE
FOR_HEADERS: Round = SampleKind.ANY_HEADER, SampleKind.ANY_HEADER, SampleKind.HEADER_BY_SIZE


@dataclass(eq=False, slots=True)
class SampledEpisode:
    flow: Flow
    weight: float  # how many such episodes a trial has, by this round alone
    deliveries: Deliveries  # the episode's deliveries, sorted by offset in the flow's workload
    lost: list[tuple[int, int]]  # the first transmissions that the network lost in it
    timeouts: int
    discarded: int
    is_shared: bool  # the flow is in the busiest group


class _WindowAtLoss(NamedTuple):
    window: CongestionWindow
    time_s: float
    flight: int  # segments in flight


@dataclass(eq=False, slots=True)
class ImportanceSample:
    sampler: "Sampler"
    flow: Flow
    seed: tuple[int, ...]
    origin: int  # the offset in the flow's workload from which `part` is sent
    part: Flow
    aimed: int  # an offset in `part`
    window: CongestionWindow
    began_s: float
    largeness: float  # the sample's flight size divided by the mean

    def sender(self, memory: Memory | None) -> Sender:
        """Return a new sender for this sample, ready for its link to be run."""
        path, workload, faults = self.flow.path, self.part.workload, self.sampler.faults
        link, window = Bottleneck(path, faults, self.seed), self.window.duplicate()
        loss_model = AimedLossModel(path, faults, self.seed, Aim(self.aimed, link))
        own = memory.for_stream(workload.layout, path.mss) if memory else None
        sender = sender_for(window)(workload, path, link, loss_model, window, own)
        sender.begin(self.began_s)
        return sender

    def episode(self, sender: Sender | None = None) -> SampledEpisode:
        """Run a sender until nothing waits behind the aimed loss, and return that episode."""
        running = sender or self.sender(None)
        running.link.run(lambda: running.acked > self.aimed and not running.sacked)
        own = self.placed(_episode_with(self.aimed, deliveries_of(running, self.began_s)))
        lost = [(start + self.origin, end + self.origin) for start, end in running.lost]
        lost = [(start, end) for start, end in lost if own.start[0] <= start < own.end[-1]]
        chance = sum(self.sampler.chance_of(self, start, end) for start, end in lost)
        weight = self.sampler.faults.drop_rate / chance / SAMPLES_PER_ROUND
        is_shared = self.flow.group == self.sampler.busiest_group
        return SampledEpisode(self.flow, weight, own, lost, running.timeouts, 0, is_shared)

    def placed(self, got: Deliveries) -> Deliveries:
        """Convert deliveries from offsets in `part` to offsets in the flow's workload."""
        origin = self.origin
        return replace(
            got, start=got.start + origin, end=got.end + origin, written=got.written + origin
        )


class Sampler:
    """Draws importance samples from the lossy flows, given in groups that share a bottleneck."""

    def __init__(
        self,
        groups: list[tuple[list[Flow], CrossTraffic]],
        faults: Faults,
        congestion: str,
        busiest_group: int,
        kinds: Round,
    ) -> None:
        self.faults, self._congestion, self.busiest_group = faults, congestion, busiest_group
        self._kinds = kinds
        self._flows = [
            cross_traffic.alone(flow) for flows, cross_traffic in groups for flow in flows
        ]
        self._cross_traffic = [cross_traffic for flows, cross_traffic in groups for _ in flows]
        self._originals = [flow for flows, _ in groups for flow in flows]
        self._byte_edges = np.cumsum([0, *(flow.workload.size.bytes for flow in self._flows)])
        self._pdu_edges = np.cumsum([0, *(len(flow.workload.pdus) for flow in self._flows)])
        # Each workload has one long-lived connection, which continues from one sample to the next.
        self._lives: dict[int, FastForward | Connections] = {}

    def round(self, seed: tuple[int, ...]) -> list[ImportanceSample]:
        """Return one sample of each kind."""
        rng, samples = Random(repr(seed)), []
        places = [self._place(kind, rng) for kind in self._kinds]
        windows = {index: self._windows(index, seed, rng) for index in dict(places)}
        for number, (kind, (index, offset)) in enumerate(zip(self._kinds, places, strict=True)):
            flights = [window.flight for window in windows[index]]
            favours_large = self._kinds is FOR_ALL_SCHEMES and kind is not SampleKind.HEADER_BY_SIZE
            (window,) = rng.choices(windows[index], flights if favours_large else None)
            largeness = window.flight / fmean(flights) if self._kinds is FOR_ALL_SCHEMES else 1.0
            samples.append(self._sample(index, offset, (*seed, number), rng, window, largeness))
        return samples

    def _place(self, kind: SampleKind, rng: Random) -> tuple[int, int]:
        """Return a flow's index, and an offset in its workload."""
        if kind is SampleKind.ANY_HEADER:
            index, row = _pick(self._pdu_edges, rng)
        else:
            index, offset = _pick(self._byte_edges, rng)
            if kind is SampleKind.ANY_BYTE:
                return index, offset
            row = int(np.searchsorted(self._flows[index].workload.edges, offset, "right")) - 1
        return index, self._byte_of_header(index, row, rng)

    def _byte_of_header(self, index: int, row: int, rng: Random) -> int:
        spans = self._flows[index].workload.spans
        return int(spans.start[row] if rng.random() < 0.5 else spans.body[row] - 1)

    def chance_of(self, sample: ImportanceSample, start: int, end: int) -> float:
        """Return the probability that a sample picks the segment from `start` to `end` to lose."""
        spans, edges = sample.flow.workload.spans, sample.flow.workload.edges
        first, stop = np.searchsorted(spans.start, (start, end)).tolist()
        last_first, last_stop = np.searchsorted(spans.body, (start, end), "right").tolist()
        headers = (stop - first + last_stop - last_first) / 2
        their_bytes = (edges[stop] - edges[first] + edges[last_stop] - edges[last_first]) / 2
        chances = {
            SampleKind.ANY_BYTE: (end - start) / self._byte_edges[-1] * sample.largeness,
            SampleKind.ANY_HEADER: headers / self._pdu_edges[-1] * sample.largeness,
            SampleKind.HEADER_BY_SIZE: their_bytes / self._byte_edges[-1],
        }
        return float(sum(chances[kind] for kind in self._kinds)) / SAMPLES_PER_ROUND

    def _sample(
        self,
        index: int,
        offset: int,
        seed: tuple[int, ...],
        rng: Random,
        at_loss: _WindowAtLoss,
        largeness: float,
    ) -> ImportanceSample:
        flow, mss = self._flows[index], self._flows[index].path.mss
        window, now_s, _ = at_loss
        most_bytes = min(window.size * mss, flow.path.window_bytes)
        flight_bytes = min(most_bytes, flow.workload.in_flight_at(offset))
        # The lead starts the ACK clock, and may leave the sender in another loss recovery.
        most_segments = _BBR_LEAD_SEGMENTS if self._congestion == "bbr" else _LEAD_SEGMENTS
        lead = min(_LEAD_FLIGHTS * flight_bytes, most_segments * mss)
        origin = max(0, offset - lead - round(rng.random() * flight_bytes))
        end = offset + _TAIL_FLIGHTS * flight_bytes
        part, aimed = replace(flow, workload=flow.workload.between(origin, end)), offset - origin
        return ImportanceSample(self, flow, seed, origin, part, aimed, window, now_s, largeness)

    def _windows(self, index: int, seed: tuple[int, ...], rng: Random) -> list[_WindowAtLoss]:
        """Return the windows that a flow's long-lived connection has at its next few losses."""
        flow = self._flows[index]
        if id(flow.workload) not in self._lives:
            self._lives[id(flow.workload)] = self._long_lived(index, seed, rng)
        life = self._lives[id(flow.workload)]
        if isinstance(life, Connections):
            # BBR and "none" ignore rare losses, so a short stretch shows their behaviour.
            stretch = min(life.state()[0].size, flow.most_in_flight) * (1 + rng.random())
            life.go_on((*seed, index, 2), round(stretch) if self._congestion != "none" else 0)
            return [_WindowAtLoss(*life.state(), 1)]
        is_large = self._cross_traffic[index].flight >= _LARGE_FLIGHT
        windows = []
        for _ in range(_WINDOWS_IF_LARGE if is_large else _WINDOWS_TO_PICK_FROM):
            life.next_loss(rng)
            windows.append(_WindowAtLoss(*life.state(), life.flight))
        return windows

    def _long_lived(
        self, index: int, seed: tuple[int, ...], rng: Random
    ) -> FastForward | Connections:
        cross_traffic = self._cross_traffic[index]
        if fast_forward := cross_traffic.fast_forward(self._originals[index]):
            fast_forward.warm_up(rng)
            return fast_forward
        flows = {0: self._flows[index]}
        connections = Connections(flows, self.faults, self._congestion, None, cross_traffic.most)
        connections.warm_up((*seed, 1))
        return connections


def _pick(edges: Array, rng: Random) -> tuple[int, int]:
    """Pick a random place among parts that lie end to end. Return the part and the offset."""
    place = int(rng.random() * edges[-1])
    part = int(np.searchsorted(edges, place, "right")) - 1
    return part, place - int(edges[part])


def _episode_with(offset: int, got: Deliveries) -> Deliveries:
    """Return the deliveries of the loss episode that contains an offset."""
    got = got[~got.repeated]
    got = got.sorted_by(got.start)
    is_cut_after = running_max(got.order) < following(min_from_here(got.order), NEVER)
    episode: Array = np.cumsum(is_cut_after) - is_cut_after
    return got[episode == episode[np.searchsorted(got.end, offset, "right")]]
