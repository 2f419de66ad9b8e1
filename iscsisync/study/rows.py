"""`pdus` and `commands`: a row each, streamed in the order of their frames."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

import numpy as np

from iscsisync.base.notices import Notice
from iscsisync.iscsi import header as h
from iscsisync.iscsi import scsi
from iscsisync.iscsi.accounts import ConnectionRecord
from iscsisync.iscsi.chains import FoundBy
from iscsisync.iscsi.commands import CommandMatcher, Commands, Outcome
from iscsisync.iscsi.dissector import Excerpt
from iscsisync.iscsi.log import Verdict
from iscsisync.iscsi.tracer import Pace
from iscsisync.study import observations
from iscsisync.study.inputs import Input
from iscsisync.study.latency import outcome_name
from iscsisync.tcp.positions import slot_of

Row = dict[str, Any]
PDU_FIELDS = (
    *("frame", "last_frame", "time", "src", "dst", "tcp_seq", "opcode", "name", "task_tag"),
    *("length", "data_length", "header_digest", "data_digest", "header_complete", "found_by"),
)
COMMAND_FIELDS = (
    *(
        "frame",
        "end_frame",
        "time",
        "initiator",
        "target",
        "task_tag",
        "lun",
        "operation",
        "lba",
        "bytes",
    ),
    *("outcome", "status", "sense_key", "additional_sense", "latency_s", "hole_s", "latency_exact"),
)
_ORDERED_FRAMES = 100_000  # a row waits this long for earlier ones that are held up
_VERDICTS = [None if verdict == Verdict.NONE else verdict.name.lower() for verdict in Verdict]
_FOUND_BY = [way.name.lower() for way in FoundBy]
_WITHOUT_STATUS = {
    Outcome.NO_ANSWER: "NO ANSWER",
    Outcome.ABORTED: "ABORTED",
    Outcome.GAP: "CUT OFF BY GAP",
    Outcome.CAPTURE_END: "CUT OFF BY END",
}


class Lister:
    """Take one of the lists; afterwards `warnings` is filled in."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._records: list[ConnectionRecord] = []
        self._names: dict[int, tuple[str, str]] = {}  # by slot
        self.warnings: list[Notice] = []

    @property
    def start_time(self) -> float:
        return (self._dissector.reader.first_ns or 0) / 10**9

    def pdus(self) -> Iterator[list[Row]]:
        excerpts = self._excerpts(Pace.PROMPT)
        yield from _in_order(
            (self._pdu_rows(e), int(e.horizon.min()), e.last_frame) for e in excerpts
        )
        self._finish()

    def commands(self, *, slowest: int | None = None, failed: bool = False) -> Iterator[list[Row]]:
        parts = self._command_parts(slowest, failed)
        if slowest is None:
            yield from _in_order(parts)
        else:
            best: list[Row] = []
            for rows, _, _ in parts:
                best = sorted(best + rows, key=lambda row: (-row["latency_s"], row["frame"]))[
                    :slowest
                ]
            yield best
        self._finish()
        self.warnings += observations.arrival_warnings(self._records)

    def _excerpts(self, pace: Pace) -> Iterator[Excerpt]:
        self._dissector = self._source.dissect(pace=pace)
        for excerpt in self._dissector:
            yield excerpt
            self._records += excerpt.ended
            self._names.clear()

    def _finish(self) -> None:
        self.warnings = observations.warnings_of(self._dissector, self._records)
        if not self._records:
            capture = observations.capture_summary(self._dissector)
            raise observations.no_iscsi(self._source.name, capture, self.warnings)

    def _ends(self, slot: int) -> tuple[str, str]:
        if slot not in self._names:
            stream = self._dissector.flows.stream_at(slot)
            self._names[slot] = str(stream.src), str(stream.dst)
        return self._names[slot]

    def _pdu_rows(self, excerpt: Excerpt) -> list[Row]:
        pdus, stream_at = excerpt.pdus, self._dissector.flows.stream_at
        slots, opcodes = slot_of(pdus.start).tolist(), pdus.opcode.tolist()
        ends = [self._ends(slot) for slot in slots]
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
                for tag, shown in zip(tags, pdus.shows(20), strict=True)
            ],
            (pdus.end - pdus.start).tolist(),
            pdus.data_length.tolist(),
            [_VERDICTS[verdict] for verdict in pdus.header_digest.tolist()],
            [_VERDICTS[verdict] for verdict in pdus.data_digest.tolist()],
            (pdus.unseen == 0).tolist(),
            [_FOUND_BY[way] for way in pdus.found_by.tolist()],
        )
        return [dict(zip(PDU_FIELDS, values, strict=True)) for values in zip(*columns, strict=True)]

    def _command_parts(
        self, slowest: int | None, failed: bool
    ) -> Iterator[tuple[list[Row], int, int]]:
        matcher, addressing = CommandMatcher(), scsi.Addressing()
        for excerpt in self._excerpts(Pace.PATIENT):
            tasks = matcher.match(excerpt)
            commands = tasks.commands
            chosen = np.flatnonzero(commands.failed) if failed else np.arange(len(commands))
            if slowest is not None:
                chosen = chosen[commands.outcome[chosen] == Outcome.ANSWERED]
                chosen = chosen[np.argsort(-commands.latency_ns[chosen], kind="stable")[:slowest]]
            commands = commands[chosen].sorted_by(commands.frame[chosen])
            yield (
                list(self._command_rows(commands, addressing)),
                int(tasks.open_since.min()),
                excerpt.last_frame,
            )

    def _command_rows(self, commands: Commands, addressing: scsi.Addressing) -> Iterator[Row]:
        columns = {name: column.tolist() for name, column in vars(commands).items()}
        columns |= {name: commands.fields[name].tolist() for name in ("tag", "lun", "transfer")}
        columns |= {"cdb": commands.cdbs(), "operation": commands.operation.tolist()}
        for values in zip(*columns.values(), strict=True):
            command = SimpleNamespace(**dict(zip(columns, values, strict=True)))
            ends = self._ends(command.slot)
            yield (
                dict.fromkeys(COMMAND_FIELDS)
                | _request(command, ends, addressing)
                | _answer(command)
            )


