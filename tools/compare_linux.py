"""Print the tables of docs/simulation.md: python -m tools.compare_linux"""

import csv

from tabulate import tabulate

import iscsisync
from iscsisync.dissection.inputs import Input
from iscsisync.placement.schemes import DEFAULT_SCHEMES
from iscsisync.subcommands.simulate.experiment import Experiment
from iscsisync.subcommands.simulate.traffic import from_capture
from iscsisync.subcommands.simulate.trial import TrialRunner, coalesced_pointers
from tests.support.running import RECORDINGS, lab

TRIALS = 500


def loss_rows():
    with (RECORDINGS / "lab" / "linux-loss.csv").open() as file:
        for row in csv.DictReader(file):
            clean = lab("reads" if row["queue_depth"] == "32" else "reads-shallow")
            rate, real = float(row["drop_rate"]), row["congestion"]
            for model in ("cubic", "none") if real == "bbr" else (real,):
                held = (
                    iscsisync.simulate(
                        clean, drop_rate=rate, congestion=model, trials=TRIALS, jobs=2
                    )
                    .results[0]
                    .schemes
                )
                pairs = [(held[name].buffered_share, float(row[name])) for name in DEFAULT_SCHEMES]
                cells = [f"{100 * ours:.2f} / {100 * theirs:.2f}" for ours, theirs in pairs]
                worst = max(max(ours / theirs, theirs / ours) for ours, theirs in pairs)
                yield (
                    row["queue_depth"],
                    f"{100 * rate:g}%",
                    f"{model} / {real}",
                    *cells,
                    f"{worst:.2f}",
                )


def pointer_rows():
    """The paced sender wrote a PDU only when the last had gone, as a queue depth of 1 does."""
    for name, rate, depth in (
        ("urgent-paced", 0.0, 1),
        ("urgent-backlog", 0.02, 8),
        ("urgent-backlog", 0.02, 16),
    ):
        path = lab(name)
        real = iscsisync.analyze(path).streams[1]
        experiment = Experiment(queue_depth=depth)
        runner = TrialRunner(experiment, from_capture(Input([str(path)]), experiment).flows, None)
        flow = runner.flows[1]
        sent = (runner.send(flow, 1, rate, trial).deliveries for trial in range(TRIALS))
        announced = sum(len(set(coalesced_pointers(each, flow).offset.tolist())) for each in sent)
        yield (
            f"`{name}`",
            real.pdus,
            real.urgent_pointers.announced_pdus,
            depth,
            round(announced / TRIALS),
        )


if __name__ == "__main__":
    headers = ("depth", "loss", "model / Linux", *DEFAULT_SCHEMES, "worst factor")
    print(tabulate(list(loss_rows()), headers, "github", disable_numparse=True), end="\n\n")
    print(
        tabulate(
            list(pointer_rows()),
            (
                "capture",
                "PDUs",
                "announced by Linux",
                "model's queue depth",
                "announced in the model",
            ),
            "github",
        )
    )
