"""The problems of a host that does not get to its disks."""

from collections.abc import Iterator
from itertools import pairwise

from iscsisync.base.codes import Code
from iscsisync.base.text import count, in_a_row
from iscsisync.diagnosis.findings import details_of, total_count
from iscsisync.diagnosis.paths import PathRecord, Visit
from iscsisync.diagnosis.problems.downtime import DROPS, take_what_followed
from iscsisync.diagnosis.problems.fault import Extent, Fault, times


def shared_name(path: PathRecord, paths: list[PathRecord]) -> Iterator[Fault]:
    """A login ends the session that has its name and ISID (RFC 7143 section 6.3.5)."""
    evictions = [one for one in path.find(*DROPS) if one.actor == "target"]
    dropped = {one.initiator for one in evictions}
    for identity in {_identity(v) for v in path.visits if v.record.endpoints[0] in dropped} - {
        None
    }:
        logins = sorted(
            (visit.record.first_frame, other.host_name)
            for other in paths
            for visit in other.visits
            if _identity(visit) == identity
        )
        # One change of address is a host that fails over to its other card.
        if identity and sum(one != other for (_, one), (_, other) in pairwise(logins)) >= 2:
            rivals = sorted({host for _, host in logins} - {path.host_name})
            extent = Extent.of(evictions)
            take_what_followed(path, extent)
            yield Fault(
                f"{path.host_name} shares the name {identity[0]} with {in_a_row(rivals)}, and "
                f"they end each other's sessions at {path.portal}: this one's "
                f"{times(total_count(evictions))}",
                "that each host has an initiator name of its own; clones keep the original's",
                extent,
            )
            return


def _identity(visit: Visit) -> tuple[str, bytes, str | None] | None:
    login = visit.record.login
    name = login.said("InitiatorName")
    return (name, login.isid, login.said("TargetName")) if name and login.succeeded else None


def dead_portal(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    tries = path.take(Code.UNREACHABLE_PORTAL)
    if tries:
        yield Fault(
            f"{path.host_name} could not connect to {path.portal} in "
            f"{count(total_count(tries), 'try', 'tries')}: {details_of(tries)}",
            "the address, the route, any firewall, and that the target listens there",
            Extent.of(tries),
        )


def failed_login(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    checks = {
        Code.FAILED_LOGIN: "the target's access list and its log, and the CHAP secrets",
        Code.LOGIN_UNANSWERED: "that the target's service is running, and its log",
        Code.LOGIN_ABANDONED: "that both ends have the same CHAP settings, and the host's log",
    }
    logins = path.take(*checks)
    if logins:
        yield Fault(
            f"{path.host_name} failed {times(total_count(logins))} to log in to {path.portal}: "
            f"{details_of(logins)}",
            checks[logins[0].code],
            Extent.of(logins),
        )


def no_disks(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    for code, what, check in (
        (Code.EMPTY_DISCOVERY, "discovery named no target", "which targets the array shows to"),
        (Code.NO_LUNS, "REPORT LUNS listed no LUN", "which LUNs the array maps to"),
    ):
        empty = path.take(code)
        if empty:
            yield Fault(
                f"{path.host_name} logged in to {path.portal}, but {what}",
                f"{check} this initiator's name",
                Extent.of(empty),
            )
