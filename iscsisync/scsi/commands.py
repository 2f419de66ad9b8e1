"""The table of SCSI commands that have ended."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from iscsisync.common.columns import Array, Table, changes, each
from iscsisync.iscsi import header as h
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.cdb import (
    READS,
    SIX_BYTE_TRANSFERS,
    VARIABLE_LENGTH,
    WRITES,
    Access,
    Device,
    Effect,
    access_of,
    whole_cdb,
)
from iscsisync.scsi.gaps import Gap
from iscsisync.scsi.names import operation_name
from iscsisync.scsi.outcomes import Outcome
from iscsisync.scsi.status import Sense, Status
from iscsisync.tcp.positions import stream_id_of

_FAILURES = (Outcome.NO_ANSWER, Outcome.ABORTED, Outcome.REJECTED, Outcome.INTERRUPTED)


class Matches(Table):
    """The result of matching PDUs to commands. `command` and `status` are rows of the PDU table."""

    command: Array
    status: Array  # -1 if there is none
    sizes: Array  # the number of PDUs in the command
    outcome: Array
    until_frame: Array  # when the command was given up on; 0 if it ends with its last PDU
    until_ns: Array
    over_frame: Array  # from when the target is certainly done with the command, or NEVER
    over_ns: Array
    reused_frame: Array  # when the command's tag was reused, or NEVER
    lacks_data: Array  # a write that was answered before all its data was sent


class Commands(Table):
    stream_id: Array  # the initiator's stream
    frame: Array
    first_ns: Array  # when its first byte was seen
    time_ns: Array  # when the command PDU had been seen to its end
    raw: Array  # its BHS
    unseen: Array
    ahs: Array
    device: Array
    outcome: Array
    failed: Array  # the command is known not to have succeeded
    end_frame: Array  # when its data and status were complete, or it was given up on
    end_ns: Array
    outstanding_until: Array  # a frame number
    over_frame: Array  # as in `Matches`
    over_ns: Array
    lacks_data: Array
    exact: Array  # False if its times are only lower bounds, as when the answer's end is missing
    has_status: Array  # the target sent a status; the fields below are valid only then
    status_raw: Array
    sense: Array  # the raw sense data
    latency_ns: Array

    @property
    def fields(self) -> Array:
        return h.fields_of(self.raw)

    @property
    def status_fields(self) -> Array:
        return h.fields_of(self.status_raw)

    @property
    def operation(self) -> Array:
        """Return each CDB's first byte, or -1 where the capture lacks it."""
        return np.where(
            self.shows("cdb_operation"), self.fields["cdb_operation"].astype(np.int16), -1
        )

    @property
    def total_ns(self) -> Array:
        return np.asarray((self.end_ns - self.first_ns).clip(min=0))

    @property
    def succeeded(self) -> Array:
        return np.asarray((self.outcome == Outcome.ANSWERED) & ~self.failed)

    @property
    def are_for_disks(self) -> Array:
        """Return a mask of the commands whose device is a disk, or cannot be a tape."""
        may_be_disk = (self.device == Device.UNKNOWN) & ~np.isin(self.operation, SIX_BYTE_TRANSFERS)
        return np.asarray((self.device == Device.DISK) | may_be_disk)

    @property
    def overflowed(self) -> Array:
        """Return a mask of the commands that name more blocks than their transfers hold."""
        status = self.status_fields
        return np.asarray(
            (status["flags"] & h.OVERFLOW > 0) & (status["residual"] > 0) & self.are_for_disks
        )

    def reads_and_writes(self) -> tuple[Array, Array]:
        """Return masks of the reads and of the writes."""
        operation = self.operation
        reads, writes = np.isin(operation, READS), np.isin(operation, WRITES)
        long = np.flatnonzero((operation == VARIABLE_LENGTH) & (self.device != Device.OBJECTS))
        effects = [access.effect for access in self[long].accesses()]
        reads[long] = [effect is Effect.READ for effect in effects]
        writes[long] = [effect is Effect.WRITE for effect in effects]
        return reads, writes

    def served(self) -> tuple[Array, Array]:
        """Return masks of the reads and of the writes that succeeded, and moved all their data."""
        reads, writes = self.reads_and_writes()
        whole = self.succeeded & ~self.lacks_data & ~self.overflowed
        return whole & reads, whole & writes

    def shows(self, field: str) -> Array:
        return np.asarray(self.unseen <= h.BHS_BYTES - h.end_of(field))

    def cdbs(self) -> list[bytes | None]:
        """Return each command's CDB, or None where the capture lacks part of it."""
        rows = each(self.raw, self.unseen, self.ahs)
        return [whole_cdb(raw[: h.BHS_BYTES - unseen][h.CDB], ahs) for raw, unseen, ahs in rows]

    def accesses(self) -> list[Access]:
        """Return each command's effect. A truncated CDB may change any block, unless it reads."""
        fields = self.fields
        columns = self.device.tolist(), fields["transfer_length"].tolist(), fields["flags"].tolist()
        return [
            access_of(cdb, device, length, sends_data=bool(flags & h.WRITES and length))
            if cdb
            else Access(Effect.NONE if flags & h.READS else Effect.MAY_CHANGE)
            for cdb, device, length, flags in zip(self.cdbs(), *columns, strict=True)
        ]

    def operation_names(self) -> list[str | None]:
        rows = zip(self.cdbs(), self.operation.tolist(), self.device.tolist(), strict=True)
        return [
            operation_name(cdb or bytes([operation]), device) if operation >= 0 else None
            for cdb, operation, device in rows
        ]

    def statuses(self) -> list[Status | None]:
        return statuses_of(self.status_fields, self.sense, self.has_status)


