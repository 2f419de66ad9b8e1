"""Sum up the commands of a capture: times, queue depth, and the same for each volume."""

from collections import Counter
from dataclasses import dataclass
from statistics import median

import numpy as np

from iscsisync.base.columns import Array, Table, changes, following, groups, nearest_rank
from iscsisync.diagnosis.examination import Examined
from iscsisync.diagnosis.waits import PARTS
from iscsisync.scsi import cdb
from iscsisync.scsi.cdb import Device, Effect
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.outcomes import Outcome
from iscsisync.scsi.sessions import endpoints
from iscsisync.subcommands.analyze.result import CommandSummary, Connection, Latencies, Volume
from iscsisync.subcommands.analyze.timeline import Timeline
from iscsisync.tcp.endpoints import host_name
from iscsisync.tcp.positions import connection_of, offset_of, position_in, slot_of

_REMEMBERED_COMMANDS = 65_536  # that overlap one still open; past it the depth may be low


class _Outstanding(Table):
    """From which frame to which, as positions in their connection's first slot."""

    begin: Array
    end: Array
    time_ns: Array


class _Served(Table):
    """Reads and writes that succeeded."""

    total_s: Array
    volume: Array
    writes: Array


@dataclass(eq=False, slots=True)
class _VolumeCounts:
    number: int
    commands: int = 0
    failed: int = 0
    moved_bytes: int = 0


