"""Say which captures were compared, and what was lost between them."""

from collections import Counter

from iscsisync.common.codes import Code
from iscsisync.common.events import Occurrence
from iscsisync.iscsi import header as h
from iscsisync.pipeline.capture_points import Pair, Vantage
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.tcp.analysis.losses import Loss, Side
from iscsisync.workflows.analyze.result import Comparison


def comparisons_of(
    vantage: Vantage, records: list[ConnectionRecord], losses: list[Occurrence]
) -> list[Comparison]:
    pairs = {one.first_frame: pair for one in records if (pair := vantage.pair_of(one.endpoints))}
    lost = Counter[tuple[Pair, int | None]]()
    for one in losses:
        if one.code is Code.LOST_SEGMENTS and one.facts(Loss).side is Side.BETWEEN:
            lost[pairs[one.connection], one.sender] += one.times
    comparisons = []
    for pair, connections in Counter(pairs.values()).items():
        names = {1 - pair.end: pair.main.name, pair.end: pair.second.name}
        comparisons.append(
            Comparison(
                at_initiator=names[h.INITIATOR],
                at_target=names[h.TARGET],
                duration_s=max(0, pair.shared.length_ns) / 10**9,
                connections=connections,
                lost_from_initiator=lost[pair, h.INITIATOR],
                lost_from_target=lost[pair, h.TARGET],
            )
        )
    return comparisons