def _request(command: SimpleNamespace, ends: tuple[str, str], addressing: scsi.Addressing) -> Row:
    """What the capture lacks of the header is left out."""
    row: Row = {
        "frame": command.frame,
        "time": command.time_ns / 10**9,
        "initiator": ends[0],
        "target": ends[1],
        "task_tag": f"0x{command.tag:08x}",
        "lun": scsi.lun_number(command.lun),
    }
    if command.unseen <= h.BHS_BYTES - 24:
        row["bytes"] = command.transfer
    if command.operation >= 0:
        row["operation"] = scsi.operation_name(command.cdb or bytes([command.operation, 0]))
    if command.cdb:
        blocks = addressing.block_range((ends, command.lun), command.cdb, command.transfer)
        row["lba"] = blocks[0] if blocks else None
    return row


def _answer(command: SimpleNamespace) -> Row:
    row: Row = {"outcome": outcome_name(command.outcome)}
    if command.outcome != Outcome.ANSWERED:
        return row | {"status": _WITHOUT_STATUS[command.outcome]}
    if command.sense:
        row["sense_key"], row["additional_sense"] = scsi.sense_words(command.sense)
    return row | {
        "end_frame": command.end_frame,
        "status": "TARGET FAILURE" if command.response else scsi.status_name(command.status),
        "latency_s": command.latency_ns / 10**9,
        "hole_s": command.hole_ns / 10**9,
        "latency_exact": bool(command.whole),
    }


def _in_order(parts: Iterable[tuple[list[Row], int, int]]) -> Iterator[list[Row]]:
    """Each part is some rows, the earliest frame of those yet to come, and the last frame read."""
    held: list[Row] = []
    frame_of = itemgetter("frame")
    for rows, horizon, last_frame in parts:
        held = sorted(held + rows, key=frame_of)
        until = max(horizon, last_frame - _ORDERED_FRAMES)
        count = bisect_left(held, until, key=frame_of)
        yield held[:count]
        del held[:count]
