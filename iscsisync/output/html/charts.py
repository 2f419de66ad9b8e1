"""Build the report's charts as a Plotly figure: several panels over one time axis.

A trace's `meta` says when it is shown: for one subject's index, for `POOLED`, or always if absent.
"""

import textwrap
from collections.abc import Iterator
from datetime import tzinfo
from enum import IntEnum
from html import escape
from typing import Any

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.codes import Severity
from iscsisync.common.columns import Array
from iscsisync.common.events import Event
from iscsisync.common.period import clock, zone_of
from iscsisync.common.spans import Span, envelope
from iscsisync.diagnosis.events.wording import in_words
from iscsisync.output.html.parts import ChartSubject, Ends
from iscsisync.output.plots import style_of
from iscsisync.workflows.analyze.chart_data import ChartData
from iscsisync.workflows.analyze.result import Analysis
from iscsisync.workflows.analyze.timeline import Timeline

Json = dict[str, Any]
POOLED = "all"
# Throughput is drawn no finer than this, or one offloaded segment would look like a peak.
_MEAN_BINS, _MEAN_NS = 1024, 20 * 10**6
_MOST_BANDS = 50
_TOOLTIP_WIDTH = 26  # characters
_RED, _GREY, _BLUE = "#CC0000", "#999999", "#0072B2"
_SEVERITY_COLOURS = {Severity.NOTE: "#888888", Severity.WARNING: "#E69F00", Severity.ERROR: _RED}
_BLOCKED = {"mtu": "large ones never get through", "outage": "no I/O is served"}


class Panel(IntEnum):
    EVENTS = 0
    THROUGHPUT = 1
    TIME = 2
    DEPTH = 3
    LOSS = 4
    BUFFER = 5


_TITLES = ("events", "MiB/s", "latency, ms", "queue depth", "lost segments", "buffered, KiB")
_HEIGHTS = (1, 1, 1, 0.7, 0.6, 1.1)
# A legend lies above its panel, so that a narrow screen loses no width. Long legends wrap.
_SPACES = (0, 0.04, 0.06, 0.04, 0.04, 0.085)


def in_panel(panel: Panel) -> dict[str, str]:
    """Return the Plotly attributes that put a trace in a panel, and in that panel's legend."""
    return {"yaxis": f"y{panel + 1}", "legend": _numbered("legend", panel)}


def _numbered(name: str, index: int) -> str:
    return f"{name}{index + 1}" if index else name


def layout(
    span: Span, start_ns: int, zone: tzinfo | None, bands: list[dict[str, Any]]
) -> dict[str, Any]:
    """Return the figure's layout. The report's script keeps the clock axis in step with seconds."""
    since_s, until_s = ((time_ns - start_ns) / 1e9 for time_ns in span)
    margin_s, start = (until_s - since_s) / 50, clock(start_ns, zone)
    offset = start.utcoffset()
    result: dict[str, Any] = {
        "height": 940,
        "margin": {"t": 75, "r": 10, "b": 45, "l": 55},
        "hovermode": "closest",
        "hoverlabel": {"font": {"size": 11}},
        "showlegend": True,
        "meta": {"start_ms": start_ns / 1e6 + 1000 * (offset.total_seconds() if offset else 0)},
        "xaxis": {
            "title": {"text": "seconds into the capture"},
            "anchor": f"y{len(Panel)}",
            "range": [since_s - margin_s, until_s + margin_s],
            "zeroline": False,
        },
        "xaxis2": {
            "title": {"text": f"clock time, {zone_of(start)}", "standoff": 4},
            "type": "date",
            "tickmode": "auto",
            "overlaying": "x",
            "anchor": "y",
            "side": "top",
            "showgrid": False,
            "fixedrange": True,
        },
        "shapes": bands,
    }
    top = 1.0
    for index, (title, height, space) in enumerate(zip(_TITLES, _HEIGHTS, _SPACES, strict=True)):
        top, share = top - space, height / sum(_HEIGHTS) * (1 - sum(_SPACES))
        axis = {"title": {"text": title}, "domain": [max(0, top - share), top], "fixedrange": True}
        result[_numbered("yaxis", index)] = axis | {"rangemode": "tozero"}
        place = {"x": 0, "y": top, "yanchor": "bottom" if index else "top"}
        result[_numbered("legend", index)] = place | {
            "orientation": "h",
            "font": {"size": 11},
            "bgcolor": "rgba(0,0,0,0)",
        }
        top -= share
    result["yaxis"] |= {
        "range": [-0.7, 9],  # the legend lies over the top, and takes two lines on a phone
        "rangemode": "normal",
        "showticklabels": False,
        "zeroline": False,
        "showgrid": False,
    }
    result[_numbered("yaxis", Panel.TIME)] |= {"type": "log", "exponentformat": "none", "dtick": 1}
    for panel in (Panel.DEPTH, Panel.LOSS):  # with a range of 3 or more, no tick is a fraction
        result[_numbered("yaxis", panel)] |= {"autorangeoptions": {"include": [0, 3]}, "nticks": 4}
    return result


