"""Gather the data that the charts need beyond the analysis, in bounded memory."""

from datetime import tzinfo

import numpy as np

from iscsisync.capture.merge import Origins
from iscsisync.common.columns import Array, distinct
from iscsisync.common.events import Event
from iscsisync.common.spans import Span
from iscsisync.diagnosis.diagnoser import DiagnosedChunk, Diagnoser
from iscsisync.diagnosis.display_filter import DisplayFilter, folded
from iscsisync.diagnosis.problems.judge import JudgedProblem
from iscsisync.diagnosis.result import JudgedEvent
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.luns import Lun
from iscsisync.tcp.positions import direction_of, stream_id_of
from iscsisync.workflows.analyze.timeline import Timeline
from iscsisync.workflows.listings.command_columns import command_rows, finalize
from iscsisync.workflows.listings.rows import Row

SLOWEST, FAILED, EVENTS = 10, 50, 500  # the most rows that each table shows
_BINS_PER_LUN = 512


class ChartData:
    def __init__(self) -> None:
        # `by_lun` has one row per LUN
        self.timeline, self.by_lun = Timeline(), Timeline(_BINS_PER_LUN)
        self.luns: list[Lun] = []
        self.losses: list[Event] = []
        self.zone: tzinfo | None = None
        self.origins = Origins()
        self.slowest: list[Row] = []
        self.failed: list[Row] = []  # routine failures last
        self.events: list[JudgedEvent] = []
        self.problems: list[JudgedProblem] = []
        self.all_events = self.until_ns = 0
        self._failed: dict[int, list[Row]] = {}  # the first few rows of each expected error
        self._has_begun = False

    def add(self, diagnosed: DiagnosedChunk, wanted: Array, display_filter: DisplayFilter) -> None:
        if not self._has_begun:
            self._has_begun = True
            self.timeline.origin_ns = self.by_lun.origin_ns = display_filter.captured.since_ns
        self._add_segments(diagnosed.chunk, display_filter.span)
        self._add_by_lun(diagnosed, wanted)
        commands, rows = diagnosed.tasks.commands, np.flatnonzero(wanted)
        slowest = rows[np.argsort(-commands.total_ns[rows], kind="stable")[:SLOWEST]]
        self.slowest += command_rows(diagnosed, slowest)
        self.slowest = sorted(self.slowest, key=lambda row: -(row["total_s"] or 0))[:SLOWEST]
        failed = rows[commands.failed[rows]]
        failed = failed[np.argsort(commands.frame[failed], kind="stable")]
        for expected_error in np.unique(diagnosed.expected_errors[failed]).tolist():
            kept = self._failed.setdefault(expected_error, [])
            kept += command_rows(
                diagnosed, failed[diagnosed.expected_errors[failed] == expected_error][:FAILED]
            )
            kept[:] = sorted(kept, key=lambda row: row["frame"])[:FAILED]

    def _add_segments(self, chunk: Chunk, period: Span) -> None:
        """Count the bytes as they passed the capture point."""
        arrivals = chunk.arrivals[period.holds(chunk.arrivals.seen_ns)]
        stream_id, senders = stream_id_of(arrivals.start), np.zeros(len(chunk.watermark), np.int64)
        for stream in distinct(stream_id).tolist():
            senders[stream] = chunk.connection_at(stream).framing.sender(direction_of(stream)) or 0
        for name, sender in (("read bytes", h.TARGET), ("written bytes", h.INITIATOR)):
            own = arrivals[senders[stream_id] == sender]
            self.timeline.add(name, own.seen_ns, own.end - own.start)

    def _add_by_lun(self, diagnosed: DiagnosedChunk, wanted: Array) -> None:
        commands, luns = diagnosed.tasks.commands[wanted], diagnosed.luns[wanted]
        self.by_lun.make_rows(int(luns.max(initial=0)) + 1)
        self.by_lun.add_commands(commands, luns)
        moved = commands.fields["transfer_length"] * (diagnosed.reads | diagnosed.writes)[wanted]
        self.by_lun.spread("moved", commands.first_ns, commands.end_ns, moved, luns)

    def finish(
        self,
        diagnoser: Diagnoser,
        display_filter: DisplayFilter,
        problems: list[JudgedProblem],
        entries: list[JudgedEvent],
        losses: list[Event],
    ) -> None:
        self.problems, self.losses, self.luns = problems, losses, diagnoser.index.luns
        self.zone = display_filter.zone
        self.slowest = finalize(self.slowest, diagnoser.failures)
        failed = finalize(
            [row for rows in self._failed.values() for row in rows], diagnoser.failures
        )
        self.failed = sorted(failed, key=lambda row: (row["routine"], row["frame"]))[:FAILED]
        self.origins = display_filter.reader.origins
        self.slowest, self.failed = (
            list(map(self.origins.in_row, own)) for own in (self.slowest, self.failed)
        )
        rows = folded(entries)
        gravest = sorted(rows, key=lambda entry: -entry.severity)[:EVENTS]
        self.events = sorted(gravest, key=lambda entry: entry.event.span.since_ns)
        self.all_events = len(rows)
        self.by_lun.make_rows(len(self.luns))
        self.until_ns = display_filter.captured.until_ns
