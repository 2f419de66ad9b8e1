"""Group commands, connections and events by path, so that each path is judged by itself."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, following, grown
from iscsisync.common.events import Event
from iscsisync.diagnosis.latency.waits import Waits
from iscsisync.diagnosis.problems.paths import LunHistories, PathConnection, PathRecord, Sums
from iscsisync.diagnosis.series import CommandRows, CommandSeries
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.commands import Commands, Tasks
from iscsisync.scsi.hosts import started_session
from iscsisync.scsi.luns import Lun, LunIndex
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS
from iscsisync.tcp.counters import lower_to
from iscsisync.tcp.positions import connection_of

_Path = tuple[int, Endpoint]


class PathStatistics:
    """Collects statistics from every chunk. Then `paths` returns the input of the detectors."""

    def __init__(self, index: LunIndex) -> None:
        self._index, self._series = index, CommandSeries(steps_per_doubling=2)
        self._sums = np.zeros((0, len(Sums._fields)))  # one row per LUN
        self._path_connections: list[PathConnection] = []
        self._first_served_ns = np.zeros(0, np.int64)  # by connection, plus 1

    def add(self, tasks: Tasks, waits: Waits, figures: CommandRows, chunk: Chunk) -> None:
        self._series.add(figures)
        size = len(self._index.luns)
        self._sums = np.pad(self._sums, ((0, size - len(self._sums)), (0, 0)))
        for column, amounts in enumerate(_amounts(tasks, waits)):
            self._sums[:, column] += np.bincount(figures.lun, amounts, size)
        self._add_path_connections(tasks.commands, chunk)

    def paths(self, events: list[Event]) -> list[PathRecord]:
        path_connections: defaultdict[_Path, dict[int, PathConnection]] = defaultdict(dict)
        luns: defaultdict[_Path, dict[Lun, Sums[float]]] = defaultdict(dict)
        by_code: defaultdict[_Path, dict[Code, list[Event]]] = defaultdict(dict)
        for path_connection in _with_rivals(
            sorted(self._path_connections, key=lambda connection: connection.record.first_frame)
        ):
            initiator, portal = path_connection.record.endpoints
            path_connections[initiator.address, portal][path_connection.record.first_frame] = (
                path_connection
            )
        for lun, row in zip(self._index.luns, self._sums.tolist(), strict=True):
            luns[lun.host, lun.portal][lun] = Sums(*row)
        for event in events:
            if event.place:
                own = by_code[event.place.initiator.address, event.place.target]
                own.setdefault(event.kind.code, []).append(event)
        history = LunHistories(self._index.luns, self._series)
        return [
            PathRecord(*key, path_connections[key], luns[key], by_code[key], history)
            for key in {**path_connections, **by_code}
        ]

    def _add_path_connections(self, commands: Commands, chunk: Chunk) -> None:
        first_ns = self._first_served_ns = grown(self._first_served_ns, len(chunk.connections))
        connection = connection_of(commands.stream_id)
        may_have_succeeded = commands.succeeded | (commands.outcome == Outcome.GAP)
        served = may_have_succeeded & (first_ns[connection] == 0)
        lower_to(first_ns, connection[served], commands.end_ns[served])
        for record in chunk.ended:
            index = connection_of(record.stream_id)
            self._path_connections.append(
                PathConnection(record, int(first_ns[index]) - 1 if first_ns[index] else None)
            )
            first_ns[index] = 0


def _with_rivals(path_connections: list[PathConnection]) -> Iterator[PathConnection]:
    """Yield the connections, each with the addresses of any hosts that compete for its session.

    A login ends the session that has its name and ISID (RFC 7143 section 6.3.5). Hosts compete if
    they take turns at doing so.
    """
    sessions = [
        started_session(path_connection.record.login) for path_connection in path_connections
    ]
    addresses = defaultdict(list)
    for path_connection, session in zip(path_connections, sessions, strict=True):
        if session:
            addresses[session].append(path_connection.record.endpoints[0].address)
    # A single change of address is a host that fails over to its other NIC.
    contested = {
        session: tuple(sorted(set(own)))
        for session, own in addresses.items()
        if sum(earlier != other for earlier, other in pairwise(own)) >= 2
    }
    for path_connection, session in zip(path_connections, sessions, strict=True):
        if session and session in contested:
            path_connection = path_connection._replace(rivals=contested[session])
        yield path_connection


def _amounts(tasks: Tasks, waits: Waits) -> Sums[Array]:
    """Return what each command adds to the sums of its LUN."""
    total_ns = tasks.commands.total_ns
    is_brief = (waits.loss < OUTAGE_NS) & ~tasks.commands.failed
    bursts, burst_bytes = _bursts(tasks)
    return Sums(
        total_ns=total_ns,
        loss_ns=waits.loss - waits.turn,
        brief_total_ns=total_ns * is_brief,
        brief_loss_ns=(waits.loss - waits.turn) * is_brief,
        delayed_ack_ns=waits.delayed_ack,
        hosts_window_ns=waits.small_window * (waits.host >= waits.array),
        arrays_window_ns=waits.small_window * (waits.host < waits.array),
        further_bursts=bursts,
        further_burst_bytes=burst_bytes,
    )


def _bursts(tasks: Tasks) -> tuple[Array, Array]:
    """Return how many of each command's R2Ts were followed by another, and their total size."""
    rows = np.flatnonzero(tasks.pdus.opcode[tasks.rows] == h.R2T)
    rows = rows[following(tasks.owner[rows], -1) == tasks.owner[rows]]
    owner, sizes = tasks.owner[rows], tasks.pdus.fields["desired_length"][tasks.rows[rows]]
    commands = len(tasks.commands)
    return np.bincount(owner, minlength=commands), np.bincount(owner, sizes, commands)
