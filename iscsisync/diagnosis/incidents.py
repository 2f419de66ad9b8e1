"""Gather the events of all connections, and put each into words."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from iscsisync.base import units
from iscsisync.base.codes import Code
from iscsisync.base.events import Event, EventLog, Kind, Moment, Severity
from iscsisync.base.text import count
from iscsisync.delivery.arrivals import TIMEOUT_NS
from iscsisync.diagnosis.warnings import ODDITIES
from iscsisync.dissection.dissector import Dissector
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.iscsi import header as h
from iscsisync.tcp.endpoints import Endpoint, host_name

NOTE, WARNING, ERROR = Severity
_BRIEF_NS = 10**8  # a window that is shut for less is just flow control


class _Words(NamedTuple):
    noun: str  # empty if it belongs only in the story, and is no finding
    severity: Severity
    sentence: str
    plural: str = ""


CATALOGUE: dict[Code, _Words] = {
    Code.UNREACHABLE_PORTAL: _Words("failed connection attempt", ERROR, "{detail}"),
    Code.FAILED_LOGIN: _Words("failed login", ERROR, "{detail}"),
    Code.LOGIN_UNANSWERED: _Words("unanswered login", ERROR, "no answer for {time}"),
    Code.LOGIN_ABANDONED: _Words("abandoned login", ERROR, "the connection was closed midway"),
    Code.EMPTY_DISCOVERY: _Words(
        "empty discovery", ERROR, "no target was named", "empty discoveries"
    ),
    Code.NO_LUNS: _Words("empty list of LUNs", ERROR, "", "empty lists of LUNs"),
    Code.MTU_BLACK_HOLE: _Words(
        "MTU black hole",
        ERROR,
        "the {actor}'s large segments did not get through for {time}, while small ones did",
    ),
    Code.OUTAGE: _Words("outage", ERROR, "nothing from the {actor} got through for {time}"),
    Code.BAD_HEADER_DIGEST: _Words("bad header digest", ERROR, "from the {actor}"),
    Code.BAD_DATA_DIGEST: _Words("bad data digest", ERROR, "from the {actor}"),
    Code.DIGEST_ERROR_REPORTED: _Words("digest error", ERROR, "reported by the target"),
    Code.FRAMING_FAULT: _Words("framing fault", ERROR, "from the {actor}"),
    Code.CHECK_CONDITION: _Words("check condition", ERROR, "{detail}"),
    Code.BAD_STATUS: _Words("bad status", ERROR, "{detail}", "bad statuses"),
    Code.PERSISTENT_REFUSAL: _Words(
        "refusal with no work between", ERROR, "{detail}", "refusals with no work between"
    ),
    Code.LOCK_CONTENTION: _Words(
        "COMPARE AND WRITE lost in a row", ERROR, "at {detail}", "COMPARE AND WRITEs lost in a row"
    ),
    Code.SHORT_TRANSFER: _Words(
        "write left short", ERROR, "GOOD with an underflow to {detail}", "writes left short"
    ),
    Code.REJECT: _Words("Reject", ERROR, "{detail}"),
    Code.UNANSWERED_COMMAND: _Words("unanswered command", ERROR, "waited {time}"),
    Code.INTERRUPTED_COMMAND: _Words("interrupted command", ERROR, "given up on after {time}"),
    Code.ABORT_REFUSED: _Words("refused abort", ERROR, "{detail}"),
    Code.UNANSWERED_PING: _Words("unanswered ping", ERROR, "the {actor} waited {time}"),
    Code.SLOW_COMMAND: _Words("very slow command", WARNING, "took {time}"),
    Code.ASYNC_MESSAGE: _Words("Async Message", WARNING, "{detail}"),
    Code.ABORT: _Words("abort request", WARNING, "{detail}"),
    Code.RESET: _Words("TCP reset", WARNING, "by the {actor}"),
    Code.FOREIGN_RESET: _Words(
        "TCP reset from elsewhere",
        WARNING,
        "from the {actor}'s address, with another TTL or link address",
        "TCP resets from elsewhere",
    ),
    Code.CONNECTION_CLOSED: _Words(
        "close with no logout", WARNING, "by the {actor}", "closes with no logout"
    ),
    Code.COMMANDS_RESENT: _Words("command sent again", WARNING, "{detail}", "commands sent again"),
    Code.SNACK: _Words("SNACK", WARNING, "the initiator asks for PDUs again"),
    Code.RETRANSMISSION_TIMEOUT: _Words(
        "retransmission timeout", WARNING, "the {actor} waited {time}"
    ),
    Code.TAIL_LOSS: _Words(
        "unseen tail loss",
        WARNING,
        "the {actor} waited {time}, {detail}",
        "unseen tail losses",
    ),
    Code.FLOW_CONTROL: _Words(
        "stall on Ethernet flow control",
        WARNING,
        "pause frames held the {actor} for {time}",
        "stalls on Ethernet flow control",
    ),
    Code.ZERO_WINDOW: _Words("zero window", WARNING, "the {actor}'s was shut for {time}"),
    Code.COMMAND_WINDOW_SHUT: _Words(
        "shut CmdSN window", WARNING, "the target's was shut for {time}{detail}"
    ),
    Code.DELAYED_ACK_STALL: _Words(
        "stall on a delayed ACK", WARNING, "a command waited {time}", "stalls on a delayed ACK"
    ),
    Code.CLOCK_STEP: _Words(
        "step of the capture's clock", WARNING, "back by {time}", "steps of the capture's clock"
    ),
    **{
        code: _Words(noun, WARNING, "from the {actor}")
        for code, (noun, _) in ODDITIES.items()
        if "digest" not in code and code != Code.FRAMING_FAULT
    },
    Code.ICMP_ERROR: _Words("ICMP error", NOTE, "{detail}"),
    Code.ORPHAN_ANSWERS: _Words(
        "answer to an unseen command", NOTE, "{detail}", "answers to unseen commands"
    ),
    Code.LOSS_PROBE: _Words("loss probe", NOTE, "the {actor} waited {time}"),
    Code.LOGIN_REDIRECT: _Words("redirected login", NOTE, "to {detail}"),
    Code.CONNECT: _Words("", NOTE, "the initiator connects{detail}"),
    Code.DISCOVERY: _Words("", NOTE, "login to a discovery session"),
    Code.LOGIN: _Words("", NOTE, "login to {detail}"),
    Code.TASK_MANAGEMENT: _Words("", NOTE, "{detail}"),
    Code.LOGOUT: _Words("", NOTE, "logout that {detail}"),
    Code.CLOSE: _Words("", NOTE, "the {actor} {detail} the connection"),
}


class Incident(NamedTuple):
    """An event, and the connection on which it happened."""

    event: Event
    initiator: Endpoint | None = None
    target: Endpoint | None = None
    actor: str = ""

    @property
    def code(self) -> Code:
        return self.event.kind.code

    @property
    def severity(self) -> Severity:
        own, is_brief = self.event.kind.severity, self.event.duration_ns < _BRIEF_NS
        if own is None and is_brief and self.code in (Code.ZERO_WINDOW, Code.COMMAND_WINDOW_SHUT):
            return NOTE
        return CATALOGUE[self.code].severity if own is None else own

    def details(self, longest_ns: int, times: int) -> str:
        time = units.duration(longest_ns / 10**9)
        if times > 1:
            time = f"up to {time}"
        sentence = CATALOGUE[self.code].sentence
        return sentence.format(actor=self.actor, detail=self.event.kind.detail, time=time)

    def __str__(self) -> str:
        words, event = CATALOGUE[self.code], self.event
        details = self.details(event.duration_ns, event.count)
        if not words.noun:
            return f"{details} ({event.count:,} times)" if event.count > 1 else details
        return ": ".join(filter(None, (count(event.count, words.noun, words.plural), details)))


def incidents_of(dissector: Dissector, records: list[ConnectionRecord]) -> list[Incident]:
    """Return the incidents in order of time."""
    incidents = [*map(Incident, dissector.events), *_outside_connections(dissector, records)]
    cut_short = _without_their_ends(records)
    for record in records:
        ends = record.endpoints
        for event in record.events:
            if event.kind.code is Code.LOGIN_UNANSWERED and record in cut_short:
                continue
            direction = event.kind.actor
            actor = "" if direction is None else h.SENDERS[record.sender_of(direction)]
            incidents.append(Incident(event, *ends, actor))
    _lower_outages_beside_mtu(incidents)
    return sorted(incidents, key=lambda one: (one.event.time_ns, one.event.frames))


def _without_their_ends(records: list[ConnectionRecord]) -> set[ConnectionRecord]:
    """Return those with no close whose hosts went on, over a path where the capture has gaps."""
    found, paths_with_gaps = set(), set()
    for record in sorted(records, key=lambda one: one.first_frame, reverse=True):
        host, portal = record.endpoints
        if not record.closed and (host.address, portal) in paths_with_gaps:
            found.add(record)
        if any(stream.gaps for stream in record.streams):
            paths_with_gaps.add((host.address, portal))
    return found


def _lower_outages_beside_mtu(incidents: list[Incident]) -> None:
    """Where large segments are known not to pass, an outage the same way is no further error."""

    def way(one: Incident) -> tuple[int | None, Endpoint | None, str]:
        return one.initiator.address if one.initiator else None, one.target, one.actor

    black_holes = {way(one) for one in incidents if one.code is Code.MTU_BLACK_HOLE}
    for one in incidents:
        if one.code is Code.OUTAGE and way(one) in black_holes:
            one.event.kind = one.event.kind._replace(severity=WARNING)


def _outside_connections(
    dissector: Dissector, records: list[ConnectionRecord]
) -> Iterator[Incident]:
    """Yield the failed handshakes, and the ICMP errors about those or about a connection.

    An initiator tries again from other ports, so they are gathered by host and portal.
    """
    logs: dict[tuple[int, Endpoint], tuple[Endpoint, EventLog]] = {}

    def log_of(initiator: Endpoint, portal: Endpoint) -> EventLog:
        new = initiator, EventLog(dissector.period)
        return logs.setdefault((initiator.address, portal), new)[1]

    handshakes, errors = (
        list(dissector.flows.failed_handshakes()),
        dissector.decoder.signals.icmp_errors,
    )
    known = {(initiator, portal) for initiator, portal, _ in handshakes}
    known.update(record.endpoints for record in records if errors)
    barred = set()
    for error in errors:
        src, dst = Endpoint(*error.src), Endpoint(*error.dst)
        for ends in {(src, dst), (dst, src)} & known:
            said = f'"{error.words}" from {host_name(error.sender)}'
            log_of(*ends).add(Kind(Code.ICMP_ERROR, said), error.at)
            barred.add(ends)

    # A SYN is unanswered once the next, from any port, has come a timeout later.
    tried_ns: defaultdict[tuple[int, Endpoint], list[int]] = defaultdict(list)
    for initiator, portal, syn in handshakes:
        tried_ns[initiator.address, portal] += [syn.time_ns, *(at.time_ns for at in syn.earlier)]
    retried = {path for path, times in tried_ns.items() if max(times) - min(times) >= TIMEOUT_NS}
    for initiator, portal, syn in handshakes:
        if syn.refused:
            said = "refused the connection"
        elif (initiator, portal) in barred:
            said = "could not be reached"
        elif (initiator.address, portal) in retried:
            said = "never answered"
        else:
            continue  # TCP would have tried again, so it is the capture that lacks the answer
        kind, log = Kind(Code.UNREACHABLE_PORTAL, f"the portal {said}"), log_of(initiator, portal)
        for at in syn.earlier:
            log.add(kind, at)
        log.add(kind, Moment(syn.frame, syn.time_ns), count=syn.tries - len(syn.earlier))
    for (_, portal), (initiator, log) in logs.items():
        yield from (Incident(event, initiator, portal) for event in log)
