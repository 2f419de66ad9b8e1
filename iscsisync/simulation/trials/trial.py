"""Trials: send some flows through the lossy path, and score the schemes on what arrives."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from math import fsum
from typing import NamedTuple

import numpy as np

from iscsisync.base.columns import NEVER, Array, running_max
from iscsisync.base.trace import Announcements, Arrivals, Trace
from iscsisync.placement.memory import Memory
from iscsisync.placement.receiver import Placement, Receiver
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL, Settings
from iscsisync.placement.schemes import SCHEMES, urgent
from iscsisync.placement.shared import SharedPeaks
from iscsisync.simulation.connections import Connections, Deliveries, Flow, Transfer
from iscsisync.simulation.network import Faults
from iscsisync.simulation.recut import fixed_size, limit_pdus
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.rare import Episode, Prober
from iscsisync.simulation.trials.slowdown import Comparison

UNPAIRED = "fixed-size"  # scored on a stream of its own
_MOST_START_SEGMENTS = 50_000  # a start's first loss comes within so many, over all its flows
_EDGE_SHARE = 0.02  # of a trial's bytes at either end, where it logs in and where its queue drains


class Scored(NamedTuple):
    """A scheme, with its interval if that matters."""

    name: str
    marker_interval: int = DEFAULT_MARKER_INTERVAL

    @classmethod
    def of(cls, name: str, marker_interval: int) -> "Scored":
        return cls(name, marker_interval) if name == "markers" else cls(name)


@dataclass(frozen=True)
class Run:
    """One set of arrivals. With limited memory, or `fixed-size`, it serves a single scheme."""

    max_pdu: int | None
    drop_rate: float
    schemes: tuple[Scored, ...]
    buffer_bytes: int | None = None


class Method(Enum):
    PASSES = auto()  # one after another, on one group's long-lived connections
    PILOT = auto()  # the same beside probes: the windows skip ahead rather than warm up
    STARTS = auto()  # each on new connections of one group
    ROUNDS = auto()  # of probes, over all groups
    SLOWDOWN = auto()  # rounds that give only the time which a run's memory costs the busiest flow


@dataclass(frozen=True)
class Assignment:
    """Some trials to perform in one go."""

    run: Run
    group: int
    trials: range
    method: Method = Method.PASSES


@dataclass
class Buffering:
    buffered_bytes: float = 0  # for a round of probes, this and the wait are estimates for a trial
    squares: float = 0  # of the bytes that each episode buffered
    episode_weights: list[float] = field(default_factory=list)  # of probes; a pass has none
    episode_peaks: list[Array] = field(default_factory=list)
    shared_peak_bytes: int = 0
    wait_byte_ns: float = 0
    longest_wait_ns: int = 0

    @property
    def peak_bytes(self) -> int:
        return max((int(peaks.max(initial=0)) for peaks in self.episode_peaks), default=0)

    def absorb(self, other: "Buffering") -> None:
        self.buffered_bytes += other.buffered_bytes
        self.squares += other.squares
        self.episode_peaks += other.episode_peaks
        self.episode_weights += other.episode_weights
        self.shared_peak_bytes = max(self.shared_peak_bytes, other.shared_peak_bytes)
        self.wait_byte_ns += other.wait_byte_ns
        self.longest_wait_ns = max(self.longest_wait_ns, other.longest_wait_ns)


@dataclass
class Tally:
    """What one trial, start or round came to."""

    scores: defaultdict[Scored, Buffering] = field(default_factory=lambda: defaultdict(Buffering))
    sent_segments: int = 0
    dropped_segments: int = 0
    discarded_segments: int = 0
    timeouts: int = 0
    late_headers: int = 0
    timed_bytes: int = 0  # this and the next: into the busiest receiver
    time_ns: int = 0

    def absorb(self, other: "Tally") -> None:
        for scored, score in other.scores.items():
            self.scores[scored].absorb(score)
        for name in vars(self).keys() - {"scores"}:
            setattr(self, name, getattr(self, name) + getattr(other, name))


def busiest(flows: list[Flow]) -> int:
    """Return the index of the flow with the most bytes."""
    return max(range(len(flows)), key=lambda index: flows[index].workload.size.bytes)


class TrialRunner:
    def __init__(self, experiment: Experiment, flows: list[Flow]) -> None:
        self.experiment, self._uncut, self.busiest = experiment, flows, busiest(flows)
        self._flows: dict[tuple[int | None, bool], list[Flow]] = {}
        self._comparisons: dict[object, list[Comparison]] = {}  # they serve every scheme and size
        self.groups: defaultdict[int, list[int]] = defaultdict(list)  # the flows' indexes
        received = defaultdict[int, int](int)
        for index, flow in enumerate(flows):
            received[flow.receiver] += flow.workload.size.bytes
            if flow.lossy:
                self.groups[flow.group].append(index)
        self.receiver = max(received, key=received.__getitem__)  # the one whose goodput is given

    def flows(self, max_pdu: int | None, scheme: str = "") -> list[Flow]:
        """Return the flows, cut again for a maximum PDU size and for `fixed-size`."""
        key = max_pdu, scheme == UNPAIRED
        if key not in self._flows:
            workloads = {id(flow.workload): flow.workload for flow in self._uncut}
            for identity, workload in workloads.items():
                cut = limit_pdus(workload, max_pdu) if max_pdu else workload
                workloads[identity] = (
                    fixed_size(cut, self.experiment.message_bytes) if key[1] else cut
                )
            self._flows[key] = [replace(f, workload=workloads[id(f.workload)]) for f in self._uncut]
        return self._flows[key]

    def connections(self, run: Run, group: int) -> Connections:
        given, scored = self.experiment, run.schemes[0]
        flows = self.flows(run.max_pdu, scored.name)
        faults = Faults(run.drop_rate, given.burst, given.reorder_rate, given.reorder_distance)
        own = {index: flows[index] for index in self.groups[group]}
        return Connections(own, faults, given.congestion, _memory(run))

    def send(self, connections: Connections, trial: int) -> list[tuple[Flow, Transfer]]:
        named = {self.busiest: tuple(sorted(set(self.experiment.drop_segments)))}
        return connections.send((self.experiment.seed, trial), named)

    def perform(self, assignment: Assignment) -> list[Tally]:
        if assignment.method is Method.STARTS:
            return [self._start(assignment, trial) for trial in assignment.trials]
        if assignment.method is Method.SLOWDOWN:
            return [self._slowdown(assignment.run, number) for number in assignment.trials]
        if assignment.method is Method.ROUNDS:
            return self._rounds(assignment.run, assignment.trials)
        connections = self.connections(assignment.run, assignment.group)
        settle = (
            connections.skip_ahead if assignment.method is Method.PILOT else connections.warm_up
        )
        settle((self.experiment.seed, assignment.trials[0], 1))
        return [
            self.score(assignment.run, self.send(connections, trial)) for trial in assignment.trials
        ]

    def _start(self, assignment: Assignment, trial: int) -> Tally:
        connections = self.connections(assignment.run, assignment.group)
        if not connections.can_outgrow_start:
            return Tally()
        most = _MOST_START_SEGMENTS // len(self.groups[assignment.group])
        return self.score(assignment.run, connections.start((self.experiment.seed, trial, 2), most))

    def _rounds(self, run: Run, numbers: range) -> list[Tally]:
        flows = self.flows(run.max_pdu, run.schemes[0].name)
        groups = [[flows[index] for index in indexes] for indexes in self.groups.values()]
        prober, tallies = Prober(groups, run.drop_rate, self.experiment.congestion), []
        for number in numbers:
            tallies.append(Tally())
            for probe in prober.round((self.experiment.seed, number, 3)):
                tallies[-1].absorb(_weighted(run, prober.episode(probe)))
        return tallies

    def _slowdown(self, run: Run, number: int) -> Tally:
        (scored,) = run.schemes
        key = run.max_pdu, scored.name == UNPAIRED, run.drop_rate, number
        if key not in self._comparisons:
            flow = self.flows(run.max_pdu, scored.name)[self.busiest]
            prober = Prober([[flow]], run.drop_rate, self.experiment.congestion)
            probes = prober.round((self.experiment.seed, number, 3))
            self._comparisons[key] = [Comparison(prober, probe) for probe in probes]
        lost_s = 0.0
        for comparison in self._comparisons[key]:
            memory = _memory(run)
            needed_bytes = _weighted(run, comparison.episode).scores[scored].peak_bytes
            if memory and needed_bytes > memory.free_bytes:
                lost_s += comparison.lost_time_s(memory)
        return Tally(time_ns=round(lost_s * 10**9))

    def score(
        self, run: Run, sent: list[tuple[Flow, Transfer]], pointers: Announcements | None = None
    ) -> Tally:
        """Return the tally of one pass. With no `pointers`, those of a real stack are taken."""
        tally, shared = Tally(), SharedPeaks(len(run.schemes))
        for flow, transfer in sent:
            tally.sent_segments += transfer.sent_segments
            tally.dropped_segments += transfer.dropped_segments
            tally.discarded_segments += transfer.discarded_segments
            tally.timeouts += transfer.timeouts
            got = transfer.deliveries
            if np.all(got.start[1:] > got.start[:-1]):
                continue
            receiver = Receiver(_trace(run, flow, got, pointers))
            tally.late_headers += receiver.late_headers()
            placements = [
                receiver.place(SCHEMES[name], Settings(interval)) for name, interval in run.schemes
            ]
            for scored, placement in zip(run.schemes, placements, strict=True):
                tally.scores[scored].absorb(_score(placement))
            if len(sent) > 1:
                shared.add(0, receiver.moments, [placement.levels for placement in placements])
        shared.settle(NEVER)
        for scored, peak in zip(run.schemes, shared.peaks.tolist(), strict=True):
            tally.scores[scored].absorb(Buffering(shared_peak_bytes=peak))
        if sent[0][0].receiver == self.receiver:
            is_steady = bool(run.drop_rate or not self.experiment.drop_segments)
            tally.timed_bytes, tally.time_ns = _timed(sent, _EDGE_SHARE if is_steady else 0)
        return tally


def _memory(run: Run) -> Memory | None:
    if run.buffer_bytes is None:
        return None
    name, interval = run.schemes[0]
    return Memory(run.buffer_bytes, SCHEMES[name], Settings(interval))


def _weighted(run: Run, episode: Episode) -> Tally:
    """Return what a probe adds to its round."""
    tally = Tally(dropped_segments=episode.dropped_segments, timeouts=episode.sender.timeouts)
    tally.sent_segments = round(episode.dropped_segments / run.drop_rate)  # most were skipped
    got, weight = episode.deliveries, episode.weight
    if len(got) == 1:  # nothing overtook the lost segment
        return tally
    trace = _trace(run, episode.flow, got.sorted_by(got.order), None)
    first, stop = np.searchsorted(trace.pdus.start, (got.start[0] + 1, got.end[-1])).tolist()
    receiver = Receiver(replace(trace, pdus=trace.pdus[first - 1 : stop]))
    tally.late_headers = receiver.late_headers()
    for scored in run.schemes:
        placement = receiver.place(SCHEMES[scored.name], Settings(scored.marker_interval))
        tally.scores[scored] = Buffering(
            buffered_bytes=weight * placement.buffered_bytes,
            episode_peaks=[np.array([placement.peak_buffer_bytes])],
            episode_weights=[weight],
            shared_peak_bytes=placement.peak_buffer_bytes,
            wait_byte_ns=weight * placement.wait_byte_ns,
            longest_wait_ns=placement.longest_wait_ns,
        )
    return tally


def _trace(run: Run, flow: Flow, got: Deliveries, pointers: Announcements | None) -> Trace:
    if pointers is None:
        is_wanted = any(scored.name == urgent.COALESCED.name for scored in run.schemes)
        pointers = coalesced_pointers(got, flow) if is_wanted else Announcements.empty()
    arrivals = Arrivals(got.start, got.end, got.order, got.time_ns)[~got.repeated]
    workload = flow.workload
    return Trace(
        workload.spans, arrivals.sorted_by(arrivals.start), workload.size.login_end, None, pointers
    )


def _score(placement: Placement) -> Buffering:
    return Buffering(
        buffered_bytes=placement.buffered_bytes,
        squares=fsum((placement.episode_bytes * placement.episode_bytes).tolist()),
        episode_peaks=[placement.episode_peaks],
        shared_peak_bytes=placement.peak_buffer_bytes,
        wait_byte_ns=placement.wait_byte_ns,
        longest_wait_ns=placement.longest_wait_ns,
    )


def _timed(sent: list[tuple[Flow, Transfer]], edge_share: float) -> tuple[int, int]:
    """Return the bytes that arrived and the time that they took, but for a share at either end."""
    got = Deliveries.concat([transfer.deliveries for _, transfer in sent])
    got = got[~got.repeated]
    got = got.sorted_by(got.order)
    arrived, time_ns = np.cumsum(got.end - got.start), running_max(got.time_ns)
    edge = int(arrived[-1] * edge_share)
    first, last = np.searchsorted(arrived, (edge, arrived[-1] - edge))
    if not edge or time_ns[last] == time_ns[first]:
        return int(arrived[-1]), max(1, int(time_ns[-1]))
    return int(arrived[last] - arrived[first]), int(time_ns[last] - time_ns[first])


def coalesced_pointers(deliveries: Deliveries, flow: Flow) -> Announcements:
    """Return the pointers of a real stack, which stamps each segment with the newest PDU."""
    starts = flow.workload.spans.start
    newest = starts[np.searchsorted(starts, deliveries.written) - 1]
    last_segment = np.maximum(deliveries.start, deliveries.end - flow.path.mss)
    fits = (newest >= deliveries.start) & (newest + 1 - last_segment < urgent.POINTER_REACH)
    return Announcements(newest, deliveries.order)[fits]
