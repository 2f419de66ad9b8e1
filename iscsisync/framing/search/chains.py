"""Scan bytes for plausible headers, and link them into chains by their lengths."""

from collections.abc import Set
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from iscsisync.base.columns import ALWAYS, Array, lookup, previous, records, running_max
from iscsisync.framing.search.numbers import Numbers, summarise
from iscsisync.framing.search.plausible import OPENINGS, is_plausible, plausible, rare
from iscsisync.framing.search.view import View
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import Digests
from iscsisync.tcp.positions import serial_difference

_MAX_CANDIDATES = 32_768  # more than can be true in a search window
_MAX_LONE = 2048
_SAME_FAMILY = 1 << 16
_REFUTED = 1 / 65_536  # what is left of such a chain's weight
_OPEN_END_BYTES = 32 << 10  # the most credit for a length that nothing confirms
# Credit in bytes for each header, so that breaking a chain into pieces never gains any.
_FOR_HEADER, _FOR_DIGEST, _FOR_LINK, _FOR_OPENING_A_RUN = 64, 128, 128, 1024


class FoundBy(IntEnum):
    LENGTH = 0  # the length of the PDU before it
    START = 1  # it opens the connection
    MARKER = 2
    URGENT = 3
    DIGEST = 4
    SEARCH = 5


@dataclass(slots=True)
class Chain:
    """Candidates that each lead to the next."""

    start: int
    end: int
    first: Numbers
    last: Numbers
    found_by: FoundBy
    count: int
    linked_bytes: int  # in PDUs whose length leads to a header
    points: int  # of evidence; a link counts 2
    weight: float  # roughly, the bytes that it explains
    refuted: bool  # its last length leads to bytes that are no header of this sender
    like_stored: bool = False  # its numbers are close to those of headers found inside PDUs


@dataclass(frozen=True)
class Hints:
    markers: Set[int]  # positions that they point at
    urgent: Set[int]
    end: int | None  # where the stream's bytes end for now, if that is in the view