def band(span: Span, start_ns: int) -> dict[str, Any]:
    """Return a shaded span of time. Its outline shows even a span that has no visible width."""
    since_s, until_s = ((time_ns - start_ns) / 1e9 for time_ns in span)
    look = {
        "fillcolor": "#CC0000",
        "opacity": 0.1,
        "line": {"width": 2, "color": "#CC0000"},
        "layer": "below",
    }
    return {"type": "rect", "yref": "paper", "x0": since_s, "x1": until_s, "y0": 0, "y1": 1, **look}


def figure(analysis: Analysis, charts: ChartData, parts: list[ChartSubject]) -> Json:
    start_ns = round((analysis.capture.start_time or 0) * 1e6) * 1000
    pooled, apart = (
        _Drawing(timeline, charts.until_ns, start_ns)
        for timeline in (charts.timeline, charts.by_lun)
    )
    traces = [*_events(charts, start_ns), *_problems(charts, start_ns)]
    traces += [
        trace | {"meta": POOLED}
        for trace in (
            pooled.throughput("read", pooled.series("read bytes"), _BLUE),
            pooled.throughput("written", pooled.series("written bytes"), "#D55E00"),
            pooled.slowest("slowest", "#CC79A7"),
            pooled.mean("mean", "#333333"),
            pooled.depth("outstanding", "#009E73"),
            pooled.lost("lost TCP segments", _RED, charts.losses),
        )
    ]
    for index, part in enumerate(parts):
        traces += [
            trace | {"meta": index, "visible": False} for trace in _apart(apart, part, charts)
        ]
    # Schemes often hold the same amount, so each line is thinner than the one under it.
    for above, name in enumerate(analysis.totals.schemes, 1):
        line = pooled.line(Panel.BUFFER, name, pooled.series(name) / 1024, style_of(name)[0])
        line["line"]["width"] = 1 + 1.5 * (len(analysis.totals.schemes) - above)
        traces.append(line)
    span = Span(
        charts.timeline.origin_ns, charts.timeline.origin_ns + pooled.bins * charts.timeline.bin_ns
    )
    bands = [band(span, start_ns) for span in _shaded(charts)]
    return {"data": traces, "layout": layout(span, start_ns, charts.zone, bands)}


def _apart(drawing: "_Drawing", part: ChartSubject, charts: ChartData) -> Iterator[Json]:
    """Yield the Plotly traces that draw one path or LUN in colour, over all the others in grey."""
    is_own = [_ends_of(event) == part.ends for event in charts.losses]
    others = np.delete(np.arange(len(charts.luns)), part.rows)
    for name, colour, rows, wanted in (
        ("others", _GREY, others, False),
        ("chosen", _BLUE, part.rows, True),
    ):
        yield drawing.throughput(name, charts.by_lun.accrued("moved", rows), colour)
        yield drawing.mean(f"{name}, mean", colour, rows)
        yield drawing.depth(name, colour, rows)
        losses = [event for event, own in zip(charts.losses, is_own, strict=True) if own == wanted]
        yield drawing.lost(
            f"{name}' paths" if not wanted else "its path", _RED if wanted else colour, losses
        )
    yield drawing.slowest("chosen, slowest", "#CC79A7", part.rows)


def _ends_of(event: Event) -> Ends | None:
    place = event.place
    return (host_name(place.initiator.address), str(place.target)) if place else None


