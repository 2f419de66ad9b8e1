"""Shortcuts past `follower` for commands in flight, with no data and no answer so far.

While their connection goes on, nothing is to be said of them. And if one is merely cut off by the
end, so is each behind it: that has waited less, and fewer gaps can hide its status. A test holds
this to the follower.
"""

import numpy as np

from iscsisync.base.columns import Array, changes, following, is_among, latest_row
from iscsisync.dissection.timestamps import TimedPdus
from iscsisync.iscsi import header as h
from iscsisync.scsi.ordinary import task_keys
from iscsisync.tcp.positions import slot_of

_NEAR_SN = 1 << 16


def commands_in_flight(pdus: TimedPdus, rows: Array) -> Array:
    """Those of the rows that are commands, and that none of the others concerns."""
    if is_among(pdus.opcode[rows], (h.TASK_REQUEST, h.REJECT)).any():
        return rows[:0]
    key = task_keys(pdus, rows)
    order = key.argsort()
    is_new = changes(key[order])
    rows = rows[order[is_new & following(is_new, True)]]  # alone under their tags
    return np.asarray(rows[(pdus.fields["first"][rows] == h.COMMAND) & (pdus.unseen[rows] == 0)])


def queued_commands(pdus: TimedPdus, rows: Array) -> tuple[Array, Array]:
    """Of those on ended connections: the ones behind another, and the first before each."""
    rows = rows[pdus.start[rows].argsort()]
    first = rows[latest_row(changes(slot_of(pdus.start[rows])))]
    cmd_sn = pdus.fields["own_sn"]
    is_behind = (rows != first) & (cmd_sn[rows] - cmd_sn[first] < _NEAR_SN)
    is_behind &= (pdus.frame[rows] >= pdus.frame[first]) & (
        pdus.time_ns[rows] >= pdus.time_ns[first]
    )
    return rows[is_behind], first[is_behind]
