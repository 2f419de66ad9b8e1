"""Log what went wrong with commands, and tell routine refusals from errors."""

from collections import Counter, deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from iscsisync.base.columns import Array, Table, changes, each
from iscsisync.base.events import EventLog, Kind, Moment, Severity
from iscsisync.delivery.stalls import ACK_TIMER_NS
from iscsisync.diagnosis.waits import Waits
from iscsisync.dissection.dissector import Excerpt
from iscsisync.iscsi import header as h
from iscsisync.scsi import status as s
from iscsisync.scsi.cdb import Device, Effect
from iscsisync.scsi.commands import Commands, Tasks, statuses_of
from iscsisync.scsi.outcomes import Outcome
from iscsisync.scsi.sessions import endpoints
from iscsisync.tcp.positions import slot_of

_CODES = {Outcome.NO_ANSWER: "unanswered-command", Outcome.INTERRUPTED: "interrupted-command"}
_UNSUPPORTED = (0x2000, 0x2400, 0x2600)  # the operation, a field of its CDB, or of its parameters
_NO_MEDIUM, _PROTOCOL_CRC_ERROR = 0x3A, 0x4705
_SLOW_COMMAND_NS = 5 * 10**9
# Commands are sent again right after the new login, so those are remembered: so many of a
# connection, and of an excerpt.
_AFTER_LOGIN_NS, _EXCERPTS_REMEMBERED, _REMEMBERED = 5 * 10**9, 256, 2048


def is_routine(status: s.Status, effect: Effect, device: int) -> bool:
    """Whether a bad status is part of ordinary talk, as the answer to a probe is."""
    code = (status.sense and status.sense.code) or 0
    moves_blocks = effect in (Effect.READ, Effect.WRITE)
    if status.key == s.ILLEGAL_REQUEST:
        return effect is Effect.NONE or (not moves_blocks and code in _UNSUPPORTED)
    if status.key == s.NOT_READY:
        return code >> 8 == _NO_MEDIUM and not moves_blocks
    if status.key in (s.NO_SENSE, s.BLANK_CHECK):  # a filemark, a short block, the end of the data
        return device != Device.DISK and not moves_blocks
    lost_a_race = status.key == s.MISCOMPARE and effect is Effect.COMPARE_AND_WRITE
    return lost_a_race or status.key in (s.UNIT_ATTENTION, s.RECOVERED_ERROR)


class _Requests(Table):
    slot: Array
    frame: Array
    time_ns: Array
    raw: Array


@dataclass(eq=False, slots=True)
class _AfterLogin:
    requests: _Requests
    connections: dict[int, tuple[int, EventLog]]  # by slot: the initiator's address, and the log


class FailureLog:
    def __init__(self) -> None:
        self._after_logins: deque[_AfterLogin] = deque(maxlen=_EXCERPTS_REMEMBERED)
        self._remembered = Counter[int]()  # commands, by slot
        self._lost: dict[tuple[int, bytes], int] = {}  # by initiator and request: when, as a frame

    def add(self, tasks: Tasks, waits: Waits, excerpt: Excerpt) -> None:
        commands = tasks.commands
        answered = commands.outcome == Outcome.ANSWERED
        bad = commands.failed | (commands.status_fields["status"] == s.CHECK_CONDITION)
        _note_statuses(commands[answered & bad], excerpt)
        for outcome, code in _CODES.items():
            chosen = commands[commands.outcome == outcome]
            _note_each(code, chosen, chosen.total_ns, excerpt)
        slow = commands[answered & (commands.total_ns >= _SLOW_COMMAND_NS)]
        _note_each("slow-command", slow, slow.total_ns, excerpt)
        held_up = waits.delayed_ack >= ACK_TIMER_NS
        _note_each("delayed-ack-stall", commands[held_up], waits.delayed_ack[held_up], excerpt)
        _note_retries(tasks, excerpt)
        _note_orphans(tasks, excerpt)
        self._note_lost(commands, excerpt)
        self._remember_first(commands, excerpt)

    def finish(self) -> None:
        """Log the commands that were lost with one connection, and sent again on a later one."""
        for kept in self._after_logins if self._lost else ():
            columns = vars(kept.requests).values()
            for slot, frame, time_ns, raw in each(*columns):
                initiator, events = kept.connections[slot]
                if self._lost.get((initiator, _request(raw)), frame) < frame:
                    del self._lost[initiator, _request(raw)]
                    events.add(Kind("commands-resent", "after a new login"), Moment(frame, time_ns))

    def _note_lost(self, commands: Commands, excerpt: Excerpt) -> None:
        lost = commands[np.isin(commands.outcome, list(_CODES))][: 32 * _REMEMBERED]
        for slot, frame, raw in each(lost.slot, lost.end_frame, lost.raw):
            initiator = endpoints(excerpt.connection_at(slot))[0].address
            self._lost[initiator, _request(raw)] = min(
                frame, self._lost.get((initiator, _request(raw)), frame)
            )

    def _remember_first(self, commands: Commands, excerpt: Excerpt) -> None:
        slots = commands.slot[changes(commands.slot)][:_REMEMBERED].tolist()
        until_ns, connections = np.zeros(len(excerpt.horizon), np.int64), {}
        for slot in slots:
            connection = excerpt.connection_at(slot)
            if (syn := connection.streams[0].syn) and self._remembered[slot] < _REMEMBERED:
                until_ns[slot] = syn.time_ns + _AFTER_LOGIN_NS
                connections[slot] = endpoints(connection)[0].address, connection.events
        rows = np.flatnonzero(commands.first_ns < until_ns[commands.slot])
        # The latest connections first, and in each the first commands.
        order = np.lexsort((commands.frame[rows], -until_ns[commands.slot[rows]]))
        if len(rows):
            requests = _Requests(commands.slot, commands.frame, commands.first_ns, commands.raw)
            requests = requests[rows[order[:_REMEMBERED]]]
            self._after_logins.append(_AfterLogin(requests, connections))
            self._remembered.update(requests.slot.tolist())
        for stream in (stream for record in excerpt.ended for stream in record.streams):
            self._remembered.pop(stream.slot, None)


