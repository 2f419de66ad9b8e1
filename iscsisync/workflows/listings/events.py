"""Produce the rows of `events`. The column names are the JSON keys of docs/json.md."""

from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

from iscsisync.common.codes import Severity
from iscsisync.common.events import Event
from iscsisync.diagnosis.diagnoser import Diagnoser
from iscsisync.diagnosis.display_filter import folded
from iscsisync.diagnosis.events.wording import in_words
from iscsisync.pipeline.inputs import Input
from iscsisync.workflows.listings.rows import Lister, Row


class _Listed(NamedTuple):
    event: Event
    severity: Severity
    clock: datetime
    problem: int | None  # the number of the problem that the event belongs to


_COLUMNS: dict[str, Callable[[_Listed], object]] = {
    "frame": lambda row: next(iter(row.event.frames), None),
    "time": lambda row: row.event.span.since_ns / 10**9,
    "clock": lambda row: row.clock.isoformat(timespec="microseconds"),
    "initiator": lambda row: row.event.place and str(row.event.place.initiator),
    "target": lambda row: row.event.place and str(row.event.place.target),
    "code": lambda row: row.event.code.value,
    "severity": lambda row: row.severity.name.lower(),
    "count": lambda row: row.event.times,
    "last_time": lambda row: row.event.last_ns / 10**9,
    "duration_s": lambda row: row.event.longest_ns / 10**9 or None,
    "message": lambda row: in_words(row.event),
    "problem": lambda row: row.problem,
}


class EventLister(Lister):
    fields = tuple(_COLUMNS)

    def __init__(self, source: Input) -> None:
        self._diagnoser = Diagnoser(source)
        super().__init__(source, self._diagnoser.dissector)

    def rows(self) -> Iterator[list[Row]]:
        """Yield the rows. A capture of failed connection attempts has events, but no iSCSI."""
        diagnoser = self._diagnoser
        for diagnosed in diagnoser:
            self._note(diagnosed.chunk)
        diagnosis = diagnoser.diagnosis()
        numbers = {
            problem: number
            for number, problem in enumerate(self._display_filter.problems(diagnosis), 1)
        }
        rows = []
        for event, severity, problem in folded(self._display_filter.entries(diagnosis)):
            number = numbers.get(problem) if problem else None
            listed = _Listed(event, severity, self.clock(event.span.since_ns), number)
            rows.append({name: column(listed) for name, column in _COLUMNS.items()})
        yield rows
        self._finish(diagnoser.records, may_be_empty=bool(diagnosis.paths))
