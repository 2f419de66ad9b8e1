"""`extract`, first step: spool the disk data of a capture, and note what each command did."""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.common.events import Moment
from iscsisync.common.text import count
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.warnings import warnings_or_refusal
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.pipeline.dissector import Chunk, Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.scsi import cdb, data
from iscsisync.scsi.cdb import Access, Device, Effect
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.gaps import Gap
from iscsisync.scsi.outcomes import NOT_KNOWN, Outcome
from iscsisync.scsi.status import MISCOMPARE, Sense, Status
from iscsisync.scsi.task import Pdu, as_records
from iscsisync.scsi.tracker import TaskTracker
from iscsisync.tcp.positions import connection_of, direction_of, stream_id_of
from iscsisync.workflows.extract.identity import note_answer, note_sense
from iscsisync.workflows.extract.operations import (
    Attachment,
    Completion,
    LeftOut,
    Operation,
    Part,
    Sequencing,
)
from iscsisync.workflows.extract.spool import Spool

_ANYWHERE = Access(Effect.MAY_CHANGE)
_PARAMETER_BYTES = 1 << 16
_HEADER_ONLY_BYTES = h.BHS_BYTES + h.DIGEST_BYTES


@dataclass(slots=True)
class _Command:
    pdus: list[Pdu]  # the command first
    cdb: bytes | None
    access: Access
    device: int
    outcome: int
    status: Status | None
    over: Moment


