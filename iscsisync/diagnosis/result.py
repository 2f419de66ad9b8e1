"""The diagnosis of a capture: its problems, and each event with its final severity."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from iscsisync.common.codes import Code, Severity
from iscsisync.common.events import Event, Kind, frames_of
from iscsisync.common.spans import Span, clusters, envelope
from iscsisync.diagnosis.events.capture_quality import is_disordered
from iscsisync.diagnosis.events.wording import severity_of
from iscsisync.diagnosis.problems.judge import JudgedProblem, judge
from iscsisync.diagnosis.problems.paths import PathRecord

DOWNTIMES = (Code.OUTAGE, Code.MTU_BLACK_HOLE, Code.DOWNTIME)
_BLOCKAGES = {"outage": Code.OUTAGE, "mtu": Code.MTU_BLACK_HOLE}  # by cause
# These events are only evidence for one kind of problem, and are not shown without it.
_ONLY_AS_EVIDENCE = (Code.SLOW_DISK, Code.STALL, Code.LOSS_WAIT, Code.PING_WAIT)


class JudgedEvent(NamedTuple):
    event: Event
    severity: Severity
    problem: JudgedProblem | None  # the problem that the event shows, or follows from


@dataclass(frozen=True, eq=False)
class Diagnosis:
    paths: list[PathRecord]
    problems: list[JudgedProblem]  # most serious first
    entries: list[JudgedEvent]


def diagnosis_of(events: list[Event], paths: list[PathRecord]) -> Diagnosis:
    steps = [event.span for event in events if event.code is Code.CLOCK_STEP]
    problems = [problem for problem in judge(paths) if not _spans_a_bad_join(problem, steps)]
    # These two dictionaries are keyed by the `id` of an event.
    showing = {
        id(event): problem
        for problem in problems
        for fault in problem.case.faults
        for event in fault.evidence
    }
    following = {id(event): problem for problem in problems for event in problem.case.followed}
    entries = [entry for problem in problems for entry in _downtimes(problem)]
    # A change of latency is found in the series of commands, so no connection has logged it.
    found = (event for problem in problems for event in problem.case.find(Code.LATENCY_CHANGE))
    for event in (*events, *found):
        shown, code, severity = showing.get(id(event)), event.kind.code, severity_of(event)
        problem = shown or following.get(id(event))
        if (code in _ONLY_AS_EVIDENCE and not shown) or (
            shown and _BLOCKAGES.get(shown.kind.cause) is code
        ):
            continue
        # Only the events of a problem are errors. An outage that another problem explains is not.
        if (severity is Severity.ERROR and (not problem or code is Code.OUTAGE)) or (
            severity is Severity.NOTE and shown
        ):
            severity = Severity.WARNING
        entries.append(JudgedEvent(event, severity, problem))
    return Diagnosis(paths, problems, entries)


def _spans_a_bad_join(problem: JudgedProblem, steps: list[Span]) -> bool:
    """Return whether a problem may be an artefact of files that were joined out of order."""
    rests_on_times = problem.kind.cause in ("outage", "loss", "array", "host", "path")
    if not (steps and rests_on_times and is_disordered(problem.case.path.streams)):
        return False
    return any(step.overlaps(*span) for step in steps for span in problem.case.spans)


def _downtimes(problem: JudgedProblem) -> Iterator[JudgedEvent]:
    """Yield one event per downtime of a path, in place of the blockages that began it."""
    code = _BLOCKAGES.get(problem.kind.cause)
    for faults in clusters(problem.case.faults, lambda fault: fault.span) if code else ():
        evidence = [event for fault in faults for event in fault.evidence]
        blocked = [event for event in evidence if event.code is code]
        first, span = (blocked or evidence)[0], envelope(fault.span for fault in faults)
        kind = first.kind if blocked else Kind(Code.DOWNTIME)
        frames = tuple(frames_of(blocked or evidence))
        whole = Event(kind, span, frames, 1, span.length_ns, span.since_ns, first.place)
        yield JudgedEvent(whole, severity_of(whole), problem)
