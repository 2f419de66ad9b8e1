"""Join the framers' PDUs with the scoreboard's arrivals into traces, one chunk at a time.

A stream is cut only where no PDU is open and nothing is buffered, so its chunks can be scored
separately and added up. That keeps memory flat however long the capture is.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from iscsisync.capture.clock import Clock
from iscsisync.capture.decode.signals import Pauses
from iscsisync.common.codes import Code
from iscsisync.common.columns import (
    ALWAYS,
    NEVER,
    Array,
    changes,
    distinct,
    each,
    lookup,
    min_from_here,
    running_max,
)
from iscsisync.common.events import Moment
from iscsisync.common.trace import Announcements, Arrivals, PduSpans, Trace
from iscsisync.iscsi.framing.connection import ConnectionFramer
from iscsisync.iscsi.framing.log import DigestCheck, PduLog
from iscsisync.iscsi.framing.synchroniser import Synchroniser
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.iscsi.markers import MarkerGrid
from iscsisync.pipeline.announcements import false_marker_copies, marker_arrivals, true_pointers
from iscsisync.pipeline.counting import count_pdus
from iscsisync.pipeline.records import PduCounts, UrgentCounts
from iscsisync.pipeline.timestamps import PduTimer, TimedPdus, WirePdus
from iscsisync.tcp.analysis.arrivals import Resent, SeenArrivals, frame_of
from iscsisync.tcp.analysis.counting import Late, Sent
from iscsisync.tcp.analysis.scoreboard import FinalSegments, Scoreboard
from iscsisync.tcp.analysis.stalls import Stalls, Timer
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.flows import Flows
from iscsisync.tcp.positions import direction_of, rows_of, stream_id_of

_TIMER_CODES = {
    Timer.PROBE: Code.LOSS_PROBE,
    Timer.TIMEOUT: Code.RETRANSMISSION_TIMEOUT,
    Timer.DELAYED_ACK: Code.DELAYED_RETRANSMISSION,
}


class Pace(Enum):
    WHEN_FINAL = auto()  # hand on bytes once their arrivals are certain
    PROMPT = auto()  # hand on bytes as soon as they are framed; the traces are then unusable
    FORCED = auto()  # a limit was reached: hand on all delivered bytes


@dataclass
class Traced:
    pdus: TimedPdus  # by stream, then by offset
    traces: list[tuple[int, Trace]]  # only for streams that arrived out of order
    watermark: Array  # by stream ID: later PDUs begin at this frame or after it
    stalls: Stalls
    bad_headers: list[int]  # the positions of PDUs with a bad header digest
    idle_ns: Array  # by stream ID: the `busy_ns` of a PDU that is yet to be sent
    blur_ns: Array  # by stream ID: the possible error in the time between two packets
    is_at_receiver: Array  # by stream ID: the capture was taken at the receiver
    full_bytes: Array  # by stream ID: the data in a full segment on the wire, or 0
    arrivals: SeenArrivals
    plain: SeenArrivals  # the same arrivals, at positions that leave markers out
    sent: Sent
    late: Late
    resent: Resent
    grids: dict[int, MarkerGrid]  # by stream ID, for the streams with markers
    false_markers: dict[int, Array]  # by stream ID: the wire positions of wrong pointers


class Tracer:
    def __init__(
        self,
        flows: Flows[ConnectionFramer],
        scoreboard: Scoreboard,
        log: PduLog,
        counters: Counters,
    ) -> None:
        self._flows, self._scoreboard, self._log = flows, scoreboard, log
        self._counters, self._timer = counters, PduTimer(counters)
        self._waiting = WirePdus.empty()
        self.pdu_counts: defaultdict[int, PduCounts] = defaultdict(PduCounts)  # by stream ID

    def synchroniser(self, stream_id: int) -> Synchroniser:
        return self._flows.connection_at(stream_id).framing.synchronisers[direction_of(stream_id)]

    def trace(
        self, pace: Pace, clock: Clock, pauses: Pauses, ends: dict[int, int], lag_frames: int
    ) -> Traced:
        """Return what is final. `ends` has each ended stream's end, or 0 to drop the stream."""
        arrivals = self._scoreboard.review()
        stream_ids = distinct(stream_id_of(arrivals.start))
        grids = {
            stream_id: grid
            for stream_id in stream_ids.tolist()
            if (grid := self.synchroniser(stream_id).grid)
        }
        pdus = self._framed(grids)
        cut = np.zeros(self._scoreboard.stream_count, np.int64)
        going_on = [stream_id for stream_id in stream_ids.tolist() if stream_id not in ends]
        cut[going_on] = [self._framed_until(stream_id, pace) for stream_id in going_on]
        if pace is Pace.WHEN_FINAL:
            cut = np.minimum(cut, self._scoreboard.final_until(clock.last_frame - lag_frames))
        if pace is not Pace.FORCED:
            cut = _clean_cuts(cut, pdus, arrivals, quiet=pace is Pace.WHEN_FINAL)
        ended = np.zeros(len(cut), bool)
        ended[list(ends)], cut[list(ends)] = True, list(ends.values())

        final = self._scoreboard.finalize(cut, ended, clock, pauses)
        blur_ns = self._counters.blur_ns(clock.tick_ns)
        stream_id = stream_id_of(pdus.start)
        done = pdus.wire_start < cut[stream_id]
        self._waiting = pdus[~done & ~ended[stream_id]]
        timed = self._timer.with_times(pdus[done], final, blur_ns)
        bad_headers = self._note_faults(final, cut, ended)
        self._note_events(timed, final.stalls)
        false_copies = {
            stream_id: self._check_markers(stream_id, timed, final, cut) for stream_id in grids
        }
        plain = _without_markers(final.arrivals, grids)
        pointers = self._check_pointers(timed, final, grids)
        count_pdus(self.pdu_counts, timed, timed, plain)
        traces = self._traces(timed, final.arrivals, plain, pointers, false_copies)
        idle_ns = self._timer.idle_since(clock.last_ns)
        self._timer.forget(list(ends))
        return Traced(
            pdus=timed,
            traces=list(traces),
            watermark=final.watermark,
            stalls=final.stalls,
            bad_headers=bad_headers,
            idle_ns=idle_ns,
            blur_ns=blur_ns,
            is_at_receiver=self._counters.is_at_receiver & (blur_ns == 0),
            full_bytes=self._counters.full_bytes.copy(),
            arrivals=final.arrivals,
            plain=plain,
            sent=final.sent,
            late=final.late,
            resent=final.resent,
            grids=grids,
            false_markers=false_copies,
        )

    def _framed(self, grids: dict[int, MarkerGrid]) -> WirePdus:
        new = self._log.take()
        pdus = WirePdus(**vars(new), wire_start=new.start.copy(), wire_end=new.end.copy())
        for stream_id, grid in grids.items():
            rows = rows_of(stream_id, pdus.start)
            pdus.wire_start[rows] = grid.to_wire(pdus.start[rows])
            pdus.wire_end[rows] = grid.to_wire(pdus.end[rows] - 1) + 1
        pdus = WirePdus.concat([self._waiting, pdus])
        return pdus.sorted_by(pdus.start)

    def _framed_until(self, stream_id: int, pace: Pace) -> int:
        if not self._flows.connection_at(stream_id).framing.is_iscsi:
            return 0
        synchroniser = self.synchroniser(stream_id)
        delivered = self._flows.stream_at(stream_id).delivered
        at, grid = synchroniser.framer.at, synchroniser.grid
        at = grid.to_wire(at) if grid else at
        return delivered if pace is Pace.FORCED else min(delivered, at)

    def _note(self, code: Code, positions: Array, frames: Array, times_ns: Array) -> None:
        columns = stream_id_of(positions).tolist(), frames.tolist(), times_ns.tolist()
        for stream_id, frame, time_ns in zip(*columns, strict=True):
            self._flows.stream_at(stream_id).note(code, Moment(frame, time_ns))

    def _note_at(self, code: Code, positions: Array, arrivals: SeenArrivals) -> None:
        self._note(code, positions, *_moments_at(positions, arrivals))

    def _note_events(self, pdus: TimedPdus, stalls: Stalls) -> None:
        bad = np.flatnonzero(pdus.data_digest == DigestCheck.BAD)
        self._note(Code.BAD_DATA_DIGEST, pdus.start[bad], pdus.frame[bad], pdus.time_ns[bad])
        timed = stalls[stalls.timer != Timer.NONE]
        columns = (
            stream_id_of(timed.position),
            timed.timer,
            timed.frame,
            timed.start_ns,
            timed.end_ns,
        )
        for stream_id, timer, frame, start_ns, end_ns in each(*columns):
            at = Moment(frame, start_ns)
            self._flows.stream_at(stream_id).note(_TIMER_CODES[timer], at, end_ns - start_ns)

    def _note_faults(self, final: FinalSegments, cut: Array, ended: Array) -> list[int]:
        """Log the framing faults that are final. Return the positions of bad header digests."""
        faults, self._log.faults, bad_headers = self._log.faults, [], []
        for position, code in faults:
            stream_id = stream_id_of(position)
            grid = self.synchroniser(stream_id).grid
            wire = np.array([grid.to_wire(position) if grid else position])
            if wire[0] < cut[stream_id]:
                self._note_at(code, wire, final.arrivals)
                if code == Code.BAD_HEADER_DIGEST:
                    bad_headers.append(position)
            elif not ended[stream_id]:
                self._log.faults.append((position, code))
        return bad_headers

    def _check_markers(
        self, stream_id: int, pdus: TimedPdus, final: FinalSegments, cut: Array
    ) -> Array:
        unmarker = self.synchroniser(stream_id).unmarker
        assert unmarker is not None
        grid, count = unmarker.grid, bisect_left(unmarker.copies, (int(cut[stream_id]), 0))
        false = false_marker_copies(
            unmarker.copies[:count], grid, pdus[rows_of(stream_id, pdus.start)]
        )
        del unmarker.copies[:count]
        markers = false[changes(grid.to_plain(false))]
        self._note_at(Code.BAD_MARKER, markers, final.arrivals)
        return false

    def _check_pointers(
        self, pdus: TimedPdus, final: FinalSegments, grids: dict[int, MarkerGrid]
    ) -> dict[int, Announcements]:
        true, pointers = {}, final.pointers
        for stream_id in distinct(stream_id_of(pointers.offset)).tolist():
            own, counts = pointers[rows_of(stream_id, pointers.offset)], self.pdu_counts[stream_id]
            if stream_id in grids:
                own.offset = grids[stream_id].to_plain(own.offset)
            counts.urgent = counts.urgent or UrgentCounts()
            true[stream_id], false = true_pointers(
                own, pdus[rows_of(stream_id, pdus.start)], counts.urgent
            )
            times_ns = _moments_at(false.offset, final.arrivals)[1]
            self._note(Code.BAD_URGENT_POINTER, false.offset, frame_of(false.order), times_ns)
        return true

    def _traces(
        self,
        pdus: TimedPdus,
        wire: Arrivals,
        plain: SeenArrivals,
        pointers: dict[int, Announcements],
        false_copies: dict[int, Array],
    ) -> Iterator[tuple[int, Trace]]:
        overtook = plain.order < running_max(plain.order)
        for stream_id in distinct(stream_id_of(plain.start[overtook])).tolist():
            own, synchroniser = pdus[rows_of(stream_id, pdus.start)], self.synchroniser(stream_id)
            if not len(own):
                continue
            origin, grid = synchroniser.origin, synchroniser.grid
            arrivals = plain[rows_of(stream_id, plain.start)]
            arrivals = replace(arrivals, start=arrivals.start - origin, end=arrivals.end - origin)
            trace = Trace(_spans(own, origin), arrivals, synchroniser.login_bytes)
            trace.frames = arrivals.arrived_frame
            if grid:
                markers = marker_arrivals(
                    grid, wire[rows_of(stream_id, wire.start)], false_copies[stream_id]
                )
                trace.markers = replace(markers, offset=markers.offset - origin)
            if stream_id in pointers:
                trace.pointers = replace(
                    pointers[stream_id], offset=pointers[stream_id].offset - origin
                )
            yield stream_id, trace


