"""The problems of an array or a host that keeps commands waiting."""

from collections.abc import Iterator

from iscsisync.base.codes import Code
from iscsisync.base.events import Severity
from iscsisync.base.text import count
from iscsisync.diagnosis.findings import total_count
from iscsisync.diagnosis.paths import PathRecord
from iscsisync.diagnosis.problems.fault import Extent, Fault, lasting, place, times
from iscsisync.diagnosis.problems.network import CHECK_MTU, is_first_large
from iscsisync.diagnosis.stops import Manner, Stop
from iscsisync.iscsi import header as h

LEAST_COMMANDS = 5
_CHECK_BUFFER = "its TCP receive buffer, which must hold a round trip's worth of data"
_MANNERS = {  # how an end kept a command waiting, and what to check on it
    Manner.SHUT_WINDOW: ("Its TCP window was shut.", "whether it hung, or was short of memory"),
    Manner.SMALL_WINDOW: ("Its TCP window was too small.", _CHECK_BUFFER),
    Manner.DELAYED_ACK: ("It delayed its ACKs.", "its setting for delayed ACKs"),
}
_WHEN_IDLE = {
    h.TARGET: "the array's log, its load and its disks at that time",
    h.INITIATOR: "the host's load and its log at that time",
}


def slow_disk(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    for lun, sums in path.luns.items():
        kinds = [
            (name, slow, served, slow_ns)
            for name, slow, served, slow_ns in (
                ("reads", sums.slow_reads, sums.reads, sums.slow_read_ns),
                ("writes", sums.slow_writes, sums.writes, sums.slow_write_ns),
            )
            if served >= LEAST_COMMANDS and 2 * slow > served
        ]
        if not kinds:
            continue
        phrases = [
            f"{slow:,.0f} of {served:,.0f} {name} waited {lasting(slow_ns / slow)}"
            for name, slow, served, slow_ns in kinds
        ]
        cost_ns, seen = sum(slow_ns for *_, slow_ns in kinds), path.slow[lun]
        check, more = "the load on that LUN, and the disks behind it", list[str]()
        if 2 * sums.arrays_window_ns > cost_ns:
            how, check = _MANNERS[Manner.SMALL_WINDOW]
            more.append(how)
        own = [stop for stop in path.stops if stop.end == h.TARGET and stop.luns == {lun.number}]
        if own and not any(stop.unanswered for stop in own):
            path.stops = [stop for stop in path.stops if stop not in own]
            more.append(f"The longest wait was {lasting(max(one.longest_ns for one in own))}.")
        yield Fault(
            f"{place(path, lun.number)} is slow for {path.host_name}: {' and '.join(phrases)} "
            "in the array, on average",
            check,
            Extent(seen.since_ns, seen.until_ns, seen.frames),
            tuple(more),
            lun.number,
            cost_ns,
        )


def array_stop(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    stops: dict[int | None, list[Stop]] = {}  # by LUN, unless they hit several at once
    for stop in path.stops:
        if stop.end == h.TARGET:
            stops.setdefault(min(stop.luns) if len(stop.luns) == 1 else None, []).append(stop)
    for lun, own in stops.items():
        yield _stopped(path, own, f"{place(path, lun)} kept {path.host_name} waiting", lun)
    unanswered = path.take(Code.UNANSWERED_COMMAND) if not path.stops else []
    if unanswered:
        yield Fault(
            f"{path.portal} never answered {count(total_count(unanswered), 'command')} from "
            f"{path.host_name}",
            _WHEN_IDLE[h.TARGET],
            Extent.of(unanswered),
        )
    yield from _deaf(path, h.TARGET)


def host_stop(path: PathRecord, _paths: list[PathRecord]) -> Iterator[Fault]:
    own = [stop for stop in path.stops if stop.end == h.INITIATOR]
    if own:
        yield _stopped(path, own, f"The host {path.host_name} kept {path.portal} waiting", None)
    yield from _deaf(path, h.INITIATOR)


def _stopped(path: PathRecord, stops: list[Stop], opening: str, lun: int | None) -> Fault:
    cost_ns = sum(stop.longest_ns * stop.commands for stop in stops)
    for stop in stops:  # a host that waits in vain pings, aborts, and then drops the connection
        codes = Code.INTERRUPTED_COMMAND, Code.UNANSWERED_PING, Code.ABORT_REFUSED
        path.take(*codes, since_ns=stop.since_ns, until_ns=stop.until_ns)
    whole, *later = stops
    for stop in later:
        whole.merge(stop)
    what = f"{opening} for {lasting(whole.longest_ns)}"
    if later:
        what = f"{opening} {times(len(stops))}, for up to {lasting(whole.longest_ns)}"
    more = [_commands_held(whole)]
    check = _WHEN_IDLE[whole.end]
    if whole.manner in _MANNERS:
        how, check = _MANNERS[whole.manner]
        more.insert(0, how)
    elif whole.end == h.INITIATOR:
        more.insert(0, "It did not send data that was due.")
    answers = (s for visit in path.visits for s in visit.record.streams if s.sender == h.TARGET)
    if whole.unanswered and all(is_first_large(one, whole.read_bytes) for one in answers):
        more.append("No answer so large had got through before, so it may be the MTU.")
        check = f"{CHECK_MTU}; then {check}"
    extent = Extent(whole.since_ns, whole.until_ns, whole.frames)
    return Fault(what, check, extent, tuple(more), lun, cost_ns)


def _commands_held(stop: Stop) -> str:
    if stop.commands == 1:
        ending = "was never answered" if stop.unanswered else "was held up"
        return f"One {stop.operation} {ending}."
    ending = f", and {stop.unanswered:,} never answered" if stop.unanswered else ""
    return f"{stop.commands:,} commands were held up{ending}; the worst was a {stop.operation}."


def _deaf(path: PathRecord, end: int) -> Iterator[Fault]:
    """Yield the fault of an end whose TCP took a ping that it never answered."""
    pings = [
        one
        for one in path.find(Code.UNANSWERED_PING)
        if one.actor != h.SENDERS[end] and one.severity is Severity.ERROR
    ]
    if pings:
        names, waited_ns = (path.host_name, path.portal), max(p.event.duration_ns for p in pings)
        yield Fault(
            f"{names[end]} took a ping from {names[1 - end]}, and left it unanswered for "
            f"{lasting(waited_ns)}",
            _WHEN_IDLE[end],
            Extent.of(pings),
            cost=waited_ns,
        )
