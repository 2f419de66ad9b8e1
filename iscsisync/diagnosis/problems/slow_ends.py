"""The problems of an array or a host that keeps commands waiting."""

from collections.abc import Iterator
from functools import partial

from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import Event, kinds_in, span_of, total_times
from iscsisync.common.spans import clusters, envelope
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.diagnosis.events.wording import severity_of
from iscsisync.diagnosis.latency.delays import LongWait, Manner
from iscsisync.diagnosis.problems.downtime import (
    CHECK_MTU,
    is_first_large,
    until_resumed,
    what_followed,
)
from iscsisync.diagnosis.problems.fault import Case, Description, Fault, ProblemKind, each_of, times
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.iscsi import header as h
from iscsisync.scsi.outcomes import Outcome

_CHECK_BUFFER = "its TCP receive buffer, which must hold a round trip's worth of data"
MANNERS = {  # how an end kept a command waiting, and what to check on it
    Manner.SHUT_WINDOW: ("Its TCP window was zero.", "whether it hung, or was short of memory"),
    Manner.SMALL_WINDOW: ("Its TCP window was too small.", _CHECK_BUFFER),
    Manner.DELAYED_ACK: ("It delayed its ACKs.", "its setting for delayed ACKs"),
}
SETTLE = {
    end: f"which it is by capturing at the {name} too, and giving both files"
    for end, name in ((h.TARGET, "array"), (h.INITIATOR, "host"))
}
WHEN_IDLE = {
    h.TARGET: "the array's log, its load and its disks at that time",
    h.INITIATOR: "the host's load and its log at that time",
}


def stops(path: PathRecord, end: int, *, are_answered: bool) -> Iterator[Fault]:
    """Yield the times in which one end held commands, and then answered them all or did not."""
    waits = [event for event in path.find(Code.LONG_WAIT) if event.sender == end]
    for held in clusters(waits, span_of):
        if all(wait.is_answered for wait in kinds_in(held, LongWait)) == are_answered:
            luns, span = {event.kind.lun for event in held}, envelope(event.span for event in held)
            lun = luns.pop() if len(luns) == 1 and end == h.TARGET else None
            yield Fault(tuple(held), span, span, lun)


def ignored_pings(path: PathRecord, end: int) -> Iterator[Fault]:
    """Yield the pings that one end's TCP acknowledged, but that the end never answered."""
    for event in path.find(Code.UNANSWERED_PING):
        if event.sender != end and severity_of(event) is Severity.ERROR:
            reach = event.span
            if path.path_connections[event.connection].record.closed:
                reach = envelope((reach, until_resumed(path, reach, event).reach))
            yield Fault((event,), event.span, reach)


def describe_array_stop(case: Case) -> Description:
    host, portal = case.path.host_name, str(case.path.portal)
    of_many, unanswered = f"were kept waiting by {case.place}", case.find(Code.UNANSWERED_COMMAND)
    if case.find(Code.LONG_WAIT):
        return _held(case, h.TARGET, f"{case.place} kept {host} waiting", of_many)
    if unanswered:
        what = f"{portal} never answered {count(total_times(unanswered), 'command')} from {host}"
        return Description(what, of_many, WHEN_IDLE[h.TARGET])
    return _deaf(case, h.TARGET, f"{portal} received a ping from {host}", of_many)


def describe_host_stop(case: Case) -> Description:
    host, portal = case.path.host_name, str(case.path.portal)
    of_many = f"kept {portal} waiting"
    if case.find(Code.LONG_WAIT):
        return _held(case, h.INITIATOR, f"The host {host} kept {portal} waiting", of_many)
    return _deaf(case, h.INITIATOR, f"{host} received a ping from {portal}", of_many)


def describe_bad_cmd_sn(case: Case) -> Description:
    commands, path = count(total_times(case.evidence), "command"), case.path
    return Description(
        f"{path.host_name} sent {commands} with a CmdSN outside the window of {path.portal}",
        f"sent a CmdSN outside the window of {path.portal}",
        "the initiator's driver or firmware",
        ("A target must ignore such a command.",),
        case.length_ns,
    )


