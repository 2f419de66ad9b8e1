"""The problems of a path that is down: outages, and the MTU black holes that look like them."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

from iscsisync.common.codes import Code, Severity
from iscsisync.common.columns import NEVER
from iscsisync.common.events import Event, kinds_in, span_of, total_times
from iscsisync.common.spans import Span, SpanIndex, clusters, envelope
from iscsisync.common.text import count, in_a_row
from iscsisync.common.units import lasting
from iscsisync.diagnosis.events.wording import details_of, severity_of
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, times, way
from iscsisync.diagnosis.problems.paths import LEFT_OPEN, PathRecord
from iscsisync.iscsi import header as h
from iscsisync.pipeline.records import StreamRecord
from iscsisync.scsi.hosts import started_session
from iscsisync.tcp.analysis.arrivals import OUTAGE_NS
from iscsisync.tcp.analysis.mtu import is_untried
from iscsisync.tcp.analysis.outages import Blockage

CLOSES = (Code.RESET, Code.FOREIGN_RESET, Code.CONNECTION_CLOSED)
CHECK_MTU = "the MTU of every hop, with a full-size ping that may not be fragmented"
_LEAST_DROPS = 3  # a target may drop a session once to move it, and once more to move it back
RETRY_NS = 30 * 10**9  # a host that wants its disks tries to connect at least this often
_AFTERMATH = (
    *CLOSES,
    *(Code.RETRANSMISSION_TIMEOUT, Code.UNANSWERED_PING, Code.ABORT, Code.COMMANDS_RESENT),
    *(Code.SLOW_COMMAND, Code.ZERO_WINDOW, Code.ICMP_ERROR),
)
_FOLLOWING = {
    Code.INTERRUPTED_COMMAND: ("command was interrupted", "commands were interrupted"),
    Code.UNANSWERED_COMMAND: ("command got no answer", "commands got no answer"),
    Code.UNREACHABLE_PORTAL: ("attempt to reconnect failed", "attempts to reconnect failed"),
    Code.FAILED_LOGIN: ("login was refused", "logins were refused"),
    Code.LOGIN_UNANSWERED: ("login got no answer", "logins got no answer"),
}


def until_resumed(path: PathRecord, span: Span, *evidence: Event) -> Fault:
    """Return a fault that lasts until a later connection serves I/O, or for ever if none does."""
    back_ns = path.resumed_ns(max(evidence[0].frames, default=evidence[0].connection))
    if back_ns is None:
        return Fault(evidence, span, Span(span.since_ns, NEVER))
    span = Span(span.since_ns, max(back_ns, min(span.until_ns, span.since_ns + OUTAGE_NS)))
    return Fault(evidence, span, span)


def unheard_pings(path: PathRecord) -> list[Event]:
    """Return the outages in which only the target's ping waited. The host may be switched off."""
    waits = SpanIndex(path.find(Code.LOSS_WAIT, *LEFT_OPEN), span_of)
    pings = path.find(Code.UNANSWERED_PING, Code.PING_WAIT)
    pinged = {
        (event.connection, event.span.since_ns) for event in pings if event.sender == h.TARGET
    }
    return [
        event
        for event in path.find(Code.OUTAGE)
        if (event.connection, event.span.since_ns) in pinged and not waits.first(event.span)
    ]


def blockages(path: PathRecord) -> Iterator[Fault]:
    """Yield the times in which bytes did not get through, unless only the target's ping waited."""
    expected = set(map(id, unheard_pings(path)))
    for event in path.find(Code.OUTAGE):
        if id(event) not in expected:
            yield _blocked(path, event, event.span)


def black_holes(path: PathRecord) -> Iterator[Fault]:
    """Yield the times in which large segments failed, each from when its commands began to wait."""
    holes, left_open = path.find(Code.MTU_BLACK_HOLE), SpanIndex(path.find(*LEFT_OPEN), span_of)
    senders = {event.sender for event in holes}
    for event in path.find(Code.OUTAGE):
        if event.sender in senders and _may_be_mtu(path, event):
            holes.append(event)
    for hole in holes:
        waited = (
            event.span
            for event in left_open.overlapping(hole.span)
            if event.connection == hole.connection
        )
        yield _blocked(
            path, hole, Span(envelope((hole.span, *waited)).since_ns, hole.span.until_ns)
        )


def _blocked(path: PathRecord, blockage: Event, span: Span) -> Fault:
    if _has_passed(blockage):
        return Fault((blockage,), span, span)
    return until_resumed(path, span, blockage)


