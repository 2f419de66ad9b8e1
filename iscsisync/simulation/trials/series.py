"""How many trials a run gets. That rests on work, never on time, so a seed decides all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, fsum, sqrt
from statistics import fmean, stdev
from typing import NamedTuple

import numpy as np

from iscsisync.simulation.trials.trial import Assignment, Method, Run, Scored, Tally, TrialRunner
from iscsisync.simulation.trials.workers import Workers

PRECISION = 0.1
MOST_SEGMENTS, MOST_TRIALS = 5_000_000, 2000  # for one point of a sweep
# They are scored whatever the user chose, so that choosing schemes changes no figure.
YARDSTICKS = (Scored("in-order"), Scored("length-only"), Scored("ideal"))
Z_95 = 1.96
_FIRST_FAULTS, _FAULTS_FOR_GOODPUT = 1000, 2500
_BLOCK_SEGMENTS, _BLOCK_LOSSES = 50_000, 40  # trials between two warm-ups add up to both
_SEGMENTS_A_FLOW = 300  # what setting one up and scoring it costs
_STARTS, _MOST_FLOWS_TO_START_AGAIN = 16, 8
# Passes give way to probes where they would need more segments than this to lose enough headers.
_PLAIN_SEGMENTS, _ENOUGH_HEADERS = 1_200_000, 600
# Beside the probes go some passes, for the goodput and the shared peak. They aim at so many losses.
_PILOT_LOSSES, _PILOT_SEGMENTS = 300, (200_000, 1_000_000)
_FIRST_ROUNDS, _ROUNDS_AT_ONCE, MOST_ROUNDS = 64, 8, 1024
_SEGMENTS_A_ROUND = 5000  # about what it costs


@dataclass
class Series:
    run: Run
    tallies: list[Tally] = field(default_factory=list)  # a trial each
    starts: list[Tally] = field(default_factory=list)
    rounds: list[Tally] = field(default_factory=list)  # of probes, which then give the figures
    is_capped: bool = False

    def margin_bytes(self, scored: Scored) -> float:
        """Return half the 95% interval of a trial's buffered bytes, if episodes are independent."""
        if self.rounds:
            estimates = [one.scores[scored].buffered_bytes for one in self.rounds]
            # Rounds may all be alike by chance: up to 3 in n may be of a kind that n did not meet.
            unseen = 3 * fmean(estimates) / len(estimates)
            return max(unseen, Z_95 * stdev(estimates) / sqrt(len(estimates)))
        return (
            Z_95
            * sqrt(fsum(one.scores[scored].squares for one in self.tallies))
            / len(self.tallies)
        )

    def mean_bytes(self, scored: Scored) -> float:
        return fmean(one.scores[scored].buffered_bytes for one in self.rounds or self.tallies)

    @property
    def goodput_bps(self) -> float:
        timed_bytes = sum(one.timed_bytes for one in self.tallies)
        return 8e9 * timed_bytes / max(1, sum(one.time_ns for one in self.tallies))


class _Size(NamedTuple):
    trials: int
    rounds: int = 0

    @classmethod
    def of(cls, series: Series) -> "_Size":
        return cls(len(series.tallies), len(series.rounds))


def _widest(series: Series, empty: float) -> float:
    """Return the widest interval, as a part of its mean; `empty` stands for a mean of 0."""
    judged = YARDSTICKS if set(YARDSTICKS) <= set(series.run.schemes) else series.run.schemes
    means = {scored: series.mean_bytes(scored) for scored in judged}
    return max(series.margin_bytes(one) / mean if mean else empty for one, mean in means.items())


