"""The problems of a host that does not get to its disks."""

from collections.abc import Iterator

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER
from iscsisync.common.events import Event, kinds_in, total_times
from iscsisync.common.spans import Span, SpanIndex
from iscsisync.common.text import count, in_a_row
from iscsisync.diagnosis.events.gather import IcmpReport, UnreachablePortal
from iscsisync.diagnosis.events.sessions import FailedLogin
from iscsisync.diagnosis.events.wording import details_of
from iscsisync.diagnosis.problems.downtime import CLOSES, RETRY_NS, until_resumed
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, each_of, times
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.iscsi import header as h
from iscsisync.iscsi.descriptions import AUTHENTICATION_FAILURE
from iscsisync.iscsi.login import Login

_MOST_NAMED = 4  # the most hosts to list that share a name
_MEANWHILE_NS = 10**9
LOGIN_CHECKS = {
    Code.FAILED_LOGIN: "the target's log",
    Code.LOGIN_UNANSWERED: "that the target's service is running, and its log",
    Code.LOGIN_ABANDONED: "the log of the end that closed the connection",
}
EMPTY_LISTS = {
    Code.EMPTY_DISCOVERY: ("discovery named no target", "which targets the array shows to"),
    Code.NO_LUNS: ("REPORT LUNS listed no LUN that is there", "which LUNs the array maps to"),
}
dead_portals = each_of(Code.UNREACHABLE_PORTAL)
failed_logins = each_of(*LOGIN_CHECKS)


def evictions(path: PathRecord) -> Iterator[Fault]:
    """Yield the times at which the target closed a session because another host had its name."""
    for event in path.find(*CLOSES):
        if event.sender == h.TARGET and path.path_connections[event.connection].rivals:
            yield until_resumed(path, event.span, event)


def describe_evictions(case: Case) -> Description:
    path = case.path
    path_connection = path.path_connections[case.evidence[0].connection]
    name = path_connection.record.login.said("InitiatorName")
    rivals = [
        host_name(rival) for rival in path_connection.rivals[:_MOST_NAMED] if rival != path.host
    ]
    if unnamed := len(path_connection.rivals) - 1 - len(rivals):
        rivals.append(count(unnamed, "other"))
    return Description(
        f"{path.host_name} shares the name {name} with {in_a_row(rivals)}, and they end each "
        f"other's sessions at {path.portal}. "
        f"It was disconnected {times(total_times(case.evidence))}",
        f"share the name {name}, and end each other's sessions at {path.portal}",
        "that each host has an initiator name of its own; clones keep the original's",
    )


def describe_dead_portal(case: Case) -> Description:
    path, tries = case.path, case.evidence
    check = "the address, the route, any firewall, and that the target listens there"
    if any(report.is_expired for report in kinds_in(path.find(Code.ICMP_ERROR), IcmpReport)):
        check = (
            "the routes at the router that sent the ICMP errors: the packets are in a routing loop"
        )
    return Description(
        f"{path.host_name} could not connect to {path.portal} in "
        f"{count(total_times(tries), 'attempt')}: {details_of(tries)}",
        f"could not connect to {path.portal}: {tries[0].kind.detail}",
        check,
        tuple(filter(None, {kind.origin for kind in kinds_in(tries, UnreachablePortal)})),
    )


def describe_failed_logins(case: Case) -> Description:
    path, events = case.path, case.evidence
    logins = [path.path_connections[event.connection].record.login for event in events]
    to = "a discovery session at " if all(login.is_discovery for login in logins) else ""
    more, offer = list[str](), logins[0].said_by(h.INITIATOR, "AuthMethod")
    if _failed_authentication(events[0]) and offer:
        methods = "no authentication" if offer == "None" else "these methods"
        more.append(f"The host offered {methods} (AuthMethod={offer}).")
    if to and _failed_authentication(events[0]):
        more.append("Discovery has its own authentication settings at both ends.")
    return Description(
        f"{path.host_name} failed {times(total_times(events))} to log in to {to}{path.portal}: "
        f"{details_of(events)}",
        f"were refused by {path.portal}: {events[0].kind.detail}"
        if events[0].code is Code.FAILED_LOGIN
        else f"could not log in to {path.portal}",
        "; and ".join(list(dict.fromkeys(map(_check, events, logins)))[:2]),
        tuple(more),
    )


