"""Find the refusals that would be routine, but go on while work does not."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from iscsisync.base.codes import Code
from iscsisync.base.columns import Array
from iscsisync.base.events import FRAMES_KEPT, EventLog, Kind, Moment
from iscsisync.diagnosis.luns import LunIndex
from iscsisync.scsi import cdb
from iscsisync.scsi.commands import Commands

LEAST_REFUSALS, LEAST_NS = 3, 2 * 10**9
LEAST_LOST_RACES = 5  # at one block; these count however quickly they come
_APART_NS = 60 * 10**9  # refusals further apart than this have nothing to do with each other


class Refusal(NamedTuple):
    """What those of one run have in common."""

    lun: int  # an index of `LunIndex`
    said: str
    operation: int
    block: int | None  # of COMPARE AND WRITE
    is_of_path: bool  # it says that another path is to be used


@dataclass(eq=False, slots=True)
class _Run:
    events: EventLog
    first: list[Moment]
    last_ns: int
    count: int = 0


class RefusalRuns:
    """Give it an excerpt's refusals with `add`, and then all its commands with `follow`."""

    def __init__(self, index: LunIndex) -> None:
        self._index = index
        self._runs: dict[Refusal, _Run] = {}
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
                run = self._runs.setdefault(refusal, _Run(events, [], at.time_ns))
                run.first = [*run.first, at][:FRAMES_KEPT]
                run.last_ns, run.count = at.time_ns, run.count + 1
            self._end_if_over(refusal, work_ns, now_ns)

    def finish(self) -> None:
        for refusal in list(self._runs):
            self._end(refusal)

    def _scope(self, refusal: Refusal) -> list[int]:
        """Return the LUNs on which work shows that the refusal does no harm."""
        if not refusal.is_of_path:
            return [refusal.lun]
        own = self._index.luns[refusal.lun]
        others = enumerate(self._index.luns)
        return [index for index, lun in others if (lun.host, lun.number) == (own.host, own.number)]

    def _end_if_over(self, refusal: Refusal, work_ns: Array, now_ns: int) -> None:
        run = self._runs.get(refusal)
        if run:
            before, by_now = np.searchsorted(work_ns, (run.last_ns, now_ns), "right")
            if by_now > before or now_ns - run.last_ns > _APART_NS:
                self._end(refusal)

    def _end(self, refusal: Refusal) -> None:
        run = self._runs.pop(refusal)
        duration_ns = run.last_ns - run.first[0].time_ns
        if refusal.block is None:
            goes_on = run.count >= LEAST_REFUSALS and duration_ns >= LEAST_NS
        else:
            goes_on = run.count >= LEAST_LOST_RACES
        if goes_on:
            lun = self._index.luns[refusal.lun].number
            code = Code.PERSISTENT_REFUSAL if refusal.block is None else Code.LOCK_CONTENTION
            kind = Kind(code, refusal.said, lun=lun)
            run.events.add(kind, run.first[0], duration_ns=duration_ns, count=run.count)
            for at in run.first[1:]:
                run.events.add(kind, at, count=0)


def _work(refusal: Refusal) -> tuple[int, ...]:
    """Return the operations whose success ends a run."""
    if refusal.block is not None:
        return (cdb.COMPARE_AND_WRITE,)
    return (*cdb.READS, *cdb.WRITES, refusal.operation)
