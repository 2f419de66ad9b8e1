"""Add up the commands of each LUN and the losses of each path, so that each is judged by itself."""

from collections import Counter, defaultdict
from dataclasses import fields

import numpy as np

from iscsisync.base.columns import Array, each, following, grown
from iscsisync.delivery.arrivals import OUTAGE_NS
from iscsisync.diagnosis.examination import Examined
from iscsisync.diagnosis.incidents import Incident
from iscsisync.diagnosis.luns import LunIndex
from iscsisync.diagnosis.paths import PathRecord, Sightings, Sums, Visit, note_sightings
from iscsisync.diagnosis.sight import can_infer_loss
from iscsisync.diagnosis.stops import stops_among
from iscsisync.dissection.dissector import Excerpt
from iscsisync.iscsi import header as h
from iscsisync.scsi.cdb import SIX_BYTE_TRANSFERS, Device
from iscsisync.scsi.commands import Commands, Tasks
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.counters import lower_to
from iscsisync.tcp.endpoints import Endpoint
from iscsisync.tcp.positions import connection_of, slot_of

SLOW_DISK_NS = 25 * 10**6
_NAMES = [field.name for field in fields(Sums)]


class Ledger:
    """Give it every excerpt; then `paths` has all that a problem can rest on."""

    def __init__(self, index: LunIndex) -> None:
        self._index = index
        self._paths: dict[tuple[int, Endpoint], PathRecord] = {}
        self._sums = {name: np.zeros(0) for name in _NAMES}  # each by LUN, as are the next two
        self._slow: defaultdict[int, Sightings] = defaultdict(Sightings)
        self._held_up: defaultdict[int, Sightings] = defaultdict(Sightings)
        # These are by slot: the segments lost before the capture point, and after it.
        self._lost: list[defaultdict[int, Sightings]] = [defaultdict(Sightings) for _ in range(2)]
        self._finding_mtu = Counter[int]()
        self._first_served_ns = np.zeros(0, np.int64)  # by connection, plus 1

    def add(self, examined: Examined) -> None:
        commands, waits, luns = examined.tasks.commands, examined.waits, examined.luns
        amounts = _amounts(examined)
        counted = np.where(examined.in_period, luns + 1, 0)
        for name, column in amounts.items():
            sums = np.bincount(counted, column, len(self._index.luns) + 1)[1:]
            self._sums[name] = grown(self._sums[name], len(sums)) + sums
        for sightings, chosen in (
            (self._slow, amounts["slow_reads"] | amounts["slow_writes"]),
            (self._held_up, amounts["brief_loss_ns"] > 0),
        ):
            rows = np.flatnonzero(chosen & examined.in_period)
            note_sightings(sightings, luns[rows], commands.frame[rows], commands.first_ns[rows])
        for row, stop in stops_among(commands, waits, examined.in_period):
            lun = self._index.luns[luns[row]]
            self._path(lun.host, lun.portal).add_stop(stop)
        self._add_losses(examined.excerpt)
        self._add_visits(commands, examined.excerpt)

    def paths(self, incidents: list[Incident]) -> list[PathRecord]:
        for index, row in enumerate(each(*self._sums.values())):
            lun = self._index.luns[index]
            path = self._path(lun.host, lun.portal)
            path.luns[lun] = Sums(*row)
            path.slow[lun] = self._slow[index]
            path.held_up.merge(self._held_up[index])
        for incident in incidents:
            if incident.initiator and incident.target:
                self._path(incident.initiator.address, incident.target).incidents.append(incident)
        for path in self._paths.values():
            path.visits.sort(key=lambda visit: visit.record.first_frame)
        return list(self._paths.values())

    def _path(self, host: int, portal: Endpoint) -> PathRecord:
        if (host, portal) not in self._paths:
            self._paths[host, portal] = PathRecord(host, portal)
        return self._paths[host, portal]

    def _add_losses(self, excerpt: Excerpt) -> None:
        for is_inferred, sightings in enumerate(self._lost):
            losses = excerpt.losses[excerpt.losses.is_inferred == is_inferred]
            note_sightings(sightings, slot_of(losses.start), losses.frame, losses.time_ns)
        self._finding_mtu.update(slot_of(excerpt.losses.start[excerpt.losses.finds_mtu]).tolist())

    def _add_visits(self, commands: Commands, excerpt: Excerpt) -> None:
        first_ns = self._first_served_ns = grown(self._first_served_ns, len(excerpt.connections))
        connection = connection_of(commands.slot)
        may_have_succeeded = commands.succeeded | (commands.outcome == Outcome.GAP)
        served = may_have_succeeded & (first_ns[connection] == 0)
        lower_to(first_ns, connection[served], commands.end_ns[served])
        for record in excerpt.ended:
            initiator, portal = record.endpoints
            path, index = self._path(initiator.address, portal), connection_of(record.slot)
            path.visits.append(Visit(record, int(first_ns[index]) - 1 if first_ns[index] else None))
            first_ns[index] = 0
            for stream in record.streams:
                direction = path.directions[stream.sender]
                direction.segments += stream.size.segments
                direction.finding_mtu += self._finding_mtu.pop(stream.slot, 0)
                before, after = (sightings.pop(stream.slot, None) for sightings in self._lost)
                if before:
                    direction.lost_before.merge(before)
                if after and can_infer_loss(stream, record):
                    direction.lost_after.merge(after)


def _amounts(examined: Examined) -> dict[str, Array]:
    """Return what each command adds to each field of `Sums`."""
    commands, waits = examined.tasks.commands, examined.waits
    total_ns, (reads, writes) = commands.total_ns, examined.served
    is_disk = (commands.device == Device.DISK) | (commands.device == Device.UNKNOWN) & ~np.isin(
        commands.operation, SIX_BYTE_TRANSFERS
    )
    is_slow = is_disk & (waits.array >= SLOW_DISK_NS)
    is_brief = (waits.loss < OUTAGE_NS) & ~commands.failed
    bursts, burst_bytes = _bursts(examined.tasks)
    return {
        "commands": np.ones(len(commands)),
        "failed": commands.failed,
        "routine": examined.is_routine,
        "moved_bytes": np.where(reads | writes, commands.fields["transfer_length"], 0),
        "total_ns": total_ns,
        "loss_ns": waits.loss,
        "brief_total_ns": np.where(is_brief, total_ns, 0),
        "brief_loss_ns": np.where(is_brief, waits.loss, 0),
        "reads": reads & is_disk,
        "slow_reads": reads & is_slow,
        "slow_read_ns": np.where(reads & is_slow, waits.array, 0),
        "writes": writes & is_disk,
        "slow_writes": writes & is_slow,
        "slow_write_ns": np.where(writes & is_slow, waits.array, 0),
        "hosts_window_ns": np.where(waits.host >= waits.array, waits.small_window, 0),
        "arrays_window_ns": np.where(waits.host < waits.array, waits.small_window, 0),
        "further_bursts": bursts,
        "further_burst_bytes": burst_bytes,
    }


def _bursts(tasks: Tasks) -> tuple[Array, Array]:
    """Return how many R2Ts of each command were followed by another, and what those asked for."""
    rows = np.flatnonzero(tasks.pdus.opcode[tasks.rows] == h.R2T)
    rows = rows[following(tasks.owner[rows], -1) == tasks.owner[rows]]
    owner, sizes = tasks.owner[rows], tasks.pdus.fields["desired_length"][tasks.rows[rows]]
    commands = len(tasks.commands)
    return np.bincount(owner, minlength=commands), np.bincount(owner, sizes, commands)