class CommandMeter:
    def __init__(self, timeline: Timeline | None) -> None:
        self._timeline = timeline
        self._outcomes: Counter[int] = Counter()
        self._failed = self._inexact_reads = self._inexact_writes = 0
        self._parts_ns = dict.fromkeys(PARTS, 0.0)
        self._served: list[_Served] = []
        self._volumes: dict[tuple[int, str, int], _VolumeCounts] = {}  # by host, target and LUN
        self._recent = _Outstanding.empty()
        self.depths: dict[int, int] = {}  # by connection
        self.worst = dict.fromkeys(PARTS, (0, 0))  # the most that one command waited; its frame

    def add(self, examined: Examined) -> None:
        commands, waits = examined.tasks.commands, examined.waits
        self._add_depths(commands, examined)
        if not examined.in_period.all():
            commands, waits = commands[examined.in_period], waits[examined.in_period]
        if not len(commands):
            return
        self._outcomes.update(dict(enumerate(np.bincount(commands.outcome).tolist())))
        self._failed += int(commands.failed.sum())
        for part in PARTS:
            waited_ns = getattr(waits, part)
            self._parts_ns[part] += float(waited_ns.sum(dtype=float))
            longest = int(waited_ns.max())
            frame = int(commands.frame[waited_ns == longest].min())
            self.worst[part] = max(self.worst[part], (longest, frame), key=lambda pair: pair[0])

        reads, writes = _served(commands)
        self._inexact_reads += int(np.sum(reads & ~commands.exact))
        self._inexact_writes += int(np.sum(writes & ~commands.exact))
        volume = self._add_volumes(commands, reads | writes, examined)
        total_s = (commands.total_ns / 1e9).astype(np.float32)
        self._served.append(_Served(total_s, volume, writes)[reads | writes])
        if self._timeline:
            self._timeline.add_commands(commands, reads, writes)

    def _add_volumes(self, commands: Commands, served: Array, examined: Examined) -> Array:
        first, index = groups(commands.slot, commands.fields["lun"])
        moved = np.where(served, commands.fields["transfer_length"], 0)
        sums = (np.bincount(index, weights).tolist() for weights in (None, commands.failed, moved))
        keys = commands.slot[first].tolist(), commands.fields["lun"][first].tolist()
        numbers = []
        for slot, lun, number, failed, moved_bytes in zip(*keys, *sums, strict=True):
            connection = examined.excerpt.connection_at(slot)
            initiator, target = endpoints(connection)
            name = connection.framing.login.said("TargetName") or str(target)
            key = initiator.address, name, cdb.lun_number(lun)
            counts = self._volumes.setdefault(key, _VolumeCounts(len(self._volumes)))
            counts.commands += number
            counts.failed += int(failed)
            counts.moved_bytes += int(moved_bytes)
            numbers.append(counts.number)
        return np.array(numbers, np.int32)[index]

    def _add_depths(self, commands: Commands, examined: Examined) -> None:
        """Nobody knows how long a command was outstanding whose answer lies in a gap."""
        connection = connection_of(commands.slot)
        new = _Outstanding(
            position_in(connection, commands.frame),
            position_in(connection, commands.outstanding_until),
            np.where(examined.in_period, commands.first_ns, -1),
        )
        spans = _Outstanding.concat([self._recent, new[commands.outcome != Outcome.GAP]])
        begun = spans.sorted_by(spans.begin)
        depth = np.arange(1, len(spans) + 1) - np.searchsorted(np.sort(spans.end), begun.begin)
        depth[begun.time_ns < 0] = 0
        first = np.flatnonzero(changes(slot_of(begun.begin)))
        deepest = np.maximum.reduceat(depth, first).tolist()
        for index, most in zip(slot_of(begun.begin[first]).tolist(), deepest, strict=True):
            self.depths[index] = max(most, self.depths.get(index, 0))
        if self._timeline:
            self._timeline.raise_to("depth", begun.time_ns, depth)
        overlapping = offset_of(spans.end) >= examined.tasks.open_since[slot_of(spans.end)]
        self._recent = spans[overlapping][-_REMEMBERED_COMMANDS:]

    def summary(self, connections: list[Connection], *, has_times: bool) -> CommandSummary:
        trips = [c.round_trip_s for c in connections if c.round_trip_s is not None]
        served, total_ns = (
            _Served.concat(self._served if has_times else []),
            sum(self._parts_ns.values()),
        )
        writes = served.writes > 0
        return CommandSummary(
            count=self._outcomes.total(),
            outcomes={Outcome(key).word: n for key, n in sorted(self._outcomes.items()) if n},
            reads=_percentiles(served.total_s[~writes], self._inexact_reads),
            writes=_percentiles(served.total_s[writes], self._inexact_writes),
            round_trip_s=median(trips) if trips else None,
            max_queue_depth=max((c.max_queue_depth for c in connections), default=0),
            failed=self._failed,
            time_shares={
                part: waited_ns / total_ns if total_ns and has_times else 0.0
                for part, waited_ns in self._parts_ns.items()
            },
        )

    def volumes(self, duration_s: float) -> list[Volume]:
        """The busiest first. With no duration, no rates or times are known."""
        served = _Served.concat(self._served if duration_s else [])
        if len(self._volumes) > 1:
            served = served.sorted_by(served.volume)
        first = np.flatnonzero(changes(served.volume))
        spans = zip(
            served.volume[first].tolist(), first, following(first, len(served)), strict=True
        )
        times = {number: _percentiles(served.total_s[low:high], 0) for number, low, high in spans}
        volumes = [
            Volume(
                initiator=host_name(host),
                target=target,
                lun=lun,
                commands=counts.commands,
                failed=counts.failed,
                bytes=counts.moved_bytes,
                commands_per_s=counts.commands / duration_s if duration_s else None,
                bytes_per_s=counts.moved_bytes / duration_s if duration_s else None,
                p50_s=own.p50_s if (own := times.get(counts.number)) else None,
                p99_s=own.p99_s if own else None,
            )
            for (host, target, lun), counts in self._volumes.items()
        ]
        return sorted(volumes, key=lambda one: (-one.commands, one.initiator, one.target, one.lun))


def _served(commands: Commands) -> tuple[Array, Array]:
    """Masks of the reads and the writes that succeeded."""
    served, operation = (
        (commands.outcome == Outcome.ANSWERED) & ~commands.failed,
        commands.operation,
    )
    reads, writes = np.isin(operation, cdb.READS), np.isin(operation, cdb.WRITES)
    long = np.flatnonzero((operation == cdb.VARIABLE_LENGTH) & (commands.device != Device.OBJECTS))
    effects = [access.effect for access in commands[long].accesses()]
    reads[long], writes[long] = (
        [one is wanted for one in effects] for wanted in (Effect.READ, Effect.WRITE)
    )
    return served & reads, served & writes


def _percentiles(times_s: Array, lower_bounds: int) -> Latencies | None:
    if not len(times_s):
        return None
    times_s = np.sort(times_s)
    p50, p90, p99, most = (
        float(f"{float(nearest_rank(times_s, rank)):.7g}") for rank in (500, 900, 990, 1000)
    )
    return Latencies(len(times_s), p50, p90, p99, most, lower_bounds)
