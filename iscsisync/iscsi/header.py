"""The basic header segment (RFC 7143 section 11), and the layout of a PDU around it.

No other package knows where a field lies or what a bit means. They name the fields of `FIELDS`.
"""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from iscsisync.common.columns import Array, layout
from iscsisync.iscsi.crc import crc32c
from iscsisync.tcp.positions import Number, serial_difference

BHS_BYTES = 48
INITIATOR, TARGET = 0, 1  # bit 0x20 of the opcode
SENDERS = ("initiator", "target")

NOP_OUT, COMMAND, TASK_REQUEST, LOGIN_REQUEST, TEXT_REQUEST, DATA_OUT, LOGOUT_REQUEST = range(7)
NOP_IN, RESPONSE, TASK_RESPONSE, LOGIN_RESPONSE, TEXT_RESPONSE, DATA_IN, LOGOUT_RESPONSE = range(
    0x20, 0x27
)
SNACK, R2T, ASYNC, REJECT = 0x10, 0x31, 0x32, 0x3F
VENDOR_OPCODES = frozenset((0x1C, 0x1D, 0x1E, 0x3C, 0x3D, 0x3E))
NAMES = {
    NOP_OUT: "NOP-Out",
    COMMAND: "SCSI Command",
    TASK_REQUEST: "Task Request",
    LOGIN_REQUEST: "Login Request",
    TEXT_REQUEST: "Text Request",
    DATA_OUT: "Data-Out",
    LOGOUT_REQUEST: "Logout Request",
    SNACK: "SNACK",
    NOP_IN: "NOP-In",
    RESPONSE: "SCSI Response",
    TASK_RESPONSE: "Task Response",
    LOGIN_RESPONSE: "Login Response",
    TEXT_RESPONSE: "Text Response",
    DATA_IN: "Data-In",
    LOGOUT_RESPONSE: "Logout Response",
    R2T: "R2T",
    ASYNC: "Async Message",
    REJECT: "Reject",
    **dict.fromkeys(VENDOR_OPCODES, "Vendor specific"),
}
LOGINS = (LOGIN_REQUEST, LOGIN_RESPONSE)
CARRY_DISK_DATA = (COMMAND, DATA_OUT, DATA_IN)

OPCODE_BITS, IMMEDIATE = 0x3F, 0x40  # in the first byte

# The bits in the flags byte.
FINAL, READS, WRITES, HAS_STATUS = 0x80, 0x40, 0x20, 0x01
UNDERFLOW, OVERFLOW = 0x02, 0x04  # in a PDU with a status
ATTRIBUTE_BITS, SIMPLE, ORDERED, HEAD_OF_QUEUE = 0x07, 1, 2, 3  # a command's task attribute
FUNCTION_BITS = 0x7F  # a task management function, or a logout reason
SNACK_TYPE_BITS, DATA_ACK = 0x0F, 2
TEXT_CONTINUES, TO_FULL_FEATURE, IN_OPERATIONAL_STAGE = 0x40, 0x83, 0x04  # login flags

# The task management functions, and the responses to them.
ABORT_TASK, ABORT_TASK_SET, CLEAR_TASK_SET, LUN_RESET, WARM_RESET, COLD_RESET = 1, 2, 4, 5, 6, 7
TASK_REASSIGN, NEXUS_RESET = 8, 11
FUNCTION_COMPLETE, NO_SUCH_TASK, FUNCTION_SUCCEEDED = 0, 1, 7

LOGIN_SUCCESS, LOGIN_REDIRECT = 0, 1  # status classes; any other is a failure
ASKS_FOR_LOGOUT = 1  # the event of an Async Message
DIGEST_BYTES = 4
MAX_DATA_BYTES = 0xFF_FFFF  # a larger value of `lengths` means that there is an AHS
NO_TAG = 0xFFFF_FFFF

# Fields of different opcodes overlap; each has its own name.
FIELDS = layout(
    BHS_BYTES,
    first=(0, "u1"),  # the opcode and the immediate bit
    flags=(1, "u1"),
    response=(2, "u1"),  # also a Reject's reason
    status=(3, "u1"),
    ahs_words=(4, "u1"),
    lengths=(4, ">u4"),  # TotalAHSLength and DataSegmentLength: see `data_length`
    lun=(8, ">u8"),
    session=(8, ">u8"),  # in a login: the ISID and the TSIH
    tsih=(14, ">u2"),
    tag=(16, ">u4"),
    cid=(20, ">u2"),
    target_tag=(20, ">u4"),
    transfer_length=(20, ">u4"),
    referenced_tag=(20, ">u4"),
    own_sn=(24, ">u4"),  # CmdSN from the initiator, StatSN from the target
    expected_sn=(28, ">u4"),  # ExpStatSN from the initiator, ExpCmdSN from the target
    max_cmd_sn=(32, ">u4"),
    cdb_operation=(32, "u1"),
    data_sn=(36, ">u4"),
    status_class=(36, "u1"),
    login_status=(36, ">u2"),  # the class and the detail
    async_event=(36, "u1"),
    buffer_offset=(40, ">u4"),
    desired_length=(44, ">u4"),
    residual=(44, ">u4"),
)