class Candidates:
    """The plausible headers in a view, at positions equal to `phase` modulo 4 if that is known."""

    def __init__(self, view: View, phase: int | None, hints: Hints) -> None:
        self._view, self._hints = view, hints
        self._chains: dict[Digests, list[Chain]] = {}
        first, step = (0, 1) if phase is None else (phase, 4)
        count = (len(view.buffer) - h.BHS_BYTES - first) // step
        openings: Array = np.ndarray((count,), "<u2", view.buffer, first, (step,))
        offsets = first + step * np.flatnonzero(OPENINGS.take(openings))
        headers = records(view.buffer, offsets, h.FIELDS)
        positions, seen = view.locate(offsets)
        rows = np.flatnonzero(plausible(headers, seen))[:_MAX_CANDIDATES]
        self._headers, self._positions, self._seen = headers[rows], positions[rows], seen[rows]
        self._digest_verdicts: Array | None = None

    def __len__(self) -> int:
        return len(self._positions)

    def chains(self, digests: Digests) -> list[Chain]:
        """In order of their starts, leaving out what lies inside a PDU of confirmed length."""
        if not len(self) or (digests.header and np.all(self._verdicts() < 0)):
            return []
        if not np.any(h.data_length(self._headers)):  # no data, so no data digests
            digests = Digests(digests.header, 0)
        if digests not in self._chains:
            self._chains[digests] = self._link(digests)
        return self._chains[digests]

    def _link(self, digests: Digests) -> list[Chain]:
        verdicts = self._verdicts() if digests.header else np.zeros(len(self), np.int64)
        rows = np.flatnonzero(verdicts >= 0)
        headers, start, seen = self._headers[rows], self._positions[rows], self._seen[rows]
        end = start + _sizes(headers, digests)
        link, telling = _links(headers, start, end, seen)

        # A true header never lies inside a confirmed PDU, so whatever does is data from a disk.
        nested = start < previous(running_max(np.where(telling, end, ALWAYS)), ALWAYS)
        stored = np.sort(_family(headers[nested & telling]))
        nearest = lookup(stored, np.searchsorted(stored, _family(headers) - _SAME_FAMILY), 1 << 62)
        like_stored = (nearest < _family(headers) + _SAME_FAMILY).tolist()

        opens_run = lookup(self._view.starts, np.searchsorted(self._view.starts, start), 0) == start
        credits = (
            _FOR_HEADER + _FOR_DIGEST * verdicts[rows] + _FOR_OPENING_A_RUN * opens_run
        ).tolist()
        starts, ends, links, verified = (
            start.tolist(),
            end.tolist(),
            link.tolist(),
            verdicts[rows].tolist(),
        )
        # A rare header counts only in a chain, or at the start of a run.
        alone = (link < 0) & ~np.isin(np.arange(len(link)), link) & ~opens_run
        nested |= alone & (verdicts[rows] == 0) & rare(headers, seen)
        taken, chains = nested.tolist(), []
        # Under a wrong layout nothing links, and each of thousands of headers would be a chain.
        lone = ~nested & (link < 0) & ~opens_run
        surplus = lone & (np.cumsum(lone) > _MAX_LONE)
        for row in np.flatnonzero(~nested & ~surplus).tolist():
            members = []
            while row >= 0 and not taken[row]:
                members.append(row)
                taken[row], row = True, links[row]
            if members:
                positions = [starts[member] for member in members]
                chain = self._chain(positions, ends[members[-1]], verified[members[0]])
                chain.weight += sum(credits[member] for member in members)
                chain.weight *= _REFUTED if chain.refuted else 1
                chain.like_stored = like_stored[members[0]]
                chains.append(chain)
        return chains

    def _verdicts(self) -> Array:
        """Of each header digest: 1 good, -1 bad, 0 not there to check."""
        if self._digest_verdicts is None:
            size = h.BHS_BYTES + 4 * self._headers["ahs_words"].astype(np.int64) + 4
            rows = np.flatnonzero((size <= self._seen) & ~_is_login(self._headers))
            spans = zip(self._positions[rows].tolist(), size[rows].tolist(), strict=True)
            self._digest_verdicts = np.zeros(len(self), np.int64)
            self._digest_verdicts[rows] = [
                2 * h.digest_matches(self._view.read(*s)) - 1 for s in spans
            ]
        return self._digest_verdicts

    def _past_vendor_pdus(self, position: int) -> bytes:
        """The next header that can be judged. A vendor's may hold anything."""
        header = self._view.read(position, 32)
        if len(header) >= 8 and header[0] & 0x3F in h.VENDOR_OPCODES:
            for digests in (Digests(0, 0), Digests(4, 0), Digests(0, 4), Digests(4, 4)):
                after = self._view.read(position + h.sizes(header, digests)[2], h.BHS_BYTES)
                if len(after) == h.BHS_BYTES and is_plausible(after):
                    return after
        return header

    def _chain(self, starts: list[int], end: int, verified: int) -> Chain:
        view, hints, start = self._view, self._hints, starts[0]
        head = [view.read(position, h.BHS_BYTES) for position in starts[:4]]
        tail = head if len(starts) <= 4 else [view.read(p, h.BHS_BYTES) for p in starts[-4:]]
        first, last = summarise(reversed(head)), summarise(tail)
        assert first is not None and last is not None
        landing = self._past_vendor_pdus(end)
        refuted = len(landing) >= 8 and not h.can_follow(landing, last.sender, last.expected)

        found_by = FoundBy.SEARCH
        if start in hints.markers:
            found_by = FoundBy.MARKER
        elif start in hints.urgent or start + 1 in hints.urgent:
            found_by = FoundBy.URGENT
        elif verified:
            found_by = FoundBy.DIGEST
        links = len(starts) - 1 if len(set(head)) > 1 else 0  # a repeating pattern proves nothing
        points = 2 * links + 4 * verified + 2 * (found_by in (FoundBy.MARKER, FoundBy.URGENT))
        points += (not view.read(start - 1, 1)) + (end == hints.end)
        confirmed = end == hints.end
        linked_bytes = (end if confirmed else starts[-1]) - start
        # A length that nothing confirms counts for half, if anything speaks for the chain.
        open_bytes = (
            min(_OPEN_END_BYTES, (end - starts[-1]) // 64 * 32) if points and not confirmed else 0
        )
        weight = linked_bytes + open_bytes + _FOR_LINK * (len(starts) - 1 + confirmed)
        return Chain(
            start=start,
            end=end,
            first=first,
            last=last,
            found_by=found_by,
            count=len(starts),
            linked_bytes=linked_bytes,
            points=points,
            weight=weight,
            refuted=refuted,
        )


def _is_login(headers: Array) -> Array:
    return np.asarray(headers["first"] & 0x1F == h.LOGIN_REQUEST)


def _sizes(headers: Array, digests: Digests) -> Array:
    data = h.data_length(headers) + 3 & ~3
    extra = (digests.header + digests.data * (data > 0)) * ~_is_login(headers)
    return np.asarray(h.BHS_BYTES + 4 * headers["ahs_words"].astype(np.int64) + data + extra)


def _family(headers: Array) -> Array:
    """A number that is close for headers of one sender and session."""
    from_target = headers["first"] & 0x20 > 0
    return np.where(
        from_target, headers["expected_sn"].astype(np.int64) + (1 << 33), headers["tag"]
    )


def _links(headers: Array, start: Array, end: Array, seen: Array) -> tuple[Array, Array]:
    """The row that each candidate's length leads to, if the two can be one sender's; or -1.

    And whether that is telling: sparse data links by chance, but does not count or continue.
    """
    row = np.searchsorted(start, end).clip(max=len(start) - 1)
    first, opcode = headers["first"], h.opcode_of(headers)
    own, expected = headers["own_sn"].astype(np.int64), headers["expected_sn"].astype(np.int64)
    numbered = h.has_status(headers) | (first == h.COMMAND)
    uncounted = (seen < 32) | (opcode == h.LOGIN_REQUEST)
    step = serial_difference(own[row], own)
    linked = (start[row] == end) & (first[row] & 0x20 == first & 0x20)
    linked &= ~(numbered & numbered[row]) | (step >= 0) & (step < _SAME_FAMILY)
    near = np.abs(serial_difference(expected[row], expected)) < _SAME_FAMILY
    linked &= near | uncounted | uncounted[row]
    counts = numbered & numbered[row] & (step == 1) & (headers["tag"] != headers["tag"][row])
    data_end = headers["buffer_offset"] * (opcode != h.COMMAND) + h.data_length(headers)
    continues = (headers["tag"] == headers["tag"][row]) & (
        headers["buffer_offset"][row] == data_end
    )
    continues &= headers["data_sn"][row] == (headers["data_sn"] + 1) * (opcode != h.COMMAND)
    return np.where(linked, row, -1), linked & (counts | continues & (expected > 0))