def _failed_authentication(event: Event) -> bool:
    return isinstance(event.kind, FailedLogin) and event.kind.status is AUTHENTICATION_FAILURE


def _check(event: Event, login: Login) -> str:
    offer = login.said_by(h.INITIATOR, "AuthMethod")
    if _failed_authentication(event) and offer and not login.offers_chap:
        return "which authentication the target demands, and set that on the host"
    if isinstance(event.kind, FailedLogin):
        return event.kind.status.check
    if (
        event.code is Code.LOGIN_ABANDONED
        and login.offers_chap
        and login.said_by(h.TARGET, "AuthMethod") != "None"
    ):
        return "that both ends have the same CHAP settings, and the host's log"
    return LOGIN_CHECKS[event.code]


def full_listeners(path: PathRecord) -> Iterator[Fault]:
    """Yield the attempts that a portal did not accept while it served an older connection."""
    attempts = path.find(Code.UNREACHABLE_PORTAL)
    for event in path.find(Code.OUTAGE, Code.LOGIN_UNANSWERED):
        own = path.path_connections[event.connection].record
        sent = own.stream_of(h.INITIATOR)
        if (
            sent
            and sent.syn
            and sent.peer_syn
            and sent.counters.acked <= sent.origin
            and not own.stream_of(h.TARGET)
        ):
            attempts.append(event)
    if len(attempts) < 2 or path.find(Code.ICMP_ERROR):
        return
    closes = {event.connection: event.span.since_ns for event in path.find(Code.CLOSE, *CLOSES)}
    lives = SpanIndex(
        (
            Span(own.first_served_ns, closes.get(frame, NEVER))
            for frame, own in path.path_connections.items()
            if own.first_served_ns
        ),
        lambda span: span,
    )
    served_ns = np.sort(path.commands.time_ns[path.commands.bytes > 0])

    def is_served(time_ns: int) -> bool:
        low, high = np.searchsorted(served_ns, (time_ns, time_ns + _MEANWHILE_NS))
        return bool(
            high > low
            and lives.first(Span(time_ns + _MEANWHILE_NS // 100, time_ns + _MEANWHILE_NS // 100))
        )

    if 2 * sum(is_served(event.span.since_ns) for event in attempts) > len(attempts):
        yield from map(Fault.of, attempts)


def describe_full_listener(case: Case) -> Description:
    path, tries = case.path, case.evidence
    how = "it answered the SYN, but never took the login"
    if refused := case.find(Code.UNREACHABLE_PORTAL):
        how = details_of(refused)
    return Description(
        f"{path.portal} did not accept new connections from {path.host_name} in "
        f"{count(total_times(tries), 'attempt')}: {how}",
        f"found that {path.portal} accepts no new connections",
        "the target's accept queue (its listen backlog), its limit on connections and its log; "
        "or for a firewall that bars new connections",
        ("Meanwhile it served I/O on an older connection of that path, so the path works.",),
        is_proven=False,
    )


def describe_login_loop(case: Case) -> Description:
    loop = case.evidence[0]
    name = (loop.place and loop.place.target_name) or "its target"
    what = f"redirected between {loop.kind.detail}, and never got a session with {name}"
    return Description(
        f"{case.path.host_name} was {what}",
        f"were {what}",
        "which node of the array owns that target; each sends the host to another",
        (f"That happened {times(total_times(case.evidence))}.",),
    )


def describe_no_disks(case: Case) -> Description:
    what, check = EMPTY_LISTS[case.evidence[0].code]
    of_many = f"logged in to {case.path.portal}, but {what}"
    return Description(
        f"{case.path.host_name} {of_many}", of_many, f"{check} this initiator's name"
    )


KINDS = (
    ProblemKind("shared-name", "login", describe_evictions, (evictions,)),
    ProblemKind("full-listener", "login", describe_full_listener, (full_listeners,), RETRY_NS),
    ProblemKind("dead-portal", "login", describe_dead_portal, (dead_portals,), RETRY_NS),
    ProblemKind("failed-login", "login", describe_failed_logins, (failed_logins,), RETRY_NS),
    ProblemKind("login-loop", "login", describe_login_loop, (each_of(Code.LOGIN_LOOP),)),
    ProblemKind("no-disks", "login", describe_no_disks, (each_of(*EMPTY_LISTS),)),
)
