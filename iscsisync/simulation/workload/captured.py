"""Extract workloads from a capture."""

from collections import defaultdict

import numpy as np

from iscsisync.common.columns import NEVER, Array, Table, changes, lookup, running_max
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import ConnectionRecord, StreamRecord
from iscsisync.scsi.commands import Tasks
from iscsisync.simulation.workload.measured import (
    CapturedStream,
    PduTimes,
    segment_sizes,
    share_links,
    window_bytes,
)
from iscsisync.simulation.workload.model import (
    Workload,
    WorkloadPdus,
    feasible_gates,
    gates_for_depth,
)
from iscsisync.tcp.positions import rows_of, serial_difference, stream_id_of


class _SeenPdus(Table):
    start: Array
    end: Array
    header: Array
    data: Array
    opcode: Array
    has_status: Array
    number: Array  # a status's StatSN, a command's ExpStatSN; -1 where the capture lacks it
    frame: Array
    ready_ns: Array
    spread_ns: Array  # from its first byte to its last


class _Members(Table):
    start: Array
    task: Array  # the position of the PDU's command


class Collector:
    """Collects the PDUs that a simulation needs from each chunk of a capture."""

    def __init__(self, queue_depth: int | None, most_connections: int = NEVER) -> None:
        """If there are more than `most_connections` connections, only the largest are kept."""
        self._queue_depth, self._most_connections = queue_depth, most_connections
        self._seen: defaultdict[int, list[_SeenPdus]] = defaultdict(list)  # by stream ID
        self._members: defaultdict[int, list[_Members]] = defaultdict(list)
        self._done: list[tuple[ConnectionRecord, list[tuple[CapturedStream, PduTimes]]]] = []

    def add(self, chunk: Chunk, tasks: Tasks) -> None:
        pdus = chunk.pdus
        opcode, fields = pdus.opcode, pdus.fields
        number = np.where(opcode == h.COMMAND, fields["expected_sn"], fields["own_sn"]).astype(
            np.int64
        )
        data = np.where(np.isin(opcode, h.CARRY_DISK_DATA), pdus.data_length, 0)
        known = np.where(pdus.shows("expected_sn"), number, -1)
        seen = _SeenPdus(
            start=pdus.start,
            end=pdus.end,
            header=pdus.body - pdus.start,
            data=data,
            opcode=opcode,
            has_status=pdus.has_status,
            number=known,
            frame=pdus.frame,
            ready_ns=pdus.ready_ns,
            spread_ns=pdus.last_ns - pdus.time_ns,
        )
        starts = tasks.pdus.start[tasks.rows]
        members = _Members(starts, starts[changes(tasks.owner)][tasks.owner]).sorted_by(starts)
        for stream_id, rows in _by_stream(seen.start):
            self._seen[stream_id].append(seen[rows])
        for stream_id, rows in _by_stream(members.start):
            self._members[stream_id].append(members[rows])
        unwanted: set[ConnectionRecord] = set()
        if len(self._done) + len(chunk.ended) > self._most_connections:
            records = sorted([*(record for record, _ in self._done), *chunk.ended], key=_rank)
            unwanted.update(records[self._most_connections :])
            self._done = [entry for entry in self._done if entry[0] not in unwanted]
        for record in chunk.ended:
            if record not in unwanted:
                self._done.append((record, self._finish(record)))
            for stream in record.streams:
                self._seen.pop(stream.stream_id, None)
                self._members.pop(stream.stream_id, None)

    def result(self) -> tuple[list[ConnectionRecord], list[CapturedStream]]:
        done = sorted(self._done, key=lambda entry: entry[0].first_frame)
        streams = [stream for _, own in done for stream, _ in own]
        share_links(streams, [progress for _, own in done for _, progress in own])
        # A quiet direction shows no rate, but its link is taken to be as fast as the busy one's.
        for _, own in done:
            busy = max(
                (stream for stream, _ in own), key=lambda s: s.bandwidth_bps or 0, default=None
            )
            for stream, _ in own:
                if busy and busy is not stream:
                    stream.bandwidth_bps, stream.fills_link = busy.bandwidth_bps, busy.fills_link
        return [record for record, _ in done], streams

    def _finish(self, record: ConnectionRecord) -> list[tuple[CapturedStream, PduTimes]]:
        streams = [stream for stream in record.streams if stream.size.pdus]
        seen = [_SeenPdus.concat(self._seen.pop(stream.stream_id)) for stream in streams]
        tasks = []
        for stream, pdus in zip(streams, seen, strict=True):
            members = _Members.concat(self._members.pop(stream.stream_id, []))
            task = np.full(len(pdus), -1, np.int64)
            task[np.searchsorted(pdus.start, members.start)] = members.task
            tasks.append(task)
        if self._queue_depth:
            gates = [gates_for_depth(_completes(pdus), self._queue_depth) for pdus in seen]
        elif len(streams) == 2:
            gates = _causal_gates(seen, tasks)
        else:
            gates = [np.zeros(len(pdus), np.int64) for pdus in seen]
        paced = bool(self._queue_depth) or len(streams) == 2
        rtt_s = record.round_trip_ns / 10**9 if record.round_trip_ns else None
        return [
            (
                CapturedStream(
                    _workload(stream, pdus, gate),
                    paced,
                    rtt_s,
                    window_bytes(stream),
                    mss,
                    stream.dst.address,
                    stream.sender,
                ),
                PduTimes(pdus.end - pdus.start, running_max(pdus.ready_ns), pdus.spread_ns),
            )
            for stream, pdus, gate, mss in zip(
                streams,
                seen,
                gates,
                segment_sizes(streams, [int(pdus.data.max()) for pdus in seen]),
                strict=True,
            )
        ]


