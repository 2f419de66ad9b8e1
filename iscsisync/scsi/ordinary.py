"""A shortcut past `follower` for commands with nothing odd about them, which are nearly all.

It takes a command only where the follower would certainly say the same, and a test holds it to
that.
"""

import numpy as np

from iscsisync.base.classes import light_dataclass
from iscsisync.base.columns import NEVER, Array, changes, following, is_among, lookup, running_max
from iscsisync.dissection.timestamps import TimedPdus
from iscsisync.framing.log import Verdict
from iscsisync.iscsi import header as h
from iscsisync.scsi.gaps import Gaps
from iscsisync.tcp.positions import connection_of, peer_of, position_in, serial_difference, slot_of


@light_dataclass
class Ordinary:
    """All are rows of the PDUs."""

    commands: Array
    statuses: Array
    members: Array  # by command, the command first
    sizes: Array  # how many each has
    reused_frame: Array  # as in `Matches`
    others: Array  # what is left for the follower
    may_be_over: Array  # a mask of those: the follower may have something to say about them now


def task_keys(pdus: TimedPdus, rows: Array) -> Array:
    """The connection and the tag in one number, which sorts by both."""
    return position_in(connection_of(slot_of(pdus.start[rows])), pdus.fields["tag"][rows])


def find_ordinary(
    pdus: TimedPdus, rows: Array, gaps: Gaps, horizon: Array, troubled: Array
) -> Ordinary:
    """The last two are by connection. A troubled one is wholly left to the follower."""
    key = task_keys(pdus, rows)
    order = np.lexsort((pdus.frame[rows], key))
    rows, key = rows[order], key[order]
    fields, start, frame = pdus.fields.take(rows), pdus.start[rows], pdus.frame[rows]
    opcode, has_status = h.opcode_of(fields), h.has_status(fields)

    # A group is a command and what follows under its tag; or PDUs whose command is not known.
    leads = changes(key) | (opcode == h.COMMAND)
    lead, group = np.flatnonzero(leads), np.cumsum(leads) - 1
    last = following(lead, len(rows)) - 1
    command, status = fields.take(lead), fields.take(last)
    tag_is_reused = following(key[lead], -1) == key[lead]

    # Each of the target's PDUs acknowledges this command, and not the next with its tag.
    cmd_sn = command["own_sn"].astype(np.int64)
    heard = serial_difference(fields["expected_sn"].astype(np.int64), cmd_sn[group])
    room = np.where(tag_is_reused, serial_difference(following(cmd_sn, 0), cmd_sn), NEVER)
    from_target = opcode >= h.NOP_IN
    odd = from_target & ((heard <= 0) | (heard > room[group]) | (start > start[last][group]))
    odd |= ~from_target & (start < start[lead][group])
    odd |= (pdus.unseen[rows] > 0) | (pdus.data_digest[rows] == Verdict.BAD) | (opcode == h.SNACK)
    odd[last] |= ~has_status[last]
    has_status[last] = False
    odd |= has_status | _leaves_a_hole(fields, opcode, lead, group)

    connection = slot_of(key[lead])
    plain = (command["first"] == h.COMMAND) & (status["status"] == 0) & (status["response"] == 0)
    plain &= ~np.logical_or.reduceat(odd, lead) & (frame[last] < horizon[connection])
    plain &= np.add.reduceat(h.data_length(fields), lead) == command["transfer_length"]
    plain &= ~troubled[connection]
    if gaps.by_slot:
        last_sent = np.maximum.reduceat(start * ~from_target, lead)
        plain &= _is_clear_of_gaps(gaps, start[lead], last_sent, status["expected_sn"])
    # After one that is not plain, a later command under the tag may be a retry of it.
    index = np.arange(len(lead))
    plain &= running_max(np.where(plain, -1, index)) < running_max(index * changes(key[lead]))

    reused_frame = np.where(tag_is_reused, following(frame[lead], 0), NEVER)
    ends_at = np.where(h.has_status(fields) | (opcode[lead] != h.COMMAND)[group], frame, NEVER)
    ends_at[lead] = np.minimum(ends_at[lead], reused_frame)
    taken = plain[group]
    return Ordinary(
        commands=rows[lead[plain]],
        statuses=rows[last[plain]],
        members=rows[taken],
        sizes=(last - lead + 1)[plain],
        reused_frame=reused_frame[plain],
        others=rows[~taken],
        may_be_over=(ends_at < horizon[slot_of(key)])[~taken],
    )


def _leaves_a_hole(fields: Array, opcode: Array, lead: Array, group: Array) -> Array:
    """Data that does not go on from the data before it, or flows the wrong way."""
    size = h.data_length(fields)
    before = np.cumsum(size) - size
    elsewhere = fields["buffer_offset"] != before - before[lead][group]
    writes = (fields["flags"][lead] & h.WRITES > 0)[group]
    is_data = (opcode == h.DATA_IN) | (opcode == h.DATA_OUT)
    return np.asarray(is_data & (size > 0) & elsewhere | (opcode == h.DATA_OUT) & ~writes)


def _is_clear_of_gaps(gaps: Gaps, start: Array, last_sent: Array, heard_sn: Array) -> Array:
    """No command that the capture lacks can have taken the tag over before the status."""
    hiding = [gap for own in gaps.by_slot.values() for gap in own if gap.hidden != 0]
    hiding.sort(key=lambda gap: gap.position)
    position = np.array([gap.position for gap in hiding], np.int64)
    first_sn = np.array([-1 if gap.first_sn is None else gap.first_sn for gap in hiding], np.int64)
    slot, row = slot_of(start), np.searchsorted(position, start, "right")
    position = lookup(position, row, NEVER)
    first_unseen = np.where(slot_of(position) == slot, lookup(first_sn, row, -1), gaps.due_sn(slot))
    unheard = (first_unseen >= 0) & (
        serial_difference(heard_sn.astype(np.int64), first_unseen) <= 0
    )
    status_is_sure = ~is_among(peer_of(slot), list(gaps.by_slot)) | unheard
    return np.asarray(~gaps.reuses_tags(slot) | status_is_sure & (position > last_sent))
