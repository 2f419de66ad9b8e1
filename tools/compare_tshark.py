"""Print the table of docs/finding-pdus.md: python -m tools.compare_tshark CAPTURE...

Each capture must be whole, and a pcap with plain Ethernet; others are left out.
"""

import gzip
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tabulate import tabulate

from iscsisync.pipeline.inputs import Input
from iscsisync.workflows.listings.pdus import PduLister
from tests.support.damage import damaged, identity, whole_headers
from tests.support.files import pcap, read_pcap

DAMAGES = (
    "cut",
    "drop-1%",
    "drop-10%",
    "one-direction",
    "snap-128",
    "cut+drop-10%",
    "cut+one-direction",
)


def our_pdus(path):
    return {identity(row) for rows in PduLister(Input([str(path)])).rows() for row in rows}


def tshark_pdus(path):
    """Its rows have no sequence numbers, so it is credited with every opcode that it shows."""
    fields = ["-T", "fields", "-e", "iscsi.opcode"]
    command = ["tshark", "-n", "-r", path, "-o", "tcp.reassemble_out_of_order:TRUE", *fields]
    counts = []
    for attempt in (command, command[:4] + fields):
        counts.append(
            subprocess.run(attempt, capture_output=True, text=True, check=True).stdout.count("0x")
        )
    return max(counts)


def is_ethernet(path):
    with (gzip.open if path.endswith(".gz") else open)(path, "rb") as file:
        return file.read(24)[20] == 1


def main(paths, scratch):
    totals = {damage: Counter() for damage in DAMAGES}
    for path in filter(is_ethernet, paths):
        frames, truth = read_pcap(path), our_pdus(path)
        for damage, total in totals.items():
            spoiled = damaged(frames, damage)
            scratch.write_bytes(pcap(spoiled))
            whole, found = whole_headers(spoiled, truth), our_pdus(scratch)
            theirs = min(len(whole), tshark_pdus(scratch))
            total.update(
                whole=len(whole),
                ours=len(found & whole),
                invented=len(found - truth),
                tshark=theirs,
            )
    rows = [
        (damage, *(f"{total[key]:,}" for key in ("whole", "ours", "invented", "tshark")))
        for damage, total in totals.items()
    ]
    print(
        tabulate(
            rows,
            ("damage", "whole headers", "found", "invented", "tshark, at most"),
            "github",
            disable_numparse=True,
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1:] or sys.exit(__doc__), Path(folder, "damaged.pcap"))
