"""Find the capture points that hold the same traffic, their clock offsets and their places."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.segments import hashed
from iscsisync.capture.frames import Batch
from iscsisync.capture.points import Point
from iscsisync.common.columns import Array, Table, each, expand, records
from iscsisync.iscsi import header as h
from iscsisync.tcp.endpoints import ISCSI_PORT

_HEAD_SEGMENTS = 2000  # this many of each point's first segments are sought at the others
_MATCHES = 8  # fewer matches may be retransmissions across the end of a file
_LEAST_TRIP_NS = 2000  # points with a shorter round trip between them count as one place
_SAME_COMMANDS = 4  # fewer may be alike by chance
_SHARED_BY = 8  # a command that this many points hold is one that every host sends at start-up


class Overlap(NamedTuple):
    """How a second capture point relates to a first."""

    skew_ns: int  # how far the second point's clock is ahead
    end: int | None  # the end that the second point is nearer to, if known

    def reversed(self) -> "Overlap":
        return Overlap(-self.skew_ns, None if self.end is None else 1 - self.end)


class _Marks(Table):
    """Packet fingerprints: hashes of the fields that stay the same as a packet travels."""

    mark: Array
    command: Array  # a hash of the packet's SCSI command, which a proxy passes on; or 0
    time_ns: Array
    from_target: Array
    is_snapped: Array
    point: Array


class ClockAlignment:
    """Finds overlapping capture points, by looking for each one's first packets in the others."""

    def __init__(self, points: list[Point]) -> None:
        heads = _Marks.concat([_head(point) for point in points])
        self._heads = heads.sorted_by(heads.mark)
        self._enough = np.bincount(heads.point, minlength=len(points)).clip(2, 2 * _MATCHES) // 2
        self.snapped = set(heads.point[heads.is_snapped > 0].tolist())
        self.overlaps: list[dict[int, Overlap]] = [{} for _ in points]  # by the two points
        for point in points:
            self._look_in(point)

    def relayed(self) -> Iterator[tuple[int, int]]:
        """Yield the pairs of points that hold the same commands, but on different connections."""
        heads, holders = self._heads[self._heads.command > 0], defaultdict(set)
        for command, point in each(heads.command, heads.point):
            holders[command].add(point)
        held = Counter(point for own in holders.values() for point in own)
        shared = Counter(
            pair
            for own in holders.values()
            if len(own) < _SHARED_BY
            for pair in combinations(sorted(own), 2)
        )
        for (first, other), number in sorted(shared.items()):
            is_most = 2 * number >= min(held[first], held[other])
            if number >= _SAME_COMMANDS and is_most and other not in self.overlaps[first]:
                yield first, other

    def _look_in(self, point: Point) -> None:
        heads, found = self._heads, self.overlaps[point.index]
        batches = point.preview()
        while len(found) + 1 < len(self.overlaps) and (batch := next(batches, None)):
            own = _marks(batch, point)
            own = own[np.unique(own.mark, return_index=True)[1]]
            rows, theirs = expand(
                *(np.searchsorted(heads.mark, own.mark, side) for side in ("left", "right"))
            )
            for other in set(heads.point[theirs].tolist()) - {point.index, *found}:
                is_its = heads.point[theirs] == other
                if len(np.unique(rows[is_its])) >= self._enough[other]:
                    found[other] = _overlap(own[rows[is_its]], heads[theirs[is_its]])
                    self.overlaps[other][point.index] = found[other].reversed()


def _overlap(first: _Marks, second: _Marks) -> Overlap:
    """Return how two capture points relate, given the same packets at both.

    The path's delay increases their time difference in one direction, and reduces it in the other.
    """
    ahead_ns = second.time_ns - first.time_ns
    out, back = (np.sort(ahead_ns[first.from_target == way]) for way in (False, True))
    if not (len(out) and len(back)):
        return Overlap(int(np.sort(ahead_ns)[len(ahead_ns) // 2]), None)
    trip_ns = int(out[len(out) // 2]) - int(back[len(back) // 2])
    # Queues only add to the delay, so the quicker packets give the clocks.
    later, sooner = (out, back) if trip_ns > 0 else (back, out)
    skew_ns = (int(later[len(later) // 10]) + int(sooner[-1 - len(sooner) // 10])) // 2
    if abs(trip_ns) < _LEAST_TRIP_NS:
        return Overlap(skew_ns, None)
    return Overlap(skew_ns, h.TARGET if trip_ns > 0 else h.INITIATOR)


def _marks(batch: Batch, point: Point) -> _Marks:
    buffer, s = Decoder().decode(batch)
    mark = hashed(*s.addresses.T, s.ports, s.seq, s.ack, s.ip_id, s.tsval, s.length > 0)
    src_port, dst_port = s.ports >> 16, s.ports & 0xFFFF
    from_target = (src_port == ISCSI_PORT) | (dst_port != ISCSI_PORT) & (src_port < dst_port)
    fields = records(buffer, np.minimum(s.payload_at, len(buffer) - h.BHS_BYTES), h.FIELDS)
    is_command = (s.captured >= h.end_of("own_sn")) & ~from_target & (fields["first"] == h.COMMAND)
    command = (
        hashed(fields["lun"], fields["tag"], fields["own_sn"], fields["transfer_length"])
        * is_command
    )
    return _Marks(
        mark, command, s.time_ns, from_target, s.captured < s.length, np.full(len(s), point.index)
    )


def _head(point: Point) -> _Marks:
    parts: list[_Marks] = []
    for batch in point.preview():
        parts.append(_marks(batch, point))
        if sum(map(len, parts)) >= _HEAD_SEGMENTS:
            break
    return _Marks.concat(parts)[np.arange(min(_HEAD_SEGMENTS, sum(map(len, parts))))]
