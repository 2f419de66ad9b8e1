"""`extract`, first half: spool the disk data of a capture, and note whose it is."""

from collections import Counter
from dataclasses import dataclass, field
from typing import IO

from iscsisync.base.notices import Notice
from iscsisync.dissection import observations
from iscsisync.dissection.inputs import Input
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.framing.log import PduLog, Verdict
from iscsisync.iscsi import header as h
from iscsisync.scsi import codes as scsi
from iscsisync.scsi.commands import CommandMatcher, Outcome, Tasks
from iscsisync.tcp.payload import Span

Part = tuple[int, int, int]  # offset in the command's data, offset in the spool, size
_DEALLOCATING = (scsi.UNMAP, scsi.EXTENDED_COPY)


@dataclass(slots=True)
class Transfer:
    """A command that read or changed a range of blocks."""

    frame: int
    lba: int
    blocks: int
    length: int  # the bytes that it meant to move; 0 if they are not the blocks' own
    writes: bool
    confirmed: bool  # False if the capture lacks its status
    parts: list[Part]


@dataclass
class Unit:
    """One LUN of one target."""

    transfers: list[Transfer] = field(default_factory=list)
    capacity: tuple[int, int] | None = None  # blocks, and bytes in each; from READ CAPACITY
    left_out: list[tuple[str, int, int]] = field(default_factory=list)  # reason, frame, bytes


class Transfers:
    def __init__(self, source: Input, spool: IO[bytes]) -> None:
        self._spool = spool
        self._spooled: dict[int, list[Part]] = {}  # by the position of the PDU
        self._size = 0
        self._open: dict[int, dict[int, Unit]] = {}  # by connection, then by LUN
        self._addressing = scsi.Addressing()
        self._unreadable: Counter[str] = Counter()
        self.units: dict[tuple[str, int], Unit] = {}  # by target and LUN
        self.warnings: list[Notice] = []
        self._read(source)

    def _read(self, source: Input) -> None:
        dissector, matcher, records = (
            source.dissect(PduLog(on_data=self._keep)),
            CommandMatcher(),
            [],
        )
        for excerpt in dissector:
            self._add(matcher.match(excerpt))
            records += excerpt.ended
            for record in excerpt.ended:
                self._file(record)
        self._spool.flush()
        self.warnings = observations.warnings_of(dissector, records)
        if not records:
            raise observations.no_iscsi(
                source.name, observations.capture_summary(dissector), self.warnings
            )
        if orphaned := sum(size for parts in self._spooled.values() for _, _, size in parts):
            message = (
                f"{orphaned:,} bytes of data belong to commands that the capture lacks, "
                "and have no address"
            )
            self.warnings.append(Notice("data-without-command", message))
        self.warnings += [
            Notice("commands-not-followed", f"{n:,} commands {why}")
            for why, n in self._unreadable.items()
        ]

    def _keep(self, position: int, spans: list[Span]) -> None:
        parts = self._spooled[position] = []
        for offset, data in spans:
            parts.append((offset, self._size, len(data)))
            self._size += self._spool.write(data)

    def _add(self, tasks: Tasks) -> None:
        commands, (parts, spoiled) = tasks.commands, self._parts(tasks)
        columns = (
            commands.slot,
            commands.frame,
            commands.fields["lun"],
            commands.fields["transfer_length"],
        )
        rows = zip(
            commands.cdbs(),
            commands.failed,
            commands.outcome,
            *(c.tolist() for c in columns),
            strict=True,
        )
        for index, (cdb, failed, outcome, slot, frame, lun, length) in sorted(
            enumerate(rows), key=lambda r: r[1][4]
        ):
            if cdb is None:
                self._unreadable["are cut short in the capture, and what they did is unknown"] += 1
                continue
            unit = self._open.setdefault(slot >> 1, {}).setdefault(scsi.lun_number(lun), Unit())
            span = self._addressing.block_range((slot, lun), cdb, length)
            plain = cdb[0] in scsi.READS or cdb[0] in scsi.WRITES
            writes = cdb[0] in scsi.WRITES or cdb[0] in scsi.OTHER_WRITES
            if scsi.is_read_capacity(cdb) and not failed:
                unit.capacity = self._capacity(cdb, parts[index]) or unit.capacity
            elif cdb[0] in _DEALLOCATING and not failed:
                self._unreadable["unmap or copy blocks, which the images do not reflect"] += 1
            elif span and failed and (writes or (plain and parts[index])):
                unit.left_out.append(("failed-write" if writes else "failed-read", frame, length))
            elif span and not failed and (plain or writes):
                unit.left_out += [("bad-digest", *entry) for entry in spoiled[index]]
                confirmed = not writes or outcome == Outcome.ANSWERED
                unit.transfers.append(
                    Transfer(frame, *span, length * plain, writes, confirmed, parts[index] * plain)
                )

    def _parts(self, tasks: Tasks) -> tuple[list[list[Part]], list[list[tuple[int, int]]]]:
        """For each command: its data, and the frame and size of each PDU with a bad digest."""
        parts: list[list[Part]] = [[] for _ in range(len(tasks.commands))]
        spoiled: list[list[tuple[int, int]]] = [[] for _ in parts]
        pdus = tasks.pdus[tasks.rows]
        immediate = pdus.opcode == h.COMMAND
        columns = (
            tasks.owner,
            pdus.start,
            pdus.frame,
            pdus.data_length,
            pdus.fields["buffer_offset"] * ~immediate,
            pdus.data_digest == Verdict.BAD,
        )
        for owner, start, frame, length, base, bad in zip(
            *(c.tolist() for c in columns), strict=True
        ):
            spooled = self._spooled.pop(start, []) if length else []
            if bad:
                spoiled[owner].append((frame, length))
            else:
                parts[owner] += [(base + offset, at, size) for offset, at, size in spooled]
        return parts, spoiled

    def _capacity(self, cdb: bytes, parts: list[Part]) -> tuple[int, int] | None:
        width = 4 if cdb[0] == scsi.READ_CAPACITY_10 else 8
        if not parts or parts[0][0] or parts[0][2] < width + 4:
            return None
        self._spool.seek(parts[0][1])
        data = self._spool.read(width + 4)
        self._spool.seek(self._size)
        last, block_bytes = int.from_bytes(data[:width]), int.from_bytes(data[width:])
        # All ones in the short form means: too large to say here.
        return (
            (1 << 64 if last == 256**width - 1 else last + 1, block_bytes) if block_bytes else None
        )

    def _file(self, record: ConnectionRecord) -> None:
        """One portal may serve many targets, so a connection with no login stands alone."""
        initiator, target = record.endpoints
        name = record.login.keys().get("TargetName") or f"{target} as seen from {initiator}"
        for lun, unit in sorted(self._open.pop(record.slot >> 1, {}).items()):
            whole = self.units.setdefault((name, lun), Unit())
            whole.transfers += unit.transfers
            whole.left_out += unit.left_out
            whole.capacity = max(filter(None, (unit.capacity, whole.capacity)), default=None)