class Scheduler:
    def __init__(self, runner: TrialRunner, workers: Workers) -> None:
        self._runner, self._workers = runner, workers

    def complete(self, series: Sequence[Series], *, with_starts: bool = True) -> None:
        """Have each series' trials performed: as many as were given, or else as it needs."""
        given = self._runner.experiment.trials
        wanted = [_Size(given) if given else self._first_size(one.run) for one in series]
        self._extend(series, wanted, with_starts)
        while not given:
            wanted = [self._next_size(one) for one in series]
            if wanted == [_Size.of(one) for one in series]:
                return
            self._extend(series, wanted, with_starts=False)

    def match(self, series: Sequence[Series], leaders: Sequence[Series]) -> None:
        """Give each as many trials and rounds as its leader has."""
        self._extend(series, [_Size.of(leader) for leader in leaders], with_starts=True)

    def _needs_probes(self, run: Run) -> bool:
        """Return whether headers are lost too rarely for passes, and weighting is sound."""
        given = self._runner.experiment
        is_simple = not (given.burst or given.reorder_rate or given.drop_segments)
        if not (is_simple and run.drop_rate and run.buffer_bytes is None):
            return False
        flows = [f for f in self._runner.flows(run.max_pdu, run.schemes[0].name) if f.lossy]
        # A scheme with announcements loses a PDU for a header, so it is the large ones that count.
        squares = sum(
            float(np.sum(f.workload.pdus.size.astype(float) ** 2)) / f.path.mss for f in flows
        )
        segments_a_pdu = max(1, squares / sum(flow.workload.size.bytes for flow in flows))
        return _ENOUGH_HEADERS * segments_a_pdu / run.drop_rate > _PLAIN_SEGMENTS

    def _first_size(self, run: Run) -> _Size:
        if not self._needs_probes(run):
            return _Size(self._first_trials(run))
        least, most = _PILOT_SEGMENTS
        flow = self._runner.flows(run.max_pdu)[self._runner.busiest]
        # Where losses leave the window well above what the link holds, they do not slow it.
        is_slowed = sqrt(1 / run.drop_rate) < 3 * min(flow.most_in_flight, flow.path.pipe_segments)
        segments = min(max(least, _PILOT_LOSSES / run.drop_rate), most) if is_slowed else least
        return _Size(min(ceil(segments / self._work(run)), MOST_TRIALS // 8), _FIRST_ROUNDS)

    def _next_size(self, series: Series) -> _Size:
        """Return how much the series should have. An interval shrinks with the root of that."""
        if not series.rounds:
            return _Size(self._more_trials(series))
        done, worst = len(series.rounds), _widest(series, empty=0)
        if worst > PRECISION:
            wanted = ceil(done * (worst / PRECISION) ** 2 / _ROUNDS_AT_ONCE) + 1
            series.is_capped = done == MOST_ROUNDS
            done = min(wanted * _ROUNDS_AT_ONCE, 4 * done, MOST_ROUNDS)
        return _Size(len(series.tallies), done)

    def _work(self, run: Run) -> int:
        """Return the work of one trial, in segments."""
        flows = self._runner.flows(run.max_pdu, run.schemes[0].name)
        return sum(flow.segments + _SEGMENTS_A_FLOW for flow in flows if flow.lossy)

    def _fault_rate(self, run: Run) -> float:
        given = self._runner.experiment
        return run.drop_rate / (given.burst or 1) + given.reorder_rate

    def _block(self, run: Run) -> int:
        """Return how many trials follow one warm-up."""
        rate = self._fault_rate(run)
        segments = min(max(_BLOCK_SEGMENTS, _BLOCK_LOSSES / rate if rate else 0), MOST_SEGMENTS / 8)
        return min(ceil(segments / self._work(run)), MOST_TRIALS // 8)

    def _whole_blocks(self, run: Run, trials: float) -> int:
        block, runs = self._block(run), 1 if run.buffer_bytes is None else len(YARDSTICKS) + 2
        most = min(MOST_SEGMENTS // runs // self._work(run), MOST_TRIALS) // block
        return block * max(1, min(ceil(trials / block), most))

    def _first_trials(self, run: Run) -> int:
        rate = self._fault_rate(run)
        if not rate:
            return 1
        is_for_goodput = run.buffer_bytes is not None or not set(YARDSTICKS) <= set(run.schemes)
        faults = _FAULTS_FOR_GOODPUT if is_for_goodput else _FIRST_FAULTS
        return self._whole_blocks(run, faults / rate / self._work(run))

    def _more_trials(self, series: Series) -> int:
        """Return how many trials the series should have."""
        run, done = series.run, len(series.tallies)
        if not self._fault_rate(run) or not set(YARDSTICKS) <= set(run.schemes):
            return done
        # Where nothing was buffered in a thousand faults, there is nothing to measure.
        faults = sum(one.sent_segments for one in series.tallies) * self._fault_rate(run)
        is_idle = faults >= _FIRST_FAULTS * 0.9 and not series.mean_bytes(YARDSTICKS[0])
        worst = _widest(series, empty=0 if is_idle else 2 * PRECISION)
        if worst <= PRECISION:
            return done
        wanted = max(done, self._whole_blocks(run, done * min(8, (worst / PRECISION) ** 2)))
        series.is_capped = wanted == done
        return wanted

    def _extend(self, series: Sequence[Series], sizes: list[_Size], with_starts: bool) -> None:
        jobs: list[tuple[list[Tally], Assignment]] = []
        segments = 0
        for one, (count, rounds) in zip(series, sizes, strict=True):
            block, done, method = self._block(one.run), len(one.tallies), Method.PASSES
            if rounds:
                block, method = ceil(_BLOCK_SEGMENTS / 2 / self._work(one.run)), Method.PILOT
            segments += (count - done) * self._work(one.run)
            one.tallies += [Tally() for _ in range(done, count)]
            blocks = [
                range(first, min(first + block, count)) for first in range(done, count, block)
            ]
            for group, flows in self._runner.groups.items():
                jobs += [
                    (one.tallies, Assignment(one.run, group, trials, method)) for trials in blocks
                ]
                if with_starts and one.run.drop_rate:
                    # Many connections start together often enough in one go.
                    crowd = max(len(flows), len(self._runner.groups) // _MOST_FLOWS_TO_START_AGAIN)
                    starts = range(max(1, _STARTS // crowd))
                    one.starts += [Tally() for _ in starts[len(one.starts) :]]
                    jobs.append((one.starts, Assignment(one.run, group, starts, Method.STARTS)))
            for first in range(len(one.rounds), rounds, _ROUNDS_AT_ONCE):
                numbers = range(first, first + _ROUNDS_AT_ONCE)
                one.rounds += [Tally() for _ in numbers]
                jobs.append((one.rounds, Assignment(one.run, 0, numbers, Method.ROUNDS)))
                segments += _ROUNDS_AT_ONCE * _SEGMENTS_A_ROUND
        performed = self._workers.perform([assignment for _, assignment in jobs], segments)
        for (tallies, assignment), parts in zip(jobs, performed, strict=True):
            for trial, part in zip(assignment.trials, parts, strict=True):
                tallies[trial].absorb(part)
