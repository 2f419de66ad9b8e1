"""Sum the incidents up by their codes, as findings."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from iscsisync.base.events import FRAMES_KEPT, Severity
from iscsisync.base.text import count, first_few, frame_list
from iscsisync.diagnosis.incidents import CATALOGUE, Incident

_DETAILS_SHOWN = 3


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    count: int
    frames: list[int]  # the first few
    severity: str


def findings_of(incidents: Iterable[Incident]) -> list[Finding]:
    """Return the findings, the gravest first."""
    by_code: defaultdict[str, list[Incident]] = defaultdict(list)
    for incident in incidents:
        by_code[incident.code].append(incident)
    findings = [
        finding_of(by_code[code])
        for code, words in CATALOGUE.items()
        if words.noun and code in by_code
    ]
    return sorted(findings, key=lambda finding: -Severity[finding.severity.upper()])


def finding_of(incidents: list[Incident]) -> Finding:
    """Sum up those of one code. Where some are routine, the details shown are the others'."""
    words, total = CATALOGUE[incidents[0].code], total_count(incidents)
    severity = max(one.severity for one in incidents)
    gravest = [one for one in incidents if one.severity == severity]
    opening, routine = count(total, words.noun, words.plural), total - total_count(gravest)
    if routine:
        opening += f", {routine:,} of them routine"
    message = ": ".join(filter(None, (opening, details_of(gravest))))
    shown = frames_of(gravest)
    if shown:
        message += f" ({frame_list(shown)})"
    # Those of the gravest come first, so that routine ones cannot crowd them out.
    frames = sorted(list(dict.fromkeys(shown + frames_of(incidents)))[:FRAMES_KEPT])
    return Finding(incidents[0].code.value, message, total, frames, severity.name.lower())


def total_count(incidents: Iterable[Incident]) -> int:
    return sum(one.event.count for one in incidents)


def frames_of(incidents: Iterable[Incident]) -> list[int]:
    frames = {frame for one in incidents for frame in one.event.frames}
    return heapq.nsmallest(FRAMES_KEPT, frames)


def details_of(incidents: list[Incident]) -> str:
    """Return the commonest details of some incidents, each with how often it occurs."""
    alike: defaultdict[object, list[Incident]] = defaultdict(list)
    for incident in incidents:
        alike[incident.code, incident.event.kind.detail, incident.actor].append(incident)
    phrases = []
    for group in sorted(alike.values(), key=total_count, reverse=True):
        times, longest_ns = total_count(group), max(one.event.duration_ns for one in group)
        phrase = group[0].details(longest_ns, times)
        if phrase:
            phrases.append(f"{phrase} ({times:,})" if len(alike) > 1 and times > 1 else phrase)
    return first_few(phrases, _DETAILS_SHOWN, "; ")
