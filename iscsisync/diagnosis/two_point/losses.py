"""Find the segments that left one capture point and never reached the other.

Nearly every byte is sent once and acknowledged. So each point keeps only the copies that were sent
again, or never acknowledged. Such a copy at the sender that has no match at the receiver was lost
between them. What a capture tool dropped is in neither list.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from iscsisync.common.columns import Array, changes, distinct, expand, latest_row
from iscsisync.pipeline.dissector import Chunk
from iscsisync.pipeline.records import StreamRecord
from iscsisync.tcp.analysis.arrivals import Resent
from iscsisync.tcp.analysis.losses import as_packets
from iscsisync.tcp.positions import SEQUENCE_SPACE, rows_of, serial_difference, stream_id_of

_QUEUE_NS = 10**9  # a packet sent this shortly before a capture's end may still be on its way


class Retransmissions:
    """The copies of one point's streams that were sent again, or never acknowledged."""

    def __init__(self) -> None:
        self._open: defaultdict[int, list[Resent]] = defaultdict(list)  # by stream ID
        self.resent: dict[StreamRecord, Resent] = {}
        self.unacknowledged: dict[StreamRecord, Resent] = {}

    def add(self, chunk: Chunk) -> None:
        resent, arrivals = chunk.resent.sorted_by(chunk.resent.start), chunk.arrivals
        for stream_id in distinct(stream_id_of(resent.start)).tolist():
            self._open[stream_id].append(resent[rows_of(stream_id, resent.start)])
        for stream in (stream for record in chunk.ended for stream in record.streams):
            self.resent[stream] = Resent.concat(self._open.pop(stream.stream_id, []))
            last = arrivals[rows_of(stream.stream_id, arrivals.start)]
            last = last[last.end > stream.counters.acked]
            unknown = np.zeros(len(last), bool)
            start = last.start.clip(min=stream.counters.acked)
            self.unacknowledged[stream] = Resent(
                start, last.end, last.frame, last.time_ns, unknown, unknown
            )


def lost_between(
    sent: StreamRecord,
    at_sender: Retransmissions,
    got: StreamRecord | None,
    at_receiver: Retransmissions,
    until_ns: int,
    rewritten_by: int,
) -> Resent:
    """Return the packets of one stream that were lost, given its record at each point.

    Adding `rewritten_by` turns the receiver's sequence numbers into the sender's.
    """
    last = at_sender.unacknowledged[sent]
    last = last[last.time_ns < until_ns - _QUEUE_NS]
    arrived = Resent.empty()
    if got:
        shift = got.shift - sent.shift + rewritten_by
        last = last[serial_difference(last.end, np.full(len(last), got.counters.acked + shift)) > 0]
        arrived = Resent.concat([at_receiver.resent[got], at_receiver.unacknowledged[got]])
        arrived = replace(arrived, start=arrived.start + shift, end=arrived.end + shift)
    resent = Resent.concat([at_sender.resent[sent], last])
    return as_packets(_unmatched(resent, arrived))


def _unmatched(resent: Resent, arrived: Resent) -> Resent:
    """Return the parts of segments that were captured at the sender and never at the receiver."""
    (start, end), (got_start, got_end) = (
        (rows.start % SEQUENCE_SPACE, rows.start % SEQUENCE_SPACE + rows.end - rows.start)
        for rows in (resent, arrived)
    )
    # Offload may cut the packets otherwise at each point, so they are compared cell by cell.
    edges = distinct(start, end, got_start, got_end)
    row, cell = expand(np.searchsorted(edges, start), np.searchsorted(edges, end))
    matches = _cover(edges, got_start, got_end)
    order = np.lexsort((resent.time_ns[row], resent.has_arrived[row], cell))
    row, cell = row[order], cell[order]
    rank = np.arange(len(cell)) - latest_row(changes(cell))
    is_lost = (rank < (_cover(edges, start, end) - matches)[cell]) & (resent.has_arrived[row] == 0)
    row, cell = row[is_lost], cell[is_lost]
    origin = resent.start[row] - start[row]
    return replace(resent[row], start=origin + edges[cell], end=origin + edges[cell + 1])


def _cover(edges: Array, start: Array, end: Array) -> Array:
    """Return how many of some ranges cover the bytes from each edge to the next."""
    begun, ended = (np.searchsorted(np.sort(side), edges, "right") for side in (start, end))
    return np.asarray(begun - ended)
