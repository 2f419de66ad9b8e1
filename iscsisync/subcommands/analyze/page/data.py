"""What the page needs beyond the analysis, gathered in bounded memory."""

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.base.events import Occurrence
from iscsisync.diagnosis.examination import Examination, Examined
from iscsisync.diagnosis.problems import Judged
from iscsisync.diagnosis.story import Entry
from iscsisync.report.commands import command_rows, settle
from iscsisync.report.focus import Focus, folded
from iscsisync.report.rows import Row
from iscsisync.subcommands.analyze.timeline import Timeline

SLOWEST, FAILED, EVENTS = 10, 50, 500  # the most that are shown


class PageData:
    def __init__(self) -> None:
        self.timeline = Timeline()
        self.slowest: list[Row] = []
        self.failed: list[Row] = []  # the routine ones last
        self.events: list[Entry] = []
        self.problems: list[Judged] = []
        self.all_events = self.bins = 0
        self._failed: dict[int, list[Row]] = {}  # the first few with each excuse
        self._has_begun = False

    def add(self, examined: Examined, wanted: Array, focus: Focus) -> None:
        if not self._has_begun:
            self._has_begun, self.timeline.origin_ns = True, focus.captured.since_ns
        self.timeline.add_segments(examined.excerpt, focus.span)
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

    def finish(
        self,
        examination: Examination,
        focus: Focus,
        problems: list[Judged],
        entries: list[Entry],
        losses: list[Occurrence],
    ) -> None:
        self.problems = problems
        self.slowest = settle(self.slowest, examination.failures)
        failed = settle(
            [row for rows in self._failed.values() for row in rows], examination.failures
        )
        self.failed = sorted(failed, key=lambda row: (row["routine"], row["frame"]))[:FAILED]
        rows = folded(entries)
        gravest = sorted(rows, key=lambda one: -one.severity)[:EVENTS]
        self.events = sorted(gravest, key=lambda one: one.occurrence.span.since_ns)
        self.all_events = len(rows)
        lost = [(one.span.since_ns, one.times) for one in losses]
        self.timeline.add_losses(*np.array(lost, np.int64).reshape(-1, 2).T)
        self.bins = self.timeline.reach(focus.captured.until_ns)
