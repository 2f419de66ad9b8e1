"""The rows, streamed in the order of their frames, and their table."""

from collections.abc import Iterator, Sequence

import numpy as np

from iscsisync.base.errors import ParameterError
from iscsisync.dissection.inputs import Input
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.dissection.timestamps import TimedPdus
from iscsisync.dissection.tracer import Pace
from iscsisync.framing.log import DigestCheck
from iscsisync.framing.search.chains import FoundBy
from iscsisync.iscsi import header as h
from iscsisync.report.rows import Columns, Row, RowBatch, in_order
from iscsisync.scsi.tracker import TaskTracker
from iscsisync.subcommands.listing import Lister
from iscsisync.subcommands.pdus.fields import HEADER_FIELDS, fields_in_words, header_columns
from iscsisync.tcp.positions import slot_of

PDU_FIELDS = (
    *("frame", "last_frame", "time", "src", "dst", "tcp_seq", "opcode", "name", "task_tag"),
    *("length", "data_length", "header_digest", "data_digest", "header_complete", "found_by"),
    *HEADER_FIELDS,
)
_CHECKS = [None if check == DigestCheck.NONE else check.name.lower() for check in DigestCheck]
_FOUND_BY = [way.name.lower() for way in FoundBy]


class PduLister(Lister):
    def __init__(self, source: Input, command_frame: int | None = None) -> None:
        super().__init__(source, Pace.PATIENT if command_frame else Pace.PROMPT)
        self._command_frame = command_frame

    @property
    def columns(self) -> Columns:
        return _COLUMNS

    def rows(self) -> Iterator[list[Row]]:
        if self._command_frame:
            return self._of_command(self._command_frame)
        return in_order(self._parts())

    def _of_command(self, frame: int) -> Iterator[list[Row]]:
        tracker, records = TaskTracker(), list[ConnectionRecord]()
        beginning, touching = list[Row](), list[Row]()
        for excerpt in self._dissector:
            tasks = tracker.follow(excerpt)
            pdus, rows, owner = tasks.pdus, tasks.rows, tasks.owner
            is_there = (pdus.frame[rows] <= frame) & (frame <= pdus.last_frame[rows])
            beginning += self._pdu_rows(pdus[rows[tasks.commands.frame[owner] == frame]])
            touching += self._pdu_rows(pdus[rows[np.isin(owner, owner[is_there])]])
            records += excerpt.ended
        self._has_shown = True
        self._finish(records)
        if not (beginning or touching):
            raise ParameterError(f"no command has a PDU in frame {frame}: take one from `commands`")
        yield sorted(beginning or touching, key=lambda row: row["frame"])

    def _parts(self) -> Iterator[RowBatch]:
        records = []
        for excerpt in self._dissector:
            yield RowBatch(
                self._pdu_rows(excerpt.pdus), int(excerpt.horizon.min()), excerpt.last_frame
            )
            records += excerpt.ended
            self._note(excerpt)
        self._finish(records)

    def _ends(self, slots: list[int]) -> list[tuple[str, str]]:
        streams = {slot: self._dissector.flows.stream_at(slot) for slot in set(slots)}
        names = {slot: (str(stream.src), str(stream.dst)) for slot, stream in streams.items()}
        return [names[slot] for slot in slots]

    def _pdu_rows(self, pdus: TimedPdus) -> list[Row]:
        stream_at = self._dissector.flows.stream_at
        if self._focus.has_period:
            pdus = pdus[self._focus.span.holds(pdus.time_ns)]
        slots, opcodes = slot_of(pdus.start).tolist(), pdus.opcode.tolist()
        ends = self._ends(slots)
        starts, tags = (
            zip(pdus.wire_start.tolist(), slots, strict=True),
            pdus.fields["tag"].tolist(),
        )
        columns = (
            pdus.frame.tolist(),
            pdus.last_frame.tolist(),
            [time_ns / 10**9 for time_ns in pdus.time_ns.tolist()],
            [src for src, _ in ends],
            [dst for _, dst in ends],
            [start + (stream_at(slot).shift or 0) & 0xFFFF_FFFF for start, slot in starts],
            [f"0x{opcode:02x}" for opcode in opcodes],
            [h.NAMES[opcode] for opcode in opcodes],
            [
                f"0x{tag:08x}" if shown else None
                for tag, shown in zip(tags, pdus.shows("tag"), strict=True)
            ],
            (pdus.end - pdus.start).tolist(),
            pdus.data_length.tolist(),
            [_CHECKS[check] for check in pdus.header_digest.tolist()],
            [_CHECKS[check] for check in pdus.data_digest.tolist()],
            (pdus.unseen == 0).tolist(),
            [_FOUND_BY[way] for way in pdus.found_by.tolist()],
            *header_columns(pdus),
        )
        return [dict(zip(PDU_FIELDS, values, strict=True)) for values in zip(*columns, strict=True)]


def _pdu_cells(row: Row) -> Sequence[object]:
    notes = [
        f"{kind} digest {row[f'{kind}_digest']}"
        for kind in ("header", "data")
        if row[f"{kind}_digest"] not in (None, "good")
    ]
    if not row["header_complete"]:
        notes.append("header cut short")
    shown = ("src", "dst", "tcp_seq", "name", "task_tag", "data_length", "found_by", "flags")
    return *(row[name] for name in shown), ", ".join([*fields_in_words(row), *notes])


_COLUMNS = Columns(
    PDU_FIELDS,
    "{:<21} {:<21} {:>10}  {:<15} {:<10} {:>7}  {:<8} {:<5}  {}",
    ("source", "destination", "TCP seq", "PDU", "task tag", "data", "found by", "flags", "fields"),
    _pdu_cells,
)
