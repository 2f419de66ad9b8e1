"""The types that all detectors share: a fault, a case of similar faults, and its description."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER
from iscsisync.common.events import Event
from iscsisync.common.spans import Span, joined
from iscsisync.diagnosis.problems.paths import PathRecord


class Fault(NamedTuple):
    """One time that something went wrong on a path."""

    evidence: tuple[Event, ...]
    span: Span  # how long the fault lasted
    reach: Span  # when it can explain another fault, or be explained by one
    lun: int | None = None

    @classmethod
    def of(cls, event: Event) -> "Fault":
        """Return a fault whose evidence is a single event."""
        return cls((event,), event.span, event.span, event.kind.lun)

    @property
    def volume(self) -> tuple[int, str | None] | None:
        """Return the fault's LUN and target name, since a portal may serve several targets."""
        place = self.evidence[0].place
        return None if self.lun is None else (self.lun, place.target_name if place else None)


Detector = Callable[[PathRecord], Iterable[Fault]]


def each_of(*codes: Code) -> Detector:
    """Return a detector that reports each event with one of these codes as a fault."""
    return lambda path: map(Fault.of, path.find(*codes))


@dataclass(frozen=True, eq=False)
class Case:
    """The unexplained faults of one kind in one place, and the events that they explain."""

    path: PathRecord
    faults: list[Fault]  # in order of time
    followed: list[Event]
    lull_ns: int = 0  # faults this close together count as one ongoing fault

    @property
    def lun(self) -> int | None:
        return self.faults[0].lun

    @cached_property
    def evidence(self) -> list[Event]:
        """Return each event of the faults once. Two equal events in one packet are both kept."""
        return list(
            {id(event): event for fault in self.faults for event in fault.evidence}.values()
        )

    @cached_property
    def spans(self) -> list[Span]:
        return joined((fault.span for fault in self.faults), self.lull_ns)

    @property
    def reaches(self) -> list[Span]:
        """Return the case's spans of time. The last is endless if the capture lacks its end."""
        last = self.spans[-1]
        if any(
            fault.reach.until_ns == NEVER and fault.span.since_ns >= last.since_ns
            for fault in self.faults
        ):
            return [*self.spans[:-1], Span(last.since_ns, NEVER)]
        return self.spans

    @property
    def length_ns(self) -> int:
        return sum(span.length_ns for span in self.spans)

    @property
    def place(self) -> str:
        """Return the portal or the LUN in words, with its target if the portal has several."""
        volume, portal = self.faults[0].volume, self.path.portal
        if volume is None:
            return str(portal)
        lun, name = volume
        has_several = name and not self.path.targets <= {None, name}
        return f"LUN {lun} of {name} at {portal}" if has_several else f"LUN {lun} at {portal}"

    def find(self, *codes: Code) -> list[Event]:
        return [event for event in self.evidence if event.code in codes]


class Description(NamedTuple):
    """A case in words. The report inserts its time between `what` and `more`."""

    what: str  # a sentence with no full stop that names the host and the portal
    of_many: str  # the same sentence for many hosts; it follows words like "200 hosts"
    check: str  # the advice, which follows the word "Check"
    more: tuple[str, ...] = ()  # whole sentences
    cost: float = 0  # ranks problems of equal cause: failed commands, or nanoseconds lost
    shown: Iterable[Event] = ()  # the events whose frames are named, if not all the evidence
    is_proven: bool = True  # if false, the text gives a second possible explanation
    other_hosts: tuple[int, ...] = ()  # the addresses of any other hosts that the text names


Describer = Callable[[Case], Description | None]  # None: too few faults to be a problem


class ProblemKind(NamedTuple):
    """A kind of problem: how its faults are detected, and how they are put into words."""

    code: str
    cause: str
    describe: Describer
    detectors: tuple[Detector, ...]
    lull_ns: int = 0  # faults that are at most this far apart count as one that goes on


def times(number: int) -> str:
    return {1: "once", 2: "twice"}.get(number, f"{number:,} times")


def way(path: PathRecord, sender: int | None) -> str:
    ends = path.host_name, path.portal
    return f"from {ends[1]} to {ends[0]}" if sender else f"from {ends[0]} to {ends[1]}"
