"""Where the charts' panels, legends and axes lie."""

from datetime import tzinfo
from enum import IntEnum
from typing import Any

from iscsisync.common.period import clock, zone_of
from iscsisync.common.spans import Span


class Panel(IntEnum):
    EVENTS = 0
    THROUGHPUT = 1
    TIME = 2
    DEPTH = 3
    LOSS = 4
    BUFFER = 5


_TITLES = ("events", "MiB/s", "latency, ms", "queue depth", "segments", "buffered, KiB")
_HEIGHTS = (0.7, 1, 1, 0.7, 0.6, 1.1)
# A legend lies above its panel, so that a narrow screen loses no width. There the long ones wrap.
_SPACES = (0, 0.04, 0.06, 0.04, 0.04, 0.085)


def in_panel(panel: Panel) -> dict[str, str]:
    """Return what puts a trace in a panel, and in that panel's legend."""
    return {"yaxis": f"y{panel + 1}", "legend": _numbered("legend", panel)}


def _numbered(name: str, index: int) -> str:
    return f"{name}{index + 1}" if index else name


def layout(
    span: Span, start_ns: int, zone: tzinfo | None, bands: list[dict[str, Any]]
) -> dict[str, Any]:
    """The page's script keeps the axis of clock times in step with that of seconds."""
    since_s, until_s = ((time_ns - start_ns) / 1e9 for time_ns in span)
    margin_s, start = (until_s - since_s) / 50, clock(start_ns, zone)
    offset = start.utcoffset()
    result: dict[str, Any] = {
        "height": 940,
        "margin": {"t": 75, "r": 10, "b": 45, "l": 55},
        "hovermode": "closest",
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
        "range": [-0.7, 6],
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
    """Return a shaded time. Its outline shows even one that is too short to have a width."""
    since_s, until_s = ((time_ns - start_ns) / 1e9 for time_ns in span)
    look = {
        "fillcolor": "#CC0000",
        "opacity": 0.1,
        "line": {"width": 2, "color": "#CC0000"},
        "layer": "below",
    }
    return {"type": "rect", "yref": "paper", "x0": since_s, "x1": until_s, "y0": 0, "y1": 1, **look}
