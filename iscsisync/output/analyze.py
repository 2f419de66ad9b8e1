"""Render `analyze` as text or CSV."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from iscsisync.common import units
from iscsisync.common.addresses import Endpoint
from iscsisync.common.text import count, first_few, printable
from iscsisync.diagnosis.descriptions import Paragraph
from iscsisync.diagnosis.problems.network import lost_of
from iscsisync.diagnosis.verdict import is_mostly_unproven
from iscsisync.iscsi.header import SENDERS
from iscsisync.output.comparison import scheme_section
from iscsisync.output.formats import labelled, paragraph, records_csv
from iscsisync.output.schemes import scheme_table
from iscsisync.pipeline.capture_summary import other_traffic
from iscsisync.placement.figures import SchemeFigures
from iscsisync.workflows.analyze.analyser import AnalysisRun
from iscsisync.workflows.analyze.result import (
    Analysis,
    CaptureComparison,
    ConnectionSummary,
    StreamSummary,
    Volume,
)

_VOLUMES_SHOWN = _FINDINGS_SHOWN = 3
_NAME_WIDTH, _SHORT_NAME_WIDTH, _PROBLEMS_SHOWN = 64, 24, 3
_CSV_STREAM_FIELDS = ("src", "dst", "sender", "bytes", "missing_bytes", "unframed_bytes", "pdus")
_OUTCOME_WORDS = {
    "no-answer": "got no answer",
    "aborted": "aborted",
    "rejected": "rejected",
    "interrupted": "interrupted",
    "gap": "cut off by a gap",
    "capture-end": "cut off by the end",
}


def analysis_csv(analysis: Analysis) -> str:
    """Return CSV with one row per stream and scheme."""
    records = [
        {**vars(stream), "scheme": name, **vars(figures)}
        for stream in analysis.streams
        for name, figures in stream.schemes.items()
    ]
    return records_csv(
        records, (*_CSV_STREAM_FIELDS, "scheme", *SchemeFigures.__dataclass_fields__)
    )


def analysis_text(run: AnalysisRun, arguments: Sequence[str]) -> str:
    """Return the text report. `arguments` name the capture and filters, for suggested commands."""
    analysis = run.analysis
    verdict = "\n".join(_verdict(analysis, run.paragraphs))
    if not analysis.streams:
        return verdict + "\n"
    by_connection: defaultdict[int, list[StreamSummary]] = defaultdict(list)
    for stream in analysis.streams:
        by_connection[stream.connection].append(stream)
    busiest = sorted(by_connection.values(), key=lambda streams: -sum(s.bytes for s in streams))
    worst = _worst_first(run, busiest)[0]
    section = scheme_section(analysis, arguments)
    schemes = [
        paragraph(section.opening),
        scheme_table(section.rows, section.headers) if section.rows else "",
        paragraph(section.conclusion),
        f"  {section.command}",
    ]
    details = [
        _capture_summary(analysis),
        labelled("Login", _negotiated(analysis.connections[worst[0].connection], worst)),
        *_pointers(analysis.streams),
        *(labelled("Compared", compared(pair)) for pair in analysis.comparisons[:_PROBLEMS_SHOWN]),
        labelled("Loss", losses(analysis)),
        *_commands(analysis),
        *_workload(analysis),
        *(
            labelled("Limit", limit.message)
            for limit in analysis.limits[:1]
            if limit.code != "link" and limit.message not in analysis.verdict.message
        ),
        *_volumes(analysis, _VOLUMES_SHOWN),
        *_findings(analysis),
    ]
    return "\n\n".join([verdict, "\n".join(filter(None, schemes)), "\n".join(details)]) + "\n"


def _verdict(analysis: Analysis, paragraphs: list[Paragraph]) -> Iterator[str]:
    verdict = analysis.verdict
    yield labelled(
        "Verdict", f"{verdict.message} [{verdict.cause}]" if verdict.fault else verdict.message
    )
    for other in paragraphs[1:_PROBLEMS_SHOWN]:
        yield labelled("Also", f"{other.text} [{other.cause}]")
    if rest := sum(len(paragraph.problems) for paragraph in paragraphs[_PROBLEMS_SHOWN:]):
        yield labelled(
            "Also", f"{count(rest, 'more problem')}; --format json and --html list them all"
        )
    if analysis.selection:
        yield labelled("Filtered", filters(analysis))


def filters(analysis: Analysis) -> str:
    """Return a line that says which filters were given, and what they do not affect."""
    selection = analysis.selection
    if not selection:
        return ""
    words = selection.in_words(analysis.capture.start_time or 0)
    return f"only {words}" + (
        "; bytes, loss and schemes are those of all LUNs" if selection.luns else ""
    )


def _worst_first(
    run: AnalysisRun, connections: list[list[StreamSummary]]
) -> list[list[StreamSummary]]:
    """Sort connections so that the paths with problems come first, in the problems' order."""
    ranks: dict[tuple[int, Endpoint], int] = {}
    for rank, problem in enumerate(run.problems):
        ranks.setdefault((problem.case.path.host, problem.case.path.portal), rank)

    def rank_of(streams: list[StreamSummary]) -> tuple[int, bool]:
        index = streams[0].connection
        initiator, portal = run.endpoints[index]
        rank = ranks.get((initiator.address, portal))
        if rank is None:
            return len(run.problems), True
        # Of several targets behind the portal, the problem's own target comes first.
        name = (run.analysis.connections[index].login or {}).get("TargetName")
        return rank, name not in run.problems[rank].target_names

    return sorted(connections, key=rank_of)


