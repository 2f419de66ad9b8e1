"""Read a capture for its commands and its story, of which each subcommand shows a view."""

from collections.abc import Iterator
from dataclasses import dataclass

from iscsisync.common.columns import Array
from iscsisync.diagnosis.events.gather import occurrences_of
from iscsisync.diagnosis.events.sessions import SessionLog
from iscsisync.diagnosis.events.volumes import VolumeLog
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.latency.cmd_sn_order import with_turns
from iscsisync.diagnosis.latency.delays import log_delays
from iscsisync.diagnosis.latency.waits import Waits, WaitSplitter
from iscsisync.diagnosis.path_statistics import Ledger
from iscsisync.diagnosis.result import Story, story_of
from iscsisync.diagnosis.two_point.analysis import SecondView
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.pipeline.dissector import Dissector, Excerpt, Observers
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.luns import LunIndex
from iscsisync.scsi.tracker import TaskTracker


@dataclass(eq=False)
class Examined:
    excerpt: Excerpt
    tasks: Tasks
    waits: Waits
    luns: Array  # this and the rest are by command; these are indices of `LunIndex`
    excuses: Array  # see `FailureLog`
    reads: Array  # this and the next: masks of those that succeeded
    writes: Array


class Examination:
    """Iterate for the excerpts; afterwards `records` and `story` describe the whole."""

    def __init__(
        self, source: Input, log: PduLog | None = None, observers: Observers | None = None
    ) -> None:
        observers = (observers or Observers())._replace(on_second_view=self._add_second_view)
        self.dissector = Dissector(source, log, observers=observers)
        self.records: list[ConnectionRecord] = []
        self.index = LunIndex()
        self._tracker, self._ledger = TaskTracker(), Ledger(self.index)
        self.failures = FailureLog(self.index, self._tracker.units)
        self._second: SecondView | None = None

    def __iter__(self) -> Iterator[Examined]:
        splitter, sessions, volumes = (
            WaitSplitter(),
            SessionLog(),
            VolumeLog(self.index, self._tracker.units),
        )
        for excerpt in self.dissector:
            tasks = self._tracker.follow(excerpt)
            waits = with_turns(tasks, splitter.split(tasks, excerpt), excerpt)
            if self._second:
                waits = self._second.joined(tasks.commands, waits, excerpt)
            sessions.add(excerpt, tasks)
            luns, (reads, writes) = self.index.of(tasks.commands, excerpt), tasks.commands.served()
            excuses = self.failures.add(tasks, luns, waits, excerpt)
            log_delays(tasks.commands, waits, reads | writes, excerpt)
            self._ledger.add(tasks, waits, luns, reads, writes, excerpt)
            volumes.add(tasks.commands, luns, writes)
            self.records += excerpt.ended
            yield Examined(excerpt, tasks, waits, luns, excuses, reads, writes)
        self.failures.finish()
        volumes.finish()
        self.records.sort(key=lambda record: record.first_frame)

    def story(self) -> Story:
        """Return the judged record. The capture must have been read."""
        occurrences = occurrences_of(
            self.dissector, self.records, self._second.amended if self._second else None
        )
        occurrences = list(map(self.failures.regraded, occurrences))
        return story_of(occurrences, self._ledger.paths(occurrences))

    def _add_second_view(self, excerpt: Excerpt) -> None:
        self._second = self._second or SecondView(self.dissector.vantage)
        self._second.add(excerpt)
