"""A shortcut past `follower` for commands that have no data and no answer when a capture ends.

If the end has merely cut one off, it has done the same to each command of that kind behind it: that
has waited less, and fewer gaps can hide its status. A test holds this to the follower.
"""

from dataclasses import replace

import numpy as np

from iscsisync.common.columns import Array, changes, following, latest_row, previous
from iscsisync.iscsi import header as h
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.commands import Matches
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.positions import connection_of, position_in, serial_difference, slot_of


def queued_commands(pdus: TimedPdus, rows: Array, ended: list[int]) -> tuple[Array, Array]:
    """Return the rows of such commands that are behind another, and the first before each.

    `rows` are all that the follower would get, and `ended` has the connections that are over.
    """
    if np.isin(pdus.opcode[rows], (h.TASK_REQUEST, h.REJECT)).any():
        return rows[:0], rows[:0]
    rows = rows[np.isin(connection_of(slot_of(pdus.start[rows])), ended)]
    key = position_in(connection_of(slot_of(pdus.start[rows])), pdus.fields["tag"][rows])
    order = key.argsort()
    is_new = changes(key[order])
    rows = rows[order[is_new & following(is_new, True)]]  # each is alone under its tag
    rows = rows[(pdus.fields["first"][rows] == h.COMMAND) & (pdus.unseen[rows] == 0)]

    operation = pdus.fields["cdb_operation"]
    rows = rows[np.lexsort((pdus.start[rows], operation[rows]))]
    cmd_sn = pdus.fields["own_sn"][rows].astype(np.int64)
    leads = changes(slot_of(pdus.start[rows]), operation[rows])
    leads |= serial_difference(cmd_sn, previous(cmd_sn, 0)) != 1
    for column in (pdus.frame[rows], pdus.time_ns[rows]):
        leads |= column < previous(column, 0)
    return rows[~leads], rows[latest_row(leads)][~leads]


def cut_off_alike(matches: Matches, behind: Array, first: Array) -> tuple[Matches, Array]:
    """Return the matches of the queued commands whose first was cut off, and the other rows."""
    cut_off = matches[matches.outcome == Outcome.CAPTURE_END]
    cut_off = cut_off.sorted_by(cut_off.command)
    is_alike = np.isin(first, cut_off.command)
    alike = cut_off[np.searchsorted(cut_off.command, first[is_alike])]
    return replace(alike, command=behind[is_alike]), behind[~is_alike]
