"""What the page needs beyond the analysis, gathered in bounded memory."""

from datetime import tzinfo

import numpy as np

from iscsisync.common.columns import Array, distinct
from iscsisync.common.events import Occurrence
from iscsisync.common.spans import Span
from iscsisync.diagnosis.diagnoser import Examination, Examined
from iscsisync.diagnosis.display_filter import Focus, folded
from iscsisync.diagnosis.problems.judge import Judged
from iscsisync.diagnosis.result import Entry
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Excerpt
from iscsisync.scsi.luns import Lun
from iscsisync.tcp.positions import direction_of, slot_of
from iscsisync.workflows.analyze.timeline import Timeline
from iscsisync.workflows.listings.command_columns import command_rows, settle
from iscsisync.workflows.listings.rows import Row

SLOWEST, FAILED, EVENTS = 10, 50, 500  # the most that are shown
_BINS_OF_A_LUN = 512


class PageData:
    def __init__(self) -> None:
        self.timeline, self.by_lun = Timeline(), Timeline(_BINS_OF_A_LUN)  # a row a `LunIndex`
        self.luns: list[Lun] = []
        self.losses: list[Occurrence] = []
        self.zone: tzinfo | None = None
        self.slowest: list[Row] = []
        self.failed: list[Row] = []  # the routine ones last
        self.events: list[Entry] = []
        self.problems: list[Judged] = []
        self.all_events = self.until_ns = 0
        self._failed: dict[int, list[Row]] = {}  # the first few with each excuse
        self._has_begun = False

    def add(self, examined: Examined, wanted: Array, focus: Focus) -> None:
        if not self._has_begun:
            self._has_begun = True
            self.timeline.origin_ns = self.by_lun.origin_ns = focus.captured.since_ns
        self._add_segments(examined.excerpt, focus.span)
        self._add_by_lun(examined, wanted)
        commands, rows = examined.tasks.commands, np.flatnonzero(wanted)
        slowest = rows[np.argsort(-commands.total_ns[rows], kind="stable")[:SLOWEST]]
        self.slowest += command_rows(examined, slowest)
        self.slowest = sorted(self.slowest, key=lambda row: -(row["total_s"] or 0))[:SLOWEST]
        failed = rows[commands.failed[rows]]
        failed = failed[np.argsort(commands.frame[failed], kind="stable")]
        for excuse in np.unique(examined.excuses[failed]).tolist():
            kept = self._failed.setdefault(excuse, [])
            kept += command_rows(examined, failed[examined.excuses[failed] == excuse][:FAILED])
            kept[:] = sorted(kept, key=lambda row: row["frame"])[:FAILED]

    def _add_segments(self, excerpt: Excerpt, period: Span) -> None:
        """Count the bytes as they passed the capture point."""
        arrivals = excerpt.arrivals[period.holds(excerpt.arrivals.seen_ns)]
        slot, senders = slot_of(arrivals.start), np.zeros(len(excerpt.horizon), np.int64)
        for one in distinct(slot).tolist():
            senders[one] = excerpt.connection_at(one).framing.sender(direction_of(one)) or 0
        for name, sender in (("read bytes", h.TARGET), ("written bytes", h.INITIATOR)):
            own = arrivals[senders[slot] == sender]
            self.timeline.add(name, own.seen_ns, own.end - own.start)

    def _add_by_lun(self, examined: Examined, wanted: Array) -> None:
        commands, luns = examined.tasks.commands[wanted], examined.luns[wanted]
        self.by_lun.make_rows(int(luns.max(initial=0)) + 1)
        self.by_lun.add_commands(commands, luns)
        moved = commands.fields["transfer_length"] * (examined.reads | examined.writes)[wanted]
        self.by_lun.spread("moved", commands.first_ns, commands.end_ns, moved, luns)

    def finish(
        self,
        examination: Examination,
        focus: Focus,
        problems: list[Judged],
        entries: list[Entry],
        losses: list[Occurrence],
    ) -> None:
        self.problems, self.losses, self.luns = problems, losses, examination.index.luns
        self.zone = focus.zone
        self.slowest = settle(self.slowest, examination.failures)
        failed = settle(
            [row for rows in self._failed.values() for row in rows], examination.failures
        )
        self.failed = sorted(failed, key=lambda row: (row["routine"], row["frame"]))[:FAILED]
        rows = folded(entries)
        gravest = sorted(rows, key=lambda one: -one.severity)[:EVENTS]
        self.events = sorted(gravest, key=lambda one: one.occurrence.span.since_ns)
        self.all_events = len(rows)
        self.by_lun.make_rows(len(self.luns))
        self.until_ns = focus.captured.until_ns
