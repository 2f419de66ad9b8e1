"""Put the page together. All text is escaped here, since much of it comes from the wire."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template

from iscsisync.base import units
from iscsisync.base.errors import ParameterError
from iscsisync.base.files import atomic_write
from iscsisync.base.period import clock
from iscsisync.base.text import count, printable
from iscsisync.diagnosis.catalogue import in_words
from iscsisync.report.commands import largest_part, status_words
from iscsisync.report.rows import Row
from iscsisync.report.verdict import Verdict
from iscsisync.subcommands.analyze.page.charts import figure
from iscsisync.subcommands.analyze.page.data import PageData
from iscsisync.subcommands.analyze.render import compared, filters, losses
from iscsisync.subcommands.analyze.result import Analysis

_MOST_ROWS = 20  # of volumes, and of filters for connections


def check_library() -> None:
    """Before any work starts."""
    if find_spec("plotly") is None:
        raise ParameterError("--html needs plotly, the extra [plot]: pip install plotly")


def write_page(analysis: Analysis, page: PageData, name: str, path: Path) -> None:
    from plotly.offline import get_plotlyjs

    template = Template(files(__package__).joinpath("page.html").read_text("utf-8"))
    text = template.substitute(
        name=_text(os.path.basename(name)),
        holdings=_text(_holdings(analysis)),
        severity=_colour(analysis),
        filters=f'<p id="filters"><b>Filtered:</b> {_text(filters(analysis))}</p>'
        if analysis.selection
        else "",
        verdict=_verdict(analysis.verdict),
        problems=_problems(analysis),
        losses="<br>".join(
            map(
                _text,
                [losses(analysis), *(f"Compared {compared(one)}" for one in analysis.comparisons)],
            )
        ),
        shares=_shares(analysis.commands.time_shares),
        sections="\n".join(_sections(analysis, page)),
        figure=json.dumps(figure(analysis, page), separators=(",", ":")).replace("<", "\\u003c"),
        library=get_plotlyjs(),
    )
    with atomic_write(path) as file:
        file.write(text.encode())


def _colour(analysis: Analysis) -> str:
    """Return the class of the verdict. Only a whole capture with no fault is green."""
    if analysis.verdict.fault:
        return "error"
    return "partial" if analysis.selection else "note"


def _text(value: object) -> str:
    return escape(printable("-" if value is None else str(value)))


def _holdings(analysis: Analysis) -> str:
    capture, commands = analysis.capture, analysis.commands
    errors = commands.failed - commands.routine_failures
    routine = (
        f", {count(commands.routine_failures, 'routine refusal')}"
        if commands.routine_failures
        else ""
    )
    shown = "shown are " if analysis.selection else ""
    start = clock(round((capture.start_time or 0) * 1e9))
    return (
        f"{count(capture.packets, 'packet')} in {units.duration(capture.duration_s)} from "
        f"{start:%Y-%m-%d %H:%M:%S %z}; {shown}{count(len(analysis.connections), 'connection')}; "
        f"{count(commands.count, 'command')}, {errors:,} failed{routine}"
    )


def _shares(shares: dict[str, float]) -> str:
    labels = {part: f"{part} {share:.0%}" for part, share in shares.items() if share >= 0.005}
    bars = "".join(
        f'<div class="{part}" style="width:{shares[part]:.2%}" title="{label}">{label}</div>'
        for part, label in labels.items()
    )
    legend = f'<p class="faint">{", ".join(labels.values())}</p>'
    return f'<h2>Where the time went</h2><div id="shares">{bars}</div>{legend}' if bars else ""


def _table(
    title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], cell: str = "{}"
) -> str:
    """`cell` wraps the text of the last column. With no rows there is no table."""
    lines = [
        "".join(f"<td>{_text(value)}</td>" for value in row[:-1])
        + f"<td>{cell.format(_text(row[-1]))}</td>"
        for row in rows
    ]
    head = "".join(f"<th>{header}</th>" for header in headers)
    body = "".join(f"<tr>{line}</tr>\n" for line in (head, *lines))
    return f"<h2>{title}</h2><table>\n{body}</table>" if lines else ""


def _sections(analysis: Analysis, page: PageData) -> Iterator[str]:
    start_s, failed = analysis.capture.start_time or 0, analysis.commands.failed
    yield _table(
        "Findings", ("severity", "finding"), ((f.severity, f.message) for f in analysis.findings)
    )
    yield _commands("The slowest commands", page.slowest, start_s)
    some = f": the first {len(page.failed)} of {failed:,}" if failed > len(page.failed) else ""
    yield _commands(f"Failed commands, the routine ones last{some}", page.failed, start_s)
    yield _volumes(analysis)
    yield _schemes(analysis)
    yield _table(
        "Wireshark filters", ("for", "filter"), _filters(analysis, page), "<code>{}</code>"
    )
    yield _events(page)
    yield _table(
        "What is uncertain",
        ("code", "warning"),
        ((w.code, w.message) for w in analysis.warnings[:_MOST_ROWS]),
    )


def _duration(seconds: float | None) -> str | None:
    return None if seconds is None else units.duration(seconds)


def _problems(analysis: Analysis) -> str:
    rows = [
        (number, one.cause, one.initiator, one.target, one.lun, one.message, one.advice)
        for number, one in enumerate(analysis.problems, 1)
    ]
    headers = ("", "cause", "host", "portal", "LUN", "what happened", "advice")
    return _table("Problems", headers, rows) if len(rows) > 1 else ""


def _verdict(verdict: Verdict) -> str:
    if verdict.fault:
        return f"<b>Verdict: {verdict.cause}.</b> {_text(verdict.message)}"
    opening, stop, rest = verdict.message.partition(".")
    return f"<b>{_text(opening + stop)}</b>{_text(rest)}"


def _commands(title: str, rows: list[Row], start_s: float) -> str:
    what = ("initiator", "LUN", "operation", "LBA", "bytes")
    headers = ("frame", "second", *what, "total", "mostly", "status")
    cells = (
        (
            *(row["frame"], f"{row['time'] - start_s:.6f}"),
            *(row[name.lower()] for name in what),
            *(_duration(row["total_s"]), largest_part(row), status_words(row)),
        )
        for row in rows
    )
    return _table(title, headers, cells)


def _volumes(analysis: Analysis) -> str:
    rows = (
        (
            *(one.initiator, one.target, one.lun, f"{one.commands:,}", units.size(one.bytes)),
            *(_duration(one.p50_s), _duration(one.p99_s), f"{one.failed - one.routine_failures:,}"),
        )
        for one in analysis.volumes[:_MOST_ROWS]
    )
    return _table(
        "Volumes", ("host", "target", "LUN", "commands", "moved", "median", "p99", "failed"), rows
    )


def _schemes(analysis: Analysis) -> str:
    rows = (
        (
            *(name, units.size(one.direct_bytes), units.size(one.buffered_bytes)),
            units.percent(one.buffered_share),
            *map(units.size, (one.peak_buffer_bytes, one.shared_peak_bytes, one.overhead_bytes)),
        )
        for name, one in analysis.totals.schemes.items()
    )
    return _table(
        "Schemes",
        ("scheme", "direct", "buffered", "share", "peak", "shared peak", "overhead"),
        rows,
    )


def _events(page: PageData) -> str:
    some = f": the gravest {len(page.events)} of {page.all_events:,}"
    rows = (
        (
            f"{clock(one.span.since_ns):%H:%M:%S.%f}"[:-3],
            *(next(iter(one.frames), None), one.place and one.place.initiator),
            *(severity.name.lower(), in_words(one)),
        )
        for one, severity, _ in page.events
    )
    title = f"Events{some}" if page.all_events > len(page.events) else "Events"
    return _table(title, ("clock", "frame", "initiator", "severity", "event"), rows)


def _filters(analysis: Analysis, page: PageData) -> Iterator[tuple[str, str]]:
    named = {
        "the verdict": analysis.verdict.frames,
        **{f"problem {n}": one.frames for n, one in enumerate(analysis.problems[1:_MOST_ROWS], 2)},
        **{one.code: one.frames for one in analysis.findings if one.severity != "note"},
        "the slowest commands": [row["frame"] for row in page.slowest],
        "failed commands": [row["frame"] for row in page.failed],
    }
    for name, frames in named.items():
        if frames:
            yield name, f"frame.number in {{{', '.join(map(str, sorted(frames)))}}}"
    for connection in analysis.connections[:_MOST_ROWS]:
        host, _, port = connection.initiator.rpartition(":")
        field = "ipv6.addr" if host.startswith("[") else "ip.addr"
        yield connection.initiator, f"{field} == {host.strip('[]')} && tcp.port == {port}"
