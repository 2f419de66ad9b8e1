"""Split each command's time by what it was waiting for.

Each stage of a step belongs to one part: travelling and sending to the path, idling to the sender,
and a hole to loss. Where TCP knows why the sender's stream was silent, that cause goes first. What
the capture hides, or is too blurred to show, is unknown.
"""

from dataclasses import replace

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import (
    ALWAYS,
    NEVER,
    Array,
    Table,
    changes,
    each,
    latest_row,
    lookup,
    running_max,
)
from iscsisync.common.events import Moment
from iscsisync.diagnosis.latency.proof import is_proven, was_flowing
from iscsisync.diagnosis.latency.steps import Steps, steps_of
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.timeouts import QUICK_NS
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS, TIMEOUT_NS
from iscsisync.tcp.analysis.losses import Lateness
from iscsisync.tcp.analysis.outages import Blockage
from iscsisync.tcp.analysis.silences import ACK_TIMER_NS
from iscsisync.tcp.analysis.stalls import FIRST_TIMEOUTS_NS, Cause, Stalls
from iscsisync.tcp.positions import (
    connection_of,
    direction_of,
    on_timeline,
    peer_of,
    position_in,
    stream_id_of,
)

PARTS = ("loss", "path", "array", "host", "unknown")
# An answer that comes so soon after a first timeout may be the second copy of one that was lost.
_JUST_AFTER_NS = (10**6, 32 * 10**6)
_HIDING_PAUSES_NS = 10**6
_SIGNS = {
    Cause.UNSEEN_LOSS: "and its IP IDs count packets that never came",
    Cause.LIKE_A_TIMEOUT: "in the middle of a PDU",
}


class Waits(Table):
    """Each command's time in nanoseconds. The first five add up to the total; the rest overlap."""

    loss: Array
    path: Array
    array: Array
    host: Array
    unknown: Array
    delayed_ack: Array
    shut_window: Array
    small_window: Array
    unproven: Array  # time charged to an end that may have been spent in a queue on the way
    turn: Array  # the part of `loss` spent behind a command on another connection


