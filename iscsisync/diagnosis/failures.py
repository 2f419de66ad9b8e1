"""Log what went wrong with commands."""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from iscsisync.common.codes import Code, Severity
from iscsisync.common.columns import Array, changes, each
from iscsisync.common.events import Event, EventLog, Kind, Moment
from iscsisync.common.limits import SUMMED_NS
from iscsisync.diagnosis.events.resends import ResendLog
from iscsisync.diagnosis.latency.waits import Waits
from iscsisync.diagnosis.problems.refusals import Refusal, Refusals, Refused
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi import cdb
from iscsisync.scsi import status as s
from iscsisync.scsi.answers import Sign, Standing, Work, answer_of
from iscsisync.scsi.commands import Commands, Tasks, statuses_of
from iscsisync.scsi.luns import LunIndex
from iscsisync.scsi.outcomes import Outcome
from iscsisync.scsi.timeouts import expected_timeout_ns
from iscsisync.scsi.units import Units
from iscsisync.tcp.analysis.silences import ACK_TIMER_NS
from iscsisync.tcp.positions import stream_id_of

_CODES = {Outcome.NO_ANSWER: Code.UNANSWERED_COMMAND, Outcome.INTERRUPTED: Code.INTERRUPTED_COMMAND}
_PROTOCOL_CRC_ERROR = 0x4705
_SLOW_COMMAND_NS = 5 * 10**9  # hosts begin to ping after this long
UNEXPECTED, ROUTINE = -2, -1
_WORK = {cdb.Effect.NONE: Work.PROBE, cdb.Effect.COMPARE_AND_WRITE: Work.LOCK}


class ExpectedError(NamedTuple):
    """A refusal that is routine unless it persists: its index in `FailureLog`, and its time."""

    refusal: int
    time_ns: int


