"""Split each command's time by what it was waiting for.

A command's PDUs cut its time into steps, each the wait for one PDU. A step runs through four
stages:

    the peer's PDU is on its way | the sender is idle | it is sending | the PDU is behind a hole
                path                 array or host         path                  loss

A sender that paused had nothing ready, so all the time up to its last pause is its own. Where TCP
knows why the sender's stream was silent, that cause goes first.
"""

from dataclasses import replace

import numpy as np

from iscsisync.base.columns import NEVER, Array, Table, changes, each, following, previous
from iscsisync.delivery.stalls import Cause, Stalls
from iscsisync.dissection.dissector import Excerpt
from iscsisync.framing.search.chains import FoundBy
from iscsisync.iscsi import header as h
from iscsisync.scsi.commands import Tasks
from iscsisync.tcp.positions import SLOT_SIZE, connection_of, peer_of, position_in, slot_of

PARTS = ("loss", "path", "array", "host", "unknown")
# An answer that comes just after Linux's least timeout may be the second copy of one that was lost.
_AS_A_TIMEOUT_NS = (201 * 10**6, 232 * 10**6)
_HARD = (Cause.LOSS, Cause.WINDOW, Cause.DELAYED_ACK)


class Waits(Table):
    """In nanoseconds. The first five add up to the command's total."""

    loss: Array
    path: Array
    array: Array
    host: Array
    unknown: Array
    delayed_ack: Array  # part of `array` and `host`


class _Steps(Table):
    owner: Array
    slot: Array  # of the stream that is waited for
    from_target: Array
    start_ns: Array  # these six ascend
    travelled_ns: Array
    heard_ns: Array
    busy_ns: Array
    due_ns: Array
    end_ns: Array
    is_blind: Array  # nothing shows that the sender had what it needed, and was idle