def _clean_cuts(limit: Array, pdus: WirePdus, arrivals: Arrivals, *, quiet: bool) -> Array:
    """Return where to end each stream's chunk: at its last PDU boundary up to `limit`.

    With `quiet`, nothing may be buffered at that boundary.
    """
    limits = limit[limit > 0]
    is_boundary = lookup(pdus.wire_end, np.searchsorted(pdus.wire_start, limits) - 1, 0) <= limits
    places = np.concatenate([pdus.wire_start, limits[is_boundary]])
    good = places <= limit[stream_id_of(places)]
    if quiet and (np.diff(arrivals.order) < 0).any():
        before = lookup(
            running_max(arrivals.order), np.searchsorted(arrivals.start, places) - 1, ALWAYS
        )
        after = lookup(
            min_from_here(arrivals.order), np.searchsorted(arrivals.end, places, "right"), NEVER
        )
        good &= before <= after
    cut = np.zeros_like(limit)
    np.maximum.at(cut, stream_id_of(places[good]), places[good])
    return cut


def _moments_at(positions: Array, arrivals: SeenArrivals) -> tuple[Array, Array]:
    """Return the frames that first show some bytes, and their times."""
    row = np.searchsorted(arrivals.start, positions, "right") - 1
    return lookup(arrivals.frame, row, 0), lookup(arrivals.seen_ns, row, 0)


def _without_markers(wire: SeenArrivals, grids: dict[int, MarkerGrid]) -> SeenArrivals:
    if not grids:
        return wire
    plain = replace(wire, start=wire.start.copy(), end=wire.end.copy())
    for stream_id, grid in grids.items():
        rows = rows_of(stream_id, wire.start)
        plain.start[rows] = grid.to_plain(wire.start[rows])
        plain.end[rows] = grid.to_plain(wire.end[rows])
    return plain[plain.end > plain.start]


def _spans(pdus: TimedPdus, origin: int) -> PduSpans:
    known = PduSpans(
        pdus.start - origin, pdus.body - origin, pdus.end - origin, np.ones(len(pdus), bool)
    )
    before = np.flatnonzero(known.end[:-1] < known.start[1:])
    start, end = known.end[before], known.start[before + 1]
    unframed = PduSpans(start, np.minimum(start + BHS_BYTES, end), end, np.zeros(len(start), bool))
    spans = PduSpans.concat([known, unframed])
    return spans.sorted_by(spans.start)
