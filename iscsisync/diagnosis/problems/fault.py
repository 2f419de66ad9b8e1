"""What the finders return, what a problem is told from, and the words that the tellers share."""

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
    span: Span  # for which it lasted
    reach: Span  # in which it can explain another fault, or be explained by one
    lun: int | None = None

    @classmethod
    def of(cls, event: Event) -> "Fault":
        """Return the fault that is just one occurrence."""
        return cls((event,), event.span, event.span, event.kind.lun)

    @property
    def volume(self) -> tuple[int, str | None] | None:
        """Return its LUN and that LUN's target, of which a portal may have several."""
        place = self.evidence[0].place
        return None if self.lun is None else (self.lun, place.target_name if place else None)


Detector = Callable[[PathRecord], Iterable[Fault]]


def each_of(*codes: Code) -> Detector:
    """Return a finder for which each occurrence with one of these codes is a fault."""
    return lambda path: map(Fault.of, path.find(*codes))


@dataclass(frozen=True, eq=False)
class Case:
    """The faults of one kind in one place that nothing else explains, and what they explain."""

    path: PathRecord
    faults: list[Fault]  # in order of time
    followed: list[Event]
    lull_ns: int = 0  # faults that lie this near are taken for one that goes on

    @property
    def lun(self) -> int | None:
        return self.faults[0].lun

    @cached_property
    def evidence(self) -> list[Event]:
        """Return each occurrence once. Two in one packet may be equal, and still are two."""
        return list(
            {id(event): event for fault in self.faults for event in fault.evidence}.values()
        )

    @cached_property
    def spans(self) -> list[Span]:
        return joined((fault.span for fault in self.faults), self.lull_ns)

    @property
    def reaches(self) -> list[Span]:
        """Return its spans; the last has no end if the capture does not show that it had one."""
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
    """A case in words. When it happened is put between `what` and `more`."""

    what: str  # a sentence without its full stop, which names the host and the portal
    of_many: str  # the same for many hosts at once; it follows the words "200 hosts"
    check: str  # the advice, which follows the word "Check"
    more: tuple[str, ...] = ()  # whole sentences
    cost: float = (
        0  # orders problems of one rank: the commands that failed, or the ns that they lost
    )
    shown: Iterable[Event] = ()  # whose frames to name, if not those of all the evidence
    is_proven: bool = True  # else the words give a second explanation


Describer = Callable[[Case], Description | None]  # None: the faults are too few to be a problem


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
