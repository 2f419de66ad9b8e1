"""Analyse the second capture point, and amend the events with what only it can show."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.columns import each
from iscsisync.common.events import Event, Kind, Moment, Place, span_of
from iscsisync.common.spans import Span, SpanIndex
from iscsisync.diagnosis.events.gather import LOSSES, placed_on
from iscsisync.diagnosis.latency.waits import Waits, WaitSplitter
from iscsisync.diagnosis.two_point.losses import Retransmissions, lost_between
from iscsisync.diagnosis.two_point.times import SecondTimes
from iscsisync.iscsi import header as h
from iscsisync.pipeline.capture_points import CapturePoints, Pair
from iscsisync.pipeline.dissector import Chunk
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


class TwoPointAnalysis:
    """Takes the chunks of both points. Then `amended` gives each connection's combined events."""

    def __init__(self, capture_points: CapturePoints) -> None:
        self._capture_points, self._times = capture_points, SecondTimes(capture_points)
        self._tracker, self._splitter = TaskTracker(), WaitSplitter()
        self._retransmissions, self._main_retransmissions = Retransmissions(), Retransmissions()
        self._records: defaultdict[tuple[Endpoint, Endpoint], list[ConnectionRecord]] = defaultdict(
            list
        )
        self._closers: dict[ConnectionRecord, set[int]] = {}  # who sent a FIN or a reset

    def add(self, chunk: Chunk) -> None:
        tasks = self._tracker.follow(chunk)
        self._times.add(tasks.commands, self._splitter.split(tasks, chunk), chunk)
        self._retransmissions.add(chunk)
        for record in chunk.ended:
            self._records[record.endpoints].append(record)
            streams = chunk.connection_at(record.stream_id).streams
            shift = record.place.initiators_direction
            self._closers[record] = {
                way ^ shift for way, stream in enumerate(streams) if stream.close
            }

    def joined(self, commands: Commands, waits: Waits, chunk: Chunk) -> Waits:
        """Take a chunk of the main point, and return its waits as both points show them."""
        self._main_retransmissions.add(chunk)
        return self._times.joined(commands, waits, chunk)

    def amended(self, main: ConnectionRecord, own: list[Event]) -> list[Event]:
        """Return the events of one of the main point's connections, as both points show them."""
        pair = self._capture_points.pair_of(main.endpoints)
        same_ends = self._records.get(main.endpoints)
        if not (pair and same_ends):
            return own
        second = min(same_ends, key=lambda record: abs(record.first_frame - main.first_frame))
        place, shared = main.place, pair.shared
        theirs = [
            _moved(event, place) for event in placed_on(second) if shared.overlaps(*event.span)
        ]
        between = [
            event for event in self._lost(main, second, pair) if shared.overlaps(*event.span)
        ]

        kept = [
            event for event in own if event.code not in LOSSES or not shared.overlaps(*event.span)
        ]
        for end, seen in ((1 - pair.end, own), (pair.end, theirs)):
            kept += [
                event for event in seen if shared.overlaps(*event.span) and _is_beyond(event, end)
            ]
        # Only the capture at a segment's receiver can show that it was discarded there.
        kept = [
            event
            for event in kept
            if event.code is not Code.DISCARDED_SEGMENTS or event.sender == pair.end
        ]
        kept += [
            event
            for event in theirs
            if event.code is Code.DISCARDED_SEGMENTS and event.sender != pair.end
        ]
        kept += _changed_options(main, second, pair)
        # Data that was corrupted on the way shows only at the end that received it.
        spoiled = [
            event for event in theirs if event.code in _BAD_DIGESTS and event.sender != pair.end
        ]
        if spoiled:
            kept = [
                event
                for event in kept
                if event.code not in _BAD_DIGESTS or event.sender == pair.end
            ] + spoiled
        for code in _BLOCKAGES:
            known = SpanIndex(
                (event for event in kept if event.code in (code, Code.MTU_BLACK_HOLE)), span_of
            )
            kept += [
                event for event in theirs if event.code is code and not known.first(event.span)
            ]
        lost = SpanIndex(between, span_of)
        return between + [self._explained(event, lost, second, pair) for event in kept]

    def _explained(
        self, event: Event, lost: SpanIndex[Event], second: ConnectionRecord, pair: Pair
    ) -> Event:
        """Add what only two captures show: the direction of an outage, or a reset's origin."""
        if not pair.shared.overlaps(*event.span):
            return event
        if event.code is Code.OUTAGE and isinstance(event.kind, Blockage):
            during = Span(event.span.since_ns - TIMEOUT_NS, event.span.until_ns - TIMEOUT_NS)
            senders = tuple(sorted({loss.sender or 0 for loss in lost.overlapping(during)}))
            # If all the data arrived, then the ACKs were lost.
            way = _FAILED_WAYS[senders or (1 - (event.sender or 0),)]
            return event._replace(kind=replace(event.kind, failed_way=way))
        is_reset = event.code in (Code.RESET, Code.FOREIGN_RESET)
        if is_reset and event.sender == pair.end and pair.end not in self._closers[second]:
            detail = "but the capture at that end does not show it leave"
            return event._replace(kind=replace(event.kind, code=Code.FOREIGN_RESET, detail=detail))
        return event

    def _lost(
        self, main: ConnectionRecord, second: ConnectionRecord, pair: Pair
    ) -> Iterator[Event]:
        views = {
            1 - pair.end: (main, self._main_retransmissions),
            pair.end: (second, self._retransmissions),
        }
        for sender, (record, at_sender) in views.items():
            far, at_receiver = views[1 - sender]
            sent, got = record.stream_of(sender), far.stream_of(sender)
            if sent is None:
                continue
            shift = self._capture_points.shifts.of(sent.src, sent.dst, pair.second.index)
            shift *= 1 if sender == pair.end else -1
            lost = lost_between(sent, at_sender, got, at_receiver, pair.shared.until_ns, shift)
            size, direction = lost.end - lost.start, sender ^ main.place.initiators_direction
            segments = segments_in(size, np.full(len(lost), sent.counters.full_bytes))
            finds_mtu = may_find_mtu(lost.start, size, sent.counters.first_large)
            for frame, time_ns, times, finds in each(lost.frame, lost.time_ns, segments, finds_mtu):
                kind = SegmentLoss(
                    Code.LOST_SEGMENTS, direction=direction, side=Side.BETWEEN, may_find_mtu=finds
                )
                yield Event.at(kind, Moment(frame, time_ns), times=times)._replace(place=main.place)


