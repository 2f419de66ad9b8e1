"""`--buffer auto`: search for the least memory that keeps nearly all of a scheme's goodput."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import sqrt

from iscsisync.simulation.rare_loss import overlap
from iscsisync.simulation.sweep.sampled_series import SampledSeries
from iscsisync.simulation.sweep.schedule import Scheduler
from iscsisync.simulation.sweep.series import PlainSeries, Series
from iscsisync.simulation.trials.intervals import Estimate
from iscsisync.simulation.trials.tally import Run

KEPT_SHARE = 0.95
ENOUGH_LOSSES = 30  # with fewer relevant losses, the schemes cannot be told apart
_GRAIN_BYTES = 512
# The search narrows the sizes to the first ratio, or to the second while its results are sure.
_COARSE, _FINE = 2, 1.25
# An interval wider than the first ratio gets more samples. One wider than the second is not quoted.
_WIDE, _WIDEST = 16, 256
_SECOND_LOOK = 3  # the factor on the samples for a size that needs confirming
_MOST_HOLDERS = 0.1  # sampling is valid while others hold memory for less of the time


@dataclass
class Search:
    """One scheme's search. Its runs have as many trials, and the same losses where possible."""

    run: Run  # one scheme's run, with no limit
    unlimited: Series  # the series that the others are compared with
    peak_bytes: int  # the most that was ever buffered, which is certainly enough
    mss: int
    kept: dict[int, Estimate] = field(default_factory=dict)  # goodput share, by memory size
    relevant_losses: int = 0  # the losses in a run that make the scheme buffer

    @property
    def is_rough(self) -> bool:
        """Whether the runs met too few losses. Importance samples always meet enough."""
        return not self.unlimited.is_sampled and self.relevant_losses < ENOUGH_LOSSES

    @property
    def _width(self) -> float:
        low, high = self.interval
        return high / max(low, self.mss)

    @property
    def is_too_wide(self) -> bool:
        """Whether the interval is too wide to quote a size, as when a few timeouts decide."""
        return self._width > _WIDEST

    @property
    def enough_bytes(self) -> int:
        enough = (size for size, kept in self.kept.items() if kept.value >= KEPT_SHARE)
        return min(enough, default=self.peak_bytes)

    @property
    def interval(self) -> tuple[int, int]:
        """Return the greatest size that is surely too little (or 0), and the least sure one."""
        too_little = [
            size for size, kept in self.kept.items() if kept.value + kept.margin < KEPT_SHARE
        ]
        return max(too_little, default=0), self._least_sure(1)

    def _least_sure(self, margins: float) -> int:
        """Return the least size that keeps enough goodput by this many margins of error.

        No larger size may have failed.
        """
        failed = [size for size, kept in self.kept.items() if kept.value < KEPT_SHARE]
        sure = (
            size
            for size, kept in self.kept.items()
            if kept.value - margins * kept.margin >= KEPT_SHARE and size > max(failed, default=-1)
        )
        return min(sure, default=self.peak_bytes)

    def size_to_confirm(self) -> int | None:
        """Return a size at which more samples would narrow a wide interval, if there is one."""
        size = self._least_sure(1 / _SECOND_LOOK)
        if self.unlimited.is_sampled and self._width > _WIDE and size < self.interval[1]:
            return size
        return None

    def next_size(self) -> int | None:
        high = self.enough_bytes
        if not self.kept:
            return 0 if high else None
        low = max((size for size in self.kept if size < high), default=0)
        if not low:
            # Room for a few segments lets the sender hear of the loss, which is often enough.
            segment = -(-self.mss // _GRAIN_BYTES) * _GRAIN_BYTES
            return next((size for size in (4 * segment, segment) if size < high), None)
        grain = _FINE if (low, high) == self.interval else _COARSE
        middle = round(sqrt(low * high) / _GRAIN_BYTES) * _GRAIN_BYTES
        return middle if low < middle < high and high > grain * low else None

    def learn(self, tried: Series) -> None:
        assert tried.run.buffer_bytes is not None
        self.kept[tried.run.buffer_bytes] = tried.kept_of(self.unlimited)
        losses = tried.lost_headers
        if self.run.schemes[0].minds_every_loss:
            counts = [tally.counts for tally in tried.tallies]
            losses = sum(count.dropped + count.overflowed for count in counts)
        self.relevant_losses = max(self.relevant_losses, losses)


def least_memories(runs: Mapping[Run, Series], scheduler: Scheduler) -> dict[Run, Search]:
    """Search for each run's least memory, given the series that has its unlimited figures.

    The searches advance together, so that they can share the cores.
    """
    short = {
        series.run: PlainSeries(series.runner, series.run, is_search=True)
        for run, series in runs.items()
        if not _can_sample(run, series)
    }
    scheduler.search(list(short.values()))
    searches = {}
    for run, series in runs.items():
        unlimited = series if _can_sample(run, series) else short[series.run]
        tallies = series.tallies + series.rounds + unlimited.tallies
        peak = max(tally.scores[run.schemes[0]].shared_peak_bytes for tally in tallies)
        searches[run] = Search(
            run, unlimited, peak, series.runner.flows(None)[series.runner.busiest].path.mss
        )
    while _step(searches.values(), Search.next_size, scheduler, 1):
        pass
    _step(searches.values(), Search.size_to_confirm, scheduler, _SECOND_LOOK)
    return searches


def _step(
    searches: Iterable[Search],
    choose: Callable[[Search], int | None],
    scheduler: Scheduler,
    effort: int,
) -> bool:
    """Let each search try the size that `choose` gives. Return whether any had one to try."""
    steps = [
        (
            search,
            type(search.unlimited)(
                search.unlimited.runner, replace(search.run, buffer_bytes=size), is_search=True
            ),
        )
        for search in searches
        if (size := choose(search)) is not None
    ]

    scheduler.search([tried for _, tried in steps], effort)
    for search, tried in steps:
        search.learn(tried)
    return bool(steps)


def _can_sample(run: Run, series: Series) -> bool:
    """Return whether the assumptions of `slowdown` hold."""
    if not isinstance(series, SampledSeries):
        return False
    outlines = series.outlines(run.schemes[0])
    return overlap.mean_holders(outlines, series.others_passes_per_ns) < _MOST_HOLDERS
