"""The codes of RFC 7143 section 11 and RFC 7144, in words."""

_LOGIN_STATUSES = {
    0x0101: "target moved temporarily",
    0x0102: "target moved permanently",
    0x0200: "initiator error",
    0x0201: "authentication failure",
    0x0202: "authorization failure",
    0x0203: "target not found",
    0x0204: "target removed",
    0x0205: "unsupported version",
    0x0206: "too many connections",
    0x0207: "missing parameter",
    0x0208: "cannot include in session",
    0x0209: "session type not supported",
    0x020A: "session does not exist",
    0x020B: "invalid during login",
    0x0300: "target error",
    0x0301: "service unavailable",
    0x0302: "out of resources",
}
DATA_DIGEST_ERROR = 2
_REJECT_REASONS = {
    DATA_DIGEST_ERROR: "data digest error",
    3: "SNACK rejected",
    4: "protocol error",
    5: "command not supported",
    6: "too many immediate commands",
    7: "task in progress",
    8: "invalid data ack",
    9: "invalid PDU field",
    10: "out of resources",
    12: "waiting for logout",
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


def login_status(code: int) -> str:
    return _LOGIN_STATUSES.get(code, f"status 0x{code:04x}")


def reject_reason(code: int) -> str:
    return _REJECT_REASONS.get(code, f"reason 0x{code:02x}")


def async_event(code: int) -> str:
    return _ASYNC_EVENTS.get(code, f"event {code}")


def function(code: int) -> str:
    return _FUNCTIONS.get(code, f"function {code}")


def function_response(code: int) -> str:
    return _FUNCTION_RESPONSES.get(code, f"response {code}")


def logout_reason(code: int) -> str:
    return _LOGOUT_REASONS.get(code, f"reason {code}")
