"""The rows, streamed in the order of their frames, and their table."""

from collections.abc import Iterator, Sequence
from types import SimpleNamespace

import numpy as np

from iscsisync.base import units
from iscsisync.dissection import observations
from iscsisync.dissection.tracer import Pace
from iscsisync.iscsi import header as h
from iscsisync.report.rows import Layout, Row, in_order
from iscsisync.scsi import codes as scsi
from iscsisync.scsi.commands import CommandMatcher, Commands, Outcome, outcome_name
from iscsisync.subcommands.listing import Lister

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
_WITHOUT_STATUS = {
    Outcome.NO_ANSWER: "NO ANSWER",
    Outcome.ABORTED: "ABORTED",
    Outcome.GAP: "CUT OFF BY GAP",
    Outcome.CAPTURE_END: "CUT OFF BY END",
}


class CommandLister(Lister):
    def rows(self, *, slowest: int | None = None, failed: bool = False) -> Iterator[list[Row]]:
        parts = self._command_parts(slowest, failed)
        if slowest is None:
            yield from in_order(parts)
        else:
            best: list[Row] = []
            for rows, _, _ in parts:
                best = sorted(best + rows, key=lambda row: (-row["latency_s"], row["frame"]))[
                    :slowest
                ]
            yield best
        self._finish()
        self.warnings += observations.arrival_warnings(self._records)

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
        columns |= {
            name: commands.fields[name].tolist() for name in ("tag", "lun", "transfer_length")
        }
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
        row["bytes"] = command.transfer_length
    if command.operation >= 0:
        row["operation"] = scsi.operation_name(command.cdb or bytes([command.operation, 0]))
    if command.cdb:
        blocks = addressing.block_range((ends, command.lun), command.cdb, command.transfer_length)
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


def _command_cells(row: Row) -> Sequence[object]:
    latency = hole = None
    if row["latency_s"] is not None:
        latency = ">" * (not row["latency_exact"]) + units.duration(row["latency_s"])
        hole = units.duration(row["hole_s"])
    status = row["status"] + (
        f": {row['sense_key']}, {row['additional_sense']}" if row["sense_key"] else ""
    )
    return (
        row["end_frame"],
        row["lun"],
        row["operation"],
        row["lba"],
        row["bytes"],
        latency,
        hole,
        status,
    )


COMMANDS = Layout(
    COMMAND_FIELDS,
    "{:>8} {:>10} {:>8} {:>3}  {:<17} {:>10} {:>8} {:>9} {:>8}  {}",
    ("frame", "time", "answer", "LUN", "operation", "LBA", "bytes", "latency", "in hole", "status"),
    _command_cells,
)
