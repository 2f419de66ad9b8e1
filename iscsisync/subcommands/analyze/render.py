"""`analyze` as one screen of text, or as CSV."""

import shlex
from collections import defaultdict
from collections.abc import Iterator, Sequence

from iscsisync.base import units
from iscsisync.base.text import count, printable
from iscsisync.dissection.observations import other_traffic
from iscsisync.report.formats import labelled, records_csv
from iscsisync.report.results import SchemeFigures
from iscsisync.report.schemes import comparison_table, conclusion
from iscsisync.subcommands.analyze.result import Analysis, Connection, Stream

_CONNECTION_LINES = 3
_NAME_WIDTH = 64
_CSV_STREAM_FIELDS = ("src", "dst", "sender", "bytes", "missing_bytes", "unframed_bytes", "pdus")
_OUTCOME_WORDS = {
    "no-answer": "got no answer",
    "aborted": "aborted",
    "gap": "cut off by a gap",
    "capture-end": "cut off by the end",
}


def analysis_csv(analysis: Analysis) -> str:
    """A row for each stream and scheme."""
    records = [
        {**vars(stream), "scheme": name, **vars(figures)}
        for stream in analysis.streams
        for name, figures in stream.schemes.items()
    ]
    return records_csv(
        records, (*_CSV_STREAM_FIELDS, "scheme", *SchemeFigures.__dataclass_fields__)
    )


def analysis_text(analysis: Analysis, arguments: Sequence[str]) -> str:
    """`arguments` name the capture and its filters, for the command to run next."""
    by_connection: defaultdict[int, list[Stream]] = defaultdict(list)
    for stream in analysis.streams:
        by_connection[stream.connection].append(stream)
    busiest = sorted(by_connection.values(), key=lambda streams: -sum(s.bytes for s in streams))
    lines = [
        *_holdings(analysis, busiest),
        labelled("Login", _negotiated(analysis.connections[busiest[0][0].connection], busiest[0])),
        *_pointers(analysis.streams),
        labelled("Loss", _losses(analysis)),
        *_commands(analysis),
    ]
    if analysis.findings:
        lines.append(
            labelled("Findings", "; ".join(finding.message for finding in analysis.findings))
        )
    schemes = analysis.totals.schemes
    unscored = analysis.totals.missing_bytes + analysis.totals.unframed_bytes
    patchy = 10 * unscored > analysis.totals.bytes
    ending = []
    if patchy:
        scored = units.percent(1 - unscored / analysis.totals.bytes)
        ending.append(
            f"Only {scored} of the bytes could be scored, so these figures are lower bounds."
        )
    if not analysis.totals.late_segments:
        ending.append(_no_loss(arguments))
    elif not patchy:
        ending.append(conclusion(schemes))
    return "\n".join([*lines, "", comparison_table(schemes), "", *ending]) + "\n"


def _holdings(analysis: Analysis, busiest: list[list[Stream]]) -> Iterator[str]:
    capture, totals = analysis.capture, analysis.totals
    held = f"{count(capture.packets, 'packet')} in {units.duration(capture.duration_s)}"
    yield labelled(
        "Capture", "; ".join([held + " (partial)" * capture.partial, *other_traffic(capture)])
    )
    yield labelled(
        "iSCSI",
        f"{count(len(busiest), 'connection')}, {count(totals.pdus, 'PDU')}, "
        f"{units.size(totals.bytes)}",
    )
    shown = busiest if len(busiest) <= _CONNECTION_LINES else busiest[: _CONNECTION_LINES - 1]
    for streams in shown:
        connection = analysis.connections[streams[0].connection]
        sizes = ", ".join(
            f"{units.size(s.bytes)} {'out' if s.sender == 'initiator' else 'in'}" for s in streams
        )
        yield labelled("", f"{connection.initiator} to {connection.target}: {sizes}")
    if more := len(busiest) - len(shown):
        yield labelled("", f"and {more:,} more; --format csv lists them all")


def _negotiated(connection: Connection, streams: list[Stream]) -> str:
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


def _pointers(streams: list[Stream]) -> Iterator[str]:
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


def _losses(analysis: Analysis) -> str:
    totals = analysis.totals
    network = "none"
    if totals.late_segments:
        share = units.percent(min(1, totals.late_segments / max(1, totals.segments)))
        inferred = ", inferred" * any(stream.arrivals != "observed" for stream in analysis.streams)
        network = f"{count(totals.late_segments, 'segment')} lost or reordered ({share}{inferred})"
    missing = f"{units.size(totals.missing_bytes)} missing" if totals.missing_bytes else "none"
    parts = [f"network: {network}", f"capture: {missing}"]
    parts += [f"snap length: {units.size(totals.snapped_bytes)} cut off"] * bool(
        totals.snapped_bytes
    )
    parts += [f"unframed: {units.size(totals.unframed_bytes)}"] * bool(totals.unframed_bytes)
    return "; ".join(parts)


def _commands(analysis: Analysis) -> Iterator[str]:
    summary = analysis.commands
    if not summary.count:
        return
    odd = ", ".join(
        f"{n:,} {_OUTCOME_WORDS[name]}"
        for name, n in summary.outcomes.items()
        if name in _OUTCOME_WORDS
    )
    bound = "at least" if "gap" in summary.outcomes else "up to"
    depth = f"{bound} {summary.max_queue_depth}" if summary.max_queue_depth else "unknown"
    trip = "unknown" if summary.round_trip_s is None else units.duration(summary.round_trip_s)
    yield labelled(
        "Commands",
        f"{summary.count:,}{f' ({odd})' * bool(odd)}; queue depth {depth}; round trip {trip}",
    )
    for label, latencies in (("Reads", summary.reads), ("Writes", summary.writes)):
        if latencies:
            p50, p90, p99, most = map(units.duration, list(vars(latencies).values())[1:])
            yield labelled(
                label, f"{latencies.count:,}; median {p50}, p90 {p90}, p99 {p99}, max {most}"
            )


def _no_loss(arguments: Sequence[str]) -> str:
    words = arguments if len(arguments) <= 8 else ["CAPTURE..."]
    advice = "No loss or reordering on the network, so nothing was buffered. To simulate some:"
    return f"{advice}\n  iscsisync simulate {printable(shlex.join(words))} --drop-rate 1%"