class FailureLog:
    """Logs failed commands, and says for each whether its error is expected.

    The answer is UNEXPECTED, ROUTINE, or the index of a refusal that is routine unless it persists.
    After `finish`, `is_routine` says whether it did.
    """

    def __init__(self, index: LunIndex, units: Units) -> None:
        self._index, self._runs, self._resends = index, Refusals(index, units), ResendLog()
        self._refusals: list[Refusal] = []
        self._numbers: dict[Refusal, int] = {}

    def add(self, tasks: Tasks, luns: Array, waits: Waits, chunk: Chunk) -> Array:
        """Log a chunk's failures, and return for each command whether its error is expected."""
        commands = tasks.commands
        answered = commands.outcome == Outcome.ANSWERED
        is_bad = commands.failed | (commands.status_fields["status"] == s.CHECK_CONDITION)
        bad = np.flatnonzero(answered & is_bad)
        bad = bad[np.argsort(commands.frame[bad], kind="stable")]
        expected_errors = np.full(len(commands), UNEXPECTED, np.int32)
        expected_errors[bad] = self._note_statuses(commands[bad], luns[bad], chunk)
        self._runs.follow(commands, luns, chunk.last_ns)
        for outcome, code in _CODES.items():
            chosen = commands[commands.outcome == outcome]
            _note_each(code, chosen, chosen.total_ns, chunk)
        _note_slow(commands[answered & (commands.total_ns >= _SLOW_COMMAND_NS)], chunk)
        held_up = waits.delayed_ack >= ACK_TIMER_NS + chunk.blur_ns[commands.stream_id]
        _note_each(Code.DELAYED_ACK_STALL, commands[held_up], waits.delayed_ack[held_up], chunk)
        _note_short_transfers(commands, chunk)
        for row in np.flatnonzero(commands.outcome == Outcome.REJECTED).tolist():
            rejects = chunk.connection_at(int(commands.stream_id[row])).events.kinds_of(Code.REJECT)
            if all(kind.severity is Severity.NOTE for kind in rejects):
                expected_errors[row] = ROUTINE
        _note_retries(tasks, chunk)
        _note_orphans(tasks, chunk)
        self._resends.add(commands, chunk)
        return np.where(commands.failed, expected_errors, UNEXPECTED)

    def finish(self) -> None:
        self._runs.finish()
        self._resends.finish()

    def is_routine(self, expected_error: ExpectedError) -> bool:
        refusal, time_ns = self._refusals[expected_error.refusal], expected_error.time_ns
        return not (self._runs.went_on(refusal, time_ns) or self._runs.is_failure(refusal, time_ns))

    def regraded(self, event: Event) -> Event:
        """Return the event, raised to an error if it is a refusal that turned out to fail I/O."""
        kind = event.kind
        if isinstance(kind, Refused) and self._runs.is_failure(kind.refusal, event.span.since_ns):
            return event._replace(kind=replace(kind, severity=None))
        return event

    def _note_statuses(self, commands: Commands, luns: Array, chunk: Chunk) -> list[int]:
        """Log some bad statuses, and return for each whether it is expected."""
        moments = map(Moment, commands.over_frame.tolist(), commands.over_ns.tolist())
        facts = commands.statuses(), commands.accesses(), commands.operation_names(), moments
        is_io = np.logical_or(*commands.reads_and_writes())
        columns = commands.stream_id, commands.device, commands.operation, luns, is_io, commands.raw
        cut_off = _are_cut_off(commands.status_fields, commands.sense)
        expected_errors = []
        for (
            stream_id,
            device,
            operation,
            lun,
            moves_data,
            raw,
        ), is_cut_off, status, access, name, at in zip(
            each(*columns), cut_off, *facts, strict=True
        ):
            assert status is not None
            number, events = self._index.luns[lun].number, chunk.connection_at(stream_id).events
            answer = answer_of(status, device, is_cut_off=is_cut_off)
            work = Work.IO if moves_data else _WORK.get(access.effect, Work.OFFLOAD)
            standing = answer.standing(work)
            # Every scan probes LUN 0, whether it exists or not.
            if (work, number, answer.change) == (
                Work.PROBE,
                0,
                Sign.ABSENCE,
            ) and device != cdb.Device.DISK:
                standing = Standing.ROUTINE
            is_check = status.code == s.CHECK_CONDITION and not status.target_failed
            words = status.sense if is_check and status.sense else status.name
            said = f"{words} to {name or 'a command'}"
            refusal = Refusal(lun, said, operation, None, answer, standing)
            severity = None if standing is Standing.ERROR else Severity.NOTE
            code = Code.CHECK_CONDITION if is_check else Code.BAD_STATUS
            events.add(Refused(code, said, None, severity, number, refusal=refusal), at)
            if status.sense and status.sense.code == _PROTOCOL_CRC_ERROR:
                events.add(Kind(Code.DIGEST_ERROR_REPORTED), at)
            if status.key == s.MISCOMPARE and access.lba is not None:
                refusal = refusal._replace(said=f"block {access.lba:,}", block=access.lba)
            expected_errors.append(self._expected_error(refusal, at, raw, events))
        return expected_errors

    def _expected_error(self, refusal: Refusal, at: Moment, raw: bytes, events: EventLog) -> int:
        if refusal.standing in (Standing.ROUTINE, Standing.ERROR):
            return ROUTINE if refusal.standing is Standing.ROUTINE else UNEXPECTED
        self._runs.add(refusal, at, raw, events)
        if refusal not in self._numbers:
            self._numbers[refusal] = len(self._refusals)
            self._refusals.append(refusal)
        return self._numbers[refusal]


def _are_cut_off(fields: Array, details: Array) -> list[bool]:
    """Return, for some statuses, whether the capture lacks part of their sense data."""
    return [size > len(detail or b"") for size, detail in each(h.data_length(fields), details)]


