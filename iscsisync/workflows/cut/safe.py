"""Pick the bytes of each PDU that are safe to keep, and recalculate digests and markers.

The bytes come from framed PDUs and never from a packet, so nothing else can slip in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from iscsisync.common.byte_ranges import offsets_of
from iscsisync.common.columns import Array, changes, each, expand, following
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import DigestCheck
from iscsisync.iscsi.keys import without_secrets
from iscsisync.iscsi.markers import MARKER_BYTES, MarkerGrid
from iscsisync.iscsi.plausible import open_well
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi import cdb
from iscsisync.scsi.commands import Tasks
from iscsisync.tcp.positions import rows_of, stream_id_of
from iscsisync.workflows.cut import well_formed
from iscsisync.workflows.cut.confirmation import Confirmation

_TEXT = (*h.LOGINS, h.TEXT_REQUEST, h.TEXT_RESPONSE)

_OPENING_BYTES = h.end_of("lengths")  # the rest of a vendor's or a damaged header may be anything
_MOST_UNENDED_BYTES = 1024
# By operation, or with its service action. The others are MODE SENSE and REPORT TARGET PORT GROUPS.
_DESCRIBING = {
    *(bytes([code]) for code in (cdb.INQUIRY, cdb.REPORT_LUNS, cdb.REQUEST_SENSE, 0x1A, 0x5A)),
    b"\xa3\x0a",
}


@dataclass(eq=False, slots=True)
class Pieces:
    """Ascending, disjoint ranges of streams, with their bytes."""

    start: Array
    size: Array
    data_at: Array
    data: Array

    @classmethod
    def of_one_size(cls, start: Array, values: Array) -> "Pieces":
        size = np.full(len(start), values.itemsize)
        return cls(start, size, offsets_of(size), np.frombuffer(values.tobytes(), np.uint8))

    @classmethod
    def of(cls, pairs: list[tuple[int, bytes]]) -> "Pieces":
        pairs.sort()
        size = np.array([len(data) for _, data in pairs], np.int64)
        data = np.frombuffer(b"".join(data for _, data in pairs), np.uint8)
        return cls(np.array([start for start, _ in pairs], np.int64), size, offsets_of(size), data)

    def __getitem__(self, rows: Array) -> "Pieces":
        return Pieces(self.start[rows], self.size[rows], self.data_at[rows], self.data)

    def on_the_wire(self, grids: dict[int, MarkerGrid]) -> "Pieces":
        """Return the same bytes at wire positions, split wherever a marker falls."""
        if not grids:
            return self
        first, interval = np.zeros_like(self.start), np.zeros_like(self.start)
        for stream_id, grid in grids.items():
            rows = rows_of(stream_id, self.start)
            first[rows], interval[rows] = grid.first, grid.interval_bytes
        end = self.start + self.size
        low, high = (
            np.where(interval > 0, (at - first) // interval.clip(min=1) + 1, 0).clip(min=0)
            for at in (self.start, end - 1)
        )
        row, markers = expand(low, high + 1)  # the number of markers before each part
        edge = first[row] + markers * interval[row]
        start = np.where(markers == low[row], self.start[row], edge - interval[row])
        size = np.where(markers == high[row], end[row], edge) - start
        data_at = self.data_at[row] + start - self.start[row]
        return Pieces(start + MARKER_BYTES * markers, size, data_at, self.data)


class SafeBytes:
    def __init__(self) -> None:
        # By stream ID: where text continues, and its unfinished pair.
        self._unended: dict[int, tuple[int, bytes]] = {}
        self._confirmation = Confirmation()
        self.doubtful_bytes = 0  # bytes of parts that are usually kept, but were zeroed
        self._grids: dict[int, MarkerGrid] = {}

    def of(self, chunk: Chunk, tasks: Tasks) -> list[Pieces]:
        """Return the bytes to keep from a chunk. Where two pieces overlap, the later one wins."""
        pdus = chunk.pdus
        self._grids |= chunk.grids
        is_confirmed = self._confirmation.of(pdus)
        plain = [*_headers(pdus, self._ahs(pdus, is_confirmed)), _zero_digests(pdus)]
        plain.append(Pieces.of(list(self._details(pdus, is_confirmed))))
        plain.append(Pieces.of(list(_descriptions(tasks))))
        pieces = [pieces.on_the_wire(self._grids) for pieces in plain]
        for stream_id, grid in chunk.grids.items():
            pieces.append(
                _markers(pdus[rows_of(stream_id, pdus.start)], grid, chunk.false_markers[stream_id])
            )
        return [piece for piece in pieces if len(piece.start)]

    def forget(self, stream_ids: list[int]) -> None:
        for stream_id in stream_ids:
            self._confirmation.forget(stream_id)
            self._unended.pop(stream_id, None)
            self._grids.pop(stream_id, None)

    def _ahs(self, pdus: TimedPdus, is_confirmed: Array) -> dict[int, bytes]:
        """Return, by row, what to write in place of each AHS."""
        extras = {}
        for row in np.flatnonzero(pdus.fields["ahs_words"]).tolist():
            header, size, kept = bytes(pdus.raw[row]), 4 * int(pdus.fields["ahs_words"][row]), b""
            if h.opcode_of(header) == h.COMMAND and is_confirmed[row]:
                kept = well_formed.ahs_of(header, pdus.detail[row] or b"")
            self.doubtful_bytes += size - len(kept)
            extras[row] = kept.ljust(size, b"\0")
        return extras

    def _details(self, pdus: TimedPdus, is_confirmed: Array) -> Iterator[tuple[int, bytes]]:
        """Yield the text, the sense data and the quoted headers, each with its position."""
        has_kept_part = np.isin(pdus.opcode, (*_TEXT, h.RESPONSE, h.ASYNC, h.REJECT))
        rows = np.flatnonzero(pdus.detail.astype(bool) & (pdus.data_length > 0) & has_kept_part)
        tags = set(pdus.fields["tag"].tolist()) if h.REJECT in pdus.opcode[rows] else set()
        for row, opcode, detail in each(rows, pdus.opcode[rows], pdus.detail[rows]):
            if not is_confirmed[row]:
                kept = b""
            elif opcode in _TEXT:
                kept = self._text(pdus, row, detail)
            elif opcode == h.REJECT:
                kept = well_formed.quoted_header(detail, tags)
            else:
                kept = well_formed.sense_of(bytes(pdus.raw[row]), detail)
            self.doubtful_bytes += len(detail) - len(kept) if any(detail[len(kept) :]) else 0
            if kept:
                yield from _with_digest(pdus, row, kept)

    def _text(self, pdus: TimedPdus, row: int, text: bytes) -> bytes:
        start, end = int(pdus.start[row]), int(pdus.end[row])
        goes_on_at, before = self._unended.pop(stream_id_of(start), (0, b""))
        before = before if goes_on_at == start else b""
        header = bytes(pdus.raw[row])
        if (h.read(header, "flags") or 0) & h.TEXT_CONTINUES:
            unended = (before + text).rpartition(b"\0")[2][:_MOST_UNENDED_BYTES]
            is_whole = len(text) == h.sizes(header, h.NO_DIGESTS)[1]
            self._unended[stream_id_of(start)] = end, unended if is_whole else b"?"
        return without_secrets(before + text)[len(before) :]


def _headers(pdus: TimedPdus, extras: dict[int, bytes]) -> Iterator[Pieces]:
    raw = pdus.raw.copy()
    is_vendors = np.isin(pdus.opcode, list(h.VENDOR_OPCODES))

    # After a damaged length, the next "header" is shifted into the data, and leads nowhere.
    opens_well = open_well(pdus.fields)
    leads_on = following(opens_well, False) & (following(pdus.start, 0) == pdus.end)
    is_last = following(changes(stream_id_of(pdus.start)), True)
    header_bytes = raw.view(np.uint8).reshape(-1, h.BHS_BYTES)
    header_bytes[is_vendors | ~(opens_well | leads_on), _OPENING_BYTES:] = 0
    header_bytes[~(opens_well | leads_on | is_last)] = 0
    yield Pieces.of_one_size(pdus.start, raw)

    yield Pieces.of([(int(pdus.start[row]) + h.BHS_BYTES, ahs) for row, ahs in extras.items()])
    rows = np.flatnonzero(pdus.header_digest != DigestCheck.NONE)
    digests = [h.digest_of(header + extras.get(row, b"")) for row, header in each(rows, raw[rows])]
    yield Pieces.of_one_size(pdus.body[rows] - h.DIGEST_BYTES, np.array(digests, "V4"))


def _zero_digests(pdus: TimedPdus) -> Pieces:
    rows = np.flatnonzero(pdus.data_digest != DigestCheck.NONE)
    columns = h.padded(pdus.data_length[rows]), pdus.data_digest[rows]
    digests = [_digest(b"", size, check) for size, check in each(*columns)]
    return Pieces.of_one_size(pdus.end[rows] - h.DIGEST_BYTES, np.array(digests, "V4"))


@lru_cache(maxsize=4096)
def _digest(kept: bytes, size: int, check: int) -> bytes:
    """Return the digest of the kept bytes padded with zeros. A bad digest stays bad."""
    digest = h.digest_of(kept.ljust(size, b"\0"))
    return digest if check == DigestCheck.GOOD else bytes(byte ^ 0xFF for byte in digest)


def _with_digest(pdus: TimedPdus, row: int, kept: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the first bytes of a PDU's data, and its digest if it has one."""
    head_bytes, data_bytes, _ = h.sizes(bytes(pdus.raw[row]), h.NO_DIGESTS)
    if pdus.header_digest[row] != DigestCheck.NONE:
        head_bytes += h.DIGEST_BYTES
    yield int(pdus.start[row]) + head_bytes, kept
    if (check := int(pdus.data_digest[row])) != DigestCheck.NONE:
        yield int(pdus.end[row]) - h.DIGEST_BYTES, _digest(kept, h.padded(data_bytes), check)


