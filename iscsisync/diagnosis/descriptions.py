"""Put problems and findings into words. The same problem on many hosts gets one paragraph."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from iscsisync.capture.merge import Origins
from iscsisync.common.codes import FINDING_CODES, Code, Severity
from iscsisync.common.events import FRAMES_KEPT, frames_of, span_of, total_times
from iscsisync.common.period import dated
from iscsisync.common.spans import Span, SpanIndex, envelope
from iscsisync.common.text import count, frame_list
from iscsisync.diagnosis.display_filter import DisplayFilter
from iscsisync.diagnosis.events.wording import details_of
from iscsisync.diagnosis.problems.judge import JudgedProblem
from iscsisync.diagnosis.result import JudgedEvent

_A_MOMENT_NS = 10**7  # an ICMP error comes this soon after the packet that it is about
_MANY_HOSTS = 3


@dataclass(frozen=True)
class Problem:
    """One fault in one place. Field names are the JSON keys of docs/json.md."""

    cause: str
    code: str
    initiator: str
    target: str
    lun: int | None
    message: str
    advice: str
    frames: list[int]
    time: float
    duration_s: float  # not counting the healthy time between its faults
    end_time: float
    proven: bool  # if false, the message gives a second possible explanation
    clock: str | None  # `time` as ISO 8601; None if the capture has no times
    # with several files, the file that holds the first frame, and its number there
    file: str | None
    file_frame: int | None


@dataclass(frozen=True)
class Paragraph:
    """The text that a report shows for one problem, or for the same problem on many hosts."""

    cause: str
    text: str
    problems: list[int]  # the problems' numbers, counted from 1


def problem_of(judged: JudgedProblem, display_filter: DisplayFilter) -> Problem:
    """Return a problem in words."""
    kind, case, description = judged.kind, judged.case, judged.description
    whole, frames = envelope(case.spans), frames_of(description.shown or case.evidence)
    moment = display_filter.clock(whole.since_ns) if display_filter.reader.has_times else None
    origin = display_filter.reader.origins.of(frames[0]) if frames else None
    origins = display_filter.reader.origins
    frames = origins.all_shown(frames)
    when = [
        _seconds(whole, display_filter.reader.first_ns or 0),
        dated(moment) if moment else "",
        frame_list(frames, 2),
    ]
    where = f"; it starts in {os.path.basename(origin[0])}, frame {origin[1]}" if origin else ""
    if origin and origins.are_own:
        where = f" of {os.path.basename(origin[0])}"
    sentences = [
        f"{description.what} ({', '.join(filter(None, when))}{where}).",
        *_signals(judged),
        *description.more,
    ]
    return Problem(
        cause=kind.cause,
        code=kind.code,
        initiator=case.path.host_name,
        target=str(case.path.portal),
        lun=case.lun,
        message=" ".join(sentences),
        advice=f"Check {description.check}.",
        frames=frames,
        time=whole.since_ns / 10**9,
        duration_s=case.length_ns / 10**9,
        end_time=whole.until_ns / 10**9,
        proven=description.is_proven,
        clock=moment.isoformat(timespec="microseconds") if moment else None,
        file=origin[0] if origin else None,
        file_frame=origin[1] if origin else None,
    )


def paragraphs_of(judged: list[JudgedProblem], problems: list[Problem]) -> list[Paragraph]:
    """Return one paragraph per problem, but only one for the same problem on many hosts."""
    alike: dict[str, list[int]] = {}
    for index, problem in enumerate(judged):
        alike.setdefault(problem.description.of_many, []).append(index)
    paragraphs = []
    for of_many, indices in alike.items():
        hosts = len({problems[index].initiator for index in indices})
        for own in [indices] if hosts >= _MANY_HOSTS else [[index] for index in indices]:
            first = problems[own[0]]
            opening = f"{hosts:,} hosts {of_many}. One of them: " if len(own) > 1 else ""
            text = f"{opening}{first.message} {first.advice}"
            paragraphs.append(Paragraph(first.cause, text, [index + 1 for index in own]))
    return sorted(paragraphs, key=lambda paragraph: paragraph.problems[0])


def _signals(judged: JudgedProblem) -> Iterator[str]:
    """Yield a sentence for the pause frames and the ICMP errors at the time of a problem."""
    case = judged.case
    for code, opening in ((Code.FLOW_CONTROL, "Meanwhile"), (Code.ICMP_ERROR, "ICMP said")):
        index = SpanIndex(case.path.find(code), span_of)
        spans = (Span(since_ns, until_ns + _A_MOMENT_NS) for since_ns, until_ns in case.spans)
        signals = dict.fromkeys(event for span in spans for event in index.overlapping(span))
        if signals and judged.kind.cause not in ("errors", "corruption"):
            yield f"{opening} {details_of(signals)}."


def _seconds(span: Span, start_ns: int) -> str:
    """Return the seconds into the capture, as `--from` takes them."""
    since, until = (f"{(time_ns - start_ns) / 10**9:.2f}" for time_ns in span)
    return f"at {since} s" if since == until else f"from {since} to {until} s"


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    count: int
    frames: list[int]  # the first few frames
    severity: str


def findings_of(entries: Iterable[JudgedEvent], origins: Origins) -> list[Finding]:
    """Return one finding per event code, the most severe first."""
    by_code: defaultdict[str, list[JudgedEvent]] = defaultdict(list)
    for entry in entries:
        by_code[entry.event.kind.code].append(entry)
    findings = [_finding(by_code[code], origins) for code in FINDING_CODES if code in by_code]
    return sorted(findings, key=lambda finding: -Severity[finding.severity.upper()])


def _finding(entries: list[JudgedEvent], origins: Origins) -> Finding:
    """Sum up the events of one code. The details come from the most severe of them."""
    every, severity = [entry.event for entry in entries], max(entry.severity for entry in entries)
    gravest = [entry.event for entry in entries if entry.severity == severity]
    code, total = every[0].code, total_times(every)
    opening = count(total, code.noun, code.plural)
    routine = total_times(entry.event for entry in entries if entry.severity is Severity.NOTE)
    if 0 < routine < total:
        opening += f", {routine:,} of them routine"
    message = ": ".join(filter(None, (opening, details_of(gravest))))
    shown = frames_of(gravest)
    if shown:
        origin = origins.of(shown[0]) if origins.are_own else None
        file = f" of {os.path.basename(origin[0])}" if origin else ""
        message += f" ({frame_list(origins.all_shown(shown))}{file})"
    # The frames of the most severe events come first, so that routine ones cannot displace them.
    frames = sorted(origins.all_shown(list(dict.fromkeys(shown + frames_of(every)))[:FRAMES_KEPT]))
    return Finding(every[0].code.value, message, total, frames, severity.name.lower())