def _findings(analysis: Analysis) -> Iterator[str]:
    """Yield the findings that are warnings. Errors belong to problems, and notes are routine."""
    warnings = [finding for finding in analysis.findings if finding.severity == "warning"]
    for index, finding in enumerate(warnings[:_FINDINGS_SHOWN]):
        yield labelled("" if index else "Findings", finding.message)
    if rest := warnings[_FINDINGS_SHOWN:]:
        yield labelled(
            "", f"also: {first_few([finding.code for finding in rest], 2)}; see `events`"
        )


def _used(analysis: Analysis) -> list[Volume]:
    """Return the volumes, except the LUNs that were only probed."""
    return [
        volume
        for volume in analysis.volumes
        if volume.bytes or volume.failed > volume.routine_failures
    ]


def _rates(commands_per_s: float | None, bytes_per_s: float | None) -> list[str]:
    if commands_per_s is None or bytes_per_s is None:
        return []
    rate = f"{commands_per_s:,.0f}" if commands_per_s >= 10 else f"{commands_per_s:.2g}"
    return [f"{rate} cmd/s", f"{units.size(bytes_per_s)}/s"]


def usual_size(volume: Volume) -> str:
    """Return a volume's commonest I/O size, with its share if there are other sizes."""
    size, number = max(volume.io_sizes.items(), key=lambda pair: pair[1])
    share = number / sum(volume.io_sizes.values())
    return units.size(int(size)) + (f" ({share:.0%})" if share < 0.995 else "")


def _workload(analysis: Analysis) -> Iterator[str]:
    """Yield the rates, and the profile too if there is just one volume."""
    figures = _rates(analysis.commands.commands_per_s, analysis.commands.bytes_per_s)
    volumes = _used(analysis)
    if len(volumes) == 1 and volumes[0].io_sizes:
        (volume,) = volumes
        shares = {"reads": volume.read_share, "sequential": volume.sequential_share}
        if (volume.aligned_share or 0) < 0.995:
            shares["aligned"] = volume.aligned_share
        figures += [
            usual_size(volume),
            *(f"{s:.0%} {name}" for name, s in shares.items() if s is not None),
        ]
    if figures and volumes:
        yield labelled("Workload", ", ".join(figures))