def _descriptions(tasks: Tasks) -> Iterator[tuple[int, bytes]]:
    """Yield the replies that describe a device. The framer keeps those shorter than a block."""
    commands, pdus = tasks.commands, tasks.pdus
    members = np.flatnonzero(pdus.detail[tasks.rows].astype(bool))
    members = members[pdus.opcode[tasks.rows[members]] == h.DATA_IN]
    own, rows = commands[tasks.owner[members]], tasks.rows[members]
    fits = (pdus.data_length[rows] <= own.fields["transfer_length"]) & own.has_status
    for row, asked in zip(rows[fits].tolist(), own[fits].cdbs(), strict=True):
        if asked and (
            cdb.is_read_capacity(asked)
            or {asked[:1], bytes([asked[0], asked[1] & 0x1F])} & _DESCRIBING
        ):
            yield from _with_digest(pdus, row, pdus.detail[row])


def _markers(pdus: TimedPdus, grid: MarkerGrid, false_copies: Array) -> Pieces:
    """Return the markers in and just before one stream's PDUs. A false copy stays false."""
    low, high = (
        (-((grid.first - at) // grid.interval_bytes)).clip(min=0) for at in (pdus.start, pdus.end)
    )
    row, number = expand(low, high)
    at = grid.first + number * grid.interval_bytes
    pointer = np.where(at == pdus.start[row], 0, pdus.end[row] - at)
    copies = np.add.outer(grid.first + number * grid.period, (0, 4)).ravel()
    values = pointer.repeat(2) + 4 * np.isin(copies, false_copies)
    return Pieces.of_one_size(copies, values.astype(">u4"))
