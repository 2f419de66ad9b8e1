"""`--buffer auto`: search for the least memory that keeps nearly all of a scheme's goodput."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import sqrt

from iscsisync.simulation.trials.series import Scheduler, Series
from iscsisync.simulation.trials.trial import Run

KEPT_SHARE = 0.95
_GRAIN_BYTES, _GRAIN_SHARE = 512, 0.1  # the search ends when either is all that is left open


@dataclass
class Search:
    """All its runs meet the same network losses as far as they can, and have as many trials."""

    run: Run  # of one scheme, with no limit
    enough_bytes: int  # known to be
    too_little_bytes: int = -1
    unlimited_bps: float = 0
    goodputs_bps: dict[int, float] = field(default_factory=dict)  # by the sizes tried

    def next_size(self) -> int | None:
        low, high = self.too_little_bytes, self.enough_bytes
        if low < 0:
            return 0 if high else None
        middle = round(sqrt(max(low, high / 16) * high) / _GRAIN_BYTES) * _GRAIN_BYTES
        return middle if low < middle < high and high - low > _GRAIN_SHARE * high else None

    def learn(self, size: int, goodput_bps: float) -> None:
        self.goodputs_bps[size] = goodput_bps
        if goodput_bps >= KEPT_SHARE * self.unlimited_bps:
            self.enough_bytes = size
        else:
            self.too_little_bytes = size


def least_memories(runs: Sequence[Run], scheduler: Scheduler) -> dict[Run, Search]:
    """Return each run's finished search. They go in step, so that they can share the cores."""
    unlimited = [Series(replace(run, buffer_bytes=1 << 60)) for run in runs]
    scheduler.complete(unlimited, with_starts=False)
    searches = {}
    for run, series in zip(runs, unlimited, strict=True):
        peak = max(one.scores[run.schemes[0]].shared_peak_bytes for one in series.tallies)
        searches[run] = Search(run, peak, unlimited_bps=series.goodput_bps)
        searches[run].goodputs_bps[peak] = series.goodput_bps
    while True:
        sizes = [(one, one.next_size()) for one in searches.values()]
        steps = [(one, size) for one, size in sizes if size is not None]
        if not steps:
            return searches
        tried = [Series(replace(search.run, buffer_bytes=size)) for search, size in steps]
        scheduler.complete(tried, with_starts=False)
        for (search, size), series in zip(steps, tried, strict=True):
            search.learn(size, series.goodput_bps)
