"""Events: each is one thing that happened, with its connection, frames, start and end."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, TypeVar

from iscsisync.common import limits
from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code, Severity
from iscsisync.common.spans import Span, envelope

FRAMES_KEPT = 20


class Moment(NamedTuple):
    frame: int
    time_ns: int


@dataclass(frozen=True, slots=True)
class Kind:
    """What happened, apart from when and where. Recurring events have equal kinds.

    An event that a detector must know more about has a subclass, such as `SegmentLoss`.
    """

    code: Code
    detail: str = ""  # goes into the code's phrase
    direction: int | None = None  # the stream whose sender caused the event
    severity: Severity | None = None  # None: the code's usual severity
    lun: int | None = None


K = TypeVar("K", bound=Kind)


class Place(NamedTuple):
    """The connection, or connection attempt, on which an event happened."""

    first_frame: int
    initiator: Endpoint
    target: Endpoint
    initiators_direction: int = 0
    target_name: str | None = None


class Event(NamedTuple):
    """One thing that happened, or the sum of `times` such things.

    Events are summed only for display, past `limits.REPEATS`, or if no detector judges them.
    """

    kind: Kind
    span: Span
    frames: tuple[int, ...]  # the first FRAMES_KEPT frames
    times: int
    longest_ns: int
    last_ns: int  # when the last of the summed events began
    place: Place | None = None  # filled in when the connection ends

    @classmethod
    def at(cls, kind: Kind, at: Moment, duration_ns: int = 0, times: int = 1) -> "Event":
        frame, time_ns = at
        span = Span(time_ns, time_ns + max(0, duration_ns))
        return cls(kind, span, (frame,) if frame else (), times, duration_ns, time_ns)

    @classmethod
    def at_each(cls, kind: Kind, moments: Sequence[tuple[int, int]]) -> "Event":
        """Return one event that sums several instant events, given the frame and time of each."""
        frames, times_ns = zip(*moments, strict=True)
        span = Span(min(times_ns), max(times_ns))
        earliest = tuple(sorted(set(frames))[:FRAMES_KEPT])
        return cls(kind, span, earliest, len(moments), 0, span.until_ns)

    @property
    def code(self) -> Code:
        return self.kind.code

    @property
    def sender(self) -> int | None:
        """Return 0 if the initiator caused the event, 1 if the target did, and otherwise None."""
        if self.kind.direction is None or self.place is None:
            return None
        return self.kind.direction ^ self.place.initiators_direction

    @property
    def connection(self) -> int:
        """Return the first frame of the event's connection, or 0 if it has no connection."""
        return self.place.first_frame if self.place else 0


def span_of(event: Event) -> Span:
    return event.span


def kinds_in(events: Iterable[Event], wanted: type[K]) -> list[K]:
    """Return the kinds of the events that are of a given subclass of `Kind`."""
    return [event.kind for event in events if isinstance(event.kind, wanted)]


def total_times(events: Iterable[Event]) -> int:
    return sum(event.times for event in events)


def frames_of(events: Iterable[Event]) -> list[int]:
    """Return the earliest frame numbers of some events."""
    return heapq.nsmallest(FRAMES_KEPT, {frame for event in events for frame in event.frames})


def summed(repeats: Sequence[Event]) -> Event:
    """Return one event that sums several. It takes the kind and place of the first."""
    if len(repeats) == 1:
        return repeats[0]
    return repeats[0]._replace(
        span=envelope(event.span for event in repeats),
        frames=tuple(frames_of(repeats)),
        times=total_times(repeats),
        longest_ns=max(event.longest_ns for event in repeats),
        last_ns=max(event.last_ns for event in repeats),
    )


class Allowance:
    """Counts how many more recurring events may be stored one by one, before they are summed."""

    def __init__(self) -> None:
        self.repeats = limits.REPEATS


class EventLog:
    """The events of one connection."""

    __slots__ = ("_allowance", "_by_kind")

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._by_kind: dict[Kind, list[Event]] = {}

    def __iter__(self) -> Iterator[Event]:
        return chain.from_iterable(self._by_kind.values())

    def of(self, *codes: Code) -> Iterator[Event]:
        """Yield the events that have one of these codes."""
        return chain.from_iterable(own for kind, own in self._by_kind.items() if kind.code in codes)

    def kinds_of(self, code: Code) -> list[Kind]:
        return [kind for kind in self._by_kind if kind.code is code]

    def add(self, kind: Kind, at: Moment, *, duration_ns: int = 0, times: int = 1) -> None:
        self.keep(Event.at(kind, at, duration_ns, times))

    def keep(self, new: Event) -> None:
        """Log an event. Past the allowance, it is summed with an equal event shortly before it."""
        kept = self._by_kind.get(new.kind)
        if kept is None:
            if len(self._by_kind) >= limits.EVENT_KINDS:
                new = new._replace(kind=replace(new.kind, detail="", lun=None))
            self._by_kind.setdefault(new.kind, []).append(new)
            return
        self._allowance.repeats -= 1
        is_near = abs(new.span.since_ns - kept[-1].span.since_ns) < limits.SUMMED_NS
        if is_near and self._allowance.repeats < 0:
            kept[-1] = summed((kept[-1], new))
        else:
            kept.append(new)
