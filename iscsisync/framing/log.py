"""Where the framers write: one packed record a PDU, read back as columns."""

import struct
from collections.abc import Callable
from dataclasses import field
from enum import IntEnum

import numpy as np

from iscsisync.base.classes import light_dataclass
from iscsisync.base.columns import Array, Table
from iscsisync.iscsi import header as h
from iscsisync.tcp.payload import Span


class Verdict(IntEnum):
    """Of a digest."""

    NONE = 0
    GOOD = 1
    BAD = 2
    UNCHECKED = 3  # not all of the bytes are in the capture


# start, size, notes, header. The notes are four bytes: see `notes`.
RECORD = struct.Struct("<qII48s")
_RECORDS = np.dtype([("start", "<i8"), ("size", "<u4"), ("notes", "<u4"), ("raw", "V48")])
_COLUMNS = np.dtype(
    [
        ("start", "<i8"),
        ("size", "<u4"),
        ("found_by", "u1"),
        ("unseen", "u1"),
        ("header_digest", "u1"),
        ("data_digest", "u1"),
        ("raw", "V48"),
    ]
)


def notes(found_by: int, unseen: int, header_digest: int, data_digest: int) -> int:
    return found_by | unseen << 8 | header_digest << 16 | data_digest << 24


class Pdus(Table):
    start: Array  # positions that leave markers out
    end: Array
    found_by: Array
    unseen: Array  # bytes of the BHS that are not in the capture; they read as zeros
    header_digest: Array
    data_digest: Array
    raw: Array  # the BHS
    # A command's AHS, or the first bytes of data that is no disk's: sense data, the header that a
    # Reject quotes, an answer to INQUIRY. Else None.
    detail: Array

    @property
    def fields(self) -> Array:
        return h.fields_of(self.raw)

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


@light_dataclass
class PduLog:
    records: bytearray = field(default_factory=bytearray)
    details: dict[int, bytes] = field(default_factory=dict)  # by position
    faults: list[tuple[int, str]] = field(default_factory=list)  # position, kind of finding
    # Given a PDU's start and its data, with offsets counted from the data's first byte.
    on_data: Callable[[int, list[Span]], None] | None = None
    counts_escapes: bool = False

    def __len__(self) -> int:
        return len(self.records) // RECORD.size

    def add_many(self, bounds: Array, note: int, raw: Array) -> None:
        """Adjacent PDUs that have the same notes."""
        rows = np.empty(len(raw), _RECORDS)
        rows["start"], rows["size"] = bounds[:-1], np.diff(bounds)
        rows["notes"], rows["raw"] = note, raw
        self.records += rows.tobytes()

    def take(self) -> Pdus:
        rows = np.frombuffer(self.records, _COLUMNS)
        rows, self.records = rows.take(np.argsort(rows["start"], kind="stable")), bytearray()
        start = rows["start"].copy()
        rest = {name: rows[name].copy() for name in _COLUMNS.names[2:]}  # type: ignore[index]
        details = np.empty(len(start), object)
        for row, detail in zip(
            np.searchsorted(start, list(self.details)), self.details.values(), strict=True
        ):
            details[row] = detail
        self.details.clear()
        return Pdus(start=start, end=start + rows["size"], detail=details, **rest)
