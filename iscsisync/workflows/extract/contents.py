"""`extract`, fifth step: what each byte of a volume held, and whether it still did at the end.

A known byte is one that this very place held. It is confirmed if nothing that the capture shows may
have changed it since. Reads change nothing, so only the order of the changes has to be certain.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from iscsisync.common.columns import Array, Table, distinct, first_cover
from iscsisync.workflows.extract.effects import Action, Touch
from iscsisync.workflows.extract.operations import Completion
from iscsisync.workflows.extract.spool import Spool

_RIVALS = 8  # a change is ordered against this many of the latest writes
_COMPARED_BYTES = 16 << 20


class Extents(Table):
    start: Array
    end: Array
    spooled: Array  # the spool offset of the first byte, or of the repeated block
    period: Array
    confirmed: Array


def contents(touches: list[Touch], spool: Spool, skew_ns: int) -> Extents:
    """Return where the volume's known bytes are in the spool, ascending and disjoint."""
    rows = []
    for start, end, covering in _stretches(touches):
        for touch, confirmed in _sources(covering, start, end, spool, skew_ns):
            found = 0
            for offset, spooled, size in touch.parts:
                low, high = max(start, offset), min(end, offset + size)
                if low < high:
                    skip = 0 if touch.period else low - offset
                    rows.append((low, high, spooled + skip, touch.period, confirmed))
                    found += high - low
            if found == end - start:
                break
    return _first_of(Extents(*np.array(rows, np.int64).reshape(-1, 5).T))


def _stretches(touches: list[Touch]) -> Iterator[tuple[int, int, list[Touch]]]:
    """Split a volume wherever a command's blocks begin or end.

    Yield each piece that has data, with the commands that read or changed it.
    """
    opening: defaultdict[int, list[Touch]] = defaultdict(list)
    for touch in touches:
        opening[touch.start].append(touch)
    covering: list[Touch] = []
    for start, end in pairwise(sorted({*opening, *(touch.end for touch in touches)})):
        covering = [touch for touch in covering if touch.end > start] + opening.get(start, [])
        if any(touch.parts for touch in covering):
            yield start, end, covering


def _sources(
    touches: list[Touch], start: int, end: int, spool: Spool, skew_ns: int
) -> Iterator[tuple[Touch, bool]]:
    """Yield the commands that could supply a piece's final contents, the best first.

    Each comes with whether the capture confirms that nothing changed the piece afterwards.
    """
    touches = sorted(touches, key=lambda touch: touch.operation.over, reverse=True)
    reads = [touch for touch in touches if touch.kind is Action.READ]
    changes = [touch for touch in touches if touch.kind is not Action.READ]
    writes = [touch for touch in changes if touch.kind is Action.WRITE]

    def precedes(first: Touch, other: Touch) -> bool:
        return first is not other and first.operation.precedes(other.operation, skew_ns)

    # The changes that may have been the last.
    last = [
        touch for touch in changes if not any(precedes(touch, w) for w in writes[:_RIVALS])
    ] or changes
    final_reads = [read for read in reads if all(precedes(touch, read) for touch in last)]
    yield from ((read, True) for read in final_reads if read.operation.result is Completion.DONE)

    last_writes = [touch for touch in last if touch.kind is Action.WRITE]
    agreed = len(last) == 1 or (bool(last_writes) and _agree(last, start, end, spool))
    yield from ((write, agreed) for write in last_writes)
    yield from ((read, False) for read in (final_reads if writes else reads))
    if not writes:
        pending = (touch for touch in last if touch.operation.result is Completion.NOT_YET)
        yield from ((touch, False) for touch in pending if not touch.is_foreign)


def _agree(changes: list[Touch], start: int, end: int, spool: Spool) -> bool:
    """Return whether all changes wrote the same bytes, as retries do, so their order is moot."""
    if end - start > _COMPARED_BYTES or any(touch.period or not touch.parts for touch in changes):
        return False
    first = spool.joined(changes[0].parts, start, end)
    others = (spool.joined(touch.parts, start, end) for touch in changes[1:])
    return len(first) == end - start and all(data == first for data in others)


def _first_of(extents: Extents) -> Extents:
    """Return disjoint extents, with each byte taken from the first that covers it."""
    edges = distinct(extents.start, extents.end)
    owner = first_cover(
        len(edges), np.searchsorted(edges, extents.start), np.searchsorted(edges, extents.end)
    )
    cells = np.flatnonzero(owner >= 0)
    winners, start = extents[owner[cells]], edges[cells]
    spooled = winners.spooled + np.where(winners.period, 0, start - winners.start)
    return Extents(start, edges[cells + 1], spooled, winners.period, winners.confirmed)
