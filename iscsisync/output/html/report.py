"""Put the page together. All text is escaped here, since much of it comes from the wire."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template

from iscsisync.common import units
from iscsisync.common.addresses import ip_address_of
from iscsisync.common.errors import ParameterError
from iscsisync.common.files import atomic_write
from iscsisync.common.period import clock, dated, zone_of
from iscsisync.common.text import count, printable
from iscsisync.diagnosis.events.wording import in_words
from iscsisync.diagnosis.verdict import Verdict
from iscsisync.output.analyze import about_schemes, compared, filters, hosts_of, losses, usual_size
from iscsisync.output.html.charts import POOLED, figure
from iscsisync.output.html.parts import MOST_PARTS, Part, first_shown, parts_of, paths_worst_first
from iscsisync.output.listings import largest_part, status_words
from iscsisync.workflows.analyze.analyser import AnalysisRun
from iscsisync.workflows.analyze.chart_data import PageData
from iscsisync.workflows.analyze.result import Analysis
from iscsisync.workflows.listings.rows import Row

_MOST_ROWS = 20  # of a table that may be long
_OF_THE_TIME = (
    "Of all the commands' time. The <b>array</b> is the storage system, or target, and the "
    "<b>host</b> its client. A <b>path</b> is the network from one host's address to one of the "
    "array's portals; time there is round trips and bytes on the wire. <b>Loss</b> is waiting for "
    "lost segments to be sent again."
)
_OF_THE_SCHEMES = (
    "When a segment is lost, a network card must hold what follows until it knows where that "
    "belongs. Each scheme is a way to find the next iSCSI header sooner: the table has the bytes "
    "that would go straight to their place, those that would wait, and the most memory that takes, "
    "on one connection and on all into one receiver. iSCSI today is <b>length-only</b>; "
    "<b>in-order</b> and <b>ideal</b> are the worst and the best that can be done."
)


def check_library() -> None:
    """Before any work starts."""
    if find_spec("plotly") is None:
        raise ParameterError("--html needs plotly, the extra [plot]: pip install plotly")


def write_page(run: AnalysisRun, page: PageData, name: str, path: Path) -> None:
    from plotly.offline import get_plotlyjs

    template = Template(files(__package__).joinpath("report.html").read_text("utf-8"))
    analysis = run.analysis
    parts = parts_of(analysis, page)
    text = template.substitute(
        name=escape(printable(os.path.basename(name))),
        holdings=_text(_holdings(analysis, page)),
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
        paths=_paths(analysis),
        choice=_choice(parts, first_shown(analysis, parts)),
        sections="\n".join(_sections(run, page)),
        figure=json.dumps(figure(analysis, page, parts), separators=(",", ":")).replace(
            "<", "\\u003c"
        ),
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
    """Return a value as HTML, in which what stands between backticks is code."""
    return re.sub(
        r"`([\w -]+)`", r"<code>\1</code>", escape(printable("-" if value is None else str(value)))
    )


def _holdings(analysis: Analysis, page: PageData) -> str:
    capture, commands = analysis.capture, analysis.commands
    errors = commands.failed - commands.routine_failures
    routine = (
        f", {count(commands.routine_failures, 'routine refusal')}"
        if commands.routine_failures
        else ""
    )
    shown = "shown are " if analysis.selection else ""
    start = clock(round((capture.start_time or 0) * 1e9), page.zone)
    return (
        f"{count(capture.packets, 'packet')} in {units.duration(capture.duration_s)} from "
        f"{dated(start)}; {shown}{count(len(analysis.connections), 'connection')}; "
        f"{count(commands.count, 'command')}, {errors:,} failed{routine}"
    )


def _shares(shares: dict[str, float]) -> str:
    shown = {part: share for part, share in shares.items() if share >= 0.005}
    bars = "".join(
        f'<div class="{part}" style="width:{share:.2%}"></div>' for part, share in shown.items()
    )
    legend = "".join(
        f'<span class="share {part}">{part} {share:.0%}</span>' for part, share in shown.items()
    )
    words = f'<p>{legend}</p><p class="faint">{_OF_THE_TIME}</p>'
    return f'<h2>Where the time went</h2><div id="shares">{bars}</div>{words}' if bars else ""


def _choice(parts: list[Part], chosen: int | None) -> str:
    options = "".join(
        f'<option value="{index}"{" selected" * (index == chosen)}>{_text(part.name)}</option>'
        for index, part in enumerate(parts)
    )
    pooled = f'<option value="{POOLED}">nothing: all together</option>'
    label = f"Draw apart{f' (the worst {MOST_PARTS} are offered)' * (len(parts) >= MOST_PARTS)}"
    return (
        f'<p><label>{label}: <select id="choice">{pooled}{options}</select></label></p>'
        if parts
        else ""
    )


def _table(
    title: str,
    headers: Sequence[str],
    rows: Iterable[Sequence[object]],
    cell: str = "{}",
    most: int | None = None,
) -> str:
    """`cell` wraps the text of the last column. With no rows there is no table."""
    every = list(rows)
    lines = [
        "".join(f"<td>{_text(value)}</td>" for value in row[:-1])
        + f"<td>{cell.format(_text(row[-1]))}</td>"
        for row in every[:most]
    ]
    if len(lines) < len(every):
        title += f": the first {len(lines)} of {len(every):,}"
    head = "".join(f"<th>{header}</th>" for header in headers)
    body = "".join(f"<tr>{line}</tr>\n" for line in (head, *lines))
    return f'<h2>{title}</h2><div class="wide"><table>\n{body}</table></div>' if lines else ""


def _paths(analysis: Analysis) -> str:
    numbers = defaultdict(list)
    for number, problem in enumerate(analysis.problems, 1):
        numbers[problem.initiator, problem.target].append(f"{number} ({problem.cause})")
    counts = {
        (one.initiator, one.target): (one.segments, one.lost_segments) for one in analysis.paths
    }
    rows = []
    for ends in paths_worst_first(analysis):
        segments, lost = counts.get(ends, (0, 0))
        rows.append((*ends, f"{segments:,}", f"{lost:,}", ", ".join(numbers[ends]) or "none"))
    return _table(
        "Paths", ("host", "portal", "segments", "lost", "problems"), rows, most=_MOST_ROWS
    )


def _sections(run: AnalysisRun, page: PageData) -> Iterator[str]:
    analysis = run.analysis
    start_s, failed = analysis.capture.start_time or 0, analysis.commands.failed
    yield _table(
        "Findings", ("severity", "finding"), ((f.severity, f.message) for f in analysis.findings)
    )
    yield _commands(f"The {len(page.slowest)} slowest commands", page.slowest, page, start_s)
    some = f": the first {len(page.failed)} of {failed:,}" if failed > len(page.failed) else ""
    yield _commands(f"Failed commands, the routine ones last{some}", page.failed, page, start_s)
    yield _volumes(analysis)
    yield _schemes(analysis)
    wireshark = list(_filters(run, page))
    yield _table(
        "Wireshark filters", ("for", "filter"), wireshark, "<code>{}</code>", 2 * _MOST_ROWS
    )
    yield _events(page)
    yield _table(
        "What is uncertain",
        ("code", "warning"),
        ((w.code, w.message) for w in analysis.warnings),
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
    return f"<b>Verdict:</b> {_text(verdict.message)}"


def _commands(title: str, rows: list[Row], page: PageData, start_s: float) -> str:
    what = ("initiator", "LUN", "operation", "LBA", "bytes")
    headers = ("frame", "second", _clock_heading(page), *what, "total", "mostly", "status")
    cells = (
        (
            *(
                row["frame"],
                f"{row['time'] - start_s:.6f}",
                _time_of_day(round(row["time"] * 1e6) * 1000, page),
            ),
            *(row[name.lower()] for name in what),
            *(_duration(row["total_s"]), largest_part(row), status_words(row)),
        )
        for row in rows
    )
    return _table(title, headers, cells)


def _share(share: float | None) -> str | None:
    return None if share is None else f"{share:.0%}"


def _volumes(analysis: Analysis) -> str:
    rows = (
        (
            *(host, one.target, one.lun, f"{one.commands:,}", units.size(one.bytes)),
            *(
                _duration(one.p50_s),
                _duration(one.p99_s),
                usual_size(one) if one.io_sizes else None,
            ),
            *map(_share, (one.read_share, one.sequential_share, one.aligned_share)),
            None if one.mean_queue_depth is None else f"{one.mean_queue_depth:.1f}",
            f"{one.failed - one.routine_failures:,}",
        )
        for one, host in zip(analysis.volumes, hosts_of(analysis.volumes), strict=True)
    )
    headers = (
        *("host", "target", "LUN", "commands", "moved", "median", "p99", "usual size", "reads"),
        *("sequential", "aligned", "mean depth", "failed"),
    )
    return _table("Volumes", headers, rows, most=_MOST_ROWS)


def _schemes(analysis: Analysis) -> str:
    rows = (
        (
            *(name, units.size(one.direct_bytes), units.size(one.buffered_bytes)),
            units.percent(one.buffered_share),
            *map(units.size, (one.peak_buffer_bytes, one.shared_peak_bytes, one.overhead_bytes)),
        )
        for name, one in analysis.totals.schemes.items()
    )
    headers = ("scheme", "direct", "buffered", "share", "peak", "shared peak", "overhead")
    said = _text(" ".join(about_schemes(analysis).split()))
    words = f'<p>{said}</p><p class="faint">{_OF_THE_SCHEMES}</p>'
    return _table("Schemes", headers, rows) + words


def _clock_heading(page: PageData) -> str:
    return f"clock, {zone_of(clock(page.timeline.origin_ns, page.zone))}"


def _time_of_day(time_ns: int, page: PageData) -> str:
    return f"{clock(time_ns, page.zone):%H:%M:%S.%f}"[:-3]


def _events(page: PageData) -> str:
    some = f": the gravest {len(page.events)} of {page.all_events:,}"
    rows = (
        (
            _time_of_day(one.span.since_ns, page),
            *(next(iter(one.frames), None), one.place and one.place.initiator),
            *(severity.name.lower(), in_words(one)),
        )
        for one, severity, _ in page.events
    )
    title = f"Events{some}" if page.all_events > len(page.events) else "Events"
    return _table(title, (_clock_heading(page), "frame", "initiator", "severity", "event"), rows)


def _filters(run: AnalysisRun, page: PageData) -> Iterator[tuple[str, str]]:
    analysis = run.analysis
    named = {
        "the verdict": analysis.verdict.frames,
        **{f"problem {n}": one.frames for n, one in enumerate(analysis.problems[1:], 2)},
        **{one.code: one.frames for one in analysis.findings if one.severity != "note"},
        "the slowest commands": [row["frame"] for row in page.slowest],
        "failed commands": [row["frame"] for row in page.failed],
    }
    for name, frames in named.items():
        if frames:
            yield name, f"frame.number in {{{', '.join(map(str, sorted(frames)))}}}"
    for initiator, _ in run.endpoints:
        address = ip_address_of(initiator.address)
        field = "ip.addr" if address.version == 4 else "ipv6.addr"
        yield str(initiator), f"{field} == {address} && tcp.port == {initiator.port}"