def statuses_of(fields: Array, details: Array, wanted: Array) -> list[Status | None]:
    is_response = h.opcodes_of(fields) == h.RESPONSE
    columns = fields["status"], is_response & (fields["response"] > 0), is_response, details, wanted
    return [
        _status(code, target_failed, detail if has_sense else None) if there else None
        for code, target_failed, has_sense, detail, there in each(*columns)
    ]


@lru_cache(maxsize=64)
def _status(code: int, target_failed: bool, sense_data: bytes | None) -> Status:
    return Status(code, target_failed, Sense.parse(sense_data))


@dataclass(eq=False, slots=True)
class Tasks:
    """Ended commands and their PDUs: `pdus[rows[i]]` belongs to `commands[owner[i]]`."""

    commands: Commands
    pdus: TimedPdus
    rows: Array  # grouped by command, with the command PDU first
    owner: Array
    orphans: Array  # rows of PDUs whose command is not known
    gaps: list[Gap]  # the gaps found in this chunk
    gap_frame: Array  # by stream ID: the frame after the latest gap, or 0
    open_since: Array  # by connection: every command still open began at this frame or later
    flowed_ns: Array  # by connection: when its last large PDU passed

    def members_of(self, command: int) -> Array:
        return self.rows[slice(*np.searchsorted(self.owner, (command, command + 1)))]


def commands_of(
    pdus: TimedPdus, matches: Matches, rows: Array, owner: Array, clock_steps: list[int]
) -> Commands:
    command, status, outcome = matches.command, matches.status, matches.outcome
    first, has_status = np.flatnonzero(changes(owner)), status >= 0
    answered = outcome == Outcome.ANSWERED
    # A mirror may record the initiator's last data after the status.
    counts = pdus.from_target[rows] | ~answered[owner]
    frame, time_ns = pdus.frame[command], pdus.last_ns[command]
    last_ns = np.maximum.reduceat(np.where(counts, pdus.ready_ns[rows], 0), first)
    last_frame = np.maximum.reduceat(np.where(counts, pdus.last_frame[rows], 0), first)
    given_up = matches.until_frame > 0
    end_frame = np.maximum(np.where(given_up, matches.until_frame, last_frame), frame)

    latency_ns = pdus.ready_ns[status] - time_ns
    steps_before, steps_by_end = np.searchsorted(clock_steps, (frame, end_frame), "right")
    failed = np.isin(outcome, _FAILURES)
    exact = np.where(answered, pdus.whole[status] & (latency_ns >= 0), failed)
    commands = Commands(
        stream_id=stream_id_of(pdus.start[command]),
        frame=frame,
        first_ns=pdus.time_ns[command],
        time_ns=time_ns,
        raw=pdus.raw[command],
        unseen=pdus.unseen[command],
        ahs=pdus.detail[command],
        device=np.full(len(command), Device.UNKNOWN, np.int8),
        outcome=outcome,
        failed=failed,
        end_frame=end_frame,
        end_ns=np.where(given_up, matches.until_ns, last_ns),
        outstanding_until=np.minimum(end_frame, np.maximum(frame, matches.reused_frame - 1)),
        over_frame=matches.over_frame,
        over_ns=matches.over_ns,
        lacks_data=matches.lacks_data > 0,
        exact=exact & (steps_before == steps_by_end),
        has_status=has_status,
        status_raw=pdus.raw[status],
        sense=pdus.detail[status],
        latency_ns=latency_ns.clip(min=0),
    )
    fields = commands.status_fields
    odd = np.flatnonzero(answered & ((fields["status"] > 0) | (fields["response"] > 0)))
    commands.failed[odd] = [
        not (status and status.is_success) for status in commands[odd].statuses()
    ]
    return commands