def _held(case: Case, end: int, opening: str, of_many: str) -> Description:
    waits = case.find(Code.LONG_WAIT)
    worst = max(waits, key=lambda event: event.longest_ns)
    hold, longest = kinds_in([worst], LongWait)[0], lasting(worst.longest_ns)
    what = f"{opening} for {longest}"
    if len(case.spans) > 1:
        what = f"{opening} {times(len(case.spans))}, for up to {longest}"
    more, check = [_commands_held(waits, hold.operation)], WHEN_IDLE[end]
    if hold.manner in MANNERS:
        how, check = MANNERS[hold.manner]
        more.insert(0, how)
    elif end == h.INITIATOR:
        more.insert(0, "It did not send data that was due.")
    if hold.behind:
        more.append(f"It waited behind an earlier {hold.behind}.")
        check = f"why that {hold.behind} takes so long, and whether the host can send smaller ones"
    is_proven = hold.is_proven
    if not is_proven:
        more.append("The time was spent there, or in a queue on the way.")
        check = SETTLE[end]
    streams = case.path.path_connections[worst.connection].record.streams
    answers = [stream for stream in streams if stream.sender == h.TARGET]
    if not hold.is_answered and all(
        is_first_large(stream, hold.answer_bytes) for stream in answers
    ):
        more.append("No answer so large had got through before, so it may be the MTU.")
        check, is_proven = f"{CHECK_MTU}; then {check}", False
    return Description(
        what,
        of_many,
        check,
        tuple(more),
        sum(event.longest_ns * event.times for event in waits),
        is_proven=is_proven,
    )


def _commands_held(waits: list[Event], worst: str) -> str:
    held = total_times(waits)
    left = [
        event for event in waits if isinstance(event.kind, LongWait) and not event.kind.is_answered
    ]
    is_cut_off = all(wait.outcome == Outcome.CAPTURE_END for wait in kinds_in(left, LongWait))
    outcome = "still open when the capture ended" if is_cut_off else "never answered"
    if held == 1:
        return f"One {worst} was {outcome if left else 'held up'}."
    ending = f", and {total_times(left):,} {outcome}" if left else ""
    return f"{held:,} commands were held up{ending}; the worst was a {worst}."


def _deaf(case: Case, end: int, opening: str, of_many: str) -> Description:
    waited_ns, number = max(event.longest_ns for event in case.evidence), total_times(case.evidence)
    what = f"{opening}, and left it unanswered for {lasting(waited_ns)}"
    more = (f"That happened {times(number)}.",) if number > 1 else ()
    return Description(what, of_many, WHEN_IDLE[end], (*more, *what_followed(case)), waited_ns)


# A hang is a stop in which some command was never answered.
array_hangs = partial(stops, end=h.TARGET, are_answered=False)
array_stops = partial(stops, end=h.TARGET, are_answered=True)
host_hangs = partial(stops, end=h.INITIATOR, are_answered=False)
host_stops = partial(stops, end=h.INITIATOR, are_answered=True)
pings_ignored_by_array = partial(ignored_pings, end=h.TARGET)
pings_ignored_by_host = partial(ignored_pings, end=h.INITIATOR)
unanswered_commands = each_of(Code.UNANSWERED_COMMAND)
bad_cmd_sns = each_of(Code.CMD_SN_OUTSIDE_WINDOW)

KINDS = (
    ProblemKind(
        "array-stop",
        "array",
        describe_array_stop,
        (array_hangs, pings_ignored_by_array, array_stops, unanswered_commands),
    ),
    ProblemKind("cmd-sn-outside-window", "host", describe_bad_cmd_sn, (bad_cmd_sns,)),
    ProblemKind(
        "host-stop", "host", describe_host_stop, (host_hangs, pings_ignored_by_host, host_stops)
    ),
)
