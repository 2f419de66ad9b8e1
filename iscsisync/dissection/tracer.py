"""Join the framers' PDUs with the scoreboard's arrivals, an excerpt at a time.

A stream is only cut where no PDU is open and nothing is buffered, so its excerpts can be scored
apart and added up. That keeps memory flat however long the capture is.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from iscsisync.base.columns import (
    ALWAYS,
    NEVER,
    Array,
    changes,
    distinct,
    lookup,
    min_from_here,
    running_max,
)
from iscsisync.base.trace import Announcements, Arrivals, PduSpans, Trace
from iscsisync.dissection.announcements import false_marker_copies, marker_arrivals, true_pointers
from iscsisync.dissection.incidents import incidents
from iscsisync.dissection.records import PduCounts, UrgentCounts
from iscsisync.dissection.timestamps import TimedPdus, WirePdus, with_times
from iscsisync.framing.connection import ConnectionFramer
from iscsisync.framing.log import PduLog, Verdict
from iscsisync.framing.synchroniser import Synchroniser
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.iscsi.markers import Grid
from iscsisync.tcp.arrivals import SeenArrivals, frame_of
from iscsisync.tcp.flows import Flows
from iscsisync.tcp.positions import direction_of, offset_of, position_in, rows_of, slot_of
from iscsisync.tcp.scoreboard import Scoreboard, Settled


class Pace(Enum):
    PATIENT = auto()  # settle bytes once their arrivals are certain
    PROMPT = auto()  # as soon as they are framed; the traces are then of no use
    FORCED = auto()  # a limit was reached: all that was delivered


@dataclass
class Traced:
    pdus: TimedPdus  # by stream, then by offset
    traces: list[tuple[int, Trace]]  # by slot, for the streams that arrived out of order
    horizon: Array  # by slot: PDUs that are yet to come begin at this frame or later


class Tracer:
    def __init__(self, flows: Flows[ConnectionFramer], scoreboard: Scoreboard, log: PduLog) -> None:
        self._flows, self._scoreboard, self._log = flows, scoreboard, log
        self._waiting = WirePdus.empty()
        self.pdu_counts: defaultdict[int, PduCounts] = defaultdict(PduCounts)  # by slot

    def synchroniser(self, slot: int) -> Synchroniser:
        return self._flows.connection_at(slot).framing.synchronisers[direction_of(slot)]

    def trace(self, pace: Pace, last_frame: int, ends: dict[int, int]) -> Traced:
        """`ends` has the end of each stream that is over, and 0 for one that is to be dropped."""
        arrivals = self._scoreboard.review(lambda slot: self._flows.stream_at(slot).start)
        slots = distinct(slot_of(arrivals.start))
        grids = {slot: grid for slot in slots.tolist() if (grid := self.synchroniser(slot).grid)}
        pdus = self._framed(grids)
        cut = np.zeros(self._scoreboard.slots, np.int64)
        cut[slots] = [self._framed_until(slot, pace) for slot in slots.tolist()]
        if pace is Pace.PATIENT:
            cut = np.minimum(cut, self._scoreboard.final_until(last_frame))
        if pace is not Pace.FORCED:
            cut = _clean_cuts(cut, pdus, arrivals, quiet=pace is Pace.PATIENT)
        ended = np.zeros(len(cut), bool)
        ended[list(ends)], cut[list(ends)] = True, list(ends.values())

        settled, horizon = self._scoreboard.settle(cut, ended)
        slot = slot_of(pdus.start)
        done = pdus.wire_start < cut[slot]
        self._waiting = pdus[~done & ~ended[slot]]
        timed = with_times(pdus[done], settled.arrivals)
        self._report(timed, settled, cut, ended)
        false_copies = {slot: self._check_markers(slot, timed, settled, cut) for slot in grids}
        plain = _without_markers(settled.arrivals, grids)
        pointers = self._check_pointers(timed, settled.pointers, grids)
        self._count(timed, plain)
        traces = self._traces(timed, settled.arrivals, plain, pointers, false_copies)
        return Traced(timed, list(traces), horizon)

    def _framed(self, grids: dict[int, Grid]) -> WirePdus:
        new = self._log.take()
        pdus = WirePdus(**vars(new), wire_start=new.start.copy(), wire_end=new.end.copy())
        for slot, grid in grids.items():
            rows = rows_of(slot, pdus.start)
            pdus.wire_start[rows] = grid.to_wire(pdus.start[rows])
            pdus.wire_end[rows] = grid.to_wire(pdus.end[rows] - 1) + 1
        pdus = WirePdus.concat([self._waiting, pdus])
        return pdus.sorted_by(pdus.start)

    def _framed_until(self, slot: int, pace: Pace) -> int:
        if not self._flows.connection_at(slot).framing.is_iscsi:
            return 0
        synchroniser, delivered = self.synchroniser(slot), self._flows.stream_at(slot).delivered
        at, grid = synchroniser.framer.at, synchroniser.grid
        at = grid.to_wire(at) if grid else at
        return delivered if pace is Pace.FORCED else min(delivered, at)

    def _add_findings(self, kind: str, positions: Array, frames: Array) -> None:
        for slot, frame in zip(slot_of(positions).tolist(), frames.tolist(), strict=True):
            self._flows.connection_at(slot).findings.add(kind, frame)

    def _report(self, pdus: TimedPdus, settled: Settled, cut: Array, ended: Array) -> None:
        for kind, mask in incidents(pdus).items():
            self._add_findings(kind, pdus.start[mask], pdus.frame[mask])
        self._add_findings("retransmission-timeout", settled.timeouts.start, settled.timeouts.frame)
        faults, self._log.faults = self._log.faults, []
        for position, kind in faults:
            slot = slot_of(position)
            grid = self.synchroniser(slot).grid
            wire = np.array([grid.to_wire(position) if grid else position])
            if wire[0] < cut[slot]:
                self._add_findings(kind, wire, _frames_at(wire, settled.arrivals))
            elif not ended[slot]:
                self._log.faults.append((position, kind))

    def _check_markers(self, slot: int, pdus: TimedPdus, settled: Settled, cut: Array) -> Array:
        unmarker = self.synchroniser(slot).unmarker
        assert unmarker is not None
        grid, count = unmarker.grid, bisect_left(unmarker.copies, (int(cut[slot]), 0))
        false = false_marker_copies(unmarker.copies[:count], grid, pdus[rows_of(slot, pdus.start)])
        del unmarker.copies[:count]
        markers = false[changes(grid.to_plain(false))]
        self._add_findings("bad-marker", markers, _frames_at(markers, settled.arrivals))
        return false

    def _check_pointers(
        self, pdus: TimedPdus, pointers: Announcements, grids: dict[int, Grid]
    ) -> dict[int, Announcements]:
        true = {}
        for slot in distinct(slot_of(pointers.offset)).tolist():
            own, counts = pointers[rows_of(slot, pointers.offset)], self.pdu_counts[slot]
            if slot in grids:
                own.offset = grids[slot].to_plain(own.offset)
            counts.urgent = counts.urgent or UrgentCounts()
            true[slot], false = true_pointers(own, pdus[rows_of(slot, pdus.start)], counts.urgent)
            self._add_findings("bad-urgent-pointer", false.offset, frame_of(false.order))
        return true

    def _count(self, pdus: TimedPdus, arrivals: Arrivals) -> None:
        pdu_counts, slot = self.pdu_counts, slot_of(pdus.start)
        framed = arrivals.bytes_below(pdus.end) - arrivals.bytes_below(pdus.start)
        unchecked = (pdus.header_digest == Verdict.UNCHECKED) | (
            pdus.data_digest == Verdict.UNCHECKED
        )
        for one, total in _sums(slot_of(arrivals.start), arrivals.end - arrivals.start):
            pdu_counts[one].present_bytes += total
        for one, total in _sums(slot, framed):
            pdu_counts[one].framed_bytes += total
        for one, total in _sums(slot, pdus.unseen > 0):
            pdu_counts[one].partial_headers += total
        for one, total in _sums(slot, unchecked):
            pdu_counts[one].unchecked_digests += total
        for one, opcode, total in _histogram(slot, pdus.opcode):
            pdu_counts[one].opcodes[opcode] += total
        for one, way, total in _histogram(slot, pdus.found_by):
            pdu_counts[one].found_by[way] += total

    def _traces(
        self,
        pdus: TimedPdus,
        wire: Arrivals,
        plain: Arrivals,
        pointers: dict[int, Announcements],
        false_copies: dict[int, Array],
    ) -> Iterator[tuple[int, Trace]]:
        overtook = plain.order < running_max(plain.order)
        for slot in distinct(slot_of(plain.start[overtook])).tolist():
            own, synchroniser = pdus[rows_of(slot, pdus.start)], self.synchroniser(slot)
            if not len(own):
                continue
            origin, grid = synchroniser.origin, synchroniser.grid
            arrivals = plain[rows_of(slot, plain.start)]
            arrivals = replace(arrivals, start=arrivals.start - origin, end=arrivals.end - origin)
            trace = Trace(_spans(own, origin), arrivals, synchroniser.login_bytes)
            if grid:
                markers = marker_arrivals(grid, wire[rows_of(slot, wire.start)], false_copies[slot])
                trace.markers = replace(markers, offset=markers.offset - origin)
            if slot in pointers:
                trace.pointers = replace(pointers[slot], offset=pointers[slot].offset - origin)
            yield slot, trace


def _clean_cuts(limit: Array, pdus: WirePdus, arrivals: Arrivals, *, quiet: bool) -> Array:
    """By slot, the last place up to `limit` in no PDU and, if `quiet`, with nothing buffered."""
    places = np.concatenate([pdus.wire_start, limit[limit > 0]])
    good = places <= limit[slot_of(places)]
    good &= lookup(pdus.wire_end, np.searchsorted(pdus.wire_start, places) - 1, 0) <= places
    if quiet:
        before = lookup(
            running_max(arrivals.order), np.searchsorted(arrivals.start, places) - 1, ALWAYS
        )
        after = lookup(
            min_from_here(arrivals.order), np.searchsorted(arrivals.end, places, "right"), NEVER
        )
        good &= before <= after
    cut = np.zeros_like(limit)
    np.maximum.at(cut, slot_of(places[good]), places[good])
    return cut


def _frames_at(positions: Array, arrivals: SeenArrivals) -> Array:
    return lookup(arrivals.frame, np.searchsorted(arrivals.start, positions, "right") - 1, 0)


def _without_markers(wire: SeenArrivals, grids: dict[int, Grid]) -> Arrivals:
    if not grids:
        return wire
    plain = Arrivals(wire.start.copy(), wire.end.copy(), wire.order, wire.time_ns)
    for slot, grid in grids.items():
        rows = rows_of(slot, wire.start)
        plain.start[rows], plain.end[rows] = (
            grid.to_plain(wire.start[rows]),
            grid.to_plain(wire.end[rows]),
        )
    return plain[plain.end > plain.start]


def _sums(keys: Array, values: Array) -> Iterator[tuple[int, int]]:
    """For ascending keys; sums of 0 are left out."""
    first = np.flatnonzero(changes(keys))
    sums = np.add.reduceat(values.astype(np.int64), first)
    return zip(keys[first][sums > 0].tolist(), sums[sums > 0].tolist(), strict=True)


def _histogram(slots: Array, values: Array) -> Iterator[tuple[int, int, int]]:
    """Each slot and value that occur together, and how often."""
    keys = np.sort(position_in(slots, values))
    for key, total in _sums(keys, np.ones(len(keys), np.int64)):
        yield slot_of(key), offset_of(key), total


def _spans(pdus: TimedPdus, origin: int) -> PduSpans:
    known = PduSpans(
        pdus.start - origin, pdus.body - origin, pdus.end - origin, np.ones(len(pdus), bool)
    )
    before = np.flatnonzero(known.end[:-1] < known.start[1:])
    start, end = known.end[before], known.start[before + 1]
    unframed = PduSpans(start, np.minimum(start + BHS_BYTES, end), end, np.zeros(len(start), bool))
    spans = PduSpans.concat([known, unframed])
    return spans.sorted_by(spans.start)
