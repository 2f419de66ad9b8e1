"""Log what happens to each session: logins, pings, task management, and how it ends."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import Kind, Moment
from iscsisync.common.text import first_few
from iscsisync.diagnosis.events.command_numbers import CommandNumbers
from iscsisync.diagnosis.events.command_window import CommandWindows
from iscsisync.diagnosis.events.rules import RuleChecker, log_login_rules
from iscsisync.iscsi import descriptions
from iscsisync.iscsi import header as h
from iscsisync.iscsi.descriptions import LoginStatus
from iscsisync.iscsi.header import FUNCTION_COMPLETE, NO_SUCH_TASK
from iscsisync.iscsi.login import values_in
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.follower import ABORTING_FUNCTIONS
from iscsisync.scsi.hosts import IscsiConnection
from iscsisync.scsi.status import Sense
from iscsisync.scsi.task import Pdu, in_sending_order
from iscsisync.scsi.timeouts import QUICK_NS
from iscsisync.tcp.endpoints import parse_portal
from iscsisync.tcp.positions import connection_of, direction_of
from iscsisync.tcp.stream import Close

_ROUTINE = h.opcode_table(h.COMMAND, h.DATA_OUT, h.DATA_IN, h.R2T, h.RESPONSE)
_TIMEOUT_NS = 2 * 10**9  # the wait for a ping's or a login's answer that counts as too long
_LOGOUTS = (h.LOGOUT_REQUEST, h.LOGOUT_RESPONSE)
_PINGS_KEPT = 1024  # the most pings, or task management requests, to remember
_SKEW_FRAMES = 4096  # the most by which a mirror records an answer before its ping


@dataclass(frozen=True, slots=True, kw_only=True)
class FailedLogin(Kind):
    """The event that the target refused a login."""

    status: LoginStatus


@dataclass(frozen=True, slots=True, kw_only=True)
class PortalsGiven(Kind):
    """The event that a target gave out addresses, in a discovery or a redirect."""

    portals: frozenset[Endpoint]  # the values of TargetAddress that are IP addresses


@dataclass(eq=False, slots=True)
class _Session:
    login_balance: int = 0  # requests less responses
    last_login: Moment | None = None
    has_ended_well: bool = False  # by a logout, or by a login that the target refused
    # These are keyed by sender and tag. An answer may become final before its ping does.
    pings: dict[tuple[int, int], Pdu] = field(default_factory=dict)
    answers: dict[tuple[int, int], int] = field(default_factory=dict)
    functions: dict[int, int] = field(default_factory=dict)  # task management, by tag
    has_cut_login: bool = False  # the capture lacks the status of some response
    asked_to_log_out: bool = False
    named_targets: bool = False  # in a discovery session
    listed_at: Moment | None = None  # when its list of targets ended


class SessionLog:
    def __init__(self) -> None:
        self._sessions: defaultdict[int, _Session] = defaultdict(_Session)  # by connection
        self._windows, self._numbers, self._rules = (
            CommandWindows(),
            CommandNumbers(),
            RuleChecker(),
        )

    def add(self, chunk: Chunk, tasks: Tasks) -> None:
        pdus = chunk.pdus
        rows = np.flatnonzero(~_ROUTINE[pdus.opcode])
        is_readable = pdus.shows("target_tag")[rows] | np.isin(pdus.opcode[rows], _LOGOUTS)
        for pdu in in_sending_order(pdus, rows[is_readable]):
            self._take(pdu, self._sessions[pdu.connection], chunk.connections[pdu.connection])
        self._windows.add(chunk)
        self._numbers.add(chunk, tasks.commands)
        self._rules.add(chunk, tasks)
        for record in chunk.ended:
            index = connection_of(record.stream_id)
            session = self._sessions.pop(index, None) or _Session()
            connection = chunk.connections[index]
            until_ns = connection.close.at.time_ns if connection.close else chunk.last_ns
            self._windows.end(index, chunk, until_ns)
            _note_ends(session, connection, record)
            _note_pings(session, record, until_ns, tasks, int(chunk.blur_ns[record.stream_id]))
            _note_login_end(session, connection, record, until_ns)
            if session.last_login:
                log_login_rules(record, session.last_login)

    def _take(self, pdu: Pdu, session: _Session, connection: IscsiConnection) -> None:
        kind, opcode = None, pdu.opcode
        if opcode in h.LOGINS:
            kind = _login(pdu, session, connection)
        elif opcode in (h.NOP_OUT, h.NOP_IN):
            _ping(pdu, session, connection)
        elif opcode == h.LOGOUT_REQUEST:
            session.asked_to_log_out = True
            kind = Kind(Code.LOGOUT, descriptions.logout_reason(pdu.function))
        elif opcode == h.LOGOUT_RESPONSE:
            session.has_ended_well = True
        elif opcode == h.TEXT_RESPONSE:
            session.named_targets |= pdu.data_length > 0
            session.listed_at = pdu.at if pdu.flags & h.FINAL else None
            if portals := _portals(values_in(pdu.detail or b"", "TargetAddress")):
                kind = PortalsGiven(
                    Code.PORTALS_LISTED, first_few(sorted(map(str, portals)), 4), portals=portals
                )
        elif opcode in (h.TASK_REQUEST, h.TASK_RESPONSE):
            kind = _task_management(pdu, session)
        elif opcode == h.SNACK and pdu.flags & h.SNACK_TYPE_BITS != h.DATA_ACK:
            kind = Kind(Code.SNACK)
        elif opcode == h.REJECT:
            quoted = h.NAMES.get(h.opcode_of(pdu.detail)) if pdu.detail else None
            reason = descriptions.reject_reason(pdu.response)
            severity = Severity.NOTE if reason.is_routine else None
            kind = Kind(Code.REJECT, f"{quoted or 'a PDU'}: {reason.words}", None, severity)
            if pdu.response == descriptions.DATA_DIGEST_ERROR:
                connection.events.add(Kind(Code.DIGEST_ERROR_REPORTED), pdu.at)
        elif opcode == h.ASYNC:
            said = (
                descriptions.async_event(pdu.read("async_event"))
                if pdu.is_complete
                else "cut short"
            )
            sense = Sense.parse(pdu.detail)
            is_a_move = pdu.is_complete and pdu.read("async_event") == h.ASKS_FOR_LOGOUT
            severity = Severity.NOTE if is_a_move else None
            kind = Kind(Code.ASYNC_MESSAGE, f"{said}: {sense}" if sense else said, None, severity)
        if kind:
            connection.events.add(kind, pdu.at)


def _login(pdu: Pdu, session: _Session, connection: IscsiConnection) -> Kind | None:
    if pdu.opcode == h.LOGIN_REQUEST:
        session.login_balance, session.last_login = session.login_balance + 1, pdu.at
        return None
    session.login_balance -= 1
    if not pdu.is_complete:
        session.has_cut_login = True
        return None
    login, status = connection.framing.login, descriptions.login_status(pdu.read("login_status"))
    if pdu.read("status_class") != h.LOGIN_SUCCESS:
        session.has_ended_well = True
        if pdu.read("status_class") != h.LOGIN_REDIRECT:
            name = login.said("TargetName") if status.is_about_target else None
            return FailedLogin(
                Code.FAILED_LOGIN,
                f"{status.words} for {name}" if name else status.words,
                status=status,
            )
        address = login.said("TargetAddress")
        return PortalsGiven(
            Code.LOGIN_REDIRECT, address or status.words, portals=_portals([address or ""])
        )
    if not h.ends_login(pdu.flags):
        return None
    if login.is_discovery:
        return Kind(Code.DISCOVERY)
    return Kind(Code.LOGIN, login.said("TargetName") or "the target")


def _portals(addresses: Iterable[str]) -> frozenset[Endpoint]:
    """Return the portals that some values of TargetAddress name by their IP addresses."""
    return frozenset(filter(None, map(parse_portal, addresses)))


def _ping(pdu: Pdu, session: _Session, connection: IscsiConnection) -> None:
    """Match pings with their answers, which repeat the ping's tag (RFC 7143 section 11.18)."""
    sender = h.sender_of(pdu.opcode)
    own, other = (
        (pdu.read("target_tag"), pdu.tag) if pdu.from_target else (pdu.tag, pdu.read("target_tag"))
    )
    if other != h.NO_TAG:
        ping = session.pings.pop((1 - sender, other), None)
        if not ping:
            session.answers[1 - sender, other] = pdu.frame
        elif pdu.time_ns - ping.time_ns >= _TIMEOUT_NS:
            kind = Kind(Code.PING_WAIT, direction=direction_of(ping.stream_id))
            connection.events.add(kind, ping.at, duration_ns=pdu.time_ns - ping.time_ns)
    elif (
        own != h.NO_TAG
        and session.answers.pop((sender, own), -_SKEW_FRAMES) < pdu.frame - _SKEW_FRAMES
    ):
        session.pings.setdefault((sender, own), pdu)
    for kept in (session.pings, session.answers):
        if len(kept) > _PINGS_KEPT:
            del kept[next(iter(kept))]


