"""The commands of a capture over time, in bounded memory.

A series starts with one row per command. When it gets too long, it sums the rows that have the
same LUN, class and interval and about the same latency, and after that it widens the intervals. So
sums stay exact, and a median is out by at most the difference between latencies that were summed.
"""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from iscsisync.common.columns import Array, Table, changes, groups, previous, running_max
from iscsisync.common.spans import Span
from iscsisync.diagnosis.latency.waits import PARTS, Waits
from iscsisync.iscsi import header as h
from iscsisync.scsi.commands import Commands, Tasks
from iscsisync.tcp.positions import (
    on_timeline,
    peer_of,
    position_in,
    serial_difference,
    stream_id_of,
)

# Each of these intervals is a multiple of the one before it.
INTERVALS_NS = tuple(
    ms * 10**6
    for ms in (1, 10, 100, 500, 1000, 5000, 10_000, 60_000, 300_000, 3_600_000, 86_400_000)
)
FLUSHES = (0x35, 0x91)  # SYNCHRONIZE CACHE
_BULK = (0x41, 0x93, 0x42, 0x83, 0x2F, 0xAF, 0x8F)  # WRITE SAME, UNMAP, the copies and VERIFY
_MOST_ROWS = 1 << 15


class CommandClass(IntEnum):
    """The commands whose latencies are comparable. A command that did not succeed is OTHER."""

    READS = 0
    WRITES = 1
    FLUSHES = 2
    BULK = 3  # commands that work on much data that is not on the wire, such as UNMAP
    OTHER = 4


class CommandRows(Table):
    """Commands, or sums of similar commands. All times are in nanoseconds."""

    lun: Array  # an index of `LunIndex`
    command_class: Array
    time_ns: Array  # when the first of these commands began
    frame: Array
    longest: Array
    # The columns from here on are sums.
    count: Array
    read_bytes: Array
    write_bytes: Array
    total: Array
    loss: Array
    path: Array
    array: Array
    host: Array
    unknown: Array
    unproven: Array
    delayed_ack: Array
    busy: Array  # time with a command open on the LUN, where commands that overlap count once
    round_trip: Array
    r2ts: Array
    at_window_edge: Array  # commands sent in a run that took the last CmdSN allowed

    @property
    def bytes(self) -> Array:
        return np.asarray(self.read_bytes + self.write_bytes)

    @property
    def span(self) -> Span:
        return Span(int(self.time_ns.min()), int((self.time_ns + self.longest).max()))

    def per_command(self, column: str) -> Array:
        return np.asarray(getattr(self, column) / self.count)

    def mean(self, column: str) -> float:
        return float(getattr(self, column).sum() / max(1, self.count.sum()))

    def median(self, column: str) -> float:
        return float(self.medians(column, np.zeros(len(self), np.int64))[0])

    def medians(self, column: str, group: Array) -> Array:
        """Return a column's median per command in each group. Groups are numbered from 0."""
        values = self.per_command(column)
        order, counts = np.lexsort((values, group)), np.bincount(group, self.count)
        middle = np.cumsum(counts) - counts / 2
        return np.asarray(values[order[np.searchsorted(np.cumsum(self.count[order]), middle)]])


_SUMS = tuple(CommandRows.__dataclass_fields__)[5:]