def _volumes(analysis: Analysis, most: int) -> Iterator[str]:
    """Yield a line for each of the worst volumes."""
    volumes = _used(analysis)
    several_targets = len({volume.target for volume in volumes}) > 1
    hosts = hosts_of(volumes)
    for index, volume in enumerate(volumes[:most] if len(volumes) > 1 else ()):
        target = f" {_short_name(volume.target)}" if several_targets else ""
        figures = _rates(volume.commands_per_s, volume.bytes_per_s)
        if volume.p50_s is not None:
            figures.append(f"median {units.duration(volume.p50_s)}")
        if errors := volume.failed - volume.routine_failures:
            figures.append(f"{errors:,} failed")
        label = "" if index else "Volumes"
        if index == 1 and len(volumes) > most:
            label = f"(of {len(volumes):,})"
        yield labelled(label, f"{hosts[index]}{target} LUN {volume.lun}: {', '.join(figures)}")


def hosts_of(volumes: list[Volume]) -> list[str]:
    """Return the address of each volume's host, or its name if several have that address."""
    hosts = {(volume.initiator, volume.initiator_name) for volume in volumes}
    at_address = Counter(address for address, _ in hosts)
    return [
        _short_name(volume.initiator_name)
        if volume.initiator_name and at_address[volume.initiator] > 1
        else volume.initiator
        for volume in volumes
    ]


def _short_name(target: str) -> str:
    """Shorten an iSCSI name to its distinctive end. A portal is returned whole."""
    if not target.startswith(("iqn.", "eui.", "naa.")):
        return target
    name = target.partition(":")[2] or target
    return name if len(name) <= _SHORT_NAME_WIDTH else "..." + name[3 - _SHORT_NAME_WIDTH :]


def _capture_summary(analysis: Analysis) -> str:
    capture, totals = analysis.capture, analysis.totals
    held = f"{count(capture.packets, 'packet')} in {units.duration(capture.duration_s)}"
    if analysis.selection:
        held += ", before the filters"
    if capture.partial:
        held += " (partial)"
    iscsi = (
        f"{count(len(analysis.connections), 'connection')}, {count(totals.pdus, 'PDU')}, "
        f"{units.size(totals.bytes)}"
    )
    return labelled("Capture", "; ".join([held, iscsi, *other_traffic(capture)]))


def _negotiated(connection: ConnectionSummary, streams: list[StreamSummary]) -> str:
    keys, digests = connection.login or {}, []
    for kind in ("header", "data"):
        known = {getattr(stream, f"{kind}_digest") for stream in streams} - {None}
        if known != {False}:
            digests.append(f"{kind} digest{'' if known else ' unknown'}")
    intervals = " and ".join(
        map(str, sorted({s.marker_interval for s in streams if s.marker_interval}))
    )
    markers = f"markers every {intervals} bytes" if intervals else "no markers"
    name = keys.get("TargetName") or keys.get("SessionType") or "seen"
    name = name if len(name) <= _NAME_WIDTH else name[: _NAME_WIDTH - 3] + "..."
    name = "not in the capture" if connection.login is None else name
    return f"{name}; {', '.join(digests) or 'no digests'}, {markers}"


def _pointers(streams: list[StreamSummary]) -> Iterator[str]:
    using = [(stream, stream.urgent_pointers) for stream in streams if stream.urgent_pointers]
    if using:
        stream, urgent = max(using, key=lambda pair: pair[0].bytes)
        convention = {"bsd": "BSD", "rfc1122": "RFC 1122"}.get(
            urgent.convention or "", urgent.convention or "unknown"
        )
        yield labelled(
            "Urgent",
            f"the {stream.sender} announces {urgent.announced_pdus:,} of "
            f"{count(stream.pdus, 'PDU')} "
            f"({units.percent(urgent.announced_share)}), {convention} convention; "
            f"the draft's bit test would misjudge {urgent.draft_test_misjudged:,}",
        )


