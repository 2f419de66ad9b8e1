"""Parse the data of the few commands that describe a volume, or list blocks in it."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from iscsisync.scsi.cdb import (
    INQUIRY,
    READ_CAPACITY_10,
    REPORT_LUNS,
    Device,
    is_read_capacity,
    lun_number,
    vpd_page,
)

DEVICE_IDENTIFICATION = 0x83
_NAMING_TYPES = {3: "naa", 2: "eui", 10: "uuid", 8: "name", 1: "t10", 0: "vendor"}  # best first
_SELECTS_ORDINARY_LUNS = (0, 2)  # the SELECT REPORT values that include the ordinary LUNs
_NO_UNIT = 3  # the peripheral qualifier of a LUN at which there is nothing
_NOT_CONNECTED = 0x3F  # not connected, and no device type; an unavailable port gives the type


def read_capacity(cdb: bytes, data: bytes) -> tuple[int | None, int, bool] | None:
    """Return the block count, the block size, and whether unmapped blocks read as zeros.

    The block count is None if the answer is all ones, which means that it does not fit the field.
    """
    width = 4 if cdb[0] == READ_CAPACITY_10 else 8
    last, block_bytes = int.from_bytes(data[:width]), int.from_bytes(data[width : width + 4])
    if len(data) < width + 4 or not block_bytes:
        return None
    blocks = None if last == 256**width - 1 else last + 1
    return blocks, block_bytes, width == 8 and len(data) > 14 and bool(data[14] & 0x40)


def says_no_unit(inquiry: bytes) -> bool:
    """Return whether the data of an INQUIRY says that there is no logical unit at its LUN."""
    return bool(inquiry) and (inquiry[0] >> 5 == _NO_UNIT or inquiry[0] == _NOT_CONNECTED)


def listed_luns(cdb: bytes, data: bytes) -> set[int] | None:
    """Return the LUNs in the answer to REPORT LUNS, if it is a whole list of the ordinary ones."""
    end = 8 + int.from_bytes(data[:4])
    if cdb[2] not in _SELECTS_ORDINARY_LUNS or len(data) < end:
        return None
    return {lun_number(int.from_bytes(data[at : at + 8])) for at in range(8, end, 8)}


def volume_identifier(page: bytes) -> str | None:
    """Return the logical unit's identifiers from VPD page 0x83, or None if it is truncated."""
    end = 4 + int.from_bytes(page[2:4])
    if len(page) < max(end, 8) or page[1] != DEVICE_IDENTIFICATION:
        return None
    names, at = [], 4
    while at + 4 <= end:
        association, kind = page[at + 1] >> 4 & 3, page[at + 1] & 15
        value = page[at + 4 : at + 4 + page[at + 3]]
        if association == 0 and kind in _NAMING_TYPES and any(value):
            names.append((list(_NAMING_TYPES).index(kind), f"{_NAMING_TYPES[kind]}.{value.hex()}"))
        at += 4 + len(value)
    return " ".join(name for _, name in sorted(names)) or None


class Said(NamedTuple):
    """What the data of one command says about its LUN, or about all LUNs of its target."""

    identifier: str | None = None
    capacity: tuple[int | None, int, bool] | None = None  # as `read_capacity` returns it
    device: Device | None = None
    is_absent: bool = False
    luns: set[int] | None = None


@lru_cache(maxsize=256)  # most hosts get the same few answers
def said_by(cdb: bytes, data: bytes) -> Said:
    """Parse a successful command's answer, given its CDB and the start of its data."""
    if is_read_capacity(cdb):
        return Said(capacity=read_capacity(cdb, data))
    if cdb[0] == REPORT_LUNS:
        return Said(luns=listed_luns(cdb, data))
    if cdb[0] != INQUIRY or not data:
        return Said()
    if says_no_unit(data):
        return Said(is_absent=True)
    identifier = volume_identifier(data) if vpd_page(cdb) == DEVICE_IDENTIFICATION else None
    return Said(identifier, device=Device.of(data[0]) if data[0] < Device.OTHER else None)


def unmapped_ranges(parameters: bytes) -> Iterator[tuple[int, int]]:
    """Yield each LBA and number of blocks in UNMAP's list."""
    end = min(len(parameters), 8 + int.from_bytes(parameters[2:4]))
    for at in range(8, end - 15, 16):
        yield int.from_bytes(parameters[at : at + 8]), int.from_bytes(parameters[at + 8 : at + 12])
