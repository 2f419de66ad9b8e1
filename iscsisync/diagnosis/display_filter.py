"""Apply `--from`, `--to` and `--lun`. They choose what is shown, and never what is true."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np

from iscsisync.capture.reader import CaptureReader
from iscsisync.common.addresses import host_name
from iscsisync.common.columns import Array
from iscsisync.common.events import Event, summed
from iscsisync.common.period import clock, dated
from iscsisync.common.spans import Span, clusters
from iscsisync.common.text import in_a_row
from iscsisync.common.units import lasting
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.diagnoser import DiagnosedChunk
from iscsisync.diagnosis.events.gather import LOSSES
from iscsisync.diagnosis.problems.judge import JudgedProblem
from iscsisync.diagnosis.result import DOWNTIMES, Diagnosis, JudgedEvent
from iscsisync.pipeline.inputs import Input
from iscsisync.scsi.luns import LunIndex

_REPEAT_NS = 30 * 10**9  # equal events this close together are shown as one row


@dataclass(frozen=True)
class GivenFilters:
    """The filters that were given. Field names are the JSON keys of docs/json.md."""

    from_time: float | None
    to_time: float | None
    luns: list[int]
    hosts: list[str]
    ports: list[int]
    connections: list[str]

    def in_words(self, start_time: float) -> str:
        since, until = (
            None if time is None else f"{time - start_time:.2f} s"
            for time in (self.from_time, self.to_time)
        )
        phrases = [" ".join(filter(None, (since and f"from {since}", until and f"to {until}")))]
        for noun, values in (
            ("LUN", self.luns),
            ("host", self.hosts),
            ("port", self.ports),
            ("connection", self.connections),
        ):
            phrases.append(f"{noun} {in_a_row(list(map(str, values)))}" if values else "")
        return "; ".join(filter(None, phrases))


class DisplayFilter:
    """Chooses what to show. Use it only after reading has begun, when the start time is known."""

    def __init__(self, source: Input, reader: CaptureReader) -> None:
        self._source, self.reader = source, reader
        self.has_period, self.luns = source.period.is_narrowed, source.luns
        self.zone = source.period.zone

    @cached_property
    def span(self) -> Span:
        return self._source.period.span(self.reader.first_ns or 0)

    @property
    def captured(self) -> Span:
        """Return the part of the period that the capture covers, so far."""
        since_ns = max(self.reader.first_ns or 0, self.span.since_ns)
        return Span(since_ns, max(since_ns, min(self.reader.last_ns or 0, self.span.until_ns)))

    @property
    def selection(self) -> GivenFilters | None:
        period, chosen = self._source.period, self._source.selection
        if not (self.has_period or self.luns or any(chosen)):
            return None
        return GivenFilters(
            from_time=None if period.since is None else self.span.since_ns / 10**9,
            to_time=None if period.until is None else self.span.until_ns / 10**9,
            luns=sorted(set(self.luns)),
            hosts=sorted(map(host_name, chosen.hosts)),
            ports=sorted(chosen.ports),
            connections=sorted("-".join(sorted(map(str, ends))) for ends in chosen.connections),
        )

    def clock(self, time_ns: int) -> datetime:
        return clock(time_ns, self.zone)

    def empty_period(self) -> WarningMessage:
        first_ns, last_ns = self.reader.first_ns or 0, self.reader.last_ns or 0
        return WarningMessage(
            "empty-period",
            "no iSCSI was sent between --from and --to; the capture starts at "
            f"{dated(self.clock(first_ns))} and lasts {lasting(last_ns - first_ns)}",
        )

    def commands(self, diagnosed: DiagnosedChunk, index: LunIndex) -> Array:
        """Return a mask of the commands to show."""
        commands = diagnosed.tasks.commands
        shown = self.span.overlaps(commands.first_ns, commands.first_ns + commands.total_ns)
        if self.luns:
            shown &= np.array([lun.number in self.luns for lun in index.luns], bool)[diagnosed.luns]
        return np.asarray(shown)

    def problems(self, diagnosis: Diagnosis) -> list[JudgedProblem]:
        """Return the problems to show, each of them whole."""
        return [problem for problem in diagnosis.problems if self._shows_problem(problem)]

    def entries(self, diagnosis: Diagnosis) -> list[JudgedEvent]:
        """Return the events in the period, and at least one for each problem that is shown."""
        if not (self.has_period or self.luns):
            return diagnosis.entries
        entries = [entry for entry in diagnosis.entries if self._shows(entry.event)]
        # A period can lie in a pause between the events of an ongoing problem.
        without_rows = {*self.problems(diagnosis)} - {entry.problem for entry in entries}
        return entries + [entry for entry in diagnosis.entries if entry.problem in without_rows]

    def losses(self, diagnosis: Diagnosis) -> list[Event]:
        """Return the events that count the segments lost in the period."""
        return [
            event
            for event, *_ in diagnosis.entries
            if event.kind.code in LOSSES and self._shows(event)
        ]

    def _shows(self, event: Event) -> bool:
        is_of_lun = not self.luns or event.kind.lun in (None, *self.luns)
        return bool(is_of_lun and self.span.overlaps(*event.span))

    def _shows_problem(self, problem: JudgedProblem) -> bool:
        case = problem.case
        luns = {lun.number for lun in case.path.luns} if case.lun is None else {case.lun}
        if self.luns and luns and luns.isdisjoint(self.luns):
            return False
        return any(self.span.overlaps(*span) for span in case.reaches)


def folded(entries: list[JudgedEvent]) -> list[JudgedEvent]:
    """Return the events in time order, with recurring ones summed. Outages are never summed."""
    alike = defaultdict(list)
    for entry in entries:
        kind = entry.event.kind
        shown = kind.code, kind.detail, kind.direction, kind.severity, kind.lun
        key = shown, entry.event.place, entry.severity, entry.problem
        alike[key].append(entry)
    rows = []
    for own in alike.values():
        if len(own) == 1 or own[0].event.code in DOWNTIMES:
            rows += own
            continue
        for repeats in clusters((entry.event for entry in own), _starts, _REPEAT_NS):
            rows.append(own[0]._replace(event=summed(repeats)))
    return sorted(rows, key=lambda entry: (entry.event.span.since_ns, entry.event.frames))


def _starts(event: Event) -> Span:
    return Span(event.span.since_ns, event.last_ns)
