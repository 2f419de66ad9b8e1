"""A fast path around `follower` for ordinary commands, which are nearly all commands.

It takes a command only if the follower would give the same result, and a test checks that.
"""

from dataclasses import dataclass, replace

import numpy as np

from iscsisync.common.columns import (
    NEVER,
    Array,
    changes,
    following,
    latest_row,
    lookup,
    previous,
    running_max,
)
from iscsisync.iscsi import header as h
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.commands import Matches
from iscsisync.scsi.gaps import Gaps
from iscsisync.scsi.outcomes import Outcome
from iscsisync.tcp.positions import (
    connection_of,
    peer_of,
    position_in,
    serial_difference,
    stream_id_of,
)

_DATA_OR_ANSWER = h.opcode_table(h.DATA_OUT, h.DATA_IN, h.R2T, h.RESPONSE)


@dataclass(eq=False, slots=True)
class Ordinary:
    """The commands that the fast path took and the PDUs that it left, as rows of the PDU table."""

    matches: Matches
    members: Array  # grouped by command, with the command PDU first
    others: Array


def task_keys(pdus: TimedPdus, rows: Array) -> Array:
    """Return a key per PDU, which is equal for PDUs with the same connection and task tag."""
    return position_in(connection_of(stream_id_of(pdus.start[rows])), pdus.fields["tag"][rows])


def take_ordinary(
    pdus: TimedPdus, rows: Array, gaps: Gaps, watermark: Array, troubled: Array
) -> Ordinary:
    """Return the commands among some PDUs that got all their data in order, and then GOOD.

    `watermark` and `troubled` are by connection. The follower gets all of a troubled connection.
    """
    key = task_keys(pdus, rows)
    order = np.lexsort((pdus.frame[rows], key))
    rows, key = rows[order], key[order]
    fields, start, frame = pdus.fields.take(rows), pdus.start[rows], pdus.frame[rows]
    opcode = h.opcodes_of(fields)
    from_target = h.sender_of(opcode) == h.TARGET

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
    is_for_earlier = from_target & (heard <= 0) & (command["first"] == h.COMMAND)[group]
    odd = np.isin(key, key[is_for_earlier])
    odd |= from_target & (heard > room[group])
    odd |= from_target & (start > start[last][group])
    odd |= ~from_target & (start < start[lead][group])
    odd |= pdus.unseen[rows] > 0
    odd |= opcode == h.SNACK
    odd |= h.has_status(fields) != following(leads, True)  # only the last PDU has one
    odd |= _leaves_a_hole(fields, opcode, lead, group)

    connection = stream_id_of(key[lead])
    plain = ~np.logical_or.reduceat(odd, lead)
    plain &= command["first"] == h.COMMAND
    plain &= (status["status"] == 0) & (status["response"] == 0)
    plain &= np.add.reduceat(h.data_length(fields), lead) == command["transfer_length"]
    plain &= frame[last] < watermark[connection]
    plain &= ~troubled[connection]
    if gaps.every.by_stream:
        last_sent = np.maximum.reduceat(np.where(from_target, 0, start), lead)
        heard_sn = status["expected_sn"][plain]
        plain[plain] = _is_clear_of_gaps(gaps, start[lead][plain], last_sent[plain], heard_sn)
    # After an unusual command, a later command with the same tag may be its retry.
    last_odd = running_max(np.where(plain, -1, np.arange(len(lead))))
    plain &= last_odd < latest_row(changes(key[lead]))

    statuses, nothing = rows[last[plain]], np.zeros(np.count_nonzero(plain), np.int64)
    matches = Matches(
        command=rows[lead[plain]],
        status=statuses,
        sizes=(last - lead + 1)[plain],
        outcome=nothing + Outcome.ANSWERED,
        until_frame=nothing,
        until_ns=nothing,
        over_frame=pdus.frame[statuses],
        over_ns=pdus.time_ns[statuses],
        reused_frame=np.where(tag_is_reused, following(frame[lead], 0), NEVER)[plain],
        lacks_data=nothing,
    )
    return Ordinary(matches, rows[plain[group]], rows[~plain[group]])


