"""Produce the rows of `pdus`, in the order of their frames."""

from collections.abc import Iterator

import numpy as np

from iscsisync.common.errors import ParameterError
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.pipeline.tracer import Pace
from iscsisync.scsi.tracker import TaskTracker
from iscsisync.workflows.listings.pdu_columns import PDU_COLUMNS, PduBatch
from iscsisync.workflows.listings.rows import Lister, Row, RowBatch, in_order, rows_from


class PduLister(Lister):
    fields = tuple(PDU_COLUMNS)

    def __init__(self, source: Input, command_frame: int | None = None) -> None:
        super().__init__(
            source, Dissector(source, pace=Pace.WHEN_FINAL if command_frame else Pace.PROMPT)
        )
        self._command_frame = command_frame

    def rows(self) -> Iterator[list[Row]]:
        if self._command_frame:
            return self._of_command(self._command_frame)
        return in_order(self._parts())

    def _of_command(self, frame: int) -> Iterator[list[Row]]:
        tracker, records = TaskTracker(), list[ConnectionRecord]()
        beginning, touching = list[Row](), list[Row]()
        for chunk in self._dissector:
            tasks = tracker.follow(chunk)
            pdus, rows, owner = tasks.pdus, tasks.rows, tasks.owner
            is_there = (pdus.frame[rows] <= frame) & (frame <= pdus.last_frame[rows])
            beginning += self._pdu_rows(pdus[rows[tasks.commands.frame[owner] == frame]])
            touching += self._pdu_rows(pdus[rows[np.isin(owner, owner[is_there])]])
            records += chunk.ended
        self._has_shown = True
        self._finish(records)
        if not (beginning or touching):
            raise ParameterError(f"no command has a PDU in frame {frame}: take one from `commands`")
        yield sorted(beginning or touching, key=lambda row: row["frame"])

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
