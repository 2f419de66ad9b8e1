"""The words and the severity of each kind of occurrence."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from iscsisync.common.codes import Code
from iscsisync.common.events import Occurrence, Severity, summed
from iscsisync.common.text import count
from iscsisync.common.units import lasting
from iscsisync.diagnosis.warnings import ODDITIES
from iscsisync.iscsi import header as h

NOTE, WARNING, ERROR = Severity
_BRIEF_NS = 10**8  # a window that is shut for less is just flow control
_WINDOWS = (Code.ZERO_WINDOW, Code.COMMAND_WINDOW_SHUT)
_DETAILS_SHOWN = 3


class _Words(NamedTuple):
    noun: str  # empty if its sentence stands alone
    severity: Severity
    sentence: str
    plural: str = ""
    is_finding: bool = True  # else only `events` lists it


CATALOGUE: dict[Code, _Words] = {
    Code.UNREACHABLE_PORTAL: _Words("failed connection attempt", ERROR, "{detail}"),
    Code.FAILED_LOGIN: _Words("failed login", ERROR, "{detail}"),
    Code.LOGIN_UNANSWERED: _Words("unanswered login", ERROR, "no answer for {time}"),
    Code.LOGIN_ABANDONED: _Words("abandoned login", ERROR, "the connection was closed midway"),
    Code.LOGIN_LOOP: _Words(
        "redirect with no session", ERROR, "to {detail}", "redirects with no session"
    ),
    Code.EMPTY_DISCOVERY: _Words(
        "empty discovery", ERROR, "no target was named", "empty discoveries"
    ),
    Code.NO_LUNS: _Words("empty list of LUNs", ERROR, "", "empty lists of LUNs"),
    Code.MTU_BLACK_HOLE: _Words(
        "MTU black hole",
        ERROR,
        "the {actor}'s large segments stopped I/O for {time}, while small ones got through",
    ),
    Code.OUTAGE: _Words("outage", ERROR, "the path was down for {time}"),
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
        "transfer left short", ERROR, "GOOD {detail}", "transfers left short"
    ),
    Code.VOLUME_CHANGED: _Words("change of volume", ERROR, "{detail}", "changes of volume"),
    Code.REJECT: _Words("Reject", ERROR, "{detail}"),
    Code.UNANSWERED_COMMAND: _Words("unanswered command", ERROR, "waited {time}"),
    Code.INTERRUPTED_COMMAND: _Words("interrupted command", ERROR, "given up on after {time}"),
    Code.ABORT_REFUSED: _Words("refused abort", ERROR, "{detail}"),
    Code.UNANSWERED_PING: _Words("unanswered ping", ERROR, "the {actor} waited {time}"),
    Code.CMD_SN_OUTSIDE_WINDOW: _Words(
        "CmdSN outside the window", ERROR, "from the initiator", "CmdSNs outside the window"
    ),
    Code.SLOW_COMMAND: _Words("very slow command", WARNING, "took {time}"),
    Code.ASYNC_MESSAGE: _Words("Async Message", WARNING, "{detail}"),
    Code.ABORT: _Words("abort request", WARNING, "{detail}"),
    Code.RESET: _Words("TCP reset", WARNING, "by the {actor}"),
    Code.FOREIGN_RESET: _Words(
        "TCP reset from elsewhere",
        WARNING,
        "from the {actor}'s address, {detail}",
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
        "loss at the end of a burst",
        WARNING,
        "the {actor} was silent for {time}, {detail}",
        "losses at the end of a burst",
    ),
    Code.FLOW_CONTROL: _Words(
        "stall on Ethernet flow control",
        WARNING,
        "pause frames held the {actor} for {time}",
        "stalls on Ethernet flow control",
    ),
    Code.ZERO_WINDOW: _Words("zero window", WARNING, "the {actor} took no data for {time}"),
    Code.COMMAND_WINDOW_SHUT: _Words(
        "shut CmdSN window", WARNING, "the target took no new commands for {time}{detail}"
    ),
    Code.DELAYED_ACK_STALL: _Words(
        "stall on a delayed ACK", WARNING, "a command waited {time}", "stalls on a delayed ACK"
    ),
    Code.DELAYED_REPEAT: _Words(
        "repeat after a delayed ACK",
        WARNING,
        "the {actor} waited {time}",
        "repeats after a delayed ACK",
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
    **{
        code: _Words(noun, severity, sentence, is_finding=False)
        for code, noun, severity, sentence in (
            (Code.DOWNTIME, "outage", ERROR, "the path was down for {time}"),
            (Code.LONG_WAIT, "long wait", WARNING, "the {actor} held a command for {time}"),
            (Code.SLOW_DISK, "slow command", WARNING, "{time} in the array"),
            (Code.LOST_SEGMENTS, "lost segment", NOTE, "from the {actor}"),
            (Code.LOSS_WAIT, "command", NOTE, "waited {time} for a lost segment"),
            (Code.TURN_WAIT, "command", NOTE, "waited {time} behind a lost CmdSN"),
            (Code.PING_WAIT, "ping", NOTE, "the {actor} waited {time}"),
            (Code.CONNECT, "", NOTE, "the initiator connects{detail}"),
            (Code.DISCOVERY, "", NOTE, "login to a discovery session"),
            (Code.PORTALS_LISTED, "", NOTE, "discovery gives {detail}"),
            (Code.LOGIN, "", NOTE, "login to {detail}"),
            (Code.TASK_MANAGEMENT, "", NOTE, "{detail}"),
            (Code.LOGOUT, "", NOTE, "logout that {detail}"),
            (Code.CLOSE, "", NOTE, "the {actor} {detail} the connection"),
        )
    },
}


def severity_of(occurrence: Occurrence) -> Severity:
    """Return how grave an occurrence is by itself, before it has been judged."""
    kind = occurrence.kind
    if kind.severity is not None:
        return kind.severity
    is_brief = kind.code in _WINDOWS and occurrence.longest_ns < _BRIEF_NS
    return NOTE if is_brief else CATALOGUE[kind.code].severity


def details(occurrence: Occurrence) -> str:
    """Return what is said of an occurrence after its number and its noun."""
    time, sender = lasting(occurrence.longest_ns), occurrence.sender
    return CATALOGUE[occurrence.code].sentence.format(
        actor="" if sender is None else h.SENDERS[sender],
        detail=occurrence.kind.detail,
        time=f"up to {time}" if occurrence.times > 1 else time,
    )


def in_words(occurrence: Occurrence) -> str:
    words, times, said = CATALOGUE[occurrence.code], occurrence.times, details(occurrence)
    if not words.noun:
        return f"{said} ({times:,} times)" if times > 1 else said
    return ": ".join(filter(None, (count(times, words.noun, words.plural), said)))


def details_of(occurrences: Iterable[Occurrence]) -> str:
    """Return the commonest details of some occurrences, each with how often it occurs."""
    alike = defaultdict(list)
    for one in occurrences:
        alike[one.code, one.kind.detail, one.sender].append(one)
    phrases = []
    for group in sorted(map(summed, alike.values()), key=lambda one: -one.times):
        phrase = details(group)
        if phrase:
            is_counted = len(alike) > 1 and group.times > 1
            phrases.append(f"{phrase}, {group.times:,} times" if is_counted else phrase)
    if len(phrases) > _DETAILS_SHOWN:
        phrases[_DETAILS_SHOWN:] = ["and more"]
    return "; ".join(phrases)