def _note_each(code: Code, commands: Commands, durations_ns: Array, chunk: Chunk) -> None:
    columns = commands.stream_id, commands.frame, commands.first_ns, durations_ns
    for stream_id, frame, time_ns, duration_ns in sorted(each(*columns)):
        chunk.connection_at(stream_id).events.add(
            Kind(code), Moment(frame, time_ns), duration_ns=duration_ns
        )


def _note_slow(commands: Commands, chunk: Chunk) -> None:
    allowed_ns = [expected_timeout_ns(*row) for row in each(commands.operation, commands.device)]
    slow = commands[commands.total_ns >= np.array(allowed_ns, np.int64)]
    _note_each(Code.SLOW_COMMAND, slow, slow.total_ns, chunk)


def _note_short_transfers(commands: Commands, chunk: Chunk) -> None:
    """Log each GOOD to a read or a write that cannot have moved all the blocks that it names."""
    has_underflow = (commands.status_fields["flags"] & h.UNDERFLOW > 0) & (
        commands.fields["flags"] & h.WRITES > 0
    )
    short = commands[
        commands.succeeded & (has_underflow | commands.overflowed | commands.lacks_data)
    ]
    columns = short.fields["transfer_length"], short.status_fields["residual"], short.fields["lun"]
    places = each(short.stream_id, short.over_frame, short.over_ns)
    for (sent, residual, lun, overflowed, lacks_data), (stream_id, *at), access, name in zip(
        each(*columns, short.overflowed, short.lacks_data),
        places,
        short.accesses(),
        short.operation_names(),
        strict=True,
    ):
        if access.effect not in (cdb.Effect.READ, cdb.Effect.WRITE) or not access.blocks:
            continue
        block_bytes, rest = divmod(sent - residual, access.blocks)
        if lacks_data:
            said = f"to {name}, whose data was never sent"
        elif overflowed:
            said = f"with an overflow to {name}"
        elif residual and (rest or block_bytes not in cdb.BLOCK_SIZES):
            said = f"with an underflow to {name}"
        else:
            continue
        kind = Kind(Code.SHORT_TRANSFER, said, lun=cdb.lun_number(lun))
        chunk.connection_at(stream_id).events.add(kind, Moment(*at))


def _note_retries(tasks: Tasks, chunk: Chunk) -> None:
    pdus = tasks.pdus
    again = tasks.rows[(pdus.opcode[tasks.rows] == h.COMMAND) & ~changes(tasks.owner)]
    columns = stream_id_of(pdus.start[again]), pdus.frame[again], pdus.time_ns[again]
    for stream_id, frame, time_ns in each(*columns):
        chunk.connection_at(stream_id).events.add(
            Kind(Code.COMMANDS_RESENT, "as a retry"), Moment(frame, time_ns)
        )


def _note_orphans(tasks: Tasks, chunk: Chunk) -> None:
    """Log the answers to unseen commands. Equal ones on a stream are summed once per second."""
    orphans = tasks.pdus[tasks.orphans[tasks.pdus.has_status[tasks.orphans]]]
    statuses = statuses_of(orphans.fields, orphans.detail, np.ones(len(orphans), bool))
    keys = zip(
        statuses, each(stream_id_of(orphans.start), orphans.time_ns // SUMMED_NS), strict=True
    )
    alike = defaultdict(list)
    for key, at in zip(keys, each(orphans.frame, orphans.time_ns), strict=True):
        alike[key].append(at)
    for (status, (stream_id, _)), moments in alike.items():
        assert status is not None
        chunk.connection_at(stream_id).events.keep(Event.at_each(_orphan_kind(status), moments))


@lru_cache(maxsize=64)
def _orphan_kind(status: s.Status) -> Kind:
    if status.is_success:
        return Kind(Code.ORPHAN_ANSWERS)
    is_error = answer_of(status, is_cut_off=True).standing(Work.PROBE) is Standing.ERROR
    return Kind(Code.ORPHAN_ANSWERS, str(status), None, Severity.WARNING if is_error else None)
