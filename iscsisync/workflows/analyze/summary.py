"""Sum up a capture's commands: outcomes, latencies, queue depth and where the time went."""

from collections import Counter
from statistics import median

import numpy as np

from iscsisync.common.columns import Array, Table, changes, each, following, nearest_rank
from iscsisync.diagnosis.diagnoser import DiagnosedChunk
from iscsisync.diagnosis.latency.waits import PARTS
from iscsisync.diagnosis.series import CommandClass
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.positions import connection_of, offset_of, position_in, stream_id_of
from iscsisync.workflows.analyze.result import CommandSummary, ConnectionSummary, Latencies, Volume
from iscsisync.workflows.analyze.timeline import Timeline

_REMEMBERED_COMMANDS = 65_536  # past this many overlapping commands, the depth may be low


class _Outstanding(Table):
    """The frames during which commands were outstanding, as positions by connection."""

    begin: Array
    end: Array
    time_ns: Array


class _Served(Table):
    """Reads and writes that succeeded."""

    total_s: Array
    lun: Array  # an index of `LunIndex`
    writes: Array


class CommandMeter:
    def __init__(self, timeline: Timeline | None) -> None:
        self._timeline = timeline
        self._outcomes: Counter[int] = Counter()
        self._failed = self._inexact_reads = self._inexact_writes = 0
        self.parts_ns = dict.fromkeys(PARTS, 0.0)
        self._unproven_ns = 0.0
        self._served: list[_Served] = []
        self._flushes_s = [np.zeros(0)]
        self._recent = _Outstanding.empty()
        self.depths: dict[int, int] = {}  # by connection
        self.worst = dict.fromkeys(PARTS, (0, 0))  # each part's longest wait, and its frame

    def add(self, diagnosed: DiagnosedChunk, wanted: Array) -> None:
        commands, waits = diagnosed.tasks.commands, diagnosed.waits
        self._add_depths(commands, diagnosed, wanted)
        reads, writes, luns = diagnosed.reads, diagnosed.writes, diagnosed.luns
        is_flush = wanted & (diagnosed.figures.command_class == CommandClass.FLUSHES)
        self._flushes_s.append(diagnosed.figures.total[is_flush] / 1e9)
        if not wanted.all():
            commands, waits, luns = commands[wanted], waits[wanted], luns[wanted]
            reads, writes = reads[wanted], writes[wanted]
        if not len(commands):
            return
        self._outcomes.update(dict(enumerate(np.bincount(commands.outcome).tolist())))
        self._failed += int(commands.failed.sum())
        self._unproven_ns += float(
            np.minimum(waits.unproven, waits.array + waits.host).sum(dtype=float)
        )
        for part in PARTS:
            waited_ns = getattr(waits, part)
            self.parts_ns[part] += float(waited_ns.sum(dtype=float))
            longest = int(waited_ns.max())
            frame = int(commands.frame[waited_ns == longest].min())
            self.worst[part] = max(self.worst[part], (longest, frame), key=lambda pair: pair[0])

        self._inexact_reads += int(np.sum(reads & ~commands.exact))
        self._inexact_writes += int(np.sum(writes & ~commands.exact))
        total_s = (commands.total_ns / 1e9).astype(np.float32)
        self._served.append(_Served(total_s, luns, writes)[reads | writes])
        if self._timeline:
            self._timeline.add_commands(commands)

    def _add_depths(self, commands: Commands, diagnosed: DiagnosedChunk, wanted: Array) -> None:
        """Update the queue depths. Commands whose answer lies in a gap are left out."""
        connection = connection_of(commands.stream_id)
        new = _Outstanding(
            position_in(connection, commands.frame),
            position_in(connection, commands.outstanding_until),
            np.where(wanted, commands.first_ns, -1),
        )
        spans = _Outstanding.concat([self._recent, new[commands.outcome != Outcome.GAP]])
        begun = spans.sorted_by(spans.begin)
        depth = np.arange(1, len(spans) + 1) - np.searchsorted(np.sort(spans.end), begun.begin)
        depth[begun.time_ns < 0] = 0
        first = np.flatnonzero(changes(stream_id_of(begun.begin)))
        deepest = np.maximum.reduceat(depth, first).tolist()
        for index, most in zip(stream_id_of(begun.begin[first]).tolist(), deepest, strict=True):
            self.depths[index] = max(most, self.depths.get(index, 0))
        if self._timeline:
            self._timeline.raise_to("depth", begun.time_ns, depth)
        overlapping = offset_of(spans.end) >= diagnosed.tasks.open_since[stream_id_of(spans.end)]
        self._recent = spans[overlapping][-_REMEMBERED_COMMANDS:]

    def summary(
        self,
        connections: list[ConnectionSummary],
        volumes: list[Volume],
        present_s: float,
        *,
        has_times: bool,
    ) -> CommandSummary:
        trips = [c.round_trip_s for c in connections if c.round_trip_s is not None]
        served = _Served.concat(self._served if has_times else [])
        total_ns = sum(self.parts_ns.values())
        writes = served.writes > 0
        return CommandSummary(
            count=self._outcomes.total(),
            outcomes={Outcome(key).word: n for key, n in sorted(self._outcomes.items()) if n},
            reads=_percentiles(served.total_s[~writes], self._inexact_reads),
            writes=_percentiles(served.total_s[writes], self._inexact_writes),
            flushes=_percentiles(np.concatenate(self._flushes_s), 0) if has_times else None,
            round_trip_s=median(trips) if trips else None,
            max_queue_depth=max((c.max_queue_depth for c in connections), default=0),
            failed=self._failed,
            routine_failures=sum(volume.routine_failures for volume in volumes),
            unproven_share=self._unproven_ns / total_ns if total_ns and has_times else 0.0,
            time_shares={
                part: waited_ns / total_ns if total_ns and has_times else 0.0
                for part, waited_ns in self.parts_ns.items()
            },
            commands_per_s=over(self._outcomes.total(), present_s),
            bytes_per_s=over(sum(volume.bytes for volume in volumes), present_s),
        )

    def times_by_volume(self, volume_of_lun: list[int]) -> dict[int, Latencies | None]:
        """Return the times of the reads and writes that each volume served."""
        served = _Served.concat(self._served)
        volume = np.array(volume_of_lun, np.int32)[served.lun]
        order = np.argsort(volume, kind="stable")
        first = np.flatnonzero(changes(volume[order]))
        return {
            number: _percentiles(served.total_s[order[low:high]], 0)
            for number, low, high in each(volume[order[first]], first, following(first, len(order)))
        }


def over(amount: float, whole: float) -> float | None:
    return amount / whole if whole else None


def _percentiles(times_s: Array, lower_bounds: int) -> Latencies | None:
    if not len(times_s):
        return None
    times_s = np.sort(times_s)
    p50, p90, p99, most = (
        float(f"{float(nearest_rank(times_s, rank)):.7g}") for rank in (500, 900, 990, 1000)
    )
    return Latencies(len(times_s), p50, p90, p99, most, lower_bounds)
