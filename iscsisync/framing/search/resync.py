"""Find the PDUs in a window of bytes, and with them the layout: digests and markers.

Every layout that is still possible gets a search of its own, and the one that explains most wins.
"""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass

from iscsisync.framing.search.chains import Candidates, Chain, Hints
from iscsisync.framing.search.series import KnownNumbers, best_series
from iscsisync.framing.search.view import View
from iscsisync.iscsi.header import Digests
from iscsisync.iscsi.markers import Grid, Unmarker
from iscsisync.tcp.payload import Span

# A search sees this much, and is trusted for the first half, which has the second to check it.
WINDOW_BYTES = 1 << 20
WINDOW_RUNS = 2048
_OVERRULING_PDUS = 8

Layout = tuple[Grid | None, Digests]  # None: take no markers out


@dataclass(slots=True)
class SearchInput:
    runs: list[Span]
    is_all: bool  # no bytes follow, for now
    phase: int | None
    known: KnownNumbers
    digests: Sequence[Digests]  # this and the next: the likeliest first, which wins a tie
    grids: Sequence[Grid | None]
    # More grids, from the wire and the phases of its headers, in case those explain too little.
    discover: Callable[[View, list[int]], Sequence[Grid]] | None
    marked: Set[int]  # positions that markers already taken out point at
    urgent: Set[int]


@dataclass(slots=True)
class SearchResult:
    chains: list[Chain]
    digests: Digests
    grid: Grid | None
    header_digest_known: bool  # the other choice explains less
    data_digest_known: bool


def resynchronise(given: SearchInput) -> SearchResult:
    view = View(given.runs)
    found = _chains_under(given.grids, view, given)
    series = {layout: best_series(chains, given.known) for layout, chains in found.items()}
    unbroken = any(_covers(series[layout], found[layout], given) for layout in found)
    if given.discover and any(found.values()) and not unbroken:
        phases = sorted({chain.start % 4 for chains in found.values() for chain in chains})
        grids = [grid for grid in given.discover(view, phases) if grid not in given.grids]
        more = _chains_under(grids, view, given)
        series |= {layout: best_series(chains, given.known) for layout, chains in more.items()}
        found |= more
    if not (given.is_all or any(series.values())) and (given.known.own or given.known.peer):
        # The earlier PDUs may have been wrong themselves. A window full of others overrules them.
        series = {layout: _if_dominant(chains, given) for layout, chains in found.items()}
    weights = {layout: _weight(chains) for layout, chains in series.items()}
    grid, digests = winner = max(weights, key=weights.__getitem__)
    tied = [layout[1] for layout, weight in weights.items() if weight == weights[winner]]
    return SearchResult(
        series[winner],
        digests,
        grid,
        all(other.header == digests.header for other in tied),
        all(other.data == digests.data for other in tied),
    )


def _covers(series: list[Chain], found: list[Chain], given: SearchInput) -> bool:
    """One chain runs to the end, and markers would have to lie before it or in its last PDU."""
    if len(series) != 1 or len(given.runs) != 1:
        return False
    (chain,), ((start, data),) = series, given.runs
    is_all = len(found) == 1 and chain.count > 1
    return chain.end >= start + len(data) and (is_all or 4 * chain.linked_bytes > 3 * len(data))


def _weight(chains: list[Chain]) -> float:
    return sum([chain.weight for chain in chains])


def _linked_bytes(chains: list[Chain]) -> int:
    return sum(chain.linked_bytes for chain in chains)


def _chains_under(
    grids: Sequence[Grid | None], wire: View, given: SearchInput
) -> dict[Layout, list[Chain]]:
    found = {}
    for grid in grids:
        runs, marked, urgent = given.runs, given.marked, given.urgent
        if grid:
            unmarker = Unmarker(grid)
            runs = [span for span in (unmarker.strip(*run) for run in runs) if span[1]] or [
                (0, b"")
            ]
            marked = {grid.to_plain(position) + pointer for position, pointer in unmarker.copies}
            urgent = {grid.to_plain(position) for position in urgent}
        end = runs[-1][0] + len(runs[-1][1]) if given.is_all else None
        candidates = Candidates(
            View(runs) if grid else wire, given.phase, Hints(marked, urgent, end)
        )
        untried = [*given.digests]
        while untried:
            digests = untried.pop(0)
            found[grid, digests] = candidates.chains(digests)
            untried = candidates.still_possible(digests, untried)
    return found


def _if_dominant(chains: list[Chain], given: SearchInput) -> list[Chain]:
    series = best_series(chains, KnownNumbers(given.known.start))
    span = given.runs[-1][0] + len(given.runs[-1][1]) - given.runs[0][0]
    many = sum(chain.count for chain in series) >= _OVERRULING_PDUS
    return series if many and 2 * _linked_bytes(series) > span else []
