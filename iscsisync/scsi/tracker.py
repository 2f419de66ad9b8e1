"""Gather each excerpt's PDUs into commands.

Nothing is half done between excerpts: the PDUs of tasks that are not over are simply kept, and are
followed again from the start together with the next excerpt's.
"""

from collections import defaultdict

import numpy as np

from iscsisync.base import limits
from iscsisync.base.columns import (
    NEVER,
    Array,
    changes,
    distinct,
    following,
    grown,
    is_among,
)
from iscsisync.base.events import Moment
from iscsisync.dissection.dissector import Excerpt
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.dissection.timestamps import TimedPdus
from iscsisync.framing.log import Verdict
from iscsisync.iscsi import header as h
from iscsisync.scsi.commands import Matches, Tasks, commands_of
from iscsisync.scsi.devices import Devices
from iscsisync.scsi.follower import Follower
from iscsisync.scsi.gaps import Gaps
from iscsisync.scsi.in_flight import commands_in_flight, queued_commands
from iscsisync.scsi.ordinary import Ordinary, find_ordinary, task_keys
from iscsisync.scsi.outcomes import Circumstances, Ending, Outcome, ending_of
from iscsisync.scsi.sessions import Logins
from iscsisync.scsi.task import Task, in_sending_order
from iscsisync.tcp.positions import connection_of, direction_of, peer_of, slot_of

_TAGGED = np.isin(np.arange(64), (h.COMMAND, h.DATA_OUT, h.SNACK, h.DATA_IN, h.R2T, h.RESPONSE))
_MANAGING = np.isin(np.arange(64), (h.TASK_REQUEST, h.TASK_RESPONSE, h.REJECT))
_BAD_DIGESTS_KEPT = 256