def _task_management(pdu: Pdu, session: _Session) -> Kind | None:
    if pdu.opcode == h.TASK_REQUEST:
        if len(session.functions) > _PINGS_KEPT:
            del session.functions[next(iter(session.functions))]
        session.functions[pdu.tag] = pdu.function
        code = Code.ABORT if pdu.function in ABORTING_FUNCTIONS else Code.TASK_MANAGEMENT
        return Kind(code, descriptions.function(pdu.function))
    function = session.functions.pop(pdu.tag, None)
    name = "a task management function" if function is None else descriptions.function(function)
    said = f"{name}: {descriptions.function_response(pdu.response)}"
    is_refusal = pdu.response not in (FUNCTION_COMPLETE, NO_SUCH_TASK, h.FUNCTION_SUCCEEDED)
    return Kind(Code.ABORT_REFUSED if is_refusal else Code.TASK_MANAGEMENT, said)


def _note_ends(session: _Session, connection: IscsiConnection, record: ConnectionRecord) -> None:
    close = connection.close
    for stream in connection.streams:
        if stream.syn and not stream.syn.is_answer:
            tries = f", after {stream.syn.tries} SYNs" if stream.syn.tries > 1 else ""
            at = Moment(stream.syn.frame, stream.syn.time_ns)
            connection.events.add(Kind(Code.CONNECT, tries), at)
        if close and stream.close is close:
            kind = _kind_of_close(session, close, record)
            connection.events.add(replace(kind, direction=direction_of(stream.stream_id)), close.at)