class _Drawing:
    def __init__(self, timeline: Timeline, until_ns: int, start_ns: int) -> None:
        self._timeline, self.bins = timeline, timeline.reach(until_ns)
        self._bin_s = timeline.bin_ns / 1e9
        self._first_s = round((timeline.origin_ns - start_ns) / 1e9, 6)

    def series(self, name: str, rows: Array | slice = slice(None)) -> Array:
        return self._timeline.series(name, rows)[: self.bins]

    def line(self, panel: Panel, name: str, values: Array, colour: str, width: int = 1) -> Json:
        shown = [None if value != value else float(f"{value:.4g}") for value in values.tolist()]
        place = {"x0": self._first_s, "dx": self._bin_s * width, "y": shown, **in_panel(panel)}
        return {
            "name": name,
            **place,
            "mode": "lines",
            "line": {"color": colour, "width": 1.3, "shape": "hv"},
        }

    def _dots(self, panel: Panel, name: str, values: Array, colour: str, size: int = 5) -> Json:
        return self.line(panel, name, values, colour) | {
            "mode": "markers",
            "marker": {"color": colour, "size": size},
        }

    def throughput(self, name: str, moved: Array, colour: str) -> Json:
        bins = self.bins
        width = max(-(-bins // _MEAN_BINS), min(_MEAN_NS // self._timeline.bin_ns, bins // 8))
        # The capture ends inside the last bin, so only the whole intervals before it are drawn.
        whole = max(1, (bins - 1) // width) * width
        moved = np.add.reduceat(moved[:whole], np.arange(0, whole, width))
        return self.line(
            Panel.THROUGHPUT, name, moved / (self._bin_s * width) / 2**20, colour, width
        )

    def _begun(self, rows: Array | slice) -> Array:
        begun = self.series("begun", rows)
        return np.where(begun > 0, begun, np.nan)

    def slowest(self, name: str, colour: str, rows: Array | slice = slice(None)) -> Json:
        slowest_ms = self.series("slowest", rows) / 1e6 + 0 * self._begun(rows)
        return self._dots(Panel.TIME, name, slowest_ms, colour)

    def mean(self, name: str, colour: str, rows: Array | slice = slice(None)) -> Json:
        return self._dots(
            Panel.TIME, name, self.series("total", rows) / self._begun(rows) / 1e6, colour, 3
        )

    def depth(self, name: str, colour: str, rows: Array | slice = slice(None)) -> Json:
        """Draw the queue depth. A command that begins and ends within one bin counts too."""
        begun = self.series("begun", rows)
        least = np.maximum(self.series("depth", rows), begun > 0)
        return self.line(
            Panel.DEPTH,
            name,
            np.maximum(least, np.cumsum(begun - self.series("ended", rows))),
            colour,
        )

    def lost(self, name: str, colour: str, losses: list[Event]) -> Json:
        times_ns, segments = (
            np.array([(event.span.since_ns, event.times) for event in losses], np.int64)
            .reshape(-1, 2)
            .T
        )
        bins = ((times_ns - self._timeline.origin_ns) // self._timeline.bin_ns).clip(
            0, self.bins - 1
        )
        lost = np.bincount(bins, segments, self.bins)
        return self._dots(Panel.LOSS, name, np.where(lost > 0, lost, np.nan), colour)


def _events(charts: ChartData, start_ns: int) -> list[Json]:
    """Return a trace of event marks per severity."""
    return [
        {
            "name": severity.name.lower(),
            "x": [(event.span.since_ns - start_ns) / 1e9 for event in own],
            "y": [int(severity)] * len(own),
            "text": [_tooltip(in_words(event)) for event in own],
            "hoverinfo": "x+text",
            "mode": "markers",
            "marker": {"color": colour, "size": 9, "symbol": "diamond"},
        }
        for severity, colour in _SEVERITY_COLOURS.items()
        if (own := [entry.event for entry in charts.events if entry.severity == severity])
    ]


def _problems(charts: ChartData, start_ns: int) -> Iterator[Json]:
    """Yield a numbered mark for each problem, and a bar for each time that a path was blocked."""
    if charts.problems:
        yield {
            "name": "problem",
            "x": [(problem.case.spans[0].since_ns - start_ns) / 1e9 for problem in charts.problems],
            "y": [len(Severity)] * len(charts.problems),
            "text": [str(number + 1) for number in range(len(charts.problems))],
            "hovertext": [_tooltip(problem.description.what) for problem in charts.problems],
            "hoverinfo": "x+text",
            "mode": "markers+text",
            "textposition": "middle right",
            "marker": {"color": _RED, "size": 11, "symbol": "triangle-down"},
        }
    for cause, name in _BLOCKED.items():
        spans = [
            span
            for problem in charts.problems
            if problem.kind.cause == cause
            for span in problem.case.spans
        ]
        if spans:
            x = [at for span in spans for at in (*((t - start_ns) / 1e9 for t in span), None)]
            look = {
                "mode": "lines+markers",
                "line": {"color": _RED, "width": 5},
                "hoverinfo": "x+name",
            }
            yield {
                "name": name,
                "x": x,
                "y": [1, 1, None] * len(spans),
                **look,
                **in_panel(Panel.LOSS),
            }


def _tooltip(text: str) -> str:
    """Return text in lines that fit a phone. Plotly reads tags, so the text is escaped."""
    return "<br>".join(escape(line, quote=False) for line in textwrap.wrap(text, _TOOLTIP_WIDTH))


def _shaded(charts: ChartData) -> list[Span]:
    """Return the problems' spans to shade. A problem with very many gets one from first to last."""
    most = _MOST_BANDS // max(1, len(charts.problems))
    spans = [problem.case.spans for problem in charts.problems[:_MOST_BANDS]]
    return [span for own in spans for span in (own if len(own) <= most else [envelope(own)])]
