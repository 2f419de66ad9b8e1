"""The value in the middle: a stream's PDUs and arrivals, with no payload.

Offsets count the bytes of PDUs from the stream's first byte; markers on the wire are left out.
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
    """PDUs, ascending and adjacent. An unframed stretch is one row, to carry the length chain."""

    start: Array
    body: Array  # where the header ends
    end: Array
    framed: Array


class Arrivals(Table):
    """Each byte's first arrival; ascending and disjoint. Missing bytes have no row."""

    start: Array
    end: Array
    order: Array  # of reaching the receiver; the parts of one segment share it
    time_ns: Array

    def order_at(self, offsets: Array) -> Array:
        """Return when each byte arrived. A missing one was always there, and holds nothing up."""
        row = np.searchsorted(self.end, offsets, "right")
        present = lookup(self.start, row, np.iinfo(np.int64).max) <= offsets
        return np.where(present, lookup(self.order, row, ALWAYS), ALWAYS)

    def order_of_last(self, start: Array, end: Array) -> Array:
        """Return when each of some ascending ranges was complete."""
        first = np.searchsorted(self.end, start, "right")
        return range_max(self.order, first, np.searchsorted(self.start, end))

    def bytes_between(self, start: Array, end: Array) -> Array:
        """Return how many bytes of each range arrived."""
        first = np.flatnonzero(self.start != previous(self.end, ALWAYS))  # of each gapless stretch
        low, high = self.start[first], self.end[following(first, len(self)) - 1]
        offsets = np.stack([start, end])
        row = np.searchsorted(high, offsets, "right")
        whole = np.append(0, np.cumsum(high - low))[row]
        below = whole + (offsets - lookup(low, row, NEVER)).clip(min=0)
        return np.asarray(below[1] - below[0])


class Announcements(Table):
    """Each names the first PDU that starts at or after `offset`."""

    offset: Array
    order: Array


@dataclass(eq=False, slots=True)
class Trace:
    """A stream, or a part of one that begins with nothing buffered."""

    pdus: PduSpans
    arrivals: Arrivals
    login_end: int
    markers: Announcements | None = None  # those on the wire, if the stream has any
    pointers: Announcements = field(default_factory=Announcements.empty)  # urgent, as really sent
    scored: Array | None = None  # a mask of the arrivals that count, if not all do


@dataclass(eq=False, slots=True)
class StreamSize:
    """What the cost of a scheme depends on."""

    bytes: int
    pdus: int
    login_end: int
    wire_markers: int | None = None
    inspected_bytes: int = 0  # searched for the bytes that `marker-byte` would escape
    escapes: int = 0  # found among them
    segments: int = 0  # first transmissions


ESCAPED_BYTES = (0x7E, 0x7D)  # the delimiter and the escape of `marker-byte`, as in HDLC
