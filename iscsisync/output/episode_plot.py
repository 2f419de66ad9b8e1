"""Draw one loss episode: the byte stream, and one lane per scheme.

`lanes_of` lays the drawing out, both for `losses --plot` and for the HTML report.
"""

from pathlib import Path
from typing import NamedTuple

from iscsisync.common import units
from iscsisync.output.plots import KIB, new_figure, save_figure
from iscsisync.workflows.losses.walk import ByteRange, Walk

COLOURS = {
    "PDU body": "#D9D9D9",
    "PDU header": "#000000",
    "hole, filled late": "#CC0000",
    "marker": "#AA44AA",
    "placed directly": "#56B4E9",
    "buffered": "#E69F00",
}
_LEAST_WIDTH = 0.002  # of the drawing, so that a header or a marker stays visible


class Lane(NamedTuple):
    name: str
    bars: dict[str, list[tuple[float, float]]]  # by key of COLOURS: the left edge and the width
    caption: str = ""


def extent_of(walk: Walk) -> ByteRange:
    segments = walk.segments
    return min(own.offset for own in segments), max(own.offset + own.length for own in segments)


def lanes_of(walk: Walk) -> list[Lane]:
    """Return the lanes, with all edges and widths as shares of the episode's bytes."""
    low, high = extent_of(walk)

    def bars(ranges: list[ByteRange]) -> list[tuple[float, float]]:
        joined: list[ByteRange] = []
        for start, end in sorted(ranges):
            if joined and start <= joined[-1][1]:
                start = joined.pop()[0]
            joined.append((max(start, low), min(end, high)))
        return [
            ((start - low) / (high - low), max(_LEAST_WIDTH, (end - start) / (high - low)))
            for start, end in joined
            if start <= end
        ]

    arrived = bars([(own.offset, own.offset + own.length) for own in walk.segments])
    late = bars([(own.offset, own.offset + own.length) for own in walk.segments if own.late])
    stream = {
        "PDU body": bars([(pdu.offset, pdu.end) for pdu in walk.pdus]),
        "hole, filled late": late,
        "PDU header": bars([(pdu.offset, pdu.header_end) for pdu in walk.pdus]),
    }
    markers = [(marker.offset, marker.offset) for own in walk.segments for marker in own.markers]
    lanes = [Lane("byte stream", stream), Lane("its markers", {"marker": bars(markers)})]
    for name, figures in walk.episode.schemes.items():
        own_bars = {"placed directly": arrived, "buffered": bars(walk.buffered[name])}
        lanes.append(Lane(name, own_bars, f"{units.size(figures.buffered_bytes)} buffered"))
    return lanes


def plot_episode(walk: Walk, path: Path) -> None:
    from matplotlib.patches import Patch

    lanes, (low, high), episode = lanes_of(walk), extent_of(walk), walk.episode
    figure = new_figure(1.5 + 0.42 * len(lanes))
    axes, scale = figure.subplots(), (high - low) / KIB
    for row, lane in enumerate(lanes):
        for kind, bars in lane.bars.items():
            scaled = [(left * scale, width * scale) for left, width in bars]
            axes.broken_barh(scaled, (row - 0.35, 0.7), color=COLOURS[kind], linewidth=0)
        axes.text(1.01 * scale, row, lane.caption, va="center")
    axes.set_yticks(range(len(lanes)), [lane.name for lane in lanes])
    axes.set(xlim=(0, scale), ylim=(len(lanes) - 0.5, -0.5), xlabel=f"KiB from offset {low:,}")
    axes.spines[["top", "right", "left"]].set_visible(False)
    keys = [Patch(color=colour, label=kind) for kind, colour in COLOURS.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(
        f"Loss episode {episode.episode}, frames {episode.frame} to {episode.end_frame}"
    )
    save_figure(figure, path)
