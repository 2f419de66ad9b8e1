"""Gather each chunk's PDUs into commands.

No partial state is carried between chunks. The PDUs of open tasks are simply kept, and are followed
again from the start together with the next chunk's.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from iscsisync.common import limits
from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER, Array, changes, distinct, following, grown
from iscsisync.common.events import Moment
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import DigestCheck
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.commands import Matches, Tasks, commands_of
from iscsisync.scsi.fast_path import (
    cut_off_alike,
    queued_commands,
    take_ordinary,
    task_keys,
    without_commands,
)
from iscsisync.scsi.follower import Follower
from iscsisync.scsi.gaps import Gaps
from iscsisync.scsi.hosts import Logins
from iscsisync.scsi.outcomes import Circumstances, Ending, Outcome, ending_of
from iscsisync.scsi.task import Task, in_sending_order
from iscsisync.scsi.timeouts import QUICK_NS
from iscsisync.scsi.units import Units
from iscsisync.tcp.analysis.mtu import LARGE_BYTES
from iscsisync.tcp.positions import connection_of, direction_of, peer_of, stream_id_of

_TAGGED = h.opcode_table(h.COMMAND, h.DATA_OUT, h.SNACK, h.DATA_IN, h.R2T, h.RESPONSE)
_MANAGING = h.opcode_table(h.TASK_REQUEST, h.TASK_RESPONSE, h.REJECT)
_BAD_DIGESTS_KEPT = 256


class _Followed(NamedTuple):
    """The follower's result for some PDUs. The last three fields are rows of the PDU table."""

    matches: Matches  # the tasks that have ended
    members: Array
    kept: Array  # PDUs of open tasks, to be followed again
    orphans: Array  # PDUs with no known command