def _has_passed(event: Event) -> bool:
    return isinstance(event.kind, Blockage) and event.kind.has_passed


def _may_be_mtu(path: PathRecord, blockage: Event) -> bool:
    streams = path.path_connections[blockage.connection].record.streams
    return any(is_first_large(stream, stream.counters.largest_segment) for stream in streams)


def is_first_large(stream: StreamRecord, size: int) -> bool:
    """Return whether `size` bytes need a larger segment than a new connection has yet delivered."""
    return bool(stream.peer_syn) and is_untried(
        size, stream.peer_syn, stream.counters.largest_acked
    )


def drops(path: PathRecord) -> Iterator[Fault]:
    """Yield a fault for each connection that was closed, or left, with commands open."""
    closes = {event.connection: event for event in path.find(Code.CLOSE, *CLOSES)}
    by_connection: dict[int, list[Event]] = {}
    for event in path.find(Code.INTERRUPTED_COMMAND):
        by_connection.setdefault(event.connection, []).append(event)
    for connection, interrupted in by_connection.items():
        close = closes.get(connection)
        if close:
            interrupted = [
                event
                for event in interrupted
                if event.span.until_ns + OUTAGE_NS >= close.span.since_ns
            ]
        if interrupted:
            # A command may have been slow for a good reason, long before the path went down.
            since_ns, until_ns = envelope(event.span for event in interrupted)
            ended_ns = min(event.span.until_ns for event in interrupted)
            span = Span(max(since_ns, ended_ns - OUTAGE_NS) if close else since_ns, until_ns)
            fault = until_resumed(path, span, *interrupted, *filter(None, [close]))
            if close or fault.reach.until_ns < NEVER:
                yield fault


def spoiling(path: PathRecord, *codes: Code) -> Iterator[Fault]:
    """Yield a fault for each error, such as a bad digest, that may make a receiver disconnect.

    If the connection was dropped right after its last such error, that fault explains the drop.
    """
    bad = path.find(*codes)
    last = {event.connection: event for event in sorted(bad, key=span_of)}
    dropped = {fault.evidence[0].connection: fault.reach for fault in drops(path)} if bad else {}
    for event in bad:
        reach, drop = event.span, dropped.get(event.connection)
        if drop and event is last[event.connection] and drop.since_ns <= reach.until_ns + OUTAGE_NS:
            reach = Span(reach.since_ns, max(reach.until_ns, drop.until_ns))
        yield Fault((event,), event.span, reach)


def flaps(path: PathRecord) -> Iterator[Fault]:
    """Yield the target's closes of working sessions, if they are too many to be planned moves."""
    told = {event.connection for event in path.find(Code.ASYNC_MESSAGE, Code.UNANSWERED_PING)}
    dropped = [
        event
        for event in path.find(*CLOSES)
        if event.sender == h.TARGET
        and severity_of(event) > Severity.NOTE
        and event.connection not in told
        and path.path_connections[event.connection].first_served_ns is not None
        and not _was_replaced(path, event)
    ]
    if dropped:
        restarts = _restarts(path)
        dropped = [
            event for event in dropped if restarts.get(event.connection, NEVER) > event.frames[0]
        ]
    if len(dropped) >= _LEAST_DROPS:
        yield from (until_resumed(path, event.span, event) for event in dropped)


def _restarts(path: PathRecord) -> dict[int, int]:
    """Map each connection to the next one that restarts its session, by their first frames."""
    by_session = defaultdict(list)
    for frame, path_connection in path.path_connections.items():
        if session := started_session(path_connection.record.login):
            by_session[session].append(frame)
    return dict(pair for frames in by_session.values() for pair in pairwise(frames))


def _was_replaced(path: PathRecord, close: Event) -> bool:
    """Return whether the host was already using a newer connection when this one was closed."""
    back_ns = path.resumed_ns(close.connection)
    is_latest = path.resumed_ns(close.frames[0]) is None
    return is_latest and back_ns is not None and back_ns <= close.span.since_ns


def refused_connections(path: PathRecord) -> Iterator[Fault]:
    """Yield the failed connection attempts after which the host got in, but seconds later."""
    by_return: dict[int | None, list[Event]] = {}
    for event in path.find(Code.UNREACHABLE_PORTAL):
        by_return.setdefault(path.resumed_ns(event.frames[0]), []).append(event)
    for back_ns, tries in by_return.items():
        last = clusters(tries, span_of, RETRY_NS)[-1]
        if back_ns is not None and back_ns - last[0].span.since_ns >= OUTAGE_NS:
            yield until_resumed(path, last[0].span, *last)


