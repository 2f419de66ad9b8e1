"""Perform trials: send flows through the lossy path, and score what arrives."""

from collections import defaultdict
from dataclasses import dataclass, replace
from enum import Enum, auto

from iscsisync.common.trace import Announcements
from iscsisync.simulation.network.path import Faults
from iscsisync.simulation.rare_loss.sampler import (
    FOR_ALL_SCHEMES,
    FOR_HEADERS,
    FOR_IN_ORDER,
    SAMPLES_PER_ROUND,
    ImportanceSample,
    Round,
    Sampler,
)
from iscsisync.simulation.rare_loss.scoring import score_samples
from iscsisync.simulation.rare_loss.slowdown import MemoryComparison, with_memory
from iscsisync.simulation.sender.connections import Connections
from iscsisync.simulation.sender.cross_traffic import CrossTraffic
from iscsisync.simulation.sender.flows import Flow, Sending
from iscsisync.simulation.trials import scoring
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.tally import UNPAIRED, Run, Tally, Timing
from iscsisync.simulation.workload.model import fixed_size, limit_pdus

_MOST_START_SEGMENTS = 50_000  # a new connection's first loss comes within this many
# Small groups repeat their passes for the goodput, which may add this share to the work.
_EXTRA_PILOT_WORK, _MOST_PILOT_PASSES = 0.15, 16
SEGMENTS_PER_FLOW = 300  # the cost of setting up and scoring one flow


class Method(Enum):
    TRIALS = auto()  # consecutive trials on one group's long-lived connections
    PILOT = auto()  # the same next to importance samples, only for the goodput
    STARTS = auto()  # trials that each start a new connection
    ROUNDS = auto()  # rounds of importance samples, over all groups


@dataclass(frozen=True)
class Assignment:
    """Some trials to perform in one go."""

    run: Run
    group: int
    trials: range
    method: Method = Method.TRIALS
    share: float = 1  # the share of a pass's bytes in each trial of a stretch


def busiest(flows: list[Flow]) -> int:
    """Return the index of the flow with the most bytes."""
    return max(range(len(flows)), key=lambda index: flows[index].workload.size.bytes)


