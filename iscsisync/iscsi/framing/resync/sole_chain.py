"""A fast path around the search, for a stream whose first bytes leave nothing to choose.

That is so if they hold no plausible header, or only one chain of common PDUs that runs to their
end. A test checks that the full search gives the same result.
"""

from collections.abc import Sequence

from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.resync.chains import SAME_FAMILY, Find, FoundBy
from iscsisync.iscsi.framing.resync.numbers import summarise
from iscsisync.iscsi.framing.resync.search import SearchResult
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.header import BHS_BYTES, NO_DIGESTS, Digests
from iscsisync.iscsi.plausible import candidate

_ESSENTIALS = h.reader("first", "flags", "lengths", "own_sn", "expected_sn")
_EVERYDAY = (h.COMMAND, h.DATA_OUT), (h.DATA_IN, h.RESPONSE, h.R2T)  # by sender
_WITH_DIGEST_BYTES = BHS_BYTES + h.DIGEST_BYTES
_NOTHING = SearchResult([], NO_DIGESTS, None, False, False)


def sole_chain(view: View, peer_headers: Sequence[bytes]) -> SearchResult | None:
    """Return what the search would find in these bytes, or None if the full search is needed."""
    if len(view.runs) > 1:
        return None
    ((position, data),), offsets = view.runs, view.openings().tolist()
    for start in offsets:
        header = data[start : start + BHS_BYTES]
        if candidate(header):
            break
    else:
        return _NOTHING
    offsets = offsets[offsets.index(start) :]
    has_digest = h.digest_matches(data[start : start + _WITH_DIGEST_BYTES])
    for data_digest in (0, h.DIGEST_BYTES):
        digests = Digests(h.DIGEST_BYTES if has_digest else 0, data_digest)
        edges = _edges(data, offsets, digests)
        if len(edges) > 2:
            break
    else:
        return None

    if data.startswith(header, edges[1]):  # a repeating pattern proves nothing
        return None
    if peer := summarise(peer_headers):
        numbers = summarise([data[at : at + BHS_BYTES] for at in edges[:-1][3::-1]])
        if not (numbers and numbers.answers(peer)):
            return None
    last, end, bare_bytes = edges[-2], edges[-1], BHS_BYTES + digests.header
    shows_data = last - start > (len(edges) - 2) * bare_bytes
    if not shows_data and end - last > bare_bytes:
        return None
    found_by = FoundBy.DIGEST if has_digest else FoundBy.SEARCH
    linked_bytes = (end if end == len(data) else last) - start
    find = Find(position + start, position + end, h.sender_of(header[0]), found_by, linked_bytes)
    return SearchResult([find], digests, None, True, shows_data)


def _edges(data: bytes, offsets: list[int], digests: Digests) -> list[int]:
    """Return the chain's PDU starts and its end, or an empty list if there is a rival header."""
    due, edges, last = offsets[0], [], len(data) - h.end_of("expected_sn")
    everyday = _EVERYDAY[h.sender_of(data[due])]
    own_before = expected_before = None
    for at in offsets:
        if at < due and not candidate(data[at : at + BHS_BYTES]):
            continue
        if at != due or at > last:
            return []
        opcode, flags, length, own, expected = _ESSENTIALS(data, at)
        if opcode not in everyday or length > h.MAX_DATA_BYTES or not expected:
            return []
        if digests.header and not h.digest_matches(data[at : at + _WITH_DIGEST_BYTES]):
            return []
        if expected_before and not -SAME_FAMILY < expected - expected_before < SAME_FAMILY:
            return []
        if opcode == h.COMMAND or h.carries_status(opcode, flags):
            if own_before is not None and not 0 <= own - own_before < SAME_FAMILY:
                return []
            own_before = own
        edges.append(at)
        expected_before = expected
        due += h.pdu_bytes(length, digests)
    return [*edges, due] if due >= len(data) else []