def compared(comparison: CaptureComparison) -> str:
    """Return a sentence on two compared captures, and what was lost between them."""
    host, array = map(os.path.basename, (comparison.at_initiator, comparison.at_target))
    if host == array:
        host, array = comparison.at_initiator, comparison.at_target
    return printable(
        f"{host} (nearer the host) with {array} (nearer the array), over "
        f"{units.duration(comparison.duration_s)}; lost between them: "
        f"{count(comparison.lost_from_target, 'segment')} from the target, "
        f"{comparison.lost_from_initiator:,} from the initiator"
    )


def losses(analysis: Analysis) -> str:
    """Return sentences on what the network lost in each direction, and what the capture lacks."""
    totals, lost, sent = analysis.totals, Counter[str](), Counter[str]()
    for stream in analysis.streams:
        lost[stream.sender] += stream.lost_segments
        sent[stream.sender] += stream.wire_segments
    sentences = []
    if totals.lost_segments:
        first, other = sorted(SENDERS, key=lambda end: -lost[end])
        rest = lost_of(lost[other], sent[other]) if lost[other] else "none"
        sentences.append(
            f"The network lost {lost_of(lost[first], sent[first])} from the {first}, "
            f"and {rest} from the {other}."
        )
    if totals.reordered_segments:
        sentences.append(
            f"{count(totals.reordered_segments, 'segment was', 'segments were')} reordered."
        )
    untold = totals.late_segments - totals.lost_segments - totals.reordered_segments
    if untold > 0:
        sentences.append(f"{count(untold, 'segment was', 'segments were')} lost or reordered.")
    if totals.retransmitted_segments and not sentences:
        sentences.append(
            f"{count(totals.retransmitted_segments, 'segment was', 'segments were')} sent again."
        )
    if totals.undelivered_bytes:
        sentences.append(f"{units.size(totals.undelivered_bytes)} was never delivered.")
    sentences = sentences or ["No network loss was seen."]
    missing = totals.missing_bytes - totals.undelivered_bytes
    sentences.append(f"The capture missed {units.size(missing) if missing else 'no data'}.")
    if totals.snapped_bytes:
        sentences.append(f"The snap length cut off {units.size(totals.snapped_bytes)}.")
    if totals.unframed_bytes:
        sentences.append(f"{units.size(totals.unframed_bytes)} is in no known PDU.")
    return " ".join(sentences)


def _commands(analysis: Analysis) -> Iterator[str]:
    summary = analysis.commands
    if not summary.count:
        return
    errors = summary.failed - summary.routine_failures
    odd = [f"{errors:,} failed"] if errors else []
    if errors and summary.routine_failures:
        odd.append(count(summary.routine_failures, "routine refusal"))
    odd += [
        f"{n:,} {_OUTCOME_WORDS[name]}"
        for name, n in summary.outcomes.items()
        if name in _OUTCOME_WORDS
    ]
    bound = "at least" if "gap" in summary.outcomes else "up to"
    depth = f"{bound} {summary.max_queue_depth}" if summary.max_queue_depth else "unknown"
    trip = "unknown" if summary.round_trip_s is None else units.duration(summary.round_trip_s)
    details = f" ({', '.join(odd)})" if odd else ""
    yield labelled(
        "Commands", f"{summary.count:,}{details}; queue depth {depth}; round trip {trip}"
    )
    for label, times in (
        ("Reads", summary.reads),
        ("Writes", summary.writes),
        ("Flushes", summary.flushes),
    ):
        if times:
            p50, p90, p99, most = map(
                units.duration, (times.p50_s, times.p90_s, times.p99_s, times.max_s)
            )
            bounds = (
                f"; {times.lower_bounds:,} of them may have taken longer"
                if times.lower_bounds
                else ""
            )
            yield labelled(
                label,
                f"{times.count:,} served; median {p50}, p90 {p90}, p99 {p99}, max {most}{bounds}",
            )
    shares = sorted(summary.time_shares.items(), key=lambda pair: -pair[1])
    if shown := [f"{part} {share:.0%}" for part, share in shares if share >= 0.005]:
        if is_mostly_unproven(shares[0][0], summary.time_shares, summary.unproven_share):
            shown[0] += " (or a queue on the way)"
        yield labelled("Time", ", ".join(shown))
