"""The problems of a host that does not get to its disks."""

from collections.abc import Iterator

from iscsisync.common.addresses import host_name
from iscsisync.common.codes import Code
from iscsisync.common.events import Event, kinds_in, total_times
from iscsisync.common.text import count, in_a_row
from iscsisync.diagnosis.events.gather import IcmpReport, UnreachablePortal
from iscsisync.diagnosis.events.sessions import FailedLogin
from iscsisync.diagnosis.events.wording import details_of
from iscsisync.diagnosis.problems.downtime import CLOSES, RETRY_NS, until_resumed
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, each_of, times
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.iscsi import header as h

_MOST_NAMED = 4  # the most hosts to list that share a name
LOGIN_CHECKS = {
    Code.FAILED_LOGIN: "the target's log",
    Code.LOGIN_UNANSWERED: "that the target's service is running, and its log",
    Code.LOGIN_ABANDONED: "that both ends have the same CHAP settings, and the host's log",
}
EMPTY_LISTS = {
    Code.EMPTY_DISCOVERY: ("discovery named no target", "which targets the array shows to"),
    Code.NO_LUNS: ("REPORT LUNS listed no LUN that is there", "which LUNs the array maps to"),
}
dead_portals = each_of(Code.UNREACHABLE_PORTAL)
failed_logins = each_of(*LOGIN_CHECKS)


def evictions(path: PathRecord) -> Iterator[Fault]:
    """Yield the target's closes of a session that another address keeps starting too."""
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
    path, logins = case.path, case.evidence
    was_refused = logins[0].code is Code.FAILED_LOGIN
    return Description(
        f"{path.host_name} failed {times(total_times(logins))} to log in to {path.portal}: "
        f"{details_of(logins)}",
        f"were refused by {path.portal}: {logins[0].kind.detail}"
        if was_refused
        else f"could not log in to {path.portal}",
        "; and ".join(list(dict.fromkeys(map(_check, logins)))[:2]),
    )


def _check(login: Event) -> str:
    kind = login.kind
    return kind.status.check if isinstance(kind, FailedLogin) else LOGIN_CHECKS[kind.code]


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
    ProblemKind("dead-portal", "login", describe_dead_portal, (dead_portals,), RETRY_NS),
    ProblemKind("failed-login", "login", describe_failed_logins, (failed_logins,), RETRY_NS),
    ProblemKind("login-loop", "login", describe_login_loop, (each_of(Code.LOGIN_LOOP),)),
    ProblemKind("no-disks", "login", describe_no_disks, (each_of(*EMPTY_LISTS),)),
)
