"""Pictures, with matplotlib if it is installed."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.base.errors import ParameterError
from iscsisync.base.files import atomic_write
from iscsisync.placement.schemes import BOUNDS, SCHEMES
from iscsisync.report.simulation import SWEEPS, swept
from iscsisync.study.analysis import Timeline
from iscsisync.study.results import Analysis
from iscsisync.study.sweep import Result, Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart; grey for the bounds.
_COLOURS = ("#666666", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "vosD^PXx"
_MAX_POINTS = 4000  # along the time axis
_MAX_PANEL_ROWS = 12
_KIB = 1024


def check_plot(path: Path) -> None:
    """Before any work starts."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise ParameterError(
            f"cannot tell what kind of picture {path} is: end its name in .png or .svg"
        )
    if find_spec("matplotlib") is None:
        raise ParameterError("--plot needs matplotlib, the extra [plot]: pip install matplotlib")


def _style(name: str) -> tuple[str, str]:
    index = list(SCHEMES).index(name)
    return _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]


def _figure(height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(10, height), layout="constrained")


def _save(figure: "Figure", path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def plot_analysis(analysis: Analysis, timeline: Timeline | None, path: Path) -> None:
    names, start_ns = (
        list(analysis.totals.schemes),
        round((analysis.capture.start_time or 0) * 10**9),
    )
    figure = _figure(1.2 + 1.15 * len(names))
    panels = figure.subplots(len(names), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(name, rotation=0, ha="right", va="center")
        axes.grid(axis="y", alpha=0.3)
        if timeline:
            seconds = (np.concatenate(timeline.moments_ns) - start_ns) / 1e9
            seconds, levels = _thinned(seconds, np.concatenate(timeline.levels[name]) / _KIB)
            axes.fill_between(seconds, levels, step="post", color=_style(name)[0], linewidth=0.7)
    if timeline:
        losses = (np.concatenate(timeline.losses_ns) - start_ns) / 1e9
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
    panels[-1].set(xlabel="seconds into the capture", ylim=(0, None if timeline else 1))
    panels[-1].set_xlim(0, analysis.capture.duration_s or None)
    figure.suptitle(
        f"KiB buffered, {timeline.title}"
        if timeline
        else "No loss or reordering: nothing was buffered"
    )
    _save(figure, path)


def _thinned(seconds: Array, levels: Array) -> tuple[Array, Array]:
    """Few enough points to draw, with every peak kept."""
    if len(levels) <= _MAX_POINTS:
        return seconds, levels
    first = np.arange(0, len(levels), -(-2 * len(levels) // _MAX_POINTS))
    last = np.append(first[1:], len(levels)) - 1
    pairs = (seconds[first], seconds[last]), (np.maximum.reduceat(levels, first), levels[last])
    return np.column_stack(pairs[0]).ravel(), np.column_stack(pairs[1]).ravel()


def plot_simulation(simulation: Simulation, path: Path) -> None:
    """The first swept parameter runs along the axis; any others get a row of panels a value."""
    along, *others = swept(simulation) or ["drop_rate"]
    groups: dict[str, list[Result]] = {}
    for result in simulation.results:
        title = ", ".join(
            f"{SWEEPS[key][0]} {SWEEPS[key][1](getattr(result.parameters, key))}" for key in others
        )
        groups.setdefault(title, []).append(result)
    shown = list(groups.items())[:_MAX_PANEL_ROWS]
    figure = _figure(0.9 + 3.4 * len(shown))
    rows = figure.subplots(len(shown), 2, squeeze=False, sharey="col")
    for (share_axes, peak_axes), (title, results) in zip(rows, shown, strict=True):
        _plot_sweep(
            share_axes,
            peak_axes,
            sorted(results, key=lambda r: getattr(r.parameters, along)),
            along,
        )
        share_axes.set_title(title, loc="left", fontsize="medium")
    figure.legend(
        *rows[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False
    )
    given = simulation.results[0].parameters
    omitted = f"; the first {len(shown)} of {len(groups)} settings" * (len(groups) > len(shown))
    figure.suptitle(
        f"Simulated loss, congestion control {given.congestion}: {given.trials} trials, "
        f"95% intervals{omitted}"
    )
    _save(figure, path)


def _plot_sweep(
    share_axes: "Axes", peak_axes: "Axes", results: Sequence[Result], along: str
) -> None:
    label, show = SWEEPS[along]
    names = list(results[0].schemes)
    for index, name in enumerate(names):
        # Side by side, since several schemes often have the same value.
        x = np.arange(len(results)) + 0.035 * (index - (len(names) - 1) / 2)
        figures, (colour, marker) = [result.schemes[name] for result in results], _style(name)
        for axes, scale, points in (
            (share_axes, 100, [(f.buffered_share, f.buffered_share_ci95) for f in figures]),
            (peak_axes, 1 / _KIB, [(f.mean_peak_bytes, f.mean_peak_ci95) for f in figures]),
        ):
            values = (
                np.array([(mean, *(interval or (mean, mean))) for mean, interval in points]).T
                * scale
            )
            line = "--" if name in BOUNDS else "-"
            axes.errorbar(
                x,
                values[0],
                np.abs(values[1:] - values[0]),
                color=colour,
                marker=marker,
                markersize=4,
                linestyle=line,
                capsize=2,
                label=name,
            )
    for axes, quantity in (
        (share_axes, "buffered, % of bytes"),
        (peak_axes, "peak buffer of a trial, KiB"),
    ):
        axes.set_xticks(
            range(len(results)), [show(getattr(result.parameters, along)) for result in results]
        )
        axes.set(xlabel=label, ylabel=quantity, xlim=(-0.4, len(results) - 0.6))
        axes.axhline(0, color="black", linewidth=0.5)
        axes.grid(alpha=0.3)
