"""What the page needs beyond the analysis, gathered in bounded memory."""

import numpy as np

from iscsisync.diagnosis.examination import Examined
from iscsisync.diagnosis.incidents import Incident
from iscsisync.dissection.dissector import Dissector
from iscsisync.report.commands import command_rows
from iscsisync.report.rows import Row
from iscsisync.subcommands.analyze.timeline import Timeline

SLOWEST, FAILED, EVENTS = 10, 50, 500  # the most that are shown


class PageData:
    def __init__(self) -> None:
        self.timeline = Timeline()
        self.slowest: list[Row] = []
        self.failed: list[Row] = []
        self.incidents: list[Incident] = []
        self.all_incidents = self.bins = 0
        self._has_begun = False

    def add(self, examined: Examined, dissector: Dissector) -> None:
        if not self._has_begun:
            self._has_begun = True
            self.timeline.origin_ns = max(dissector.reader.first_ns or 0, dissector.period.first_ns)
        self.timeline.add_segments(examined.excerpt, dissector.period)
        commands, rows = examined.tasks.commands, np.flatnonzero(examined.in_period)
        slowest = rows[np.argsort(-commands.total_ns[rows], kind="stable")[:SLOWEST]]
        self.slowest += command_rows(examined, slowest)
        self.slowest = sorted(self.slowest, key=lambda row: -(row["total_s"] or 0))[:SLOWEST]
        failed = rows[commands.failed[rows]]
        failed = failed[np.argsort(commands.frame[failed], kind="stable")[:FAILED]]
        self.failed = sorted(
            self.failed + command_rows(examined, failed), key=lambda row: row["frame"]
        )[:FAILED]

    def finish(self, incidents: list[Incident], dissector: Dissector) -> None:
        gravest = sorted(incidents, key=lambda one: -one.severity)[:EVENTS]
        self.incidents = sorted(gravest, key=lambda one: one.event.time_ns)
        self.all_incidents = len(incidents)
        self.bins = self.timeline.reach(self.timeline.origin_ns + dissector.period_ns)
