"""Find the capture points that hold the same traffic, their clock offsets and their places."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.segments import Segments, hashed
from iscsisync.capture.points import Point
from iscsisync.common.columns import Array, Table, each, expand, groups, records
from iscsisync.common.spans import Span, envelope
from iscsisync.iscsi import header as h
from iscsisync.iscsi.plausible import open_well
from iscsisync.pipeline.sequence_shifts import SequenceShifts
from iscsisync.tcp.endpoints import ISCSI_PORT, endpoints_of, flow_keys, reverse_key

_HEAD_SEGMENTS = 2000  # this many of each point's first segments are sought at the others
_MATCHES = 8  # fewer matches may be retransmissions across the end of a file
_LEAST_TRIP_NS = 2000  # points with a shorter round trip between them count as one place
_LEAST_SHARED_NS = 10**8
_MARKED_BYTES = 32  # of a PDU header: up to its sequence numbers
_SAME_COMMANDS = 4  # fewer may be alike by chance
_SHARED_BY = 8  # a command that this many points hold is one that every host sends at start-up


class Overlap(NamedTuple):
    """How a second capture point relates to a first."""

    skew_ns: int  # how far the second point's clock is ahead
    end: int | None  # the end that the second point is nearer to, if known

    shifts: dict[bytes, int]  # by flow key: how far the second point's sequence numbers are ahead

    def reversed(self) -> "Overlap":
        shifts = {flow: -shift for flow, shift in self.shifts.items()}
        return Overlap(-self.skew_ns, None if self.end is None else 1 - self.end, shifts)


class _Marks(Table):
    """Packet fingerprints. A firewall may rewrite IP IDs, timestamps and sequence numbers.

    So a packet is known by its sequence and ACK numbers, and also by the PDU header that it starts.
    """

    mark: Array
    stamp: Array  # a hash of the IP ID and the TCP timestamp, which tell a retransmission apart
    frame: Array
    seq: Array
    ack: Array
    flow: Array  # the key of its source and destination; only in a point's head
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
        self._packets = np.bincount(
            heads.point[groups(heads.point, heads.frame)[0]], minlength=len(points)
        )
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

    def unmatched(self) -> Iterator[tuple[int, int]]:
        """Yield the pairs of points that hold one flow at the same time, but share no packet."""
        heads, spans = self._heads, defaultdict[bytes, dict[int, Span]](dict)
        for flow, point, time_ns in each(heads.flow, heads.point, heads.time_ns):
            moment = Span(time_ns, time_ns)
            spans[flow][point] = envelope((moment, spans[flow].get(point, moment)))
        for own in spans.values():
            for first, other in combinations(sorted(own)[:_SHARED_BY], 2):
                shared_ns = min(own[first].until_ns, own[other].until_ns) - max(
                    own[first].since_ns, own[other].since_ns
                )
                if shared_ns > _LEAST_SHARED_NS and other not in self.overlaps[first]:
                    yield first, other

    def _look_in(self, point: Point) -> None:
        found, batches = self.overlaps[point.index], point.preview()
        while len(found) + 1 < len(self.overlaps) and (batch := next(batches, None)):
            buffer, segments = Decoder().decode(batch)
            every = self._matches(_marks(buffer, segments, point.index))
            for other in set(every[1].point.tolist()) - {point.index, *found}:
                own, theirs = (marks[every[1].point == other] for marks in every)
                if shifts := _shifts(own, theirs):
                    # With the shifts undone, the packets that start with no header match too.
                    undone = SequenceShifts()
                    for flow, shift in shifts.items():
                        undone.learn(endpoints_of(flow), 0, -shift)
                    again = self._matches(
                        _marks(
                            buffer,
                            undone.undone(segments, np.zeros(len(segments), int)),
                            point.index,
                        )
                    )
                    own, theirs = (marks[again[1].point == other] for marks in again)
                if _are_same_packets(own, theirs, self._packets[other]):
                    found[other] = Overlap(*_clock_and_end(own, theirs), shifts)
                    self.overlaps[other][point.index] = found[other].reversed()

    def _matches(self, own: _Marks) -> tuple[_Marks, _Marks]:
        """Match a batch's packets with the first packets of all points, and return the pairs."""
        own = own[np.unique(own.mark, return_index=True)[1]]
        rows, theirs = expand(
            *(np.searchsorted(self._heads.mark, own.mark, side) for side in ("left", "right"))
        )
        return own[rows], self._heads[theirs]


def _shifts(first: _Marks, second: _Marks) -> dict[bytes, int]:
    """Return, by flow, how far the second point's sequence numbers are ahead, where they are."""
    votes = Counter(each(second.flow, (second.seq - first.seq).astype(np.uint32)))
    acked = each(second.flow, (second.ack - first.ack).astype(np.uint32))
    votes.update((reverse_key(flow), shift) for flow, shift in acked)
    shifts = {flow: shift for (flow, shift), _ in reversed(votes.most_common())}
    return {flow: shift for flow, shift in shifts.items() if shift}


