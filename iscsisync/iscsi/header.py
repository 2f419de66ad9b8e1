"""The basic header segment (RFC 7143 section 11), and the layout of a PDU around it."""

from typing import NamedTuple

import numpy as np
from google_crc32c import value as crc32c

from iscsisync.base.columns import Array, layout
from iscsisync.tcp.positions import serial_difference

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

IMMEDIATE = 0x40  # in the first byte
FINAL, READS, WRITES, HAS_STATUS = 0x80, 0x40, 0x20, 0x01  # in the second
UNDERFLOW, OVERFLOW = 0x02, 0x04  # likewise, beside a status
NO_TAG = 0xFFFF_FFFF

# Fields of different opcodes overlap; each has its own name.
FIELDS = layout(
    BHS_BYTES,
    first=(0, "u1"),  # the opcode and the immediate bit
    flags=(1, "u1"),
    response=(2, "u1"),  # also a Reject's reason
    status=(3, "u1"),
    ahs_words=(4, "u1"),
    lengths=(4, ">u4"),  # the AHS's and the data's: see `data_length`
    lun=(8, ">u8"),
    tag=(16, ">u4"),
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

# Successive headers' `expected_sn` differ by less than this, whatever their reserved bits hold.
NEAR_SN = 1 << 24


class Digests(NamedTuple):
    """The bytes that each takes up: 4 or 0."""

    header: int
    data: int


NO_DIGESTS = Digests(0, 0)


def sender_of(opcode: int) -> int:
    return opcode >> 5 & 1


def fields_of(raw: Array) -> Array:
    return raw.view(FIELDS) if len(raw) else np.empty(0, FIELDS)


def opcode_of(headers: Array) -> Array:
    return np.asarray(headers["first"] & 0x3F)


def data_length(headers: Array) -> Array:
    return np.asarray(headers["lengths"] & 0xFF_FFFF, np.int64)


def has_status(headers: Array) -> Array:
    """Which of these `FIELDS` records end a SCSI command."""
    opcode = opcode_of(headers)
    with_data = (opcode == DATA_IN) & (headers["flags"] & HAS_STATUS > 0)
    return np.asarray((opcode == RESPONSE) | with_data)


def sizes(header: bytes, digests: Digests) -> tuple[int, int, int]:
    """The bytes of BHS and AHS, of data without its padding, and of the whole PDU."""
    head, data = BHS_BYTES + 4 * header[4], int.from_bytes(header[5:8])
    return head, data, head + digests.header + (data + -data % 4 + digests.data if data else 0)


def digest_matches(covered_and_digest: bytes) -> bool:
    """The CRC32C of any bytes followed by their own little-endian digest is one constant."""
    return bool(crc32c(covered_and_digest) == 0x48674BC7)


def can_follow(header: bytes, sender: int, expected_sn: int | None) -> bool:
    """Whether the length chain may go on to these bytes, of which there are at least 8.

    Reserved bits play no part. Four zero bytes are data, although they read as a NOP-Out.
    """
    opcode = header[0] & 0x3F
    if opcode not in NAMES or sender_of(opcode) != sender or not any(header[:4]):
        return False
    if expected_sn is None or len(header) < 32:
        return True
    return abs(serial_difference(int.from_bytes(header[28:32]), expected_sn)) < NEAR_SN
