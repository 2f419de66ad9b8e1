"""Events in words, and summed up by their codes as findings."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.base import units
from iscsisync.base.events import FRAMES_KEPT, Event, EventLog, Kind, Moment, Severity
from iscsisync.base.text import count, frame_list
from iscsisync.diagnosis.warnings import ODDITIES
from iscsisync.dissection.dissector import Dissector
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.iscsi import header as h
from iscsisync.tcp.endpoints import Endpoint

NOTE, WARNING, ERROR = Severity
_BRIEF_NS = 10**8  # a window that is shut for less is just flow control
_SYN_PATIENCE_NS = 10**9
_DETAILS_SHOWN = 3


class _Words(NamedTuple):
    noun: str  # empty if it belongs only in the story, and is no finding
    severity: Severity
    sentence: str
    plural: str = ""


_CATALOGUE = {
    "unreachable-portal": _Words("SYN in vain", ERROR, "{detail}", "SYNs in vain"),
    "failed-login": _Words("failed login", ERROR, "{detail}"),
    "login-unanswered": _Words("unanswered login", ERROR, "no answer for {time}"),
    "mtu-black-hole": _Words(
        "MTU black hole",
        ERROR,
        "the {actor}'s large segments did not get through for {time}, while small ones did",
    ),
    "outage": _Words("outage", ERROR, "nothing from the {actor} got through for {time}"),
    "bad-header-digest": _Words("bad header digest", ERROR, "from the {actor}"),
    "bad-data-digest": _Words("bad data digest", ERROR, "from the {actor}"),
    "digest-error-reported": _Words("digest error", ERROR, "reported by the target"),
    "framing-fault": _Words("framing fault", ERROR, "from the {actor}"),
    "check-condition": _Words("check condition", ERROR, "{detail}"),
    "bad-status": _Words("bad status", ERROR, "{detail}", "bad statuses"),
    "reject": _Words("Reject", ERROR, "{detail}"),
    "unanswered-command": _Words("unanswered command", ERROR, "waited {time}"),
    "interrupted-command": _Words("interrupted command", ERROR, "given up on after {time}"),
    "abort-refused": _Words("refused abort", ERROR, "{detail}"),
    "unanswered-ping": _Words("unanswered ping", ERROR, "the {detail} waited {time}"),
    "slow-command": _Words("very slow command", WARNING, "took {time}"),
    "async-message": _Words("Async Message", WARNING, "{detail}"),
    "abort": _Words("abort request", WARNING, "{detail}"),
    "reset": _Words("TCP reset", WARNING, "by the {actor}"),
    "connection-closed": _Words(
        "close with no logout", WARNING, "by the {actor}", "closes with no logout"
    ),
    "commands-resent": _Words("command sent again", WARNING, "{detail}", "commands sent again"),
    "snack": _Words("SNACK", WARNING, "the initiator asks for PDUs again"),
    "retransmission-timeout": _Words(
        "retransmission timeout", WARNING, "the {actor} waited {time}"
    ),
    "tail-loss": _Words(
        "unseen tail loss",
        WARNING,
        "the {actor} waited {time}, its IP IDs show",
        "unseen tail losses",
    ),
    "zero-window": _Words("zero window", WARNING, "the {actor}'s was shut for {time}"),
    "command-window-shut": _Words(
        "shut CmdSN window", WARNING, "the target's was shut for {time}{detail}"
    ),
    "delayed-ack-stall": _Words(
        "stall on a delayed ACK", WARNING, "a command waited {time}", "stalls on a delayed ACK"
    ),
    "clock-step": _Words(
        "step of the capture's clock", WARNING, "back by {time}", "steps of the capture's clock"
    ),
    **{
        code: _Words(noun, WARNING, "from the {actor}")
        for code, (noun, _) in ODDITIES.items()
        if "digest" not in code and code != "framing-fault"
    },
    "orphan-answers": _Words(
        "answer to an unseen command", NOTE, "{detail}", "answers to unseen commands"
    ),
    "loss-probe": _Words("loss probe", NOTE, "the {actor} waited {time}"),
    "login-redirect": _Words("redirected login", NOTE, "to {detail}"),
    "connect": _Words("", NOTE, "the initiator connects{detail}"),
    "discovery": _Words("", NOTE, "login to a discovery session"),
    "login": _Words("", NOTE, "login to {detail}"),
    "task-management": _Words("", NOTE, "{detail}"),
    "logout": _Words("", NOTE, "logout that {detail}"),
    "close": _Words("", NOTE, "the {actor} {detail} the connection"),
}
CODES = tuple(_CATALOGUE)


class Incident(NamedTuple):
    """An event, and the connection on which it happened."""

    event: Event
    initiator: Endpoint | None = None
    target: Endpoint | None = None
    actor: str = ""

    @property
    def code(self) -> str:
        return self.event.kind.code

    @property
    def severity(self) -> Severity:
        own, is_brief = self.event.kind.severity, self.event.duration_ns < _BRIEF_NS
        if own is None and is_brief and self.code in ("zero-window", "command-window-shut"):
            return NOTE
        return _CATALOGUE[self.code].severity if own is None else own

    def details(self, longest_ns: int, times: int) -> str:
        time = "up to " * (times > 1) + units.duration(longest_ns / 10**9)
        sentence = _CATALOGUE[self.code].sentence
        return sentence.format(actor=self.actor, detail=self.event.kind.detail, time=time)

    def __str__(self) -> str:
        words, event = _CATALOGUE[self.code], self.event
        details = self.details(event.duration_ns, event.count)
        if not words.noun:
            return details + f" ({event.count:,} times)" * (event.count > 1)
        return ": ".join(filter(None, (count(event.count, words.noun, words.plural), details)))


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    count: int
    frames: list[int]  # the first few
    severity: str


def incidents_of(dissector: Dissector, records: Iterable[ConnectionRecord]) -> list[Incident]:
    """In order of time."""
    incidents = [*map(Incident, dissector.events), *_failed_handshakes(dissector)]
    for record in records:
        ends = record.endpoints
        for event in record.events:
            direction = event.kind.actor
            actor = "" if direction is None else h.SENDERS[record.sender_of(direction)]
            incidents.append(Incident(event, *ends, actor))
    return sorted(incidents, key=lambda one: (one.event.time_ns, one.event.frames))


def _failed_handshakes(dissector: Dissector) -> Iterator[Incident]:
    """An initiator tries again from other ports, so they are gathered by host and portal."""
    logs: dict[tuple[int, Endpoint], tuple[Endpoint, EventLog]] = {}
    last_ns = dissector.reader.last_ns or 0
    for initiator, portal, syn in dissector.flows.failed_handshakes():
        if syn.refused or syn.tries > 1 or last_ns - syn.time_ns >= _SYN_PATIENCE_NS:
            _, log = logs.setdefault(
                (initiator.address, portal), (initiator, EventLog(dissector.period))
            )
            said = f"{portal} {'refused the connection' if syn.refused else 'never answered'}"
            for at in syn.earlier:
                log.add(Kind("unreachable-portal", said), at)
            last = Moment(syn.frame, syn.time_ns)
            log.add(Kind("unreachable-portal", said), last, count=syn.tries - len(syn.earlier))
    for (_, portal), (initiator, log) in logs.items():
        yield from (Incident(event, initiator, portal) for event in log)


def findings_of(incidents: Iterable[Incident]) -> list[Finding]:
    """The gravest first."""
    by_code: defaultdict[str, list[Incident]] = defaultdict(list)
    for incident in incidents:
        by_code[incident.code].append(incident)
    findings = [
        finding_of(by_code[code])
        for code, words in _CATALOGUE.items()
        if words.noun and code in by_code
    ]
    return sorted(findings, key=lambda finding: -Severity[finding.severity.upper()])


def finding_of(incidents: list[Incident]) -> Finding:
    """Of one code. Where some are routine, the details and frames shown are the others'."""
    words, total = _CATALOGUE[incidents[0].code], sum(one.event.count for one in incidents)
    severity = max(one.severity for one in incidents)
    gravest = [one for one in incidents if one.severity == severity]
    routine = total - sum(one.event.count for one in gravest)
    opening = count(total, words.noun, words.plural) + f", {routine:,} of them routine" * bool(
        routine
    )
    message = ": ".join(filter(None, (opening, _details(gravest))))
    shown = _frames(gravest)
    where = frame_list(shown)
    message += f" ({where})" if where else ""
    # Those of the gravest come first, so that routine ones cannot crowd them out.
    frames = sorted(list(dict.fromkeys(shown + _frames(incidents)))[:FRAMES_KEPT])
    return Finding(incidents[0].code, message, total, frames, severity.name.lower())


def _frames(incidents: list[Incident]) -> list[int]:
    frames = {frame for one in incidents for frame in one.event.frames}
    return heapq.nsmallest(FRAMES_KEPT, frames)


def _details(incidents: list[Incident]) -> str:
    times, longest = Counter[tuple[str, str]](), dict[tuple[str, str], Incident]()
    for incident in incidents:
        key = incident.event.kind.detail, incident.actor
        times[key] += incident.event.count
        longest[key] = max(
            longest.get(key, incident), incident, key=lambda one: one.event.duration_ns
        )
    shown = [
        longest[key].details(longest[key].event.duration_ns, number)
        + f" ({number:,})" * (len(times) > 1 < number)
        for key, number in times.most_common(_DETAILS_SHOWN)
    ]
    return "; ".join(filter(None, shown)) + "; ..." * (len(times) > _DETAILS_SHOWN)
