"""Time several installations of iscsisync in turn, to see whether a change made it slower.

Usage: python -m tools.benchmark.versions FOLDER PROGRAM...
Each PROGRAM is the path of an `iscsisync` command, and the others are compared with the first.
"""

import shlex
import sys
from pathlib import Path

from tools.benchmark.__main__ import measure, median_seconds, show
from tools.benchmark.captures import make_captures

ROWS = {  # name -> the arguments, in which {} is the folder
    "reference": "analyze {}/reference.pcap",
    "512-byte reads": "analyze {}/small-io.pcap",
    "4,000 mid-stream connections": "analyze {}/mirror.pcap",
    "the same, with two dozen PDUs each": "analyze {}/busiest-mirror.pcap",
    "`simulate` the reference at 1%": "simulate {}/reference.pcap --drop-rate 1%",
    "`simulate --drop-rate 1e-6`": "simulate --drop-rate 1e-6",
}


def row(name, folder, programs):
    arguments = ROWS[name].format(shlex.quote(folder))
    commands = [f"{shlex.quote(program)} {arguments}" for program in programs]
    measure(commands[0])  # into the page cache
    first_s, *others = median_seconds(*commands)
    return name, f"{first_s:.2f} s", *(f"{own:.2f} s, {first_s / own:.2f}x" for own in others)


def main(folder, *programs):
    make_captures(Path(folder))
    show([row(name, folder, programs) for name in ROWS], "work", *programs)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 3 else sys.exit(__doc__)
