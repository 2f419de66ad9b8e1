"""Where the framers write: one packed record a PDU, read back as columns."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from iscsisync.base.columns import Array, Table
from iscsisync.iscsi import header as h
from iscsisync.tcp.payload import Span


class Verdict(IntEnum):
    """Of a digest."""

    NONE = 0
    GOOD = 1
    BAD = 2
    UNCHECKED = 3  # not all of the bytes are in the capture


# start, size, notes, sense, header. The notes are four bytes: see `notes`.
RECORD = struct.Struct("<qIII48s")
_COLUMNS = np.dtype(
    [
        ("start", "<i8"),
        ("size", "<u4"),
        ("found_by", "u1"),
        ("unseen", "u1"),
        ("header_digest", "u1"),
        ("data_digest", "u1"),
        ("sense", "<u4"),
        ("header", "V48"),
    ]
)
HAS_SENSE = 1 << 24  # plus key << 16 | ASC << 8 | ASCQ


def notes(found_by: int, unseen: int, header_digest: int, data_digest: int) -> int:
    return found_by | unseen << 8 | header_digest << 16 | data_digest << 24


@dataclass
class Pdus(Table):
    start: Array  # positions that leave markers out
    end: Array
    found_by: Array
    unseen: Array  # bytes of the BHS that are not in the capture; they read as zeros
    header_digest: Array
    data_digest: Array
    sense: Array
    raw: Array  # the BHS

    @property
    def fields(self) -> Array:
        return self.raw.view(h.FIELDS) if len(self.raw) else np.empty(0, h.FIELDS)

    @property
    def opcode(self) -> Array:
        return h.opcode_of(self.fields)

    @property
    def data_length(self) -> Array:
        return h.data_length(self.fields)

    @property
    def body(self) -> Array:
        """Where the header ends."""
        words = self.fields["ahs_words"].astype(np.int64) + (self.header_digest > 0)
        return np.asarray(self.start + h.BHS_BYTES + 4 * words)

    @property
    def has_status(self) -> Array:
        return h.has_status(self.fields)

    def shows(self, byte_count: int) -> Array:
        """Whether the capture has that many bytes of the header."""
        return np.asarray(self.unseen <= h.BHS_BYTES - byte_count)


@dataclass
class PduLog:
    records: bytearray = field(default_factory=bytearray)
    faults: list[tuple[int, str]] = field(default_factory=list)  # position, kind of finding
    # Given a PDU's start and its data, with offsets counted from the data's first byte.
    on_data: Callable[[int, list[Span]], None] | None = None
    counts_escapes: bool = False

    def __len__(self) -> int:
        return len(self.records) // RECORD.size

    def take(self) -> Pdus:
        rows = np.frombuffer(bytes(self.records), _COLUMNS)
        self.records.clear()
        rows = rows[np.argsort(rows["start"], kind="stable")]
        start = rows["start"].copy()
        rest = (rows[name].copy() for name in _COLUMNS.names[2:])  # type: ignore[index]
        return Pdus(start, start + rows["size"], *rest)


def pack_sense(data: bytes) -> int:
    """From a SCSI Response's data, which is a length and then sense data in either format."""
    sense = data[2 : 2 + int.from_bytes(data[:2])]
    if len(sense) >= 4 and sense[0] & 0x7E == 0x72:
        return HAS_SENSE | (sense[1] & 15) << 16 | sense[2] << 8 | sense[3]
    if len(sense) >= 14 and sense[0] & 0x7E == 0x70:
        return HAS_SENSE | (sense[2] & 15) << 16 | sense[12] << 8 | sense[13]
    return 0
