"""The kinds of event, each with its code, usual severity and wording.

The codes are kept across releases, and docs/warnings.md explains them.
"""

from enum import IntEnum, StrEnum
from itertools import takewhile
from typing import Self


class Severity(IntEnum):
    NOTE = 0
    WARNING = 1
    ERROR = 2


NOTE, WARNING, ERROR = Severity


class Code(StrEnum):
    """A kind of event. Findings of equal severity are listed in this order.

    Each row has the code, the severity, the noun that counts such events, and the phrase that
    follows the noun. In the phrase, {actor} is "initiator" or "target", {time} is the event's
    duration, and {detail} is its own text. "|" comes before an irregular plural of the noun.
    """

    severity: Severity
    noun: str
    plural: str
    phrase: str

    def __new__(
        cls, code: str, severity: Severity = NOTE, nouns: str = "", phrase: str = ""
    ) -> Self:
        member = str.__new__(cls, code)
        member._value_, member.severity, member.phrase = code, severity, phrase
        member.noun, _, member.plural = nouns.partition("|")
        return member

    # fmt: off
    UNREACHABLE_PORTAL = "unreachable-portal", ERROR, "failed connection attempt", "{detail}"
    FAILED_LOGIN = "failed-login", ERROR, "failed login", "{detail}"
    LOGIN_UNANSWERED = "login-unanswered", ERROR, "unanswered login", "no answer for {time}"
    LOGIN_ABANDONED = "login-abandoned", ERROR, "abandoned login", "the connection was closed midway"
    LOGIN_LOOP = "login-loop", ERROR, "redirect with no session|redirects with no session", "to {detail}"
    EMPTY_DISCOVERY = "empty-discovery", ERROR, "empty discovery|empty discoveries", "no target was named"
    NO_LUNS = "no-luns", ERROR, "empty list of LUNs|empty lists of LUNs", ""
    MTU_BLACK_HOLE = "mtu-black-hole", ERROR, "MTU black hole", "the {actor}'s large segments stopped I/O for {time}, while small ones got through"
    OUTAGE = "outage", ERROR, "outage", "the path was down for {time}"
    BAD_HEADER_DIGEST = "bad-header-digest", ERROR, "bad header digest", "from the {actor}"
    BAD_DATA_DIGEST = "bad-data-digest", ERROR, "bad data digest", "from the {actor}"
    DIGEST_ERROR_REPORTED = "digest-error-reported", ERROR, "digest error", "reported by the target"
    FRAMING_FAULT = "framing-fault", ERROR, "framing fault", "from the {actor}"
    CHECK_CONDITION = "check-condition", ERROR, "check condition", "{detail}"
    BAD_STATUS = "bad-status", ERROR, "bad status|bad statuses", "{detail}"
    PERSISTENT_REFUSAL = "persistent-refusal", ERROR, "refusal with no I/O served|refusals with no I/O served", "{detail}"
    LOCK_CONTENTION = "lock-contention", ERROR, "consecutive COMPARE AND WRITE miscompare", "at {detail}"
    SHORT_TRANSFER = "short-transfer", ERROR, "incomplete transfer", "GOOD {detail}"
    VOLUME_CHANGED = "another-volume", ERROR, "change of volume|changes of volume", "{detail}"
    REJECT = "reject", ERROR, "Reject", "{detail}"
    UNANSWERED_COMMAND = "unanswered-command", ERROR, "unanswered command", "waited {time}"
    INTERRUPTED_COMMAND = "interrupted-command", ERROR, "interrupted command", "given up on after {time}"
    ABORT_REFUSED = "abort-refused", ERROR, "refused abort", "{detail}"
    UNANSWERED_PING = "unanswered-ping", ERROR, "unanswered ping", "the {actor} waited {time}"
    CMD_SN_OUTSIDE_WINDOW = "cmd-sn-outside-window", ERROR, "CmdSN outside the window|CmdSNs outside the window", "from the initiator"
    BROKEN_RULE = "broken-rule", WARNING, "broken rule of the protocol|broken rules of the protocol", "the {actor} {detail}"
    OPTION_CHANGED = "tcp-option-changed", WARNING, "TCP option changed on the way|TCP options changed on the way", "{detail}"
    DISCARDED_SEGMENTS = "discarded-segments", WARNING, "segment discarded by its receiver|segments discarded by their receiver", "from the {actor}"
    SLOW_COMMAND = "slow-command", WARNING, "very slow command", "took {time}"
    ASYNC_MESSAGE = "async-message", WARNING, "Async Message", "{detail}"
    ABORT = "abort", WARNING, "abort request", "{detail}"
    RESET = "reset", WARNING, "TCP reset", "by the {actor}"
    FOREIGN_RESET = "foreign-reset", WARNING, "TCP reset from elsewhere|TCP resets from elsewhere", "from the {actor}'s address, {detail}"
    CONNECTION_CLOSED = "connection-closed", WARNING, "close with no logout|closes with no logout", "by the {actor}"
    COMMANDS_RESENT = "commands-resent", WARNING, "command sent again|commands sent again", "{detail}"
    SNACK = "snack", WARNING, "SNACK", "the initiator asks for PDUs again"
    RETRANSMISSION_TIMEOUT = "retransmission-timeout", WARNING, "retransmission timeout", "the {actor} waited {time}"
    TAIL_LOSS = "tail-loss", WARNING, "loss at the end of a burst|losses at the end of a burst", "the {actor} was silent for {time}, {detail}"
    FLOW_CONTROL = "flow-control", WARNING, "stall on Ethernet flow control|stalls on Ethernet flow control", "pause frames held the {actor} for {time}"
    ZERO_WINDOW = "zero-window", WARNING, "zero window", "the {actor} took no data for {time}"
    COMMAND_WINDOW_SHUT = "command-window-shut", WARNING, "closed CmdSN window", "the target took no new commands for {time}{detail}"
    DELAYED_ACK_STALL = "delayed-ack-stall", WARNING, "stall on a delayed ACK|stalls on a delayed ACK", "a command waited {time}"
    DELAYED_RETRANSMISSION = "delayed-repeat", WARNING, "retransmission after a delayed ACK|retransmissions after a delayed ACK", "the {actor} waited {time}"
    CLOCK_STEP = "clock-step", WARNING, "step of the capture's clock|steps of the capture's clock", "back by {time}"
    BAD_MARKER = "bad-marker", WARNING, "bad marker", "from the {actor}"
    BAD_URGENT_POINTER = "bad-urgent-pointer", WARNING, "false urgent pointer", "from the {actor}"
    RETRANSMISSION_CONFLICT = "retransmission-conflict", WARNING, "conflicting retransmission", "from the {actor}"
    STRAY_SEGMENT = "stray-segment", WARNING, "stray segment", "from the {actor}"
    SEQUENCE_JUMP = "sequence-jump", WARNING, "sequence jump", "from the {actor}"
    UNANNOUNCED_REUSE = "unannounced-reuse", WARNING, "sequence break", "from the {actor}"
    OPEN_HOLE = "open-hole", WARNING, "open hole", "from the {actor}"
    HOLE_LIMIT = "hole-limit", WARNING, "abandoned hole", "from the {actor}"
    ICMP_ERROR = "icmp-error", NOTE, "ICMP error", "{detail}"
    ORPHAN_ANSWERS = "orphan-answers", NOTE, "answer to an unseen command|answers to unseen commands", "{detail}"
    LOSS_PROBE = "loss-probe", NOTE, "loss probe", "the {actor} waited {time}"
    LOGIN_REDIRECT = "login-redirect", NOTE, "redirected login", "to {detail}"
    # The codes from here on are listed by `events`, but are not summed up as findings.
    DOWNTIME = "downtime", ERROR, "outage", "the host had no session for {time}"
    LONG_WAIT = "long-wait", WARNING, "long wait", "the {actor} held a command for {time}"
    SLOW_DISK = "slow-disk", WARNING, "slow command", "{time} in the array"
    STALL = "stall", WARNING, "stalled command", "the {actor} held it for {time}"
    LATENCY_CHANGE = "latency-change", WARNING, "slower command", "{detail}"
    LOST_SEGMENTS = "lost-segments", NOTE, "lost segment", "from the {actor}"
    LOSS_WAIT = "loss-wait", NOTE, "command", "waited {time} for a lost segment"
    TURN_WAIT = "turn-wait", NOTE, "command", "waited {time} behind a lost CmdSN"
    PING_WAIT = "ping-wait", NOTE, "ping", "the {actor} waited {time}"
    CONNECT = "connect", NOTE, "", "the initiator connects{detail}"
    DISCOVERY = "discovery", NOTE, "", "login to a discovery session"
    PORTALS_LISTED = "portals-listed", NOTE, "", "discovery gives {detail}"
    LOGIN = "login", NOTE, "", "login to {detail}"
    TASK_MANAGEMENT = "task-management", NOTE, "", "{detail}"
    LOGOUT = "logout", NOTE, "", "logout that {detail}"
    CLOSE = "close", NOTE, "", "the {actor} {detail} the connection"
    # fmt: on


FINDING_CODES = tuple(takewhile(lambda code: code is not Code.DOWNTIME, Code))
