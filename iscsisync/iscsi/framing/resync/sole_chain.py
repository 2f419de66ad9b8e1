"""A fast path around the search, for streams whose first bytes leave nothing to choose.

That is so if they hold no plausible header, or one that nothing confirms, or only one chain of
common PDUs that runs to their end. Many streams are examined at once. A test checks that the full
search gives the same result.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import (
    NEVER,
    Array,
    Table,
    changes,
    each,
    following,
    lookup,
    previous,
    records,
)
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.fast_path import RECENT_HEADERS, FramedRun, has_only_disk_data
from iscsisync.iscsi.framing.log import DigestCheck, notes, packed
from iscsisync.iscsi.framing.resync.chains import (
    HEADERS_FOR_NUMBERS,
    SAME_FAMILY,
    Find,
    FoundBy,
)
from iscsisync.iscsi.framing.resync.marker_grids import doubled_words
from iscsisync.iscsi.framing.resync.numbers import summarise
from iscsisync.iscsi.framing.resync.search import SearchResult
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.header import BHS_BYTES, DIGEST_BYTES, Digests
from iscsisync.iscsi.plausible import MIN_SEEN_BYTES, candidate
from iscsisync.tcp.payload import ByteSpan
from iscsisync.tcp.positions import stream_id_of

_COMMON = (h.COMMAND, h.DATA_OUT, h.DATA_IN, h.RESPONSE, h.R2T)
_IS_COMMON = np.isin(np.arange(256), _COMMON)  # by a header's first byte
_WITH_DIGEST = np.dtype(f"V{BHS_BYTES + DIGEST_BYTES}")


class SoleChain(NamedTuple):
    """What the search would find in a stream, and those of its PDUs that are already framed."""

    result: SearchResult
    first_headers: list[bytes]
    framed: FramedRun
    records: bytes  # the framed PDUs, as `PduLog` stores them

    def holds(self, peer_headers: Sequence[bytes]) -> bool:
        """Return whether this result still stands, given the headers of the other direction."""
        if not (peer_headers and self.first_headers):
            return True
        if not self.result.chains:  # a known tag would speak for the unconfirmed header
            tag = h.read(self.first_headers[0], "tag")
            return all(h.read(header, "tag") != tag for header in peer_headers)
        own, peer = summarise(self.first_headers[::-1]), summarise(peer_headers)
        return bool(own and peer and own.answers(peer))


_NOTHING = SoleChain(
    SearchResult([], h.NO_DIGESTS, None, False, False), [], FramedRun(0, 0, []), b""
)


class _Headers(Table):
    """The plausible headers of some streams, in order."""

    start: Array
    left: Array  # the bytes from here to the stream's end
    with_digest: Array  # the BHS and the next four bytes
    raw: Array
    bare_end: Array  # where the PDU ends if it has no digests
    is_led_to: Array  # an earlier header's length leads here
    opens_stream: Array


class _Chains(_Headers):
    end: Array
    header_digest: Array  # both digests are sizes in bytes, the same for all of a stream's rows
    data_digest: Array


def sole_chains(runs: list[ByteSpan]) -> dict[int, SoleChain]:
    """Return the sole chains by stream ID. Streams that need the full search are left out.

    `runs` has all bytes of each stream, in ascending order of position.
    """
    headers = _plausible_headers(View([*runs, (NEVER, b"")]))  # the last run only adds padding
    by_stream, stream_id = {stream_id_of(run[0]): run for run in runs}, stream_id_of(headers.start)
    found = dict.fromkeys(by_stream.keys() - set(stream_id.tolist()), _NOTHING)
    if not len(headers):
        return found
    is_first = changes(stream_id)
    chains = _with_digests(headers, is_first)

    is_alone = is_first & following(is_first, True) & (chains.header_digest == 0)
    lone = chains[is_alone & ~chains.opens_stream & (chains.end > chains.start + chains.left)]
    for start, header in each(lone.start, lone.raw):
        if not doubled_words(View([by_stream[stream_id_of(start)]]), start % 4):  # so no markers
            found[stream_id_of(start)] = _NOTHING._replace(first_headers=[header])

    is_chain = np.logical_and.reduceat(_fits_a_chain(chains, is_first), np.flatnonzero(is_first))
    return found | _described(chains[is_chain[np.cumsum(is_first) - 1]])


def _plausible_headers(view: View) -> _Headers:
    """Return the view's headers. Only those to which no length leads are tested one by one."""
    offsets = view.openings()
    start, left = view.locate(offsets)
    is_seen = left >= MIN_SEEN_BYTES
    start, left = start[is_seen], left[is_seen]
    with_digest = records(view.buffer, offsets[is_seen], _WITH_DIGEST)
    raw = with_digest.astype(f"V{BHS_BYTES}")
    bare_end = start + BHS_BYTES + h.padded(h.data_length(h.fields_of(raw)))
    row = np.searchsorted(start, bare_end)
    is_led_to = np.zeros(len(start), bool)
    is_led_to[row[lookup(start, row, NEVER) <= bare_end + 2 * DIGEST_BYTES]] = True
    is_plausible = is_led_to.copy()
    is_plausible[~is_led_to] = [
        candidate(header[:size]) is not None
        for header, size in each(raw[~is_led_to], left[~is_led_to])
    ]
    opens_stream = start == view.starts[np.searchsorted(view.starts, start)]
    return _Headers(start, left, with_digest, raw, bare_end, is_led_to, opens_stream)[is_plausible]


