"""The problem of a connection or a login that failed because one end broke a rule of RFC 7143."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from iscsisync.common.codes import Code
from iscsisync.common.events import Event, total_times
from iscsisync.common.spans import Span
from iscsisync.diagnosis.events.rules import BrokenRule
from iscsisync.diagnosis.events.sessions import FailedLogin
from iscsisync.diagnosis.problems.downtime import CLOSES, RETRY_NS, until_resumed, what_followed
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, times
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.iscsi import header as h
from iscsisync.iscsi.rules import LOGIN_RULES, Rule
from iscsisync.pipeline.records import ConnectionRecord

_PROMPTLY_NS = 2 * 10**9  # a peer that puts up with a breach for longer has not reacted to it
_ENOUGH_COMMANDS = 8
_REACTIONS = (Code.REJECT, Code.FAILED_LOGIN, *CLOSES)


def _punished(path: PathRecord, end: int | None) -> Iterator[Fault]:
    """Yield the first breach of each rule by one end, if its peer reacted to that breach.

    With no `end`, yield the breaches of the login's rules, by either end.
    """
    firsts: dict[tuple[int, Rule], Event] = {}
    for event in sorted(path.find(Code.BROKEN_RULE), key=lambda event: event.span):
        assert isinstance(event.kind, BrokenRule)
        is_wanted = end is None if event.kind.rule in LOGIN_RULES else event.sender == end
        if is_wanted and event.kind.rule is Rule.EXP_STAT_SN:  # a peer bears this for some time
            firsts[event.connection, event.kind.rule] = event
        elif is_wanted:
            firsts.setdefault((event.connection, event.kind.rule), event)
    reactions = defaultdict(list)
    for event in path.find(*_REACTIONS) if firsts else ():
        reactions[event.connection].append(event)
    for (connection, rule), breach in firsts.items():
        record = path.path_connections[connection].record
        if rule in LOGIN_RULES and (record.login.succeeded or _went_on(record, rule)):
            continue
        followed = [event for event in reactions[connection] if _reacts(event, breach)]
        if followed:
            span = Span(breach.span.since_ns, max(event.span.until_ns for event in followed))
            if _io_went_on(path, span):
                continue
            is_closed = any(event.code is not Code.REJECT for event in followed)
            fault = until_resumed(path, span, breach, *followed)
            yield fault if is_closed else Fault(fault.evidence, span, span)


def _went_on(record: ConnectionRecord, rule: Rule) -> bool:
    """Return whether a host went on with its login, although TargetPortalGroupTag was missing."""
    sent = record.stream_of(h.INITIATOR)
    return rule is Rule.PORTAL_GROUP_TAG and bool(sent and sent.size.pdus > 1)


def _io_went_on(path: PathRecord, span: Span) -> bool:
    """Return whether the peer put up with a breach: many later commands were still served."""
    rows = path.commands
    is_between = (rows.time_ns > span.since_ns) & (rows.time_ns + rows.longest < span.until_ns)
    return bool(rows.count[is_between & (rows.bytes > 0)].sum() >= _ENOUGH_COMMANDS)


def _reacts(event: Event, breach: Event) -> bool:
    if not 0 <= event.span.since_ns - breach.span.since_ns <= _PROMPTLY_NS:
        return False
    if isinstance(event.kind, FailedLogin):
        return breach.sender == h.INITIATOR and event.kind.status.is_about_the_request
    if event.code is Code.REJECT:
        return breach.sender == h.INITIATOR
    return event.sender != breach.sender


def _describe(case: Case) -> Description:
    path, breach = case.path, case.evidence[0]
    ends = f"The host {path.host_name}", f"The target {path.portal}"
    sender, closes = breach.sender or 0, case.find(*CLOSES)
    peer = h.SENDERS[1 - sender]
    more = [
        f"The target answered with a Reject of the {own.kind.detail}."
        for own in case.find(Code.REJECT)[:1]
    ]
    more += [f"The login failed: {own.kind.detail}." for own in case.find(Code.FAILED_LOGIN)[:1]]
    if closes:
        more.append(f"The {peer} then ended the connection, {times(total_times(closes))}.")
    return Description(
        f"{ends[sender]} broke the protocol with {path.host_name if sender else path.portal} "
        f"when it {breach.kind.detail}",
        f"met a broken rule at {path.portal}: the {h.SENDERS[sender]} {breach.kind.detail}",
        f"the {h.SENDERS[sender]}'s driver or firmware, and its iSCSI settings",
        (*more, *what_followed(case)),
        case.length_ns,
        case.find(Code.BROKEN_RULE),
    )


broken_in_login = partial(_punished, end=None)
broken_by_array = partial(_punished, end=h.TARGET)
broken_by_host = partial(_punished, end=h.INITIATOR)

KINDS = (
    ProblemKind("login-breaks-rule", "login", _describe, (broken_in_login,), RETRY_NS),
    ProblemKind("array-breaks-rule", "array", _describe, (broken_by_array,)),
    ProblemKind("host-breaks-rule", "host", _describe, (broken_by_host,)),
)
