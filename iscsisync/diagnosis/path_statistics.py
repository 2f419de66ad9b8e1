"""Sort the commands, the connections and the occurrences by path, so that each is judged alone."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, following, grown
from iscsisync.common.events import Occurrence
from iscsisync.diagnosis.latency.delays import slow_in_array
from iscsisync.diagnosis.latency.waits import Waits
from iscsisync.diagnosis.problems.paths import PathRecord, Sums, Visit
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Excerpt
from iscsisync.scsi.commands import Commands, Tasks
from iscsisync.scsi.hosts import started_session
from iscsisync.scsi.luns import Lun, LunIndex
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS
from iscsisync.tcp.counters import lower_to
from iscsisync.tcp.positions import connection_of

_Path = tuple[int, Endpoint]


class Ledger:
    """Give it every excerpt; then `paths` has all that a problem can rest on."""

    def __init__(self, index: LunIndex) -> None:
        self._index = index
        self._sums = np.zeros((0, len(Sums._fields)))  # a row a LUN
        self._visits: list[Visit] = []
        self._first_served_ns = np.zeros(0, np.int64)  # by connection, plus 1

    def add(
        self, tasks: Tasks, waits: Waits, luns: Array, reads: Array, writes: Array, excerpt: Excerpt
    ) -> None:
        size = len(self._index.luns)
        self._sums = np.pad(self._sums, ((0, size - len(self._sums)), (0, 0)))
        for column, amounts in enumerate(_amounts(tasks, waits, reads, writes)):
            self._sums[:, column] += np.bincount(luns, amounts, size)
        self._add_visits(tasks.commands, excerpt)

    def paths(self, occurrences: list[Occurrence]) -> list[PathRecord]:
        visits: defaultdict[_Path, dict[int, Visit]] = defaultdict(dict)
        luns: defaultdict[_Path, dict[Lun, Sums[float]]] = defaultdict(dict)
        by_code: defaultdict[_Path, dict[Code, list[Occurrence]]] = defaultdict(dict)
        for visit in _with_rivals(sorted(self._visits, key=lambda one: one.record.first_frame)):
            initiator, portal = visit.record.endpoints
            visits[initiator.address, portal][visit.record.first_frame] = visit
        for lun, row in zip(self._index.luns, self._sums.tolist(), strict=True):
            luns[lun.host, lun.portal][lun] = Sums(*row)
        for one in occurrences:
            if one.place:
                own = by_code[one.place.initiator.address, one.place.target]
                own.setdefault(one.kind.code, []).append(one)
        return [
            PathRecord(*key, visits[key], luns[key], by_code[key]) for key in {**visits, **by_code}
        ]

    def _add_visits(self, commands: Commands, excerpt: Excerpt) -> None:
        first_ns = self._first_served_ns = grown(self._first_served_ns, len(excerpt.connections))
        connection = connection_of(commands.slot)
        may_have_succeeded = commands.succeeded | (commands.outcome == Outcome.GAP)
        served = may_have_succeeded & (first_ns[connection] == 0)
        lower_to(first_ns, connection[served], commands.end_ns[served])
        for record in excerpt.ended:
            index = connection_of(record.slot)
            self._visits.append(
                Visit(record, int(first_ns[index]) - 1 if first_ns[index] else None)
            )
            first_ns[index] = 0


def _with_rivals(visits: list[Visit]) -> Iterator[Visit]:
    """Yield the visits, each with the addresses that take turns at starting its session.

    A login ends the session that has its name and ISID (RFC 7143 section 6.3.5).
    """
    sessions = [started_session(visit.record.login) for visit in visits]
    addresses = defaultdict(list)
    for visit, session in zip(visits, sessions, strict=True):
        if session:
            addresses[session].append(visit.record.endpoints[0].address)
    # One change of address is a host that fails over to its other card.
    contested = {
        session: tuple(sorted(set(own)))
        for session, own in addresses.items()
        if sum(one != other for one, other in pairwise(own)) >= 2
    }
    for visit, session in zip(visits, sessions, strict=True):
        if session and session in contested:
            visit = visit._replace(rivals=contested[session])
        yield visit


def _amounts(tasks: Tasks, waits: Waits, reads: Array, writes: Array) -> Sums[Array]:
    """Return what each command adds to the sums of its LUN."""
    commands = tasks.commands
    total_ns, is_disk = commands.total_ns, commands.are_for_disks
    is_slow = slow_in_array(commands, waits, reads | writes)
    is_brief = (waits.loss < OUTAGE_NS) & ~commands.failed
    bursts, burst_bytes = _bursts(tasks)
    return Sums(
        total_ns=total_ns,
        loss_ns=waits.loss - waits.turn,
        brief_total_ns=total_ns * is_brief,
        brief_loss_ns=(waits.loss - waits.turn) * is_brief,
        reads=reads & is_disk,
        slow_reads=reads & is_slow,
        slow_read_ns=waits.array * (reads & is_slow),
        writes=writes & is_disk,
        slow_writes=writes & is_slow,
        slow_write_ns=waits.array * (writes & is_slow),
        unproven_slow_ns=waits.unproven * is_slow,
        delayed_ack_ns=waits.delayed_ack,
        hosts_window_ns=waits.small_window * (waits.host >= waits.array),
        arrays_window_ns=waits.small_window * (waits.host < waits.array),
        further_bursts=bursts,
        further_burst_bytes=burst_bytes,
    )


def _bursts(tasks: Tasks) -> tuple[Array, Array]:
    """Return how many R2Ts of each command were followed by another, and what those asked for."""
    rows = np.flatnonzero(tasks.pdus.opcode[tasks.rows] == h.R2T)
    rows = rows[following(tasks.owner[rows], -1) == tasks.owner[rows]]
    owner, sizes = tasks.owner[rows], tasks.pdus.fields["desired_length"][tasks.rows[rows]]
    commands = len(tasks.commands)
    return np.bincount(owner, minlength=commands), np.bincount(owner, sizes, commands)
