"""Gather PDUs into SCSI commands, by connection and task tag."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from iscsisync.base import limits
from iscsisync.base.columns import (
    NEVER,
    Array,
    Table,
    changes,
    following,
    lookup,
    min_from_here,
    previous,
    running_max,
)
from iscsisync.dissection.dissector import Excerpt
from iscsisync.dissection.timestamps import TimedPdus
from iscsisync.framing.search.chains import FoundBy
from iscsisync.iscsi import header as h
from iscsisync.scsi import codes as scsi
from iscsisync.tcp.positions import SLOT_BITS, on_clock, serial_difference, slot_of

_OF_TASKS = np.isin(np.arange(64), (h.COMMAND, h.DATA_OUT, h.DATA_IN, h.R2T, h.RESPONSE))
_ABORT_TASK = 0x81
# At the capture's end, a command is overdue after this long, or this many times the slowest answer.
_OVERDUE_NS, _OVERDUE_FACTOR = 5 * 10**9, 4


class Outcome(IntEnum):
    ANSWERED = 0
    NO_ANSWER = 1
    ABORTED = 2  # no answer, and the initiator asked to abort it
    GAP = 3  # the answer may lie in bytes that the capture lacks
    CAPTURE_END = 4


@dataclass
class Commands(Table):
    slot: Array  # of the initiator's stream
    frame: Array
    time_ns: Array  # when the command PDU had been seen to its end
    raw: Array  # its BHS
    unseen: Array
    outcome: Array
    status: Array  # this and the rest mean something only if it was answered
    response: Array  # nonzero if the target failed, and there is no SCSI status
    sense: Array
    end_frame: Array
    latency_ns: Array
    hole_ns: Array
    whole: Array  # False if the latency is only a lower bound, as when the answer's end is missing

    @property
    def fields(self) -> Array:
        return self.raw.view(h.FIELDS) if len(self.raw) else np.empty(0, h.FIELDS)

    @property
    def operation(self) -> Array:
        """The CDB's first byte, or -1 where the capture lacks it."""
        return np.where(self.unseen < 16, self.fields["cdb_operation"].astype(np.int64), -1)

    @property
    def failed(self) -> Array:
        """It is known that they did not succeed."""
        good = np.isin(self.status, (scsi.GOOD, scsi.CONDITION_MET)) & (self.response == 0)
        given_up = np.isin(self.outcome, (Outcome.NO_ANSWER, Outcome.ABORTED))
        return np.where(self.outcome == Outcome.ANSWERED, ~good, given_up)

    def cdbs(self) -> list[bytes | None]:
        """None where the capture lacks part of it."""
        pairs = zip(self.raw.tolist(), self.unseen.tolist(), strict=True)
        return [
            raw[32:] if 16 - unseen >= scsi.cdb_bytes(raw[32]) else None for raw, unseen in pairs
        ]


@dataclass
class Tasks:
    """Commands that are over, and their PDUs: `pdus[rows[i]]` belongs to `commands[owner[i]]`."""

    commands: Commands
    pdus: TimedPdus
    rows: Array  # by command, then by frame
    owner: Array
    open_since: Array  # by connection (slot >> 1): no command that is yet to come is older


@dataclass
class _Breaks(Table):
    """Stretches that may hide PDUs, between the frames of the known ones on either side."""

    clock: Array
    since: Array


