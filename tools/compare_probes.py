"""Hold probes against long plain runs, for docs/simulation.md: python -m tools.compare_probes

It takes about half an hour on two cores. A number runs only that row.
"""

import os
import sys
from math import ceil, hypot
from statistics import fmean

from tabulate import tabulate

import iscsisync

SEEDS, PLAIN_SEGMENTS, TRIAL_BYTES = range(1, 5), 60_000_000, 2 << 30
# drop rate, Gbit/s, RTT in microseconds, KiB an I/O, and what else differs from the defaults
GRID = [
    (1e-4, 25, 100, 64, {}),
    (3e-5, 25, 100, 64, {}),
    (1e-5, 100, 50, 8, {"queue_depth": 128}),
    (1e-4, 10, 50, 8, {}),
    (1e-3, 100, 50, 128, {}),
    (1e-2, 10, 200, 128, {}),
    (1e-4, 1, 10_000, 32, {}),
    (1e-4, 25, 100, 16, {"congestion": "reno"}),
    (3e-4, 10, 200, 16, {"congestion": "bbr"}),
    (1e-4, 10, 200, 16, {"congestion": "none"}),
    (5e-4, 25, 50, 32, {"burst": 8}),
    (1e-4, 10, 100, 32, {"connections": 2}),
    (3e-4, 100, 100, 64, {"connections": 8}),
    (3e-4, 100, 50, 32, {"connections": 64}),
]
HEADERS = "loss, link, I/O", "in-order share", "length-only share", "length-only 99%", "markers 99%"


def figures(**how):
    """Return the figures of the table, each with half of its 95% interval."""
    held = iscsisync.simulate(jobs=os.cpu_count(), **how).results[0].schemes
    shares = [
        (held[n].buffered_share, held[n].buffered_share_ci95) for n in ("in-order", "length-only")
    ]
    sizes = [
        (held[n].header_loss_p99_bytes, held[n].header_loss_p99_ci95)
        for n in ("length-only", "markers")
    ]
    return [ends and (value, (ends[1] - ends[0]) / 2) for value, ends in shares + sizes]


def ratio(plain, *probed):
    if not (plain and all(probed)):
        return "too few"
    mean = fmean(value for value, _ in probed)
    margin = hypot(*(half for _, half in probed)) / len(probed)
    return f"{mean / plain[0]:.2f} ± {hypot(margin / mean, plain[1] / plain[0]):.2f}"


def row(rate, gbits, rtt_us, kib, more):
    how = {
        "drop_rate": rate,
        "bandwidth_bps": gbits * 1e9,
        "rtt_s": rtt_us / 1e6,
        "io_size": kib << 10,
        **more,
    }
    segments = min(PLAIN_SEGMENTS, 600 * kib / rate)
    trials = max(8, ceil(segments * 1448 / TRIAL_BYTES))
    plain = figures(trials=trials, total_size=round(segments * 1448 / trials), **how)
    probed = [figures(seed=seed, **how) for seed in SEEDS]
    extras = "".join(f", {name.replace('_', ' ')} {value}" for name, value in more.items())
    label = f"{100 * rate:g}%, {gbits}G at {rtt_us:,} us, {kib}K{extras.replace('congestion ', '')}"
    return label, *map(ratio, plain, *probed)


if __name__ == "__main__":
    chosen = [GRID[int(number)] for number in sys.argv[1:]] or GRID
    print(tabulate([row(*item) for item in chosen], HEADERS, "github"))
