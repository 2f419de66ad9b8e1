"""Decode which blocks a CDB reads or changes (SBC-4)."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import Array, layout
from iscsisync.iscsi.header import BHS_BYTES, CDB

TEST_UNIT_READY, INQUIRY, READ_CAPACITY_10 = 0x00, 0x12, 0x25
REQUEST_SENSE, COMPARE_AND_WRITE, REPORT_LUNS = 0x03, 0x89, 0xA0
# These succeed even while a unit attention waits to be reported (SAM-5 section 5.14).
PAST_UNIT_ATTENTIONS = (INQUIRY, REPORT_LUNS, REQUEST_SENSE)
VARIABLE_LENGTH, SERVICE_ACTION_IN = 0x7F, 0x9E
READS = (0x08, 0x28, 0xA8, 0x88)
WRITES = (0x0A, 0x2A, 0xAA, 0x8A, 0x2E, 0xAE, 0x8E, 0x9A, 0x9C)
TAPE_ONLY = (0x01, 0x05, 0x10, 0x11)
_READ_CAPACITY_16 = (SERVICE_ACTION_IN, 0x10)
_WITH_SERVICE_ACTION = (0x48, 0x83, 0x9E, 0x9F)
_EXTENDED_CDB = 1  # the type of AHS
SIX_BYTE_TRANSFERS = (0x08, 0x0A)
BLOCK_SIZES = (512, 520, 528, 1024, 2048, 4096, 4104, 4160, 4224)  # bytes per block on the wire


class Device(IntEnum):
    """The peripheral device types that matter here."""

    UNKNOWN = -1
    DISK = 0
    TAPE = 1
    OPTICAL = 5
    CHANGER = 8
    OBJECTS = 0x11
    OTHER = 0x1F

    @classmethod
    def of(cls, peripheral_type: int) -> "Device":
        if peripheral_type in (0x04, 0x07, 0x0E, 0x14):  # write-once, optical, simplified, zoned
            return cls.DISK
        return next((device for device in cls if device == peripheral_type), cls.OTHER)


class Effect(Enum):
    NONE = auto()
    READ = auto()
    WRITE = auto()
    COMPARE_AND_WRITE = auto()  # the second half of its data is written
    WRITE_SAME = auto()
    UNMAP = auto()  # the ranges are in its data
    REPLACE = auto()  # replaces blocks with data that does not cross the wire
    MAY_CHANGE = auto()
    COPY = auto()  # may change any volume


class Access(NamedTuple):
    effect: Effect
    lba: int | None = None  # None if the command names no block
    blocks: int | None = None  # None means up to the end of the volume
    protected: bool = False  # protection information travels with each block
    unmaps: bool = False  # the last three fields describe WRITE SAME
    has_no_data: bool = False
    stamps_blocks: bool = False


_Key = int | tuple[int, int]  # an operation, with its service action if it has one
_RANGED: dict[_Key, Effect] = {
    **dict.fromkeys((*READS, (VARIABLE_LENGTH, 0x09)), Effect.READ),
    **dict.fromkeys((*WRITES, *((VARIABLE_LENGTH, a) for a in (11, 12, 15, 16))), Effect.WRITE),
    **dict.fromkeys((0x41, 0x93, (VARIABLE_LENGTH, 0x0D)), Effect.WRITE_SAME),
    COMPARE_AND_WRITE: Effect.COMPARE_AND_WRITE,
    # ORWRITE, and the writes that XOR
    **dict.fromkeys((0x8B, 0x50, 0x51, 0x53), Effect.REPLACE),
    **dict.fromkeys(((VARIABLE_LENGTH, action) for action in (4, 6, 7, 14)), Effect.REPLACE),
    # VERIFY, SYNCHRONIZE CACHE, PRE-FETCH
    **dict.fromkeys(
        (0x2F, 0xAF, 0x8F, (VARIABLE_LENGTH, 0x0A), 0x35, 0x91, 0x34, 0x90), Effect.NONE
    ),
}
_UNRANGED: dict[_Key, Effect] = {
    0x42: Effect.UNMAP,
    # FORMAT UNIT, FORMAT WITH PRESET; SANITIZE by overwrite, block erase or a new key
    **dict.fromkeys((0x04, 0x38, (0x48, 1), (0x48, 2), (0x48, 3)), Effect.REPLACE),
    # WRITE LONG, which can spoil a block with no data; ZONE OUT; WRITE USING TOKEN
    **dict.fromkeys((0x3F, (0x9F, 0x11), 0x94, (0x83, 0x11)), Effect.MAY_CHANGE),
    **dict.fromkeys((0x18, 0x3A, (0x83, 0), (0x83, 1)), Effect.COPY),
    # These send data, but no blocks: MODE and LOG SELECT, reservations, diagnostics, buffers,
    # MAINTENANCE OUT, POPULATE TOKEN.
    **dict.fromkeys((0x15, 0x55, 0x4C, 0x16, 0x56, 0x57, 0x5F, 0x1D, 0x3B, 0xA4), Effect.NONE),
    (0x83, 0x10): Effect.NONE,
}


def cdb_bytes(operation: int) -> int:
    return (6, 10, 10, 16, 16, 12, 16, 16)[operation >> 5]


_CDB_BYTES = np.array([cdb_bytes(operation) for operation in range(256)])
_RANGES = layout(
    BHS_BYTES,
    operation=(CDB.start, "u1"),
    lba_6=(CDB.start, ">u4"),
    lba=(CDB.start + 2, ">u4"),
    lba_16=(CDB.start + 2, ">u8"),
    blocks_6=(CDB.start + 4, "u1"),
    blocks_10=(CDB.start + 7, ">u2"),
    blocks_12=(CDB.start + 6, ">u4"),
    blocks_16=(CDB.start + 10, ">u4"),
)


def whole_cdb(in_header: bytes, ahs: bytes | None) -> bytes | None:
    """Return the CDB with any part that is in an AHS, or None if the capture lacks some of it."""
    if not in_header or len(in_header) < cdb_bytes(in_header[0]):
        return None
    if in_header[0] != VARIABLE_LENGTH or in_header[7] <= 8:
        return in_header
    ahs, at = ahs or b"", 0
    while at + 4 <= len(ahs):
        length = int.from_bytes(ahs[at : at + 2])
        if ahs[at + 2] & 0x3F == _EXTENDED_CDB:
            cdb = in_header + ahs[at + 4 : at + 3 + length]
            return cdb if len(cdb) >= 8 + in_header[7] else None
        at += length + 6 & ~3
    return None


def service_action(cdb: bytes) -> int | None:
    if cdb[0] == VARIABLE_LENGTH and len(cdb) >= 10:
        return int.from_bytes(cdb[8:10])
    return cdb[1] & 0x1F if cdb[0] in _WITH_SERVICE_ACTION and len(cdb) > 1 else None


def is_read_capacity(cdb: bytes) -> bool:
    return cdb[0] == READ_CAPACITY_10 or (cdb[0], service_action(cdb)) == _READ_CAPACITY_16


def vpd_page(cdb: bytes) -> int | None:
    return cdb[2] if cdb[0] == INQUIRY and cdb[1] & 1 else None


def access_of(cdb: bytes, device: int, transfer_bytes: int, *, sends_data: bool) -> Access:
    if device not in (Device.UNKNOWN, Device.DISK, Device.OPTICAL):
        return Access(Effect.NONE)
    if device == Device.UNKNOWN and _may_be_for_tape(cdb, transfer_bytes):
        return Access(Effect.NONE)
    action = service_action(cdb)
    key = cdb[0] if action is None else (cdb[0], action)
    if device == Device.OPTICAL and key not in (0x28, 0xA8, 0x2A, 0xAA, 0x2E, 0x2F, 0x35, 0x04):
        return Access(Effect.MAY_CHANGE if key == 0xA1 else Effect.NONE)  # 0xA1 is BLANK
    if key in _RANGED and len(cdb) >= (32 if cdb[0] == VARIABLE_LENGTH else 0):
        return _ranged(cdb, _RANGED[key])
    return Access(_UNRANGED.get(key, Effect.MAY_CHANGE if sends_data else Effect.NONE))


def _may_be_for_tape(cdb: bytes, transfer_bytes: int) -> bool:
    """Return whether a CDB fits a tape: READ(6) or WRITE(6) with a length, or READ POSITION."""
    if cdb[0] in SIX_BYTE_TRANSFERS:
        return int.from_bytes(cdb[2:5]) == transfer_bytes
    return cdb[0] == 0x34 and transfer_bytes > 0


def fits_fixed_block_tape(cdb: bytes, transfer_bytes: int) -> bool:
    """Return whether a CDB could be a tape's READ(6) or WRITE(6) with the FIXED bit."""
    if cdb[0] not in SIX_BYTE_TRANSFERS or cdb[1] != 1:
        return False
    tape_blocks = int.from_bytes(cdb[2:5])
    return tape_blocks > 0 and transfer_bytes % tape_blocks == 0


