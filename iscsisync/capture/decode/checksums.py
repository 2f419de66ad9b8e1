"""Verify the TCP checksums of captured segments (RFC 9293 section 3.1)."""

from enum import IntEnum

import numpy as np

from iscsisync.capture.decode import kinds
from iscsisync.capture.decode.segments import Segments
from iscsisync.common.byte_ranges import word_sums
from iscsisync.common.columns import Array, windows

TCP_BYTES, CHECKSUM_AT = 20, 16


class Checksum(IntEnum):
    UNKNOWN = 0  # the capture lacks part of the segment
    GOOD = 1
    BAD = 2
    OFFLOADED = 3  # the sender left it to its NIC: it is zero, or covers only the pseudo-header


def pseudo_header_sums(segments: Segments) -> Array:
    """Return what the addresses, the protocol and the length add to each segment's checksum."""
    hosts = np.ascontiguousarray(segments.hosts).view(np.uint16).sum(axis=1, dtype=np.int64)
    header_bytes = TCP_BYTES + segments.payload_at - segments.options_at
    return np.asarray(hosts + kinds.TCP - kinds.PROTOCOL + header_bytes + segments.length)


def verify_checksums(buffer: Array, segments: Segments) -> Array:
    """Return a `Checksum` for each segment."""
    start = segments.options_at - TCP_BYTES
    is_whole = (segments.captured == segments.length) & (segments.length > 0)
    size = (segments.payload_at + segments.length - start) * is_whole
    pseudo = pseudo_header_sums(segments)
    is_good = (word_sums(buffer, start, size, start & 0) + pseudo) % 0xFFFF == 0
    field = windows(buffer, np.dtype(">u2"))[start + CHECKSUM_AT].astype(np.int64)
    is_offloaded = (field == 0) | ((pseudo - field) % 0xFFFF == 0)
    return np.select(
        [~is_whole, is_good, is_offloaded],
        [Checksum.UNKNOWN, Checksum.GOOD, Checksum.OFFLOADED],
        Checksum.BAD,
    )
