"""Run `check`: compare each capture with its baseline or another capture, and the budgets."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

from iscsisync.common.errors import IscsisyncError, NoIscsiError, ParameterError
from iscsisync.common.results import HEADING, plain
from iscsisync.common.text import first_few
from iscsisync.common.warnings import WarningMessage
from iscsisync.pipeline.inputs import Input
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import DEFAULT_SCHEMES
from iscsisync.simulation.trials.experiment import DEFAULT_SEED
from iscsisync.simulation.workload.captured import Collector
from iscsisync.workflows.check import baseline
from iscsisync.workflows.check.baseline import BaselineEntry, BaselineError
from iscsisync.workflows.check.budgets import Budgets
from iscsisync.workflows.check.changes import Change, Moved
from iscsisync.workflows.check.comparison import BaselineComparison, Simulated, new_faults
from iscsisync.workflows.check.observation import Observation, observe
from iscsisync.workflows.check.old_baselines import is_outdated
from iscsisync.workflows.check.simulated import MOST_CONNECTIONS, simulate_sample
from iscsisync.workflows.check.traces import Traces

DEFAULT_TOLERANCE = 0.1
DEFAULT_CHOICES: dict[str, Any] = {
    "marker_interval": DEFAULT_MARKER_INTERVAL,
    "drop_rate": 0.01,
    "congestion": "cubic",
    "seed": DEFAULT_SEED,
    "trials": 10,
}


@dataclass(frozen=True)
class TraceResult:
    trace: str
    status: str  # "pass", "regression", "updated", "no-iscsi" or "error"
    changes: list[Change] = field(default_factory=list)
    message: str | None = None  # why it could not be checked
    reason: str | None = None  # why it is a regression
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Check:
    traces: list[TraceResult]
    warnings: list[WarningMessage]
    gone: list[str]  # traces of the baseline that have vanished
    seconds: dict[str, float]  # how long each trace took to check

    def to_dict(self) -> dict[str, Any]:
        document = {**HEADING, "passed": self.passed, **plain(self)}
        del document["seconds"]  # the same input always gives the same JSON
        return document

    @property
    def passed(self) -> bool:
        return all(result.status in ("pass", "updated") for result in self.traces)


@dataclass
class Gate:
    baseline: Path | None
    update: bool = False
    tolerance: float | None = DEFAULT_TOLERANCE  # None: exact
    budgets: Budgets = field(default_factory=Budgets)
    # the options of DEFAULT_CHOICES that were given
    choices: dict[str, Any] = field(default_factory=dict)
    jobs: int = 1
    against: tuple[str, ...] = ()  # the files of a capture that stands in for a baseline
    fails_on_missing: bool = False

    def run(self, source: Input) -> Check:
        self._refuse_nonsense(source.paths)
        starts_afresh = self.update and self.baseline and not self.baseline.exists()
        self._entries = baseline.load(self.baseline) if self.baseline and not starts_afresh else {}
        traces = Traces(source.paths, self.baseline, self._entries)
        self._warnings, self._outdated = traces.warnings, list[str]()
        self._other: Observation | None = None
        if self.against:
            other = replace(source, paths=list(self.against))
            self._other = self._observe(other.name, other, DEFAULT_CHOICES | self.choices, None)
        results, seconds = [], {}
        for key, path in traces.paths.items():
            began = perf_counter()
            results.append(self._result(key, replace(source, paths=[path])))
            seconds[key] = perf_counter() - began
        if self.fails_on_missing:
            reason = "the trace is in the baseline, but no longer in its folder"
            results += [TraceResult(key, "regression", reason=reason) for key in traces.gone]
        if self._outdated:
            message = (
                f"an earlier release made the baseline of {first_few(self._outdated, 3)}, so what "
                "it lacks is not compared; to add that, run with --update"
            )
            self._warnings.append(WarningMessage("baseline-outdated", message))
        if self.baseline and self.update:
            if any(result.message for result in results):
                self._warnings.append(
                    WarningMessage("baseline-kept", f"{self.baseline} was left as it was")
                )
                results = [result for result in results if result.status != "updated"]
            else:
                baseline.save(self.baseline, self._entries)
        return Check(results, self._warnings, traces.gone, seconds)

    def _refuse_nonsense(self, names: list[str]) -> None:
        if self.against and (self.baseline or self.update):
            raise ParameterError("--against takes the place of a baseline: give one of them")
        if self.baseline is None and (self.update or not (self.budgets or self.against)):
            raise ParameterError(
                "there is nothing to check against: give --baseline FILE, --against CAPTURE, "
                "--fail-on-problem, or a budget such as --max-peak markers=64K"
            )
        if "-" in names and (self.baseline or "drop_rate" in self.choices):
            raise ParameterError(
                "standard input can only be checked against budgets: save the trace to a file"
            )
        baseline.experiment_of(**DEFAULT_CHOICES | self.choices)

    def _result(self, key: str, source: Input) -> TraceResult:
        try:
            moved, comparison = self._moved(key, source)
        except IscsisyncError as error:
            status = "no-iscsi" if isinstance(error, NoIscsiError) else "error"
            return TraceResult(key, status, message=str(error))
        notes = list(comparison.notes() if comparison else ())
        changes = [figure.change for figure in moved]
        if any(change.fails for change in changes):
            # A figure that fell because something else broke is not an improvement.
            changes = [
                replace(c, verdict="differs") if c.verdict == "better" else c for c in changes
            ]
            return TraceResult(key, "regression", changes, None, _reason(moved, comparison), notes)
        if not self.against:
            changes = [change for change in changes if change.verdict == "better"]
        return TraceResult(key, "updated" if self.update else "pass", changes, notes=notes)

    def _moved(self, key: str, source: Input) -> tuple[list[Moved], BaselineComparison | None]:
        old = self._entries.get(key)
        choices = self._choices(key, old, source)
        old = None if self.update else old
        is_same_model = not old or old.parameters.model == baseline.MODEL
        simulates = "drop_rate" in self.choices or bool(self.baseline and is_same_model)
        collector = Collector(None, MOST_CONNECTIONS) if simulates else None
        seen = self._observe(key, source, choices, collector)
        simulated: Simulated = {}
        moved = list(self.budgets.broken(seen))
        has_budget = self.budgets.peaks or self.budgets.shares
        if has_budget and not (seen.analysis.episodes.count or "drop_rate" in self.choices):
            message = (
                f"{key}: no segment arrived out of order, so the budgets for schemes were not "
                "exercised; add --drop-rate 1% to apply them to simulated loss"
            )
            self._warnings.append(WarningMessage("budget-not-exercised", message))
        if collector:
            pinned = old.parameters if old else None
            parameters, simulated = simulate_sample(
                collector, seen.dissector, source.name, choices, pinned, self.jobs
            )
            if "drop_rate" in self.choices:
                moved += self.budgets.broken_by(simulated, "simulated ")
            if self.update:
                self._entries[key] = BaselineEntry(
                    seen.observed, parameters, simulated, seen.health
                )
        if old:
            if is_outdated(old):
                self._outdated.append(key)
            pair = (old.simulated, simulated) if is_same_model else ({}, {})
            comparison = BaselineComparison(old.observed, old.health, seen, pair, self.tolerance)
        elif self._other:
            comparison = BaselineComparison(
                self._other.observed, self._other.health, seen, ({}, {}), self.tolerance
            )
        else:
            return [*moved, *(() if self.baseline else new_faults({}, seen.observed.faults))], None
        return [*moved, *comparison.moved()], comparison

    def _choices(self, key: str, old: BaselineEntry | None, source: Input) -> dict[str, Any]:
        stored = {name: getattr(old.parameters, name) for name in DEFAULT_CHOICES} if old else {}
        if self.baseline and not self.update:
            if old is None and Path(source.paths[0]).exists():
                raise BaselineError(f"the baseline does not know {key}; add it with --update")
            for name in (
                name for name in stored if self.choices.get(name, stored[name]) != stored[name]
            ):
                raise BaselineError(
                    f"the baseline has {key} with {name} {stored[name]}; change that with --update"
                )
        return DEFAULT_CHOICES | stored | self.choices

    def _observe(
        self, key: str, source: Input, choices: dict[str, Any], collector: Collector | None
    ) -> Observation:
        budgeted = {*self.budgets.peaks, *self.budgets.shares}
        schemes = None if budgeted <= {*DEFAULT_SCHEMES} else [*DEFAULT_SCHEMES, *budgeted]
        seen = observe(source, schemes, choices["marker_interval"], collector)
        self._warnings += [
            WarningMessage(w.code, f"{key}: {w.message}") for w in seen.analysis.warnings
        ]
        return seen


def _reason(moved: list[Moved], comparison: BaselineComparison | None) -> str:
    """Return the first thing that got worse. For a latency, add what caused it."""
    first, *others = (figure for figure in moved if figure.change.fails)
    words = first.words or first.change.in_words
    if first.change.unit != "seconds" or first.change.verdict != "worse":
        return words
    causes = [moved.words for moved in others if moved.words and moved.change.unit != "seconds"]
    behind = causes[0] if causes else comparison and comparison.where_time_went()
    return f"{words}: {behind or first.change.in_words}"
