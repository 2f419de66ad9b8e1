"""Examine the capture from the other end, and amend the record with what only it can show."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.columns import each
from iscsisync.common.events import Moment, Occurrence, Place, span_of
from iscsisync.common.spans import Span, SpanIndex
from iscsisync.diagnosis.events.gather import LOSSES, placed_on
from iscsisync.diagnosis.latency.waits import Waits, WaitSplitter
from iscsisync.diagnosis.two_point.losses import SpareCopies, lost_between
from iscsisync.diagnosis.two_point.times import SecondTimes
from iscsisync.iscsi import header as h
from iscsisync.pipeline.capture_points import Pair, Vantage
from iscsisync.pipeline.dissector import Excerpt
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.tracker import TaskTracker
from iscsisync.tcp.analysis.arrivals import TIMEOUT_NS
from iscsisync.tcp.analysis.losses import SegmentLoss, Side
from iscsisync.tcp.analysis.mtu import may_find_mtu
from iscsisync.tcp.analysis.outages import Blockage
from iscsisync.tcp.offload import segments_in

_BAD_DIGESTS = (Code.BAD_HEADER_DIGEST, Code.BAD_DATA_DIGEST)
_BLOCKAGES = (Code.MTU_BLACK_HOLE, Code.OUTAGE)
_FAILED_WAYS: dict[tuple[int, ...], str] = {  # by the senders whose packets were lost
    (h.INITIATOR,): "nothing from the initiator got through",
    (h.TARGET,): "nothing from the target got through",
    (h.INITIATOR, h.TARGET): "nothing got through in either direction",
}


class SecondView:
    """Give it the excerpts of both views; then `amended` for each connection of the main one."""

    def __init__(self, vantage: Vantage) -> None:
        self._vantage, self._times = vantage, SecondTimes(vantage)
        self._tracker, self._splitter = TaskTracker(), WaitSplitter()
        self._spare, self._main_spare = SpareCopies(), SpareCopies()
        self._records: defaultdict[tuple[Endpoint, Endpoint], list[ConnectionRecord]] = defaultdict(
            list
        )
        self._closers: dict[ConnectionRecord, set[int]] = {}  # who sent a FIN or a reset

    def add(self, excerpt: Excerpt) -> None:
        tasks = self._tracker.follow(excerpt)
        self._times.add(tasks.commands, self._splitter.split(tasks, excerpt), excerpt)
        self._spare.add(excerpt)
        for record in excerpt.ended:
            self._records[record.endpoints].append(record)
            streams, shift = (
                excerpt.connection_at(record.slot).streams,
                record.place.initiators_direction,
            )
            self._closers[record] = {way ^ shift for way, one in enumerate(streams) if one.close}

    def joined(self, commands: Commands, waits: Waits, excerpt: Excerpt) -> Waits:
        """Take an excerpt of the main view, and return its waits as both views show them."""
        self._main_spare.add(excerpt)
        return self._times.joined(commands, waits, excerpt)

    def amended(self, main: ConnectionRecord, own: list[Occurrence]) -> list[Occurrence]:
        """Return the occurrences of one of the main view's connections, as both views show them."""
        pair, same_ends = self._vantage.pair_of(main.endpoints), self._records.get(main.endpoints)
        if not (pair and same_ends):
            return own
        second = min(same_ends, key=lambda one: abs(one.first_frame - main.first_frame))
        place, shared = main.place, pair.shared
        theirs = [_moved(one, place) for one in placed_on(second) if shared.overlaps(*one.span)]
        between = [one for one in self._lost(main, second, pair) if shared.overlaps(*one.span)]

        kept = [one for one in own if one.code not in LOSSES or not shared.overlaps(*one.span)]
        for end, record, seen in ((1 - pair.end, main, own), (pair.end, second, theirs)):
            kept += [
                one for one in seen if shared.overlaps(*one.span) and _is_beyond(one, end, record)
            ]
        # What was spoiled on the way shows only at the end that it went to.
        spoiled = [one for one in theirs if one.code in _BAD_DIGESTS and one.sender != pair.end]
        if spoiled:
            kept = [
                one for one in kept if one.code not in _BAD_DIGESTS or one.sender == pair.end
            ] + spoiled
        for code in _BLOCKAGES:
            known = SpanIndex(
                (one for one in kept if one.code in (code, Code.MTU_BLACK_HOLE)), span_of
            )
            kept += [one for one in theirs if one.code is code and not known.first(one.span)]
        lost = SpanIndex(between, span_of)
        return between + [self._explained(one, lost, second, pair) for one in kept]

    def _explained(
        self, one: Occurrence, lost: SpanIndex[Occurrence], second: ConnectionRecord, pair: Pair
    ) -> Occurrence:
        """Return an outage with the direction that failed, and a reset with where it came from."""
        if not pair.shared.overlaps(*one.span):
            return one
        if one.code is Code.OUTAGE and isinstance(one.kind, Blockage):
            during = Span(one.span.since_ns - TIMEOUT_NS, one.span.until_ns - TIMEOUT_NS)
            senders = tuple(sorted({loss.sender or 0 for loss in lost.overlapping(during)}))
            # If all the data came, then it was the ACKs that did not.
            way = _FAILED_WAYS[senders or (1 - (one.sender or 0),)]
            return one._replace(kind=replace(one.kind, failed_way=way))
        is_reset = one.code in (Code.RESET, Code.FOREIGN_RESET)
        if is_reset and one.sender == pair.end and pair.end not in self._closers[second]:
            detail = "but the capture at that end does not show it leave"
            return one._replace(kind=replace(one.kind, code=Code.FOREIGN_RESET, detail=detail))
        return one

    def _lost(
        self, main: ConnectionRecord, second: ConnectionRecord, pair: Pair
    ) -> Iterator[Occurrence]:
        views = {1 - pair.end: (main, self._main_spare), pair.end: (second, self._spare)}
        for sender, (record, at_sender) in views.items():
            far, at_receiver = views[1 - sender]
            sent, got = record.stream_of(sender), far.stream_of(sender)
            if sent is None:
                continue
            lost = lost_between(sent, at_sender, got, at_receiver, pair.shared.until_ns)
            size, direction = lost.end - lost.start, sender ^ main.place.initiators_direction
            segments = segments_in(size, np.full(len(lost), sent.counters.full_bytes))
            finds_mtu = may_find_mtu(lost.start, size, sent.counters.first_large)
            for frame, time_ns, times, finds in each(lost.frame, lost.time_ns, segments, finds_mtu):
                kind = SegmentLoss(
                    Code.LOST_SEGMENTS, direction=direction, side=Side.BETWEEN, may_find_mtu=finds
                )
                yield Occurrence.at(kind, Moment(frame, time_ns), times=times)._replace(
                    place=main.place
                )


def _moved(one: Occurrence, place: Place) -> Occurrence:
    """Return an occurrence of the second view as one of the main view's connection."""
    direction = None if one.sender is None else one.sender ^ place.initiators_direction
    return one._replace(kind=replace(one.kind, direction=direction), place=place)


def _is_beyond(one: Occurrence, end: int, record: ConnectionRecord) -> bool:
    """Return whether it is a loss between an end and the capture point that lies nearer to it."""
    if not isinstance(one.kind, SegmentLoss):
        return False
    if one.sender == end:
        return one.kind.side is Side.BEFORE
    stream = record.stream_of(1 - end)
    return one.kind.side is Side.AFTER and not (stream and stream.is_at_receiver)
