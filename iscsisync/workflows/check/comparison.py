"""Compare a capture with its baseline, and decide which changes are regressions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from iscsisync.common.codes import Code
from iscsisync.common.results import plain
from iscsisync.common.text import in_a_row
from iscsisync.workflows.check import noise
from iscsisync.workflows.check.baseline import Health, Observed, StoredSimulatedFigures
from iscsisync.workflows.check.changes import Change, Moved
from iscsisync.workflows.check.health import (
    HealthComparison,
    differs,
    login_changes,
    workload_changes,
)
from iscsisync.workflows.check.observation import Observation
from iscsisync.workflows.check.old_baselines import (
    could_find,
    is_same_trace,
    was_misread,
    was_overcounted,
)

# A figure near zero is compared as if it were this large, or any flicker would be a regression.
_SMALL_SHARE, _SMALL_PEAK_BYTES = 0.01, 16 << 10
# A blocked path shows as any of these codes, depending on what was in progress.
_OF_A_BLOCKED_PATH = {
    Code.OUTAGE,
    Code.MTU_BLACK_HOLE,
    Code.INTERRUPTED_COMMAND,
    Code.UNANSWERED_COMMAND,
    Code.UNANSWERED_PING,
    Code.UNREACHABLE_PORTAL,
}
Simulated = dict[str, StoredSimulatedFigures]


def new_faults(old: Mapping[str, int], new: Mapping[str, int]) -> Iterator[Moved]:
    for code in sorted({*old, *new}):
        before, now = old.get(code, 0), new.get(code, 0)
        if now != before:
            yield Moved(Change(code, "count", before, now, "worse" if now > before else "better"))


@dataclass
class BaselineComparison:
    old: Observed
    old_health: Health | None
    new: Observation
    simulated: tuple[Simulated, Simulated]  # old and new; empty if they are not compared
    tolerance: float | None  # None: exact

    def moved(self) -> Iterator[Moved]:
        """Yield the figures that changed, the most significant first."""
        if self._health:
            known = [headline for headline in self.new.headlines if self._could_find(headline.code)]
            yield from self._health.moved(known)
        if not self.old_health and was_misread(self.old, self.new.observed):
            return
        yield from self._new_errors()
        is_exempt = (
            not self.old_health
            and self._is_same_trace
            and was_overcounted(self.old, self.new.observed, self.new.health.timeouts)
        )
        if self.tolerance is None and not is_exempt:
            yield from self._exactly()
        else:
            yield from self._tolerantly()

    def notes(self) -> Iterator[str]:
        """Yield a sentence for each change of workload or login settings."""
        if self._workload_changes:
            said = f"The workload changed: {in_a_row(self._workload_changes)}."
            left_out = " So buffers are not compared, and latencies only beyond what that explains."
            yield said if self.tolerance is None else said + left_out
        if self.old_health and (keys := list(login_changes(self.old_health, self.new.health))):
            yield f"The login changed: {in_a_row(keys)}."

    def where_time_went(self) -> str | None:
        return self._health.where_time_went() if self._health else None

    @cached_property
    def _health(self) -> HealthComparison | None:
        if self.old_health is None:
            return None
        return HealthComparison(self.old_health, self.new, self.tolerance or 0)

    @cached_property
    def _workload_changes(self) -> list[str]:
        return list(workload_changes(self.old_health, self.new.health)) if self.old_health else []

    @cached_property
    def _is_same_trace(self) -> bool:
        return is_same_trace(self.old, self.old_health, self.new.observed, self.new.health)

    def _could_find(self, code: str) -> bool:
        return could_find(self.old.rules or 1, code, is_same_trace=self._is_same_trace)

    def _new_errors(self) -> Iterator[Moved]:
        """Yield the error findings that the baseline lacks, if it recorded findings at all."""
        if self.old.errors is None:
            return
        known = {*self.old.errors, *self.new.observed.faults}
        if _OF_A_BLOCKED_PATH & {*self.old.errors}:
            known |= _OF_A_BLOCKED_PATH
        for finding in self.new.analysis.findings:
            if (
                finding.severity == "error"
                and finding.code not in known
                and self._could_find(finding.code)
            ):
                yield Moved(
                    Change(finding.code, "count", 0, finding.count, "worse"), finding.message
                )

    def _exactly(self) -> Iterator[Moved]:
        before, now = (
            dict(_flattened(plain(replace(observed, errors={}, rules=0))))
            | dict(_flattened(plain(simulated), "simulated "))
            for observed, simulated in zip(
                (self.old, self.new.observed), self.simulated, strict=True
            )
        )
        for figure in before | now:
            if before.get(figure, 0) != now.get(figure, 0):
                yield Moved(
                    Change(figure, "count", before.get(figure, 0), now.get(figure, 0), "changed")
                )

    def _tolerantly(self) -> Iterator[Moved]:
        old, new = self.old, self.new.observed
        yield from new_faults(old.faults, new.faults)
        for name in ("missing", "unframed"):
            before, now = (
                getattr(observed, f"{name}_bytes") / max(1, observed.bytes)
                for observed in (old, new)
            )
            # Chance decides where a capture starts, and which headers a snap length cuts off.
            if not before < now < max(2 * before, before + _SMALL_SHARE):
                yield from self._moved(f"{name} bytes", "share", before, now)
        if not self._workload_changes:
            for name in filter(new.schemes.__contains__, old.schemes):
                yield from self._scheme(name)
            for name in filter(self.simulated[1].__contains__, self.simulated[0]):
                yield from self._simulated(name)

    def _scheme(self, name: str) -> Iterator[Moved]:
        was, held = self.old.schemes[name], self.new.observed.schemes[name]
        sizes = [figures.direct_bytes + figures.buffered_bytes for figures in (was, held)]
        squares = self.new.health.buffered_squares[name]
        # A baseline without squares is assumed to have had episodes like the new ones.
        old_squares = squares * was.buffered_bytes / max(1, held.buffered_bytes)
        if self.old_health:
            old_squares = self.old_health.buffered_squares.get(name, old_squares)
        is_repeat = bool(self.old_health) and self._is_same_trace
        noise_margin = 0 if is_repeat else noise.of_rates(squares + old_squares, *sizes)
        yield from self._moved(f"{name} buffered", "share", was.share, held.share, noise_margin)
        limit = was.peak_buffer_bytes + self._allowance("bytes", was.peak_buffer_bytes)
        if is_repeat or not noise.explains_peaks(self.new.episode_peaks[name], limit, *sizes):
            yield from self._moved(
                f"{name} peak", "bytes", was.peak_buffer_bytes, held.peak_buffer_bytes
            )

    def _simulated(self, name: str) -> Iterator[Moved]:
        """Compare simulated figures, with a margin since the seed may hit other bytes."""
        was, held = (schemes[name] for schemes in self.simulated)
        sizes = [max(1, figures.direct_bytes + figures.buffered_bytes) for figures in (was, held)]
        noise_margin = noise.of_means(
            was.buffered_margin_bytes / sizes[0], held.buffered_margin_bytes / sizes[1]
        )
        yield from self._moved(
            f"simulated {name} buffered", "share", was.share, held.share, noise_margin
        )
        if not differs(*sizes):  # a longer trial has a higher peak
            noise_margin = noise.of_means(was.peak_margin_bytes, held.peak_margin_bytes)
            yield from self._moved(
                f"simulated {name} mean peak",
                "bytes",
                was.mean_peak_bytes,
                held.mean_peak_bytes,
                noise_margin,
            )

    def _allowance(self, unit: str, before: float) -> float:
        small = _SMALL_SHARE if unit == "share" else _SMALL_PEAK_BYTES
        return (self.tolerance or 0) * max(before, small)

    def _moved(
        self, figure: str, unit: str, before: float, now: float, noise_margin: float = 0
    ) -> Iterator[Moved]:
        if abs(now - before) > self._allowance(unit, before) + noise_margin:
            yield Moved(Change(figure, unit, before, now, "worse" if now > before else "better"))


def _flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, int]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(
                value, prefix if key in ("schemes", "faults") else f"{prefix}{key} "
            )
        else:
            yield prefix + key, value
