"""The log to which the framers write one packed record per PDU. It is read back as columns."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER, Array, Table
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import NO_DIGESTS, Digests
from iscsisync.tcp.payload import ByteSpan
from iscsisync.tcp.positions import Number


class DigestLayout(NamedTuple):
    """The digests in use, and up to which position each is trusted. NEVER means for good."""

    digests: Digests = NO_DIGESTS
    headers_until: int = 0
    data_until: int = 0


class DigestCheck(IntEnum):
    NONE = 0
    GOOD = 1
    BAD = 2
    UNCHECKED = 3  # not all of the bytes are in the capture


# The start of a PDU's data is kept if its length is below this. A disk block is never that short.
DETAILED_BELOW = {
    h.RESPONSE: NEVER,
    h.REJECT: NEVER,
    h.ASYNC: NEVER,
    h.TEXT_REQUEST: NEVER,
    h.TEXT_RESPONSE: NEVER,
    h.DATA_IN: 512,
}
# A record holds the start, the size, the four bytes of `notes`, and the header.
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


def notes(found_by: Number, unseen: int, header_digest: Number, data_digest: int) -> Number:
    return found_by | unseen << 8 | header_digest << 16 | data_digest << 24


def packed(start: Array, end: Array, note: Array | int, raw: Array) -> Array:
    """Return the log's records for some PDUs, whose headers are `raw`."""
    rows = np.empty(len(raw), _RECORDS)
    rows["start"], rows["size"] = start, end - start
    rows["notes"], rows["raw"] = note, raw
    return rows


class Pdus(Table):
    start: Array  # positions that leave markers out
    end: Array
    found_by: Array
    unseen: Array  # bytes of the BHS that are not in the capture; they read as zeros
    header_digest: Array
    data_digest: Array
    raw: Array  # the BHS
    opcode: Array
    # A command's AHS, or up to 8 KiB of data that is not disk data: sense data, the header that a
    # Reject quotes, an answer to INQUIRY, or text. Otherwise None.
    detail: Array

    @property
    def fields(self) -> Array:
        return h.fields_of(self.raw)

    @property
    def data_length(self) -> Array:
        return h.data_length(self.fields)

    @property
    def body(self) -> Array:
        """Return the position at which each PDU's header, with its AHS and digest, ends."""
        ahs_bytes = 4 * self.fields["ahs_words"].astype(np.int64)
        digest_bytes = np.where(self.header_digest == DigestCheck.NONE, 0, h.DIGEST_BYTES)
        return np.asarray(self.start + h.BHS_BYTES + ahs_bytes + digest_bytes)

    @property
    def from_target(self) -> Array:
        return np.asarray(h.sender_of(self.opcode) == h.TARGET)

    @property
    def has_status(self) -> Array:
        return h.has_status(self.fields)

    def shows(self, field: str) -> Array:
        """Return a mask of the PDUs whose header is in the capture up to the end of that field."""
        return np.asarray(self.unseen <= h.BHS_BYTES - h.end_of(field))


@dataclass(eq=False, slots=True)
class PduLog:
    records: bytearray = field(default_factory=bytearray)
    details: dict[int, bytes] = field(default_factory=dict)  # by position
    faults: list[tuple[int, Code]] = field(default_factory=list)  # position, kind of finding
    # This is called with a PDU's start and its data, whose offsets count from the first data byte.
    on_data: Callable[[int, list[ByteSpan]], None] | None = None
    counts_escapes: bool = False

    def __len__(self) -> int:
        return len(self.records) // RECORD.size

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
        end, opcode = start + rows["size"], h.opcodes_of(h.fields_of(rest["raw"]))
        return Pdus(start=start, end=end, opcode=opcode, detail=details, **rest)