class TaskTracker:
    def __init__(self) -> None:
        self._open = TimedPdus.empty()
        self._gaps, self._logins, self.units = Gaps(), Logins(), Units()
        # By connection:
        self._slowest_ns = self._last_answered = np.zeros(0, np.int64)
        self._last_frame = self._last_ns = self._flowed_ns = np.zeros(0, np.int64)
        self._bad_digests: defaultdict[int, list[int]] = defaultdict(list)  # by stream ID
        self._ignoring_cmd_sn: set[int] = set()

    def follow(self, chunk: Chunk) -> Tasks:
        """Return the commands that have ended by this chunk."""
        watermark = np.minimum(chunk.watermark[0::2], chunk.watermark[1::2])
        new_gaps = self._gaps.add(chunk.pdus, len(chunk.watermark))
        self._take_note(chunk, len(watermark))
        pdus = TimedPdus.concat([self._open, chunk.pdus])
        opcode, has_tag = pdus.opcode, pdus.shows("tag")
        tagged = np.flatnonzero(_TAGGED[opcode] & has_tag)
        managing = np.flatnonzero(_MANAGING[opcode] & has_tag)

        ordinary = take_ordinary(pdus, tagged, self._gaps, watermark, self._troubled(chunk))
        self._note_answers(pdus, ordinary.matches.command, ordinary.matches.status)
        others = np.append(ordinary.others, managing)
        due = _due(chunk, pdus, others, watermark)
        ended = [connection_of(record.stream_id) for record in chunk.ended]
        behind, first = queued_commands(pdus, others[due], ended)
        followed = self._follow(chunk, pdus, others[due & ~np.isin(others, behind)], watermark)
        cut_off, behind = cut_off_alike(followed.matches, behind, first)
        rest = self._follow(chunk, pdus, behind, watermark)
        self._open = pdus[distinct(others[~due], followed.kept)]
        np.minimum.at(watermark, connection_of(stream_id_of(self._open.start)), self._open.frame)

        matches = Matches.concat([ordinary.matches, followed.matches, cut_off, rest.matches])
        rows = np.concatenate([ordinary.members, followed.members, cut_off.command, rest.members])
        owner = np.repeat(np.arange(len(matches)), matches.sizes)
        commands = commands_of(pdus, matches, rows, owner, chunk.clock_steps)
        tasks = Tasks(
            commands,
            pdus,
            rows,
            owner,
            followed.orphans,
            new_gaps,
            self._gaps.last_frame.copy(),
            watermark,
            self._flowed_ns.copy(),
        )
        commands.device = self.units.learn(tasks, chunk.connections)
        self._forget(chunk, watermark)
        return tasks

    def _take_note(self, chunk: Chunk, connections: int) -> None:
        self._slowest_ns, self._last_answered, self._last_frame, self._last_ns = (
            grown(column, connections)
            for column in (self._slowest_ns, self._last_answered, self._last_frame, self._last_ns)
        )
        pdus, self._flowed_ns = chunk.pdus, grown(self._flowed_ns, connections)
        rows = np.flatnonzero(pdus.end - pdus.start >= LARGE_BYTES)
        rows = rows[following(changes(stream_id_of(pdus.start[rows])), True)]
        np.maximum.at(
            self._flowed_ns, connection_of(stream_id_of(pdus.start[rows])), pdus.last_ns[rows]
        )
        self._logins.add(chunk)
        last = np.flatnonzero(following(changes(stream_id_of(pdus.start)), True))
        connection = connection_of(stream_id_of(pdus.start[last]))
        np.maximum.at(self._last_frame, connection, pdus.frame[last])
        np.maximum.at(self._last_ns, connection, pdus.time_ns[last])
        bad = pdus.start[pdus.data_digest == DigestCheck.BAD].tolist()
        for position in sorted(bad + chunk.bad_headers):
            own = self._bad_digests[stream_id_of(position)]
            own[:] = [*own, position][-_BAD_DIGESTS_KEPT:]

    def _troubled(self, chunk: Chunk) -> Array:
        """Return a mask of the connections whose initiator may have dropped a complete answer."""
        troubled = np.zeros(len(self._last_frame), bool)
        troubled[[*map(connection_of, self._bad_digests), *self._ignoring_cmd_sn]] = True
        cut_short = [
            connection_of(record.stream_id)
            for record in chunk.ended
            for stream in record.streams
            if stream.undelivered_from < stream.framed_until and stream.sender == h.TARGET
        ]
        troubled[cut_short] = True
        return troubled

    def _note_answers(self, pdus: TimedPdus, commands: Array, statuses: Array) -> None:
        connection = connection_of(stream_id_of(pdus.start[commands]))
        latency_ns = pdus.ready_ns[statuses] - pdus.last_ns[commands]
        np.maximum.at(self._slowest_ns, connection, latency_ns)
        np.maximum.at(self._last_answered, connection, pdus.frame[commands])

    def _follow(self, chunk: Chunk, pdus: TimedPdus, rows: Array, watermark: Array) -> _Followed:
        is_orphan = without_commands(pdus, rows)
        records = in_sending_order(pdus, rows[~is_orphan])
        follower = Follower(records, self._gaps, chunk.connections, self._ignoring_cmd_sn)
        answers = [(task.command.row, task.status.row) for task in follower.tasks if task.status]
        self._note_answers(pdus, *np.array(answers, np.int64).reshape(-1, 2).T)

        ended = {connection_of(record.stream_id): record for record in chunk.ended}
        around = {
            stream_id: self._circumstances(
                chunk, stream_id, watermark, ended.get(connection_of(stream_id))
            )
            for stream_id in {task.allegiance for task in follower.tasks}
        }
        too_old = np.median(pdus.frame[rows]) if len(rows) > limits.OPEN_TASK_PDUS else 0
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
        orphans = np.array([pdu.row for pdu in follower.orphans], np.int64)
        orphans = np.sort(np.append(orphans, rows[is_orphan]))
        frame, connection = pdus.frame[orphans], connection_of(stream_id_of(pdus.start[orphans]))
        is_final = (frame < watermark[connection]) | (frame <= too_old)
        members = np.array([pdu.row for task, _ in done for pdu in task.members], np.int64)
        waiting = np.append(np.array(kept, np.int64), orphans[~is_final])
        return _Followed(_matches(done), members, waiting, orphans[is_final])

    def _circumstances(
        self, chunk: Chunk, stream_id: int, watermark: Array, record: ConnectionRecord | None
    ) -> Circumstances:
        """Return what is known of the connection whose initiator sends on this stream."""
        index = connection_of(stream_id)
        around = Circumstances(
            watermark=int(watermark[index]),
            slowest_ns=int(self._slowest_ns[index]),
            last_answered_frame=int(self._last_answered[index]),
            bad_digests=self._bad_digests.get(peer_of(stream_id), []),
            expected_stat_sn=self._gaps.expected_sn(stream_id),
            ignores_cmd_sn=index in self._ignoring_cmd_sn,
            blur_ns=int(chunk.blur_ns[stream_id]),
        )
        if record is None:
            return around
        connection = chunk.connections[index]
        answers = connection.streams[direction_of(peer_of(stream_id))]
        around.end = Moment(chunk.last_frame, chunk.last_ns)
        last = Moment(int(self._last_frame[index]), int(self._last_ns[index]))
        around.replaced_at = self._logins.replaced_at(connection, last)
        closed_at = connection.close.at if connection.close else None
        around.dropped_at = min(filter(None, (closed_at, around.replaced_at)), default=None)
        around.undelivered_from = answers.undelivered_from
        around.flowed_until_ns = int(self._flowed_ns[index])
        around.has_logged_out = any(
            h.LOGOUT_RESPONSE in stream.counts.opcodes for stream in record.streams
        )
        around.is_stuck = any(stream.is_stuck for stream in connection.streams)
        around.hides_tail = not any(
            stream.stream_id == answers.stream_id and not stream.hides_tail
            for stream in record.streams
        )
        # A host does not leave a connection silently, so the capture must lack its close.
        around.hides_close = not closed_at and around.replaced_at is not None
        around.hides_tail |= not around.dropped_at and self._logins.goes_on_elsewhere(
            connection, last
        )
        outages = record.events.of(Code.OUTAGE)
        around.blocked_until_ns = max((event.span.until_ns for event in outages), default=0)
        shut_windows = (
            event.span.until_ns
            for event in record.events.of(Code.ZERO_WINDOW)
            if event.kind.direction == direction_of(stream_id) and event.longest_ns >= QUICK_NS
        )
        around.window_shut_until_ns = max(shut_windows, default=0)
        return around

    def _forget(self, chunk: Chunk, open_since: Array) -> None:
        ended = [connection_of(record.stream_id) for record in chunk.ended]
        stream_ids = [
            stream_id
            for record in chunk.ended
            for stream_id in (record.stream_id, peer_of(record.stream_id))
        ]
        self._gaps.forget(np.repeat(open_since.clip(max=chunk.last_frame), 2), stream_ids)
        self._slowest_ns[ended] = self._last_answered[ended] = 0
        self._last_frame[ended] = self._last_ns[ended] = self._flowed_ns[ended] = 0
        self._ignoring_cmd_sn.difference_update(ended)
        for stream_id in stream_ids:
            self._bad_digests.pop(stream_id, None)


