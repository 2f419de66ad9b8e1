"""Time whole processes side by side, and print the tables of docs/performance.md.

Usage: python -m tools.benchmark FOLDER [ROW...]   (FOLDER needs 10 GB; recording needs root)
The environment variable RUNS says how many runs each median is of.
"""

import compileall
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tabulate import tabulate

import iscsisync
from tools.benchmark.captures import SAMPLES, make_captures

RUNS = int(os.environ.get("RUNS", "3"))
OURS = shlex.join([sys.executable, "-m", "iscsisync"])
ANALYZE = OURS + " analyze {}"
RIVALS = ("tshark -n -q -z scsi,srt,0 -r {}", "tcptrace -n -l {}", "cat {}")
PIPED = " | " + ANALYZE.format("-")
AGAIN = "; (dd bs=24 skip=1 count=0 status=none; cat) < {0}"  # without the file's header
ROWS = {  # name -> file, our command
    "reference, pcap": ("reference.pcap", ANALYZE),
    "reference, pcapng": ("reference.pcapng", ANALYZE),
    "1% loss": ("loss.pcap", ANALYZE),
    "mid-stream, 1% capture loss": ("mid-stream.pcap", ANALYZE),
    "both digests": ("digests.pcap", ANALYZE),
    "512-byte reads": ("small-io.pcap", ANALYZE),
    "5,000 connections": ("connections.pcap", ANALYZE),
    "4,000 mid-stream connections": ("mirror.pcap", ANALYZE),
    "the same, with two dozen PDUs each": ("busiest-mirror.pcap", ANALYZE),
    "reference and 4,000 other flows": ("other-traffic.pcap", ANALYZE),
    "reference, gzipped": ("reference.pcap.gz", ANALYZE),
    "ten references, piped": ("reference.pcap", "(cat {0}" + 9 * AGAIN + ")" + PIPED),
    "small sample": (SAMPLES / "markers-loss.pcap.gz", ANALYZE),
}
FAST_LINK = "--bandwidth 100GbE --rtt 50us --io-size 128K"
DROP_RATES = ("1%", "0.1%", "0.01%", "0.001%", "1e-6", "1e-7")
SIMULATIONS = {  # name -> the arguments of simulate
    "simulate at 100GbE": FAST_LINK,
    "simulate the reference": "{}",
    "simulate --buffer auto at 25GbE": "--bandwidth 25GbE --buffer auto",
}


def measure(command):
    """Seconds, and the peak resident MB of its largest process; None if it fails."""
    # A child of ours would start out with our own peak, so GNU time stands in between.
    with tempfile.NamedTemporaryFile("r") as peak, open(os.devnull, "wb") as nowhere:
        began = time.perf_counter()
        timed = ["/usr/bin/time", "-f", "%M", "-o", peak.name, "sh", "-c", command]
        if subprocess.run(timed, stdout=nowhere, stderr=nowhere).returncode:
            return None
        return time.perf_counter() - began, int(peak.read()) * 1024 / 1e6


def row(name, path, ours):
    """The median of some runs, taken in turn so that all commands meet the same machine."""
    commands = [template.format(shlex.quote(str(path))) for template in (ours, *RIVALS)]
    measure(commands[-1])  # into the page cache
    runs = zip(*([measure(command) for command in commands] for _ in range(RUNS)), strict=True)
    results = [
        None if None in each else [statistics.median(v) for v in zip(*each, strict=True)]
        for each in runs
    ]
    if results[0] is None or results[1] is None:
        sys.exit(f"this failed: {commands[results.index(None)]}")
    (seconds, megabytes), (tshark_s, tshark_mb) = results[:2]
    ours_cells = name, f"{seconds:.2f} s", f"{megabytes:.0f} MB"
    if AGAIN in ours:  # the others read a tenth of that
        return ours_cells
    others = [f"{result[0]:.2f} s" if result else "fails" for result in results[2:]]
    tshark_cells = f"{tshark_s:.2f} s", f"{tshark_mb:.0f} MB", f"{tshark_s / seconds:.1f}x"
    return *ours_cells, *tshark_cells, *others


def simulation_row(name, reference):
    """The median time at each drop rate."""
    arguments = SIMULATIONS[name].format(shlex.quote(str(reference)))
    cells = [name]
    for rate in DROP_RATES:
        runs = [measure(f"{OURS} simulate {arguments} --drop-rate {rate}") for _ in range(RUNS)]
        if None in runs:
            sys.exit(f"this failed: {name}, at {rate}")
        cells.append(f"{statistics.median(seconds for seconds, _ in runs):.1f} s")
    return cells


def chosen(names, wanted):
    return [name for name in names if not wanted or any(word in name for word in wanted)]


def main(folder, *wanted):
    make_captures(Path(folder))
    compileall.compile_dir(Path(iscsisync.__file__).parent, quiet=1)  # as installing does
    rows = [row(name, Path(folder) / ROWS[name][0], ROWS[name][1]) for name in chosen(ROWS, wanted)]
    headers = ("work", "iscsisync", "memory", "tshark", "memory", "speed", "tcptrace", "cat")
    print(tabulate(rows, headers, "github"), end="\n\n", flush=True)
    reference = Path(folder) / "reference.pcap"
    rows = [simulation_row(name, reference) for name in chosen(SIMULATIONS, wanted)]
    print(tabulate(rows, ("drop rate", *DROP_RATES), "github"))


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
