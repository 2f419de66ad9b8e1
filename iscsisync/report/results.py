"""What the results of several subcommands share."""

from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from functools import lru_cache
from operator import attrgetter
from typing import Any

SCHEMA = 1
_PLAIN = (int, float, str, bool, type(None))


def plain(value: Any) -> Any:
    """Results as the dictionaries and lists of JSON."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: item if type(item) in _PLAIN else plain(item) for key, item in value.items()}
    return value


@dataclass(frozen=True)
class SchemeFigures:
    direct_bytes: int
    buffered_bytes: int
    peak_buffer_bytes: int
    overhead_bytes: int
    direct_share: float  # this and the next: of the bytes scored, direct plus buffered
    buffered_share: float


@dataclass(frozen=True)
class TotalFigures(SchemeFigures):
    shared_peak_bytes: int  # of all the streams into one address together


def shares(direct_bytes: int, buffered_bytes: int) -> tuple[float, float]:
    scored = direct_bytes + buffered_bytes
    return (direct_bytes / scored, buffered_bytes / scored) if scored else (0.0, 0.0)


@lru_cache(maxsize=16)  # on a stream without loss most schemes have the same
def figures(direct: int, buffered: int, peak: int, overhead: int) -> SchemeFigures:
    return SchemeFigures(direct, buffered, peak, overhead, *shares(direct, buffered))


def total_figures(parts: Sequence[SchemeFigures], shared_peak: int) -> TotalFigures:
    direct, buffered, overhead = (
        sum(map(attrgetter(name), parts))
        for name in ("direct_bytes", "buffered_bytes", "overhead_bytes")
    )
    peak = max(map(attrgetter("peak_buffer_bytes"), parts), default=0)
    return TotalFigures(direct, buffered, peak, overhead, *shares(direct, buffered), shared_peak)
