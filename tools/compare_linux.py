"""Hold the model against real Linux, for docs/simulation.md: python -m tools.compare_linux

It prints the tables and draws docs/linux.png. The first table, of every run, is not in the manual.
"""

from collections import defaultdict
from typing import NamedTuple

from matplotlib.ticker import LogLocator
from tabulate import tabulate

import iscsisync
from iscsisync.output.plots import new_figure, save_figure
from iscsisync.pipeline.inputs import Input
from iscsisync.simulation.sweep.runner import TrialRunner
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.scoring import coalesced_pointers
from iscsisync.simulation.trials.tally import Run, Scored
from iscsisync.workflows.simulate.captured_traffic import from_capture
from tests.support import linux
from tests.support.running import ROOT, lab

TRIALS = 500
SHARES = ("in-order", "length-only")
FIGURES = {  # by the name of the column that has Linux's
    "goodput_mbit": "goodput",
    **{name: f"{name} share" for name in SHARES},
    **{f"{name}_peak_bytes": f"{name} peak" for name in SHARES},
    "drop_rate": "drop rate",
}
DRAWN = {"goodput_mbit": ("Mbit/s", 1), "in-order": ("%", 100), "length-only": ("%", 100)}


class Compared(NamedTuple):
    kind: str
    row: dict
    ratios: dict  # the model's figures over those of Linux


def ratios_of(row):
    held = linux.predict(row, jobs=2)
    ours = {"goodput_mbit": next(iter(held.values())).goodput_bps / 1e6}
    for name in filter(held.__contains__, SHARES):
        ours[name] = held[name].buffered_share
        ours[f"{name}_peak_bytes"] = held[name].peak_buffer_bytes
    return {name: value / float(row[name]) for name, value in ours.items() if row.get(name)}


def compare():
    for row in [*linux.LAN_ROWS, *linux.WAN_ROWS]:
        yield Compared("random loss", row, ratios_of(row))
    for row in linux.SMALL_BUFFER_ROWS:
        yield Compared("little memory", row, ratios_of(row))
    for row in linux.SWITCH_ROWS:
        yield Compared("a switch", row, linux.predict_switch(row, jobs=2))


def by_kind(runs):
    kinds = defaultdict(list)
    for run in runs:
        kinds[run.kind].append(run)
    return kinds


def summary_rows(runs):
    for kind, own in by_kind(runs).items():
        ratios = [[run.ratios[name] for run in own if name in run.ratios] for name in FIGURES]
        yield kind, len(own), *(f"{min(r):.2f} to {max(r):.2f}" if r else "" for r in ratios)


def draw(runs):
    figure = new_figure(3.6)
    for axes, (name, (unit, scale)) in zip(figure.subplots(1, 3), DRAWN.items(), strict=True):
        for (kind, own), marker in zip(by_kind(runs).items(), "os^", strict=True):
            known = [run for run in own if name in run.ratios]
            real = [scale * float(run.row[name]) for run in known]
            model = [value * run.ratios[name] for value, run in zip(real, known, strict=True)]
            axes.loglog(real, model, marker, label=kind, markersize=4)
        ends = axes.get_xlim()
        axes.plot(ends, ends, color="grey", linewidth=0.8, zorder=0)
        axes.set(title=f"{FIGURES[name]}, {unit}", xlabel="Linux", ylabel="model", xlim=ends)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 3)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    figure.axes[0].legend(frameon=False)
    save_figure(figure, ROOT / "docs" / "linux.png")


def pointer_rows():
    """The paced sender wrote a PDU only when the last had gone, as a queue depth of 1 does."""
    for name, rate, depth in (
        ("urgent-paced", 0.0, 1),
        ("urgent-backlog", 0.02, 8),
        ("urgent-backlog", 0.02, 16),
    ):
        real, experiment = iscsisync.analyze(lab(name)).streams[1], Experiment(queue_depth=depth)
        flows = from_capture(Input([str(lab(name))]), experiment).flows
        runner = TrialRunner(experiment, flows)
        connections = runner.connections(Run(None, rate, (Scored("urgent"),)), flows[1].group)
        sent = (runner.send(connections, trial).transfers[0].deliveries for trial in range(TRIALS))
        announced = sum(
            len(set(coalesced_pointers(each, flows[1]).offset.tolist())) for each in sent
        )
        yield (
            f"`{name}`",
            real.pdus,
            real.urgent_pointers.announced_pdus,
            depth,
            round(announced / TRIALS),
        )


if __name__ == "__main__":
    runs = list(compare())
    rows = [
        (row["label"], row["congestion"], row["drop_rate"], *map(ratios.get, FIGURES))
        for _, row, ratios in runs
    ]
    headers = ("workload", "control", "loss", *FIGURES.values())
    print(tabulate(rows, headers, "github", floatfmt=".3g"), end="\n\n")
    headers = ("model over Linux", "runs", *FIGURES.values())
    print(tabulate(list(summary_rows(runs)), headers, "github"), end="\n\n")
    draw(runs)
    headers = ("capture", "PDUs", "announced by Linux", "model's queue depth", "in the model")
    print(tabulate(list(pointer_rows()), headers, "github"))