def _clock_and_end(first: _Marks, second: _Marks) -> tuple[int, int | None]:
    """Return how far the second point's clock is ahead, and which end that point is nearer to.

    The path's delay increases their time difference in one direction, and reduces it in the other.
    Each packet is compared with the nearest in the other direction, so a drifting clock cancels.
    """
    order = np.argsort(first.time_ns, kind="stable")
    first, second = first[order], second[order]
    ahead_ns = second.time_ns - first.time_ns
    out, back = (np.flatnonzero(first.from_target == way) for way in (False, True))
    if not (len(out) and len(back)):
        return int(np.sort(ahead_ns)[len(ahead_ns) // 2]), None
    after = np.searchsorted(back, out)
    earlier, later = back[(after - 1).clip(min=0)], back[after.clip(max=len(back) - 1)]
    is_nearer = abs(first.time_ns[earlier] - first.time_ns[out]) < abs(
        first.time_ns[later] - first.time_ns[out]
    )
    trips_ns = ahead_ns[out] - ahead_ns[np.where(is_nearer, earlier, later)]
    trip_ns = int(np.median(trips_ns))
    # Queues only add to the delay, so the quickest round trips give the clocks.
    quickest = np.argsort(abs(trips_ns), kind="stable")[: len(out) // 5 + 1]
    skew_ns = int(np.sort(ahead_ns[out[quickest]] - trips_ns[quickest] // 2)[len(quickest) // 2])
    if abs(trip_ns) < _LEAST_TRIP_NS:
        return skew_ns, None
    return skew_ns, h.TARGET if trip_ns > 0 else h.INITIATOR


def _are_same_packets(first: _Marks, second: _Marks, head_packets: int) -> bool:
    """Return whether some matches are the same packets, and not retransmissions in a later file."""
    unchanged = len(np.unique(first.frame[first.stamp == second.stamp]))
    if unchanged >= min(max(1, head_packets // 2), _MATCHES):
        return True
    out, back = (len(np.unique(first.frame[first.from_target == way])) for way in (False, True))
    go_both_ways = 2 * min(out, back) >= _MATCHES
    return go_both_ways or out + back >= max(_MATCHES, head_packets // 2)


def _marks(buffer: Array, s: Segments, point: int, *, is_head: bool = False) -> _Marks:
    """Return the fingerprints of some segments. With `is_head`, they also name their flows."""

    flow = hashed(*s.addresses.T, s.ports)
    src_port, dst_port = s.ports >> 16, s.ports & 0xFFFF
    from_target = (src_port == ISCSI_PORT) | (dst_port != ISCSI_PORT) & (src_port < dst_port)
    fields = records(buffer, np.minimum(s.payload_at, len(buffer) - h.BHS_BYTES), h.FIELDS)
    is_command = (s.captured >= h.end_of("own_sn")) & ~from_target & (fields["first"] == h.COMMAND)
    command = hashed(fields["lun"], fields["tag"], fields["own_sn"], fields["transfer_length"])
    keys = np.empty(len(s), object)
    if is_head:
        keys[:] = flow_keys(s, np.arange(len(s)))
    by_numbers = _Marks(
        mark=hashed(flow, s.seq, s.ack, s.length > 0),
        stamp=hashed(s.ip_id, s.tsval),
        frame=s.frame,
        seq=s.seq,
        ack=s.ack,
        flow=keys,
        command=command * is_command,
        time_ns=s.time_ns,
        from_target=from_target,
        is_snapped=s.captured < s.length,
        point=np.full(len(s), point),
    )
    header = hashed(
        flow, *(fields[name] for name in ("first", "lengths", "tag", "own_sn", "expected_sn"))
    )
    is_bare_data = np.isin(h.opcodes_of(fields), (h.DATA_IN, h.DATA_OUT)) & ~h.has_status(fields)
    has_header = (s.captured >= _MARKED_BYTES) & open_well(fields) & ~is_bare_data
    return _Marks.concat([by_numbers, replace(by_numbers, mark=header)[has_header]])


def _head(point: Point) -> _Marks:
    """Return the fingerprints of a point's first packets, each only once."""
    parts: list[_Marks] = []
    for file in point.first_files:
        wanted = _HEAD_SEGMENTS
        for batch in point.preview(file):
            buffer, segments = Decoder().decode(batch)
            parts.append(_marks(buffer, segments[:wanted], point.index, is_head=True))
            wanted -= len(segments)
            if wanted <= 0:
                break
    head = _Marks.concat(parts)
    return head[np.unique(head.mark, return_index=True)[1]]


def share_packets(first: Point, other: Point) -> bool:
    """Return whether two points begin with the same packets, whatever their clocks say."""
    return len(np.intersect1d(_head(first).mark, _head(other).mark)) >= 4 * _MATCHES


def only_sender(point: Point) -> bool | None:
    """Return who sent a point's first packets: True for the target, and False for the initiator.

    Return None if both did.
    """
    senders = np.unique(_head(point).from_target)
    return bool(senders[0]) if len(senders) == 1 else None
