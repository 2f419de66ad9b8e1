"""Calculate how much two recordings of the same thing may differ. docs/ci.md gives the method."""

from math import hypot, sqrt

import numpy as np

from iscsisync.common.columns import NEVER, Array, previous

# About twenty figures are compared. Together they may exceed these margins once in twenty times.
_DEVIATIONS, _LEAST_LIKELIHOOD = 3, 0.001
_DEVIATIONS_IN_95 = 1.96


def of_rates(squares: float, before_size: float, now_size: float) -> float:
    """Return the noise margin of two rates, each a sum of random events divided by a size.

    `squares` is the sum of the squares of both recordings' events.
    """
    return _DEVIATIONS * sqrt(squares / (max(1, before_size) * max(1, now_size)))


def of_means(before_margin: float, now_margin: float) -> float:
    """Return the noise margin of two means, given half of each one's 95% interval."""
    return _DEVIATIONS / _DEVIATIONS_IN_95 * hypot(before_margin, now_margin)


def explains_peaks(peaks: Array, limit: float, before_size: float, now_size: float) -> bool:
    """Return whether it may be chance that only the new capture has episodes above `limit`."""
    share = now_size / max(1, before_size + now_size)
    return bool(share ** int((peaks > limit).sum()) > _LEAST_LIKELIHOOD)


def explains_slow_tail(start_s: Array, total_s: Array, limit_s: float, queue_depth: int) -> bool:
    """Return whether chance can explain that over 1% of some commands took `limit_s` or longer.

    Slow commands that overlap share a cause, so up to a full queue of them counts as one event.
    """
    slow = np.flatnonzero(total_s >= limit_s)
    slow = slow[np.argsort(start_s[slow])]
    ends_s = np.maximum.accumulate(start_s[slow] + total_s[slow])
    sizes = np.bincount(np.cumsum(start_s[slow] > previous(ends_s, NEVER)))
    squares = float((sizes * sizes.clip(max=max(1, queue_depth))).sum())
    return len(slow) - len(total_s) / 100 <= _DEVIATIONS_IN_95 * sqrt(squares)
