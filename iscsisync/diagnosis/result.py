"""A capture's one story: its problems, and each occurrence as it stands once they are judged."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import Kind, Occurrence, frames_of
from iscsisync.common.spans import clusters, envelope
from iscsisync.diagnosis.events.wording import severity_of
from iscsisync.diagnosis.problems.judge import Judged, judge
from iscsisync.diagnosis.problems.paths import PathRecord

DOWNTIMES = (Code.OUTAGE, Code.MTU_BLACK_HOLE, Code.DOWNTIME)
_BLOCKAGES = {"outage": Code.OUTAGE, "mtu": Code.MTU_BLACK_HOLE}  # by cause
# These are logged for one kind of problem, and mean nothing apart from it.
_ONLY_AS_EVIDENCE = (Code.SLOW_DISK, Code.LOSS_WAIT, Code.PING_WAIT)


class Entry(NamedTuple):
    occurrence: Occurrence
    severity: Severity
    problem: Judged | None  # that it shows, or follows from


@dataclass(frozen=True, eq=False)
class Story:
    paths: list[PathRecord]
    problems: list[Judged]  # the verdict's first
    entries: list[Entry]


def story_of(occurrences: list[Occurrence], paths: list[PathRecord]) -> Story:
    problems = judge(paths)
    # These two are by the identity of an occurrence.
    showing = {
        id(one): problem
        for problem in problems
        for fault in problem.case.faults
        for one in fault.evidence
    }
    following = {id(one): problem for problem in problems for one in problem.case.followed}
    entries = [entry for problem in problems for entry in _downtimes(problem)]
    for one in occurrences:
        shown, code, severity = showing.get(id(one)), one.kind.code, severity_of(one)
        problem = shown or following.get(id(one))
        if (code in _ONLY_AS_EVIDENCE and not shown) or (
            shown and _BLOCKAGES.get(shown.kind.cause) is code
        ):
            continue
        # Only a problem is an error, and an outage that another problem explains is no second one.
        if (severity is Severity.ERROR and (not problem or code is Code.OUTAGE)) or (
            severity is Severity.NOTE and shown
        ):
            severity = Severity.WARNING
        entries.append(Entry(one, severity, problem))
    return Story(paths, problems, entries)


def _downtimes(problem: Judged) -> Iterator[Entry]:
    """Yield each time that a path was down, whole, in place of the blockages that began it."""
    code = _BLOCKAGES.get(problem.kind.cause)
    for faults in clusters(problem.case.faults, lambda fault: fault.span) if code else ():
        evidence = [one for fault in faults for one in fault.evidence]
        blocked = [one for one in evidence if one.code is code]
        first, span = (blocked or evidence)[0], envelope(fault.span for fault in faults)
        kind = first.kind if blocked else Kind(Code.DOWNTIME)
        frames = tuple(frames_of(blocked or evidence))
        whole = Occurrence(kind, span, frames, 1, span.length_ns, span.since_ns, first.place)
        yield Entry(whole, severity_of(whole), problem)
