"""Scan bytes for plausible headers, and link them into chains by their lengths."""

from bisect import bisect_left
from collections.abc import Set
from enum import IntEnum
from functools import cached_property

from iscsisync.base.classes import light_dataclass
from iscsisync.framing.search.numbers import Numbers, summarise
from iscsisync.framing.search.plausible import Candidate, candidate, is_plausible
from iscsisync.framing.search.view import View
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import Digests
from iscsisync.tcp.positions import serial_difference

_MAX_CANDIDATES = 32_768  # more than can be true in a search window
_MAX_LONE = 2048
SAME_FAMILY = 1 << 16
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


@light_dataclass
class Find:
    """Adjacent PDUs, as far as the framer needs to know them."""

    start: int
    end: int
    sender: int
    found_by: FoundBy
    linked_bytes: int  # in PDUs whose length leads to a header


@light_dataclass
class Chain(Find):
    """Candidates that each lead to the next."""

    first: Numbers
    last: Numbers
    count: int
    points: int  # of evidence; a link counts 2
    weight: float  # roughly, the bytes that it explains
    refuted: bool  # its last length leads to bytes that are no header of this sender
    like_stored: bool = False  # its numbers are close to those of headers found inside PDUs


@light_dataclass
class Hints:
    markers: Set[int]  # positions that they point at
    urgent: Set[int]
    end: int | None  # where the stream's bytes end for now, if that is in the view


class Candidates:
    """The plausible headers in a view, at positions equal to `phase` modulo 4 if that is known."""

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
        """In order of their starts, leaving out what lies inside a PDU of confirmed length."""
        if digests.data and not self._has_data:  # so there are no data digests
            digests = Digests(digests.header, 0)
        if digests not in self._chains:
            headers, verified = self._by_digest if digests.header else (self._headers, set())
            self._chains[digests] = self._link(headers, verified, digests) if headers else []
        return self._chains[digests]

    def still_possible(self, tried: Digests, others: list[Digests]) -> list[Digests]:
        """Digests that make one chain of all the headers rule out those that could not.

        A data digest alone takes as much room as a header digest alone, so it rules out nothing.
        """
        if not others or len(self._headers) < 3 or tried == (0, 4):
            return others
        chains, (*linked, _) = self.chains(tried), self._headers.values()
        if len(chains) != 1 or chains[0].count < len(self._headers) or chains[0].refuted:
            return others
        data_bytes = [one.data_bytes for one in linked if one.opcode not in h.LOGINS]
        if any(data_bytes):
            return []
        return [one for one in others if one.header == tried.header] if data_bytes else others

    @cached_property
    def _by_digest(self) -> tuple[dict[int, Candidate], set[int]]:
        """The headers with no bad digest after them, and those of them with a good one."""
        headers, verified = {}, set()
        for start, header in self._headers.items():
            size = h.BHS_BYTES + header.ahs_bytes + 4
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
                # A rare header counts only in a chain, or at the start of a run. And under a wrong
                # layout nothing links, and each of thousands of headers would be a chain.
                is_doubtful = header.is_rare and start not in linked_to and start not in verified
                lone += not is_doubtful
                if is_doubtful or lone > _MAX_LONE:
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
        """The next header that can be judged. A vendor's may hold anything."""
        header = self._view.read(position, 32)
        if len(header) >= 8 and header[0] & 0x3F in h.VENDOR_OPCODES:
            for digests in (Digests(0, 0), Digests(4, 0), Digests(0, 4), Digests(4, 4)):
                after = self._view.read(position + h.sizes(header, digests)[2], h.BHS_BYTES)
                if len(after) == h.BHS_BYTES and is_plausible(after):
                    return after
        return header

    def _chain(self, starts: list[int], end: int, verified: bool) -> Chain:
        view, hints, start = self._view, self._hints, starts[0]
        raws = [self._headers[position].raw for position in starts]
        head = raws[:4]
        first = summarise(head[::-1])
        last = first if len(starts) == 1 else summarise(raws[-4:])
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
            sender=first.sender,
            first=first,
            last=last,
            found_by=found_by,
            count=len(starts),
            linked_bytes=linked_bytes,
            points=points,
            weight=weight,
            refuted=refuted,
        )


def _family(header: Candidate) -> int:
    """A number that is close for headers of one sender and session."""
    return header.expected_sn + (1 << 33) if header.opcode >= h.NOP_IN else header.tag


def _links(
    headers: dict[int, Candidate], digests: Digests
) -> tuple[dict[int, int], dict[int, int], list[int]]:
    """Where each length leads to a header; the ends of those outside all confirmed PDUs; and the
    others' families.

    A true header never lies inside a confirmed PDU, so whatever does is data from a disk.
    """
    links, free, stored, confirmed_until, has_digests = {}, {}, [], 0, any(digests)
    for start, header in headers.items():
        is_nested, end = start < confirmed_until, start + header.plain_bytes
        if has_digests and header.opcode not in h.LOGINS:
            end += digests.header + (digests.data if header.data_bytes else 0)
        if not is_nested:
            free[start] = end
        if (after := headers.get(end)) and _can_link(header, after):
            links[start] = end
            if _is_telling(header, after):
                confirmed_until = max(confirmed_until, end)
                if is_nested:
                    stored.append(_family(header))
    return links, free, sorted(stored)


def _can_link(header: Candidate, after: Candidate) -> bool:
    """Whether one sender can have sent the two in turn."""
    if (header.opcode ^ after.opcode) & 0x20:
        return False
    if (header.is_rare or after.is_rare) and not (header.expected_sn and after.expected_sn):
        return False  # sparse data is full of such pairs
    both_numbered = header.is_numbered and after.is_numbered
    if both_numbered and after.own_sn - header.own_sn & 0xFFFF_FFFF >= SAME_FAMILY:
        return False
    return abs(serial_difference(after.expected_sn, header.expected_sn)) < SAME_FAMILY or any(
        len(one.raw) < 32 or one.opcode == h.LOGIN_REQUEST for one in (header, after)
    )


def _is_telling(header: Candidate, after: Candidate) -> bool:
    """Sparse data links by chance, but does not count or continue."""
    if header.tag != after.tag:
        step = after.own_sn - header.own_sn & 0xFFFF_FFFF
        return header.is_numbered and after.is_numbered and step == 1
    offset, data_sn = (
        (0, 0) if header.opcode == h.COMMAND else (header.buffer_offset, header.data_sn + 1)
    )
    continues = (after.buffer_offset, after.data_sn) == (offset + header.data_bytes, data_sn)
    return continues and header.expected_sn > 0
