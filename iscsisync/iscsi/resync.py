"""Find the PDUs in a window of bytes, and with them the layout: digests and markers.

Every layout that is still possible gets a search of its own, and the one that explains most wins.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass

from iscsisync.iscsi.chains import Candidates, Chain, Hints
from iscsisync.iscsi.header import Digests
from iscsisync.iscsi.markers import Grid, Unmarker
from iscsisync.iscsi.search import Clues, Series, best_series
from iscsisync.iscsi.view import View
from iscsisync.iscsi.window import Span

# A search sees this much, and is trusted for the first half, which has the second to check it.
WINDOW_BYTES = 1 << 20
WINDOW_RUNS = 2048
_OVERRULING_PDUS = 8


@dataclass(frozen=True)
class Question:
    runs: list[Span]
    is_all: bool  # no bytes follow, for now
    phase: int | None
    clues: Clues
    digests: Sequence[Digests]  # this and the next: the likeliest first, which wins a tie
    grids: Sequence[Grid | None]  # None: take nothing out
    marked: Set[int]  # positions that markers already taken out point at
    urgent: Set[int]


@dataclass(frozen=True)
class Answer:
    chains: list[Chain]
    digests: Digests
    grid: Grid | None
    header_digest_known: bool  # the other choice explains less
    data_digest_known: bool


def resynchronise(question: Question) -> Answer:
    found = [_chains_under(grid, question) for grid in question.grids]
    options = {
        (grid, digests): chains
        for grid, by_digests in zip(question.grids, found, strict=True)
        for digests, chains in by_digests.items()
    }
    results = {key: best_series(chains, question.clues) for key, chains in options.items()}
    if (
        not question.is_all
        and (question.clues.own or question.clues.peer)
        and not any(results.values())
    ):
        # The earlier PDUs may have been wrong themselves. A window full of others overrules them.
        unbound = Clues(question.clues.start)
        results = {
            key: _if_dominant(best_series(chains, unbound), question)
            for key, chains in options.items()
        }
    weights = {
        key: sum(c.weight for c in series.chains()) if series else 0
        for key, series in results.items()
    }
    grid, digests = winner = max(weights, key=weights.__getitem__)
    tied = [key[1] for key, weight in weights.items() if weight == weights[winner]]
    series = results[winner]
    return Answer(
        series.chains() if series else [],
        digests,
        grid,
        all(other.header == digests.header for other in tied),
        all(other.data == digests.data for other in tied),
    )


def _chains_under(grid: Grid | None, question: Question) -> dict[Digests, list[Chain]]:
    runs, marked, urgent = question.runs, question.marked, question.urgent
    if grid:
        unmarker = Unmarker(grid)
        runs = [span for span in (unmarker.strip(*run) for run in runs) if span[1]] or [(0, b"")]
        marked = {grid.to_plain(position) + pointer for position, pointer in unmarker.copies}
        urgent = {grid.to_plain(position) for position in urgent}
    hints = Hints(marked, urgent, runs[-1][0] + len(runs[-1][1]) if question.is_all else None)
    candidates = Candidates(View(runs), question.phase)
    return {d: candidates.chains(d, hints) if len(candidates) else [] for d in question.digests}


def _if_dominant(series: Series | None, question: Question) -> Series | None:
    chains = series.chains() if series else []
    span = question.runs[-1][0] + len(question.runs[-1][1]) - question.runs[0][0]
    dominant = 2 * sum(chain.linked_bytes for chain in chains) > span
    return series if dominant and sum(chain.count for chain in chains) >= _OVERRULING_PDUS else None