class TrialRunner:
    def __init__(self, experiment: Experiment, flows: list[Flow]) -> None:
        self.experiment, self._uncut, self.busiest = experiment, flows, busiest(flows)
        self._flows: dict[tuple[int | None, bool], list[Flow]] = {}
        # reused for every scheme and size
        self._comparisons: dict[object, list[MemoryComparison]] = {}
        self._cross_traffic: dict[object, CrossTraffic] = {}
        self.groups: defaultdict[int, list[int]] = defaultdict(list)  # the flows' indexes
        received = defaultdict[int, int](int)
        for index, flow in enumerate(flows):
            received[flow.receiver] += flow.workload.size.bytes
            if flow.lossy:
                self.groups[flow.group].append(index)
        # the receiver whose goodput is reported
        self.receiver = max(received, key=received.__getitem__)
        self.timed_groups = [
            group for group, own in self.groups.items() if flows[own[0]].receiver == self.receiver
        ]
        self.group = flows[self.busiest].group
        # Passes would make connections wait for each other, and a switch's queue run empty.
        is_crowded = experiment.connections > 1 or experiment.switch_buffer_bytes is not None
        self.uses_stretches = is_crowded and not experiment.drop_segments

    def flows(self, max_pdu: int | None, scheme: str = "") -> list[Flow]:
        """Return the flows, with their PDUs split for `max_pdu` and for `fixed-size`."""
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

    def cross_traffic(self, run: Run, group: int | None = None) -> CrossTraffic:
        """Return the cross traffic of a group, by default the busiest."""
        group = self.group if group is None else group
        key = run.max_pdu, run.schemes[0].name == UNPAIRED, run.drop_rate, group
        if key not in self._cross_traffic:
            flows, rate = self._members(run, group), self._faults(run).event_rate
            self._cross_traffic[key] = CrossTraffic(flows, self.experiment.congestion, rate)
        return self._cross_traffic[key]

    def refill_segments(self, run: Run) -> int:
        return self.cross_traffic(run).refill_segments(self.experiment.switch_buffer_bytes)

    def _members(self, run: Run, group: int) -> list[Flow]:
        flows = self.flows(run.max_pdu, run.schemes[0].name)
        return [flows[index] for index in self.groups[group]]

    def pass_bytes(self, run: Run, group: int) -> int:
        return sum(flow.workload.size.bytes for flow in self._members(run, group))

    def _faults(self, run: Run) -> Faults:
        given = self.experiment
        reordering = given.reorder_rate, given.reorder_distance
        return Faults(run.drop_rate, given.burst, *reordering, (), given.switch_buffer_bytes)

    def connections(self, run: Run, group: int) -> Connections:
        flows = self.flows(run.max_pdu, run.schemes[0].name)
        own = {index: flows[index] for index in self.groups[group]}
        return Connections(own, self._faults(run), self.experiment.congestion, run.memory())

    def send(self, connections: Connections, trial: int) -> Sending:
        named = {self.busiest: tuple(sorted(set(self.experiment.drop_segments)))}
        return connections.send((self.experiment.seed, trial), named)

    def perform(self, assignment: Assignment) -> list[Tally]:
        run, trials, method = assignment.run, assignment.trials, assignment.method
        if method is Method.ROUNDS:
            return self._rounds(run, trials)
        connections = self.connections(run, assignment.group)
        seed = self.experiment.seed, trials[0], 1
        if method is Method.STARTS:
            return self._starts(run, connections, trials)
        is_scored = method is Method.TRIALS
        if is_scored and not self.uses_stretches:
            connections.warm_up(seed)
        else:
            connections.skip_ahead(seed)
        if self.uses_stretches:
            sending = connections.stretch(seed[:2], len(trials), assignment.share)
            return self.tallies(run, sending, is_scored=is_scored)
        if is_scored:
            return [self.tallies(run, self.send(connections, n))[0] for n in trials]
        passes = self._pilot_passes(run, assignment.group)
        return [self._mean_time(run, connections, n, passes) for n in trials]

    def _pilot_passes(self, run: Run, group: int) -> int:
        """Return how often a group sends its workload in one trial for the goodput.

        A small group can take much of the time, as when each lost command waits for a timeout. Its
        passes cost little, and more of them narrow the interval.
        """
        work = {
            other: sum(flow.work + SEGMENTS_PER_FLOW for flow in self._members(run, other))
            for other in self.timed_groups
        }
        affordable = _EXTRA_PILOT_WORK * sum(work.values()) / len(work) / work[group]
        return min(1 + int(affordable), _MOST_PILOT_PASSES)

    def _mean_time(self, run: Run, connections: Connections, trial: int, passes: int) -> Tally:
        """Send several passes, and return a tally whose times add up to their mean."""
        tally = Tally()
        for number in range(passes):
            sending = connections.send((self.experiment.seed, trial, 4, number), {})
            tally.absorb(self.tallies(run, sending, is_scored=False)[0])
        tally.timings = [
            Timing(size / passes, time_ns / passes, group) for size, time_ns, group in tally.timings
        ]
        return tally

    def tallies(
        self,
        run: Run,
        sending: Sending,
        pointers: Announcements | None = None,
        *,
        is_scored: bool = True,
    ) -> list[Tally]:
        """Return one tally for each trial of a sending."""
        first = sending.transfers[0].flow
        tallies = scoring.timed(
            sending, is_steady=bool(run.drop_rate or not self.experiment.drop_segments)
        )
        if is_scored:
            scoring.score(run, sending, tallies, self.pass_bytes(run, first.group), pointers)
        if first.receiver != self.receiver:
            return [replace(tally, timings=[]) for tally in tallies]
        return tallies

    def _starts(self, run: Run, connections: Connections, numbers: range) -> list[Tally]:
        if not connections.can_outgrow_start:
            return [Tally() for _ in numbers]
        seed = self.experiment.seed
        if len(self.groups[self.group]) > 1:
            connections.skip_ahead((seed, 0, 1))
        sendings = (connections.start((seed, n, 2), _MOST_START_SEGMENTS) for n in numbers)
        return [scoring.score_start(run, sending) for sending in sendings]

    def _rounds(self, run: Run, numbers: range) -> list[Tally]:
        if run.buffer_bytes is None:
            samples = self._samples(run, numbers, FOR_ALL_SCHEMES)
            parts = score_samples(run, [sample.episode() for sample in samples])
        else:
            comparisons = self._comparisons_for(run, numbers)
            parts = with_memory(run, comparisons)
            for row, flow in enumerate(comparison.sample.flow for comparison in comparisons):
                # A delay to one of n connections counts as 1/n of a delay to all.
                share = (
                    1 / self.cross_traffic(run, flow.group).size
                    if flow.receiver == self.receiver
                    else 0
                )
                delays_s = [(share * weight, delay_s) for weight, delay_s in parts[row].delays_s]
                parts[row] = replace(parts[row], delays_s=delays_s)
        tallies = [Tally() for _ in numbers]
        for row, part in enumerate(parts):
            tallies[row // SAMPLES_PER_ROUND].absorb(part)
        return tallies

    def _comparisons_for(self, run: Run, numbers: range) -> list[MemoryComparison]:
        name, minds = run.schemes[0].name, run.schemes[0].minds_every_loss
        key = run.max_pdu, name == UNPAIRED, minds, run.drop_rate, numbers
        if key not in self._comparisons:
            samples = self._samples(run, numbers, FOR_IN_ORDER if minds else FOR_HEADERS)
            self._comparisons[key] = [
                MemoryComparison(sample, minds_every_loss=minds) for sample in samples
            ]
        return self._comparisons[key]

    def _samples(self, run: Run, numbers: range, kinds: Round) -> list[ImportanceSample]:
        groups = [
            (self._members(run, group), self.cross_traffic(run, group)) for group in self.groups
        ]
        sampler = Sampler(groups, self._faults(run), self.experiment.congestion, self.group, kinds)
        return [sample for n in numbers for sample in sampler.round((self.experiment.seed, n, 3))]
