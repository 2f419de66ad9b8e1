"""Sum the occurrences up by their codes, as findings."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from iscsisync.common.events import FRAMES_KEPT, Severity, frames_of, total_times
from iscsisync.common.text import count, frame_list
from iscsisync.diagnosis.events.wording import CATALOGUE, details_of
from iscsisync.diagnosis.result import Entry


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    count: int
    frames: list[int]  # the first few
    severity: str


def findings_of(entries: Iterable[Entry]) -> list[Finding]:
    """Return the findings, the gravest first."""
    by_code: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        by_code[entry.occurrence.kind.code].append(entry)
    findings = [
        _finding(by_code[code])
        for code, words in CATALOGUE.items()
        if words.is_finding and code in by_code
    ]
    return sorted(findings, key=lambda finding: -Severity[finding.severity.upper()])


def _finding(entries: list[Entry]) -> Finding:
    """Sum up the entries of one code. Where some are routine, the details shown are the others'."""
    every, severity = [one.occurrence for one in entries], max(one.severity for one in entries)
    gravest = [one.occurrence for one in entries if one.severity == severity]
    words, total = CATALOGUE[every[0].code], total_times(every)
    opening = count(total, words.noun, words.plural)
    routine = total_times(one.occurrence for one in entries if one.severity is Severity.NOTE)
    if 0 < routine < total:
        opening += f", {routine:,} of them routine"
    message = ": ".join(filter(None, (opening, details_of(gravest))))
    shown = frames_of(gravest)
    if shown:
        message += f" ({frame_list(shown)})"
    # The frames of the gravest come first, so that routine ones cannot crowd them out.
    frames = sorted(list(dict.fromkeys(shown + frames_of(every)))[:FRAMES_KEPT])
    return Finding(every[0].code.value, message, total, frames, severity.name.lower())
