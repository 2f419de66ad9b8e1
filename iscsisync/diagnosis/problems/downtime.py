"""Work out how long a path was down, and tell what followed from that."""

from dataclasses import dataclass

from iscsisync.base.codes import Code
from iscsisync.base.columns import NEVER
from iscsisync.base.text import count, in_a_row
from iscsisync.delivery.arrivals import OUTAGE_NS
from iscsisync.diagnosis.findings import total_count
from iscsisync.diagnosis.incidents import Incident
from iscsisync.diagnosis.paths import PathRecord
from iscsisync.diagnosis.problems.fault import Extent

DROPS = (Code.RESET, Code.FOREIGN_RESET, Code.CONNECTION_CLOSED)
_IDLE_NS = 5 * 10**9  # a host that sends no command this soon after its login has none to send
_FOLLOWING = {
    Code.INTERRUPTED_COMMAND: ("command was interrupted", "commands were interrupted"),
    Code.UNANSWERED_COMMAND: ("command got no answer", "commands got no answer"),
    Code.UNREACHABLE_PORTAL: ("try to reconnect failed", "tries to reconnect failed"),
    Code.FAILED_LOGIN: ("login was refused", "logins were refused"),
    Code.LOGIN_UNANSWERED: ("login got no answer", "logins got no answer"),
}
_UNTOLD = (Code.OUTAGE, Code.UNANSWERED_PING, Code.ABORT_REFUSED, Code.LOGIN_ABANDONED)


@dataclass(eq=False, slots=True)
class Downtime:
    since_ns: int
    until_ns: int  # if it had not ended, the last sign of it
    has_ended: bool
    took_a_login: bool


def downtimes(path: PathRecord, causes: list[Incident]) -> list[Downtime]:
    """Return the times from each of some incidents until I/O was served again; none overlap."""
    merged: list[Downtime] = []
    for new in sorted((_downtime(path, one) for one in causes), key=lambda one: one.since_ns):
        last = merged[-1] if merged else None
        if last and (new.since_ns <= last.until_ns or not last.has_ended):
            if new.until_ns >= last.until_ns:
                last.until_ns, last.has_ended = new.until_ns, new.has_ended
            last.took_a_login |= new.took_a_login
        else:
            merged.append(new)
    return merged


def drop_of(path: PathRecord, incident: Incident) -> Incident | None:
    """Return the close or the reset with which an incident's connection ended, if it did then."""
    event = incident.event
    near = path.find(
        *DROPS, Code.CLOSE, since_ns=event.time_ns, until_ns=event.until_ns + OUTAGE_NS
    )
    return next((one for one in near if one.initiator == incident.initiator), None)


def resumed_ns(path: PathRecord, since_ns: int, frame: int) -> int | None:
    """Return when a connection that began after this frame was first of use, if one was."""
    for visit in path.visits:
        if visit.record.first_frame > frame and not visit.record.login.is_discovery:
            logins = [e.time_ns for e in visit.record.events if e.kind.code is Code.LOGIN]
            served_ns = visit.first_served_ns
            if logins and (served_ns is None or served_ns - logins[0] > _IDLE_NS):
                return max(since_ns, logins[0])
            if served_ns is not None:
                return max(since_ns, served_ns)
    return None


def _downtime(path: PathRecord, incident: Incident) -> Downtime:
    event = incident.event
    own = [v.record for v in path.visits if v.record.endpoints[0] == incident.initiator]
    is_stuck = any(record.is_stuck for record in own)
    if incident.code in (Code.OUTAGE, Code.MTU_BLACK_HOLE) and not (
        is_stuck or drop_of(path, incident)
    ):
        return Downtime(event.time_ns, event.until_ns, has_ended=True, took_a_login=False)
    back_ns = resumed_ns(path, event.until_ns, max(event.frames, default=0))
    if back_ns is None:
        return Downtime(event.time_ns, event.until_ns, has_ended=False, took_a_login=False)
    return Downtime(event.time_ns, back_ns, has_ended=True, took_a_login=True)


def take_what_followed(path: PathRecord, *spans: Extent | Downtime) -> tuple[str, ...]:
    """Take what happened while a path was down, and return it in a sentence; or in none."""
    taken = []
    for span in spans:
        until_ns = NEVER if isinstance(span, Downtime) and not span.has_ended else span.until_ns
        path.down.append((span.since_ns, until_ns))
        taken += path.take(*_FOLLOWING, *_UNTOLD, since_ns=span.since_ns, until_ns=until_ns)
        path.stops = [
            stop for stop in path.stops if stop.until_ns < span.since_ns or stop.since_ns > until_ns
        ]
    numbers = {code: total_count(one for one in taken if one.code is code) for code in _FOLLOWING}
    phrases = [count(number, *_FOLLOWING[code]) for code, number in numbers.items() if number]
    return (f"{in_a_row(phrases)}.",) if phrases else ()


def how_it_ended(last: Downtime) -> tuple[str, ...]:
    if not last.has_ended:
        return ("The capture does not show the path come back.",)
    return ("I/O went on after a new login.",) if last.took_a_login else ()
