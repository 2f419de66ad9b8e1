"""Scan bytes for plausible headers, and link them into chains by their lengths."""

from bisect import bisect_left
from collections.abc import Set
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.resync.numbers import Numbers, heard_number, summarise
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.header import Digests
from iscsisync.iscsi.plausible import Candidate, candidate, is_plausible
from iscsisync.tcp.positions import serial_difference

_MAX_CANDIDATES = 32_768  # more true headers than one search can hold
_MAX_LONE = 2048
_TARGETS_FAMILIES = 1 << 33  # keeps the target's numbers apart from all task tags
HEADERS_FOR_NUMBERS = 4  # how many headers at each end of a chain give its numbers
SAME_FAMILY = 1 << 16
_REFUTED = 1 / 65_536  # the factor on a refuted chain's weight
_OPEN_END_BYTES = 32 << 10  # the most credit for a length that nothing confirms
# Credit in bytes for each header, so that breaking a chain into pieces never gains any.
_FOR_HEADER, _FOR_DIGEST, _FOR_LINK, _FOR_OPENING_A_RUN = 64, 128, 128, 1024


class FoundBy(IntEnum):
    LENGTH = 0  # by the length of the previous PDU
    START = 1  # at the start of the connection
    MARKER = 2
    URGENT = 3
    DIGEST = 4
    SEARCH = 5


@dataclass(eq=False, slots=True)
class Find:
    """A run of adjacent PDUs that a search found, with what the framer needs to know of it."""

    start: int
    end: int
    sender: int
    found_by: FoundBy
    linked_bytes: int  # bytes in PDUs whose length leads to a header


@dataclass(eq=False, slots=True)
class Chain(Find):
    """Candidate headers in which each one's length leads to the next."""

    first: Numbers
    last: Numbers
    count: int
    points: int  # points of evidence; a link counts 2
    weight: float  # roughly, the bytes that the chain explains
    shows_data: bool  # a PDU with data leads to a header
    refuted: bool  # its last length leads to bytes that are no header of this sender
    like_stored: bool = False  # its numbers are close to those of headers found inside PDUs


@dataclass(eq=False, slots=True)
class Hints:
    markers: Set[int]  # the positions that markers point at
    urgent: Set[int]
    end: int | None  # where the stream's bytes end for now, if that is in the view