def _rank(record: ConnectionRecord) -> tuple[int, int]:
    return -sum(stream.counts.framed_bytes for stream in record.streams), record.first_frame


def _by_stream(positions: Array) -> list[tuple[int, slice]]:
    stream_ids = stream_id_of(positions)
    return [
        (stream_id, rows_of(stream_id, positions))
        for stream_id in stream_ids[changes(stream_ids)].tolist()
    ]


def _completes(pdus: _SeenPdus) -> Array:
    """Return a mask of each command's last PDU: a status, or the one before the next command."""
    return np.asarray(pdus.has_status | np.append(pdus.opcode[1:] == h.COMMAND, False))


def _causal_gates(seen: list[_SeenPdus], tasks: list[Array]) -> list[Array]:
    """Return gates that make each command wait for those that had ended when it was issued."""
    initiator, target = seen
    commands, statuses = initiator[initiator.opcode == h.COMMAND], np.flatnonzero(target.has_status)
    finished = _statuses_heard(commands, target[statuses])
    own, answered = (
        np.where(task >= 0, np.searchsorted(commands.start, task), -1) for task in tasks
    )
    last_pdu = np.zeros(len(commands) + 1, np.int64)
    np.maximum.at(last_pdu, own[own >= 0], np.flatnonzero(own >= 0) + 1)
    gates = [
        lookup(lookup(running_max(needed), finished - 1, 0), command, 0)
        for command, needed in ((own, last_pdu[answered[statuses]]), (answered, statuses + 1))
    ]
    return [np.maximum(*pair) for pair in zip(gates, _turn_gates(seen, tasks), strict=True)]


def _statuses_heard(commands: _SeenPdus, statuses: _SeenPdus) -> Array:
    """Return how many statuses came before each command, by ExpStatSN or else by frame."""
    if (
        len(commands) > 1
        and len(statuses) > 1
        and min(commands.number.min(), statuses.number.min()) >= 0
    ):
        issued, expected = (
            serial_difference(pdus.number, statuses.number[0]) for pdus in (statuses, commands)
        )
        if np.all(np.diff(issued) > 0) and expected[-1] > expected[0]:
            return np.searchsorted(issued, expected)
    return np.searchsorted(running_max(statuses.frame), commands.frame)


def _turn_gates(seen: list[_SeenPdus], tasks: list[Array]) -> list[Array]:
    """Return gates that make each turn of a command (R2T, data, R2T) wait for the one before."""
    task, frame = np.concatenate(tasks), np.concatenate([pdus.frame for pdus in seen])
    index = np.concatenate([np.arange(len(pdus)) for pdus in seen])
    order = np.flatnonzero(task >= 0)
    order = order[np.lexsort((frame[order], task[order]))]
    begins = changes(task[order], order < len(seen[0]))
    first, turn = np.flatnonzero(begins), np.cumsum(begins) - 1
    earlier = (turn - 2).clip(min=-1)
    same_task = lookup(task[order][first], earlier, -1) == task[order]
    gates = np.zeros(len(task), np.int64)
    turn_ends = np.maximum.reduceat(index[order], first) + 1
    gates[order] = np.where(same_task, lookup(turn_ends, earlier, 0), 0)
    return np.split(gates, [len(seen[0])])


def _workload(stream: StreamRecord, pdus: _SeenPdus, gates: Array) -> Workload:
    """Return the workload of a stream's known PDUs, with the capture's gaps closed up.

    Each PDU may still be sent as many bytes ahead of the receiver as it was in the capture.
    """
    size = np.minimum(pdus.end, stream.origin + stream.size.bytes) - pdus.start
    start = np.cumsum(size) - size
    allowance = pdus.start - lookup(pdus.end, gates - 1, 0)
    gates = np.searchsorted(start + size, start - allowance, "right")
    login_pdus = int(np.argmin(np.append(np.isin(pdus.opcode, h.LOGINS), False)))
    data = np.where(size == pdus.end - pdus.start, pdus.data, 0)
    load = WorkloadPdus(
        size, np.minimum(pdus.header, size), data, feasible_gates(gates, login_pdus)
    )
    return Workload(load, login_pdus, stream.size.inspected_bytes, stream.size.escapes)
