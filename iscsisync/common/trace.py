"""The trace of a stream: its PDUs and the arrivals of its bytes, with no payload.

Offsets count the bytes of PDUs from the stream's first byte. Markers on the wire are not counted.
"""

from dataclasses import dataclass, field

import numpy as np

from iscsisync.common.columns import (
    ALWAYS,
    NEVER,
    Array,
    Table,
    following,
    lookup,
    previous,
    range_max,
)


class PduSpans(Table):
    """A stream's PDUs in order, with no gaps. A stretch of unframed bytes also takes one row."""

    start: Array
    body: Array  # where the header ends
    end: Array
    framed: Array


class Arrivals(Table):
    """The first arrival of each byte, as ascending disjoint ranges. Missing bytes have no row."""

    start: Array
    end: Array
    order: Array  # the order of arrival; all parts of a segment have the same value
    time_ns: Array

    def order_at(self, offsets: Array) -> Array:
        """Return the order in which each byte arrived. A missing byte gives ALWAYS."""
        row = np.searchsorted(self.end, offsets, "right")
        present = lookup(self.start, row, np.iinfo(np.int64).max) <= offsets
        return np.where(present, lookup(self.order, row, ALWAYS), ALWAYS)

    def order_of_last(self, start: Array, end: Array) -> Array:
        """For each of some ascending ranges, return the order in which its last byte arrived."""
        first = np.searchsorted(self.end, start, "right")
        return range_max(self.order, first, np.searchsorted(self.start, end))

    def bytes_between(self, start: Array, end: Array) -> Array:
        """Return how many bytes of each range arrived."""
        first = np.flatnonzero(self.start != previous(self.end, ALWAYS))  # rows after a gap
        low, high = self.start[first], self.end[following(first, len(self)) - 1]
        offsets = np.stack([start, end])
        row = np.searchsorted(high, offsets, "right")
        whole = np.append(0, np.cumsum(high - low))[row]
        below = whole + (offsets - lookup(low, row, NEVER)).clip(min=0)
        return np.asarray(below[1] - below[0])


class Announcements(Table):
    """Markers or urgent pointers. Each reveals the first PDU that starts at or after `offset`."""

    offset: Array
    order: Array


@dataclass(eq=False, slots=True)
class Trace:
    """The PDUs and arrivals of a stream, or of a part of it that starts with an empty buffer."""

    pdus: PduSpans
    arrivals: Arrivals
    login_end: int
    markers: Announcements | None = None  # the markers on the wire, if the stream has any
    pointers: Announcements = field(default_factory=Announcements.empty)  # real urgent pointers
    scored: Array | None = None  # a mask of the arrivals to count; None counts all
    frames: Array | None = None  # in a capture, the frame of each arrival's copy


@dataclass(eq=False, slots=True)
class StreamSize:
    """The totals of a stream from which a scheme's overhead is calculated."""

    bytes: int
    pdus: int
    login_end: int
    wire_markers: int | None = None
    inspected_bytes: int = 0  # payload searched for bytes that `marker-byte` would escape
    escapes: int = 0  # how many such bytes were found
    segments: int = 0  # first transmissions


ESCAPED_BYTES = (0x7E, 0x7D)  # the delimiter and the escape of `marker-byte`, as in HDLC