def _leaves_a_hole(fields: Array, opcode: Array, lead: Array, group: Array) -> Array:
    """Return a mask of the data PDUs that are out of offset order, or flow the wrong way."""
    size = h.data_length(fields)
    before = np.cumsum(size) - size
    elsewhere = fields["buffer_offset"] != before - before[lead][group]
    writes = (fields["flags"][lead] & h.WRITES > 0)[group]
    is_data = (opcode == h.DATA_IN) | (opcode == h.DATA_OUT)
    return np.asarray(is_data & (size > 0) & elsewhere | (opcode == h.DATA_OUT) & ~writes)


def _is_clear_of_gaps(gaps: Gaps, start: Array, last_sent: Array, heard_sn: Array) -> Array:
    """Return a mask of the commands whose tag cannot have been reused inside a capture gap."""
    in_order = np.sort(start)
    earliest = in_order[changes(stream_id_of(in_order))].tolist()
    hiding = [gap for at in earliest for gap in gaps.hiding.between(stream_id_of(at), at)]
    position = np.array([gap.position for gap in hiding], np.int64)
    first_sn = np.array([-1 if gap.first_sn is None else gap.first_sn for gap in hiding], np.int64)
    stream_id, row = stream_id_of(start), np.searchsorted(position, start, "right")
    position = lookup(position, row, NEVER)
    first_unseen = np.where(
        stream_id_of(position) == stream_id, lookup(first_sn, row, -1), gaps.due_sn(stream_id)
    )
    unheard = (first_unseen >= 0) & (
        serial_difference(heard_sn.astype(np.int64), first_unseen) <= 0
    )
    status_is_sure = ~np.isin(peer_of(stream_id), list(gaps.every.by_stream)) | unheard
    return np.asarray(~gaps.reuses_tags(stream_id) | status_is_sure & (position > last_sent))


def without_commands(pdus: TimedPdus, rows: Array) -> Array:
    """Return a mask of the PDUs whose tag no command among them has on that connection."""
    opcode = pdus.opcode[rows]
    if h.TASK_REQUEST in opcode:  # a task may have moved to another connection
        return np.zeros(len(rows), bool)
    key = task_keys(pdus, rows)
    return np.asarray(_DATA_OR_ANSWER[opcode] & ~np.isin(key, key[opcode == h.COMMAND]))


def queued_commands(pdus: TimedPdus, rows: Array, ended: list[int]) -> tuple[Array, Array]:
    """Find the unanswered commands that wait behind a similar command when a connection ends.

    Return their rows, and the row of the first command in each one's queue. `rows` are all the PDUs
    that the follower would get, and `ended` lists the connections that have ended.
    """
    if np.isin(pdus.opcode[rows], (h.TASK_REQUEST, h.REJECT)).any():
        return rows[:0], rows[:0]
    rows = rows[np.isin(connection_of(stream_id_of(pdus.start[rows])), ended)]
    key = task_keys(pdus, rows)
    order = key.argsort()
    is_new = changes(key[order])
    rows = rows[order[is_new & following(is_new, True)]]  # the only PDU with its tag
    rows = rows[(pdus.fields["first"][rows] == h.COMMAND) & (pdus.unseen[rows] == 0)]

    operation = pdus.fields["cdb_operation"]
    rows = rows[np.lexsort((pdus.start[rows], operation[rows]))]
    cmd_sn = pdus.fields["own_sn"][rows].astype(np.int64)
    leads = changes(stream_id_of(pdus.start[rows]), operation[rows])
    leads |= serial_difference(cmd_sn, previous(cmd_sn, 0)) != 1
    for column in (pdus.frame[rows], pdus.time_ns[rows]):
        leads |= column < previous(column, 0)
    return rows[~leads], rows[latest_row(leads)][~leads]


def cut_off_alike(matches: Matches, behind: Array, first: Array) -> tuple[Matches, Array]:
    """If the capture's end cut off a queue's first command, give the rest the same outcome.

    Return those matches, and the rows of the other queued commands.
    """
    cut_off = matches[matches.outcome == Outcome.CAPTURE_END]
    cut_off = cut_off.sorted_by(cut_off.command)
    is_alike = np.isin(first, cut_off.command)
    alike = cut_off[np.searchsorted(cut_off.command, first[is_alike])]
    return replace(alike, command=behind[is_alike]), behind[~is_alike]