class CommandSeries:
    def __init__(self, steps_per_doubling: int, interval_ns: int | None = None) -> None:
        """Commands of similar latency may be summed: `steps_per_doubling` says how similar.

        Without `interval_ns`, the time interval of the sums widens as the capture goes on.
        """
        self._steps = steps_per_doubling
        self._intervals_ns = [interval_ns] if interval_ns else list(INTERVALS_NS)
        self._parts: list[CommandRows] = []
        self._size, self._most, self._is_summed = 0, _MOST_ROWS, False
        self.origin_ns = 0  # where the first interval begins; set it before adding rows

    @property
    def interval_ns(self) -> int:
        """Return the finest interval into which the rows can be divided."""
        return self._intervals_ns[0]

    def rows(self) -> CommandRows:
        self._parts = [CommandRows.concat(self._parts)]
        return self._parts[0]

    def add(self, rows: CommandRows) -> None:
        self._parts.append(self._summed(rows) if self._is_summed and len(rows) else rows)
        self._size += len(self._parts[-1])
        if self._size <= self._most:
            return
        rows, self._is_summed = self._summed(self.rows()), True
        # With very many LUNs, wider intervals save nothing, so a few intervals are always left.
        while 2 * len(rows) > _MOST_ROWS and len(self._intervals_ns) > 1:
            if 32 * self._intervals_ns[1] > rows.span.length_ns:
                break
            del self._intervals_ns[0]
            rows = self._summed(rows)
        self._parts, self._size = [rows], len(rows)
        self._most = max(_MOST_ROWS, 2 * len(rows))

    def _summed(self, rows: CommandRows) -> CommandRows:
        step = (np.log2(rows.per_command("total") + 1) * self._steps).astype(np.int64)
        kind = (rows.lun.astype(np.int64) * len(CommandClass) + rows.command_class) << 12 | step
        first, group = groups((rows.time_ns - self.origin_ns) // self.interval_ns, kind)
        summed = rows[first]
        np.minimum.at(summed.time_ns, group, rows.time_ns)
        np.maximum.at(summed.longest, group, rows.longest)
        return replace(summed, **{name: np.bincount(group, getattr(rows, name)) for name in _SUMS})


def command_rows_of(
    tasks: Tasks, waits: Waits, luns: Array, reads: Array, writes: Array
) -> CommandRows:
    """Return one row per command. `reads` and `writes` are masks of those that succeeded."""
    commands, pdus = tasks.commands, tasks.pdus
    classes = np.full(len(commands), CommandClass.OTHER, np.int8)
    classes[reads], classes[writes] = CommandClass.READS, CommandClass.WRITES
    others = np.flatnonzero(~(reads | writes) & commands.succeeded)
    operation = commands.operation[others]
    classes[others[np.isin(operation, FLUSHES)]] = CommandClass.FLUSHES
    classes[others[np.isin(operation, _BULK)]] = CommandClass.BULK
    classes[~commands.are_for_disks] = CommandClass.OTHER
    size, total_ns = commands.fields["transfer_length"].astype(np.int64), commands.total_ns
    r2t_owners = tasks.owner[pdus.opcode[tasks.rows] == h.R2T]
    return CommandRows(
        lun=luns,
        command_class=classes,
        time_ns=commands.first_ns,
        frame=commands.frame,
        longest=total_ns,
        count=np.ones(len(commands), np.int8),
        read_bytes=size * reads,
        write_bytes=size * writes,
        total=total_ns,
        **{name: getattr(waits, name) for name in (*PARTS, "unproven", "delayed_ack")},
        busy=_busy_ns(commands, luns * 2 + (reads | writes)),
        round_trip=pdus.round_trip_ns[tasks.rows[changes(tasks.owner)]],
        r2ts=np.bincount(r2t_owners, minlength=len(commands)),
        at_window_edge=_are_at_window_edge(tasks),
    )


def _busy_ns(commands: Commands, group: Array) -> Array:
    """Return the part of each command's time in which no earlier command of its group was open."""
    base, origin_ns = position_in(group.astype(np.int64)), int(commands.first_ns.min())
    since = on_timeline(base, commands.first_ns, origin_ns)
    until = on_timeline(base, commands.first_ns + commands.total_ns, origin_ns)
    order, busy_ns = np.argsort(since, kind="stable"), np.zeros(len(commands))
    own = until[order] - np.maximum(since[order], previous(running_max(until[order]), 0))
    busy_ns[order] = own.clip(min=0) / (until - since)[order].clip(min=1)
    return np.asarray(busy_ns * commands.total_ns)


def _are_at_window_edge(tasks: Tasks) -> Array:
    """Return a mask of the commands that were sent while the host used up the command window."""
    pdus, commands = tasks.pdus, tasks.commands
    sent = running_max(position_in(stream_id_of(pdus.start), pdus.frame))
    targets = peer_of(commands.stream_id)
    row = (np.searchsorted(sent, position_in(targets, commands.frame)) - 1).clip(min=0)
    room = serial_difference(
        pdus.fields["max_cmd_sn"][row].astype(np.int64), commands.fields["own_sn"]
    )
    # Away from the host, a MaxCmdSN may still have been on its way, so this can only undercount.
    is_last = (stream_id_of(pdus.start[row]) == targets) & (room == 0)
    return np.asarray(np.bincount(row, is_last)[row] > 0)
