"""Latency percentiles and queue depth, over the commands of a capture."""

from collections import Counter
from dataclasses import dataclass
from statistics import median

import numpy as np

from iscsisync.base.columns import Array, Table, changes, nearest_rank
from iscsisync.scsi import codes as scsi
from iscsisync.scsi.commands import Outcome, Tasks, outcome_name
from iscsisync.subcommands.analyze.result import CommandSummary, Connection, Latencies
from iscsisync.tcp.positions import SLOT_BITS, slot_of

_REMEMBERED_COMMANDS = 65_536  # that overlap one still open; past it the depth may be low


@dataclass
class _Spells(Table):
    """When answered commands were outstanding: frames, on the clock of the connection."""

    begin: Array
    end: Array


class CommandMeter:
    def __init__(self) -> None:
        self._outcomes: Counter[int] = Counter()
        self._latencies_s: dict[tuple[int, ...], list[Array]] = {scsi.READS: [], scsi.WRITES: []}
        self._recent = _Spells.empty()
        self.depths: dict[int, int] = {}  # by connection: slot >> 1

    def add(self, tasks: Tasks) -> None:
        commands = tasks.commands
        self._outcomes.update(dict(enumerate(np.bincount(commands.outcome).tolist())))
        answered, operation = commands.outcome == Outcome.ANSWERED, commands.operation
        for operations, parts in self._latencies_s.items():
            latency_ns = commands.latency_ns[answered & np.isin(operation, operations)]
            parts.append((latency_ns / 1e9).astype(np.float32))

        clock = commands.slot >> 1 << SLOT_BITS
        new = _Spells(clock | commands.frame, clock | commands.end_frame)[answered]
        spells = _Spells.concat([self._recent, new])
        begin = np.sort(spells.begin)
        depth = np.arange(1, len(begin) + 1) - np.searchsorted(np.sort(spells.end), begin)
        first = np.flatnonzero(changes(slot_of(begin)))
        for connection, most in zip(
            slot_of(begin[first]).tolist(), np.maximum.reduceat(depth, first).tolist(), strict=True
        ):
            self.depths[connection] = max(most, self.depths.get(connection, 0))
        connections = slot_of(spells.end)
        overlapping = spells.end - (connections << SLOT_BITS) >= tasks.open_since[connections]
        self._recent = spells[overlapping][-_REMEMBERED_COMMANDS:]

    def summary(self, connections: list[Connection]) -> CommandSummary:
        trips = [c.round_trip_s for c in connections if c.round_trip_s is not None]
        return CommandSummary(
            count=self._outcomes.total(),
            outcomes={
                outcome_name(outcome): n for outcome, n in sorted(self._outcomes.items()) if n
            },
            reads=_percentiles(self._latencies_s[scsi.READS]),
            writes=_percentiles(self._latencies_s[scsi.WRITES]),
            round_trip_s=median(trips) if trips else None,
            max_queue_depth=max((c.max_queue_depth for c in connections), default=0),
        )


def _percentiles(parts: list[Array]) -> Latencies | None:
    latencies = np.sort(np.concatenate(parts))
    if not len(latencies):
        return None
    ranks = (float(f"{float(nearest_rank(latencies, rank)):.7g}") for rank in (500, 900, 990, 1000))
    return Latencies(len(latencies), *ranks)