def aftermath(path: PathRecord) -> Iterator[Fault]:
    """Yield the events that an outage or a hang commonly causes, so that it can explain them."""
    for event in path.find(*_AFTERMATH):
        yield Fault(
            (event,), event.span, Span(event.span.since_ns - OUTAGE_NS, event.span.until_ns)
        )


def describe_black_hole(case: Case) -> Description:
    path, holes = case.path, case.find(Code.MTU_BLACK_HOLE) or case.evidence
    return Description(
        f"Large packets {way(path, holes[0].sender)} did not get through{_how_long(case)}, "
        "while small ones did",
        f"lose their large packets on the way to or from {path.portal}",
        CHECK_MTU,
        (*what_followed(case), *_how_it_ended(case)),
        case.length_ns,
    )


def describe_outage(case: Case) -> Description:
    path, blocked, closes = case.path, case.find(Code.OUTAGE), case.find(*CLOSES, Code.CLOSE)
    more = (*what_followed(case), *_how_it_ended(case))
    what = f"{path.host_name} was cut off from {path.portal}"
    if blocked:
        how = "nothing was acknowledged"
        check = "the logs of the links, switches and firewalls, and whether either end went down"
        ways = {blockage.failed_way for blockage in kinds_in(blocked, Blockage)}
        if all(ways):
            how = ways.pop() if len(ways) == 1 else "packets failed in each direction at times"
        else:
            more += ("A capture at one end does not show which direction failed.",)
        if any(_may_be_mtu(path, event) for event in blocked):
            more += ("No segment so large had got through before, so it may be the MTU.",)
            check = f"{CHECK_MTU}; then {check}"
    elif closes:
        how, check = _how_it_closed(closes[0], with_commands=bool(case.find(*LEFT_OPEN)))
    elif case.find(Code.INTERRUPTED_COMMAND):
        how, check = "the connection was given up with commands open", "the logs of both ends"
    else:
        how, check = details_of(case.evidence), "whether the target restarted, and any firewall"
    of_many = f"were cut off from {path.portal}: {how}"
    return Description(
        f"{what}{_how_long(case)}: {how}", of_many, check, more, case.length_ns, blocked or closes
    )


def _how_it_closed(close: Event, *, with_commands: bool) -> tuple[str, str]:
    """Return what was seen of a connection's end, and what to check."""
    end = h.SENDERS[close.sender or 0]
    if close.code is Code.FOREIGN_RESET:
        return (
            f"a reset came from the {end}'s address, {close.kind.detail}",
            "for a firewall that forgets idle connections, or a second machine with that address",
        )
    verb = "reset" if close.code is Code.RESET else "closed"
    what = (
        "the connection with commands open" if with_commands else "a working session without notice"
    )
    return f"the {end} {verb} {what}", f"the {end}'s log for a crash, a restart or a digest error"


def what_followed(case: Case) -> Iterator[str]:
    """Yield a sentence on the commands and the logins that failed while a path was down."""
    events = {id(event): event for event in (*case.followed, *case.evidence)}.values()
    numbers = {
        code: total_times(event for event in events if event.code is code) for code in _FOLLOWING
    }
    phrases = [count(number, *_FOLLOWING[code]) for code, number in numbers.items() if number]
    if phrases:
        yield f"{in_a_row(phrases)}."


def _has_ended(case: Case) -> bool:
    return case.reaches[-1].until_ns < NEVER


def _how_it_ended(case: Case) -> Iterator[str]:
    last = max(case.faults, key=lambda fault: fault.span.until_ns)

    if not _has_ended(case):
        yield "The capture does not show the path come back."
    elif not _has_passed(last.evidence[0]):
        yield "I/O went on after a new login."


def _how_long(case: Case) -> str:
    length = lasting(case.length_ns) if _has_ended(case) else f"at least {lasting(case.length_ns)}"
    if len(case.spans) == 1:
        return f" for {length}"
    return f" {times(len(case.spans))}, for {length} in all"


KINDS = (
    ProblemKind("mtu-black-hole", "mtu", describe_black_hole, (black_holes,)),
    ProblemKind(
        "outage", "outage", describe_outage, (blockages, drops, flaps, refused_connections)
    ),
)
