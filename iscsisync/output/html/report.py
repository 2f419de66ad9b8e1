"""Fill in the HTML report's template. Jinja escapes all text, since much comes from the wire."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from iscsisync import __version__
from iscsisync.common import units
from iscsisync.common.addresses import ip_address_of
from iscsisync.common.errors import ParameterError
from iscsisync.common.files import atomic_write
from iscsisync.common.period import clock, dated, zone_of
from iscsisync.common.text import count, in_a_row, printable
from iscsisync.diagnosis.events.wording import in_words
from iscsisync.output.analyze import compared, filters, hosts_of, losses, usual_size
from iscsisync.output.comparison import scheme_section
from iscsisync.output.episode_plot import COLOURS, lanes_of
from iscsisync.output.html.charts import POOLED, figure
from iscsisync.output.html.parts import MOST_PARTS, first_shown, parts_of, paths_worst_first
from iscsisync.output.listings import largest_part, status_words
from iscsisync.pipeline.inputs import Input
from iscsisync.placement.definitions import DEFINITIONS
from iscsisync.workflows.analyze.analyser import AnalysisRun
from iscsisync.workflows.analyze.chart_data import ChartData
from iscsisync.workflows.analyze.result import Analysis
from iscsisync.workflows.listings.rows import Row

_MOST_ROWS = 20  # a longer table gets a search box, and a button that shows the rest


class ReportTable(NamedTuple):
    """A table of the report. With no rows, it is left out."""

    title: str
    headers: Sequence[str]
    rows: list[Sequence[object]]
    most: int | None = None  # rows to show at first
    has_code: bool = False  # the last column is set as code


def check_libraries() -> None:
    """Raise ParameterError if a library that the report needs is not installed."""
    missing = [name for name in ("plotly", "jinja2") if find_spec(name) is None]
    if missing:
        raise ParameterError(
            f"--html needs {in_a_row(missing)}, from the extra [plot]: "
            f"pip install {' '.join(missing)}"
        )


def write_report(
    run: AnalysisRun, charts: ChartData, source: Input, arguments: Sequence[str], path: Path
) -> None:
    from jinja2 import Environment, StrictUndefined
    from markupsafe import Markup, escape
    from plotly.offline import get_plotlyjs

    short_names = _short_names(source.paths)

    def text(value: object) -> Markup:
        """Return a value as HTML, with the words between backticks set as code."""
        words = "-" if value is None else str(value)
        for name in sorted(source.paths, key=len, reverse=True):  # the report is sent to others
            words = words.replace(name, short_names[name])
        escaped = escape(printable(words))
        return Markup(re.sub(r"`([\w -]+)`", r"<code>\1</code>", escaped))

    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.filters["text"] = text
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    analysis = run.analysis
    parts = parts_of(analysis, charts)
    html = template.render(
        version=__version__,
        name=os.path.basename(source.name),
        analysis=analysis,
        overview=_overview(analysis, charts),
        filters=filters(analysis),
        loss=losses(analysis),
        comparisons=list(map(compared, analysis.comparisons)),
        is_proven=bool(analysis.problems and analysis.problems[0].proven),
        schemes=scheme_section(analysis, [*map(os.path.basename, source.paths), *arguments]),
        definitions=DEFINITIONS,
        lanes=lanes_of(run.worst) if run.worst else [],
        colours=COLOURS,
        parts=parts,
        most_parts=MOST_PARTS,
        first_shown=first_shown(analysis, parts),
        pooled=POOLED,
        tables=_tables(run, charts),
        figure=figure(analysis, charts, parts),
        library=Markup(get_plotlyjs()),
    )
    with atomic_write(path) as file:
        file.write(html.encode())


def _short_names(paths: list[str]) -> dict[str, str]:
    """Return each file's name without its folders, or with the last folder if names repeat."""
    parts = 1 if len({Path(path).name for path in paths}) == len(paths) else 2
    return {path: "/".join(Path(path).parts[-parts:]) for path in paths}


def _overview(analysis: Analysis, charts: ChartData) -> str:
    capture, commands = analysis.capture, analysis.commands
    errors = commands.failed - commands.routine_failures
    routine = (
        f", {count(commands.routine_failures, 'routine refusal')}"
        if commands.routine_failures
        else ""
    )
    shown = "shown are " if analysis.selection else ""
    start = clock(round((capture.start_time or 0) * 1e9), charts.zone)
    return (
        f"{count(capture.packets, 'packet')} in {units.duration(capture.duration_s)} from "
        f"{dated(start)}; {shown}{count(len(analysis.connections), 'connection')}; "
        f"{count(commands.count, 'command')}, {errors:,} failed{routine}"
    )


def _tables(run: AnalysisRun, charts: ChartData) -> dict[str, ReportTable]:
    analysis = run.analysis
    start_s, failed = analysis.capture.start_time or 0, analysis.commands.failed
    some = f": the first {len(charts.failed)} of {failed:,}" if failed > len(charts.failed) else ""
    return {
        "problems": _problems(analysis),
        "paths": _paths(analysis),
        "findings": ReportTable(
            "Findings",
            ("severity", "finding"),
            [(f.severity, f.message) for f in analysis.findings],
        ),
        "slowest": _commands(
            f"The {len(charts.slowest)} slowest commands", charts.slowest, charts, start_s
        ),
        "failed": _commands(
            f"Failed commands, the routine ones last{some}", charts.failed, charts, start_s
        ),
        "volumes": _volumes(analysis),
        "filters": ReportTable(
            "Wireshark filters",
            ("for", "filter"),
            list(_filters(run, charts)),
            2 * _MOST_ROWS,
            True,
        ),
        "events": _events(charts),
        "warnings": ReportTable(
            "What is uncertain",
            ("code", "warning"),
            [(w.code, w.message) for w in analysis.warnings],
        ),
    }


