"""Estimates with their 95% intervals."""

from collections.abc import Sequence
from math import fsum, inf, sqrt
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import Array

Z_95 = 1.96
# With fewer independent events, one time in twenty none at all lies above the 99th percentile.
LEAST_FOR_P99 = 300
_BATCHES = 16
# Student's t at 97.5%, for 1 to 10 degrees of freedom
_T_QUANTILES = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


class Estimate(NamedTuple):
    value: float
    margin: float  # half the interval's width; infinite if there is no interval

    def interval(self, most: float = inf) -> tuple[float, float] | None:
        if self.margin == inf:
            return None
        return max(0.0, self.value - self.margin), min(most, self.value + self.margin)


def mean_of(values: Sequence[float]) -> Estimate:
    """Return the mean of independent values."""
    mean, freedom = fsum(values) / len(values), len(values) - 1
    if not freedom:
        return Estimate(mean, inf)
    variance = fsum((value - mean) * (value - mean) for value in values) / freedom
    if freedom <= len(_T_QUANTILES):
        quantile = _T_QUANTILES[freedom - 1]
    else:  # the expansion in 1/freedom is good to three places from here on
        quantile = Z_95 + 2.372 / freedom + 3.0 / (freedom * freedom)
    return Estimate(mean, quantile * sqrt(variance / len(values)))


def batches(values: Sequence[float]) -> list[float]:
    """Return the sums of consecutive batches of values, which are more nearly independent."""
    parts = min(_BATCHES, len(values))
    edges = [len(values) * part // parts for part in range(parts + 1)]
    return [fsum(values[edges[part] : edges[part + 1]]) for part in range(parts)]


def ratio_of(above: Sequence[float], below: Sequence[float]) -> Estimate:
    """Return the ratio of two sums, whose terms are paired and in order of time."""
    above, below = batches(above), batches(below)
    total = fsum(below) or 1
    ratio = fsum(above) / total
    errors = [over - ratio * under for over, under in zip(above, below, strict=True)]
    return Estimate(ratio, mean_of(errors).margin * len(below) / total)


class WeightedLevels(NamedTuple):
    """Buffer levels with weights. Only levels in the same cluster may depend on each other."""

    levels: Array
    weights: Array
    clusters: Array
    independent: float  # the effective sample size, if none were clustered


class Percentile(NamedTuple):
    value: int
    low: int
    high: int
    worth: float  # the effective sample size


def p99_of(events: WeightedLevels) -> Percentile:
    """Return the 99th percentile. Its interval is that of the share above it (Woodruff's)."""
    if not len(events.levels):
        return Percentile(0, 0, 0, 0)
    order = np.argsort(events.levels, kind="stable")
    levels, below = events.levels[order], np.cumsum(events.weights[order])

    def level_at(share: float) -> int:
        return int(levels[min(int(np.searchsorted(below, share * below[-1])), len(levels) - 1)])

    value = level_at(0.99)
    weights = events.weights / below[-1]
    is_above = events.levels > value
    is_tied = events.levels == value
    # The events at that very level make up the top hundredth between them.
    tied_part = (0.01 - fsum(weights[is_above].tolist())) / fsum(weights[is_tied].tolist())
    errors = np.bincount(events.clusters, weights * (is_above + tied_part * is_tied - 0.01))
    variance = max(fsum((errors * errors).tolist()), 0.01 * 0.99 / events.independent)
    margin = Z_95 * sqrt(variance)
    return Percentile(
        value, level_at(0.99 - margin), level_at(0.99 + margin), 0.01 * 0.99 / variance
    )
