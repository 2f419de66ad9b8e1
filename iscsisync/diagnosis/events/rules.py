"""Log the PDUs that break a rule of RFC 7143. A key is checked only if the login shows it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iscsisync.common.codes import Code, Severity
from iscsisync.common.columns import NEVER, Array, changes, each, following, latest_row, previous
from iscsisync.common.events import Event, Kind, Moment
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.iscsi.login import Login
from iscsisync.iscsi.rules import LOGIN_RULES, Rule
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.commands import Tasks
from iscsisync.tcp.positions import connection_of, direction_of, peer_of, position_in, stream_id_of

_UNACKNOWLEDGED = 64  # an ExpStatSN is stale if it ignores this many statuses
_SETTLED_NS = 2 * 10**7  # younger statuses may still be on their way, and do not count
_LIMITS = (
    *(Rule.SEGMENT_LENGTH, Rule.FIRST_BURST, Rule.MAX_BURST),
    *(Rule.IMMEDIATE_DATA, Rule.INITIAL_R2T, Rule.OUTSTANDING_R2T),
)
_Breaches = tuple[Rule, Array, Array, Array]  # the rows of the PDUs, their values, and the allowed


@dataclass(frozen=True, slots=True, kw_only=True)
class BrokenRule(Kind):
    """The event that one end broke a rule of the protocol."""

    rule: Rule


def broken(rule: Rule, direction: int, seen: object = "", allowed: object = "") -> BrokenRule:
    detail = f"{rule.phrase.format(seen=seen, allowed=allowed)} (RFC 7143 section {rule.section})"
    # Initiators accept these every day. TGT, for one, sets the F bit only on a read's last Data-In.
    severity = Severity.NOTE if rule in (Rule.MAX_BURST, *LOGIN_RULES) else None
    return BrokenRule(Code.BROKEN_RULE, detail, direction, severity, rule=rule)


class RuleChecker:
    def __init__(self) -> None:
        self._limits = np.full((0, len(_LIMITS)), NEVER, np.int64)  # by stream ID
        self._has_limits: set[int] = set()  # connections

    def add(self, chunk: Chunk, tasks: Tasks) -> None:
        self._learn_limits(chunk)
        for pdus, breaches in (
            (chunk.pdus, self._of_pdus(chunk.pdus)),
            (tasks.pdus, self._of_sequences(tasks, chunk)),
            (tasks.pdus, _stale_exp_stat_sns(tasks)),
        ):
            for rule, rows, seen, allowed in breaches:
                if len(rows):
                    _log(rule, pdus[rows], seen, allowed, chunk)
        for record in chunk.ended if self._has_limits else ():
            self._has_limits.discard(connection_of(record.stream_id))
            self._limits[[record.stream_id, peer_of(record.stream_id)]] = NEVER

    def _learn_limits(self, chunk: Chunk) -> None:
        pdus, more = chunk.pdus, len(chunk.watermark) - len(self._limits)
        self._limits = np.pad(self._limits, ((0, more), (0, 0)), constant_values=NEVER)
        for stream_id in np.unique(
            stream_id_of(pdus.start[np.isin(pdus.opcode, h.LOGINS)])
        ).tolist():
            framing = chunk.connection_at(stream_id).framing
            if framing.login.succeeded and all(framing.login.whole):
                self._has_limits.add(connection_of(stream_id))
                sender = framing.sender(direction_of(stream_id)) or h.INITIATOR
                self._limits[stream_id] = _limits_of(framing.login, sender)
        # A Text Request or Response may declare another MaxRecvDataSegmentLength.
        texts = np.isin(pdus.opcode, (h.TEXT_REQUEST, h.TEXT_RESPONSE))
        for start, text in each(pdus.start[texts], pdus.detail[texts]):
            if text is None or Rule.SEGMENT_LENGTH.key.encode() in text:
                self._limits[peer_of(stream_id_of(start)), 0] = NEVER

    def _above(self, rule: Rule, pdus: TimedPdus, rows: Array, values: Array) -> _Breaches:
        allowed = self._limits[stream_id_of(pdus.start[rows]), _LIMITS.index(rule)]
        over = np.flatnonzero(values > allowed)
        over = over[(pdus.unseen[rows[over]] == 0) & (pdus.found_by[rows[over]] <= FoundBy.START)]
        return rule, rows[over], values[over], allowed[over]

    def _of_pdus(self, pdus: TimedPdus) -> Iterator[_Breaches]:
        if not self._has_limits:
            return
        opcode, fields, size = pdus.opcode, pdus.fields, pdus.data_length
        with_data = np.flatnonzero(
            (size > 0) & (opcode != h.LOGIN_REQUEST) & (opcode != h.LOGIN_RESPONSE)
        )
        yield self._above(Rule.SEGMENT_LENGTH, pdus, with_data, size[with_data])
        immediate = with_data[opcode[with_data] == h.COMMAND]
        yield self._above(Rule.IMMEDIATE_DATA, pdus, immediate, size[immediate])
        yield self._above(Rule.FIRST_BURST, pdus, immediate, size[immediate])
        rows = np.flatnonzero(opcode == h.DATA_OUT)
        rows = rows[fields["target_tag"][rows] == h.NO_TAG]
        yield self._above(Rule.INITIAL_R2T, pdus, rows, size[rows])
        yield self._above(Rule.FIRST_BURST, pdus, rows, fields["buffer_offset"][rows] + size[rows])
        rows = np.flatnonzero(opcode == h.R2T)
        yield self._above(Rule.MAX_BURST, pdus, rows, fields["desired_length"][rows])

    def _of_sequences(self, tasks: Tasks, chunk: Chunk) -> Iterator[_Breaches]:
        """Yield the breaches that take several PDUs of a command, of which none may be missing."""
        commands, pdus = tasks.commands, tasks.pdus
        own, peers = commands.stream_id, peer_of(commands.stream_id)
        is_whole = np.maximum(tasks.gap_frame[own], tasks.gap_frame[peers]) < commands.frame
        is_whole &= (np.bincount(tasks.owner, minlength=len(commands)) > 2) & (
            chunk.blur_ns[own] == 0
        )
        is_whole &= commands.fields["flags"] & (h.READS | h.WRITES) != h.READS | h.WRITES
        is_whole[tasks.owner[pdus.unseen[tasks.rows] > 0]] = False
        rows, owner = tasks.rows[is_whole[tasks.owner]], tasks.owner[is_whole[tasks.owner]]
        opcode, is_final = pdus.opcode[rows], pdus.fields["flags"][rows] & h.FINAL > 0
        tag = pdus.fields["target_tag"][rows]

        for wanted in (h.DATA_IN, h.DATA_OUT):
            at = np.flatnonzero(opcode == wanted)
            sequence = tag[at] * (wanted == h.DATA_OUT)  # each R2T starts the DataSNs anew
            at = at[np.lexsort((pdus.start[rows[at]], sequence, owner[at]))]
            is_first = changes(owner[at], tag[at] * (wanted == h.DATA_OUT))
            after_final = previous(is_final[at], False)
            data_sn = pdus.fields["data_sn"][rows[at]].astype(np.int64)
            due = np.where(
                is_first | after_final & (wanted == h.DATA_OUT), 0, previous(data_sn, 0) + 1
            )
            # A lower DataSN may be a PDU that a SNACK or a recovery R2T asked for.
            odd = data_sn > due
            yield Rule.DATA_SN, rows[at[odd]], data_sn[odd], due[odd]
            if wanted == h.DATA_IN and len(at):
                size = pdus.data_length[rows[at]].astype(np.int64)
                total = np.cumsum(size)
                burst = (
                    total - (total - size)[latest_row(is_first | after_final | (data_sn != due))]
                )
                yield self._above(Rule.MAX_BURST, pdus, rows[at], burst)

        answers = (opcode == h.DATA_OUT) & is_final & (tag != h.NO_TAG)
        at = np.flatnonzero((opcode == h.R2T) | answers)
        if len(at):
            at = at[np.lexsort((pdus.frame[rows[at]], owner[at]))]
            step = np.where(answers[at], -1, 1)
            level = np.cumsum(step)
            level -= (level - step)[latest_row(changes(owner[at]))]
            yield self._above(Rule.OUTSTANDING_R2T, pdus, rows[at[step > 0]], level[step > 0])


def _limits_of(login: Login, sender: int) -> list[int]:
    """Return what a login allows one side to send, in the order of `_LIMITS`."""
    declared = login.said_by(1 - sender, Rule.SEGMENT_LENGTH.key) or ""
    keys = login.keys()

    def agreed(rule: Rule) -> int:
        return (login.number(rule.key) if login.said_by(h.TARGET, rule.key) else 0) or NEVER

    return [
        int(declared) if declared.isdecimal() and len(declared) < 10 else NEVER,
        agreed(Rule.FIRST_BURST),
        agreed(Rule.MAX_BURST),
        0 if keys.get(Rule.IMMEDIATE_DATA.key) == "No" else NEVER,
        0 if keys.get(Rule.INITIAL_R2T.key) == "Yes" else NEVER,
        agreed(Rule.OUTSTANDING_R2T),
    ]


def _stale_exp_stat_sns(tasks: Tasks) -> Iterator[_Breaches]:
    """Find where an initiator's ExpStatSN stood still while it was sent many statuses.

    Yield the last command of each such period.
    """
    commands = tasks.commands
    if len(commands) <= _UNACKNOWLEDGED:
        return
    order = np.argsort(position_in(commands.stream_id, commands.frame), kind="stable")
    expected = commands.fields["expected_sn"][order]
    is_first = changes(commands.stream_id[order], expected)
    run, last = np.cumsum(is_first) - 1, order[following(is_first, True)]
    is_old = commands.end_ns[order] + _SETTLED_NS < commands.first_ns[last][run]
    ignored = np.bincount(run, is_old & commands.has_status[order]).astype(np.int64)
    stale = (ignored >= _UNACKNOWLEDGED) & commands.shows("expected_sn")[last]
    yield (
        Rule.EXP_STAT_SN,
        tasks.rows[changes(tasks.owner)][last[stale]],
        ignored[stale],
        expected[is_first][stale],
    )


def _log(rule: Rule, pdus: TimedPdus, seen: Array, allowed: Array, chunk: Chunk) -> None:
    """Log one event for each stream, with the values of its first breach."""
    stream_id = stream_id_of(pdus.start)
    for stream in np.unique(stream_id).tolist():
        own = np.flatnonzero(stream_id == stream)
        kind = broken(rule, direction_of(stream), int(seen[own[0]]), int(allowed[own[0]]))
        moments = list(each(pdus.frame[own], pdus.time_ns[own]))
        chunk.connection_at(stream).events.keep(Event.at_each(kind, moments))


def log_login_rules(record: ConnectionRecord, at: Moment) -> None:
    """Log the rules that a connection's login broke."""
    login, initiators = record.login, record.place.initiators_direction
    kinds = [
        broken(Rule.REPEATED_KEY, initiators ^ sender, key)
        for sender, key in login.repeated.items()
    ]
    was_refused = any(record.events.of(Code.FAILED_LOGIN, Code.LOGIN_REDIRECT))
    is_due = login.said_by(h.INITIATOR, "TargetName") and all(login.seen) and all(login.whole)
    # Where the login succeeded, the missing tag has done no harm that a capture could show.
    if is_due and not (was_refused or login.succeeded or login.said(Rule.PORTAL_GROUP_TAG.key)):
        kinds.append(broken(Rule.PORTAL_GROUP_TAG, initiators ^ h.TARGET))
    for kind in kinds:
        record.events.add(kind, at)
