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
from tests.support.growth import GROWING, write_files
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
    "`simulate` the reference at 1%": ("reference.pcap", OURS + " simulate {} --drop-rate 1%"),
}
BESIDE_ANALYZE = {  # name -> file, and a command that writes into a scratch folder
    "`cut` the reference to pcapng": ("reference.pcap", "cut {} --force --output {}/cut.pcapng"),
    "`cut` the reference to zstd": ("reference.pcap", "cut {} --force --output {}/cut.pcapng.zst"),
    "`check` the reference": ("reference.pcap", "check {} --update --baseline {}/one.json"),
    "`check` 5,000 connections": ("connections.pcap", "check {} --update --baseline {}/many.json"),
}
FAST_LINK = "--bandwidth 100GbE --rtt 50us --io-size 128K"
DROP_RATES = ("1%", "0.1%", "0.01%", "0.001%", "1e-6", "1e-7")
SIMULATIONS = {  # name -> the arguments of simulate
    "simulate at 100GbE": FAST_LINK,
    "simulate the reference": "{}",
    "simulate --buffer auto at 100GbE": FAST_LINK + " --buffer auto",
    "simulate --buffer auto at 25GbE": "--bandwidth 25GbE --rtt 50us --io-size 128K --buffer auto",
}
GROWTH = {make.__name__.replace("_", " "): make for make in GROWING}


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


def median_seconds(*commands):
    """The median time of each command, over runs that are taken in turn."""
    runs = [[measure(command) for command in commands] for _ in range(RUNS)]
    for run in runs:
        if None in run:
            sys.exit(f"this failed: {commands[run.index(None)]}")
    return [statistics.median(seconds for seconds, _ in each) for each in zip(*runs, strict=True)]


def row_beside_analyze(name, folder):
    file, arguments = BESIDE_ANALYZE[name]
    path = shlex.quote(str(folder / file))
    measure(f"cat {path}")
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        other = f"{OURS} {arguments.format(path, shlex.quote(scratch))}"
        seconds, analyze_s = median_seconds(other, ANALYZE.format(path))
    return name, f"{seconds:.2f} s", f"{analyze_s:.2f} s", f"{seconds / analyze_s:.1f}"


def growth_row(name, folder):
    """The time of `analyze` on a made-up capture that holds one thing N times, and 10N times."""
    make, commands = GROWTH[name], []
    for number in (GROWING[make], 10 * GROWING[make]):
        files = folder / "growth" / f"{make.__name__}-{number}"
        if not files.exists():
            write_files(files, make, number)
        commands.append(ANALYZE.format(shlex.quote(str(files)) + "/*"))
    return name, f"{GROWING[make]:,}", *(f"{item:.1f} s" for item in median_seconds(*commands))


def simulation_row(name, reference):
    """The median time at each drop rate."""
    arguments = SIMULATIONS[name].format(shlex.quote(str(reference)))
    commands = (f"{OURS} simulate {arguments} --drop-rate {rate}" for rate in DROP_RATES)
    return name, *(f"{seconds:.1f} s" for seconds in median_seconds(*commands))


def chosen(names, wanted):
    return [name for name in names if not wanted or any(word in name for word in wanted)]


def show(rows, *headers):
    print(tabulate(rows, headers, "github"), end="\n\n", flush=True)


def main(folder, *wanted):
    folder = Path(folder)
    make_captures(folder)
    compileall.compile_dir(Path(iscsisync.__file__).parent, quiet=1)  # as installing does
    rows = [row(name, folder / ROWS[name][0], ROWS[name][1]) for name in chosen(ROWS, wanted)]
    show(rows, "work", "iscsisync", "memory", "tshark", "memory", "speed", "tcptrace", "cat")
    rows = [row_beside_analyze(name, folder) for name in chosen(BESIDE_ANALYZE, wanted)]
    show(rows, "work", "time", "`analyze`", "ratio")
    rows = [growth_row(name, folder) for name in chosen(GROWTH, wanted)]
    show(rows, "capture", "N", "at N", "at 10N")
    reference = folder / "reference.pcap"
    rows = [simulation_row(name, reference) for name in chosen(SIMULATIONS, wanted)]
    show(rows, "drop rate", *DROP_RATES)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
