"""A shortcut past `follower` for the commands that were still in flight when the capture ended.

If one with no data and no answer is merely cut off by the end, so is each such command behind it:
that has waited less, and fewer gaps can hide its status. A test holds this to the follower.
"""

from iscsisync.base.columns import Array, changes, following, is_among, latest_row
from iscsisync.dissection.timestamps import TimedPdus
from iscsisync.iscsi import header as h
from iscsisync.scsi.ordinary import task_keys
from iscsisync.tcp.positions import connection_of, slot_of

_NEAR_SN = 1 << 16


def queued_commands(pdus: TimedPdus, rows: Array, ended: list[int]) -> tuple[Array, Array]:
    """Among the rows of ended connections: those behind another, and the first before each."""
    if not ended or is_among(pdus.opcode[rows], (h.TASK_REQUEST, h.REJECT)).any():
        return rows[:0], rows[:0]
    key = task_keys(pdus, rows)
    order = key.argsort()
    is_new = changes(key[order])
    rows = rows[order[is_new & following(is_new, True)]]  # alone under their tags
    is_plain = (pdus.fields["first"][rows] == h.COMMAND) & (pdus.unseen[rows] == 0)
    rows = rows[is_plain & is_among(connection_of(slot_of(pdus.start[rows])), ended)]
    rows = rows[pdus.start[rows].argsort()]

    first = rows[latest_row(changes(slot_of(pdus.start[rows])))]
    cmd_sn = pdus.fields["own_sn"]
    is_behind = (rows != first) & (cmd_sn[rows] - cmd_sn[first] < _NEAR_SN)
    is_behind &= (pdus.frame[rows] >= pdus.frame[first]) & (
        pdus.time_ns[rows] >= pdus.time_ns[first]
    )
    return rows[is_behind], first[is_behind]