def _ranged(cdb: bytes, effect: Effect) -> Access:
    def number(start: int, end: int) -> int:
        return int.from_bytes(cdb[start:end])

    size, flags = cdb_bytes(cdb[0]), cdb[1]
    if cdb[0] == VARIABLE_LENGTH:
        lba, blocks, flags = number(12, 20), number(28, 32), cdb[10]
    elif size == 6:
        lba, blocks, flags = number(1, 4) & 0x1F_FFFF, cdb[4] or 256, 0
    elif size == 16:
        length_at = {COMPARE_AND_WRITE: 13, 0x9A: 12, 0x9C: 12}.get(cdb[0], 10)
        lba, blocks = number(2, 10), number(length_at, 14)
    else:
        lba, blocks = number(2, 6), number(7, 9) if size == 10 else number(6, 10)
    if effect is not Effect.WRITE_SAME:
        return Access(effect, lba, blocks, protected=flags >> 5 > 0)
    return Access(
        effect,
        lba,
        blocks or None,
        protected=flags >> 5 > 0,
        unmaps=bool(flags & 0x18),
        has_no_data=bool(flags & 0x01) and size != 10,
        stamps_blocks=bool(flags & 0x06),
    )


def block_ranges(headers: Array) -> tuple[Array, Array]:
    """Return the first block and the block count of many reads and writes at once.

    A command with a CDB of over 16 bytes gets a count of 0.
    """
    cdbs = headers.view(_RANGES)
    size, operation = _CDB_BYTES[cdbs["operation"]], cdbs["operation"]
    sizes = [size == 6, size == 10, size == 12]
    first = np.select(
        sizes,
        [cdbs["lba_6"] & 0x1F_FFFF, cdbs["lba"], cdbs["lba"]],
        cdbs["lba_16"].astype(np.int64),
    )
    in_16 = np.where(
        (operation == 0x9A) | (operation == 0x9C), cdbs["blocks_16"] & 0xFFFF, cdbs["blocks_16"]
    )
    in_6 = np.where(cdbs["blocks_6"] > 0, cdbs["blocks_6"].astype(np.int64), 256)
    blocks = np.select(sizes, [in_6, cdbs["blocks_10"], cdbs["blocks_12"]], in_16)
    return first, np.where(operation == VARIABLE_LENGTH, 0, blocks)


def lun_number(field: int) -> int:
    """Return the usual number for single-level addressing (SAM-5), or else all 64 bits."""
    single_level = field & 0xFFFF_FFFF_FFFF == 0 and field >> 62 < 2
    return field >> 48 & 0x3FFF if single_level else field
