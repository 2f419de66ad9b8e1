"""A fast path for ordinary PDUs that lie in one span of bytes.

A test checks that it gives the same result as the framer's general path. For speed, both of its
loops inline `header.pdu_bytes`, and the first also inlines `header.can_follow`.
"""

from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import Array, previous
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import (
    DETAILED_BELOW,
    RECORD,
    DigestCheck,
    DigestLayout,
    PduLog,
    notes,
    packed,
)
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.tcp.payload import Payload, Scattered

RECENT_HEADERS = 16  # the framer keeps this many headers for the search
_SMALL_PDU_BYTES, _MANY_PDUS = 2048, 64
_FIRST_AHEAD_BYTES = 1 << 22
_ESSENTIALS = h.reader("first", "flags", "lengths", "expected_sn")
_LENGTHS, _LENGTHS_END = h.reader("lengths"), h.end_of("lengths")


def _least_data(sender: int) -> list[int]:
    """Return, for each value of a header's first byte, the least data that the fast path accepts.

    Shorter data is no disk block, and the log has to keep it. 0 marks an opcode that is not
    accepted.
    """
    known = {
        opcode for opcode in h.NAMES.keys() - h.VENDOR_OPCODES if h.sender_of(opcode) == sender
    }
    opcodes = (first & h.OPCODE_BITS for first in range(256))
    return [DETAILED_BELOW.get(opcode, 1) if opcode in known else 0 for opcode in opcodes]


_LEAST_DATA = _least_data(h.INITIATOR), _least_data(h.TARGET)
_LEAST_DATA_OF_EITHER = np.maximum(*_LEAST_DATA)
_NOTES_BY_HEADER_DIGEST = {  # the notes for no data digest, and for a good one
    size: [notes(FoundBy.LENGTH, 0, check, data) for data in (DigestCheck.NONE, DigestCheck.GOOD)]
    for size, check in ((0, DigestCheck.NONE), (h.DIGEST_BYTES, DigestCheck.GOOD))
}


class FramedRun(NamedTuple):
    pdus: int
    end: int  # the end of the last PDU
    headers: list[bytes]  # at least the last `RECENT_HEADERS`


