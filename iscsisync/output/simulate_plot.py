"""Plot the results of a simulation's sweep."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from iscsisync.common import units
from iscsisync.output.plots import KIB, new_figure, save_figure, style_of
from iscsisync.output.simulate import swept
from iscsisync.output.simulate_memory import is_about_memory, is_searched
from iscsisync.placement.schemes import BOUNDS
from iscsisync.simulation.parameters import SWEEPS
from iscsisync.workflows.simulate.result import Result, Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PANEL_ROWS = 12


def plot_simulation(simulation: Simulation, path: Path) -> None:
    """Plot the first swept parameter along the x axis, with a row of panels per other value."""
    if any(map(is_about_memory, simulation.results)):
        return _plot_goodput(simulation, path)
    along, *others = swept(simulation) or ["drop_rate"]
    groups = _grouped(simulation, others)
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
    for column in rows.T:
        _choose_scale(column)
    figure.legend(
        *rows[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False
    )
    given = simulation.results[0].parameters
    rate = "" if "drop_rate" in (along, *others) else f" of {units.rate(given.drop_rate)}"
    if given.switch_buffer_bytes and not given.drop_rate:
        rate = " at a switch"
    omitted = (
        f"; the first {len(shown)} of {len(groups)} settings" if len(groups) > len(shown) else ""
    )
    figure.suptitle(
        f"Simulated loss{rate}, congestion control {given.congestion}; 95% intervals{omitted}"
    )
    save_figure(figure, path)


def _plot_sweep(
    share_axes: "Axes", peak_axes: "Axes", results: Sequence[Result], along: str
) -> None:
    label, show = SWEEPS[along].label, SWEEPS[along].show
    names = list(results[0].schemes)
    values = [getattr(result.parameters, along) for result in results]
    # Rates lie on a logarithmic axis; any other values, and rates that include 0, in even steps.
    is_logarithmic = along == "drop_rate" and min(values) > 0
    places = np.log10(values) if is_logarithmic else np.arange(len(results))
    spacing = np.ptp(places) / max(1, len(places) - 1) or 1
    for index, name in enumerate(names):
        # The schemes are drawn side by side, since several often have the same value.
        x = places + 0.035 * spacing * (index - (len(names) - 1) / 2)
        figures, (colour, marker) = [result.schemes[name] for result in results], style_of(name)
        shares = [
            (
                scheme.buffered_share if result.knows_share(name) else None,
                scheme.buffered_share_ci95,
            )
            for result, scheme in zip(results, figures, strict=True)
        ]
        memories = [
            (
                scheme.header_loss_p99_bytes if result.is_random else scheme.running_peak_bytes,
                scheme.header_loss_p99_ci95,
            )
            for result, scheme in zip(results, figures, strict=True)
        ]
        for axes, scale, points in ((share_axes, 100, shares), (peak_axes, 1 / KIB, memories)):
            rows = [(mean, *(interval or (mean, mean))) for mean, interval in points]
            heights = (
                np.array(rows, float).T * scale
            )  # an unknown value becomes NaN, and is not drawn
            line = "--" if name in BOUNDS else "-"
            axes.errorbar(
                x,
                heights[0],
                np.abs(heights[1:] - heights[0]),
                color=colour,
                marker=marker,
                markersize=4,
                linestyle=line,
                capsize=2,
                label=name,
            )
    for place, result in zip(places.tolist(), results, strict=True):
        if not result.is_random and not any(
            figures.episodes for figures in result.schemes.values()
        ):
            _remark(peak_axes, place, "no loss")
        elif result.is_random and all(
            figures.header_loss_p99_bytes is None for figures in result.schemes.values()
        ):
            _remark(peak_axes, place, "unknown")
    for axes, quantity in (
        (share_axes, "buffered, % of bytes"),
        (peak_axes, "memory for 99% of lost headers, KiB"),
    ):
        axes.set_xticks(places, list(map(show, values)), rotation=30 if len(values) > 4 else 0)
        ends = places[0] - 0.4 * spacing, places[-1] + 0.4 * spacing
        axes.set(xlabel=label, ylabel=quantity, xlim=ends)
        axes.grid(alpha=0.3)


def _remark(axes: "Axes", place: float, text: str) -> None:
    where = axes.get_xaxis_transform()
    axes.text(place, 0.04, text, transform=where, rotation=90, ha="center", color="grey")


def _grouped(simulation: Simulation, others: list[str]) -> dict[str, list[Result]]:
    groups: dict[str, list[Result]] = {}
    for result in simulation.results:
        title = ", ".join(
            f"{SWEEPS[key].label} {SWEEPS[key].show(getattr(result.parameters, key))}"
            for key in others
        )
        groups.setdefault(title, []).append(result)
    return groups


def _choose_scale(panels: Iterable["Axes"]) -> None:
    """Use a logarithmic scale where values differ tenfold, so that small ones stay apart."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    for axes in panels:
        lines = [bars[0] for bars in axes.containers]
        values = np.concatenate([np.array(line.get_ydata(), float) for line in lines])
        values = values[values > 0]
        if len(values) and values.max() >= 10 * values.min():
            axes.set_yscale("log", nonpositive="mask")
            axes.yaxis.set_major_locator(
                LogLocator(subs=(1, 3) if values.max() < 1e4 * values.min() else (1,))
            )
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
        else:
            axes.axhline(0, color="black", linewidth=0.5)


