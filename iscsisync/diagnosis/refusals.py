"""Find the refusals that would be routine, but go on while work does not."""

from bisect import bisect_right, insort
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from iscsisync.base.codes import Code
from iscsisync.base.columns import NEVER, Array
from iscsisync.base.events import EventLog, Kind, Moment, Occurrence, summed
from iscsisync.base.spans import Span
from iscsisync.diagnosis.luns import LunIndex
from iscsisync.scsi import cdb
from iscsisync.scsi.commands import Commands

LEAST_REFUSALS, LEAST_NS = 3, 2 * 10**9  # a failover or a reset is over sooner
LEAST_LOST_RACES = 5  # at one block; these count however quickly they come
_APART_NS = 60 * 10**9  # refusals further apart than this have nothing to do with each other


class Refusal(NamedTuple):
    """What those of one run have in common."""

    lun: int  # an index of `LunIndex`
    said: str
    operation: int
    block: int | None  # of COMPARE AND WRITE
    is_of_path: bool  # it says that another path is to be used


class RefusalRuns:
    """Give it an excerpt's refusals with `add`, and then all its commands with `follow`."""

    def __init__(self, index: LunIndex) -> None:
        self._index = index
        self._runs: dict[Refusal, tuple[Occurrence, EventLog]] = {}
        self._persistent: defaultdict[Refusal, list[Span]] = defaultdict(list)  # in order
        self._new: defaultdict[Refusal, list[tuple[Moment, EventLog]]] = defaultdict(list)

    def add(self, refusal: Refusal, at: Moment, events: EventLog) -> None:
        self._new[refusal].append((at, events))

    def follow(self, commands: Commands, luns: Array, now_ns: int) -> None:
        if not (self._new or self._runs):
            return
        rows = np.flatnonzero(commands.succeeded)
        rows = rows[np.argsort(luns[rows], kind="stable")]
        luns, operations, ends_ns = luns[rows], commands.operation[rows], commands.end_ns[rows]
        for refusal in [*self._runs, *(self._new.keys() - self._runs.keys())]:
            own = np.concatenate(
                [np.arange(*np.searchsorted(luns, (one, one + 1))) for one in self._scope(refusal)]
            )
            work_ns = np.sort(ends_ns[own[np.isin(operations[own], _work(refusal))]])
            for at, events in self._new.pop(refusal, ()):
                self._end_if_over(refusal, work_ns, at.time_ns)
                run = Occurrence.at(self._kind(refusal), at)
                if refusal in self._runs:
                    so_far, events = self._runs[refusal]
                    run = summed((so_far, run))
                self._runs[refusal] = run, events
            self._end_if_over(refusal, work_ns, now_ns)

    def finish(self) -> None:
        for refusal in list(self._runs):
            self._end(refusal)

    def went_on(self, refusal: Refusal, time_ns: int) -> bool:
        """Return whether a refusal at that time was no routine after all. Call `finish` first."""
        spans = self._persistent.get(refusal, [])
        row = bisect_right(spans, (time_ns, NEVER))
        return row > 0 and time_ns <= spans[row - 1].until_ns

    def _kind(self, refusal: Refusal) -> Kind:
        code = Code.PERSISTENT_REFUSAL if refusal.block is None else Code.LOCK_CONTENTION
        return Kind(code, refusal.said, lun=self._index.luns[refusal.lun].number)

    def _scope(self, refusal: Refusal) -> list[int]:
        """Return the LUNs on which work shows that the refusal does no harm."""
        if not refusal.is_of_path:
            return [refusal.lun]
        own = self._index.luns[refusal.lun]
        others = enumerate(self._index.luns)
        return [index for index, lun in others if (lun.host, lun.number) == (own.host, own.number)]

    def _end_if_over(self, refusal: Refusal, work_ns: Array, now_ns: int) -> None:
        if refusal in self._runs:
            last_ns = self._runs[refusal][0].last_ns
            before, by_now = np.searchsorted(work_ns, (last_ns, now_ns), "right")
            if by_now > before or now_ns - last_ns > _APART_NS:
                self._end(refusal)

    def _end(self, refusal: Refusal) -> None:
        run, events = self._runs.pop(refusal)
        if refusal.block is None:
            goes_on = run.times >= LEAST_REFUSALS and run.span.length_ns >= LEAST_NS
        else:
            goes_on = run.times >= LEAST_LOST_RACES
        if goes_on:
            events.keep(run._replace(longest_ns=run.span.length_ns))
            insort(self._persistent[refusal], run.span)


def _work(refusal: Refusal) -> tuple[int, ...]:
    """Return the operations whose success ends a run."""
    if refusal.block is not None:
        return (cdb.COMPARE_AND_WRITE,)
    return (*cdb.READS, *cdb.WRITES, refusal.operation)