class CommandMatcher:
    def __init__(self) -> None:
        self._open = TimedPdus.empty()
        self._breaks = _Breaks.empty()
        # By connection:
        self._slowest_ns = self._last_answered = self._reuses_tags = np.zeros(0, np.int64)

    def match(self, excerpt: Excerpt) -> Tasks:
        self._note_breaks(excerpt)
        new = excerpt.pdus
        aborts = (
            (new.opcode == h.TASK_REQUEST) & (new.fields["flags"] == _ABORT_TASK) & new.shows(24)
        )
        wanted = np.flatnonzero(_OF_TASKS[new.opcode] & new.shows(20) | aborts) + len(self._open)
        pdus = TimedPdus.concat([self._open, new])
        rows = np.append(np.arange(len(self._open)), wanted)
        fields, opcodes = pdus.fields, pdus.opcode
        tags = np.where(opcodes == h.TASK_REQUEST, fields["referenced_tag"], fields["tag"])
        keys = slot_of(pdus.start) >> 1 << 32 | tags
        rows = rows[np.lexsort((pdus.frame[rows], keys[rows]))]
        rows = _commands_first(rows, keys[rows], pdus)
        key, opcode, frame = keys[rows], opcodes[rows], pdus.frame[rows]

        # A group is a command and what follows under its tag; or PDUs whose command is not known.
        leads = changes(key) | (opcode == h.COMMAND)
        lead, group = np.flatnonzero(leads), np.cumsum(leads) - 1
        connection, is_command = key[lead] >> 32, opcode[lead] == h.COMMAND
        answer = np.full(len(lead), -1)
        statuses = np.flatnonzero(pdus.has_status[rows])[::-1]
        answer[group[statuses]] = rows[statuses]
        horizons = np.minimum(excerpt.horizon[0::2], excerpt.horizon[1::2])
        horizon = horizons[connection]
        reused_at = np.where(
            following(key[lead], -1) == key[lead], following(frame[lead], 0), NEVER
        )
        ended = np.isin(connection, [record.slot >> 1 for record in excerpt.ended])
        over = np.where(answer >= 0, lookup(pdus.frame, answer, 0) < horizon, reused_at < horizon)
        over = np.where(is_command, over, frame[following(lead, len(rows)) - 1] < horizon) | ended
        evicted = ~over & _oldest(frame[lead], ~over, np.diff(lead, append=len(rows)))
        over |= evicted
        self._open = pdus[rows[~over[group]]]

        done = np.flatnonzero(over & is_command)
        commands = _commands(pdus, rows[lead[done]], answer[done])
        self._grow(len(horizons))
        self._reuses_tags[connection[is_command & (reused_at < NEVER)]] = 1
        aborted = np.bincount(group, opcode == h.TASK_REQUEST, len(lead))[done] > 0
        self._judge(commands, excerpt, reused_at[done], aborted, evicted[done])

        number = np.full(len(lead), -1)
        number[done] = np.arange(len(done))
        # After the answer, the tag belongs to a later command that the capture lacks.
        status_row = answer[group]
        after = np.where(
            opcode >= h.NOP_IN,
            pdus.start[rows] > lookup(pdus.start, status_row, NEVER),
            frame > lookup(pdus.frame, status_row, NEVER),
        )
        member = (number[group] >= 0) & ~after & (opcode != h.TASK_REQUEST)
        np.minimum.at(horizons, connection[~over], frame[lead][~over])
        tasks = Tasks(commands, pdus, rows[member], number[group][member], horizons)
        _add_hole_time(tasks)
        self._forget(excerpt, horizons)
        return tasks

    def _grow(self, connections: int) -> None:
        self._slowest_ns, self._last_answered, self._reuses_tags = (
            np.pad(column, (0, connections - len(column)))
            for column in (self._slowest_ns, self._last_answered, self._reuses_tags)
        )

    def _note_breaks(self, excerpt: Excerpt) -> None:
        pdus = excerpt.pdus
        since = np.where(changes(slot_of(pdus.start)), 0, previous(pdus.frame, 0))
        found = _Breaks(on_clock(pdus.start, pdus.frame), since)[pdus.found_by > FoundBy.START]
        last = excerpt.last_frame + 1
        tails = [
            slot << SLOT_BITS | last
            for record in excerpt.ended
            for slot in (record.slot, record.slot + 1)
            if not any(stream.slot == slot and stream.ends_framed for stream in record.streams)
        ]
        tail = _Breaks(np.array(tails, np.int64), np.full(len(tails), last))
        breaks = _Breaks.concat([self._breaks, found, tail])
        self._breaks = breaks.sorted_by(breaks.clock)

    def _next_break(self, slot: Array, after: Array) -> tuple[Array, Array]:
        """Each stream's first break that ends after a frame: since and until when; or NEVER."""
        row = np.searchsorted(self._breaks.clock, slot << SLOT_BITS | after, "right")
        until = lookup(self._breaks.clock, row, NEVER) - (slot << SLOT_BITS)
        own = slot_of(until) == 0
        return np.where(own, lookup(self._breaks.since, row, 0), NEVER), np.where(own, until, NEVER)

    def _judge(
        self, commands: Commands, excerpt: Excerpt, reused_at: Array, aborted: Array, evicted: Array
    ) -> None:
        """Say why each command without an answer has none."""
        connection, answered = commands.slot >> 1, commands.outcome == Outcome.ANSWERED
        command_hidden_since, _ = self._next_break(commands.slot, commands.frame)
        _, answer_hidden_until = self._next_break(commands.slot ^ 1, commands.frame)
        # With gaps both ways, the answer seen may be that to a later command with the same tag.
        doubtful = (answer_hidden_until <= commands.end_frame) & (
            command_hidden_since < commands.end_frame
        )
        doubtful &= answered & (self._reuses_tags[connection] > 0)
        answered &= ~doubtful
        np.maximum.at(self._slowest_ns, connection[answered], commands.latency_ns[answered])
        np.maximum.at(self._last_answered, connection[answered], commands.frame[answered])

        waited_ns = excerpt.last_ns - commands.time_ns
        passed_over = self._last_answered[connection] > commands.frame
        overdue = passed_over & (waited_ns > _OVERDUE_FACTOR * self._slowest_ns[connection])
        closed = np.isin(
            connection, [record.slot >> 1 for record in excerpt.ended if record.closed]
        )
        given_up = closed | (reused_at < NEVER) | overdue | (waited_ns > _OVERDUE_NS)
        # An answer that the capture's end cuts in two is no gap.
        at_end = (answer_hidden_until > excerpt.last_frame) & (self._last_answered[connection] > 0)
        hidden = (answer_hidden_until < NEVER) & ~(at_end & ~given_up)
        commands.outcome = np.select(
            [answered, doubtful, aborted, hidden | evicted, given_up],
            [Outcome.ANSWERED, Outcome.GAP, Outcome.ABORTED, Outcome.GAP, Outcome.NO_ANSWER],
            Outcome.CAPTURE_END,
        )

    def _forget(self, excerpt: Excerpt, open_since: Array) -> None:
        clock = self._breaks.clock
        slot = slot_of(clock)
        self._breaks = self._breaks[clock - (slot << SLOT_BITS) >= open_since[slot >> 1]]
        ended = [record.slot >> 1 for record in excerpt.ended]
        self._slowest_ns[ended] = self._last_answered[ended] = self._reuses_tags[ended] = 0


