"""Whether bytes look like a header that a real implementation wrote. Evidence for the search."""

from collections.abc import Iterable

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.iscsi import header as h
from iscsisync.tcp.positions import serial_difference

MIN_SEEN_BYTES = 28  # up to the sender's own sequence number

_LOGIN_FLAGS = [t | csg << 2 | nsg for t in (0, 0x40, 0x80) for csg in (0, 1) for nsg in (0, 1, 3)]
_COMMAND_FLAGS = [way | queue for way in (0x20, 0x60, 0x80, 0xA0, 0xC0, 0xE0) for queue in range(5)]
_DATA_IN_FLAGS = [0, 0x40, *(0x80 | ack | end for ack in (0, 0x40) for end in range(6))]
_FROM_32, _FROM_36 = range(32, 48), range(36, 48)
# opcode -> the flags that it can have, and its reserved bytes (with the lengths that must be 0)
_RULES: dict[int, tuple[Iterable[int], Iterable[int]]] = {
    h.NOP_OUT: ([0x80], [2, 3, 4, *_FROM_32]),
    h.COMMAND: (_COMMAND_FLAGS, [3]),
    h.TASK_REQUEST: (range(0x81, 0x8F), [*range(2, 8), *range(40, 48)]),
    h.LOGIN_REQUEST: (_LOGIN_FLAGS, [4, 5, *_FROM_32]),
    h.TEXT_REQUEST: ([0, 0x40, 0x80], [2, 3, 4, 5, *_FROM_32]),
    h.DATA_OUT: ([0, 0x80], [2, 3, 4, *range(32, 36), *range(44, 48)]),
    h.LOGOUT_REQUEST: (range(0x80, 0x83), [*range(2, 8), *_FROM_32]),
    h.SNACK: (range(0x80, 0x84), [*range(2, 8), *range(32, 40)]),
    h.NOP_IN: ([0x80], [2, 3, 4, *_FROM_36]),
    h.RESPONSE: (range(0x80, 0xA0, 2), [4, 5]),
    h.TASK_RESPONSE: ([0x80], [*range(3, 8), *_FROM_36]),
    h.LOGIN_RESPONSE: (_LOGIN_FLAGS, [4, 5, *range(38, 48)]),
    h.TEXT_RESPONSE: ([0, 0x40, 0x80], [2, 3, 4, *_FROM_36]),
    h.DATA_IN: (_DATA_IN_FLAGS, [2, 4]),
    h.LOGOUT_RESPONSE: ([0x80], [*range(3, 8), *range(44, 48)]),
    h.R2T: ([0x80], range(2, 8)),
    h.ASYNC: ([0x80], [2, 3, 4, 5, *range(44, 48)]),
    h.REJECT: ([0x80], [3, 4, 5, *range(40, 48)]),
}
_IS_STATUS = np.isin(range(256), (0x00, 0x02, 0x04, 0x08, 0x10, 0x14, 0x18, 0x22, 0x28, 0x30, 0x40))


def _tables() -> tuple[Array, Array]:
    openings, reserved = np.zeros((256, 256), bool), np.zeros((64, h.BHS_BYTES), np.uint8)
    for opcode, (flags, zeros) in _RULES.items():
        openings[list(flags), opcode] = True
        if h.sender_of(opcode) == h.INITIATOR:
            openings[list(flags), opcode | h.IMMEDIATE] = True
        reserved[opcode, list(zeros)] = 0xFF
    return openings.ravel(), reserved.view(np.uint64)


# OPENINGS is indexed by a header's first two bytes, read as a little-endian number.
OPENINGS, _RESERVED = _tables()


def plausible(headers: Array, seen: Array) -> Array:
    """For records of `header.FIELDS` with a good opening, zero-filled past their `seen` bytes."""
    opcode, flags, tag = h.opcode_of(headers), headers["flags"], headers["tag"]
    data = h.data_length(headers)
    words = headers.view(np.uint64).reshape(-1, h.BHS_BYTES // 8)
    good = (seen >= MIN_SEEN_BYTES) & ~(words & _RESERVED[opcode]).any(axis=1)

    if not good.any():  # as in most data
        return np.asarray(good)

    def require(where: Array, condition: Array) -> None:
        good[where & ~condition] = False

    is_data = (opcode == h.DATA_IN) | (opcode == h.DATA_OUT)
    has_status = h.has_status(headers)
    window = serial_difference(headers["max_cmd_sn"].astype(np.int64), headers["expected_sn"])
    require((opcode >= h.NOP_IN) & (seen >= 36), window >= -1)
    require(opcode == h.COMMAND, headers["response"] < 16)  # its priority (RFC 7144)
    require(has_status & (headers["response"] == 0), _IS_STATUS[headers["status"]])
    require(is_data | has_status | (opcode == h.COMMAND) | (opcode == h.R2T), tag != h.NO_TAG)
    require(is_data, (data > 0) | has_status | (flags & h.FINAL > 0))
    require(
        is_data, (headers["data_sn"] < 1 << 20) | (headers["data_sn"] <= headers["buffer_offset"])
    )
    require(
        opcode == h.COMMAND,
        (data == 0) | (flags & h.WRITES > 0) & (data <= headers["transfer_length"]),
    )
    require(opcode & 0x1F == h.NOP_OUT, (tag == h.NO_TAG) | (headers["target_tag"] == h.NO_TAG))
    require(opcode & 0x1F == h.LOGIN_REQUEST, (headers["response"] < 16) & (headers["status"] < 16))
    require((opcode == h.R2T) & (seen >= 48), headers["desired_length"] > 0)
    require((opcode == h.REJECT) | (opcode == h.ASYNC), tag == h.NO_TAG)
    return np.asarray(good)


def rare(headers: Array, seen: Array) -> Array:
    """Of plausible headers: legal, but far commoner in a disk's data than on the wire."""
    opcode = h.opcode_of(headers)
    window = serial_difference(headers["max_cmd_sn"].astype(np.int64), headers["expected_sn"])
    is_data = (opcode == h.DATA_IN) | (opcode == h.DATA_OUT)
    is_empty = (h.data_length(headers) == 0) & ~h.has_status(headers)
    odd_data = is_empty | (headers["buffer_offset"] % 4 > 0) | (headers["data_sn"] >= 1 << 20)
    has_priority = (opcode == h.COMMAND) & (headers["response"] > 0)
    is_wide = (opcode >= h.NOP_IN) & (seen >= 36) & (window >= 1 << 20)
    return np.asarray(is_wide | has_priority | is_data & odd_data)


def is_plausible(header: bytes) -> bool:
    """The same judgement of one header, which may be cut short."""
    if not OPENINGS[int.from_bytes(header[:2], "little")]:
        return False
    record = np.frombuffer(header[: h.BHS_BYTES].ljust(h.BHS_BYTES, b"\0"), h.FIELDS)
    return bool(plausible(record, np.array([len(header)]))[0])


def is_login(header: bytes) -> bool:
    """A quick form of the same for the PDU that opens a connection."""
    return (
        len(header) >= 8
        and header[0] & 0x3F in h.LOGINS
        and bool(OPENINGS[header[0] | header[1] << 8])
        and max(header[2:4]) < 16
        and not any(header[4:6])
    )
