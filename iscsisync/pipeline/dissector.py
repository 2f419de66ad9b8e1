"""Drive a capture through reassembly and framing, and yield the results chunk by chunk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from iscsisync.capture.clock import Clock
from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.segments import Segments
from iscsisync.capture.frames import Frames
from iscsisync.capture.reader import CaptureReader
from iscsisync.common import limits
from iscsisync.common.codes import Code
from iscsisync.common.columns import Array
from iscsisync.common.events import EventLog, Kind
from iscsisync.iscsi.framing.connection import ConnectionFramer
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.iscsi.framing.schedule import SearchSchedule, offer_sole_chains
from iscsisync.pipeline.batches import sized_batches
from iscsisync.pipeline.capture_points import CapturePoints
from iscsisync.pipeline.closing import (
    CapturePauses,
    connection_record,
    note_kept_out,
    note_unreported,
)
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.prefilter import Prefilter
from iscsisync.pipeline.records import ConnectionRecord, PduCounts, Unreported
from iscsisync.pipeline.tracer import Pace, Traced, Tracer
from iscsisync.tcp.analysis.scoreboard import Scoreboard
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.endpoints import ConnectionFilter
from iscsisync.tcp.flows import Connection, Flows
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import connection_of
from iscsisync.tcp.tracker import Tracker

CHUNK_ROWS = 80_000  # segments, ACKs and PDUs to gather for one chunk
_ROWS_PER_FLOW = 12
_CHUNK_ENDINGS = 2000  # this many ended connections also trigger a chunk
_SECOND_POINT_LEAD_FRAMES = 30_000  # the second point must finish a command before the main one


@dataclass
class Chunk(Traced):
    """What has become final since the previous chunk.

    A stream ID names the same stream until its connection has been listed in `ended`.
    """

    connections: list[Connection[ConnectionFramer]]  # indexed by `connection_of(stream_id)`
    ended: list[ConnectionRecord]
    last_frame: int
    last_ns: int
    hides_tail: Array  # by stream ID: the stream ended with missing or unframed bytes
    has_times: bool
    clock_steps: list[int]  # the frames so far at which the clock went back

    @property
    def final_before(self) -> int:
        """Return the frame before which all streams are final."""
        return min(int(self.watermark.min()), self.last_frame + 1)

    @property
    def ended_stream_ids(self) -> list[int]:
        """Return the IDs of the streams with data whose connections have ended."""
        return [stream.stream_id for record in self.ended for stream in record.streams]

    def connection_at(self, stream_id: int) -> Connection[ConnectionFramer]:
        return self.connections[connection_of(stream_id)]


class Observers(NamedTuple):
    """Functions that a `Dissector` calls while it reads."""

    # Gets each batch's segments, and those that are left without another capture point's copies.
    on_segments: Callable[[Segments, Segments], None] | None = None
    on_copies: Callable[[Copies], None] | None = None  # gets the segments with data, by stream
    on_second_point: Callable[[Chunk], None] | None = None  # gets the other end's chunks


class Dissector:
    """Reads a capture and yields its chunks. Afterwards, its attributes describe the capture."""

    def __init__(
        self,
        source: Input,
        log: PduLog | None = None,
        pace: Pace = Pace.WHEN_FINAL,
        observers: Observers | None = None,
    ) -> None:
        self.capture_points, self.decoder, self.clock = CapturePoints(), Decoder(), Clock()
        self.reader = CaptureReader(source.paths, source.progress, self.capture_points.arrange)
        self._selection, self._pace = source.selection, pace
        self._observers = observers or Observers()
        self._main = _PointDissector(self, source.selection, log, pace, self._observers.on_copies)
        self._second: _PointDissector | None = None
        self.flows, self.unreported = self._main.flows, self._main.unreported
        self.events = EventLog(self.flows.allowance)  # events that belong to no connection

    @property
    def forced(self) -> bool:
        """Whether a memory limit made some bytes be scored before their arrivals were certain."""
        return self._main.forced

    def __iter__(self) -> Iterator[Chunk]:
        main, observers = self._main, self._observers
        is_prompt = self._pace is Pace.PROMPT
        for batch in sized_batches(self.reader, self.flows.streams, main.waiting, prompt=is_prompt):
            frames = batch.frames
            if observers.on_second_point and self.capture_points.has_both_ends and not self._second:
                self._second = _PointDissector(self, self._selection, None, Pace.WHEN_FINAL, None)
            for at, back_ns in self.clock.advance(frames):
                self.events.add(Kind(Code.CLOCK_STEP), at, duration_ns=back_ns)
            buffer, segments = self.decoder.decode(batch)
            counted = self.capture_points.once(segments, frames)
            if observers.on_segments:
                observers.on_segments(segments, counted)
            main.take(buffer, counted, frames)
            if self._second:
                self._second.take(
                    buffer, self.capture_points.second_point(segments, frames), frames
                )
            if main.is_due() or (self._second and self._second.is_due()):
                yield from self._chunks(is_last=False)
        yield from self._chunks(is_last=True)

    def _chunks(self, *, is_last: bool) -> Iterator[Chunk]:
        """Pass the second capture point's chunk to its observer, and then yield the main chunk."""
        lag_frames = 0
        if self._second and self._observers.on_second_point:
            lag_frames = _SECOND_POINT_LEAD_FRAMES
            for chunk in self._second.chunk(0, is_last=is_last):
                self._observers.on_second_point(chunk)
        yield from self._main.chunk(lag_frames, is_last=is_last)


