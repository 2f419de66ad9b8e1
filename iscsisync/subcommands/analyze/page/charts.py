"""The charts, as a figure for Plotly: panels over one axis of time."""

from html import escape
from typing import Any

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.base.events import Severity
from iscsisync.diagnosis.catalogue import in_words
from iscsisync.report.plots import style_of
from iscsisync.subcommands.analyze.page.data import PageData
from iscsisync.subcommands.analyze.result import Analysis
from iscsisync.subcommands.analyze.timeline import BINS

Json = dict[str, Any]
_PANELS = ("events", "MiB/s", "time taken, ms", "queue depth", "segments", "buffered, KiB")
_HEIGHTS = (0.6, 1, 1, 0.7, 0.6, 1.1)
_SPACE = 0.03
# Throughput is drawn no finer than these, or one offloaded segment would pass for a peak.
_MEAN_BINS, _MEAN_NS = 1024, 20 * 10**6
_MOST_BANDS = 50
_SEVERITY_COLOURS = {
    Severity.NOTE: "#888888",
    Severity.WARNING: "#E69F00",
    Severity.ERROR: "#CC0000",
}


def figure(analysis: Analysis, page: PageData) -> Json:
    timeline, bins = page.timeline, page.bins
    bin_s, start_ns = timeline.bin_ns / 1e9, round((analysis.capture.start_time or 0) * 1e9)
    first_s = round((timeline.origin_ns - start_ns) / 1e9, 6)

    def series(name: str) -> Array:
        return np.asarray((timeline.sums | timeline.maxima).get(name, np.zeros(BINS))[:bins])

    def line(
        panel: int, name: str, values: Array, colour: str, width: int = 1, **style: Any
    ) -> Json:
        shown = [None if value != value else float(f"{value:.4g}") for value in values.tolist()]
        place = {"x0": first_s, "dx": bin_s * width, "y": shown, **_panel(panel)}
        look = {"mode": "lines", "line": {"color": colour, "width": 1.3, "shape": "hv"}}
        return {"name": name, **place, **look, **style}

    def throughput(name: str, colour: str) -> Json:
        width = max(-(-bins // _MEAN_BINS), min(_MEAN_NS // timeline.bin_ns, bins // 8))
        moved = np.add.reduceat(series(f"{name} bytes"), np.arange(0, bins, width))
        return line(1, name, moved / (bin_s * width) / 2**20, colour, width)

    begun = np.where(series("begun") > 0, series("begun"), np.nan)
    outstanding = np.cumsum(series("begun") - series("ended"))
    traces = [
        *_events(page, start_ns),
        throughput("read", "#0072B2"),
        throughput("written", "#D55E00"),
        line(2, "slowest", series("slowest") / 1e6 + 0 * begun, "#CC79A7", **_dots("#CC79A7")),
        line(2, "mean", series("total") / begun / 1e6, "#333333", **_dots("#333333", 3)),
        line(3, "outstanding", np.maximum(series("depth"), outstanding), "#009E73"),
        line(
            4,
            "lost",
            np.where(series("lost") > 0, series("lost"), np.nan),
            "#CC0000",
            **_dots("#CC0000"),
        ),
        *(
            line(5, name, series(name) / 1024, style_of(name)[0])
            for name in analysis.totals.schemes
        ),
    ]
    return {"data": traces, "layout": _layout(page, start_ns, (first_s, first_s + bins * bin_s))}


def _panel(index: int) -> Json:
    """Return what puts a trace in a panel, and in that panel's legend."""
    return {"yaxis": f"y{index + 1}", "legend": _numbered("legend", index)}


def _numbered(name: str, index: int) -> str:
    return f"{name}{index + 1}" if index else name


def _dots(colour: str, size: int = 5) -> Json:
    return {"mode": "markers", "marker": {"color": colour, "size": size}}


def _events(page: PageData, start_ns: int) -> list[Json]:
    """Plotly reads tags in its labels, so they are escaped as well."""
    return [
        {
            "name": severity.name.lower(),
            "x": [(one.span.since_ns - start_ns) / 1e9 for one in own],
            "y": [int(severity)] * len(own),
            "text": [escape(in_words(one), quote=False) for one in own],
            "hoverinfo": "x+text",
            "mode": "markers",
            "marker": {"color": colour, "size": 9, "symbol": "diamond"},
        }
        for severity, colour in _SEVERITY_COLOURS.items()
        if (own := [one.occurrence for one in page.events if one.severity == severity])
    ]


def _layout(page: PageData, start_ns: int, span_s: tuple[float, float]) -> Json:
    margin_s = (span_s[1] - span_s[0]) / 100
    layout: Json = {
        "height": 800,
        "margin": {"t": 30, "r": 10, "b": 45, "l": 65},
        "hovermode": "closest",
        "showlegend": True,
        "xaxis": {
            "title": {"text": "seconds into the capture"},
            "anchor": f"y{len(_PANELS)}",
            "range": [span_s[0] - margin_s, span_s[1] + margin_s],
            "zeroline": False,
        },
        "shapes": [
            _band((span.since_ns - start_ns) / 1e9, span.length_ns / 1e9)
            for one in page.problems
            for span in one.case.spans
        ][:_MOST_BANDS],
    }
    top = 1.0
    for index, (title, height) in enumerate(zip(_PANELS, _HEIGHTS, strict=True)):
        share = height / sum(_HEIGHTS) * (1 - _SPACE * (len(_PANELS) - 1))
        axis = {"title": {"text": title}, "domain": [max(0, top - share), top], "fixedrange": True}
        layout[_numbered("yaxis", index)] = axis | {"rangemode": "tozero"}
        layout[_numbered("legend", index)] = {"x": 1.01, "y": top, "yanchor": "top"}
        top -= share + _SPACE
    layout["yaxis"] |= {
        "range": [-0.7, 2.7],
        "rangemode": "normal",
        "showticklabels": False,
        "zeroline": False,
    }
    layout["yaxis3"] |= {"type": "log", "exponentformat": "none", "dtick": 1}
    return layout


def _band(since_s: float, duration_s: float) -> Json:
    place = {"x0": since_s, "x1": since_s + duration_s, "y0": 0, "y1": 1}
    look = {"fillcolor": "#CC0000", "opacity": 0.07, "line": {"width": 0}, "layer": "below"}
    return {"type": "rect", "yref": "paper", **place, **look}
