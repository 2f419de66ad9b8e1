"""Decide whether some bytes look like a header that a real implementation wrote."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from iscsisync.common.columns import Array, records
from iscsisync.iscsi import header as h
from iscsisync.tcp.positions import serial_difference

MIN_SEEN_BYTES = h.end_of("own_sn")
_RARE_COUNT = 1 << 20  # an unusually large command window or DataSN

_LOGIN_FLAGS = [t | csg << 2 | nsg for t in (0, 0x40, 0x80) for csg in (0, 1) for nsg in (0, 1, 3)]
_COMMAND_FLAGS = [way | queue for way in (0x20, 0x60, 0x80, 0xA0, 0xC0, 0xE0) for queue in range(5)]
_DATA_IN_FLAGS = [0, 0x40, *(0x80 | ack | end for ack in (0, 0x40) for end in range(6))]
_FROM_32, _FROM_36 = range(32, 48), range(36, 48)
# For each opcode: its valid flags, and the bytes that are reserved or must be zero.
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
_STATUSES = frozenset((0x00, 0x02, 0x04, 0x08, 0x10, 0x14, 0x18, 0x22, 0x28, 0x30, 0x40))
_OPENING_FIELDS = h.reader("first", "flags", "response", "status", "lengths", "tag", "target_tag")
_NUMBER_FIELDS = h.reader(
    "own_sn", "expected_sn", "max_cmd_sn", "data_sn", "buffer_offset", "desired_length"
)


def _tables() -> tuple[Array, Array]:
    openings, reserved = np.zeros((256, 256), bool), np.zeros((256, h.BHS_BYTES), np.uint8)
    for opcode, (flags, zeros) in _RULES.items():
        may_be_immediate = h.sender_of(opcode) == h.INITIATOR
        for first in [opcode, opcode | h.IMMEDIATE] if may_be_immediate else [opcode]:
            openings[list(flags), first] = True
            reserved[first, list(zeros)] = 0xFF
    return openings.ravel(), reserved


# _OPENINGS is indexed by a header's first two bytes, read as a little-endian number.
_OPENINGS, _RESERVED = _tables()
_RESERVED_BITS = [int.from_bytes(row.tobytes()) for row in _RESERVED]
_RESERVED_WORDS, _WORDS = _RESERVED.view(np.uint64), np.dtype("V48")
_FEW = 24  # below this many, NumPy is slower than a loop
_FEW_BYTES, _SAMPLE_STEP = 2048, 251


@dataclass(eq=False, slots=True)
class Candidate:
    """Bytes that may be a header. Bytes that the capture lacks read as zeros."""

    raw: bytes  # only the captured bytes
    opcode: int
    lengths: int
    data_bytes: int
    tag: int
    own_sn: int
    expected_sn: int
    data_sn: int
    buffer_offset: int
    is_numbered: bool  # it takes a CmdSN or a StatSN for a command
    is_rare: bool  # legal, but far commoner in a disk's data than on the wire


def scan(buffer: Array, phase: int | None = None) -> Array:
    """Return the offsets at which a header may start, by its opening and its reserved bytes.

    `phase` is their value modulo 4, if that is known.
    """
    end = max(0, len(buffer) - MIN_SEEN_BYTES + 1)
    openings: Array = np.ndarray((end,), "<u2", buffer, 0, (1,))
    if end < _FEW_BYTES:
        offsets = _OPENINGS.take(openings).nonzero()[0]
    else:
        offsets = _near_zeros(buffer, end)
        offsets = offsets[_OPENINGS.take(openings[offsets])]
    if phase is not None:
        offsets = offsets[offsets & 3 == phase]
    if len(offsets) < _FEW:
        return np.asarray(offsets)
    last = len(buffer) - h.BHS_BYTES
    words = records(buffer, offsets.clip(max=last), _WORDS).view(np.uint64)
    reserved = words.reshape(-1, h.BHS_BYTES // 8) & _RESERVED_WORDS[buffer[offsets]]
    return np.asarray(offsets[~reserved.any(axis=1) | (offsets > last)])


def _near_zeros(buffer: Array, end: int) -> Array:
    """Return the offsets where byte 3 or 4 is zero, but not both bytes 0 and 1, as in a header."""
    is_zero = buffer == 0
    marks = is_zero[3 : end + 3] | is_zero[4 : end + 4]
    sample = marks[::_SAMPLE_STEP]
    if 16 * np.count_nonzero(sample) > len(sample):  # only then is the second test worth its cost
        marks &= ~(is_zero[:end] & is_zero[1 : end + 1])
    return np.asarray(marks.nonzero()[0])


def candidate(raw: bytes) -> Candidate | None:
    """Parse up to 48 bytes whose first two are valid. Return None if they are implausible."""
    seen, filled = len(raw), raw.ljust(h.BHS_BYTES, b"\0")
    if seen < MIN_SEEN_BYTES or int.from_bytes(filled) & _RESERVED_BITS[raw[0]]:
        return None
    first, flags, response, status, lengths, tag, other_tag = _OPENING_FIELDS(filled)
    own, expected, max_cmd_sn, data_sn, offset, desired = _NUMBER_FIELDS(filled)
    opcode, data = first & h.OPCODE_BITS, lengths & h.MAX_DATA_BYTES
    has_status, window = h.carries_status(opcode, flags), 0
    if h.sender_of(opcode) == h.TARGET and seen >= h.end_of("max_cmd_sn"):
        window = serial_difference(max_cmd_sn, expected)
    good, is_rare = window >= -1, window >= _RARE_COUNT
    if has_status:
        good &= tag != h.NO_TAG and (response > 0 or status in _STATUSES)
    if opcode in (h.DATA_IN, h.DATA_OUT):
        is_empty = not (data or has_status)
        good &= tag != h.NO_TAG and (not is_empty or flags & h.FINAL > 0)
        good &= data_sn < _RARE_COUNT or data_sn <= offset
        is_rare |= is_empty or offset % 4 > 0 or data_sn >= _RARE_COUNT
    elif opcode == h.COMMAND:  # `response` is its priority (RFC 7144), `other_tag` its length
        good &= tag != h.NO_TAG and response < 16
        good &= not data or (flags & h.WRITES > 0 and data <= other_tag)
        is_rare = response > 0
    elif opcode in (h.NOP_OUT, h.NOP_IN):
        good &= h.NO_TAG in (tag, other_tag)
    elif opcode in h.LOGINS:
        good &= response < 16 and status < 16
    elif opcode == h.R2T:
        good &= tag != h.NO_TAG and (seen < h.BHS_BYTES or desired > 0)
    elif opcode in (h.REJECT, h.ASYNC):
        good &= tag == h.NO_TAG
    if not good:
        return None
    is_numbered = has_status or first == h.COMMAND
    return Candidate(
        raw, opcode, lengths, data, tag, own, expected, data_sn, offset, is_numbered, is_rare
    )


def is_plausible(header: bytes) -> bool:
    """Return whether these bytes, which may be cut short, look like a header."""
    opens_well = _OPENINGS[int.from_bytes(header[:2], "little")]
    return bool(opens_well and candidate(header[: h.BHS_BYTES]))


def open_well(fields: Array) -> Array:
    """Return a mask of the headers whose opcode and flags are a valid pair."""
    return np.asarray(_OPENINGS[fields["first"] | fields["flags"].astype(np.int64) << 8])


def is_login(header: bytes) -> bool:
    """Return whether these bytes look like a login header. Eight bytes are enough."""
    return (
        len(header) >= 8
        and h.opcode_of(header) in h.LOGINS
        and bool(_OPENINGS[header[0] | header[1] << 8])
        and max(header[2:4]) < 16
        and not any(header[4:6])
    )
