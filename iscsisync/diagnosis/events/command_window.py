"""Log the times in which a target's command window was closed (RFC 7143 section 4.2.2.1).

The window belongs to the session: a PDU on any of its connections opens it for all. Only their
logins show which connections share a session.
"""

from typing import NamedTuple

import numpy as np

from iscsisync.common.codes import Code, Severity
from iscsisync.common.columns import changes, distinct, each, previous
from iscsisync.common.events import EventLog, Kind, Moment
from iscsisync.iscsi import header as h
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.hosts import session_of
from iscsisync.tcp.positions import connection_of, serial_difference, stream_id_of

_SHOW_WINDOW = (h.NOP_IN, h.RESPONSE, h.DATA_IN, h.R2T)


class _Shut(NamedTuple):
    since: Moment
    events: EventLog  # the log of the connection that closed the window
    is_wild: bool  # MaxCmdSN lies further back than the protocol allows


class CommandWindows:
    def __init__(self) -> None:
        self._shut: dict[object, _Shut] = {}  # by session

    def add(self, chunk: Chunk) -> None:
        pdus = chunk.pdus
        rows = np.flatnonzero(np.isin(pdus.opcode, _SHOW_WINDOW) & pdus.shows("max_cmd_sn"))
        max_cmd_sn = pdus.fields["max_cmd_sn"][rows].astype(np.int64)
        room = serial_difference(max_cmd_sn, pdus.fields["expected_sn"][rows])
        if not (self._shut or np.any(room < 0)):
            return
        connection = connection_of(stream_id_of(pdus.start[rows]))
        sessions = {
            index: session_of(chunk.connections[index]) for index in distinct(connection).tolist()
        }
        leaders = {session: index for index, session in sessions.items()}
        leader = np.zeros(len(chunk.connections), np.int64)
        leader[list(sessions)] = [leaders[session] for session in sessions.values()]

        # MaxCmdSN only grows, so a lower one that comes later on another connection is stale.
        order = np.lexsort((pdus.frame[rows], leader[connection]))
        is_first = changes(leader[connection[order]])
        is_stale = serial_difference(max_cmd_sn[order], previous(max_cmd_sn[order], 0)) < 0
        order = order[is_first | ~(is_stale & changes(connection[order]))]
        is_shut = room[order] < 0
        turns = order[(is_shut != previous(is_shut, False)) | changes(leader[connection[order]])]
        columns = connection[turns], room[turns], pdus.frame[rows[turns]], pdus.time_ns[rows[turns]]
        for index, commands, frame, time_ns in each(*columns):
            if commands < 0:
                events = chunk.connections[index].events
                shut = _Shut(Moment(frame, time_ns), events, is_wild=commands < -1)
                self._shut.setdefault(sessions[index], shut)
            else:
                self._open(sessions[index], time_ns)

    def end(self, index: int, chunk: Chunk, time_ns: int) -> None:
        """Log a window that was still closed when the connection that closed it ended."""
        if self._shut:
            session = session_of(chunk.connections[index])
            shut = self._shut.get(session)
            if shut and shut.events is chunk.connections[index].events:
                self._open(session, time_ns)

    def _open(self, session: object, time_ns: int) -> None:
        shut = self._shut.pop(session, None)
        if shut:
            kind = Kind(Code.COMMAND_WINDOW_SHUT)
            if shut.is_wild:
                kind = Kind(kind.code, ", with MaxCmdSN out of range", None, Severity.WARNING)
            shut.events.add(kind, shut.since, duration_ns=max(0, time_ns - shut.since.time_ns))
