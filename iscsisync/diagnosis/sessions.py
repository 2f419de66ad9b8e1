"""Log what happens to each session: logins, pings, task management, and how it ends."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from iscsisync.base.columns import Array, changes, each, previous
from iscsisync.base.events import Kind, Moment, Severity
from iscsisync.dissection.dissector import Excerpt
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.framing.search.chains import FoundBy
from iscsisync.iscsi import header as h
from iscsisync.iscsi import words
from iscsisync.iscsi.header import FUNCTION_COMPLETE, NO_SUCH_TASK
from iscsisync.scsi.follower import ABORTING_FUNCTIONS
from iscsisync.scsi.sessions import Link
from iscsisync.scsi.status import Sense
from iscsisync.scsi.task import Pdu, in_sending_order
from iscsisync.tcp.positions import connection_of, direction_of, serial_difference, slot_of

_ROUTINE = h.opcode_table(h.COMMAND, h.DATA_OUT, h.DATA_IN, h.R2T, h.RESPONSE)
_PATIENCE_NS = 2 * 10**9  # for the answer to a ping or a login, when the capture ends
_PINGS_KEPT = 1024
_SKEW_FRAMES = 4096


@dataclass(eq=False, slots=True)
class _Session:
    login_balance: int = 0  # requests less responses
    last_login: Moment | None = None
    has_ended_well: bool = False  # by a logout, or by a login that the target turned down
    # By sender and tag. An answer may settle before its ping does.
    pings: dict[tuple[int, int], Moment] = field(default_factory=dict)
    answers: dict[tuple[int, int], int] = field(default_factory=dict)
    functions: dict[int, int] = field(default_factory=dict)  # task management, by tag
    window_shut_at: Moment | None = None
    window_is_wild: bool = False  # MaxCmdSN lies further back than the protocol allows
    last_gap: dict[int, int] = field(default_factory=dict)  # the frame after it, by sender


class SessionLog:
    def __init__(self) -> None:
        self._sessions: defaultdict[int, _Session] = defaultdict(_Session)  # by connection

    def add(self, excerpt: Excerpt) -> None:
        pdus = excerpt.pdus
        for pdu in in_sending_order(
            pdus, np.flatnonzero(~_ROUTINE[pdus.opcode] & pdus.shows("target_tag"))
        ):
            self._take(pdu, self._sessions[pdu.connection], excerpt.connections[pdu.connection])
        found = np.flatnonzero(pdus.found_by > FoundBy.START)
        columns = connection_of(slot_of(pdus.start[found])), pdus.opcode[found], pdus.frame[found]
        for index, opcode, frame in each(*columns):
            self._sessions[index].last_gap[h.sender_of(opcode)] = frame
        self._watch_command_window(excerpt)
        last = Moment(excerpt.last_frame, excerpt.last_ns)
        for record in excerpt.ended:
            index = connection_of(record.slot)
            session = self._sessions.pop(index, None) or _Session()
            _finish(session, excerpt.connections[index], record, last)

    def _take(self, pdu: Pdu, session: _Session, connection: Link) -> None:
        kind, opcode = None, pdu.opcode
        if opcode in h.LOGINS:
            kind = _login(pdu, session, connection)
        elif opcode in (h.NOP_OUT, h.NOP_IN):
            _ping(pdu, session)
        elif opcode == h.LOGOUT_REQUEST:
            kind = Kind("logout", words.logout_reason(pdu.function))
        elif opcode == h.LOGOUT_RESPONSE:
            session.has_ended_well = True
        elif opcode in (h.TASK_REQUEST, h.TASK_RESPONSE):
            kind = _task_management(pdu, session)
        elif opcode == h.SNACK and pdu.flags & h.SNACK_TYPE_BITS != h.DATA_ACK:
            kind = Kind("snack")
        elif opcode == h.REJECT:
            quoted = h.NAMES.get(h.opcode_of(pdu.detail)) if pdu.detail else None
            kind = Kind("reject", f"{quoted or 'a PDU'}: {words.reject_reason(pdu.response)}")
            if pdu.response == words.DATA_DIGEST_ERROR:
                connection.events.add(Kind("digest-error-reported"), pdu.at)
        elif opcode == h.ASYNC:
            said = words.async_event(pdu.read("async_event")) if pdu.is_complete else "cut short"
            sense = Sense.parse(pdu.detail)
            kind = Kind("async-message", f"{said}: {sense}" if sense else said)
        if kind:
            connection.events.add(kind, pdu.at)

    def _watch_command_window(self, excerpt: Excerpt) -> None:
        pdus = excerpt.pdus
        fields, opcode = pdus.fields, pdus.opcode
        rows = np.flatnonzero(
            np.isin(opcode, (h.NOP_IN, h.RESPONSE, h.DATA_IN, h.R2T)) & pdus.shows("max_cmd_sn")
        )
        room = serial_difference(
            fields["max_cmd_sn"][rows].astype(np.int64), fields["expected_sn"][rows]
        )
        shut, connection = room < 0, connection_of(slot_of(pdus.start[rows]))
        turns: Array = (shut != previous(shut, False)) | changes(connection)
        columns = connection[turns], room[turns], pdus.frame[rows[turns]], pdus.time_ns[rows[turns]]
        for index, commands, frame, time_ns in each(*columns):
            if commands < 0:
                session = self._sessions[index]
                session.window_shut_at = session.window_shut_at or Moment(frame, time_ns)
                session.window_is_wild = commands < -1
            elif index in self._sessions:
                _window_opens(self._sessions[index], excerpt.connections[index], time_ns)


def _login(pdu: Pdu, session: _Session, connection: Link) -> Kind | None:
    if pdu.opcode == h.LOGIN_REQUEST:
        session.login_balance, session.last_login = session.login_balance + 1, pdu.at
        return None
    session.login_balance -= 1
    login, status = connection.framing.login, pdu.read("login_status")
    if pdu.read("status_class") != h.LOGIN_SUCCESS:
        session.has_ended_well = True
        if pdu.read("status_class") != h.LOGIN_REDIRECT:
            return Kind("failed-login", words.login_status(status))
        return Kind("login-redirect", login.said("TargetAddress") or words.login_status(status))
    if not h.ends_login(pdu.flags):
        return None
    if login.is_discovery:
        return Kind("discovery")
    return Kind("login", login.said("TargetName") or "the target")


def _ping(pdu: Pdu, session: _Session) -> None:
    """Each side's ping carries a tag of its own, and the answer repeats it (section 11.18)."""
    sender = h.sender_of(pdu.opcode)
    own, other = (
        (pdu.read("target_tag"), pdu.tag) if pdu.from_target else (pdu.tag, pdu.read("target_tag"))
    )
    if other != h.NO_TAG:
        if not session.pings.pop((1 - sender, other), None):
            session.answers[1 - sender, other] = pdu.frame
    elif (
        own != h.NO_TAG
        and session.answers.pop((sender, own), -_SKEW_FRAMES) < pdu.frame - _SKEW_FRAMES
    ):
        session.pings.setdefault((sender, own), pdu.at)
    for kept in (session.pings, session.answers):
        if len(kept) > _PINGS_KEPT:
            del kept[next(iter(kept))]


