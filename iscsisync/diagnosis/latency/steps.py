"""Cut each command's time into steps, each the wait for one of its PDUs.

A step runs through four stages:

    the peer's PDU is on its way | the sender is idle | it is sending | the PDU is behind a hole

A sender that paused had nothing ready, so it counts as idle up to its last pause.
"""

import numpy as np

from iscsisync.common.columns import Array, Table, changes, following, latest_row, previous
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.commands import Tasks
from iscsisync.tcp.positions import peer_of, stream_id_of


class Steps(Table):
    owner: Array  # the command's row
    stream_id: Array  # the stream that is waited for
    from_target: Array
    start_ns: Array  # the seven times from here to `end_ns` ascend
    travelled_ns: Array  # the peer's PDU cannot have arrived sooner
    heard_ns: Array  # the peer's PDU had probably arrived by then
    paused_ns: Array  # the sender was certainly idle until then
    busy_ns: Array  # the sender was perhaps idle until then
    due_ns: Array
    end_ns: Array
    acked_ns: Array  # when the sender acknowledged the peer's PDU, or NEVER; 0 if there was none
    lateness: Array  # why the bytes in the hole were late
    is_blind: Array  # nothing shows that the sender had what it needed


def steps_of(tasks: Tasks, chunk: Chunk) -> tuple[Steps, Steps]:
    """Return the steps that end in a PDU, and the final steps of commands that were given up on."""
    rows, owner = _by_time(tasks)
    last = rows[following(changes(owner), True)]
    return _pdu_steps(tasks, rows, owner), _last_steps(tasks, last, chunk)


def _by_time(tasks: Tasks) -> tuple[Array, Array]:
    """Return each command's PDU rows in the order in which they were ready, and their owners."""
    rows, owner = tasks.rows, tasks.owner
    ready_ns = np.where(changes(owner), -1, tasks.pdus.ready_ns[rows])
    frame, step_ns = tasks.pdus.frame[rows], ready_ns - previous(ready_ns, -1)
    if np.all((step_ns > 0) | (ready_ns < 0) | (step_ns == 0) & (frame >= previous(frame, 0))):
        return rows, owner
    return rows[np.lexsort((frame, ready_ns, owner))], owner


def _pdu_steps(tasks: Tasks, rows: Array, owner: Array) -> Steps:
    pdus, commands, is_first = tasks.pdus, tasks.commands, changes(owner)
    began_ns, command = commands.first_ns[owner], rows[is_first][owner]
    # No PDU can be used before its command has arrived.
    awaited = np.where(pdus.ready_ns[rows] < pdus.ready_ns[command], command, rows)
    end_ns = np.maximum(np.minimum(pdus.ready_ns[awaited], commands.end_ns[owner]), began_ns)
    from_target = pdus.from_target[rows]
    before, turns = previous(rows, 0), (from_target != previous(from_target, False)) & ~is_first
    is_blind = (pdus.found_by[rows] > FoundBy.START) | turns & ~pdus.whole[before]
    return _ascending(
        Steps(
            owner=owner,
            stream_id=stream_id_of(pdus.start[rows]),
            from_target=from_target,
            start_ns=np.where(is_first, began_ns, previous(end_ns, 0)),
            travelled_ns=np.where(turns, pdus.travelling_ns[before], 0),
            heard_ns=np.where(turns, pdus.heard_ns[before], 0),
            paused_ns=pdus.paused_ns[rows],
            busy_ns=pdus.busy_ns[rows],
            due_ns=pdus.due_ns[rows],
            end_ns=end_ns,
            acked_ns=np.where(turns, pdus.acked_ns[before], 0),
            lateness=pdus.lateness[awaited],
            is_blind=is_blind | (from_target != _is_targets_turn(tasks, rows, is_first)),
        )
    )


def _is_targets_turn(tasks: Tasks, rows: Array, is_first: Array) -> Array:
    """Return a mask of the PDUs before which the initiator had sent all the data that it owed.

    A PDU that comes out of turn follows one that the capture lacks.
    """
    pdus = tasks.pdus
    ends_burst = ~pdus.from_target & (pdus.fields["flags"] & h.FINAL > 0)
    change = ends_burst[rows].astype(np.int64) - (pdus.opcode[rows] == h.R2T)
    balance = np.cumsum(change) - change
    return np.asarray(balance > balance[latest_row(is_first)])


def _last_steps(tasks: Tasks, last: Array, chunk: Chunk) -> Steps:
    commands = tasks.commands
    start_ns = np.maximum(tasks.pdus.ready_ns[last], commands.first_ns)
    start_ns = np.maximum(start_ns, tasks.pdus.ready_ns[tasks.rows[changes(tasks.owner)]])
    owner = np.flatnonzero(commands.end_ns > start_ns)
    pdus, end_ns = tasks.pdus[last[owner]], commands.end_ns[owner]
    was_target, arrived = pdus.from_target, pdus.whole & pdus.acked
    hands_over = np.where(was_target, pdus.opcode == h.R2T, pdus.fields["flags"] & h.FINAL > 0)
    turns = hands_over & arrived
    stream_id = np.where(turns, peer_of(stream_id_of(pdus.start)), stream_id_of(pdus.start))
    # Nothing is known about the pauses of a stream that the capture lacks.
    unseen = chunk.idle_ns[stream_id] == 0
    idle_ns = np.where(unseen, end_ns, chunk.idle_ns[stream_id])
    is_blind = ~arrived | pdus.has_status | unseen | chunk.hides_tail[stream_id]
    # A later gap may hide an R2T, or the rest of a write's data.
    has_gap = (
        np.maximum(tasks.gap_frame[stream_id], tasks.gap_frame[peer_of(stream_id)]) > pdus.frame
    )
    if has_gap.any():
        is_blind |= has_gap & _owes_data(tasks)[owner]
    return _ascending(
        Steps(
            owner=owner,
            stream_id=stream_id,
            from_target=was_target != turns,
            start_ns=start_ns[owner],
            travelled_ns=np.where(turns, pdus.travelling_ns, 0),
            heard_ns=np.where(turns, pdus.heard_ns, 0),
            paused_ns=idle_ns,
            busy_ns=idle_ns,
            due_ns=end_ns,
            end_ns=end_ns,
            acked_ns=np.where(turns, pdus.acked_ns, 0),
            lateness=pdus.lateness,
            is_blind=is_blind,
        )
    )


def _owes_data(tasks: Tasks) -> Array:
    """Return a mask of the writes for which the capture has less data than they announce."""
    fields, pdus = tasks.commands.fields, tasks.pdus
    sent = np.bincount(tasks.owner, (pdus.data_length * ~pdus.from_target)[tasks.rows])
    return np.asarray((fields["flags"] & h.WRITES > 0) & (sent < fields["transfer_length"]))


def _ascending(steps: Steps) -> Steps:
    reached_ns = steps.start_ns
    for name in ("travelled_ns", "heard_ns", "paused_ns", "busy_ns", "due_ns"):
        reached_ns = np.maximum(reached_ns, np.minimum(getattr(steps, name), steps.end_ns))
        setattr(steps, name, reached_ns)
    return steps
