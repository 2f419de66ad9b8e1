"""Judge each path: run the detectors, drop the explained faults, and describe the rest."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from iscsisync.diagnosis.problems import (
    downtime,
    errors,
    login,
    network,
    refusals,
    rules,
    slow_ends,
    slowness,
)
from iscsisync.diagnosis.problems.fault import (
    Case,
    Description,
    ProblemKind,
)
from iscsisync.diagnosis.problems.paths import PathRecord
from iscsisync.diagnosis.problems.resolver import resolve


@dataclass(frozen=True, eq=False)
class JudgedProblem:
    """One problem: its kind, its faults and its description."""

    kind: ProblemKind
    case: Case
    description: Description

    @property
    def target_names(self) -> set[str]:
        """The names of the targets concerned, if this is a problem of one LUN or of a login."""
        if self.case.lun is None and self.kind.cause != "login":
            return set()
        places = filter(None, (event.place for event in self.case.evidence))
        return {place.target_name for place in places if place.target_name}


KINDS = (
    *login.KINDS,
    *downtime.KINDS,
    *errors.KINDS,
    *refusals.KINDS,
    *network.KINDS,
    *slow_ends.KINDS,
    *slowness.KINDS,
    *rules.KINDS,
)
# The aftermath is never a problem by itself. It is only attached to the fault that explains it.
DETECTORS = (*(detector for kind in KINDS for detector in kind.detectors), downtime.aftermath)


# The most serious causes come first. Among the last ones, the problem that cost most time does.
_RANKS = {"login": 0, "mtu": 1, "corruption": 2, "outage": 3, "errors": 4}
_RANKS |= dict.fromkeys(("loss", "array", "host", "path"), len(_RANKS))


def judge(paths: list[PathRecord]) -> list[JudgedProblem]:
    """Return the problems of all paths, most serious first. The first is the verdict."""
    problems = [problem for path in paths for problem in _problems_of(path)]
    return sorted(
        problems,
        key=lambda problem: (
            _RANKS[problem.kind.cause],
            -problem.description.cost,
            problem.case.spans[0],
            problem.kind.code,
        ),
    )


def _problems_of(path: PathRecord) -> Iterator[JudgedProblem]:
    roots = resolve(
        {detector: faults for detector in DETECTORS if (faults := list(detector(path)))}
    )
    for kind in KINDS if roots else ():
        by_volume = defaultdict(list)
        for root in (root for detector in kind.detectors for root in roots.get(detector, ())):
            by_volume[root.fault.volume].append(root)
        for group in by_volume.values():
            group.sort(key=lambda root: root.fault.span)
            followed = [event for root in group for event in root.followed]
            case = Case(path, [root.fault for root in group], followed, kind.lull_ns)
            description = kind.describe(case)
            if description:
                yield JudgedProblem(kind, case, description)
