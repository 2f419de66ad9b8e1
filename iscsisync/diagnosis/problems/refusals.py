"""Judge each refused command by what followed: did refusals persist, and did a retry succeed?"""

from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER, Array, each, expand, grown
from iscsisync.common.events import Event, EventLog, Kind, Moment, summed, total_times
from iscsisync.common.spans import Span
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.diagnosis.events.wording import details_of
from iscsisync.diagnosis.problems.fault import Case, Description, ProblemKind, each_of
from iscsisync.iscsi import header as h
from iscsisync.scsi import cdb
from iscsisync.scsi.answers import Answer, Standing
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.luns import LunIndex
from iscsisync.scsi.units import Units

LEAST_REFUSALS, LEAST_NS = 3, 2 * 10**9  # a failover or a reset is over sooner
LEAST_LOST_RACES = 5  # miscompares at one block, however quickly they come
THROTTLED_SHARE = 0.05  # of a LUN's commands; below this, the host copes by backing off
_APART_NS = 60 * 10**9  # refusals further apart than this are unrelated


class Refusal(NamedTuple):
    """What a series of refused commands has in common."""

    lun: int  # an index of `LunIndex`
    said: str
    operation: int
    block: int | None  # the block of a COMPARE AND WRITE
    answer: Answer
    standing: Standing


@dataclass(frozen=True, slots=True, kw_only=True)
class Refused(Kind):
    """The event that the target answered a command with a bad status, once or many times."""

    refusal: Refusal


