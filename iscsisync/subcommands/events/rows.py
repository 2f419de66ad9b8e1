"""The rows and their table. Field names are the JSON keys of docs/json.md."""

from collections.abc import Iterator, Sequence

from iscsisync.diagnosis.catalogue import in_words
from iscsisync.diagnosis.examination import Examination
from iscsisync.diagnosis.story import Entry
from iscsisync.report.focus import Focus, folded
from iscsisync.report.rows import Columns, Row
from iscsisync.subcommands.listing import Lister

EVENT_FIELDS = (
    *("frame", "time", "clock", "initiator", "target", "code", "severity", "count", "last_time"),
    *("duration_s", "message", "problem"),
)


class EventLister(Lister):
    @property
    def columns(self) -> Columns:
        return _COLUMNS

    def rows(self) -> Iterator[list[Row]]:
        """A dead portal has a story too, though no iSCSI."""
        examination = Examination(self._dissector)
        for examined in examination:
            self._note(examined.excerpt)
        story = examination.story()
        numbers = {one: number for number, one in enumerate(self._focus.problems(story), 1)}
        entries = folded(self._focus.entries(story))
        yield [
            _row(entry, self._focus, numbers.get(entry.problem) if entry.problem else None)
            for entry in entries
        ]
        self._finish(examination.records, may_be_empty=bool(story.paths))


def _row(entry: Entry, focus: Focus, problem: int | None) -> Row:
    one = entry.occurrence
    values = (
        next(iter(one.frames), None),
        one.span.since_ns / 10**9,
        focus.clock(one.span.since_ns).isoformat(timespec="microseconds"),
        one.place and str(one.place.initiator),
        one.place and str(one.place.target),
        one.code.value,
        entry.severity.name.lower(),
        one.times,
        one.last_ns / 10**9,
        one.longest_ns / 10**9 or None,
        in_words(one),
        problem,
    )
    return dict(zip(EVENT_FIELDS, values, strict=True))


def _cells(row: Row) -> Sequence[object]:
    return (
        row["initiator"],
        row["target"],
        row["problem"] or "",
        row["severity"],
        row["message"],
    )


_COLUMNS = Columns(
    EVENT_FIELDS,
    "{:<21} {:<21} {:>7} {:<7}  {}",
    ("initiator", "target", "problem", "", "event"),
    _cells,
)