class WaitSplitter:
    def __init__(self) -> None:
        self._stalls = Stalls.empty()
        self._told = np.zeros(0, np.int64)  # the frames of the stalls already logged

    def split(self, tasks: Tasks, chunk: Chunk) -> Waits:
        """Return each command's latency in parts, and log any hints of loss that it relied on."""
        self._stalls = _disjoint(Stalls.concat([self._stalls, chunk.stalls]), len(chunk.watermark))
        waits = Waits(*np.zeros((len(Waits.__dataclass_fields__), len(tasks.commands)), np.int64))
        for steps in steps_of(tasks, chunk):
            first = np.flatnonzero(changes(steps.owner))
            for name, column in vars(self._split_steps(steps, chunk)).items():
                if column.any():
                    getattr(waits, name)[steps.owner[first]] += np.add.reduceat(column, first)
        connection = connection_of(stream_id_of(self._stalls.position))
        wanted = self._stalls.frame >= tasks.open_since[connection]
        ended = np.array([connection_of(record.stream_id) for record in chunk.ended], np.int64)
        self._stalls = self._stalls[wanted & ~np.isin(connection, ended)]
        self._told = np.intersect1d(self._told, self._stalls.frame)
        return waits

    def _split_steps(self, steps: Steps, chunk: Chunk) -> Waits:
        idle, held = steps.busy_ns - steps.heard_ns, steps.end_ns - steps.due_ns
        loss, overtaken = (
            np.where(steps.lateness == lateness, held, 0)
            for lateness in (Lateness.LOST, Lateness.REORDERED)
        )
        path = steps.travelled_ns - steps.start_ns + steps.due_ns - steps.busy_ns + overtaken
        senders, silent, sat, delayed_ack, shut, small = np.zeros((6, len(steps)), np.int64)
        is_blind = steps.is_blind.copy()

        rows = _meeting_stalls(steps, self._stalls)
        if len(rows):
            while_idle, while_sending = self._stalled(steps[rows], chunk)
            stalled = while_idle + while_sending
            idle[rows] -= while_idle[:, : Cause.SENDER].sum(axis=1)
            path[rows] += stalled[:, Cause.PAUSE_FRAMES] - while_sending.sum(axis=1)
            loss[rows] += stalled[:, [Cause.LOSS, Cause.REPEATED_LOSS, Cause.UNSEEN_LOSS]].sum(
                axis=1
            )
            # no sender pauses like this in mid-PDU
            loss[rows] += while_sending[:, Cause.LIKE_A_TIMEOUT]
            senders[rows] = while_sending[:, Cause.SENDER]
            silent[rows] = while_idle[:, Cause.SENDER :].sum(axis=1)
            sat[rows] = while_idle[:, Cause.SENDER]
            delayed_ack[rows], shut[rows], small[rows] = (
                stalled[:, cause]
                for cause in (Cause.DELAYED_ACK, Cause.SHUT_WINDOW, Cause.SMALL_WINDOW)
            )
            unexplained = while_idle[:, Cause.LIKE_A_TIMEOUT] + while_idle[:, Cause.UNKNOWN]
            is_like_timeout = np.zeros(len(rows), bool)
            for timeout_ns, _ in FIRST_TIMEOUTS_NS:
                after_ns = idle[rows] - timeout_ns
                is_like_timeout |= (after_ns >= _JUST_AFTER_NS[0]) & (after_ns <= _JUST_AFTER_NS[1])
            # A host needs no disk to answer an R2T, so any timer-like delay there suggests loss.
            is_like_timeout |= (
                ~steps.from_target[rows]
                & (while_idle[:, Cause.LIKE_A_TIMEOUT] >= TIMEOUT_NS)
                & (idle[rows] < QUICK_NS)
            )
            is_blind[rows] |= is_like_timeout & (unexplained >= TIMEOUT_NS)

        # A wait behind flowing data is the path's, except for a stall in another command's PDU.
        flowing = was_flowing(steps, idle, chunk)
        # Blurred times hide the sender's pauses, so the data may only seem to flow.
        path += (idle - silent) * (flowing & (chunk.blur_ns[steps.stream_id] < _HIDING_PAUSES_NS))
        idle = (
            np.where(flowing, sat, np.minimum(idle, steps.paused_ns - steps.heard_ns)) * ~is_blind
        )
        senders += idle
        unproven = idle * ~is_proven(steps, idle, chunk)
        receivers = delayed_ack + shut + small
        array = np.where(steps.from_target, senders, receivers)
        host = senders + receivers - array
        if chunk.blur_ns.any():
            blur_ns = chunk.blur_ns[steps.stream_id]
            loss, path, array, host = (
                (part - blur_ns).clip(min=0) for part in (loss, path, array, host)
            )
        unknown = steps.end_ns - steps.start_ns - loss - path - array - host
        return Waits(
            loss,
            path,
            array,
            host,
            unknown,
            delayed_ack,
            shut,
            small,
            unproven,
            np.zeros_like(loss),
        )

    def _stalled(self, steps: Steps, chunk: Chunk) -> tuple[Array, Array]:
        """Return how long each step was stalled, with one column per cause.

        The first array is for the time before its PDU began, and the second for the time within it.
        """
        stalls = self._stalls
        length_ns = (stalls.end_ns - stalls.start_ns).clip(min=0)
        causes = stalls.cause[:, None] == np.arange(len(Cause))
        lengths_ns = np.where(causes, length_ns[:, None], 0)
        before_ns = np.cumsum(lengths_ns, axis=0) - lengths_ns
        origin_ns, own = stalls.start_ns.min(), position_in(steps.stream_id)
        starts = on_timeline(stalls.position, stalls.start_ns, origin_ns)
        first = np.searchsorted(stream_id_of(stalls.position), steps.stream_id)

        def latest(time_ns: Array) -> Array:
            row = np.searchsorted(starts, on_timeline(own, time_ns, origin_ns), "right") - 1
            return np.maximum(row, first)

        def so_far(time_ns: Array) -> Array:
            row = latest(time_ns)
            within_ns = (time_ns - stalls.start_ns[row]).clip(0, length_ns[row])
            return np.asarray(before_ns[row] + np.where(causes[row], within_ns[:, None], 0))

        heard, busy, due = map(so_far, (steps.heard_ns, steps.busy_ns, steps.due_ns))
        idle = _at_most(busy - heard, steps.busy_ns - steps.heard_ns)
        sending = _at_most(due - busy, steps.due_ns - steps.busy_ns)

        # A hint may explain a wait, and never makes one.
        unseen = idle[:, Cause.UNSEEN_LOSS] + sending[:, Cause.UNSEEN_LOSS]
        for stage in (idle, sending):
            stage[unseen < TIMEOUT_NS, Cause.UNSEEN_LOSS] = 0
        paused = idle[:, Cause.PAUSE_FRAMES] + sending[:, Cause.PAUSE_FRAMES]
        for cause, waited_ns, least_ns in (
            (Cause.REPEATED_LOSS, (idle + sending)[:, Cause.REPEATED_LOSS], OUTAGE_NS),
            (Cause.UNSEEN_LOSS, unseen, TIMEOUT_NS),
            (Cause.LIKE_A_TIMEOUT, sending[:, Cause.LIKE_A_TIMEOUT], TIMEOUT_NS),
            (Cause.PAUSE_FRAMES, paused, ACK_TIMER_NS),
        ):
            rows = np.flatnonzero(waited_ns >= least_ns)
            if len(rows):
                used = latest_row(stalls.cause == cause)[latest(steps.due_ns - 1)[rows]]
                self._log_hints(stalls[used], np.minimum(waited_ns[rows], length_ns[used]), chunk)
        return idle, sending

    def _log_hints(self, stalls: Stalls, waited_ns: Array, chunk: Chunk) -> None:
        """Log each stall once, with the longest that a command waited on it."""
        rows = np.lexsort((-waited_ns, stalls.frame))
        rows = rows[changes(stalls.frame[rows]) & ~np.isin(stalls.frame[rows], self._told)]
        stalls, self._told = stalls[rows], np.append(self._told, stalls.frame[rows])
        columns = stream_id_of(stalls.position), stalls.cause, stalls.frame, stalls.end_ns
        for stream_id, cause, frame, end_ns, duration_ns in each(*columns, waited_ns[rows]):
            stream = chunk.connection_at(stream_id).streams[direction_of(stream_id)]
            at = Moment(frame, end_ns - duration_ns)
            if cause == Cause.PAUSE_FRAMES:
                stream.note(Code.FLOW_CONTROL, at, duration_ns)
                continue
            # A capture at the sender shows every loss, and one that was seen has been counted.
            if cause in _SIGNS and not chunk.is_at_receiver[peer_of(stream_id)]:
                stream.note(Code.TAIL_LOSS, at, duration_ns, _SIGNS[cause])
            if duration_ns >= OUTAGE_NS + chunk.blur_ns[stream_id]:
                kind = Blockage(Code.OUTAGE, direction=direction_of(stream_id), has_passed=True)
                stream.events.add(kind, at, duration_ns=duration_ns)


