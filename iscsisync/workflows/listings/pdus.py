"""Produce the rows of `pdus`, in the order of their frames."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import Array, Table, each
from iscsisync.common.errors import ParameterError
from iscsisync.pipeline.dissector import Dissector, Observers
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.pipeline.tracer import Pace
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.tracker import TaskTracker
from iscsisync.tcp.analysis.losses import Lateness
from iscsisync.tcp.history import Copies
from iscsisync.workflows.listings.pdu_columns import PDU_COLUMNS, PduBatch
from iscsisync.workflows.listings.rows import Lister, Row, RowBatch, in_order, rows_from

_NEAR_FRAMES = 500_000  # a command's retransmissions are sought within this many frames


class Retransmission(NamedTuple):
    sender: int
    first_frame: int  # 0 if the first copy was lost before the capture point
    size: int
    frame: int


class CommandHistory(NamedTuple):
    """What happened to a command, beyond its PDUs."""

    frame: int
    end_frame: int
    end_ns: int
    total_ns: int
    is_answered: bool
    retransmissions: list[Retransmission]


class _Carried(Table):
    """Segments with data."""

    start: Array
    end: Array
    frame: Array
    behind: Array


class PduLister(Lister):
    fields = tuple(PDU_COLUMNS)

    def __init__(self, source: Input, command_frame: int | None = None) -> None:
        observers = Observers(on_copies=self._note_copies if command_frame else None)
        pace = Pace.WHEN_FINAL if command_frame else Pace.PROMPT
        super().__init__(source, Dissector(source, pace=pace, observers=observers))
        self._command_frame, self._carried = command_frame, _Carried.empty()
        self.histories: list[CommandHistory] = []  # of the commands that `command_frame` chose

    def rows(self) -> Iterator[list[Row]]:
        if self._command_frame:
            return self._of_command(self._command_frame)
        return in_order(self._parts())

    def _note_copies(self, copies: Copies) -> None:
        """Remember the segments near the chosen command's frame, to report its retransmissions."""
        new = _Carried(copies.start, copies.end, copies.frame, copies.behind)
        own = self._dissector.reader.origins.shown(int(new.frame[0])) if len(new) else 0
        is_near = np.full(len(new), abs(own - (self._command_frame or 0)) < _NEAR_FRAMES)
        if is_near.any():
            self._carried = _Carried.concat([self._carried, new[is_near]])

    def _of_command(self, frame: int) -> Iterator[list[Row]]:
        tracker, records = TaskTracker(), list[ConnectionRecord]()
        origins = self._dissector.reader.origins
        found: dict[bool, list[tuple[list[Row], CommandHistory]]] = {True: [], False: []}
        for chunk in self._dissector:
            tasks = tracker.follow(chunk)
            pdus, rows = tasks.pdus, tasks.rows
            is_there = np.zeros(len(rows), bool)
            for merged in origins.all_merged(frame):
                is_there |= (pdus.frame[rows] <= merged) & (merged <= pdus.last_frame[rows])
            for command in np.unique(tasks.owner[is_there]).tolist():
                own = pdus[tasks.members_of(command)]
                history = self._history(tasks.commands[command : command + 1], own)
                found[history.frame == frame].append((self._pdu_rows(own), history))
            records += chunk.ended
        self._has_shown = True
        self._finish(records)
        chosen = found[True] or found[False]  # those that begin in the frame come first
        if not chosen:
            raise ParameterError(f"no command has a PDU in frame {frame}: take one from `commands`")
        self.histories = [history for _, history in chosen]
        yield sorted((row for own, _ in chosen for row in own), key=lambda row: row["frame"])

    def _history(self, command: Commands, pdus: TimedPdus) -> CommandHistory:
        carried = self._carried[self._carried.frame >= command.frame[0]]
        carried, resent = carried.sorted_by(carried.frame), {}
        shown = self._dissector.reader.origins.shown
        for start, end, from_target, lateness in each(
            pdus.wire_start, pdus.wire_end, pdus.from_target, pdus.lateness
        ):
            own = carried[(carried.start < end) & (carried.end > start)]
            for low, high, frame, _ in each(*vars(own[own.behind > 0]).values()):
                earlier = own.frame[(own.start < high) & (own.end > low) & (own.frame < frame)]
                if len(earlier) or lateness == Lateness.LOST:  # otherwise it was only overtaken
                    resent[frame] = Retransmission(
                        int(from_target),
                        shown(int(earlier[0])) if len(earlier) else 0,
                        high - low,
                        shown(frame),
                    )
        (ending,) = each(
            command.frame, command.end_frame, command.end_ns, command.total_ns, command.has_status
        )
        frame, end_frame, end_ns, total_ns, is_answered = ending
        return CommandHistory(
            shown(frame),
            shown(end_frame),
            end_ns,
            total_ns,
            is_answered,
            [resent[key] for key in sorted(resent)],
        )

    def _parts(self) -> Iterator[RowBatch]:
        records = []
        for chunk in self._dissector:
            yield RowBatch(self._pdu_rows(chunk.pdus), int(chunk.watermark.min()), chunk.last_frame)
            records += chunk.ended
            self._note(chunk)
        self._finish(records)

    def _pdu_rows(self, pdus: TimedPdus) -> list[Row]:
        if self._display_filter.has_period:
            pdus = pdus[self._display_filter.span.holds(pdus.time_ns)]
        return rows_from(PDU_COLUMNS, PduBatch(pdus, self._dissector.flows.stream_at))
