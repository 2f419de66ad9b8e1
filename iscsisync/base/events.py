"""Things that happened on a connection, each with the frames to look at."""

from bisect import insort
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from iscsisync.base import limits
from iscsisync.base.codes import Code
from iscsisync.base.period import Period

FRAMES_KEPT = 20
_REPEAT_NS = 30 * 10**9  # the same again within this long is a repeat, and is folded in


class Moment(NamedTuple):
    frame: int
    time_ns: int


class Severity(IntEnum):
    NOTE = 0
    WARNING = 1
    ERROR = 2


class Kind(NamedTuple):
    """What repeats have in common."""

    code: Code
    detail: str = ""
    actor: int | None = None  # the direction of the stream whose sender did it
    severity: Severity | None = None  # where it is not the code's usual one
    lun: int | None = None


@dataclass(eq=False, slots=True)
class Event:
    kind: Kind
    time_ns: int  # of the first time
    last_ns: int
    frames: list[int]  # the earliest
    count: int = 0
    duration_ns: int = 0  # of the longest
    until_ns: int = 0  # when the last was over


class EventLog:
    __slots__ = ("_events", "_period")

    def __init__(self, period: Period) -> None:
        self._period = period
        self._events: dict[Kind, list[Event]] = {}

    def __iter__(self) -> Iterator[Event]:
        return (event for events in self._events.values() for event in events)

    def add(self, kind: Kind, at: Moment, *, duration_ns: int = 0, count: int = 1) -> None:
        """Log an event, unless it lies outside the period."""
        frame, time_ns = at
        if not self._period.holds(time_ns, time_ns + duration_ns):
            return
        events = self._events.get(kind)
        if not events:
            if len(self._events) >= limits.EVENT_KINDS:
                kind = kind._replace(detail="", lun=None)
            events = self._events.setdefault(kind, [])
        apart = not events or abs(time_ns - events[-1].last_ns) > _REPEAT_NS
        if apart and len(events) < limits.EVENTS_OF_A_KIND:
            events.append(Event(kind, time_ns, time_ns, []))
        event = events[-1]
        event.count += count
        event.time_ns, event.last_ns = min(event.time_ns, time_ns), max(event.last_ns, time_ns)
        event.duration_ns = max(event.duration_ns, duration_ns)
        event.until_ns = max(event.until_ns, time_ns + duration_ns)
        frames = event.frames
        if frame and (len(frames) < FRAMES_KEPT or frame < frames[-1]) and frame not in frames:
            insort(frames, frame)
            del frames[FRAMES_KEPT:]