class _PointDissector:
    """Takes the segments of one capture point through TCP reassembly and framing."""

    def __init__(
        self,
        capture: Dissector,
        selection: ConnectionFilter,
        log: PduLog | None,
        pace: Pace,
        on_copies: Callable[[Copies], None] | None,
    ) -> None:
        self._reader, self._clock = capture.reader, capture.clock
        self._pause_frames = capture.decoder.signals.pauses
        self._log, self._pace = PduLog() if log is None else log, pace
        self._on_copies, self._prefilter = on_copies, Prefilter(selection)
        self.flows = Flows(selection, self._new_framing)
        self.unreported, self.forced = Unreported(), False
        self._counters, self._pauses = Counters(), CapturePauses()
        self._tracker = Tracker(self.flows, self._counters)
        self._scoreboard = Scoreboard(self._counters, self.flows.stream_at)
        self._tracer = Tracer(self.flows, self._scoreboard, self._log, self._counters)
        self._searches = SearchSchedule()

    def take(self, buffer: Array, segments: Segments, frames: Frames) -> None:
        for admitted in self._prefilter.admit(buffer, segments):
            for history in self._tracker.track(*admitted):
                if self._on_copies:
                    self._on_copies(history.copies)
                self._scoreboard.add(history)
        self._searches.run(self.flows, int(frames.captured_bytes.sum()), self._clock.last_ns)

    def is_due(self) -> bool:
        gathered = self._scoreboard.new_rows + len(self._log)
        least = CHUNK_ROWS + _ROWS_PER_FLOW * len(self.flows.streams)
        is_enough = gathered >= max(
            0 if self._pace is Pace.PROMPT else least, self._scoreboard.open_rows // 2
        )
        return is_enough or len(self.flows.ended) >= _CHUNK_ENDINGS

    def _end_all(self) -> Pace:
        note_kept_out(self._prefilter.kept_out(), self.unreported, self.flows.counts)
        for connection in self.flows.live():
            self.flows.end(connection)
        return self._pace

    def waiting(self) -> int:
        """Return how many streams hold bytes that wait for a search or for a hole to fill."""
        return len(self._searches) + self._tracker.holding

    def _new_framing(self, stream_id: int, expected: bool) -> ConnectionFramer:
        return ConnectionFramer(self._log, partial(self._searches.request, stream_id), expected)

    def _enforce_limits(self) -> Pace:
        """Stop waiting for holes if a memory limit is reached. Return the next chunk's pace."""
        rows = self._scoreboard.open_rows > limits.PENDING_SEGMENTS
        live = self.flows.live()
        held = sum(n.framer.backlog.size for c in live for n in c.framing.synchronisers)
        if not rows and held <= limits.FRAMER_BYTES:
            return self._pace
        for connection in live:
            for stream in connection.streams:
                while rows and stream.held_bytes:
                    stream.force_hole(int(self._counters.acked[stream.stream_id]))
            connection.framing.recover(final=True)
            self.forced |= bool(connection.framing.is_iscsi)
            if not connection.framing.is_iscsi:
                self.flows.end(connection, ignore=True)
        return Pace.FORCED if rows else self._pace

    def _finish(self, ended: list[Connection[ConnectionFramer]]) -> dict[int, int]:
        """Frame the last bytes of ended connections. Return each stream's end, or 0 to drop it."""
        acked, last, ends = self._counters.acked.tolist(), self._clock.last, {}
        for connection in ended:
            for stream in connection.streams:
                stream.note_shut_window(connection.close.at if connection.close else last)
            for stream in connection.streams:
                ends[stream.stream_id] = stream.finish(acked[stream.stream_id])
        offer_sole_chains(conn for conn in ended if conn.framing.is_iscsi is not False)
        for connection in ended:
            framing = connection.framing
            if framing.is_iscsi is not False:
                framing.recover(final=True)
            if not (framing.is_iscsi and framing.pdus):
                ends |= {stream.stream_id: 0 for stream in connection.streams}
        return ends

    def chunk(self, lag_frames: int, *, is_last: bool) -> Iterator[Chunk]:
        """Yield one chunk of what is final by now, and then free the ended connections."""
        pace = self._end_all() if is_last else self._enforce_limits()
        ended, last = self.flows.ended, self._clock.last
        ends = self._finish(ended)
        traced = self._tracer.trace(pace, self._clock, self._pause_frames, ends, lag_frames)
        self._pauses.add(self._clock.silences, traced.stalls)

        records, counters = [], self._counters.take(list(ends))
        for index, connection in enumerate(ended):
            stream_ids = [stream.stream_id for stream in connection.streams]
            self._searches.forget(stream_ids[0])
            pdu_counts = [
                self._tracer.pdu_counts.pop(stream_id, PduCounts()) for stream_id in stream_ids
            ]
            own_ends = [ends[stream_id] for stream_id in stream_ids]
            own_counters = counters[2 * index : 2 * index + 2]
            if any(own_ends):
                records.append(
                    connection_record(
                        connection,
                        own_ends,
                        pdu_counts,
                        own_counters,
                        traced.is_at_receiver,
                        self._pauses,
                    )
                )
            else:
                note_unreported(connection, own_counters, self.unreported)
        self.flows.reported += len(records)
        hides_tail = np.zeros(len(traced.watermark), bool)
        hides_tail[[s.stream_id for record in records for s in record.streams if s.hides_tail]] = (
            True
        )
        yield Chunk(
            **vars(traced),
            connections=self.flows.by_stream,
            ended=records,
            last_frame=last.frame,
            last_ns=last.time_ns,
            hides_tail=hides_tail,
            has_times=self._reader.has_times,
            clock_steps=self._clock.steps,
        )
        self.flows.release()
