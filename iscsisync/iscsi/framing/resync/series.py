"""Choose among chains: the heaviest series that one sender could have sent.

Disks store real PDUs, so no test of a single header is enough. But stored headers do not fit
between the sequence numbers of the true ones on either side, and the true series explains more.
"""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass
from operator import attrgetter

from iscsisync.iscsi.framing.resync.chains import Chain
from iscsisync.iscsi.framing.resync.numbers import Numbers

_RIVALS = 4  # each chain is tried as a sequel to this many heaviest and latest series
_POINTS_TO_BELIEVE = 2  # the evidence needed when no earlier PDU is known
_rank = attrgetter("rank")


@dataclass(eq=False, slots=True)
class KnownNumbers:
    """What the connection's known PDUs say about those to come."""

    start: int
    own: Numbers | None = None
    counting: bool = False
    peer: Numbers | None = None
    tags: Set[int | None] = frozenset()


@dataclass(eq=False, slots=True)
class ChainSeries:
    chain: Chain
    before: "ChainSeries | None"
    numbers: Numbers
    rank: float  # the weight, reduced for chains that look like stored data
    points: int

    def chains(self) -> list[Chain]:
        series: ChainSeries | None = self
        chains = []
        while series:
            chains.append(series.chain)
            series = series.before
        return chains[::-1]


def best_series(chains: list[Chain], known: KnownNumbers) -> list[Chain]:
    """Return the chains to accept. The given chains must be in order of their starts."""
    best = _heaviest(chains, known)
    if best and not (known.own or known.peer or any(chain.linked_bytes for chain in best)):
        # With only lone headers and no known numbers, either of two series may be disk data.
        chosen = {chain.start for chain in best}
        if _heaviest([chain for chain in chains if chain.start not in chosen], known):
            return []
    return best


def _heaviest(chains: list[Chain], known: KnownNumbers) -> list[Chain]:
    unfinished: list[tuple[int, int, ChainSeries]] = []  # by where they end
    heaviest: list[ChainSeries] = []
    latest: deque[ChainSeries] = deque(maxlen=_RIVALS)
    best = None
    for index, chain in enumerate(chains):
        while unfinished and unfinished[0][0] <= chain.start:
            latest.append(heapq.heappop(unfinished)[2])
            heaviest = sorted([*heaviest, latest[-1]], key=_rank, reverse=True)[:_RIVALS]
        earlier = dict.fromkeys((*heaviest, *latest))  # without duplicates
        series = max(_ways_to(chain, earlier, known), key=_rank, default=None)
        if series is None:
            continue
        heapq.heappush(unfinished, (chain.end, index, series))
        if _is_believed(series, known) and (best is None or series.rank > best.rank):
            best = series
    return best.chains() if best else []


def _is_believed(series: ChainSeries, known: KnownNumbers) -> bool:
    # A refuted chain is either data, or true and followed by damage. Only a true chain fits between
    # two others, so a refuted chain can neither begin nor end a series.
    is_enough = known.own is not None or series.points >= _POINTS_TO_BELIEVE
    return is_enough and not series.chain.refuted


def _admits(numbers: Numbers, since: int, chain: Chain, known: KnownNumbers) -> bool:
    vouched = chain.first.tag in known.tags
    # A login request shows only its CmdSN, and a Data-Out has none, so the links must suffice.
    if numbers.expected is None and numbers.tag is None and chain.linked_bytes:
        vouched |= chain.points >= _POINTS_TO_BELIEVE
    distance = chain.start - since
    return numbers.admits(chain.first, distance, counting=known.counting, vouched=vouched)


def _ways_to(
    chain: Chain, earlier: Iterable[ChainSeries], known: KnownNumbers
) -> Iterator[ChainSeries]:
    rank = chain.weight / 16 if chain.like_stored and not known.own else chain.weight
    if known.own is not None:
        if _admits(known.own, known.start, chain, known):
            yield ChainSeries(chain, None, known.own.then(chain.last), rank, chain.points)
    elif not chain.refuted and (known.peer is None or chain.first.answers(known.peer)):
        points = chain.points + [known.peer is not None, chain.first.tag in known.tags].count(True)
        yield ChainSeries(chain, None, chain.last, rank, points)
    for before in earlier:
        if _admits(before.numbers, before.chain.end, chain, known):
            numbers = before.numbers.then(chain.last)
            points = before.points + chain.points
            if numbers != before.numbers:
                points += 1
            yield ChainSeries(chain, before, numbers, before.rank + rank, points)
