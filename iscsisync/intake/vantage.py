"""Captures of the same traffic from several points: put them on one clock, and count it once."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from iscsisync.base import limits, units
from iscsisync.base.columns import Array, Table, changes, each, groups
from iscsisync.base.notices import Notice
from iscsisync.capture.frames import POINT, Batch, Frames
from iscsisync.capture.points import Point
from iscsisync.intake.ties import untie
from iscsisync.packets.decoder import Decoder
from iscsisync.packets.segments import Segments, hashed

_HEAD_SEGMENTS = 2000  # of each point, to look for at the others
_MATCHES = 8  # fewer may be retransmissions across the end of a file


class _Marks(Table):
    """What stays the same as a packet travels, even if offload cuts off its end."""

    mark: Array
    time_ns: Array
    upward: Array  # tells the two directions apart
    point: Array


def _marks(batch: Batch, point: Point) -> _Marks:
    _, s = Decoder().decode(batch)
    mark = hashed(*s.addresses.T, s.ports, s.seq, s.ack, s.ip_id, s.tsval, s.length > 0)
    return _Marks(mark, s.time_ns, s.ports >> 16 < s.ports & 0xFFFF, np.full(len(s), point.index))


def _head(point: Point) -> _Marks:
    parts: list[_Marks] = []
    for batch in point.preview():
        parts.append(_marks(batch, point))
        if sum(map(len, parts)) >= _HEAD_SEGMENTS:
            break
    return _Marks.concat(parts)[:_HEAD_SEGMENTS]


class Vantage:
    """Where points overlap, a flow is read at the one named first."""

    def __init__(self) -> None:
        self._points: list[Point] = []
        self._skews_ns: dict[tuple[int, int], int] = {}  # how far the second's clock is ahead
        self._seen_at: dict[int, set[int]] = {}  # by flow, the points that have shown it
        self._left_out = self._moved = 0

    def set_clocks(self, points: list[Point]) -> None:
        """Put the points on one clock, by finding the first packets of each in the others."""
        self._points = points
        heads = _Marks.concat([_head(point) for point in points])
        heads = heads.sorted_by(heads.mark)
        for point in points:
            self._look_for(heads, point)
        placed: set[int] = set()
        for point in points:
            self._place(point, placed)

    def _look_for(self, heads: _Marks, point: Point) -> None:
        known = [other for one, other in self._skews_ns if one == point.index]
        heads = heads[~np.isin(heads.point, [point.index, *known])]
        enough = np.bincount(heads.point).clip(2, 2 * _MATCHES) // 2
        batches = point.preview()
        while len(heads) and (batch := next(batches, None)):
            own = _marks(batch, point)
            own = own.sorted_by(own.mark)
            if not len(own):
                continue
            row = np.searchsorted(own.mark, heads.mark).clip(max=len(own) - 1)
            found = own.mark[row] == heads.mark
            ahead_ns = heads.time_ns - own.time_ns[row]
            alike = np.bincount(
                heads.point[found & changes(heads.mark, heads.point)], minlength=len(enough)
            )
            others = np.flatnonzero(alike >= enough).tolist()
            for other in others:
                # The path's delay adds to the difference one way, and takes from it the other.
                ways = (found & (heads.point == other) & (heads.upward == up) for up in (0, 1))
                medians = [int(np.sort(ahead_ns[way])[way.sum() // 2]) for way in ways if way.any()]
                skew_ns = sum(medians) // len(medians)
                self._skews_ns |= {(point.index, other): skew_ns, (other, point.index): -skew_ns}
            heads = heads[~np.isin(heads.point, others)]

    def _place(self, point: Point, placed: set[int]) -> None:
        waiting = [(point.index, 0)]
        while waiting:
            index, shift_ns = waiting.pop()
            if index not in placed:
                placed.add(index)
                self._points[index].shift_ns = shift_ns
                skews = self._skews_ns.items()
                waiting += [(other, shift_ns - ns) for (one, other), ns in skews if one == index]

    def once(self, segments: Segments, frames: Frames) -> Segments:
        """Return the segments without those that a point named earlier has too."""
        if len(self._points) < 2 or not len(segments):
            return segments
        point = frames.interface[segments.frame - frames.number[0]] // POINT
        if self._skews_ns:
            kept = ~self._seen_earlier(segments, point)
            self._left_out += len(segments) - int(kept.sum())
            segments, point = segments[kept], point[kept]
        segments, moved = untie(segments, point)
        self._moved += moved
        return segments

    def _seen_earlier(self, segments: Segments, point: Array) -> Array:
        flow = hashed(*segments.addresses.T, segments.ports)
        first, group = groups(flow, point)
        pairs = list(each(flow[first], point[first]))
        if len(self._seen_at) > limits.IDLE_FLOWS:
            self._seen_at.clear()
        groups_behind = defaultdict(list)  # by the point that goes before them
        for number, (key, index) in enumerate(pairs):  # a flow's points come in ascending order
            self._seen_at.setdefault(key, set()).add(index)
            for other in self._seen_at[key]:
                if other < index and (other, index) in self._skews_ns:
                    groups_behind[other].append(number)
        seen = np.zeros(len(segments), bool)
        for other, numbers in groups_behind.items():
            earlier, time_ns = self._points[other], segments.time_ns
            meanwhile = (time_ns >= earlier.first_ns) & (time_ns <= earlier.last_ns)
            seen |= meanwhile & np.isin(group, numbers)
        return seen

    def warnings(self) -> Iterator[Notice]:
        if self._skews_ns:
            pair = min(self._skews_ns)
            one, other = (self._points[index].files[0].name for index in pair)
            yield Notice(
                "overlapping-captures",
                f"{one} and {other} hold the same traffic, with clocks "
                f"{units.duration(abs(self._skews_ns[pair]) / 1e9)} apart; where both have it, it "
                f"is read in the one named first, and {self._left_out:,} packets are left out",
            )
        if self._moved:
            yield Notice(
                "coarse-times",
                f"the clock is too coarse to merge the files by: {self._moved:,} packets were put "
                "in order by their ACK numbers, and no latency is finer than the clock",
            )
