"""Print the tables of docs/simulation.md: python -m tools.compare_linux"""

from tabulate import tabulate

import iscsisync
from iscsisync.dissection.inputs import Input
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.scoring import coalesced_pointers
from iscsisync.simulation.trials.tally import Run, Scored
from iscsisync.simulation.trials.trial import TrialRunner
from iscsisync.subcommands.simulate.traffic import from_capture
from tests.support.linux import LAN_ROWS, SMALL_BUFFER_ROWS, WAN_ROWS, predict
from tests.support.running import lab

TRIALS = 500
COMPARED = ("in-order", "length-only")


def beside(ours, theirs, scale=1, digits=3):
    return f"{ours * scale:.{digits}g} / {float(theirs) * scale:.{digits}g}" if theirs else ""


def loss_rows():
    for row in [*LAN_ROWS, *WAN_ROWS, *SMALL_BUFFER_ROWS]:
        held = predict(row, jobs=2)
        names = [name for name in COMPARED if name in held]
        shares = [
            beside(held[n].buffered_share, row.get(n), 100) if n in held else "" for n in COMPARED
        ]
        peaks = [
            beside(held[n].peak_buffer_bytes, row.get(f"{n}_peak_bytes"), 1 / 1024)
            if n in held
            else ""
            for n in COMPARED
        ]
        goodput = beside(held[names[0]].goodput_bps / 1e6, row.get("goodput_mbit"))
        yield (
            row["label"],
            row["congestion"],
            f"{100 * float(row['drop_rate']):g}%",
            *shares,
            *peaks,
            goodput,
        )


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
    headers = (
        "workload",
        "control",
        "loss",
        *(f"{name}, %" for name in COMPARED),
        *(f"{name} peak, KiB" for name in COMPARED),
        "goodput, Mbit/s",
    )
    print(tabulate(list(loss_rows()), headers, "github", disable_numparse=True), end="\n\n")
    headers = ("capture", "PDUs", "announced by Linux", "model's queue depth", "in the model")
    print(tabulate(list(pointer_rows()), headers, "github"))