class TaskTracker:
    def __init__(self, *, shortcut: bool = True) -> None:
        self._shortcut = shortcut
        self._open = TimedPdus.empty()
        self._gaps, self._logins, self._devices = Gaps(), Logins(), Devices()
        # By connection:
        self._slowest_ns = self._last_answered = np.zeros(0, np.int64)
        self._last_frame = self._last_ns = np.zeros(0, np.int64)
        self._bad_digests: defaultdict[int, list[int]] = defaultdict(list)  # by slot
        self._ignoring_cmd_sn: set[int] = set()

    def follow(self, excerpt: Excerpt) -> Tasks:
        horizon = np.minimum(excerpt.horizon[0::2], excerpt.horizon[1::2])
        new_gaps = self._gaps.add(excerpt.pdus, len(excerpt.horizon))
        self._take_note(excerpt, len(horizon))
        pdus = TimedPdus.concat([self._open, excerpt.pdus])
        opcode, has_tag = pdus.opcode, pdus.shows(20)

        tagged = np.flatnonzero(_TAGGED[opcode] & has_tag)
        troubled = self._troubled(excerpt, len(horizon))
        ordinary = find_ordinary(pdus, tagged, self._gaps, horizon, troubled)
        self._note_answers(pdus, ordinary.commands, ordinary.statuses)
        managing = np.flatnonzero(_MANAGING[opcode] & has_tag)
        others = np.concatenate([ordinary.others, managing])
        connection = connection_of(slot_of(pdus.start[others]))
        due = self._due(excerpt, connection, np.append(ordinary.may_be_over, managing >= 0))
        due |= np.any(opcode[managing] == h.TASK_REQUEST)  # it may reach to other connections

        in_flight = commands_in_flight(pdus, others[due & self._shortcut])
        ended = [connection_of(record.slot) for record in excerpt.ended]
        has_ended = is_among(connection_of(slot_of(pdus.start[in_flight])), ended)
        if len(others) <= limits.OPEN_TASK_PDUS:
            due &= ~is_among(others, in_flight[~has_ended])
        queued, first = queued_commands(pdus, in_flight[has_ended])
        rows = others[due & ~is_among(others, queued)]
        done, kept, orphans = self._follow(excerpt, pdus, rows, horizon, others)
        is_cut_off = is_among(
            first, [task.command.row for task, end in done if end.outcome is Outcome.CAPTURE_END]
        )
        if not is_cut_off.all():
            done += self._follow(excerpt, pdus, queued[~is_cut_off], horizon, others)[0]
        self._open = pdus[distinct(others[~due], kept)]
        np.minimum.at(horizon, connection_of(slot_of(self._open.start)), self._open.frame)

        members = [[pdu.row for pdu in task.members] for task, _ in done]
        cut_off = _cut_off(queued[is_cut_off], excerpt)
        matches = Matches.concat([_plain(pdus, ordinary), _matches(done, members), cut_off])
        rows = np.array([row for own in members for row in own], np.int64)
        rows = np.concatenate([ordinary.members, rows, cut_off.command])
        owner = np.repeat(np.arange(len(matches)), matches.sizes)
        commands = commands_of(pdus, matches, rows, owner, excerpt.clock_steps)
        tasks = Tasks(commands, pdus, rows, owner, orphans, new_gaps, horizon)
        commands.device = self._devices.types(tasks, excerpt.connections)
        self._forget(excerpt, horizon)
        return tasks

    def _take_note(self, excerpt: Excerpt, connections: int) -> None:
        self._slowest_ns, self._last_answered, self._last_frame, self._last_ns = (
            grown(column, connections)
            for column in (self._slowest_ns, self._last_answered, self._last_frame, self._last_ns)
        )
        pdus = excerpt.pdus
        self._logins.add(excerpt)
        last = np.flatnonzero(following(changes(slot_of(pdus.start)), True))
        connection = connection_of(slot_of(pdus.start[last]))
        np.maximum.at(self._last_frame, connection, pdus.frame[last])
        np.maximum.at(self._last_ns, connection, pdus.time_ns[last])
        bad = pdus.start[pdus.data_digest == Verdict.BAD].tolist()
        for position in sorted(bad + excerpt.bad_headers):
            own = self._bad_digests[slot_of(position)]
            own[:] = [*own, position][-_BAD_DIGESTS_KEPT:]

    def _troubled(self, excerpt: Excerpt, connections: int) -> Array:
        """The connections on which even a whole answer may not have reached the initiator."""
        troubled = np.full(connections, not self._shortcut)
        troubled[[*map(connection_of, self._bad_digests), *self._ignoring_cmd_sn]] = True
        cut_short = [
            connection_of(record.slot)
            for record in excerpt.ended
            for stream in record.streams
            if stream.undelivered_from < stream.framed_until and stream.sender == h.TARGET
        ]
        troubled[cut_short] = True
        return troubled

    def _note_answers(self, pdus: TimedPdus, commands: Array, statuses: Array) -> None:
        connection = connection_of(slot_of(pdus.start[commands]))
        latency_ns = pdus.ready_ns[statuses] - pdus.last_ns[commands]
        np.maximum.at(self._slowest_ns, connection, latency_ns)
        np.maximum.at(self._last_answered, connection, pdus.frame[commands])

    def _due(self, excerpt: Excerpt, connection: Array, may_be_over: Array) -> Array:
        """A mask of the PDUs to follow now. Commands that are merely in flight can wait."""
        if len(connection) > limits.OPEN_TASK_PDUS:
            return np.ones(len(connection), bool)
        due = np.zeros(len(self._last_frame), bool)
        due[connection[may_be_over]] = True
        due[[connection_of(record.slot) for record in excerpt.ended]] = True
        return np.asarray(due[connection])

    def _follow(
        self, excerpt: Excerpt, pdus: TimedPdus, rows: Array, horizon: Array, waiting: Array
    ) -> tuple[list[tuple[Task, Ending]], Array, Array]:
        """The tasks that are over; the rows to keep; and the rows that belong to no command."""
        is_alone = _has_no_command(pdus, rows) & self._shortcut
        follower = Follower(
            in_sending_order(pdus, rows[~is_alone]),
            self._gaps,
            excerpt.connections,
            self._ignoring_cmd_sn,
        )
        answers = [(task.command.row, task.status.row) for task in follower.tasks if task.status]
        self._note_answers(pdus, *np.array(answers, np.int64).reshape(-1, 2).T)

        ended = {connection_of(record.slot): record for record in excerpt.ended}
        around = {
            slot: self._circumstances(excerpt, slot, horizon, ended.get(connection_of(slot)))
            for slot in {task.allegiance for task in follower.tasks}
        }
        too_old = np.median(pdus.frame[waiting]) if len(waiting) > limits.OPEN_TASK_PDUS else 0
        done, kept = [], list[int]()
        for task in follower.tasks:
            ending = ending_of(task, around[task.allegiance], self._gaps)
            if not ending and (task.command.frame <= too_old or task.command.connection in ended):
                ending = Ending(Outcome.GAP, None)
            if ending:
                done.append((task, ending))
            else:
                kept += [
                    pdu.row for pdu in (*task.members, *task.related) if pdu.connection not in ended
                ]
        orphans = np.append(
            np.array([pdu.row for pdu in follower.orphans], np.int64), rows[is_alone]
        )
        frame, connection = pdus.frame[orphans], connection_of(slot_of(pdus.start[orphans]))
        is_final = (frame < horizon[connection]) | (frame <= too_old)
        return done, np.append(np.array(kept, np.int64), orphans[~is_final]), orphans[is_final]

    def _circumstances(
        self, excerpt: Excerpt, slot: int, horizon: Array, record: ConnectionRecord | None
    ) -> Circumstances:
        """`slot` is the initiator's."""
        index = connection_of(slot)
        around = Circumstances(
            horizon=int(horizon[index]),
            slowest_ns=int(self._slowest_ns[index]),
            last_answered_frame=int(self._last_answered[index]),
            bad_digests=self._bad_digests.get(peer_of(slot), []),
            expected_stat_sn=self._gaps.expected_sn(slot),
            ignores_cmd_sn=index in self._ignoring_cmd_sn,
        )
        if record is None:
            return around
        connection = excerpt.connections[index]
        answers = connection.streams[direction_of(peer_of(slot))]
        around.end = Moment(excerpt.last_frame, excerpt.last_ns)
        around.replaced_at = self._logins.replaced_at(
            connection, Moment(int(self._last_frame[index]), int(self._last_ns[index]))
        )
        closed_at = connection.close.at if connection.close else None
        around.dropped_at = min(filter(None, (closed_at, around.replaced_at)), default=None)
        around.undelivered_from = answers.undelivered_from
        around.is_stuck = any(stream.is_stuck for stream in connection.streams)
        around.hides_tail = not any(
            stream.slot == answers.slot
            and stream.framed_until >= min(stream.end, stream.undelivered_from)
            for stream in record.streams
        )
        return around

    def _forget(self, excerpt: Excerpt, open_since: Array) -> None:
        ended = [connection_of(record.slot) for record in excerpt.ended]
        slots = [slot for record in excerpt.ended for slot in (record.slot, peer_of(record.slot))]
        self._gaps.forget(np.repeat(open_since.clip(max=excerpt.last_frame), 2), slots)
        self._slowest_ns[ended] = self._last_answered[ended] = 0
        self._last_frame[ended] = self._last_ns[ended] = 0
        self._ignoring_cmd_sn.difference_update(ended)
        for slot in slots:
            self._bad_digests.pop(slot, None)


