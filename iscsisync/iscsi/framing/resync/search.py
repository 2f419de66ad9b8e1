"""Find the PDUs in a window of bytes, and with them the layout: digests and markers.

Every layout that is still possible gets a search of its own, and the one that explains most wins.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from operator import attrgetter

from iscsisync.iscsi.framing.resync.chains import Candidates, Chain, Find, FoundBy, Hints
from iscsisync.iscsi.framing.resync.series import KnownNumbers, best_series
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.header import Digests
from iscsisync.iscsi.markers import MarkerGrid, Unmarker

# A search reads this much. It is trusted for the first half, which the second half confirms.
SEARCH_BYTES = 1 << 20
SEARCH_RUNS = 2048
_OVERRULING_PDUS = 8

Layout = tuple[MarkerGrid | None, Digests]  # a grid of None means no markers
ChainsByLayout = dict[Layout, list[Chain]]  # only layouts that have chains
_weight = attrgetter("weight")


@dataclass(eq=False, slots=True)
class SearchInput:
    view: View
    is_all: bool  # no more bytes follow, for now
    phase: int | None
    known: KnownNumbers
    digests: Sequence[Digests]  # digests and grids list the likeliest first, which wins a tie
    grids: Sequence[MarkerGrid | None]
    # This finds more marker grids, given the headers' phases, if the known ones explain too little.
    discover: Callable[[View, list[int]], Sequence[MarkerGrid]] | None
    marked: Set[int]  # the positions that removed markers pointed at
    urgent: Set[int]


@dataclass(eq=False, slots=True)
class SearchResult:
    chains: Sequence[Find]
    digests: Digests
    grid: MarkerGrid | None
    header_digest_known: bool  # the other choice explains less
    data_digest_known: bool


def resynchronise(given: SearchInput) -> SearchResult:
    view, known = given.view, given.known
    found = _chains_under(given.grids, given)
    series = _believed(found, known)
    if given.discover and found and not _is_covered(series, found, given):
        phases = sorted({chain.start % 4 for chains in found.values() for chain in chains})
        if grids := [grid for grid in given.discover(view, phases) if grid not in given.grids]:
            more = _chains_under(grids, given)
            series |= _believed(more, known)
            found |= more
    if not (given.is_all or series) and (known.own or known.peer):
        # The earlier PDUs may themselves be wrong. A window full of other PDUs overrules them.
        series = {
            layout: dominant
            for layout, chains in found.items()
            if (dominant := _if_dominant(chains, given))
        }
    if not series:
        return SearchResult([], given.digests[0], given.grids[0], False, False)
    winner, *tied = _heaviest(series)
    grid, digests = winner
    # Outweighing the others is no proof by itself: some length must have led to a header.
    chains = series[winner]
    shows_header = any(c.linked_bytes or c.found_by == FoundBy.DIGEST for c in chains)
    shows_data = any(chain.shows_data for chain in chains)
    result = SearchResult(chains, digests, grid, shows_header, shows_data)
    for _, other in tied:
        result.header_digest_known &= other.header == digests.header
        result.data_digest_known &= other.data == digests.data
    return result


def _believed(found: ChainsByLayout, known: KnownNumbers) -> ChainsByLayout:
    return {
        layout: best for layout, chains in found.items() if (best := best_series(chains, known))
    }


def _heaviest(series: ChainsByLayout) -> list[Layout]:
    weights = {layout: sum(map(_weight, chains)) for layout, chains in series.items()}
    most = max(weights.values())
    return [layout for layout, weight in weights.items() if weight == most]


def _is_covered(series: ChainsByLayout, found: ChainsByLayout, given: SearchInput) -> bool:
    """Return whether one chain runs to the end, with no room for markers but in its last PDU."""
    if len(given.view.runs) != 1:
        return False
    start, data = given.view.runs[0]
    for layout, (chain, *others) in series.items():
        is_all = len(found[layout]) == 1 and chain.count > 1
        is_most = is_all or 4 * chain.linked_bytes > 3 * len(data)
        if is_most and not others and chain.end >= start + len(data):
            return True
    return False


def _linked_bytes(chains: list[Chain]) -> int:
    return sum(chain.linked_bytes for chain in chains)


def _chains_under(grids: Sequence[MarkerGrid | None], given: SearchInput) -> ChainsByLayout:
    found = {}
    for grid in grids:
        runs, marked, urgent = given.view.runs, given.marked, given.urgent
        if grid:
            unmarker = Unmarker(grid)
            stripped = [unmarker.strip(*run) for run in runs]
            runs = [span for span in stripped if span[1]] or [(0, b"")]
            marked = {grid.to_plain(position) + pointer for position, pointer in unmarker.copies}
            urgent = {grid.to_plain(position) for position in urgent}
        end = runs[-1][0] + len(runs[-1][1]) if given.is_all else None
        candidates = Candidates(
            View(runs) if grid else given.view, given.phase, Hints(marked, urgent, end)
        )
        for digests in given.digests:
            if chains := candidates.chains(digests):
                found[grid, digests] = chains
    return found


def _if_dominant(chains: list[Chain], given: SearchInput) -> list[Chain]:
    series = best_series(chains, KnownNumbers(given.known.start))
    span = int(given.view.ends[-1] - given.view.starts[0])
    many = sum(chain.count for chain in series) >= _OVERRULING_PDUS
    return series if many and 2 * _linked_bytes(series) > span else []
