"""What moved between a baseline and a run, and whether that is a regression."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import sqrt
from typing import Any

from iscsisync.base.codes import Code
from iscsisync.report.results import plain
from iscsisync.subcommands.check.baseline import Entry, StoredFigures

# A figure near zero is compared as if it were this large, or any flicker would be a regression.
_SMALL_SHARE, _SMALL_PEAK_BYTES = 0.01, 16 << 10
_NOT_IN_THE_FIRST_RULES = {
    Code.LOGIN_ABANDONED,
    Code.EMPTY_DISCOVERY,
    Code.NO_LUNS,
    Code.PERSISTENT_REFUSAL,
    Code.LOCK_CONTENTION,
    Code.SHORT_TRANSFER,
}
# One event may have had another of these codes under the first rules.
_OF_A_BLOCKED_PATH = {
    Code.OUTAGE,
    Code.MTU_BLACK_HOLE,
    Code.INTERRUPTED_COMMAND,
    Code.UNANSWERED_COMMAND,
}


@dataclass(frozen=True)
class Change:
    figure: str
    unit: str  # "share", "bytes" or "count"
    expected: float  # the baseline's value, or the budget
    actual: float
    verdict: str  # "worse", "better", "changed" or "over budget"

    @property
    def fails(self) -> bool:
        return self.verdict != "better"


@dataclass(frozen=True)
class Budgets:
    peaks: dict[str, int] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.peaks or self.shares)

    def broken(self, schemes: Mapping[str, StoredFigures], prefix: str = "") -> Iterator[Change]:
        for name, most in self.peaks.items():
            if name in schemes and schemes[name].peak_buffer_bytes > most:
                peak = schemes[name].peak_buffer_bytes
                yield Change(f"{prefix}{name} peak", "bytes", most, peak, "over budget")
        for name, share in self.shares.items():
            if name in schemes and schemes[name].share > share:
                yield Change(
                    f"{prefix}{name} buffered", "share", share, schemes[name].share, "over budget"
                )


def new_faults(old: Mapping[str, int], new: Mapping[str, int]) -> Iterator[Change]:
    for code in sorted({*old, *new}):
        before, now = old.get(code, 0), new.get(code, 0)
        if now != before:
            yield Change(code, "count", before, now, "worse" if now > before else "better")


def new_errors(old: Entry, new: Entry) -> Iterator[Change]:
    """Error findings that the baseline lacks. One that recorded none cannot have known them."""
    if old.observed.errors is not None:
        for code, number in (new.observed.errors or {}).items():
            if code not in old.observed.errors and code not in new.observed.faults:
                yield Change(code, "count", 0, number, "worse")


def as_the_first_rules_saw(old: Entry, new: Entry) -> Entry:
    """Return a new entry without what the release that made the old one could not have found.

    In a trace with the very same bytes that is any difference in the errors; and if some bytes
    were unframed, any in the PDUs and what follows from them.
    """
    before, now = old.observed, new.observed
    if (before.bytes, before.missing_bytes) == (now.bytes, now.missing_bytes):
        if before.unframed_bytes > now.unframed_bytes or (before.unframed_bytes and before.faults):
            return old
        if before.opcodes == now.opcodes:
            return replace(new, observed=replace(now, errors=before.errors))
    unknown: set[str] = {*_NOT_IN_THE_FIRST_RULES}
    if _OF_A_BLOCKED_PATH & {*(before.errors or ())}:
        unknown |= _OF_A_BLOCKED_PATH
    errors = {code: n for code, n in (now.errors or {}).items() if code not in unknown}
    return replace(new, observed=replace(now, errors=errors))


def exact_changes(old: Entry, new: Entry) -> Iterator[Change]:
    before, now = (
        dict(_flattened(plain(replace(e.observed, errors={}, rules=0))))
        | dict(_flattened(plain(e.simulated), "simulated "))
        for e in (old, new)
    )
    for figure in before | now:
        if before.get(figure, 0) != now.get(figure, 0):
            yield Change(figure, "count", before.get(figure, 0), now.get(figure, 0), "changed")


def _flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, int]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(
                value, prefix if key in ("schemes", "faults") else f"{prefix}{key} "
            )
        else:
            yield prefix + key, value


def tolerant_changes(old: Entry, new: Entry, tolerance: float) -> Iterator[Change]:
    def moved(
        figure: str, unit: str, before: float, now: float, chance: float = 0
    ) -> Iterator[Change]:
        small = _SMALL_SHARE if unit == "share" else _SMALL_PEAK_BYTES
        if abs(now - before) > tolerance * max(before, small) + chance:
            yield Change(figure, unit, before, now, "worse" if now > before else "better")

    yield from new_faults(old.observed.faults, new.observed.faults)
    for name in ("missing", "unframed"):
        before, now = (
            getattr(e.observed, f"{name}_bytes") / max(1, e.observed.bytes) for e in (old, new)
        )
        yield from moved(f"{name} bytes", "share", before, now)
    for name in filter(new.observed.schemes.__contains__, old.observed.schemes):
        was, held = old.observed.schemes[name], new.observed.schemes[name]
        yield from moved(f"{name} buffered", "share", was.share, held.share)
        yield from moved(f"{name} peak", "bytes", was.peak_buffer_bytes, held.peak_buffer_bytes)
    # On a trace recorded afresh the same seed hits other bytes, so chance is allowed for as well.
    for name in filter(new.simulated.__contains__, old.simulated):
        pair = old.simulated[name], new.simulated[name]
        share_margins = [
            s.buffered_margin_bytes / max(1, s.direct_bytes + s.buffered_bytes) for s in pair
        ]
        shares, margin = (pair[0].share, pair[1].share), _together(share_margins)
        yield from moved(f"simulated {name} buffered", "share", *shares, margin)
        peaks = pair[0].mean_peak_bytes, pair[1].mean_peak_bytes
        margin = _together([s.peak_margin_bytes for s in pair])
        yield from moved(f"simulated {name} mean peak", "bytes", *peaks, margin)


def _together(margins: list[float]) -> float:
    return sqrt(sum(margin * margin for margin in margins))
