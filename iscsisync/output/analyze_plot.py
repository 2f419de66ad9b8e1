"""Plot each scheme's buffer over time."""

from pathlib import Path

import numpy as np

from iscsisync.output.plots import KIB, new_figure, save_figure, style_of
from iscsisync.workflows.analyze.chart_data import ChartData
from iscsisync.workflows.analyze.result import Analysis


def plot_analysis(analysis: Analysis, charts: ChartData, path: Path) -> None:
    """Draw what the fullest stream buffers over time, with one panel per scheme."""
    names, timeline = list(analysis.totals.schemes), charts.timeline
    start_ns = round((analysis.capture.start_time or 0) * 10**9)
    bins = timeline.reach(charts.until_ns)
    seconds = (timeline.origin_ns - start_ns + timeline.bin_ns * np.arange(bins)) / 1e9
    has_buffered = any(figures.buffered_bytes for figures in analysis.totals.schemes.values())
    figure = new_figure(1.2 + 1.15 * len(names))
    panels = figure.subplots(len(names), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
        axes.grid(axis="y", alpha=0.3)
        levels = timeline.series(name)[:bins] / KIB
        axes.fill_between(seconds, levels, step="post", color=style_of(name)[0], linewidth=0.7)
    if charts.losses:
        losses = np.unique(
            [(loss.span.since_ns - start_ns) // timeline.bin_ns for loss in charts.losses]
        )
        losses = losses * timeline.bin_ns / 1e9
        on_top = panels[0].get_xaxis_transform()
        panels[0].plot(
            losses,
            np.full(len(losses), 1.08),
            "v",
            color="#CC0000",
            markersize=4,
            transform=on_top,
            clip_on=False,
            label="loss",
        )
        figure.legend(loc="outside upper right", frameon=False)
    panels[-1].set(xlabel="seconds into the capture", ylim=(0, None if has_buffered else 1))
    panels[-1].set_xlim(0, analysis.capture.duration_s or None)
    figure.suptitle(
        "KiB buffered by the fullest stream"
        if has_buffered
        else "No loss or reordering: nothing was buffered"
    )
    save_figure(figure, path)
