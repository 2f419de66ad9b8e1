"""`check`: hold each trace against its baseline and the budgets."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from iscsisync.base.errors import CaptureError, IscsisyncError, NoIscsiError, ParameterError
from iscsisync.base.notices import Notice
from iscsisync.capture.detect import CAPTURE_NAME
from iscsisync.capture.reader import holds_capture
from iscsisync.capture.refusals import ArchiveError
from iscsisync.diagnosis.holdings import no_iscsi
from iscsisync.diagnosis.warnings import FAULTS, PARTIAL
from iscsisync.dissection.inputs import Input
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import DEFAULT_SCHEMES
from iscsisync.report.results import SCHEMA, plain
from iscsisync.simulation.captured import Collector
from iscsisync.simulation.trials.experiment import DEFAULT_SEED
from iscsisync.simulation.trials.statistics import SimulatedFigures
from iscsisync.simulation.trials.trial import busiest
from iscsisync.subcommands.analyze.analyser import Analyser
from iscsisync.subcommands.check import baseline
from iscsisync.subcommands.check.baseline import (
    BaselineError,
    Entry,
    Observed,
    StoredFigures,
    StoredParameters,
    StoredSimulatedFigures,
)
from iscsisync.subcommands.check.comparison import (
    Budgets,
    Change,
    as_the_first_rules_saw,
    exact_changes,
    new_errors,
    new_faults,
    tolerant_changes,
)
from iscsisync.subcommands.simulate.simulator import simulate
from iscsisync.subcommands.simulate.traffic import Traffic, from_collected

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
    message: str | None = None


@dataclass(frozen=True)
class Check:
    traces: list[TraceResult]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {"schema": SCHEMA, "passed": self.passed, **plain(self)}

    @property
    def passed(self) -> bool:
        return all(result.status in ("pass", "updated") for result in self.traces)


@dataclass
class Gate:
    baseline: Path | None
    update: bool = False
    tolerance: float | None = DEFAULT_TOLERANCE  # None: exact
    budgets: Budgets = field(default_factory=Budgets)
    choices: dict[str, Any] = field(default_factory=dict)  # those of DEFAULT_CHOICES given
    jobs: int = 1

    def run(self, source: Input) -> Check:
        self._refuse_nonsense()
        starts_afresh = self.update and self.baseline and not self.baseline.exists()
        self._entries = baseline.load(self.baseline) if self.baseline and not starts_afresh else {}
        self._warnings: list[Notice] = []
        results = [
            self._result(key, replace(source, paths=[path]))
            for key, path in self._traces(source.paths).items()
        ]
        if self.baseline and self.update:
            if any(result.message for result in results):
                self._warnings.append(
                    Notice("baseline-kept", f"{self.baseline} was left as it was")
                )
                results = [result for result in results if result.status != "updated"]
            else:
                baseline.save(self.baseline, self._entries)
        return Check(results, self._warnings)

    def _refuse_nonsense(self) -> None:
        if self.baseline is None and (self.update or not self.budgets):
            raise ParameterError(
                "there is nothing to check against: give --baseline FILE, "
                "or a budget such as --max-peak markers=64K"
            )
        for name in {*self.budgets.peaks, *self.budgets.shares} - {
            *DEFAULT_SCHEMES,
            "urgent-coalesced",
        }:
            raise ParameterError(
                f"{name!r} cannot have a budget: choose from {', '.join(DEFAULT_SCHEMES)}"
            )
        baseline.experiment_of(**DEFAULT_CHOICES | self.choices)

    def _key(self, path: Path) -> str:
        return baseline.trace_key(path, self.baseline) if self.baseline else str(path)

    def _traces(self, names: list[str]) -> dict[str, str]:
        traces: dict[str, str] = {}
        for name in names:
            if name == "-" and (self.baseline or "drop_rate" in self.choices):
                raise ParameterError(
                    "standard input can only be held against budgets: save the trace to a file"
                )
            paths = (
                list(self._in_folder(Path(name)))
                if name != "-" and Path(name).is_dir()
                else [Path(name)]
            )
            if not paths:
                raise CaptureError(f"the folder {name} holds no capture; check the path")
            traces |= {self._key(path): str(path) for path in paths}
        return traces

    def _in_folder(self, folder: Path) -> Iterator[Path]:
        for path in _files_under(folder):
            # What should be a capture is checked even if it is empty or garbled, and so fails.
            named = self._key(path) in self._entries or CAPTURE_NAME.search(path.name)
            try:
                if named or holds_capture(str(path)):
                    yield path
            except ArchiveError as error:
                self._warnings.append(Notice("archive-skipped", f"not checked: {error}"))
        prefix = self._key(folder / "x")[:-1]
        for key in self._entries:
            inside = key.startswith(prefix) and not key.removeprefix(prefix).startswith("../")
            if inside and self.baseline and not (self.baseline.parent / key).exists():
                self._warnings.append(
                    Notice("trace-gone", f"{key} is in the baseline but no longer in {folder}")
                )

    def _result(self, key: str, source: Input) -> TraceResult:
        try:
            changes = self._changes(key, source)
        except IscsisyncError as error:
            return TraceResult(
                key, "no-iscsi" if isinstance(error, NoIscsiError) else "error", message=str(error)
            )
        status = "updated" if self.update else "pass"
        return TraceResult(
            key, "regression" if any(change.fails for change in changes) else status, changes
        )

    def _changes(self, key: str, source: Input) -> list[Change]:
        old = self._entries.get(key)
        choices = self._choices(key, old, source)
        is_outdated = bool(old and old.parameters.model != baseline.MODEL and not self.update)
        simulates = "drop_rate" in self.choices or bool(self.baseline and not is_outdated)
        collector = Collector(None) if simulates else None
        analyser = Analyser(self._schemes(), choices["marker_interval"], collector=collector)
        observed = self._observe(key, source, analyser)
        changes = list(self.budgets.broken(observed.schemes))
        if self.baseline is None:
            changes += new_faults({}, observed.faults)

        new = old and replace(old, observed=observed)
        if collector:
            experiment = baseline.experiment_of(**choices)
            traffic = from_collected(collector, analyser.dissector, source.name, experiment)
            pinned = old.parameters if old and not self.update else None
            new = Entry(observed, *self._simulate(traffic, choices, pinned))
            if "drop_rate" in self.choices:
                changes += self.budgets.broken(new.simulated, "simulated ")
        if new and self.update:
            self._entries[key] = new
        elif old and new:
            changes += self._compare(
                key, old, replace(new, simulated=old.simulated) if is_outdated else new
            )
        return changes

    def _choices(self, key: str, old: Entry | None, source: Input) -> dict[str, Any]:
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

    def _compare(self, key: str, old: Entry, new: Entry) -> list[Change]:
        if old.parameters.model != baseline.MODEL:
            also = ", nor are error findings" if old.observed.errors is None else ""
            message = (
                f"{key}: another model made the baseline's simulated figures, so they are not "
                f"compared{also}; run with --update"
            )
            self._warnings.append(Notice("baseline-outdated", message))
        if old.observed.rules != baseline.RULES:
            new = as_the_first_rules_saw(old, new)
            message = (
                f"{key}: an earlier release made the baseline, so what only this one finds is no "
                "regression; run with --update"
            )
            if old.parameters.model == baseline.MODEL:
                self._warnings.append(Notice("baseline-outdated", message))
        exact = self.tolerance is None
        moved = (
            exact_changes(old, new) if exact else tolerant_changes(old, new, self.tolerance or 0)
        )
        return [*new_errors(old, new), *moved]

    def _schemes(self) -> list[str] | None:
        budgeted = {*self.budgets.peaks, *self.budgets.shares}
        return None if budgeted <= {*DEFAULT_SCHEMES} else [*DEFAULT_SCHEMES, *budgeted]

    def _observe(self, key: str, source: Input, analyser: Analyser) -> Observed:
        analysis = analyser.run(source)
        if analysis.capture.partial:
            cause = next(w.message for w in analysis.warnings if w.code in PARTIAL)
            raise CaptureError(f"{cause}; a partial read never passes, so record or copy it again")
        if not analysis.streams:
            raise no_iscsi(source.name, analysis.capture, analysis.warnings)
        self._warnings += [Notice(w.code, f"{key}: {w.message}") for w in analysis.warnings]
        totals, opcodes = analysis.totals, Counter[str]()
        for stream in analysis.streams:
            opcodes.update(stream.opcodes)
        faults = {f.code: f.count for f in analysis.findings if f.code in FAULTS}
        faults |= {
            w.code: 1 for w in analysis.warnings if w.code in FAULTS and w.code not in faults
        }
        held = {
            name: StoredFigures(*(getattr(s, f) for f in StoredFigures.__dataclass_fields__))
            for name, s in totals.schemes.items()
        }
        return Observed(
            bytes=totals.bytes,
            pdus=totals.pdus,
            missing_bytes=totals.missing_bytes,
            unframed_bytes=totals.unframed_bytes,
            opcodes=dict(sorted(opcodes.items())),
            faults=faults,
            schemes=held,
            errors={f.code: f.count for f in analysis.findings if f.severity == "error"},
            rules=baseline.RULES,
        )

    def _simulate(
        self, traffic: Traffic, choices: dict[str, Any], parameters: StoredParameters | None
    ) -> tuple[StoredParameters, dict[str, StoredSimulatedFigures]]:
        """The path is measured once and stored, so that one night's timing moves no figure."""
        path = traffic.flows[busiest(traffic.flows)].path
        parameters = parameters or StoredParameters(**choices, **vars(path), model=baseline.MODEL)
        pinned = replace(path, **{name: getattr(parameters, name) for name in vars(path)})
        traffic.flows = [replace(flow, path=pinned) for flow in traffic.flows]
        result = simulate(traffic, parameters.experiment(), self.jobs).results[0]
        return parameters, {
            name: _simulated(figures, result.bytes) for name, figures in result.schemes.items()
        }


def _simulated(figures: SimulatedFigures, stream_bytes: int) -> StoredSimulatedFigures:
    share_high = figures.buffered_share_ci95[1] if figures.buffered_share_ci95 else 0
    peak_high = figures.mean_peak_ci95[1] if figures.mean_peak_ci95 else 0
    return StoredSimulatedFigures(
        *(getattr(figures, name) for name in StoredFigures.__dataclass_fields__),
        figures.mean_peak_bytes,  # type: ignore[call-arg]
        max(0, round(share_high * stream_bytes) - figures.buffered_bytes),
        max(0, round(peak_high) - figures.mean_peak_bytes),
    )


def _files_under(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Links are followed, but not round in a circle; hidden names are passed over."""
    if folder.resolve() not in above:
        for path in sorted(path for path in folder.iterdir() if not path.name.startswith(".")):
            if path.is_dir():
                yield from _files_under(path, above | {folder.resolve()})
            elif path.is_file():
                yield path
