"""Combine captures of the same traffic from several points: one clock, each packet once."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from iscsisync.capture.decode.segments import ACK, Segments, hashed
from iscsisync.capture.frames import POINT, Frames
from iscsisync.capture.points import File, Point, points_of
from iscsisync.common import limits, units
from iscsisync.common.addresses import Endpoint
from iscsisync.common.columns import Array, changes, each, groups, latest_row, running_max
from iscsisync.common.spans import Span
from iscsisync.common.warnings import WarningMessage
from iscsisync.iscsi import header as h
from iscsisync.pipeline.clock_alignment import ClockAlignment, Overlap
from iscsisync.pipeline.grouping import regrouped
from iscsisync.pipeline.sequence_shifts import SequenceShifts
from iscsisync.tcp.endpoints import endpoints_of, flow_keys

_SAME_PLACE = ". They are not compared, since they seem to be from one place or share one direction"
_STRIDE = 1 << 33  # sets groups apart, so that one running maximum serves them all


class Pair(NamedTuple):
    """The two points at which a connection was captured. The main one gives bytes and commands."""

    main: Point
    second: Point
    end: int  # the end (initiator or target) that the second point is nearer to

    @property
    def shared(self) -> Span:
        """Return the time span that both points cover, as far as they have been read."""
        points = self.main, self.second
        return Span(max(point.first_ns for point in points), min(point.last_ns for point in points))


class CapturePoints:
    """Chooses the best capture point for each flow, whatever the order of the files.

    The best point has whole packets. Otherwise it is the one nearest the host, since users feel the
    host's waits.
    """

    def __init__(self) -> None:
        self._points: list[Point] = []
        self._overlaps: list[dict[int, Overlap]] = []
        self._snapped: set[int] = set()
        self._relayed: list[tuple[int, int]] = []
        self._seconds: list[int] = []  # the points at the other end from the main point
        self._seen_at: dict[int, set[int]] = {}  # by flow, the points that have shown it
        self._pairs: dict[frozenset[Endpoint], Pair] = {}
        self._left_out = self._moved = 0
        self.shifts = SequenceShifts()
        self._ranked: set[tuple[int, int]] = set()  # each point, with a worse one that it overlaps
        self._unmatched: tuple[int, int] | None = None

    @property
    def has_both_ends(self) -> bool:
        return bool(self._seconds)

    def pair_of(self, ends: tuple[Endpoint, Endpoint]) -> Pair | None:
        return self._pairs.get(frozenset(ends))

    def arrange(self, files: list[File]) -> list[Point]:
        """Group files into capture points, and put them on one clock."""
        points = regrouped(points_of(files), files)
        if len(points) > 1:
            self._set_clocks(points)
        return points

    def _set_clocks(self, points: list[Point]) -> None:
        """Shift all points to the clock of the first point that the user named."""
        alignment = ClockAlignment(points)
        self._points, self._overlaps, self._snapped = points, alignment.overlaps, alignment.snapped
        self._relayed = list(alignment.relayed())
        self._unmatched = next(alignment.unmatched(), None)
        for index, own in enumerate(self._overlaps):
            points[index].is_duplicated = bool(own)
            for other in (other for other in own if self._is_better(index, other)):
                self._ranked.add((index, other))
                for flow, shift in own[other].shifts.items():
                    self.shifts.learn(endpoints_of(flow), other, shift)
        placed: set[int] = set()
        for point in points:
            self._place(point, placed)
        self._seconds = [
            index
            for index, own in enumerate(self._overlaps)
            if all(self._is_better(other, index) for other in own)
            and any(overlap.end is not None for overlap in own.values())
        ]

    def _is_better(self, first: int, other: int) -> bool:
        if (first in self._snapped) != (other in self._snapped):
            return other in self._snapped
        end = self._overlaps[first][other].end
        return first < other if end is None else end == h.TARGET

    def _place(self, point: Point, placed: set[int]) -> None:
        waiting = [(point.index, 0)]
        while waiting:
            index, shift_ns = waiting.pop()
            if index not in placed:
                placed.add(index)
                self._points[index].shift_ns = shift_ns
                waiting += [
                    (other, shift_ns - overlap.skew_ns)
                    for other, overlap in self._overlaps[index].items()
                ]

    def second_point(self, segments: Segments, frames: Frames) -> Segments:
        """Return the segments that were captured at the other end from the main point."""
        return segments[np.isin(_point_of(segments, frames), self._seconds)]

    def once(self, segments: Segments, frames: Frames) -> Segments:
        """Return the segments with each packet only once, from its best capture point."""
        if len(self._points) < 2 or not len(segments):
            return segments
        point = _point_of(segments, frames)
        if any(self._overlaps):
            self.shifts.learn_from_syns(segments, point, self._ranked)
            kept = ~self._seen_better(segments, point)
            self._left_out += len(segments) - int(kept.sum())
            segments, point = self.shifts.undone(segments[kept], point[kept]), point[kept]
        segments, moved = untie(segments, point)
        self._moved += moved
        return segments

    def _seen_better(self, segments: Segments, point: Array) -> Array:
        flow = hashed(*segments.addresses.T, segments.ports)
        first, group = groups(flow, point)
        pairs = list(each(flow[first], point[first]))
        if len(self._seen_at) > limits.IDLE_FLOWS:
            self._seen_at.clear()
            self._pairs.clear()
        for key, index in pairs:
            self._seen_at.setdefault(key, set()).add(index)
        groups_behind = defaultdict(list)  # keyed by the better point
        for number, ((key, index), ends) in enumerate(
            zip(pairs, flow_keys(segments, first), strict=True)
        ):
            for other in self._seen_at[key] & self._overlaps[index].keys():
                if self._is_better(other, index):
                    groups_behind[other].append(number)
                    self._note_pair(frozenset(endpoints_of(ends)), other, index)
        seen = np.zeros(len(segments), bool)
        for other, numbers in groups_behind.items():
            better, time_ns = self._points[other], segments.time_ns
            meanwhile = (time_ns >= better.first_ns) & (time_ns <= better.last_ns)
            seen |= meanwhile & np.isin(group, numbers)
        return seen

    def _note_pair(self, ends: frozenset[Endpoint], main: int, second: int) -> None:
        end, known = self._overlaps[main][second].end, self._pairs.get(ends)
        is_best = not known or (
            known.main.index in self._overlaps[main] and self._is_better(main, known.main.index)
        )
        if second in self._seconds and end is not None and is_best:
            self._pairs[ends] = Pair(self._points[main], self._points[second], end)

    def warnings(self) -> Iterator[WarningMessage]:
        pairs = ((point, other) for point, own in enumerate(self._overlaps) for other in own)
        pair = next((pair for pair in pairs if self._is_better(*pair)), None)
        if pair:
            first, other = (self._points[index].name for index in pair)
            skew_ns = self._overlaps[pair[0]][pair[1]].skew_ns
            why_not = "" if self.has_both_ends else _SAME_PLACE
            yield WarningMessage(
                "overlapping-captures",
                f"{first} and {other} hold the same traffic, with clocks "
                f"{units.lasting(abs(skew_ns))} apart; it is counted once, from the first of "
                f"these, and {self._left_out:,} packets are left out. A frame number is that of "
                f"the first, unless another file is named{why_not}",
            )
        if self._unmatched and not self.has_both_ends:
            names = " and ".join(self._points[index].name for index in self._unmatched)
            message = f"{names} are not compared: they share a connection, but no packets"
            yield WarningMessage("not-compared", message)
        if self._relayed:
            first, other = (self._points[index].name for index in self._relayed[0])
            yield WarningMessage(
                "relayed-traffic",
                f"{first} and {other} seem to hold the same commands on different connections, as "
                "across a proxy or NAT; the two cannot be compared, and each counts by itself",
            )
        if self._moved:
            yield WarningMessage(
                "coarse-times",
                f"the clock is too coarse to merge the files by: {self._moved:,} packets were put "
                "in order by their ACK numbers, and no latency is finer than the clock",
            )


def _point_of(segments: Segments, frames: Frames) -> Array:
    return np.asarray(frames.interface[segments.frame - frames.number[0]] // POINT)


def untie(segments: Segments, file: Array) -> tuple[Segments, int]:
    """Reorder packets that share a timestamp, if their order contradicts their ACK numbers.

    Return the segments and how many moved. Moved packets swap frame numbers, which give the order.
    """
    first, tick = groups(segments.time_ns, segments.connection_hash())
    is_later = file != file[first][tick]
    rows = np.flatnonzero((np.bincount(tick, is_later) > 0)[tick] & (segments.flags & ACK > 0))
    if not len(rows):
        return segments, 0
    rows = rows[np.argsort(tick[rows], kind="stable")]
    tied, tick, is_later = segments[rows], tick[rows], is_later[rows]
    head = latest_row(changes(tick))
    is_back = (tied.ports != tied.ports[head]) | np.any(tied.hosts != tied.hosts[head], axis=1)

    acked = np.where(is_back, 0, (tied.ack - tied.ack[head]).astype(np.int32)) + tick * _STRIDE
    sent = (tied.seq - tied.ack[head]).astype(np.int32) + tick * _STRIDE
    is_late = is_back & is_later & (tied.length > 0) & (sent < running_max(acked))
    wrong = np.isin(tick, tick[is_late])

    # The sum of the sequence and ACK numbers grows from a packet to those that it causes.
    total = tied.seq + tied.ack
    progress = (total - total[head]).astype(np.int32) + tick * _STRIDE
    for side in (is_later, ~is_later):  # a retransmission keeps its place in its file
        progress[side] = running_max(progress[side])
    order = np.arange(len(segments))
    order[rows[wrong]] = rows[wrong][np.argsort(progress[wrong], kind="stable")]
    moved = int((order != np.arange(len(order))).sum())
    return replace(segments[order], frame=segments.frame), moved