class Refusals:
    """Tracks series of refused commands. For each chunk, call `add` and then `follow`."""

    def __init__(self, index: LunIndex, units: Units) -> None:
        self._index, self._units = index, units
        self._runs: dict[Refusal, tuple[Event, EventLog]] = {}
        self._new: defaultdict[Refusal, list[tuple[Moment, EventLog]]] = defaultdict(list)
        self._persistent: defaultdict[Refusal, list[Span]] = defaultdict(list)  # in order
        self._commands, self._throttled = np.zeros(0, np.int64), Counter[int]()  # by LUN
        self._to_serve: defaultdict[bytes, list[tuple[Refusal, int]]] = defaultdict(list)  # by CDB
        self._unserved: set[tuple[Refusal, int]] = set()  # each refusal with its time
        self._passed: set[Refusal] = set()  # refusals that work has ever followed
        self._made_good: set[Refusal] = set()  # refusals whose command was retried with success
        self._now_ns = 0

    def add(self, refusal: Refusal, at: Moment, raw: bytes, events: EventLog) -> None:
        self._new[refusal].append((at, events))
        if refusal.standing is Standing.THROTTLE:
            self._throttled[refusal.lun] += 1
        elif refusal.standing is Standing.IF_SERVED:
            self._to_serve[raw[h.CDB]].append((refusal, at.time_ns))

    def follow(self, commands: Commands, luns: Array, now_ns: int) -> None:
        size, self._now_ns = len(self._index.luns), now_ns
        self._commands = grown(self._commands, size) + np.bincount(luns, minlength=size)
        if not (self._new or self._runs or self._to_serve):
            return
        rows = np.flatnonzero(commands.succeeded)
        rows = rows[np.argsort(luns[rows], kind="stable")]
        luns, operations, ends_ns = luns[rows], commands.operation[rows], commands.end_ns[rows]
        self._note_served(commands.raw[rows], luns, ends_ns, now_ns)
        working = self._by_volume(np.unique(luns).tolist())
        for refusal in [*self._runs, *(new for new in self._new if new not in self._runs)]:
            scope = np.array(self._scope(refusal, working))
            own = expand(np.searchsorted(luns, scope), np.searchsorted(luns, scope, "right"))[1]
            work_ns = np.sort(ends_ns[own[np.isin(operations[own], _work(refusal))]]).tolist()
            for at, events in self._new.pop(refusal, ()):
                self._end_if_over(refusal, work_ns, at.time_ns)
                run = Event.at(self._kind(refusal), at)
                if refusal in self._runs:
                    so_far, events = self._runs[refusal]
                    run = summed((so_far, run))
                self._runs[refusal] = run, events
            self._end_if_over(refusal, work_ns, now_ns)

    def finish(self) -> None:
        for refusal in list(self._runs):
            self._end(refusal)
        for refusal, time_ns in chain.from_iterable(self._to_serve.values()):
            # The capture may end before the host retries, as it did before with success.
            if refusal not in self._made_good or self._now_ns - time_ns >= LEAST_NS:
                self._unserved.add((refusal, time_ns))

    def is_failure(self, refusal: Refusal, time_ns: int) -> bool:
        """Return whether a refusal at that time failed its I/O. Call `finish` first."""
        if refusal.standing is Standing.THROTTLE:
            share = self._throttled[refusal.lun] / int(self._commands[refusal.lun])
            return share >= THROTTLED_SHARE or refusal not in self._passed
        return (refusal, time_ns) in self._unserved

    def went_on(self, refusal: Refusal, time_ns: int) -> bool:
        """Return whether a refusal at that time was part of a long series. Call `finish` first."""
        spans = self._persistent.get(refusal, [])
        row = bisect_right(spans, (time_ns, NEVER))
        return row > 0 and time_ns <= spans[row - 1].until_ns

    def _note_served(self, raw: Array, luns: Array, ends_ns: Array, now_ns: int) -> None:
        """Forget the refused commands that a retry has served, and stop waiting for old ones."""
        units = self._index.units
        for header, lun, end_ns in each(raw, luns, ends_ns) if self._to_serve else ():
            if own := self._to_serve.get(header[h.CDB]):
                served = [
                    (refusal, time_ns)
                    for refusal, time_ns in own
                    if time_ns <= end_ns
                    and self._units.may_be_one_volume(units[refusal.lun], units[lun])
                ]
                self._made_good.update(refusal for refusal, _ in served)
                own[:] = [pair for pair in own if pair not in served]
        for asked, own in list(self._to_serve.items()):
            if not own or now_ns - own[-1][1] > _APART_NS:
                self._unserved.update(self._to_serve.pop(asked))

    def _by_volume(self, luns: list[int]) -> dict[object, list[int]]:
        """Index some LUNs by their numbers and by their identifiers."""
        alike = defaultdict(list)
        for index in luns:
            for name in self._names(index):
                alike[name].append(index)
        return alike

    def _names(self, index: int) -> list[object]:
        unit = self._index.units[index]
        identifier = self._units.identifier(unit)
        return [unit.lun, identifier] if identifier else [unit.lun]

    def _scope(self, refusal: Refusal, working: dict[object, list[int]]) -> list[int]:
        """Return the LUNs on which a successful command would show that a refusal did no harm."""
        if refusal.standing not in (Standing.ELSEWHERE, Standing.IF_SERVED):
            return [refusal.lun]
        units, own = self._index.units, self._index.units[refusal.lun]
        others = {index for name in self._names(refusal.lun) for index in working.get(name, ())}
        return [
            refusal.lun,
            *(other for other in others if self._units.may_be_one_volume(own, units[other])),
        ]

    def _kind(self, refusal: Refusal) -> Kind:
        code = Code.PERSISTENT_REFUSAL if refusal.block is None else Code.LOCK_CONTENTION
        return Refused(
            code, refusal.said, lun=self._index.luns[refusal.lun].number, refusal=refusal
        )

    def _end_if_over(self, refusal: Refusal, work_ns: list[int], now_ns: int) -> None:
        if refusal in self._runs:
            last_ns = self._runs[refusal][0].last_ns
            # Work that ends in the same tick of the clock may have come after the refusal.
            has_worked = bisect_right(work_ns, now_ns) > bisect_left(work_ns, last_ns)
            if has_worked:
                self._passed.add(refusal)
            if has_worked or now_ns - last_ns > _APART_NS:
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
    """Return the SCSI operations whose success ends a series of refusals."""
    if refusal.block is not None:
        return (cdb.COMPARE_AND_WRITE,)
    return (*cdb.READS, *cdb.WRITES, refusal.operation)


def commonest_advice(case: Case) -> str:
    """Return the advice for the commonest answer of a case."""
    checks = Counter[str]()
    for event in case.evidence:
        if isinstance(event.kind, Refused):
            checks[event.kind.refusal.answer.check] += event.times
    return checks.most_common(1)[0][0]


def describe_persistent_refusal(case: Case) -> Description:
    number = total_times(case.evidence)
    return Description(
        f"{case.place} refused {count(number, 'command')} from {case.path.host_name}, "
        f"and did no work for {lasting(case.length_ns)}",
        f"were refused by {case.place}",
        commonest_advice(case),
        (f"It answered {details_of(case.evidence)}.",),
        number,
    )


def describe_lock_contention(case: Case) -> Description:
    number, of_many = total_times(case.evidence), f"could not take a lock on {case.place}"
    return Description(
        f"{case.path.host_name} {of_many}: COMPARE AND WRITE met a miscompare {number:,} times "
        f"in a row, {details_of(case.evidence)}",
        of_many,
        "which other host holds that block, and the array's support for ATS heartbeats",
        cost=number,
    )


persistent_refusals = each_of(Code.PERSISTENT_REFUSAL)

KINDS = (
    ProblemKind(
        "persistent-refusal", "errors", describe_persistent_refusal, (persistent_refusals,)
    ),
    ProblemKind(
        "lock-contention", "errors", describe_lock_contention, (each_of(Code.LOCK_CONTENTION),)
    ),
)
