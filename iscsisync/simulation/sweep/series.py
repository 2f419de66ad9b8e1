"""A series holds the trials of one run, and turns them into estimates.

`PlainSeries` estimates from whole trials. `sampled_series.SampledSeries` has the same interface,
and estimates from importance samples where losses are rare.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import fsum, hypot, inf, sqrt
from statistics import fmean
from typing import ClassVar, NamedTuple

import numpy as np

from iscsisync.common.columns import Array, nearest_rank
from iscsisync.simulation.sender.tcp import MIN_RTO_S
from iscsisync.simulation.sweep.runner import TrialRunner
from iscsisync.simulation.trials.intervals import (
    Z_95,
    Estimate,
    WeightedLevels,
    batches,
    mean_of,
    ratio_of,
)
from iscsisync.simulation.trials.tally import Run, Scored, Tally, Timing

_CLUSTERS = 40


class EpisodeFigures(NamedTuple):
    """Statistics of one scheme's loss episodes."""

    number: int
    p99_bytes: int  # percentiles of the episodes' peaks
    p999_bytes: int
    mean_peak_bytes: float  # the mean of the trials' peaks
    mean_peak_ci95: tuple[float, float] | None


@dataclass
class Series(ABC):
    """The trials of one run. The scheduler fills the three lists."""

    runner: TrialRunner
    run: Run
    is_search: bool = False  # one of the many series of `--buffer auto`, which must be short
    tallies: list[Tally] = field(default_factory=list)  # one per whole trial
    starts: list[Tally] = field(default_factory=list)  # one per new connection
    rounds: list[Tally] = field(default_factory=list)  # one per round of importance samples
    is_capped: bool = False  # the work limit was reached before the intervals were narrow

    is_sampled: ClassVar[bool]

    @property
    @abstractmethod
    def measured(self) -> list[Tally]:
        """The tallies from which the buffered bytes are estimated."""

    @abstractmethod
    def buffered_bytes(self, scored: Scored) -> Estimate:
        """Estimate the bytes that a scheme buffers in one trial."""

    @abstractmethod
    def episodes(self, scored: Scored, stream_bytes: int) -> EpisodeFigures:
        """Return the statistics of a scheme's loss episodes. No peak exceeds `stream_bytes`."""

    @abstractmethod
    def lost_header_levels(self, scored: Scored, *, with_others: bool = True) -> WeightedLevels:
        """Return the memory in use during each lost header, with other connections' if asked."""

    @abstractmethod
    def kept_of(self, unlimited: "Series") -> Estimate:
        """Estimate the share of the goodput that is kept, against a series with unlimited memory.

        A timeout costs so much that one more might matter, so the margin always allows for one.
        """

    @property
    def goodput_bps(self) -> Estimate:
        return self.timed_bps

    @property
    def lost_headers(self) -> int:
        return sum(tally.lost_headers for tally in self.measured)

    @property
    def is_long_enough(self) -> bool:
        """Whether every trial ran long enough for its connections to recover from timeouts."""
        return not any(tally.too_short for tally in self.tallies)

    @property
    def unsent_refill_segments(self) -> int:
        """The segments between two overflows of the switch, or 0 if the trials sent far more."""
        refill = self.runner.refill_segments(self.run)
        return refill if sum(tally.counts.sent for tally in self.tallies) < 2 * refill else 0

    @property
    def timings(self) -> tuple[list[float], list[float]]:
        """The bits that each part of the trials delivered, and the seconds that it took."""
        return _bits_and_seconds([part for tally in self.tallies for part in tally.timings])

    @property
    def timed_bps(self) -> Estimate:
        """The goodput of the whole trials.

        Groups of connections may differ greatly in speed, and that is no matter of chance. So each
        group's time gets a margin of its own, and those margins are added as independent errors.
        """
        by_group = defaultdict(list)
        for tally in self.tallies:
            for part in tally.timings:
                by_group[part.group].append(part)
        groups = [parts for parts in by_group.values() if len(parts) > 1] or [[]]
        groups[0] += [parts[0] for parts in by_group.values() if len(parts) == 1]
        margins_s = []
        for bits, seconds in map(_bits_and_seconds, groups):
            rate = ratio_of(bits, seconds)
            margins_s.append(rate.margin / rate.value * fsum(seconds))
        bits, seconds = self.timings
        total_s = fsum(seconds) or 1
        goodput_bps = fsum(bits) / total_s
        return Estimate(goodput_bps, goodput_bps * hypot(*margins_s) / total_s)


class PlainSeries(Series):
    """A series of whole trials, in which every segment of the workload is sent."""

    is_sampled = False

    @property
    def measured(self) -> list[Tally]:
        return self.tallies

    def buffered_bytes(self, scored: Scored) -> Estimate:
        scores = [tally.scores[scored] for tally in self.tallies]
        values = [score.buffered_bytes for score in scores]
        if self.runner.uses_stretches:
            return ratio_of(values, [1] * len(values))
        episodes = sum(len(peaks) for score in scores for peaks in score.episode_peaks)
        if self.runner.experiment.trials or episodes < 2:
            return mean_of(values)
        # The episodes of a trial are independent.
        return Estimate(fmean(values), Z_95 * sqrt(fsum(s.squares for s in scores)) / len(scores))

    def episodes(self, scored: Scored, stream_bytes: int) -> EpisodeFigures:
        scores = [tally.scores[scored] for tally in self.tallies]
        peaks = np.sort(_joined(part for score in scores for part in score.episode_peaks))
        p99, p999 = (int(nearest_rank(peaks, rank)) if len(peaks) else 0 for rank in (990, 999))
        mean = mean_of([float(score.peak_bytes) for score in scores])
        return EpisodeFigures(len(peaks), p99, p999, mean.value, mean.interval(stream_bytes))

    def lost_header_levels(self, scored: Scored, *, with_others: bool = True) -> WeightedLevels:
        levels = _joined(
            part for tally in self.tallies for part in tally.scores[scored].header_bytes
        )
        clusters = np.arange(len(levels)) * _CLUSTERS // max(1, len(levels))
        return WeightedLevels(levels, np.ones(len(levels)), clusters, len(levels))

    def kept_of(self, unlimited: Series) -> Estimate:
        share = self.timed_bps.value / unlimited.timed_bps.value
        if not any(tally.counts.discarded for tally in self.tallies):
            return Estimate(share, 0)
        timeout = (
            Z_95 * MIN_RTO_S / fsum(self.timings[1]) / self.runner.cross_traffic(self.run).size
        )
        noise = ratio_of(_seconds_per_bit(unlimited), _seconds_per_bit(self)).margin
        return Estimate(
            share, hypot(noise, share * min(1, timeout)) if self.is_long_enough else inf
        )


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *parts])


def _bits_and_seconds(parts: list[Timing]) -> tuple[list[float], list[float]]:
    return [8 * part.size_bytes for part in parts], [part.time_ns / 10**9 for part in parts]


def _seconds_per_bit(series: Series) -> list[float]:
    bits, seconds = map(batches, series.timings)
    return [time_s / (size or 1) for size, time_s in zip(bits, seconds, strict=True)]
