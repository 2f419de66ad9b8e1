"""All that is known of a path, which is an initiator's address and a portal."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from iscsisync.base import limits
from iscsisync.base.codes import Code
from iscsisync.base.columns import NEVER, Array, changes, following
from iscsisync.base.events import FRAMES_KEPT, Severity
from iscsisync.diagnosis.incidents import Incident
from iscsisync.diagnosis.luns import Lun
from iscsisync.diagnosis.stops import Stop
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.tcp.endpoints import Endpoint, host_name


@dataclass(eq=False, slots=True)
class Sightings:
    """How often something was seen, between which times, and its first frames."""

    count: int = 0
    since_ns: int = NEVER
    until_ns: int = 0
    frames: list[int] = field(default_factory=list)

    def merge(self, other: "Sightings") -> None:
        self.count += other.count
        self.since_ns = min(self.since_ns, other.since_ns)
        self.until_ns = max(self.until_ns, other.until_ns)
        self.frames = sorted({*self.frames, *other.frames})[:FRAMES_KEPT]


def note_sightings(
    sightings: defaultdict[int, Sightings], keys: Array, frames: Array, times_ns: Array
) -> None:
    """Add each row to the sightings of its key."""
    order = np.lexsort((frames, keys))
    first = np.flatnonzero(changes(keys[order]))
    for low, high in zip(first.tolist(), following(first, len(keys)).tolist(), strict=True):
        rows = order[low:high]
        span_ns = int(times_ns[rows].min()), int(times_ns[rows].max())
        new = Sightings(len(rows), *span_ns, frames[rows[:FRAMES_KEPT]].tolist())
        sightings[int(keys[rows[0]])].merge(new)


@dataclass(eq=False, slots=True)
class Sums:
    """Sums over the commands of one LUN."""

    commands: float
    failed: float
    routine: float  # of the failed ones
    moved_bytes: float
    total_ns: float
    loss_ns: float
    brief_total_ns: float  # this and the next leave out the commands that met an outage
    brief_loss_ns: float
    reads: float  # these six are of a disk's commands that were served
    slow_reads: float
    slow_read_ns: float  # in the array
    writes: float
    slow_writes: float
    slow_write_ns: float
    hosts_window_ns: float  # spent waiting for room in a TCP window that was open
    arrays_window_ns: float
    further_bursts: float  # R2Ts after which the command needed another
    further_burst_bytes: float


class Visit(NamedTuple):
    """One connection."""

    record: ConnectionRecord
    first_served_ns: int | None  # when a command first succeeded on it


@dataclass(eq=False, slots=True)
class Direction:
    segments: int = 0
    finding_mtu: int = 0  # of the lost ones, those that path MTU discovery may have cost
    lost_before: Sightings = field(default_factory=Sightings)  # the capture point
    lost_after: Sightings = field(default_factory=Sightings)


class PathRecord:
    """A problem takes the incidents and stops that it tells of, so that no other tells them."""

    def __init__(self, host: int, portal: Endpoint) -> None:
        self.host, self.portal = host, portal
        self.visits: list[Visit] = []
        self.directions = Direction(), Direction()  # by sender
        self.luns: dict[Lun, Sums] = {}
        self.slow: dict[Lun, Sightings] = {}  # the reads and writes that were slow in the array
        self.held_up = Sightings()  # the commands that waited for a lost segment
        self.incidents: list[Incident] = []
        self.stops: list[Stop] = []
        self.down: list[tuple[int, int]] = []  # from when until when, as problems have told

    @property
    def host_name(self) -> str:
        return host_name(self.host)

    def total(self, name: str) -> float:
        """Return one field of `Sums`, added up over the LUNs."""
        return float(sum(getattr(sums, name) for sums in self.luns.values()))

    def add_stop(self, stop: Stop) -> None:
        """Keep a stop, as part of the last one at that end if they overlap or are too many."""
        last = next((one for one in reversed(self.stops) if one.end == stop.end), None)
        overlaps = last and stop.since_ns <= last.until_ns and last.since_ns <= stop.until_ns
        if last and (overlaps or len(self.stops) >= limits.EVENTS_OF_A_KIND):
            last.merge(stop)
        else:
            self.stops.append(stop)

    def find(self, *codes: Code, since_ns: int = 0, until_ns: int = NEVER) -> list[Incident]:
        """Return the incidents with these codes that overlap a span of time."""
        return [
            one
            for one in self.incidents
            if one.event.kind.code in codes
            and one.event.time_ns <= until_ns
            and one.event.until_ns >= since_ns
        ]

    def take(self, *codes: Code, since_ns: int = 0, until_ns: int = NEVER) -> list[Incident]:
        """Return those of them that are no mere notes, and remove them."""
        found = self.find(*codes, since_ns=since_ns, until_ns=until_ns)
        taken = [one for one in found if one.severity > Severity.NOTE]
        self.remove(taken)
        return taken

    def remove(self, incidents: list[Incident]) -> None:
        if incidents:
            events = {one.event for one in incidents}
            self.incidents = [one for one in self.incidents if one.event not in events]