class Transfers:
    def __init__(self, source: Input, spool: Spool) -> None:
        self._spool = spool
        # These two are by connection, until it has ended.
        self._open: defaultdict[int, dict[int, Attachment]] = defaultdict(dict)
        self._unplaced: defaultdict[int, dict[int, Operation]] = defaultdict(dict)  # by tag
        self._unfollowed: Counter[str] = Counter()
        self._orphaned_bytes = self._missing_commands = 0
        self.paths: list[Attachment] = []
        self.copies: list[Operation] = []  # copies may have changed any volume
        self.skew_ns = 0  # how far the capture records answers ahead of their commands
        self.warnings: list[WarningMessage] = []
        self._read(source)

    def _read(self, source: Input) -> None:
        dissector, tracker = Dissector(source, PduLog(on_data=self._spool.keep)), TaskTracker()
        records = []
        for chunk in dissector:
            self._add(tracker.follow(chunk), chunk)
            records += chunk.ended
            for record in chunk.ended:
                self._file(record)
        self.warnings = warnings_or_refusal(source.name, dissector, records)
        if self._orphaned_bytes:
            message = (
                f"{self._orphaned_bytes:,} bytes of data belong to commands that the capture "
                "lacks, and have no address"
            )
            self.warnings.append(WarningMessage("data-without-command", message))
        if self._missing_commands:
            message = (
                f"the capture lacks {count(self._missing_commands, 'command')}; "
                "blocks are confirmed only as far as it shows the others"
            )
            self.warnings.append(WarningMessage("commands-missing", message))
        self.warnings += [
            WarningMessage("commands-not-followed", f"{count(number, 'command')} {why}")
            for why, number in self._unfollowed.items()
        ]

    def _add(self, tasks: Tasks, chunk: Chunk) -> None:
        commands = tasks.commands
        members: list[list[Pdu]] = [[] for _ in range(len(commands))]
        for owner, pdu in zip(
            tasks.owner.tolist(), as_records(tasks.pdus, tasks.rows), strict=True
        ):
            members[owner].append(pdu)
        over = map(Moment, commands.over_frame.tolist(), commands.over_ns.tolist())
        asked = commands.cdbs(), commands.accesses(), commands.device.tolist()
        facts = *asked, commands.outcome.tolist(), commands.statuses()
        for command in sorted(map(_Command, members, *facts, over), key=lambda c: c.pdus[0].frame):
            self._add_command(command, chunk.connections[command.pdus[0].connection].first_frame)
        for pdu in sorted(as_records(tasks.pdus, tasks.orphans), key=lambda pdu: pdu.frame):
            self._add_orphan(pdu)
        for pdu in as_records(chunk.pdus, np.flatnonzero(chunk.pdus.opcode == h.ASYNC)):
            path = self._path(pdu, chunk.connections[pdu.connection].first_frame)
            told = Operation(Access(Effect.NONE), Completion.DONE, pdu.at, pdu.at)
            note_sense(path, told, Sense.parse(pdu.detail))
        for gap in tasks.gaps:
            stream_id = stream_id_of(gap.position)
            framing = chunk.connection_at(stream_id).framing
            if framing.sender(direction_of(stream_id)) == h.INITIATOR and gap.hidden:
                self._add_hidden(gap, gap.hidden)

    def _path(self, pdu: Pdu, first_frame: int) -> Attachment:
        lun = cdb.lun_number(pdu.lun)
        return self._open[pdu.connection].setdefault(lun, Attachment(lun, first_frame))

    def _add_command(self, command: _Command, connection: int) -> None:
        head, access, status = command.pdus[0], command.access, command.status
        path = self._path(head, connection)
        parts, spoiled = self._parts(command.pdus)
        operation = _operation(command, connection, parts)
        answers = [pdu.time_ns for pdu in command.pdus if pdu.has_status]
        sent_ns = max(pdu.time_ns for pdu in command.pdus if not pdu.from_target)
        if answers and status and status.is_success:
            self.skew_ns = max(self.skew_ns, sent_ns - min(answers))

        if status and status.sense and status.sense.deferred:  # some earlier write has failed
            path.operations.append(
                replace(operation, access=_ANYWHERE, result=Completion.UNCERTAIN)
            )
        has_failed = command.outcome == Outcome.REJECTED or bool(status and not status.is_success)
        self._describe(path, command, operation)
        if access.effect is Effect.NONE:
            return
        if access.effect is Effect.READ and has_failed:
            if parts:
                path.left_out.append(LeftOut("failed-read", head.frame, head.transfer_length))
        elif access.effect is Effect.READ:
            path.left_out += spoiled
            path.operations.append(operation)
        else:
            if operation.result is Completion.UNCERTAIN:
                path.left_out.append(LeftOut("failed-write", head.frame, head.transfer_length))
            else:
                path.left_out += spoiled
            if not _was_refused(command):
                self._add_change(path, operation)

    def _describe(self, path: Attachment, command: _Command, operation: Operation) -> None:
        """Note what a command shows of the volume behind its LUN."""
        asked, head = command.cdb, command.pdus[0]
        if command.device in (Device.DISK, Device.OPTICAL):
            path.is_disk = True
        if asked and command.access.effect is not Effect.NONE:
            if asked[0] in cdb.SIX_BYTE_TRANSFERS:
                path.may_be_tape &= cdb.fits_fixed_block_tape(asked, head.transfer_length)
            elif command.access.lba is not None:
                path.is_disk = True
        if command.status and not command.status.is_success:
            note_sense(path, operation, command.status.sense)
        if not asked or operation.result is not Completion.DONE:
            return
        if asked[0] not in cdb.PAST_UNIT_ATTENTIONS:
            path.served.append(operation)
        if command.access.effect is Effect.NONE and head.flags & h.READS:
            got = self._spool.joined(operation.parts, 0, _PARAMETER_BYTES)
            note_answer(path, self._open[head.connection].values(), operation, asked, got)

    def _add_change(self, path: Attachment, operation: Operation) -> None:
        effect = operation.access.effect
        if effect is Effect.UNMAP:
            listed = self._spool.joined(operation.parts, 0, _PARAMETER_BYTES + 8)
            ranges = [Access(Effect.MAY_CHANGE, *span) for span in data.unmapped_ranges(listed)]
            is_whole = len(listed) >= operation.length
            path.operations += [
                replace(operation, access=access)
                for access in (ranges if is_whole else [_ANYWHERE])
            ]
        elif effect is Effect.COPY:
            self.copies.append(replace(operation, access=_ANYWHERE))
        else:
            path.operations.append(operation)
        if effect in (Effect.UNMAP, Effect.COPY, Effect.MAY_CHANGE):
            self._unfollowed["may have changed blocks in a way that the images cannot show"] += 1

    def _parts(self, pdus: list[Pdu]) -> tuple[list[Part], list[LeftOut]]:
        """Return a command's data, and its PDUs that have a bad digest."""
        parts, spoiled = [], []
        for pdu in pdus:
            own = self._spool.take(pdu.start, 0 if pdu.opcode == h.COMMAND else pdu.buffer_offset)
            if pdu.is_spoiled:
                spoiled.append(LeftOut("bad-digest", pdu.frame, pdu.data_length))
            elif pdu.opcode == h.COMMAND or pdu.is_complete:
                parts += own
        return parts, spoiled

    def _add_orphan(self, pdu: Pdu) -> None:
        """Handle a PDU with no command. Data towards the target shows a write to unknown blocks."""
        self._orphaned_bytes += sum(part.size for part in self._spool.take(pdu.start))
        writes = self._unplaced[pdu.connection]
        if pdu.opcode in (h.DATA_OUT, h.R2T):
            writes[pdu.tag] = Operation(_ANYWHERE, Completion.UNCERTAIN, pdu.at, NOT_KNOWN)
        elif pdu.has_status:
            for tag in {pdu.tag, h.NO_TAG} & writes.keys():
                writes[tag].over = pdu.at

    def _add_hidden(self, gap: Gap, commands: int) -> None:
        self._missing_commands += commands
        if gap.size > commands * _HEADER_ONLY_BYTES:  # so they came with data
            at = Moment(gap.frame, gap.time_ns)
            writes = self._unplaced[connection_of(stream_id_of(gap.position))]
            over = max(at, writes[h.NO_TAG].over) if h.NO_TAG in writes else at
            writes[h.NO_TAG] = Operation(_ANYWHERE, Completion.UNCERTAIN, at, over)

    def _file(self, record: ConnectionRecord) -> None:
        index, (initiator, target) = connection_of(record.stream_id), record.endpoints
        name = record.login.said("TargetName")
        unplaced = sorted(self._unplaced.pop(index, {}).values(), key=lambda write: write.over)[-1:]
        for _, path in sorted(self._open.pop(index, {}).items()):
            path.name = name or f"{target} as seen from {initiator}"
            path.initiator = (record.login.said("InitiatorName") or "") if name else None
            path.portal = str(target.address)
            path.operations += unplaced
            self.paths.append(path)


