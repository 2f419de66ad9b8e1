"""Count the bytes, PDUs and segments of a period, in the same way as for the whole capture."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.common.columns import distinct, previous
from iscsisync.common.spans import Span
from iscsisync.common.trace import Arrivals
from iscsisync.pipeline.counting import count_pdus
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import PduCounts, StreamRecord
from iscsisync.tcp.analysis.counting import count_segments
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.positions import rows_of, stream_id_of


@dataclass(eq=False, slots=True)
class _Holes:
    """A stream's missing bytes. A hole belongs to the period if the bytes that follow it do."""

    reach: int = 0
    number: int = 0
    size: int = 0
    ends_in_period: bool = False


class PeriodCounter:
    def __init__(self) -> None:
        self._counters = Counters()
        # These two are keyed by stream ID.
        self._pdu_counts: defaultdict[int, PduCounts] = defaultdict(PduCounts)
        self._holes: defaultdict[int, _Holes] = defaultdict(_Holes)

    def add(self, chunk: Chunk, period: Span) -> None:
        sent, late, pdus, arrivals = chunk.sent, chunk.late, chunk.pdus, chunk.plain
        self._counters.ensure(len(chunk.watermark))
        count_segments(
            self._counters, sent[period.holds(sent.time_ns)], late[period.holds(late.time_ns)]
        )
        within = period.holds(arrivals.time_ns)
        count_pdus(self._pdu_counts, pdus[period.holds(pdus.time_ns)], pdus, arrivals[within])
        self._add_holes(arrivals, period)

    def narrowed(self, stream: StreamRecord) -> StreamRecord:
        """Return an ended stream's record, with the period's counts in place of the capture's."""
        stream_id = stream.stream_id
        counts = self._pdu_counts.pop(stream_id, PduCounts())
        holes = self._holes.pop(stream_id, _Holes())
        tail = stream.origin + stream.size.bytes - holes.reach if holes.ends_in_period else 0
        total = counts.present_bytes + holes.size + tail
        (counters,), interval = self._counters.take([stream_id]), stream.marker_interval
        counters.full_bytes = stream.counters.full_bytes
        counters.largest_segment = stream.counters.largest_segment
        counters.acked = stream.counters.acked
        size = replace(
            stream.size,
            bytes=total,
            pdus=sum(counts.opcodes.values()),
            wire_markers=total // interval if interval else None,
            segments=counters.wire_segments,
        )
        return replace(
            stream,
            size=size,
            counts=counts,
            counters=counters,
            gaps=holes.number + (tail > 0),
            lost_bytes=min(stream.lost_bytes, total - counts.present_bytes),
        )

    def _add_holes(self, arrivals: Arrivals, period: Span) -> None:
        before, within = previous(arrivals.end, 0), period.holds(arrivals.time_ns)
        for stream_id in distinct(stream_id_of(arrivals.start)).tolist():
            rows, holes = rows_of(stream_id, arrivals.start), self._holes[stream_id]
            before[rows.start] = holes.reach or arrivals.start[rows.start]
            sizes = (arrivals.start[rows] - before[rows])[within[rows]]
            holes.reach, holes.ends_in_period = int(arrivals.end[rows][-1]), within[rows][-1]
            holes.number += int(np.count_nonzero(sizes))
            holes.size += int(sizes.sum())