def _disjoint(stalls: Stalls, stream_ids: int) -> Stalls:
    """Return the stalls sorted by stream and time. A stall that never ends hides all later ones."""
    stream_id, is_last = stream_id_of(stalls.position), stalls.frame == 0
    until_ns = np.full(stream_ids, NEVER)
    until_ns[stream_id[is_last]] = stalls.start_ns[is_last]
    stalls = replace(
        stalls,
        end_ns=np.where(is_last, stalls.end_ns, np.minimum(stalls.end_ns, until_ns[stream_id])),
    )
    order = np.lexsort((stalls.start_ns, stream_id))
    return stalls[order[(stalls.end_ns > stalls.start_ns)[order]]]


def _meeting_stalls(steps: Steps, stalls: Stalls) -> Array:
    """Return the rows of the steps during which the sender's stream may have stalled."""
    origin_ns, own = stalls.start_ns.min(initial=NEVER), position_in(steps.stream_id)
    starts = on_timeline(stalls.position, stalls.start_ns, origin_ns)
    reach = running_max(on_timeline(stalls.position, stalls.end_ns, origin_ns))
    since = on_timeline(own, np.minimum(steps.heard_ns, steps.busy_ns), origin_ns)
    until = on_timeline(own, np.maximum(steps.busy_ns, steps.due_ns), origin_ns)
    latest = np.searchsorted(starts, until, "right") - 1
    return np.flatnonzero(lookup(reach, latest, ALWAYS) >= since)


def _at_most(parts: Array, whole: Array) -> Array:
    """Trim the parts to fit the whole. Stalls can overlap where the clock went backwards."""
    return np.asarray(
        np.diff(np.minimum(np.cumsum(parts.clip(min=0), axis=1), whole[:, None]), prepend=0)
    )


def hole_times_ns(tasks: Tasks) -> Array:
    """Return how much of each command's latency one of its PDUs spent waiting behind a hole."""
    pdus, commands = tasks.pdus, tasks.commands
    held = np.flatnonzero((pdus.ready_ns > pdus.due_ns)[tasks.rows])
    rows, owner = tasks.rows[held], tasks.owner[held]
    began = commands.time_ns[owner]
    start = pdus.due_ns[rows] - began
    end = np.minimum(pdus.ready_ns[rows] - began, commands.latency_ns[owner])
    hole_ns, last_owner, reach = np.zeros(len(commands), np.int64), -1, -1
    for command, low, high in sorted(each(owner, start, end)):
        reach = reach if command == last_owner else 0
        hole_ns[command] += max(0, high - max(low, reach))
        last_owner, reach = command, max(reach, high)
    return hole_ns