def _due(chunk: Chunk, pdus: TimedPdus, rows: Array, watermark: Array) -> Array:
    """Return a mask of the rows on connections where a task may be over. The rest can wait."""
    opcode, connection = pdus.opcode[rows], connection_of(stream_id_of(pdus.start[rows]))
    # a task request reaches other connections too
    if len(rows) > limits.OPEN_TASK_PDUS or h.TASK_REQUEST in opcode:
        return np.ones(len(rows), bool)
    key = task_keys(pdus, rows)
    tags, commands = np.unique(key[opcode == h.COMMAND], return_counts=True)
    is_in_flight = np.isin(key, tags[commands == 1]) & ~pdus.has_status[rows] & _TAGGED[opcode]
    due = np.zeros(len(watermark), bool)
    due[connection[~is_in_flight & (pdus.frame[rows] < watermark[connection])]] = True
    due[[connection_of(record.stream_id) for record in chunk.ended]] = True
    return np.asarray(due[connection])


def _matches(done: list[tuple[Task, Ending]]) -> Matches:
    rows = [
        (
            task.command.row,
            task.status.row if task.status else -1,
            len(task.members),
            ending.outcome,
            *(ending.waited_until or (0, 0)),
            *ending.over_at,
            task.given_up.frame if task.given_up else NEVER,
            ending.lacks_data,
        )
        for task, ending in done
    ]
    return Matches(*np.array(rows, np.int64).reshape(-1, len(Matches.__dataclass_fields__)).T)
