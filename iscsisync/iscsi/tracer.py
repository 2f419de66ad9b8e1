"""Join the framers' PDUs with the ledger's arrivals, an excerpt at a time.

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
from iscsisync.iscsi.accounts import Account, UrgentAccount
from iscsisync.iscsi.announcements import false_marker_copies, marker_arrivals, true_pointers
from iscsisync.iscsi.conversation import Conversation
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.iscsi.incidents import incidents
from iscsisync.iscsi.log import Log, Verdict
from iscsisync.iscsi.markers import Grid
from iscsisync.iscsi.navigator import Navigator
from iscsisync.iscsi.stamps import StampedPdus, WirePdus, stamp
from iscsisync.tcp.arrivals import SeenArrivals
from iscsisync.tcp.flows import Flows
from iscsisync.tcp.ledger import Ledger, Settled
from iscsisync.tcp.positions import SLOT_BITS, SLOT_SIZE, slot_of


class Pace(Enum):
    PATIENT = auto()  # settle bytes once their arrivals are certain
    PROMPT = auto()  # as soon as they are framed; the traces are then of no use
    FORCED = auto()  # a limit was reached: all that was delivered


@dataclass
class Traced:
    pdus: StampedPdus  # by stream, then by offset
    traces: list[tuple[int, Trace]]  # by slot, for the streams that arrived out of order
    horizon: Array  # by slot: PDUs that are yet to come begin at this frame or later


def rows_of(slot: int, positions: Array) -> slice:
    return slice(*np.searchsorted(positions, (slot << SLOT_BITS, slot + 1 << SLOT_BITS)).tolist())


class Tracer:
    def __init__(self, flows: Flows[Conversation], ledger: Ledger, log: Log) -> None:
        self._flows, self._ledger, self._log = flows, ledger, log
        self._waiting = WirePdus.empty()
        self.accounts: defaultdict[int, Account] = defaultdict(Account)  # by slot

    def navigator(self, slot: int) -> Navigator:
        return self._flows.by_slot[slot >> 1].listener.navigators[slot & 1]

    def trace(self, pace: Pace, last_frame: int, ends: dict[int, int]) -> Traced:
        """`ends` has the end of each stream that is over, and 0 for one that is to be dropped."""
        arrivals = self._ledger.review(lambda slot: self._flows.stream_at(slot).start)
        slots = distinct(slot_of(arrivals.start))
        grids = {slot: grid for slot in slots.tolist() if (grid := self.navigator(slot).grid)}
        pdus = self._framed(grids)
        cut = np.zeros(self._ledger.slots, np.int64)
        cut[slots] = [self._framed_until(slot, pace) for slot in slots.tolist()]
        if pace is Pace.PATIENT:
            cut = np.minimum(cut, self._ledger.ripe(last_frame))
        if pace is not Pace.FORCED:
            cut = _clean_cuts(cut, pdus, arrivals, quiet=pace is Pace.PATIENT)
        ended = np.zeros(len(cut), bool)
        ended[list(ends)], cut[list(ends)] = True, list(ends.values())

        settled, horizon = self._ledger.settle(cut, ended)
        slot = slot_of(pdus.start)
        done = pdus.wire_start < cut[slot]
        self._waiting = pdus[~done & ~ended[slot]]
        stamped = stamp(pdus[done], settled.arrivals)
        self._report(stamped, settled, cut, ended)
        false_copies = {slot: self._check_markers(slot, stamped, settled, cut) for slot in grids}
        plain = _without_markers(settled.arrivals, grids)
        pointers = self._check_pointers(stamped, settled.pointers, grids)
        self._account(stamped, plain)
        traces = self._traces(stamped, settled.arrivals, plain, pointers, false_copies)
        return Traced(stamped, list(traces), horizon)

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
        if not self._flows.by_slot[slot >> 1].listener.is_iscsi:
            return 0
        navigator, delivered = self.navigator(slot), self._flows.stream_at(slot).delivered
        at, grid = navigator.framer.at, navigator.grid
        at = grid.to_wire(at) if grid else at
        return delivered if pace is Pace.FORCED else min(delivered, at)

    def _add_findings(self, kind: str, positions: Array, frames: Array) -> None:
        for slot, frame in zip(slot_of(positions).tolist(), frames.tolist(), strict=True):
            self._flows.by_slot[slot >> 1].findings.add(kind, frame)

    def _report(self, pdus: StampedPdus, settled: Settled, cut: Array, ended: Array) -> None:
        for kind, mask in incidents(pdus).items():
            self._add_findings(kind, pdus.start[mask], pdus.frame[mask])
        self._add_findings("retransmission-timeout", settled.timeouts.start, settled.timeouts.frame)
        faults, self._log.faults = self._log.faults, []
        for position, kind in faults:
            slot = slot_of(position)
            grid = self.navigator(slot).grid
            wire = np.array([grid.to_wire(position) if grid else position])
            if wire[0] < cut[slot]:
                self._add_findings(kind, wire, _frames_at(wire, settled.arrivals))
            elif not ended[slot]:
                self._log.faults.append((position, kind))

    def _check_markers(self, slot: int, pdus: StampedPdus, settled: Settled, cut: Array) -> Array:
        unmarker = self.navigator(slot).unmarker
        assert unmarker is not None
        grid, count = unmarker.grid, bisect_left(unmarker.copies, (int(cut[slot]), 0))
        false = false_marker_copies(unmarker.copies[:count], grid, pdus[rows_of(slot, pdus.start)])
        del unmarker.copies[:count]
        markers = false[changes(grid.to_plain(false))]
        self._add_findings("bad-marker", markers, _frames_at(markers, settled.arrivals))
        return false

    def _check_pointers(
        self, pdus: StampedPdus, pointers: Announcements, grids: dict[int, Grid]
    ) -> dict[int, Announcements]:
        true = {}
        for slot in distinct(slot_of(pointers.offset)).tolist():
            own, account = pointers[rows_of(slot, pointers.offset)], self.accounts[slot]
            if slot in grids:
                own.offset = grids[slot].to_plain(own.offset)
            account.urgent = account.urgent or UrgentAccount()
            true[slot], false = true_pointers(own, pdus[rows_of(slot, pdus.start)], account.urgent)
            self._add_findings("bad-urgent-pointer", false.offset, false.order % SLOT_SIZE // 2)
        return true

    def _account(self, pdus: StampedPdus, arrivals: Arrivals) -> None:
        accounts, slot = self.accounts, slot_of(pdus.start)
        framed = arrivals.bytes_below(pdus.end) - arrivals.bytes_below(pdus.start)
        unchecked = (pdus.header_digest == Verdict.UNCHECKED) | (
            pdus.data_digest == Verdict.UNCHECKED
        )
        for one, total in _sums(slot_of(arrivals.start), arrivals.end - arrivals.start):
            accounts[one].present_bytes += total
        for one, total in _sums(slot, framed):
            accounts[one].framed_bytes += total
        for one, total in _sums(slot, pdus.unseen > 0):
            accounts[one].partial_headers += total
        for one, total in _sums(slot, unchecked):
            accounts[one].unchecked_digests += total
        for name, values in (("opcodes", pdus.opcode), ("found_by", pdus.found_by)):
            for key, total in _sums(np.sort(slot << 8 | values), np.ones(len(slot), np.int64)):
                counts = getattr(accounts[key >> 8], name)
                counts[key & 0xFF] = counts.get(key & 0xFF, 0) + total

    def _traces(
        self,
        pdus: StampedPdus,
        wire: Arrivals,
        plain: Arrivals,
        pointers: dict[int, Announcements],
        false_copies: dict[int, Array],
    ) -> Iterator[tuple[int, Trace]]:
        overtook = plain.order < running_max(plain.order)
        for slot in distinct(slot_of(plain.start[overtook])).tolist():
            own, navigator = pdus[rows_of(slot, pdus.start)], self.navigator(slot)
            if not len(own):
                continue
            origin, grid = navigator.origin, navigator.grid
            arrivals = plain[rows_of(slot, plain.start)]
            arrivals = replace(arrivals, start=arrivals.start - origin, end=arrivals.end - origin)
            trace = Trace(_spans(own, origin), arrivals, navigator.login_bytes)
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


def _spans(pdus: StampedPdus, origin: int) -> PduSpans:
    known = PduSpans(
        pdus.start - origin, pdus.body - origin, pdus.end - origin, np.ones(len(pdus), bool)
    )
    before = np.flatnonzero(known.end[:-1] < known.start[1:])
    start, end = known.end[before], known.start[before + 1]
    unframed = PduSpans(start, np.minimum(start + BHS_BYTES, end), end, np.zeros(len(start), bool))
    spans = PduSpans.concat([known, unframed])
    return spans.sorted_by(spans.start)
