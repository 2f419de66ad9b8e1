"""Read a capture for its commands and its story: what `analyze`, `commands` and `events` share."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.incidents import Incident, incidents_of
from iscsisync.diagnosis.luns import LunIndex
from iscsisync.diagnosis.sessions import SessionLog
from iscsisync.diagnosis.waits import Waits, WaitSplitter
from iscsisync.dissection.dissector import Dissector, Excerpt
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.tracker import TaskTracker

_HANGING_NS = 10**9


@dataclass(eq=False)
class Examined:
    excerpt: Excerpt
    tasks: Tasks
    waits: Waits
    luns: Array  # this and the rest are by command; these are indices of `LunIndex`
    is_routine: Array  # it failed, as commands do every day
    in_period: Array

    @cached_property
    def served(self) -> tuple[Array, Array]:
        """Return masks of the reads and of the writes that succeeded."""
        return self.tasks.commands.served()


class Examination:
    """Iterate for the excerpts; afterwards `records` and `incidents` describe the whole."""

    def __init__(self, dissector: Dissector) -> None:
        self.dissector = dissector
        self.records: list[ConnectionRecord] = []
        self.index = LunIndex()

    def __iter__(self) -> Iterator[Examined]:
        tracker, splitter = TaskTracker(), WaitSplitter()
        sessions, failures = SessionLog(), FailureLog(self.index)
        period = self.dissector.period
        for excerpt in self.dissector:
            tasks = tracker.follow(excerpt)
            waits = splitter.split(tasks, excerpt)
            sessions.add(excerpt)
            luns = self.index.of(tasks.commands, excerpt)
            is_routine = failures.add(tasks, luns, waits, excerpt)
            self.records += excerpt.ended
            # One that had been hanging when the period began belongs to it too.
            commands = tasks.commands
            hung = commands.time_ns < period.first_ns - _HANGING_NS
            in_period = period.holds(
                commands.time_ns, np.where(hung, commands.end_ns, commands.time_ns)
            )
            yield Examined(excerpt, tasks, waits, luns, is_routine, in_period)
        failures.finish()
        self.records.sort(key=lambda record: record.first_frame)

    def incidents(self) -> list[Incident]:
        return incidents_of(self.dissector, self.records)