def _has_no_command(pdus: TimedPdus, rows: Array) -> Array:
    """A mask of data and answers whose tag no command has: the follower would give them to none."""
    opcode, key = pdus.opcode[rows], task_keys(pdus, rows)
    is_claimed = is_among(key, key[opcode == h.COMMAND])
    may_be_reassigned = np.any(opcode == h.TASK_REQUEST)
    return np.asarray(_TAGGED[opcode] & (opcode != h.SNACK) & ~is_claimed & ~may_be_reassigned)


def _plain(pdus: TimedPdus, ordinary: Ordinary) -> Matches:
    nothing = np.zeros(len(ordinary.commands), np.int64)
    return Matches(
        command=ordinary.commands,
        status=ordinary.statuses,
        sizes=ordinary.sizes,
        outcome=nothing + Outcome.ANSWERED,
        until_frame=nothing,
        until_ns=nothing,
        over_frame=pdus.frame[ordinary.statuses],
        over_ns=pdus.time_ns[ordinary.statuses],
        reused_frame=ordinary.reused_frame,
    )


def _cut_off(commands: Array, excerpt: Excerpt) -> Matches:
    nothing = np.zeros(len(commands), np.int64)
    return Matches(
        command=commands,
        status=nothing - 1,
        sizes=nothing + 1,
        outcome=nothing + Outcome.CAPTURE_END,
        until_frame=nothing + excerpt.last_frame,
        until_ns=nothing + excerpt.last_ns,
        over_frame=nothing + NEVER,
        over_ns=nothing + NEVER,
        reused_frame=nothing + NEVER,
    )


def _matches(done: list[tuple[Task, Ending]], members: list[list[int]]) -> Matches:
    rows = [
        (
            task.command.row,
            task.status.row if task.status else -1,
            len(own),
            ending.outcome,
            *(ending.waited_until or (0, 0)),
            *ending.over_at,
            task.given_up.frame if task.given_up else NEVER,
        )
        for (task, ending), own in zip(done, members, strict=True)
    ]
    return Matches(*np.array(rows, np.int64).reshape(-1, len(Matches.__dataclass_fields__)).T)
