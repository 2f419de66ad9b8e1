"""Read a capture for its commands and its story: what `analyze`, `commands` and `events` share."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.findings import Incident, incidents_of
from iscsisync.diagnosis.sessions import SessionLog
from iscsisync.diagnosis.waits import Waits, WaitSplitter
from iscsisync.dissection.dissector import Dissector, Excerpt
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.tracker import TaskTracker

_HANGING_NS = 10**9


@dataclass(eq=False, slots=True)
class Examined:
    excerpt: Excerpt
    tasks: Tasks
    waits: Waits
    in_period: Array  # a mask of the commands


class Examination:
    """Iterate for the excerpts; afterwards `records` and `incidents` describe the whole."""

    def __init__(self, dissector: Dissector) -> None:
        self.dissector = dissector
        self.records: list[ConnectionRecord] = []

    def __iter__(self) -> Iterator[Examined]:
        tracker, splitter, sessions, failures = (
            TaskTracker(),
            WaitSplitter(),
            SessionLog(),
            FailureLog(),
        )
        period = self.dissector.period
        for excerpt in self.dissector:
            tasks = tracker.follow(excerpt)
            waits = splitter.split(tasks, excerpt)
            sessions.add(excerpt)
            failures.add(tasks, waits, excerpt)
            self.records += excerpt.ended
            # One that had been hanging when the period began belongs to it too.
            commands = tasks.commands
            hung = commands.time_ns < period.first_ns - _HANGING_NS
            in_period = period.holds(
                commands.time_ns, np.where(hung, commands.end_ns, commands.time_ns)
            )
            yield Examined(excerpt, tasks, waits, in_period)
        failures.finish()
        self.records.sort(key=lambda record: record.first_frame)

    def incidents(self) -> list[Incident]:
        return incidents_of(self.dissector, self.records)