class FastPath:
    """Frames ordinary PDUs of one stream quickly.

    It reads ahead about twice as far as it recently got, so that little work is wasted where
    unusual PDUs are common.
    """

    def __init__(self, log: PduLog) -> None:
        self._log, self._ahead_bytes = log, _FIRST_AHEAD_BYTES

    def frame(
        self,
        trust: DigestLayout,
        before: bytes,
        at: int,
        base: int,
        data: Payload,
        mean_pdu_bytes: int,
    ) -> FramedRun:
        """Log the ordinary PDUs from `at` on, and return them. `data` begins at position `base`.

        `before` is the header whose length led to `at`.
        """
        if not isinstance(data, Scattered):
            return _one_by_one(self._log, trust, before, at, base, data)
        few_bytes = _MANY_PDUS * mean_pdu_bytes
        stop = min(data.size, at - base + max(self._ahead_bytes, few_bytes))
        if stop - (at - base) > few_bytes and not trust.digests.data:
            taken = _all_at_once(self._log, trust, before, at, base, data, stop)
        elif trust.digests.data or mean_pdu_bytes < _SMALL_PDU_BYTES:  # nearly every byte is needed
            taken = _one_by_one(self._log, trust, before, at, at, data[at - base : stop])
        else:
            taken = _one_by_one(self._log, trust, before, at, base, data)
        self._ahead_bytes = max(2 * (taken.end - at), self._ahead_bytes // 2)
        return taken


def has_only_disk_data(fields: Array) -> Array:
    """Return a mask of the standard PDUs in which the log needs nothing beyond the BHS."""
    least, lengths = _LEAST_DATA_OF_EITHER.take(fields["first"]), fields["lengths"]
    is_disk_data = (least <= lengths) & (lengths <= h.MAX_DATA_BYTES)
    return np.asarray((least > 0) & ((lengths == 0) | is_disk_data))


def _one_by_one(
    log: PduLog, trust: DigestLayout, before: bytes, at: int, base: int, data: Payload
) -> FramedRun:
    first, _, _, expected_sn = _ESSENTIALS(before)
    least_data, (header_digest, data_digest) = _LEAST_DATA[h.sender_of(first)], trust.digests
    head, offset, headers = h.BHS_BYTES + header_digest, at - base, []
    last = min(len(data) - head, trust.headers_until - base - 1)
    plain, checked = _NOTES_BY_HEADER_DIGEST[header_digest]
    while offset <= last:
        header = data[offset : offset + head]
        first, flags, length, sn = _ESSENTIALS(header)
        least, size, note = least_data[first], head, plain
        if not (least and (first or flags) and abs(sn - expected_sn) < h.NEAR_SN):
            break
        if header_digest and not h.digest_matches(header):
            break
        if length:
            if not least <= length <= h.MAX_DATA_BYTES or base + offset >= trust.data_until:
                break
            size += length + 3 & ~3
            if data_digest:
                size, note = size + data_digest, checked
                covered = data[offset + head : offset + size]
                if head + len(covered) < size or not h.digest_matches(covered):
                    break
        log.records += RECORD.pack(base + offset, size, note, header)
        headers.append(header)
        offset, expected_sn = offset + size, sn
    return FramedRun(len(headers), base + offset, headers)


def _all_at_once(
    log: PduLog, trust: DigestLayout, before: bytes, at: int, base: int, data: Scattered, stop: int
) -> FramedRun:
    """Like `_one_by_one`, but with NumPy: follow the lengths, then check all headers at once."""
    head = h.BHS_BYTES + trust.digests.header
    last = min(stop - head, min(trust.headers_until, trust.data_until) - base - 1)
    bounds = _follow_lengths(data, at - base, last, head)
    heads = data.records(bounds[:-1], head)
    raw = heads.astype(f"V{h.BHS_BYTES}", copy=False)
    fields, (first, _, _, expected_sn) = h.fields_of(raw), _ESSENTIALS(before)
    numbers = fields["expected_sn"].astype(np.int64)
    good = has_only_disk_data(fields) & (h.sender_of(fields["first"]) == h.sender_of(first))
    good &= fields["first"] | fields["flags"] > 0
    good &= np.abs(numbers - previous(numbers, expected_sn)) < h.NEAR_SN

    if trust.digests.header:
        good &= np.fromiter(map(h.digest_matches, heads.tolist()), bool)
    count = int(np.append(good, False).argmin())
    note = _NOTES_BY_HEADER_DIGEST[trust.digests.header][0]
    edges = base + bounds[: count + 1]
    log.records += packed(edges[:-1], edges[1:], note, raw[:count]).data
    return FramedRun(count, base + int(bounds[count]), raw[:count][-RECENT_HEADERS:].tolist())


def _follow_lengths(data: Scattered, offset: int, last: int, head_bytes: int) -> Array:
    """Return where PDUs would start from `offset` up to `last`, and where the final one ends."""
    alike = _of_one_size(data, offset, last, head_bytes)
    parts, part, at, last = data.parts, data.first, data.origin + int(alike[-1]), data.origin + last
    view, edges, ends, starts = parts.view, parts.offsets, parts.ends, []
    largest = int(np.diff(np.asarray(edges)[part : data.stop + 1]).max())
    while at <= last:
        starts.append(at)
        while edges[part + 1] <= at:
            part += 1 + (at - edges[part + 1]) // largest
        left = edges[part + 1] - at
        if left >= _LENGTHS_END:
            (length,) = _LENGTHS(view, ends[part] - left)
        else:
            (length,) = _LENGTHS(data[at - data.origin : at - data.origin + _LENGTHS_END])
        at += head_bytes + (length + 3 & ~3)
    return np.append(alike[:-1], np.array([*starts, at], np.int64) - data.origin)


def _of_one_size(data: Scattered, offset: int, last: int, head_bytes: int) -> Array:
    """Like `_follow_lengths`, but only while all PDUs have the same size, as in bulk traffic."""
    if offset > last:
        return np.array([offset], np.int64)
    size = head_bytes + h.padded(_LENGTHS(data[offset : offset + _LENGTHS_END])[0])
    starts = np.arange(offset, last + 1, size, dtype=np.int64)[: data.stop - data.first]
    lengths = data.records(starts + _LENGTHS_END - 4, 4).view(np.uint32)
    count = int(np.append(lengths == lengths[0], False).argmin())
    return np.append(starts[:count], offset + count * size)