def _plot_goodput(simulation: Simulation, path: Path) -> None:
    """Plot goodput against buffer size, with one panel per value of any other parameter."""
    others = [key for key in swept(simulation) if key != "buffer_bytes"]
    shown = list(_grouped(simulation, others).items())[:_MAX_PANEL_ROWS]
    figure = new_figure(0.9 + 3.6 * len(shown))
    panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
    for axes, (title, results) in zip(panels, shown, strict=True):
        for name in results[0].schemes:
            _plot_scheme(axes, name, results)
        axes.set_xscale("symlog", base=2, linthresh=1, linscale=1)
        axes.xaxis.set_major_formatter(lambda kib, _: units.size(kib * KIB))
        axes.set(
            xlabel="reassembly memory", ylabel="goodput, Mbit/s", ylim=(0, None), xlim=(-0.1, None)
        )
        axes.set_title(title, loc="left", fontsize="medium")
        axes.grid(alpha=0.3)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=9, frameon=False
    )
    given = simulation.results[0].parameters
    loss = f"{units.rate(given.drop_rate)} loss, " if "drop_rate" not in others else ""
    if given.switch_buffer_bytes and not given.drop_rate:
        loss = "a switch, "
    rings = (
        "; a ring and a bar mark the need and its interval"
        if any(map(is_searched, simulation.results))
        else ""
    )
    figure.suptitle(f"Goodput at {loss}congestion control {given.congestion}{rings}")
    save_figure(figure, path)


def _plot_scheme(axes: "Axes", name: str, results: list[Result]) -> None:
    (colour, marker), goodputs = style_of(name), dict[int, int]()
    for result in results:
        figures, size = result.schemes[name], result.parameters.buffer_bytes
        goodputs |= (
            dict(figures.goodput_by_buffer or ()) if size is None else {size: figures.goodput_bps}
        )
        needed = figures.needed_buffer_bytes
        if needed is not None and figures.needed_buffer_ci95:
            low, high = (end / KIB for end in figures.needed_buffer_ci95)
            axes.hlines(goodputs[needed] / 1e6, low, high, color=colour, alpha=0.3, linewidth=5)
            axes.plot(
                needed / KIB,
                goodputs[needed] / 1e6,
                "o",
                color=colour,
                markersize=13,
                fillstyle="none",
            )
    sizes, rates = np.array(sorted(goodputs.items())).T
    line = "--" if name in BOUNDS else "-"
    axes.plot(sizes / KIB, rates / 1e6, line, color=colour, marker=marker, markersize=4, label=name)