class WaitSplitter:
    def __init__(self) -> None:
        self._stalls = Stalls.empty()

    def split(self, tasks: Tasks, excerpt: Excerpt) -> Waits:
        self._stalls = _disjoint(
            Stalls.concat([self._stalls, excerpt.stalls]), len(excerpt.horizon)
        )
        rows, owner = _by_time(tasks)
        waits = self._add_up(_pdu_steps(tasks, rows, owner), excerpt, len(tasks.commands))
        last = _last_steps(tasks, rows[following(changes(owner), True)], excerpt)
        for name, column in vars(self._add_up(last, excerpt, len(waits))).items():
            getattr(waits, name)[:] += column

        connection = connection_of(slot_of(self._stalls.position))
        wanted = self._stalls.frame >= tasks.open_since[connection]
        ended = np.array([connection_of(record.slot) for record in excerpt.ended], np.int64)
        wanted &= ~np.isin(connection, ended)
        self._stalls = self._stalls[wanted]
        return waits

    def _add_up(self, steps: _Steps, excerpt: Excerpt, commands: int) -> Waits:
        idle, sending = steps.busy_ns - steps.heard_ns, steps.due_ns - steps.busy_ns
        loss, unknown = steps.end_ns - steps.due_ns, steps.heard_ns - steps.travelled_ns
        senders, receivers, delayed_ack = np.zeros((3, len(steps)), np.int64)

        rows = np.flatnonzero(np.isin(steps.slot, slot_of(self._stalls.position)))
        if len(rows):
            while_idle, while_sending = self._stalled(steps[rows])
            hard = while_idle + while_sending
            idle[rows] -= while_idle.sum(axis=1)
            sending[rows] -= while_sending.sum(axis=1)
            loss[rows] += hard[:, Cause.LOSS]
            delayed_ack[rows] = hard[:, Cause.DELAYED_ACK]
            receivers[rows] = hard[:, Cause.WINDOW] + hard[:, Cause.DELAYED_ACK]
            senders[rows] = while_sending[:, Cause.SENDER]
            unknown[rows] += while_sending[:, Cause.UNKNOWN]

        like_timeout = (idle >= _AS_A_TIMEOUT_NS[0]) & (idle <= _AS_A_TIMEOUT_NS[1])
        blind = steps.is_blind | like_timeout & ~excerpt.counts_ids[steps.slot]
        unknown += idle * blind
        senders += idle * ~blind
        path = steps.travelled_ns - steps.start_ns + sending
        array = np.where(steps.from_target, senders, receivers)
        parts = loss, path, array, senders + receivers - array, unknown, delayed_ack

        first = np.flatnonzero(changes(steps.owner))
        sums = np.zeros((len(parts), commands), np.int64)
        for total, part in zip(sums, parts, strict=True):
            total[steps.owner[first]] = np.add.reduceat(part, first)
        return Waits(*sums)

    def _stalled(self, steps: _Steps) -> tuple[Array, Array]:
        """By step and cause: how long its stream was stalled in its second stage, and its third."""
        stalls = self._stalls
        slot, length_ns = slot_of(stalls.position), (stalls.end_ns - stalls.start_ns).clip(min=0)
        causes = stalls.cause[:, None] == np.arange(len(Cause))
        before = np.cumsum(length_ns[:, None] * causes, axis=0) - length_ns[:, None] * causes
        origin_ns = stalls.start_ns.min()

        def key(slots: Array, time_ns: Array) -> Array:
            micros: Array = ((time_ns - origin_ns) // 1000 + 1).clip(0, SLOT_SIZE - 1)
            return np.asarray(position_in(slots, micros))

        starts = key(slot, stalls.start_ns)

        def so_far(time_ns: Array) -> Array:
            """Of all stalls in the table's order, up to this time in the step's stream."""
            row = np.searchsorted(starts, key(steps.slot, time_ns), "right") - 1
            row = np.maximum(row, np.searchsorted(slot, steps.slot))
            within = (time_ns - stalls.start_ns[row]).clip(0, length_ns[row])
            return np.asarray(before[row] + within[:, None] * causes[row])

        heard, busy, due = map(so_far, (steps.heard_ns, steps.busy_ns, steps.due_ns))
        is_hard = np.isin(np.arange(len(Cause)), _HARD)
        return (
            _at_most((busy - heard) * is_hard, steps.busy_ns - steps.heard_ns),
            _at_most(due - busy, steps.due_ns - steps.busy_ns),
        )


def _disjoint(stalls: Stalls, slots: int) -> Stalls:
    """By stream and time. One that never ended takes in all that came after its start."""
    slot, is_last = slot_of(stalls.position), stalls.frame == 0
    until_ns = np.full(slots, NEVER)
    until_ns[slot[is_last]] = stalls.start_ns[is_last]
    stalls = replace(
        stalls, end_ns=np.where(is_last, stalls.end_ns, np.minimum(stalls.end_ns, until_ns[slot]))
    )
    order = np.lexsort((stalls.start_ns, slot))
    return stalls[order[(stalls.end_ns > stalls.start_ns)[order]]]


def _at_most(parts: Array, whole: Array) -> Array:
    """Stalls can overlap where the clock has gone back."""
    return np.asarray(
        np.diff(np.minimum(np.cumsum(parts.clip(min=0), axis=1), whole[:, None]), prepend=0)
    )


def _by_time(tasks: Tasks) -> tuple[Array, Array]:
    """Each command's PDUs: itself, and then the others as they were ready."""
    rows, owner = tasks.rows, tasks.owner
    ready_ns = np.where(changes(owner), -1, tasks.pdus.ready_ns[rows])
    frame, step_ns = tasks.pdus.frame[rows], ready_ns - previous(ready_ns, -1)
    if np.all((step_ns > 0) | (ready_ns < 0) | (step_ns == 0) & (frame >= previous(frame, 0))):
        return rows, owner
    return rows[np.lexsort((frame, ready_ns, owner))], owner


def _pdu_steps(tasks: Tasks, rows: Array, owner: Array) -> _Steps:
    pdus, commands, is_first = tasks.pdus, tasks.commands, changes(owner)
    began_ns = commands.first_ns[owner]
    ready_ns = np.maximum(pdus.ready_ns[rows], pdus.ready_ns[rows[is_first]][owner])
    end_ns = np.maximum(np.minimum(ready_ns, commands.end_ns[owner]), began_ns)
    start_ns = np.where(is_first, began_ns, previous(end_ns, 0))
    from_target = pdus.from_target[rows]
    before, turns = previous(rows, 0), (from_target != previous(from_target, False)) & ~is_first
    return _ascending(
        _Steps(
            owner=owner,
            slot=slot_of(pdus.start[rows]),
            from_target=from_target,
            start_ns=start_ns,
            travelled_ns=pdus.travelling_ns[before] * turns,
            heard_ns=pdus.heard_ns[before] * turns,
            busy_ns=pdus.busy_ns[rows],
            due_ns=pdus.due_ns[rows],
            end_ns=end_ns,
            is_blind=pdus.found_by[rows] > FoundBy.START,
        )
    )


def _last_steps(tasks: Tasks, last: Array, excerpt: Excerpt) -> _Steps:
    """From their last PDUs on, for the commands that were given up on."""
    commands = tasks.commands
    start_ns = np.maximum(tasks.pdus.ready_ns[last], commands.first_ns)
    start_ns = np.maximum(start_ns, tasks.pdus.ready_ns[tasks.rows[changes(tasks.owner)]])
    owner = np.flatnonzero(commands.end_ns > start_ns)
    pdus, end_ns = tasks.pdus[last[owner]], commands.end_ns[owner]
    was_target, arrived = pdus.from_target, (pdus.whole > 0) & (pdus.acked > 0)
    hands_over = np.where(was_target, pdus.opcode == h.R2T, pdus.fields["flags"] & h.FINAL > 0)
    turns = hands_over & arrived
    slot = np.where(turns, peer_of(slot_of(pdus.start)), slot_of(pdus.start))
    # A stream that the capture lacks is silent for all we know.
    unseen = excerpt.idle_ns[slot] == 0
    return _ascending(
        _Steps(
            owner=owner,
            slot=slot,
            from_target=was_target != turns,
            start_ns=start_ns[owner],
            travelled_ns=pdus.travelling_ns * turns,
            heard_ns=pdus.heard_ns * turns,
            busy_ns=np.where(unseen, end_ns, excerpt.idle_ns[slot]),
            due_ns=end_ns,
            end_ns=end_ns,
            is_blind=~arrived | pdus.has_status | unseen,
        )
    )


def _ascending(steps: _Steps) -> _Steps:
    reached_ns = steps.start_ns
    for name in ("travelled_ns", "heard_ns", "busy_ns", "due_ns"):
        reached_ns = np.maximum(reached_ns, np.minimum(getattr(steps, name), steps.end_ns))
        setattr(steps, name, reached_ns)
    return steps


def hole_times_ns(tasks: Tasks) -> Array:
    """Of each command's latency: while one of its PDUs was due, but held up by a hole."""
    pdus, commands = tasks.pdus, tasks.commands
    held = np.flatnonzero((pdus.ready_ns > pdus.due_ns)[tasks.rows])
    rows, owner = tasks.rows[held], tasks.owner[held]
    began = commands.time_ns[owner]
    start = pdus.due_ns[rows] - began
    end = np.minimum(pdus.ready_ns[rows] - began, commands.latency_ns[owner])
    hole_ns, last_owner, reach = np.zeros(len(commands), np.int64), -1, -1
    for one, low, high in sorted(each(owner, start, end)):
        reach = reach if one == last_owner else 0
        hole_ns[one] += max(0, high - max(low, reach))
        last_owner, reach = one, max(reach, high)
    return hole_ns
