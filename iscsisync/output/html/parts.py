"""Choose the paths and LUNs that a reader can select to be drawn apart from the rest."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.columns import Array
from iscsisync.workflows.analyze.chart_data import ChartData
from iscsisync.workflows.analyze.result import Analysis

MOST_PARTS = 20  # the most paths, and the most LUNs
Ends = tuple[str, str]  # a host and a portal


class ChartSubject(NamedTuple):
    name: str
    ends: Ends
    lun: int | None
    rows: Array  # rows of `ChartData.by_lun`


def paths_worst_first(analysis: Analysis) -> list[Ends]:
    """Return the paths: those with problems first, then the lossiest and the busiest."""
    paths = sorted(analysis.paths, key=lambda path: (-path.lost_segments, -path.segments))
    sick = [(problem.initiator, problem.target) for problem in analysis.problems]
    return list(dict.fromkeys([*sick, *((path.initiator, path.target) for path in paths)]))


def parts_of(analysis: Analysis, charts: ChartData) -> list[ChartSubject]:
    """Return the worst paths if there are several, and the worst LUNs of paths with several."""
    on_paths: defaultdict[Ends, defaultdict[int, list[int]]] = defaultdict(
        lambda: defaultdict(list)
    )
    sick = {(problem.initiator, problem.target, problem.lun) for problem in analysis.problems}
    for row, lun in enumerate(charts.luns):
        on_paths[host_name(lun.host), str(lun.portal)][lun.number].append(row)
    paths, luns = [], []
    for ends in paths_worst_first(analysis):
        own, name = on_paths[ends], " to ".join(ends)
        paths.append(
            ChartSubject(
                name, ends, None, np.array([row for rows in own.values() for row in rows], np.int64)
            )
        )
        used = [
            n
            for n in own
            if (*ends, n) in sick or charts.by_lun.accrued("moved", np.array(own[n])).any()
        ]
        if len(used) > 1:
            luns += [
                ChartSubject(f"LUN {n}, {name}", ends, n, np.array(own[n])) for n in sorted(used)
            ]
    luns.sort(key=lambda part: (*part.ends, part.lun) not in sick)
    return [*(paths[:MOST_PARTS] if len(paths) > 1 else ()), *luns[:MOST_PARTS]]


def first_shown(analysis: Analysis, parts: list[ChartSubject]) -> int | None:
    """Return the index of the part in which the verdict's problem lies."""
    for problem in analysis.problems[:1]:
        ends = problem.initiator, problem.target
        places = [(part.ends, part.lun) for part in parts]
        for place in ((ends, problem.lun), (ends, None)):
            if place in places:
                return places.index(place)
    return None
