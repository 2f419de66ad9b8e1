"""Decide whether load explains slowness: the LUN's own, or that of another host, LUN or command."""

from typing import NamedTuple

import numpy as np

from iscsisync.common import units
from iscsisync.common.addresses import host_name
from iscsisync.common.columns import Array, groups
from iscsisync.common.spans import Span
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.series import CommandClass, CommandRows

_ABOUT_AS_QUICK = 2.5  # the ratio within which a LUN works as quickly as before
_MUCH_BUSIER = 4


class Neighbour(NamedTuple):
    """Another host, LUN or long command whose heavy work coincides with the slowness."""

    sentence: str
    host: int


def is_own_load(slow: CommandRows, usual: CommandRows) -> bool:
    """Return whether the LUN was slower only because its queue was deeper or its I/O larger.

    That is so if it still served commands, or bytes, about as quickly as usual.
    """
    for slow_work, usual_work in ((slow.count, usual.count), (slow.bytes, usual.bytes)):
        slow_pace = slow.busy.sum() / max(1, slow_work.sum())
        if slow_pace <= _ABOUT_AS_QUICK * usual.busy.sum() / max(1, usual_work.sum()):
            return True
    return False


def during(rows: CommandRows, spans: list[Span]) -> Array:
    """Return a mask of the rows that overlap one of some ascending, disjoint spans."""
    since_ns, until_ns = np.array(spans).T
    first = np.searchsorted(until_ns, rows.time_ns)
    return np.asarray(first < np.searchsorted(since_ns, rows.time_ns + rows.longest, "right"))


def busy_neighbour(path: PathRecord, victim: CommandRows, spans: list[Span]) -> Neighbour | None:
    """Return the host, LUN or long command that worked hard at just the times of the slowness."""
    luns, rows = path.histories.luns, path.histories.rows
    inside_ns = max(1, sum(span.length_ns for span in spans))
    outside_ns = max(1, victim.span.length_ns - inside_ns)
    is_near = np.array(
        [lun.host == path.host or lun.portal.address == path.portal.address for lun in luns]
    )
    is_long = np.isin(rows.command_class, (CommandClass.BULK, CommandClass.FLUSHES))
    is_other = is_long | ~np.isin(rows.lun, victim.lun)
    rows = rows[is_near[rows.lun] & is_other & (rows.command_class != CommandClass.OTHER)]
    if not len(rows):
        return None
    first, group = groups(rows.lun, rows.command_class.clip(min=CommandClass.WRITES))
    is_inside, is_io = during(rows, spans), rows.command_class[first] <= CommandClass.WRITES
    # Reads and writes are measured by their bytes, and long commands by their time.
    work = np.where(is_io[group], rows.bytes, rows.busy)
    inside, outside = (np.bincount(group, work * mask) for mask in (is_inside, ~is_inside))
    heavy = np.where(is_io, victim.bytes.sum() * inside_ns / outside_ns, inside_ns / 2)
    is_sudden = inside / inside_ns >= _MUCH_BUSIER * outside / outside_ns
    weight = np.where(is_sudden, inside / heavy.clip(min=1), 0)
    worst = int(np.argmax(weight))
    if weight[worst] < 1:
        return None
    lun, command_class = luns[rows.lun[first[worst]]], rows.command_class[first[worst]]
    who = "the same host" if lun.host == path.host else f"the host {host_name(lun.host)}"
    did = f"moved {units.size(inside[worst] / inside_ns * 1e9)}/s on"
    if command_class == CommandClass.BULK:
        did = "sent long commands such as UNMAP or WRITE SAME to"
    elif command_class == CommandClass.FLUSHES:
        did = "sent SYNCHRONIZE CACHE to"
    return Neighbour(f"Just then, {who} {did} LUN {lun.number}, and did little before.", lun.host)
