"""A sweep, as a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from iscsisync.placement.schemes import BOUNDS
from iscsisync.report.plots import KIB, new_figure, save_figure, style_of
from iscsisync.subcommands.simulate.render import SWEEPS, swept
from iscsisync.subcommands.simulate.result import Result, Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PANEL_ROWS = 12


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
    figure = new_figure(0.9 + 3.4 * len(shown))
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
    save_figure(figure, path)


def _plot_sweep(
    share_axes: "Axes", peak_axes: "Axes", results: Sequence[Result], along: str
) -> None:
    label, show = SWEEPS[along]
    names = list(results[0].schemes)
    for index, name in enumerate(names):
        # Side by side, since several schemes often have the same value.
        x = np.arange(len(results)) + 0.035 * (index - (len(names) - 1) / 2)
        figures, (colour, marker) = [result.schemes[name] for result in results], style_of(name)
        for axes, scale, points in (
            (share_axes, 100, [(f.buffered_share, f.buffered_share_ci95) for f in figures]),
            (peak_axes, 1 / KIB, [(f.mean_peak_bytes, f.mean_peak_ci95) for f in figures]),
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