def _request(raw: bytes) -> bytes:
    """Return what stays the same when a command is sent again: its LUN and its CDB."""
    return h.build(raw[h.CDB], lun=h.read(raw, "lun") or 0)


def _note_each(code: str, commands: Commands, durations_ns: Array, excerpt: Excerpt) -> None:
    columns = commands.slot, commands.frame, commands.first_ns, durations_ns
    rows = sorted(each(*columns))
    for slot, frame, time_ns, duration_ns in rows:
        excerpt.connection_at(slot).events.add(
            Kind(code), Moment(frame, time_ns), duration_ns=duration_ns
        )


def _note_statuses(commands: Commands, excerpt: Excerpt) -> None:
    commands = commands.sorted_by(commands.frame)
    moments = map(Moment, commands.over_frame.tolist(), commands.over_ns.tolist())
    facts = commands.statuses(), commands.accesses(), commands.operation_names(), moments
    columns = commands.slot.tolist(), commands.device.tolist()
    for slot, device, status, access, name, at in zip(*columns, *facts, strict=True):
        assert status is not None
        severity = Severity.NOTE if is_routine(status, access.effect, device) else None
        is_check = status.code == s.CHECK_CONDITION and not status.target_failed
        said = (
            f"{status.sense if is_check and status.sense else status.name} to {name or 'a command'}"
        )
        events = excerpt.connection_at(slot).events
        events.add(Kind("check-condition" if is_check else "bad-status", said, None, severity), at)
        if status.sense and status.sense.code == _PROTOCOL_CRC_ERROR:
            events.add(Kind("digest-error-reported"), at)


def _note_retries(tasks: Tasks, excerpt: Excerpt) -> None:
    pdus = tasks.pdus
    again = tasks.rows[(pdus.opcode[tasks.rows] == h.COMMAND) & ~changes(tasks.owner)]
    columns = slot_of(pdus.start[again]), pdus.frame[again], pdus.time_ns[again]
    for slot, frame, time_ns in each(*columns):
        excerpt.connection_at(slot).events.add(
            Kind("commands-resent", "as a retry"), Moment(frame, time_ns)
        )


def _note_orphans(tasks: Tasks, excerpt: Excerpt) -> None:
    orphans = tasks.pdus[tasks.orphans[tasks.pdus.has_status[tasks.orphans]]]
    statuses = statuses_of(orphans.fields, orphans.detail, np.ones(len(orphans), bool))
    moments = map(Moment, orphans.frame.tolist(), orphans.time_ns.tolist())
    for status, slot, at in zip(statuses, slot_of(orphans.start).tolist(), moments, strict=True):
        assert status is not None
        excerpt.connection_at(slot).events.add(_orphan_kind(status), at)


@lru_cache(maxsize=64)
def _orphan_kind(status: s.Status) -> Kind:
    is_bad = not (status.is_success or is_routine(status, Effect.NONE, Device.UNKNOWN))
    severity = Severity.WARNING if is_bad else None
    return Kind("orphan-answers", "" if status.is_success else str(status), None, severity)