def _moved(event: Event, place: Place) -> Event:
    """Return an event of the second point, placed on the main point's connection."""
    direction = None if event.sender is None else event.sender ^ place.initiators_direction
    return event._replace(kind=replace(event.kind, direction=direction), place=place)


def _is_beyond(event: Event, end: int) -> bool:
    """Return whether an event is a loss outside the two capture points, on the side of `end`."""
    side = Side.BEFORE if event.sender == end else Side.AFTER
    return isinstance(event.kind, SegmentLoss) and event.kind.side is side


def _changed_options(
    main: ConnectionRecord, second: ConnectionRecord, pair: Pair
) -> Iterator[Event]:
    """Yield an event for each SYN whose window scale differs between the two capture points."""
    for sender in (h.INITIATOR, h.TARGET):
        here, there = (
            stream and stream.syn for stream in (main.stream_of(sender), second.stream_of(sender))
        )
        if here and there and here.window_scale != there.window_scale:
            sent, got = (there, here) if sender == pair.end else (here, there)
            before, after = (
                "none" if syn.window_scale is None else syn.window_scale for syn in (sent, got)
            )
            detail = (
                f"the window scale in the {h.SENDERS[sender]}'s SYN was {before} when it left, and "
                f"{after} when it arrived"
            )
            yield Event.at(
                Kind(Code.OPTION_CHANGED, detail), Moment(here.frame, here.time_ns)
            )._replace(place=main.place)
