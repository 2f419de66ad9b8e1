"""The rows and their table. Field names are the JSON keys of docs/json.md."""

from collections import deque
from collections.abc import Iterator, Sequence

from iscsisync.base.period import clock
from iscsisync.diagnosis.examination import Examination
from iscsisync.diagnosis.incidents import Incident
from iscsisync.report.rows import Columns, Row
from iscsisync.subcommands.listing import Lister

EVENT_FIELDS = (
    *("frame", "time", "clock", "initiator", "target", "code", "severity", "count", "last_time"),
    *("duration_s", "message"),
)


class EventLister(Lister):
    def rows(self) -> Iterator[list[Row]]:
        """A dead portal has a story too, though no iSCSI."""
        examination = Examination(self._dissector)
        deque(examination, maxlen=0)
        incidents = examination.incidents()
        yield [_row(incident) for incident in incidents]
        self._finish(examination.records, may_be_empty=any(one.target for one in incidents))


def _row(incident: Incident) -> Row:
    event = incident.event
    values = (
        next(iter(event.frames), None),
        event.time_ns / 10**9,
        clock(event.time_ns).isoformat(timespec="microseconds"),
        incident.initiator and str(incident.initiator),
        incident.target and str(incident.target),
        incident.code.value,
        incident.severity.name.lower(),
        event.count,
        event.last_ns / 10**9,
        event.duration_ns / 10**9 or None,
        str(incident),
    )
    return dict(zip(EVENT_FIELDS, values, strict=True))


def _cells(row: Row) -> Sequence[object]:
    time_of_day = row["clock"].partition("T")[2][:12]
    return time_of_day, row["initiator"], row["target"], row["severity"], row["message"]


EVENTS = Columns(
    EVENT_FIELDS,
    "{:>8} {:>10}  {:<12}  {:<21} {:<21} {:<7}  {}",
    ("frame", "time", "clock", "initiator", "target", "", "event"),
    _cells,
)
