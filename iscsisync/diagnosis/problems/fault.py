"""What each kind of problem returns, and the words that they share."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.base import units
from iscsisync.diagnosis.findings import frames_of
from iscsisync.diagnosis.incidents import Incident
from iscsisync.diagnosis.paths import PathRecord


class Extent(NamedTuple):
    since_ns: int
    until_ns: int
    frames: list[int]

    @classmethod
    def of(cls, incidents: list[Incident]) -> "Extent":
        since_ns = min(one.event.time_ns for one in incidents)
        return cls(since_ns, max(one.event.until_ns for one in incidents), frames_of(incidents))


@dataclass(frozen=True)
class Fault:
    """One problem of one path. When it happened is put between `what` and `more`."""

    what: str  # a sentence without its full stop, which names the host and the portal
    check: str  # the advice, which follows the word "Check"
    extent: Extent
    more: tuple[str, ...] = ()  # whole sentences
    lun: int | None = None
    cost: float = 0  # orders faults of one rank: the commands that failed, or the ns that they lost


Finder = Callable[[PathRecord, list[PathRecord]], Iterator[Fault]]  # is given a path, and all paths


def lasting(duration_ns: float) -> str:
    return units.duration(duration_ns / 10**9)


def times(number: int) -> str:
    return {1: "once", 2: "twice"}.get(number, f"{number:,} times")


def by_lun(incidents: Iterable[Incident]) -> dict[int | None, list[Incident]]:
    groups: dict[int | None, list[Incident]] = {}
    for incident in incidents:
        groups.setdefault(incident.event.kind.lun, []).append(incident)
    return groups


def place(path: PathRecord, lun: int | None) -> str:
    return str(path.portal) if lun is None else f"LUN {lun} at {path.portal}"