def _operation(command: _Command, connection: int, parts: list[Part]) -> Operation:
    head, status = command.pdus[0], command.status
    last = next((pdu for pdu in reversed(command.pdus) if pdu.has_status), None) if status else None
    result = Completion.NOT_YET if command.outcome == Outcome.CAPTURE_END else Completion.UNCERTAIN
    if status:
        result = Completion.DONE if status.is_success else Completion.UNCERTAIN
    length = moved = head.transfer_length
    if last and last.is_complete and last.flags & h.UNDERFLOW:
        length = moved = max(0, length - last.residual)
    elif last and last.is_complete and last.flags & h.OVERFLOW:
        length += last.residual
    return Operation(
        access=command.access,
        result=result,
        began=head.at,
        over=command.over,
        numbers=_numbers(command.pdus, last, connection),
        length=length,
        moved=moved,
        parts=parts,
    )


def _numbers(pdus: list[Pdu], status: Pdu | None, connection: int) -> Sequencing | None:
    head = pdus[0]
    if head.is_immediate or not all(
        p.is_numbered and p.connection == head.connection for p in pdus
    ):
        return None
    waited = head.flags & h.FINAL and not head.data_length
    asked_at = min((pdu.start for pdu in pdus if pdu.opcode == h.R2T and waited), default=0)
    numbers = Sequencing(
        connection, head.flags & h.ATTRIBUTE_BITS, head.own_sn, head.expected_sn, asked_at
    )
    if status is None:
        return numbers
    return replace(
        numbers, stat_sn=status.own_sn, exp_cmd_sn=status.expected_sn, status_at=status.start
    )


def _was_refused(command: _Command) -> bool:
    status = command.status
    if status and command.access.effect is Effect.COMPARE_AND_WRITE and status.key == MISCOMPARE:
        return True
    return command.outcome == Outcome.REJECTED or bool(status and status.is_refusal)
