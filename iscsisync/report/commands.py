"""A row a SCSI command. Field names are the JSON keys of docs/json.md."""

from collections.abc import Iterable
from typing import Any, TypeVar

from iscsisync.base.columns import Array, each
from iscsisync.diagnosis.examination import Examined
from iscsisync.diagnosis.failures import NO_EXCUSE, ROUTINE, Excuse, FailureLog
from iscsisync.diagnosis.waits import PARTS, hole_times_ns
from iscsisync.iscsi import header as h
from iscsisync.report.rows import Row
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.hosts import endpoints
from iscsisync.scsi.outcomes import Outcome

Value = TypeVar("Value")

COMMAND_FIELDS = (
    *("frame", "end_frame", "time", "initiator", "target", "task_tag", "lun", "operation", "lba"),
    *("bytes", "outcome", "status", "sense_key", "additional_sense", "latency_s", "hole_s"),
    *("latency_exact", "failed", "total_s", *(f"{part}_s" for part in PARTS), "total_exact"),
    "sense_deferred",
    "routine",
)
_WITHOUT_STATUS = {
    Outcome.NO_ANSWER: "NO ANSWER",
    Outcome.ABORTED: "ABORTED",
    Outcome.GAP: "CUT OFF BY GAP",
    Outcome.CAPTURE_END: "CUT OFF BY END",
    Outcome.REJECTED: "REJECTED",
    Outcome.INTERRUPTED: "INTERRUPTED",
}
_OUTCOMES = [outcome.word for outcome in Outcome]


def command_rows(examined: Examined, chosen: Array) -> list[Row]:
    """Return a row for each chosen command. What the capture lacks is None.

    Where only the capture's end can tell whether a failure is routine, that field is an `Excuse`
    until `settle` has been called.
    """
    excerpt = examined.excerpt
    commands, waits = examined.tasks.commands[chosen], examined.waits[chosen]
    fields, slots, outcomes = commands.fields, commands.slot.tolist(), commands.outcome.tolist()
    ends = {slot: list(map(str, endpoints(excerpt.connection_at(slot)))) for slot in set(slots)}
    answered = (commands.outcome == Outcome.ANSWERED).tolist()
    timed = [excerpt.has_times] * len(slots)
    measured = answered if excerpt.has_times else timed
    statuses = _where(answered, commands.statuses())
    senses = [status and status.sense for status in statuses]
    columns: dict[str, list[Any]] = {
        "frame": commands.frame.tolist(),
        "end_frame": _where(answered, commands.end_frame.tolist()),
        "time": _seconds(commands.time_ns),
        "initiator": [ends[slot][h.INITIATOR] for slot in slots],
        "target": [ends[slot][h.TARGET] for slot in slots],
        "task_tag": [f"0x{tag:08x}" for tag in fields["tag"].tolist()],
        "lun": list(map(lun_number, fields["lun"].tolist())),
        "operation": commands.operation_names(),
        "lba": [access.lba for access in commands.accesses()],
        "bytes": _where(commands.shows("transfer_length"), fields["transfer_length"].tolist()),
        "outcome": [_OUTCOMES[outcome] for outcome in outcomes],
        "status": [
            status.name if status else _WITHOUT_STATUS[outcome]
            for status, outcome in zip(statuses, outcomes, strict=True)
        ],
        "sense_key": [sense and sense.key_name for sense in senses],
        "additional_sense": [sense and sense.additional for sense in senses],
        "latency_s": _where(measured, _seconds(commands.latency_ns)),
        "hole_s": _where(measured, _seconds(hole_times_ns(examined.tasks)[chosen])),
        "latency_exact": _where(measured, commands.exact.tolist()),
        "failed": commands.failed.tolist(),
        "total_s": _where(timed, _seconds(commands.total_ns)),
        **{f"{part}_s": _where(timed, _seconds(getattr(waits, part))) for part in PARTS},
        "total_exact": _where(timed, commands.exact.tolist()),
        "sense_deferred": [sense and sense.deferred for sense in senses],
        "routine": [
            excuse == ROUTINE if excuse in (NO_EXCUSE, ROUTINE) else Excuse(excuse, time_ns)
            for excuse, time_ns in each(examined.excuses[chosen], commands.over_ns)
        ],
    }
    rows = zip(*(columns[name] for name in COMMAND_FIELDS), strict=True)
    return [dict(zip(COMMAND_FIELDS, values, strict=True)) for values in rows]


def is_settled(row: Row) -> bool:
    return not isinstance(row["routine"], Excuse)


def settle(rows: list[Row], failures: FailureLog) -> list[Row]:
    """Return the rows, with each saying whether it is routine. The capture must have been read."""
    return [
        row if is_settled(row) else row | {"routine": failures.is_routine(row["routine"])}
        for row in rows
    ]


def _where(known: Iterable[bool], values: list[Value]) -> list[Value | None]:
    return [value if is_known else None for is_known, value in zip(known, values, strict=True)]


def _seconds(column_ns: Array) -> list[float]:
    return [time_ns / 10**9 for time_ns in column_ns.tolist()]


def largest_part(row: Row) -> str | None:
    """Return what the command waited for most, as in `array 97%`."""
    if not row["total_s"]:
        return None
    part = max(PARTS, key=lambda part: row[f"{part}_s"])
    return f"{part} {row[f'{part}_s'] / row['total_s']:.0%}"


def status_words(row: Row) -> str:
    sense = ", ".join(filter(None, (row["sense_key"], row["additional_sense"])))
    words = f"{row['status']}: {sense}" if sense else str(row["status"])
    return f"routine: {words}" if row["routine"] else words