def _digests_match(with_digest: Array) -> Array:
    return np.fromiter(map(h.digest_matches, with_digest.tolist()), bool)


def _with_digests(headers: _Headers, is_first: Array) -> _Chains:
    """Add the digests that each header's stream seems to use, and so where each PDU ends."""
    first, stream = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    header_digest = DIGEST_BYTES * _digests_match(headers.with_digest[first])[stream]
    spare_bytes = following(headers.start, NEVER) - headers.bare_end - header_digest
    data_digest = DIGEST_BYTES * np.logical_or.reduceat(spare_bytes == DIGEST_BYTES, first)[stream]
    has_data = h.fields_of(headers.raw)["lengths"] > 0
    end = headers.bare_end + header_digest + data_digest * has_data
    return _Chains(**vars(headers), end=end, header_digest=header_digest, data_digest=data_digest)


def _fits_a_chain(chains: _Chains, is_first: Array) -> Array:
    """Return a mask of the headers that are right for their place in one chain per stream."""
    fields, is_last = h.fields_of(chains.raw), following(is_first, True)
    sender, expected_sn = h.sender_of(fields["first"]), fields["expected_sn"].astype(np.int64)
    fits = _IS_COMMON[fields["first"]] & (fields["ahs_words"] == 0) & (expected_sn > 0)
    fits &= chains.left >= h.end_of("expected_sn")
    follows = ~changes(sender) & (chains.start == previous(chains.end, 0))
    follows &= np.abs(expected_sn - previous(expected_sn, 0)) < SAME_FAMILY
    is_whole_stream = chains.opens_stream & (chains.end == chains.start + chains.left)
    fits &= np.where(is_first, ~chains.is_led_to & (~is_last | is_whole_stream), follows)
    fits &= ~is_last | (chains.end >= chains.start + chains.left)

    numbered = np.flatnonzero((fields["first"] == h.COMMAND) | h.has_status(fields))
    own_sn = fields["own_sn"][numbered].astype(np.int64)
    step = own_sn - previous(own_sn, 0)
    is_in_order = (step >= 0) & (step < SAME_FAMILY)
    fits[numbered] &= is_in_order | changes(stream_id_of(chains.start[numbered]))

    checked = np.flatnonzero(chains.header_digest)
    fits[checked] &= _digests_match(chains.with_digest[checked])
    fits[checked] &= chains.left[checked] >= _WITH_DIGEST.itemsize
    return np.asarray(fits)


def _described(chains: _Chains) -> dict[int, SoleChain]:
    """Return each stream's chain, unless it is too weak to show which digests are in use."""
    if not len(chains):
        return {}
    is_first = changes(stream_id_of(chains.start))
    first, fields = np.flatnonzero(is_first), h.fields_of(chains.raw)
    last, has_data = following(first, len(chains)) - 1, fields["lengths"] > 0
    shows_data = np.logical_or.reduceat(has_data & ~following(is_first, True), first)
    # A repeating pattern proves nothing.
    is_pattern = (last > first) & (chains.raw[first] == chains.raw[np.minimum(first + 1, last)])
    is_proof = (shows_data | ~has_data[last]) & ~is_pattern
    is_confirmed = chains.end[last] == chains.start[last] + chains.left[last]
    linked_until = np.where(is_confirmed, chains.end[last], chains.start[last])

    # A chain is framed here up to its first PDU of which the framer needs more than the header.
    is_plain = has_only_disk_data(fields) & (chains.left >= BHS_BYTES) & (chains.data_digest == 0)
    stop = np.minimum.reduceat(np.where(is_plain, NEVER, np.arange(len(chains))), first)
    stop = np.minimum(stop, last + 1)
    has_digest = chains.header_digest > 0
    found_by = np.where(has_digest, FoundBy.DIGEST, FoundBy.SEARCH) * is_first
    check = np.where(has_digest, DigestCheck.GOOD, DigestCheck.NONE)
    log = packed(chains.start, chains.end, notes(found_by, 0, check, 0), chains.raw)

    found, raws = {}, chains.raw.tolist()
    heads = chains[first]
    columns = first, last, stop, heads.start, chains.end[last], chains.end[stop - 1], linked_until
    layout = heads.header_digest, heads.data_digest, shows_data
    rows = each(*(column[is_proof] for column in (*columns, *layout)))
    for low, high, until, start, end, framed_end, linked, header, data, shows in rows:
        way = FoundBy.DIGEST if header else FoundBy.SEARCH
        find = Find(start, end, h.sender_of(raws[low][0]), way, linked - start)
        found[stream_id_of(start)] = SoleChain(
            SearchResult([find], Digests(header, data), None, True, shows),
            raws[low : min(low + HEADERS_FOR_NUMBERS, high + 1)],
            FramedRun(until - low, framed_end, raws[max(low, until - RECENT_HEADERS) : until]),
            log[low:until].tobytes(),
        )
    return found