def _problems(analysis: Analysis) -> ReportTable:
    rows: list[Sequence[object]] = [
        (number, p.cause, p.initiator, p.target, p.lun, p.message, p.advice)
        for number, p in enumerate(analysis.problems, 1)
    ]
    headers = ("", "cause", "host", "portal", "LUN", "what happened", "advice")
    return ReportTable("Problems", headers, rows if len(rows) > 1 else [])


def _paths(analysis: Analysis) -> ReportTable:
    numbers = defaultdict(list)
    for number, problem in enumerate(analysis.problems, 1):
        numbers[problem.initiator, problem.target].append(f"{number} ({problem.cause})")
    counts = {
        (path.initiator, path.target): (path.segments, path.lost_segments)
        for path in analysis.paths
    }
    rows: list[Sequence[object]] = []
    for ends in paths_worst_first(analysis):
        segments, lost = counts.get(ends, (0, 0))
        rows.append((*ends, f"{segments:,}", f"{lost:,}", ", ".join(numbers[ends]) or "none"))
    return ReportTable(
        "Paths", ("host", "portal", "segments", "lost", "problems"), rows, _MOST_ROWS
    )


def _duration(seconds: float | None) -> str | None:
    return None if seconds is None else units.duration(seconds)


def _share(share: float | None) -> str | None:
    return None if share is None else f"{share:.0%}"


def _commands(title: str, commands: list[Row], charts: ChartData, start_s: float) -> ReportTable:
    what = ("initiator", "LUN", "operation", "LBA", "bytes")
    headers = ("frame", "second", _clock_heading(charts), *what, "total", "mostly", "status")
    rows: list[Sequence[object]] = [
        (
            *(row["frame"], f"{row['time'] - start_s:.6f}"),
            _time_of_day(round(row["time"] * 1e6) * 1000, charts),
            *(row[name.lower()] for name in what),
            *(_duration(row["total_s"]), largest_part(row), status_words(row)),
        )
        for row in commands
    ]
    return ReportTable(title, headers, rows)


def _volumes(analysis: Analysis) -> ReportTable:
    rows: list[Sequence[object]] = [
        (
            *(host, volume.target, volume.lun, f"{volume.commands:,}", units.size(volume.bytes)),
            *map(_duration, (volume.p50_s, volume.p99_s)),
            usual_size(volume) if volume.io_sizes else None,
            *map(_share, (volume.read_share, volume.sequential_share, volume.aligned_share)),
            None if volume.mean_queue_depth is None else f"{volume.mean_queue_depth:.1f}",
            f"{volume.failed - volume.routine_failures:,}",
        )
        for volume, host in zip(analysis.volumes, hosts_of(analysis.volumes), strict=True)
    ]
    headers = (
        *("host", "target", "LUN", "commands", "moved", "median", "p99", "usual size", "reads"),
        *("sequential", "aligned", "mean depth", "failed"),
    )
    return ReportTable("Volumes", headers, rows, _MOST_ROWS)


def _clock_heading(charts: ChartData) -> str:
    return f"clock, {zone_of(clock(charts.timeline.origin_ns, charts.zone))}"


def _time_of_day(time_ns: int, charts: ChartData) -> str:
    return f"{clock(time_ns, charts.zone):%H:%M:%S.%f}"[:-3]


def _events(charts: ChartData) -> ReportTable:
    rows: list[Sequence[object]] = [
        (
            _time_of_day(event.span.since_ns, charts),
            *(
                next(map(charts.origins.shown, event.frames), None),
                event.place and event.place.initiator,
            ),
            *(severity.name.lower(), in_words(event)),
        )
        for event, severity, _ in charts.events
    ]
    title = "Events"
    if charts.all_events > len(rows):
        title += f": the {len(rows)} most severe of {charts.all_events:,}"
    return ReportTable(
        title, (_clock_heading(charts), "frame", "initiator", "severity", "event"), rows
    )


def _filters(run: AnalysisRun, charts: ChartData) -> Iterator[tuple[str, str]]:
    """Yield Wireshark display filters, each with what it shows."""
    analysis = run.analysis
    named = {
        "the verdict": analysis.verdict.frames,
        **{f"problem {n}": problem.frames for n, problem in enumerate(analysis.problems[1:], 2)},
        **{f.code: f.frames for f in analysis.findings if f.severity != "note"},
        "the slowest commands": [row["frame"] for row in charts.slowest],
        "failed commands": [row["frame"] for row in charts.failed],
    }
    for name, frames in named.items():
        if frames:
            yield name, f"frame.number in {{{', '.join(map(str, sorted(frames)))}}}"
    for initiator, _ in run.endpoints:
        address = ip_address_of(initiator.address)
        field = "ip.addr" if address.version == 4 else "ipv6.addr"
        yield str(initiator), f"{field} == {address} && tcp.port == {initiator.port}"
