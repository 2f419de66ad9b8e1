"""Read a capture and diagnose it. Most commands show some view of this result."""

from collections.abc import Iterator
from dataclasses import dataclass

from iscsisync.common.columns import Array
from iscsisync.diagnosis.events.gather import events_of
from iscsisync.diagnosis.events.sessions import SessionLog
from iscsisync.diagnosis.events.volumes import VolumeLog
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.latency.cmd_sn_order import with_turns
from iscsisync.diagnosis.latency.delays import log_delays
from iscsisync.diagnosis.latency.waits import Waits, WaitSplitter
from iscsisync.diagnosis.path_statistics import PathStatistics
from iscsisync.diagnosis.result import Diagnosis, diagnosis_of
from iscsisync.diagnosis.series import CommandRows, command_rows_of
from iscsisync.diagnosis.two_point.analysis import TwoPointAnalysis
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.pipeline.dissector import Chunk, Dissector, Observers
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.luns import LunIndex
from iscsisync.scsi.tracker import TaskTracker


@dataclass(eq=False)
class DiagnosedChunk:
    chunk: Chunk
    tasks: Tasks
    waits: Waits
    luns: Array  # this field and those below have one value per command; see `LunIndex`
    expected_errors: Array  # see `FailureLog`
    reads: Array  # masks of the reads and the writes that succeeded
    writes: Array
    figures: CommandRows


class Diagnoser:
    """Yields diagnosed chunks. Afterwards `records` and `diagnosis` describe the whole capture."""

    def __init__(
        self, source: Input, log: PduLog | None = None, observers: Observers | None = None
    ) -> None:
        observers = (observers or Observers())._replace(on_second_point=self._add_second_point)
        self.dissector = Dissector(source, log, observers=observers)
        self.records: list[ConnectionRecord] = []
        self.index = LunIndex()
        self._tracker, self._path_statistics = TaskTracker(), PathStatistics(self.index)
        self.failures = FailureLog(self.index, self._tracker.units)
        self._second: TwoPointAnalysis | None = None

    def __iter__(self) -> Iterator[DiagnosedChunk]:
        splitter = WaitSplitter()
        sessions = SessionLog()
        volumes = VolumeLog(self.index, self._tracker.units)
        for chunk in self.dissector:
            tasks = self._tracker.follow(chunk)
            waits = with_turns(tasks, splitter.split(tasks, chunk), chunk)
            if self._second:
                waits = self._second.joined(tasks.commands, waits, chunk)
            sessions.add(chunk, tasks)
            luns, (reads, writes) = self.index.of(tasks.commands, chunk), tasks.commands.served()
            expected_errors = self.failures.add(tasks, luns, waits, chunk)
            figures = CommandRows.empty()
            if len(luns):
                figures = command_rows_of(tasks, waits, luns, reads, writes)
            log_delays(tasks.commands, waits, figures, chunk)
            self._path_statistics.add(tasks, waits, figures, chunk)
            volumes.add(tasks.commands, luns, writes)
            self.records += chunk.ended
            yield DiagnosedChunk(chunk, tasks, waits, luns, expected_errors, reads, writes, figures)
        self.failures.finish()
        volumes.finish()
        self.records.sort(key=lambda record: record.first_frame)

    def diagnosis(self) -> Diagnosis:
        """Return the problems and the judged events. The capture must have been read."""
        events = events_of(
            self.dissector, self.records, self._second.amended if self._second else None
        )
        events = list(map(self.failures.regraded, events))
        return diagnosis_of(events, self._path_statistics.paths(events))

    def _add_second_point(self, chunk: Chunk) -> None:
        self._second = self._second or TwoPointAnalysis(self.dissector.capture_points)
        self._second.add(chunk)
