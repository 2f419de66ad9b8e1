"""How long a healthy device may take over each kind of command."""

from functools import cache

from iscsisync.common.columns import NEVER
from iscsisync.scsi.cdb import SIX_BYTE_TRANSFERS, TAPE_ONLY, Device

QUICK_NS = 10**9  # for any disk command that is not listed below
_BULK_NS = 10 * 10**9  # a third of the 30 s after which Linux gives up

_SLOW = (
    # These commands work on much data that is not on the wire (SBC-4).
    (_BULK_NS, (0x35, 0x91)),  # SYNCHRONIZE CACHE
    (_BULK_NS, (0x2F, 0xAF, 0x8F, 0x34, 0x90)),  # VERIFY and PRE-FETCH
    (_BULK_NS, (0x41, 0x93, 0x42, 0x83)),  # WRITE SAME, UNMAP and the copies
    (_BULK_NS, (0xB7,)),  # READ DEFECT DATA
    # These move a medium (SSC-5, SMC-3).
    (NEVER, (*TAPE_ONLY, 0x19, 0x1B, 0x2B, 0x92)),  # rewinding, spacing, erasing and loading
    (NEVER, (0x07, 0x37, 0xA5, 0xA6, 0xB8, 0xE7)),  # a changer's moves and its inventory
    # These format, erase, test or reprogram the device (SPC-5, SBC-4).
    (NEVER, (0x04, 0x38, 0x48, 0xA1)),  # FORMAT UNIT, SANITIZE and BLANK
    (NEVER, (0x1D, 0x3B)),  # SEND DIAGNOSTIC and WRITE BUFFER
)


@cache
def expected_timeout_ns(operation: int, device: int) -> int:
    """Return how long a healthy device may take over a command, or NEVER if there is no bound."""
    may_be_tape = device == Device.UNKNOWN and operation in SIX_BYTE_TRANSFERS
    if device not in (Device.UNKNOWN, Device.DISK) or may_be_tape:
        return NEVER
    return max(
        (time_ns for time_ns, operations in _SLOW if operation in operations), default=QUICK_NS
    )
