"""The columns of `commands`, with one row per SCSI command. The names are JSON keys."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

from iscsisync.common.columns import Array, each
from iscsisync.diagnosis.diagnoser import DiagnosedChunk
from iscsisync.diagnosis.failures import ROUTINE, UNEXPECTED, ExpectedError, FailureLog
from iscsisync.diagnosis.latency.waits import PARTS, hole_times_ns
from iscsisync.iscsi import header as h
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.hosts import endpoints
from iscsisync.scsi.outcomes import Outcome
from iscsisync.workflows.listings.rows import Row, rows_from

Value = TypeVar("Value")


_WITHOUT_STATUS = {
    Outcome.NO_ANSWER: "NO ANSWER",
    Outcome.ABORTED: "ABORTED",
    Outcome.GAP: "CUT OFF BY GAP",
    Outcome.CAPTURE_END: "CUT OFF BY END",
    Outcome.REJECTED: "REJECTED",
    Outcome.INTERRUPTED: "INTERRUPTED",
}
_OUTCOMES = [outcome.word for outcome in Outcome]


class _Batch:
    """Some commands of one chunk, with the values that several columns need."""

    def __init__(self, diagnosed: DiagnosedChunk, chosen: Array) -> None:
        chunk = diagnosed.chunk
        self.commands, self.waits = diagnosed.tasks.commands[chosen], diagnosed.waits[chosen]
        self.expected_errors = diagnosed.expected_errors[chosen]
        self.hole_ns = hole_times_ns(diagnosed.tasks)[chosen]
        self.stream_ids = self.commands.stream_id.tolist()
        self.ends = {
            stream_id: list(map(str, endpoints(chunk.connection_at(stream_id))))
            for stream_id in set(self.stream_ids)
        }
        self.answered = (self.commands.outcome == Outcome.ANSWERED).tolist()
        self.timed = [chunk.has_times] * len(self.stream_ids)
        self.measured = self.answered if chunk.has_times else self.timed
        self.statuses = _where(self.answered, self.commands.statuses())
        self.senses = [status and status.sense for status in self.statuses]

    def field(self, name: str) -> list[int]:
        return list(self.commands.fields[name].tolist())

    def time_in(self, part: str) -> list[float | None]:
        return _where(self.timed, _seconds(getattr(self.waits, part)))

    def status_names(self) -> list[str]:
        return [
            status.name if status else _WITHOUT_STATUS[outcome]
            for status, outcome in zip(self.statuses, self.commands.outcome.tolist(), strict=True)
        ]

    def routine(self) -> list[bool | ExpectedError]:
        return [
            expected_error == ROUTINE
            if expected_error in (UNEXPECTED, ROUTINE)
            else ExpectedError(expected_error, time_ns)
            for expected_error, time_ns in each(self.expected_errors, self.commands.over_ns)
        ]


COMMAND_COLUMNS: dict[str, Callable[[_Batch], list[Any]]] = {
    "frame": lambda batch: batch.commands.frame.tolist(),
    "end_frame": lambda batch: _where(batch.answered, batch.commands.end_frame.tolist()),
    "time": lambda batch: _seconds(batch.commands.time_ns),
    "initiator": lambda batch: [
        batch.ends[stream_id][h.INITIATOR] for stream_id in batch.stream_ids
    ],
    "target": lambda batch: [batch.ends[stream_id][h.TARGET] for stream_id in batch.stream_ids],
    "task_tag": lambda batch: [f"0x{tag:08x}" for tag in batch.field("tag")],
    "lun": lambda batch: list(map(lun_number, batch.field("lun"))),
    "operation": lambda batch: batch.commands.operation_names(),
    "lba": lambda batch: [access.lba for access in batch.commands.accesses()],
    "bytes": lambda batch: _where(
        batch.commands.shows("transfer_length"), batch.field("transfer_length")
    ),
    "outcome": lambda batch: [_OUTCOMES[outcome] for outcome in batch.commands.outcome.tolist()],
    "status": _Batch.status_names,
    "sense_key": lambda batch: [sense and sense.key_name for sense in batch.senses],
    "additional_sense": lambda batch: [sense and sense.additional for sense in batch.senses],
    "latency_s": lambda batch: _where(batch.measured, _seconds(batch.commands.latency_ns)),
    "hole_s": lambda batch: _where(batch.measured, _seconds(batch.hole_ns)),
    "latency_exact": lambda batch: _where(batch.measured, batch.commands.exact.tolist()),
    "failed": lambda batch: batch.commands.failed.tolist(),
    "total_s": lambda batch: _where(batch.timed, _seconds(batch.commands.total_ns)),
    **{f"{part}_s": partial(_Batch.time_in, part=part) for part in PARTS},
    "total_exact": lambda batch: _where(batch.timed, batch.commands.exact.tolist()),
    "sense_deferred": lambda batch: [sense and sense.deferred for sense in batch.senses],
    "routine": _Batch.routine,
}


def command_rows(diagnosed: DiagnosedChunk, chosen: Array) -> list[Row]:
    """Return one row per chosen command. A value that the capture lacks is None.

    Where only the capture's end can tell whether a failure is routine, that field is an
    `ExpectedError`
    until `finalize` has been called.
    """
    return rows_from(COMMAND_COLUMNS, _Batch(diagnosed, chosen))


def is_final(row: Row) -> bool:
    return not isinstance(row["routine"], ExpectedError)


def finalize(rows: list[Row], failures: FailureLog) -> list[Row]:
    """Return the rows, with each saying whether it is routine. The capture must have been read."""
    return [
        row if is_final(row) else row | {"routine": failures.is_routine(row["routine"])}
        for row in rows
    ]


def _where(known: Iterable[bool], values: list[Value]) -> list[Value | None]:
    return [value if is_known else None for is_known, value in zip(known, values, strict=True)]


def _seconds(column_ns: Array) -> list[float]:
    return [time_ns / 10**9 for time_ns in column_ns.tolist()]
