"""The baseline file of `check`. Every later release must open version 1 (see docs/ci.md)."""

import json
import os
import unicodedata
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Any, get_args

from iscsisync import __version__
from iscsisync.common.errors import IscsisyncError, ParameterError
from iscsisync.common.files import atomic_write
from iscsisync.common.results import plain
from iscsisync.common.text import printable
from iscsisync.pipeline.inputs import listed
from iscsisync.placement.schemes import DEFAULT_SCHEMES
from iscsisync.simulation.trials.experiment import Experiment

FORMAT_VERSION = 1
MODEL = 5  # raise this number with any change that moves a simulated figure
_MAX_FILE_BYTES = 256 << 20
_LARGEST = {int: 2**64, float: 2**128}


class BaselineError(IscsisyncError):
    """The baseline is missing, damaged or too new, or does not know a trace."""


@dataclass(frozen=True)
class StoredFigures:
    direct_bytes: int
    buffered_bytes: int
    peak_buffer_bytes: int
    overhead_bytes: int

    @property
    def share(self) -> float:
        return self.buffered_bytes / max(1, self.direct_bytes + self.buffered_bytes)


@dataclass(frozen=True)
class StoredSimulatedFigures(StoredFigures):
    mean_peak_bytes: int
    buffered_margin_bytes: int  # each margin is half of the 95% interval
    peak_margin_bytes: int


@dataclass(frozen=True)
class StoredParameters:
    """Everything besides the capture that the simulated figures depend on."""

    marker_interval: int
    drop_rate: float
    congestion: str
    seed: int
    trials: int
    rtt_s: float
    bandwidth_bps: float
    window_bytes: int
    mss: int
    model: int | None = None  # the simulator's MODEL; None in the oldest baselines

    def experiment(self) -> Experiment:
        return experiment_of(
            **{name: value for name, value in vars(self).items() if name != "model"}
        )


def experiment_of(
    drop_rate: float,
    marker_interval: int,
    bandwidth_bps: float | None = None,
    rtt_s: float | None = None,
    **rest: Any,
) -> Experiment:
    """Build an experiment from stored parameters. The path's may be missing."""
    bandwidths, rtts = tuple(listed(bandwidth_bps)), tuple(listed(rtt_s))
    return Experiment(
        (drop_rate,),
        (marker_interval,),
        schemes=DEFAULT_SCHEMES,
        rtts_s=rtts,
        bandwidths_bps=bandwidths,
        **rest,
    )


@dataclass(frozen=True)
class Observed:
    bytes: int
    pdus: int
    missing_bytes: int
    unframed_bytes: int
    opcodes: dict[str, int]
    faults: dict[str, int]
    schemes: dict[str, StoredFigures]
    errors: dict[str, int] | None = None  # findings, by code; None if the baseline has none
    rules: int | None = None  # the version of the detection rules; None in the oldest baselines


@dataclass(frozen=True)
class Served:
    """The reads or the writes that succeeded."""

    count: int
    mean_bytes: int
    p50_s: float | None  # the times are None if the capture has no timestamps
    p99_s: float | None
    p99_without_loss_s: float | None


@dataclass(frozen=True)
class Health:
    """What `analyze` says of a capture, with the statistics that tell a change from chance."""

    recording: str  # tells one recording from another
    problems: dict[str, int]  # by cause
    served: dict[str, Served]  # by "reads" and "writes", if there were any
    queue_depth: int
    time_shares: dict[str, float]
    segments: int
    lost_segments: int
    lost_squares: int  # the sum of the squared sizes of the bursts of loss
    timeouts: int
    buffered_squares: dict[str, float]  # by scheme: the sum of squares of the episodes' bytes
    login: dict[str, str]
    loss_rates: dict[str, float] | None = None  # by the end that sent the segments


@dataclass(frozen=True)
class BaselineEntry:
    observed: Observed
    parameters: StoredParameters
    simulated: dict[str, StoredSimulatedFigures]
    health: Health | None = None  # None if an earlier release made the entry