def _task_management(pdu: Pdu, session: _Session) -> Kind | None:
    if pdu.opcode == h.TASK_REQUEST:
        if len(session.functions) > _PINGS_KEPT:
            del session.functions[next(iter(session.functions))]
        session.functions[pdu.tag] = pdu.function
        code = "abort" if pdu.function in ABORTING_FUNCTIONS else "task-management"
        return Kind(code, words.function(pdu.function))
    function = session.functions.pop(pdu.tag, None)
    name = "a task management function" if function is None else words.function(function)
    said = f"{name}: {words.function_response(pdu.response)}"
    is_refusal = pdu.response not in (FUNCTION_COMPLETE, NO_SUCH_TASK, h.FUNCTION_SUCCEEDED)
    return Kind("abort-refused" if is_refusal else "task-management", said)


def _window_opens(session: _Session, connection: Link, time_ns: int) -> None:
    if since := session.window_shut_at:
        duration_ns = max(0, time_ns - since.time_ns)
        kind = Kind("command-window-shut")
        if session.window_is_wild:
            kind = kind._replace(detail=", with MaxCmdSN out of range", severity=Severity.WARNING)
        connection.events.add(kind, since, duration_ns=duration_ns)
        session.window_shut_at = None


def _finish(session: _Session, connection: Link, record: ConnectionRecord, last: Moment) -> None:
    close, events = connection.close, connection.events
    until_ns = (close.at if close else last).time_ns
    _window_opens(session, connection, until_ns)
    for stream in connection.streams:
        if stream.syn and not stream.syn.is_answer:
            tries = f", after {stream.syn.tries} SYNs" * (stream.syn.tries > 1)
            events.add(Kind("connect", tries), Moment(stream.syn.frame, stream.syn.time_ns))
        if close and stream.close is close:
            _note_close(session, connection, direction_of(stream.slot))

    for (sender, _), at in session.pings.items():
        if until_ns - at.time_ns >= _PATIENCE_NS and _would_show(session, record, 1 - sender, at):
            kind = Kind("unanswered-ping", h.SENDERS[sender])
            events.add(kind, at, duration_ns=until_ns - at.time_ns)
    at_login = all(opcode in h.LOGINS for s in record.streams for opcode in s.counts.opcodes)
    if session.login_balance > 0 and session.last_login and at_login and not record.login.succeeded:
        waited_ns = until_ns - session.last_login.time_ns
        heard = any(s.sender == h.INITIATOR and s.counters.acked for s in record.streams)
        if (close or waited_ns >= _PATIENCE_NS) and heard:
            events.add(Kind("login-unanswered"), session.last_login, duration_ns=max(0, waited_ns))


def _would_show(session: _Session, record: ConnectionRecord, sender: int, since: Moment) -> bool:
    """Whether the capture would have that side's answer, had it come."""
    return any(
        stream.sender == sender
        and (stream.lost_bytes or stream.framed_until >= stream.end)
        and (stream.lost_bytes or session.last_gap.get(sender, 0) < since.frame)
        for stream in record.streams
    )


def _note_close(session: _Session, connection: Link, direction: int) -> None:
    close = connection.close
    assert close is not None
    is_routine = session.has_ended_well or connection.framing.login.is_discovery
    if close.is_reset and not session.has_ended_well:
        kind = Kind("reset", "", direction, Severity.NOTE if is_routine else None)
    elif is_routine:
        kind = Kind("close", "resets" if close.is_reset else "closes", direction)
    else:
        kind = Kind("connection-closed", "", direction)
    connection.events.add(kind, close.at)
