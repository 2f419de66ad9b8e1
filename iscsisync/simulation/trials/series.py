"""How many trials a run gets. That rests on work, never on time, so a seed decides all."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, fsum, sqrt

from iscsisync.simulation.trials.trial import Assignment, Run, Scored, Tally, TrialRunner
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


@dataclass
class Series:
    run: Run
    tallies: list[Tally] = field(default_factory=list)  # a trial each
    starts: list[Tally] = field(default_factory=list)
    is_capped: bool = False

    def margin_bytes(self, scored: Scored) -> float:
        """Half of the 95% interval of a trial's buffered bytes, if episodes are independent."""
        return (
            Z_95
            * sqrt(fsum(one.scores[scored].squares for one in self.tallies))
            / len(self.tallies)
        )

    def mean_bytes(self, scored: Scored) -> float:
        return sum(one.scores[scored].buffered_bytes for one in self.tallies) / len(self.tallies)

    @property
    def goodput_bps(self) -> float:
        timed_bytes = sum(one.timed_bytes for one in self.tallies)
        return 8e9 * timed_bytes / max(1, sum(one.time_ns for one in self.tallies))


class Scheduler:
    def __init__(self, runner: TrialRunner, workers: Workers) -> None:
        self._runner, self._workers = runner, workers

    def complete(self, series: Sequence[Series], *, with_starts: bool = True) -> None:
        given, wanted = self._runner.experiment.trials, self._first_trials
        counts = [given or wanted(one.run) for one in series]
        self._extend(series, counts, with_starts)
        while not given:
            counts = [self._more_trials(one) for one in series]
            if counts == [len(one.tallies) for one in series]:
                return
            self._extend(series, counts, with_starts=False)

    def match(self, series: Sequence[Series], leaders: Sequence[Series]) -> None:
        """Give each as many trials as its leader has."""
        self._extend(series, [len(leader.tallies) for leader in leaders], with_starts=True)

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
        """Return how many trials the series should have. An interval shrinks with their root."""
        run, done = series.run, len(series.tallies)
        if not self._fault_rate(run) or not set(YARDSTICKS) <= set(run.schemes):
            return done
        # Where nothing was buffered in a thousand faults, there is nothing to measure.
        faults = sum(one.sent_segments for one in series.tallies) * self._fault_rate(run)
        empty = (
            0
            if faults >= _FIRST_FAULTS * 0.9 and not series.mean_bytes(YARDSTICKS[0])
            else 2 * PRECISION
        )
        worst = max(
            series.margin_bytes(one) / series.mean_bytes(one) if series.mean_bytes(one) else empty
            for one in YARDSTICKS
        )
        if worst <= PRECISION:
            return done
        wanted = max(done, self._whole_blocks(run, done * min(8, (worst / PRECISION) ** 2)))
        series.is_capped = wanted == done
        return wanted

    def _extend(self, series: Sequence[Series], counts: list[int], with_starts: bool) -> None:
        jobs: list[tuple[list[Tally], Assignment]] = []
        segments = 0
        for one, count in zip(series, counts, strict=True):
            block, done = self._block(one.run), len(one.tallies)
            segments += (count - done) * self._work(one.run)
            one.tallies += [Tally() for _ in range(done, count)]
            blocks = [
                range(first, min(first + block, count)) for first in range(done, count, block)
            ]
            for group, flows in self._runner.groups.items():
                jobs += [(one.tallies, Assignment(one.run, group, trials)) for trials in blocks]
                if with_starts and one.run.drop_rate:
                    # Many connections start together often enough in one go.
                    crowd = max(len(flows), len(self._runner.groups) // _MOST_FLOWS_TO_START_AGAIN)
                    starts = range(max(1, _STARTS // crowd))
                    one.starts += [Tally() for _ in starts[len(one.starts) :]]
                    jobs.append((one.starts, Assignment(one.run, group, starts, as_starts=True)))
        performed = self._workers.perform([assignment for _, assignment in jobs], segments)
        for (tallies, assignment), parts in zip(jobs, performed, strict=True):
            for trial, part in zip(assignment.trials, parts, strict=True):
                tallies[trial].absorb(part)