def _kind_of_close(session: _Session, close: Close, record: ConnectionRecord) -> Kind:
    shown = {stream.sender for stream in record.streams if not stream.hides_tail}
    had_no_logout = not session.has_ended_well and (
        h.TARGET in shown or (h.INITIATOR in shown and not session.asked_to_log_out)
    )
    is_routine = record.login.is_discovery or not had_no_logout
    if close.is_reset and not session.has_ended_well:
        severity = Severity.NOTE if is_routine else None
        if close.is_foreign:
            return Kind(Code.FOREIGN_RESET, "but with another TTL or link address", None, severity)
        return Kind(Code.RESET, severity=severity)
    if is_routine:
        return Kind(Code.CLOSE, "resets" if close.is_reset else "closes")
    return Kind(Code.CONNECTION_CLOSED)


def _note_pings(
    session: _Session, record: ConnectionRecord, until_ns: int, tasks: Tasks, blur_ns: int
) -> None:
    """Log the unanswered pings. One is an error if the capture shows that it was received."""
    for (sender, _), ping in session.pings.items():
        waited_ns, flowed_ns = until_ns - ping.time_ns, int(tasks.flowed_ns[ping.connection])
        kind = Kind(Code.PING_WAIT, direction=direction_of(ping.stream_id))
        is_overdue = waited_ns >= _TIMEOUT_NS + blur_ns
        is_in_line = not record.closed and until_ns - flowed_ns < QUICK_NS  # behind flowing data
        if is_overdue and not is_in_line and _would_show(tasks, record, 1 - sender, ping.at):
            severity = None if ping.acked else Severity.WARNING
            kind = replace(kind, code=Code.UNANSWERED_PING, severity=severity)
        record.events.add(kind, ping.at, duration_ns=waited_ns)


def _note_login_end(
    session: _Session, connection: IscsiConnection, record: ConnectionRecord, until_ns: int
) -> None:
    """Log a login that was unanswered or abandoned, and a discovery that found no target."""
    login, close, streams = record.login, connection.close, record.streams
    is_whole = not any(stream.gaps or stream.hides_tail for stream in streams)
    if any(stream.sent_only_unseen for stream in connection.streams):  # such streams have no record
        is_whole = False
    if login.is_discovery and session.listed_at and not session.named_targets and is_whole:
        record.events.add(Kind(Code.EMPTY_DISCOVERY), session.listed_at)
    if not session.last_login or login.succeeded or session.has_ended_well or session.has_cut_login:
        return
    at_login = all(opcode in h.LOGINS for stream in streams for opcode in stream.counts.opcodes)
    heard = any(s.sender == h.INITIATOR and s.counters.acked for s in streams)
    waited_ns = max(0, until_ns - session.last_login.time_ns)
    if at_login and is_whole and heard and (close or waited_ns >= _TIMEOUT_NS):
        if session.login_balance > 0:
            record.events.add(
                Kind(Code.LOGIN_UNANSWERED), session.last_login, duration_ns=waited_ns
            )
        elif close:
            record.events.add(Kind(Code.LOGIN_ABANDONED), session.last_login)


def _would_show(tasks: Tasks, record: ConnectionRecord, sender: int, since: Moment) -> bool:
    """Return whether the capture is complete enough to show an answer that `sender` sent."""
    return any(
        stream.sender == sender
        and not stream.ends_in_pause
        and (record.is_stuck or not stream.sent_past_end)
        and (stream.lost_bytes or stream.framed_until >= stream.end)
        and (stream.lost_bytes or tasks.gap_frame[stream.stream_id] < since.frame)
        for stream in record.streams
    )
