"""The names of the status and reason codes in RFC 7143 section 11 and RFC 7144."""

from typing import NamedTuple


class LoginStatus(NamedTuple):
    """A login status from RFC 7143 section 11.13.5."""

    words: str
    check: str = "the target's log"  # the advice, which follows the word "Check"
    is_about_target: bool = False  # the target's name should be shown with this status
    is_about_the_request: bool = False  # the target found fault with the PDU itself


class RejectReason(NamedTuple):
    """A Reject reason from RFC 7143 section 11.17.1."""

    words: str
    is_routine: bool = False  # the initiator only needs to send the PDU again


_SETTINGS = "the initiator's login settings, and the target's log"
_NAME = "the target's name, and remove the host's record of it if it was deleted"
_SESSIONS = "the initiator's settings for connections, and whether the target restarted"
AUTHENTICATION_FAILURE = LoginStatus(
    "authentication failure", "the CHAP names and secrets at both ends"
)
_LOGIN_STATUSES = {
    0x0101: LoginStatus("target moved temporarily"),
    0x0102: LoginStatus("target moved permanently"),
    0x0200: LoginStatus("initiator error", _SETTINGS, is_about_the_request=True),
    0x0201: AUTHENTICATION_FAILURE,
    0x0202: LoginStatus(
        "authorization failure", "that the target's access list has this initiator's name", True
    ),
    0x0203: LoginStatus("target not found", _NAME, True),
    0x0204: LoginStatus("target removed", _NAME, True),
    0x0205: LoginStatus("unsupported version", _SETTINGS),
    0x0206: LoginStatus("too many connections", _SESSIONS),
    0x0207: LoginStatus("missing parameter", _SETTINGS, is_about_the_request=True),
    0x0208: LoginStatus("cannot include in session", _SESSIONS),
    0x0209: LoginStatus("session type not supported", _SETTINGS),
    0x020A: LoginStatus("session does not exist", _SESSIONS),
    0x020B: LoginStatus("invalid during login", _SETTINGS, is_about_the_request=True),
    0x0300: LoginStatus("target error"),
    0x0301: LoginStatus("service unavailable", "that the target is online, and its log", True),
    0x0302: LoginStatus(
        "out of resources", "the target's limit on sessions, its memory and its log"
    ),
}
DATA_DIGEST_ERROR = 2
_REJECT_REASONS = {
    DATA_DIGEST_ERROR: RejectReason("data digest error"),
    3: RejectReason("SNACK rejected"),
    4: RejectReason("protocol error"),
    5: RejectReason("command not supported"),
    6: RejectReason("too many immediate commands", is_routine=True),
    7: RejectReason("task in progress", is_routine=True),
    8: RejectReason("invalid data ack"),
    9: RejectReason("invalid PDU field"),
    10: RejectReason("out of resources"),
    12: RejectReason("waiting for logout", is_routine=True),
}
_ASYNC_EVENTS = {
    0: "SCSI event",
    1: "the target requests a logout",
    2: "the target will drop the connection",
    3: "the target will drop the session",
    4: "the target requests a new negotiation",
    5: "the target has terminated tasks",
    255: "vendor-specific event",
}
_FUNCTIONS = {
    1: "ABORT TASK",
    2: "ABORT TASK SET",
    3: "CLEAR ACA",
    4: "CLEAR TASK SET",
    5: "LUN RESET",
    6: "TARGET WARM RESET",
    7: "TARGET COLD RESET",
    8: "TASK REASSIGN",
    9: "QUERY TASK",
    10: "QUERY TASK SET",
    11: "I_T NEXUS RESET",
    12: "QUERY ASYNCHRONOUS EVENT",
}
_FUNCTION_RESPONSES = {
    0: "function complete",
    1: "task does not exist",
    2: "LUN does not exist",
    3: "task still allegiant",
    4: "reassignment not supported",
    5: "function not supported",
    6: "authorization failed",
    7: "function succeeded",
    255: "function rejected",
}
_LOGOUT_REASONS = {0: "closes the session", 1: "closes the connection", 2: "for recovery"}


def login_status(code: int) -> LoginStatus:
    return _LOGIN_STATUSES.get(code, LoginStatus(f"status 0x{code:04x}"))


def reject_reason(code: int) -> RejectReason:
    return _REJECT_REASONS.get(code, RejectReason(f"reason 0x{code:02x}"))


def async_event(code: int) -> str:
    return _ASYNC_EVENTS.get(code, f"event {code}")


def function(code: int) -> str:
    return _FUNCTIONS.get(code, f"function {code}")


def function_response(code: int) -> str:
    return _FUNCTION_RESPONSES.get(code, f"response {code}")


def logout_reason(code: int) -> str:
    return _LOGOUT_REASONS.get(code, f"reason {code}")
