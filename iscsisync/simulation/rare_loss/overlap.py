"""Add to importance samples what the other connections buffer at the same time.

A sample follows one connection. Under random loss, the other connections' episodes are independent
of it. So they are drawn from the samples, by weight, and placed at random on a timeline.
"""

from math import fsum

import numpy as np

from iscsisync.common.columns import Array, lookup
from iscsisync.simulation.trials.tally import Outline

_EPISODES = 40_000
DRAWS = 16  # random places on the timeline for each lost header


def mean_holders(outlines: list[Outline], passes_per_ns: float) -> float:
    """Return how many loss episodes of the other connections hold memory at once, on average."""
    holding = (outline for outline in outlines if outline.is_shared and outline.peak_bytes)
    return passes_per_ns * fsum(outline.weight * outline.duration_ns for outline in holding)


def shared_levels(outlines: list[Outline], passes_per_ns: float, seed: int) -> Array:
    """Return `DRAWS` random draws of all connections' memory use during each lost header.

    The other connections together send `passes_per_ns` workloads per nanosecond.
    """
    generator = np.random.PCG64(np.random.SeedSequence((seed, 4)))

    def uniform(*shape: int) -> Array:
        return np.asarray((generator.random_raw(shape) >> np.uint64(11)) / 2**53)

    owner = np.repeat(np.arange(len(outlines)), [len(outline.header_bytes) for outline in outlines])
    peaks = np.array([level for outline in outlines for level in outline.header_bytes], np.int64)
    is_shared = np.array([outline.is_shared for outline in outlines])
    weights = np.cumsum([outline.weight * outline.is_shared for outline in outlines])
    if not weights[-1]:
        return np.repeat(peaks, DRAWS)
    levels = np.stack([outline.levels for outline in outlines])
    steps, line_ns = levels.shape[1], _EPISODES / (passes_per_ns * weights[-1])
    step_ns = np.minimum([outline.duration_ns for outline in outlines], line_ns / 4) / steps

    drawn = np.searchsorted(weights, uniform(_EPISODES) * weights[-1], "right")
    times_ns = line_ns * uniform(_EPISODES, 1) + step_ns[drawn, None] * np.arange(steps + 1)
    changes = np.diff(levels[drawn], axis=1, prepend=0, append=0)
    order = np.argsort(times_ns.ravel(), kind="stable")
    times_ns, others = times_ns.ravel()[order], np.cumsum(changes.ravel()[order])

    # A header's own level rises to its peak by the last step.
    own = np.minimum(levels[owner], peaks[:, None])
    own[:, -1] = peaks
    began_ns = line_ns * (0.25 + uniform(len(owner), DRAWS, 1) / 2)
    asked_ns = began_ns + step_ns[owner, None, None] * np.arange(steps)
    meanwhile = lookup(others, np.searchsorted(times_ns, asked_ns) - 1, 0)
    return np.asarray((own[:, None] + meanwhile * is_shared[owner, None, None]).max(axis=2).ravel())