CDB = slice(32, BHS_BYTES)
ISID = slice(8, 14)
_BYTES_OF = {
    name: slice(offset, offset + kind.itemsize)
    for name, (kind, offset, *_) in (FIELDS.fields or {}).items()
}
# The `expected_sn` of two consecutive headers differs by less than this.
NEAR_SN = 1 << 24
_CRC_RESIDUE = 0x48674BC7  # the CRC32C of any bytes that are followed by their own digest


class Digests(NamedTuple):
    """The size in bytes of the header digest and of the data digest: each 4 or 0."""

    header: int
    data: int


NO_DIGESTS = Digests(0, 0)


def end_of(field: str) -> int:
    """Return how many bytes of a header are needed to read this field."""
    return int(_BYTES_OF[field].stop)


def read(header: bytes, field: str) -> int | None:
    """Return a field's value, or None if the header is truncated before it."""
    span = _BYTES_OF[field]
    return int.from_bytes(header[span]) if len(header) >= span.stop else None


def reader(*fields: str) -> Callable[..., tuple[int, ...]]:
    """Return a fast function that reads these fields, given in header order, from a buffer."""
    layout, end = ">", 0
    for span in map(_BYTES_OF.__getitem__, fields):
        layout += f"{span.start - end}x" + {1: "B", 4: "I"}[span.stop - span.start]
        end = span.stop
    return struct.Struct(layout).unpack_from


def build(cdb: bytes = b"", **fields: int) -> bytes:
    """Return a header with these fields, and zeros elsewhere."""
    header = bytearray(CDB.start) + cdb.ljust(BHS_BYTES - CDB.start, b"\0")
    for name, value in fields.items():
        span = _BYTES_OF[name]
        header[span] = value.to_bytes(span.stop - span.start)
    return bytes(header)


def opcode_of(header: bytes) -> int:
    return header[0] & OPCODE_BITS


def sender_of(opcode: Number) -> Number:
    return opcode >> 5 & 1


def carries_status(opcode: int, flags: int) -> bool:
    """Return whether such a PDU ends a SCSI command."""
    return opcode == RESPONSE or (opcode == DATA_IN and flags & HAS_STATUS > 0)


def ends_login(flags: Number) -> Any:
    """Return whether a login PDU with these flags moves on to the full feature phase."""
    return flags & TO_FULL_FEATURE == TO_FULL_FEATURE


def fields_of(raw: Array) -> Array:
    return raw.view(FIELDS) if len(raw) else np.empty(0, FIELDS)


def opcodes_of(headers: Array) -> Array:
    return np.asarray(headers["first"] & OPCODE_BITS)


def opcode_table(*opcodes: int) -> Array:
    """Return a lookup table that is true for these opcodes."""
    return np.array([opcode in opcodes for opcode in range(OPCODE_BITS + 1)])


def data_length(headers: Array) -> Array:
    return np.asarray(headers["lengths"] & MAX_DATA_BYTES, np.int64)


def has_status(headers: Array) -> Array:
    """Return a mask of those `FIELDS` records that end a SCSI command."""
    opcode = opcodes_of(headers)
    with_data = (opcode == DATA_IN) & (headers["flags"] & HAS_STATUS > 0)
    return np.asarray((opcode == RESPONSE) | with_data)


def padded(data_bytes: Number) -> Number:
    """Return a data length rounded up to a multiple of 4."""
    room: Number = data_bytes + -data_bytes % 4
    return room


def pdu_bytes(lengths: int, digests: Digests) -> int:
    """Return the size of a whole PDU whose header has this field `lengths`."""
    size, data = BHS_BYTES + 4 * (lengths >> 24) + digests.header, lengths & MAX_DATA_BYTES
    return size + padded(data) + digests.data if data else size


def sizes(header: bytes, digests: Digests) -> tuple[int, int, int]:
    """Return the sizes of the BHS with its AHS, of the unpadded data, and of the whole PDU."""
    lengths = int.from_bytes(header[4:8])
    return BHS_BYTES + 4 * header[4], lengths & MAX_DATA_BYTES, pdu_bytes(lengths, digests)


def digest_of(covered: bytes) -> bytes:
    return crc32c(covered).to_bytes(DIGEST_BYTES, "little")


def digest_matches(covered_and_digest: bytes) -> bool:
    """Return whether some bytes end with the correct digest of the bytes before it."""
    return crc32c(covered_and_digest) == _CRC_RESIDUE


def can_follow(header: bytes, sender: int, expected_sn: int | None) -> bool:
    """Return whether the length chain may continue with this header, given 8 bytes or more.

    Reserved bits are ignored. Four zero bytes are data, although they read as a NOP-Out.
    """
    opcode, own_expected_sn = opcode_of(header), read(header, "expected_sn")
    if opcode not in NAMES or sender_of(opcode) != sender or not any(header[:4]):
        return False
    if expected_sn is None or own_expected_sn is None:
        return True
    return abs(serial_difference(own_expected_sn, expected_sn)) < NEAR_SN
