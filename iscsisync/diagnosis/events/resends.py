"""Log the commands that were lost with one connection, and sent again on a later one."""

from collections import Counter, deque
from dataclasses import dataclass

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, Table, distinct, each
from iscsisync.common.events import EventLog, Kind, Moment
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.hosts import endpoints
from iscsisync.scsi.outcomes import Outcome

# Commands are sent again right after the new login, so only those are remembered: at most
# _REMEMBERED per connection and per chunk.
_AFTER_LOGIN_NS, _CHUNKS_REMEMBERED, _REMEMBERED = 5 * 10**9, 256, 2048


class _Requests(Table):
    stream_id: Array
    frame: Array
    time_ns: Array
    raw: Array


@dataclass(eq=False, slots=True)
class _AfterLogin:
    requests: _Requests
    connections: dict[int, tuple[int, EventLog]]  # by stream ID: the initiator's address and log


class ResendLog:
    def __init__(self) -> None:
        self._after_logins: deque[_AfterLogin] = deque(maxlen=_CHUNKS_REMEMBERED)
        self._remembered = Counter[int]()  # commands, by stream ID
        self._lost: dict[tuple[int, bytes], int] = {}  # by initiator and request: the frame

    def add(self, commands: Commands, chunk: Chunk) -> None:
        self._note_lost(commands, chunk)
        self._remember_first(commands, chunk)

    def finish(self) -> None:
        for kept in self._after_logins if self._lost else ():
            columns = vars(kept.requests).values()
            for stream_id, frame, time_ns, raw in each(*columns):
                initiator, events = kept.connections[stream_id]
                if self._lost.get((initiator, _request(raw)), frame) < frame:
                    del self._lost[initiator, _request(raw)]
                    events.add(
                        Kind(Code.COMMANDS_RESENT, "after a new login"), Moment(frame, time_ns)
                    )

    def _note_lost(self, commands: Commands, chunk: Chunk) -> None:
        lost = commands[np.isin(commands.outcome, (Outcome.NO_ANSWER, Outcome.INTERRUPTED))][
            : 32 * _REMEMBERED
        ]
        for stream_id, frame, raw in each(lost.stream_id, lost.end_frame, lost.raw):
            initiator = endpoints(chunk.connection_at(stream_id))[0].address
            self._lost[initiator, _request(raw)] = min(
                frame, self._lost.get((initiator, _request(raw)), frame)
            )

    def _remember_first(self, commands: Commands, chunk: Chunk) -> None:
        stream_ids = distinct(commands.stream_id)[:_REMEMBERED].tolist()
        until_ns, connections = np.zeros(len(chunk.watermark), np.int64), {}
        for stream_id in stream_ids:
            connection = chunk.connection_at(stream_id)
            if (syn := connection.streams[0].syn) and self._remembered[stream_id] < _REMEMBERED:
                until_ns[stream_id] = syn.time_ns + _AFTER_LOGIN_NS
                connections[stream_id] = endpoints(connection)[0].address, connection.events
        rows = np.flatnonzero(commands.first_ns < until_ns[commands.stream_id])
        # The latest connections first, and in each the first commands.
        order = np.lexsort((commands.frame[rows], -until_ns[commands.stream_id[rows]]))
        if len(rows):
            requests = _Requests(
                commands.stream_id, commands.frame, commands.first_ns, commands.raw
            )
            requests = requests[rows[order[:_REMEMBERED]]]
            self._after_logins.append(_AfterLogin(requests, connections))
            self._remembered.update(requests.stream_id.tolist())
        for stream in (stream for record in chunk.ended for stream in record.streams):
            self._remembered.pop(stream.stream_id, None)


def _request(raw: bytes) -> bytes:
    """Return what stays the same when a command is sent again: its LUN and its CDB."""
    return h.build(raw[h.CDB], lun=h.read(raw, "lun") or 0)