class Candidates:
    """The plausible headers in a view. If `phase` is known, it is their position modulo 4."""

    def __init__(self, view: View, phase: int | None, hints: Hints) -> None:
        self._view, self._hints = view, hints
        self._chains: dict[Digests, list[Chain]] = {}
        self._headers: dict[int, Candidate] = {}
        self._has_data = False
        for position, raw in view.headers_at(view.openings(phase)):
            if header := candidate(raw):
                self._headers[position] = header
                self._has_data |= header.data_bytes > 0
                if len(self._headers) == _MAX_CANDIDATES:
                    break

    def __len__(self) -> int:
        return len(self._headers)

    def chains(self, digests: Digests) -> list[Chain]:
        """Return the chains in order, except those that lie inside a PDU of confirmed length."""
        if digests.data and not self._has_data:  # so there are no data digests
            digests = Digests(digests.header, 0)
        if digests not in self._chains:
            headers, verified = self._by_digest if digests.header else (self._headers, set())
            self._chains[digests] = self._link(headers, verified, digests) if headers else []
        return self._chains[digests]

    @cached_property
    def _by_digest(self) -> tuple[dict[int, Candidate], set[int]]:
        """Return the headers with no bad digest, and the positions of those with a good one."""
        headers, verified = {}, set()
        for start, header in self._headers.items():
            size = h.sizes(header.raw, h.NO_DIGESTS)[0] + h.DIGEST_BYTES
            covered = self._view.read(start, size)
            if len(covered) == size and header.opcode not in h.LOGINS:
                if not h.digest_matches(covered):
                    continue
                verified.add(start)
            headers[start] = header
        return headers, verified

    def _link(
        self, headers: dict[int, Candidate], verified: set[int], digests: Digests
    ) -> list[Chain]:
        links, free, stored = _links(headers, digests)
        run_starts, linked_to = self._view.run_starts, set(links.values())
        chains, lone = [], 0
        for start in list(free):
            header, opens_run = headers[start], start in run_starts
            if start not in free:
                continue
            if start not in links and not opens_run:
                # A rare header counts only in a chain, or at the start of a run. Lone headers are
                # capped, because under a wrong layout each of thousands would be a chain.
                if header.is_rare and start not in linked_to and start not in verified:
                    continue
                lone += 1
                if lone > _MAX_LONE:
                    continue
            members, at = [], start
            while at in free:
                members.append(at)
                end = free.pop(at)
                at = links.get(at, -1)
            chain = self._chain(members, end, start in verified)
            chain.weight += _FOR_HEADER * len(members)
            chain.weight += _FOR_DIGEST * len(verified.intersection(members))
            chain.weight += _FOR_OPENING_A_RUN * len(run_starts.intersection(members))
            chain.weight *= _REFUTED if chain.refuted else 1
            if stored:
                nearest = bisect_left(stored, _family(header) - SAME_FAMILY)
                chain.like_stored = nearest < bisect_left(stored, _family(header) + SAME_FAMILY)
            chains.append(chain)
        return chains

    def _past_vendor_pdus(self, position: int) -> bytes:
        """Return the next header that can be checked, skipping a vendor-specific one."""
        header = self._view.read(position, h.BHS_BYTES)
        if len(header) >= h.end_of("lengths") and h.opcode_of(header) in h.VENDOR_OPCODES:
            for digests in (Digests(0, 0), Digests(4, 0), Digests(0, 4), Digests(4, 4)):
                after = self._view.read(position + h.sizes(header, digests)[2], h.BHS_BYTES)
                if len(after) == h.BHS_BYTES and is_plausible(after):
                    return after
        return header

    def _chain(self, starts: list[int], end: int, verified: bool) -> Chain:
        view, hints, start = self._view, self._hints, starts[0]
        raws = [self._headers[position].raw for position in starts]
        head = raws[:HEADERS_FOR_NUMBERS]
        first = summarise(head[::-1])
        last = first if len(starts) == 1 else summarise(raws[-HEADERS_FOR_NUMBERS:])
        assert first is not None and last is not None
        landing = self._past_vendor_pdus(end)
        refuted = len(landing) >= h.end_of("lengths") and not h.can_follow(
            landing, last.sender, last.expected
        )
        # A wrongly assumed digest leads 4 bytes into a header, which can look like a NOP-Out.
        refuted |= end not in self._headers and end - h.DIGEST_BYTES in self._headers

        found_by = FoundBy.SEARCH
        if start in hints.markers:
            found_by = FoundBy.MARKER
        elif start in hints.urgent or start + 1 in hints.urgent:
            found_by = FoundBy.URGENT
        elif verified:
            found_by = FoundBy.DIGEST
        links, confirmed = len(starts) - 1, end == hints.end
        evidence = (
            (2 * links, len(set(head)) > 1),  # a repeating pattern proves nothing
            (4, verified),
            (2, found_by in (FoundBy.MARKER, FoundBy.URGENT)),
            (1, not view.read(start - 1, 1)),  # it opens a run
            (1, confirmed),
        )
        points = sum(worth for worth, holds in evidence if holds)
        linked_bytes = (end if confirmed else starts[-1]) - start
        weight = linked_bytes + _FOR_LINK * links
        if confirmed:
            weight += _FOR_LINK
        elif points:  # an unconfirmed length counts for half, given other evidence
            # The bytes in view cap it too, or one misread length would outweigh a short stream.
            in_view = int(view.ends[-1]) - starts[-1]
            weight += min(_OPEN_END_BYTES, (end - starts[-1]) // 64 * 32, 2 * in_view)
        return Chain(
            start=start,
            end=end,
            sender=first.sender,
            first=first,
            last=last,
            found_by=found_by,
            count=len(starts),
            linked_bytes=linked_bytes,
            points=points,
            weight=weight,
            shows_data=any(
                self._headers[at].data_bytes for at in starts if at < start + linked_bytes
            ),
            refuted=refuted,
        )


def _family(header: Candidate) -> int:
    """Return a number that is similar for all headers of one sender in one session."""
    if h.sender_of(header.opcode) == h.TARGET:
        return _TARGETS_FAMILIES + header.expected_sn
    return header.tag


def _links(
    headers: dict[int, Candidate], digests: Digests
) -> tuple[dict[int, int], dict[int, int], list[int]]:
    """Return the links by start, the ends of the free headers, and the families of the rest.

    A true header never lies inside a PDU whose length is confirmed, so a header there is data from
    a disk. All other headers are free.
    """
    links, free, stored, confirmed_until = {}, {}, [], 0
    for start, header in headers.items():
        is_nested = start < confirmed_until
        end = start + h.pdu_bytes(
            header.lengths, h.NO_DIGESTS if header.opcode in h.LOGINS else digests
        )
        if not is_nested:
            free[start] = end
        after = headers.get(end)
        if after and _can_link(header, after):
            links[start] = end
            if _is_convincing(header, after):
                confirmed_until = max(confirmed_until, end)
                if is_nested:
                    stored.append(_family(header))
    return links, free, sorted(stored)


def _can_link(header: Candidate, after: Candidate) -> bool:
    """Return whether one sender could have sent these two headers in a row."""
    if h.sender_of(header.opcode) != h.sender_of(after.opcode):
        return False
    if (header.is_rare or after.is_rare) and not (header.expected_sn and after.expected_sn):
        return False  # sparse data is full of such pairs
    both_numbered = header.is_numbered and after.is_numbered
    if both_numbered and not 0 <= serial_difference(after.own_sn, header.own_sn) < SAME_FAMILY:
        return False
    if abs(serial_difference(after.expected_sn, header.expected_sn)) < SAME_FAMILY:
        return True
    return heard_number(header.raw) is None or heard_number(after.raw) is None


def _is_convincing(header: Candidate, after: Candidate) -> bool:
    """Return whether the second header's numbers continue the first's. Chance seldom does that."""
    if header.tag != after.tag:
        step = serial_difference(after.own_sn, header.own_sn)
        return header.is_numbered and after.is_numbered and step == 1
    offset, data_sn = (
        (0, 0) if header.opcode == h.COMMAND else (header.buffer_offset, header.data_sn + 1)
    )
    continues = (after.buffer_offset, after.data_sn) == (offset + header.data_bytes, data_sn)
    return continues and header.expected_sn > 0