def trace_key(trace: Path, baseline: Path) -> str:
    """Return the capture's baseline key: its POSIX path relative to the baseline file."""
    place = os.path.join(os.path.realpath(trace.parent), trace.name)
    try:
        place = os.path.relpath(place, os.path.realpath(baseline.parent))
    except ValueError:  # on Windows, no relative path leads to another drive
        raise BaselineError(
            f"{trace} and the baseline {baseline} lie on different drives; put them on one"
        ) from None
    return unicodedata.normalize("NFC", Path(place).as_posix())


def load(path: Path) -> dict[str, BaselineEntry]:
    try:
        with path.open("rb") as file:
            return parse(file.read(_MAX_FILE_BYTES), str(path))
    except FileNotFoundError:
        raise BaselineError(f"there is no baseline {path}; make it with --update") from None
    except OSError as error:
        raise BaselineError(
            f"cannot read the baseline {path}: {error.strerror}; check the path"
        ) from error


def parse(content: bytes, name: str) -> dict[str, BaselineEntry]:
    """Parse a baseline in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        document = json.loads(content, object_pairs_hook=_without_repeats)
        version = _typed(
            int, _typed(dict, document, "the file").get("format_version"), "format_version"
        )
        if version > FORMAT_VERSION:
            raise BaselineError(
                f"the baseline {name} has format version {version}, "
                f"newer than the {FORMAT_VERSION} "
                "that this iscsisync reads; upgrade iscsisync"
            )
        if version < 1:
            raise ValueError(f"there is no format version {version}")
        entries: dict[str, BaselineEntry] = _typed(
            dict[str, BaselineEntry], document.get("traces"), "traces"
        )
        for key, entry in entries.items():
            entry.parameters.experiment()
            if any(
                name not in s
                for name in DEFAULT_SCHEMES
                for s in (entry.observed.schemes, entry.simulated)
            ):
                raise ValueError(f"{key} lacks a scheme")
    except (ValueError, RecursionError, ParameterError) as error:
        cause = printable(str(error))[:200]
        raise BaselineError(
            f"the baseline {name} is damaged ({cause}); restore it, "
            "or delete it and run with --update"
        ) from error
    return entries


def save(path: Path, entries: dict[str, BaselineEntry]) -> None:
    document = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "traces": _without_unknowns(plain(dict(sorted(entries.items())))),
    }
    with atomic_write(path) as file:
        file.write(json.dumps(document, indent=2).encode() + b"\n")


def _without_unknowns(values: Any) -> Any:
    """Remove None values, so that an earlier release's entry is written back unchanged."""
    if not isinstance(values, dict):
        return values
    return {key: _without_unknowns(value) for key, value in values.items() if value is not None}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key appears twice, as after a bad merge")
    return dict(pairs)


def _typed(kind: Any, value: Any, where: str) -> Any:
    """Build a value of the annotated type from JSON."""
    if isinstance(kind, UnionType):
        return None if value is None else _typed(get_args(kind)[0], value, where)
    if is_dataclass(kind) and isinstance(kind, type):
        given = _typed(dict, value, where)
        return kind(
            **{
                f.name: _typed(f.type, given.get(f.name), f"{where}: {f.name}")
                for f in fields(kind)
            }
        )
    if isinstance(kind, GenericAlias):
        items = _typed(dict, value, where).items()
        return {key: _typed(get_args(kind)[1], item, f"{where}: {key}") for key, item in items}
    numeric = kind in (int, float)
    if kind is int and type(value) is float and value.is_integer():  # some JSON tools write 5.0
        value = int(value)
    if type(value) not in ((int, float) if kind is float else (kind,)) or (
        numeric and not 0 <= value <= _LARGEST[kind]
    ):
        raise ValueError(f"{where} is missing or not a {'count' if kind is int else kind.__name__}")
    return value
