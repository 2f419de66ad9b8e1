"""`--buffer auto`: search for the least memory that keeps nearly all of a scheme's goodput."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import sqrt
from statistics import fmean

from iscsisync.placement.schemes import SCHEMES
from iscsisync.simulation.congestion import FOLLOWING_LOSS
from iscsisync.simulation.trials.series import Scheduler, Series
from iscsisync.simulation.trials.slowdown import MOST_DROP_RATE
from iscsisync.simulation.trials.trial import Assignment, Method, Run, TrialRunner
from iscsisync.simulation.trials.workers import Workers

KEPT_SHARE = 0.95
_GRAIN_BYTES, _GRAIN_SHARE = 512, 0.1  # the search ends when either is all that is left open
_ROUNDS, _ROUNDS_AT_ONCE, _SEGMENTS_A_ROUND = 24, 6, 10_000
_ALONE = 0.95  # of all bytes, with which a connection has the memory to itself


@dataclass
class Search:
    """All its runs meet the same network losses as far as they can, and have as many trials."""

    run: Run  # of one scheme, with no limit
    unlimited: Series
    enough_bytes: int  # known to be
    too_little_bytes: int = -1
    goodputs_bps: dict[int, float] = field(default_factory=dict)  # by the sizes tried

    @property
    def telling_losses(self) -> int:
        """Return how many losses a run of it meets that make its scheme buffer."""
        tallies = self.unlimited.rounds[:_ROUNDS] or self.unlimited.tallies
        if _minds_every_loss(self.run):
            return sum(tally.dropped_segments for tally in tallies)
        return sum(tally.late_headers for tally in tallies)

    def next_size(self) -> int | None:
        low, high = self.too_little_bytes, self.enough_bytes
        if low < 0:
            return 0 if high else None
        middle = round(sqrt(max(low, _GRAIN_BYTES / 2) * high) / _GRAIN_BYTES) * _GRAIN_BYTES
        return middle if low < middle < high and high - low > _GRAIN_SHARE * high else None

    def learn(self, size: int, goodput_bps: float) -> None:
        self.goodputs_bps[size] = goodput_bps
        if goodput_bps >= KEPT_SHARE * self.unlimited.goodput_bps:
            self.enough_bytes = size
        else:
            self.too_little_bytes = size


def least_memories(
    runs: Mapping[Run, Series], runner: TrialRunner, workers: Workers
) -> dict[Run, Search]:
    """Return the search for each run, which is given with the series that has its figures.

    They go in step, so that they can share the cores.
    """
    scheduler = Scheduler(runner, workers)
    unlimited = {
        run: series
        if _can_probe(run, series, runner)
        else Series(replace(run, buffer_bytes=1 << 60))
        for run, series in runs.items()
    }
    scheduler.complete([one for one in unlimited.values() if not one.rounds], with_starts=False)
    searches = {}
    for run, series in unlimited.items():
        tallies = series.tallies + series.rounds
        peak = max(one.scores[run.schemes[0]].shared_peak_bytes for one in tallies)
        searches[run] = Search(run, series, peak, goodputs_bps={peak: series.goodput_bps})
    while True:
        sizes = [(one, one.next_size()) for one in searches.values()]
        steps = [(one, size) for one, size in sizes if size is not None]
        if not steps:
            return searches
        _try_with_passes([step for step in steps if not step[0].unlimited.rounds], scheduler)
        _try_with_probes([step for step in steps if step[0].unlimited.rounds], runner, workers)


def _minds_every_loss(run: Run) -> bool:
    return SCHEMES[run.schemes[0].name].announced is None


def _can_probe(run: Run, series: Series, runner: TrialRunner) -> bool:
    """Return whether the assumptions of `slowdown` hold, and passes would do worse."""
    if _minds_every_loss(run):  # a few timeouts then decide, and passes meet more losses
        return False
    sizes = [flow.workload.size.bytes for flow in runner.flows(run.max_pdu) if flow.lossy]
    is_rare = bool(series.rounds) and run.drop_rate <= MOST_DROP_RATE
    is_alone = max(sizes) >= _ALONE * sum(sizes)
    return is_rare and is_alone and runner.experiment.congestion in FOLLOWING_LOSS


def _try_with_passes(steps: list[tuple[Search, int]], scheduler: Scheduler) -> None:
    tried = [Series(replace(search.run, buffer_bytes=size)) for search, size in steps]
    scheduler.complete(tried, with_starts=False)
    for (search, size), series in zip(steps, tried, strict=True):
        search.learn(size, series.goodput_bps)


def _try_with_probes(
    steps: list[tuple[Search, int]], runner: TrialRunner, workers: Workers
) -> None:
    parts = [range(first, first + _ROUNDS_AT_ONCE) for first in range(0, _ROUNDS, _ROUNDS_AT_ONCE)]
    assignments = [
        Assignment(replace(search.run, buffer_bytes=size), 0, part, Method.SLOWDOWN)
        for search, size in steps
        for part in parts
    ]
    performed = workers.perform(assignments, len(steps) * _ROUNDS * _SEGMENTS_A_ROUND)
    for search, size in steps:
        lost_ns = max(0, fmean(tally.time_ns for _ in parts for tally in next(performed)))
        flow = runner.flows(search.run.max_pdu, search.run.schemes[0].name)[runner.busiest]
        goodput_bps = search.unlimited.goodput_bps
        trial_ns = 8e9 * flow.workload.size.bytes / goodput_bps
        search.learn(size, goodput_bps * trial_ns / (trial_ns + lost_ns))
