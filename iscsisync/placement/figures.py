"""A scheme's figures, as results show them. Field names are JSON keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter


@dataclass(frozen=True)
class SchemeFigures:
    direct_bytes: int
    buffered_bytes: int
    peak_buffer_bytes: int
    overhead_bytes: int
    direct_share: float  # both shares are of the direct plus buffered bytes
    buffered_share: float


@dataclass(frozen=True)
class TotalFigures(SchemeFigures):
    shared_peak_bytes: int  # the peak of all streams into one address together


def shares(direct_bytes: int, buffered_bytes: int) -> tuple[float, float]:
    scored = direct_bytes + buffered_bytes
    return (direct_bytes / scored, buffered_bytes / scored) if scored else (0.0, 0.0)


def figures(direct: int, buffered: int, peak: int, overhead: int) -> SchemeFigures:
    return SchemeFigures(direct, buffered, peak, overhead, *shares(direct, buffered))


def total_figures(parts: Sequence[SchemeFigures], shared_peak: int) -> TotalFigures:
    direct, buffered, overhead = (
        sum(map(attrgetter(name), parts))
        for name in ("direct_bytes", "buffered_bytes", "overhead_bytes")
    )
    peak = max(map(attrgetter("peak_buffer_bytes"), parts), default=0)
    return TotalFigures(direct, buffered, peak, overhead, *shares(direct, buffered), shared_peak)
