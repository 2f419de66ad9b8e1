"""Limits that a trace must keep to, with or without a baseline."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from iscsisync.common.errors import ParameterError
from iscsisync.placement.schemes import DEFAULT_SCHEMES
from iscsisync.workflows.analyze.result import Analysis
from iscsisync.workflows.check.baseline import StoredFigures
from iscsisync.workflows.check.changes import Change, Moved
from iscsisync.workflows.check.observation import Observation

_LATENCIES = ("p50", "p90", "p99", "max")


@dataclass(frozen=True)
class Budgets:
    peaks: dict[str, int] = field(default_factory=dict)  # peaks and shares are keyed by scheme
    shares: dict[str, float] = field(default_factory=dict)
    latencies_s: dict[str, float] = field(default_factory=dict)  # by percentile
    loss_rate: float | None = None
    allows_problems: bool = True

    def __post_init__(self) -> None:
        for given, allowed in (
            ({*self.peaks, *self.shares} - {"urgent-coalesced"}, DEFAULT_SCHEMES),
            (self.latencies_s.keys(), _LATENCIES),
        ):
            for name in sorted(given - {*allowed}):
                raise ParameterError(
                    f"{name!r} cannot have a budget: choose from {', '.join(allowed)}"
                )

    def __bool__(self) -> bool:
        return self != Budgets()

    def broken(self, seen: Observation) -> Iterator[Moved]:
        analysis = seen.analysis
        if seen.headlines and not self.allows_problems:
            problems = Change("problems", "count", 0, len(seen.headlines), "over budget")
            yield Moved(problems, seen.headlines[0].words)
        yield from self._latencies(seen)
        yield from self._losses(analysis)
        yield from self.broken_by(seen.observed.schemes)

    def _losses(self, analysis: Analysis) -> Iterator[Moved]:
        """Check each path by itself, so that healthy paths cannot hide a lossy one.

        The limit is for both directions together. The rate shown is the worse direction's.
        """
        worst = max(analysis.paths, key=lambda path: path.lost_segments / max(1, path.segments))
        if self.loss_rate is not None and worst.lost_segments > self.loss_rate * worst.segments:
            yield Moved(
                Change("loss rate", "share", self.loss_rate, worst.loss_rate, "over budget")
            )

    def _latencies(self, seen: Observation) -> Iterator[Moved]:
        commands = seen.analysis.commands
        if self.latencies_s and not (commands.reads or commands.writes):
            change = Change("timed reads and writes", "count", 1, 0, "worse")
            yield Moved(change, "no read or write has a latency to compare with the budget")
        for kind, times in (("read", commands.reads), ("write", commands.writes)):
            for name, most_s in self.latencies_s.items():
                if times and (time_s := getattr(times, f"{name}_s")) > most_s:
                    yield Moved(Change(f"{kind} {name}", "seconds", most_s, time_s, "over budget"))

    def broken_by(self, schemes: Mapping[str, StoredFigures], prefix: str = "") -> Iterator[Moved]:
        for name, most in self.peaks.items():
            if name in schemes and (peak := schemes[name].peak_buffer_bytes) > most:
                yield Moved(Change(f"{prefix}{name} peak", "bytes", most, peak, "over budget"))
        for name, most_share in self.shares.items():
            if name in schemes and (share := schemes[name].share) > most_share:
                yield Moved(
                    Change(f"{prefix}{name} buffered", "share", most_share, share, "over budget")
                )
