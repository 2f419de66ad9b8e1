"""Each scheme's buffer over time, as a picture."""

from pathlib import Path

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.report.plots import KIB, new_figure, save_figure, style_of
from iscsisync.subcommands.analyze.result import Analysis
from iscsisync.subcommands.analyze.scores import BufferHistory

_MAX_POINTS = 4000  # along the time axis


def plot_analysis(analysis: Analysis, history: BufferHistory | None, path: Path) -> None:
    names, start_ns = (
        list(analysis.totals.schemes),
        round((analysis.capture.start_time or 0) * 10**9),
    )
    figure = new_figure(1.2 + 1.15 * len(names))
    panels = figure.subplots(len(names), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
        axes.grid(axis="y", alpha=0.3)
        if history:
            seconds = (np.concatenate(history.moments_ns) - start_ns) / 1e9
            seconds, levels = _thinned(seconds, np.concatenate(history.levels[name]) / KIB)
            axes.fill_between(seconds, levels, step="post", color=style_of(name)[0], linewidth=0.7)
    if history:
        losses = (np.concatenate(history.losses_ns) - start_ns) / 1e9
        losses = losses[:: len(losses) // _MAX_POINTS + 1]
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
    panels[-1].set(xlabel="seconds into the capture", ylim=(0, None if history else 1))
    panels[-1].set_xlim(0, analysis.capture.duration_s or None)
    figure.suptitle(
        f"KiB buffered, {history.title}"
        if history
        else "No loss or reordering: nothing was buffered"
    )
    save_figure(figure, path)


def _thinned(seconds: Array, levels: Array) -> tuple[Array, Array]:
    """Few enough points to draw, with every peak kept."""
    if len(levels) <= _MAX_POINTS:
        return seconds, levels
    first = np.arange(0, len(levels), -(-2 * len(levels) // _MAX_POINTS))
    last = np.append(first[1:], len(levels)) - 1
    pairs = (seconds[first], seconds[last]), (np.maximum.reduceat(levels, first), levels[last])
    return np.column_stack(pairs[0]).ravel(), np.column_stack(pairs[1]).ravel()
