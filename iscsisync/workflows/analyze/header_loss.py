"""Work out the cost of one lost header for every stream of a capture, chunk by chunk."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.common.columns import (
    ALWAYS,
    NEVER,
    Array,
    Table,
    changes,
    each,
    expand,
    following,
    lookup,
    previous,
)
from iscsisync.common.spans import Span
from iscsisync.iscsi.markers import MARKER_BYTES, first_marker
from iscsisync.pipeline.dissector import Chunk
from iscsisync.placement.header_loss import (
    HEADER_LOSS_SCHEMES,
    KnownPdus,
    LostSegments,
    header_loss_costs,
)
from iscsisync.tcp.offload import segments_in
from iscsisync.tcp.positions import direction_of, stream_id_of


@dataclass(frozen=True)
class HeaderLossCost:
    mean_bytes: float
    max_bytes: int


@dataclass(frozen=True)
class HeaderLoss:
    """What one lost segment with a PDU header would cost. Field names are JSON keys."""

    segments: int  # as cut on the wire
    header_segments: int
    schemes: dict[str, HeaderLossCost]


class _WireSegments(Table):
    start: Array
    end: Array
    frame: Array
    is_counted: Array  # the segment lies in the period that is shown


class _MarkerGrids(Table):
    """The markers of some streams. A marker that is not on the wire has a size of 0."""

    first: Array
    interval: Array
    size: Array

    def to_plain(self, wire: Array) -> Array:
        if not self.size.any():
            return wire
        markers, within = np.divmod((wire - self.first).clip(min=0), self.interval + self.size)
        return np.asarray(wire - markers * self.size - np.minimum(within, self.size))

    def before(self, wire: Array) -> Array:
        """Return the position of the last marker with a whole pointer before each wire position."""
        number = (wire - self.first - (self.size // 2).clip(min=1)) // (self.interval + self.size)
        return np.where(number < 0, ALWAYS, self.first + number * self.interval)

    def after(self, wire: Array) -> Array:
        """Return the position of the first marker with a whole pointer after each wire position."""
        number = -((self.first + self.size // 2 - wire) // (self.interval + self.size))
        return np.asarray(self.first + number.clip(min=0) * self.interval)


class HeaderLossMeter:
    """Keeps each stream's totals. The segments near a chunk's end wait for the next chunk."""

    def __init__(self, marker_interval: int) -> None:
        self._interval = marker_interval
        self._pdus, self._segments = KnownPdus.empty(), _WireSegments.empty()
        # By stream ID: the segments, those with a header, and those whose cost is known.
        self._counts = np.zeros((0, 3), np.int64)
        self._sums = self._maxima = np.zeros((0, len(HEADER_LOSS_SCHEMES)), np.int64)

    def add(self, chunk: Chunk, period: Span) -> None:
        more = ((0, len(chunk.watermark) - len(self._counts)), (0, 0))
        self._counts, self._sums, self._maxima = (
            np.pad(table, more) for table in (self._counts, self._sums, self._maxima)
        )
        new = KnownPdus(chunk.pdus.start, chunk.pdus.body, chunk.pdus.end)
        pdus = KnownPdus.concat([self._pdus, new])
        pdus, segments = pdus.sorted_by(pdus.start), self._as_on_the_wire(chunk, period)
        if not len(segments):
            return
        is_first = changes(stream_id_of(segments.start))
        first, index = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        stream_ids = stream_id_of(segments.start[first])
        grids = self._grids(chunk, stream_ids)[index]
        start, end = grids.to_plain(segments.start), grids.to_plain(segments.end)
        reach = end[following(first, len(end)) - 1][index]
        marker_after = grids.after(segments.end)
        has_ended = np.isin(stream_ids, chunk.ended_stream_ids)[index]
        waits = ~has_ended & (marker_after >= reach)

        last = np.searchsorted(pdus.start, end) - 1
        is_due = segments.is_counted & ~waits
        has_header = is_due & (lookup(pdus.body, last, ALWAYS) > start) & (end > start)
        for column, mask in enumerate((is_due, has_header)):
            self._counts[stream_ids, column] += np.add.reduceat(mask, first, dtype=np.int64)
        rows = np.flatnonzero(has_header)
        before = grids[rows].before(segments.start[rows])
        stream_end = np.where(has_ended[rows], reach[rows], NEVER)
        self._add_costs(
            pdus,
            LostSegments(
                start[rows], end[rows], last[rows], before, marker_after[rows], stream_end
            ),
        )

        self._segments = segments[waits]
        keep_from = np.full(len(chunk.watermark), NEVER)
        np.minimum.at(keep_from, stream_id_of(start[waits]), start[waits])
        self._pdus = pdus[pdus.end >= keep_from[stream_id_of(pdus.start)]]

    def take(self, stream_ids: list[int]) -> Iterator[HeaderLoss | None]:
        """Yield the results of some ended streams: None where no header's cost is known."""
        tables = self._counts, self._sums, self._maxima
        rows = each(*(table[stream_ids] for table in tables))
        for table in tables:
            table[stream_ids] = 0
        for (segments, with_header, known), sums, maxima in rows:
            costs = zip(HEADER_LOSS_SCHEMES, sums, maxima, strict=True)
            schemes = {
                name: HeaderLossCost(total / known, most) for name, total, most in costs if known
            }
            yield HeaderLoss(segments, with_header, schemes) if known else None

    def _add_costs(self, pdus: KnownPdus, lost: LostSegments) -> None:
        costs, is_known = header_loss_costs(pdus, lost)
        costs, stream_id = costs.compress(is_known, axis=0), stream_id_of(lost.start[is_known])
        first = np.flatnonzero(changes(stream_id))
        own = stream_id[first]
        self._counts[own, 2] += following(first, len(costs)) - first
        self._sums[own] += np.add.reduceat(costs, first)
        self._maxima[own] = np.maximum(self._maxima[own], np.maximum.reduceat(costs, first))

    def _as_on_the_wire(self, chunk: Chunk, period: Span) -> _WireSegments:
        """Return the waiting and the new segments: each packet whole, but split where offloaded."""
        arrivals = chunk.arrivals
        new = _WireSegments(
            arrivals.start, arrivals.end, arrivals.frame, period.holds(arrivals.time_ns)
        )
        parts = _WireSegments.concat([self._segments, new])
        parts = parts.sorted_by(parts.start)
        is_first = changes(parts.frame) | (parts.start != previous(parts.end, 0))
        packets = replace(parts[is_first], end=parts.end[following(is_first, True)])
        full_bytes = chunk.full_bytes[stream_id_of(packets.start)]
        if not full_bytes.any():
            return packets
        counts = segments_in(packets.end - packets.start, full_bytes)
        row, number = expand(np.zeros_like(counts), counts)
        start = packets.start[row] + number * full_bytes[row]
        end = np.where(number == counts[row] - 1, packets.end[row], start + full_bytes[row])
        return replace(packets[row], start=start, end=end)

    def _grids(self, chunk: Chunk, stream_ids: Array) -> _MarkerGrids:
        rows = []
        for stream_id in stream_ids.tolist():
            stream = chunk.connection_at(stream_id).framing.synchronisers[direction_of(stream_id)]
            if grid := stream.grid:
                rows.append((grid.first, grid.interval_bytes, MARKER_BYTES))
            else:
                first = stream.origin + first_marker(self._interval, stream.login_bytes)
                rows.append((first, self._interval, 0))
        return _MarkerGrids(*np.array(rows, np.int64).T)