def _commands_first(rows: Array, key: Array, pdus: TimedPdus) -> Array:
    """A mirror may record an answer before its command; its ExpCmdSN shows which came first."""
    fields, index = pdus.fields, np.arange(len(rows))
    first = running_max(np.where(changes(key), index, 0))
    is_command = pdus.opcode[rows] == h.COMMAND
    command = min_from_here(np.where(is_command, index, len(rows) - 1))[first]
    suspects = np.flatnonzero((index < command) & is_command[command] & (key[command] == key))
    heard = fields["expected_sn"][rows[suspects]].astype(np.int64)
    has_seen = serial_difference(heard, fields["own_sn"][rows[command[suspects]]]) > 0
    early = suspects[has_seen & (pdus.opcode[rows[suspects]] >= h.NOP_IN)]
    if not len(early):
        return rows
    place = 2 * index
    place[early] = 2 * command[early] + 1
    return np.asarray(rows[np.argsort(place, kind="stable")])


def _oldest(frame: Array, is_open: Array, sizes: Array) -> Array:
    """The groups to give up on, so that the open ones stay within the limit."""
    if sizes[is_open].sum() <= limits.OPEN_TASK_PDUS:
        return np.zeros(len(frame), bool)
    return np.asarray(frame <= np.median(frame[is_open]))


def _commands(pdus: TimedPdus, command: Array, answer: Array) -> Commands:
    status, latency_ns = pdus.fields[answer], pdus.ready_ns[answer] - pdus.last_ns[command]
    return Commands(
        slot=slot_of(pdus.start[command]),
        frame=pdus.frame[command],
        time_ns=pdus.last_ns[command],
        raw=pdus.raw[command],
        unseen=pdus.unseen[command],
        outcome=np.where(answer >= 0, Outcome.ANSWERED, Outcome.NO_ANSWER),
        status=status["status"],
        response=np.where(status["first"] & 0x3F == h.RESPONSE, status["response"], 0),
        sense=pdus.sense[answer],
        end_frame=np.maximum(pdus.last_frame[answer], pdus.frame[command]),
        latency_ns=latency_ns.clip(min=0),
        hole_ns=np.zeros(len(command), np.int64),
        whole=pdus.whole[answer] & (latency_ns >= 0),
    )


def _add_hole_time(tasks: Tasks) -> None:
    """The time during which at least one of a command's PDUs was due, but held up by a hole."""
    pdus, commands = tasks.pdus, tasks.commands
    held = np.flatnonzero((pdus.ready_ns > pdus.due_ns)[tasks.rows])
    rows, owner = tasks.rows[held], tasks.owner[held]
    began = commands.time_ns[owner]
    start = pdus.due_ns[rows] - began
    end = np.minimum(pdus.ready_ns[rows] - began, commands.latency_ns[owner])
    last_owner = reach = -1
    for one, low, high in sorted(zip(owner.tolist(), start.tolist(), end.tolist(), strict=True)):
        reach = reach if one == last_owner else 0
        commands.hole_ns[one] += max(0, high - max(low, reach))
        last_owner, reach = one, max(reach, high)


def outcome_name(outcome: int) -> str:
    return Outcome(outcome).name.lower().replace("_", "-")
