"""Damage a whole capture in the ways of the field, and say which headers survive."""

import random
from bisect import bisect
from collections import Counter

from tests.support.packets import payload_of, tcp_of


def _dropping(rate):
    return lambda frames, rng: [f for f in frames if not payload_of(f) or rng.random() >= rate]


def _busier_direction(frames, _chance):
    sizes = Counter()
    for frame in frames:
        sizes[tcp_of(frame).sport] += frame.wire
    return [frame for frame in frames if tcp_of(frame).sport == sizes.most_common(1)[0][0]]


DAMAGES = {
    "cut": lambda frames, rng: frames[rng.randrange(len(frames) // 10, len(frames) // 2) :],
    "drop-1%": _dropping(0.01),
    "drop-10%": _dropping(0.1),
    "one-direction": _busier_direction,
    "snap-128": lambda frames, _: [frame.snapped(128) for frame in frames],
    "snap-96": lambda frames, _: [frame.snapped(96) for frame in frames],
}


def damaged(frames, names, seed=1):
    rng = random.Random(seed)
    for name in names.split("+"):
        frames = DAMAGES[name](frames, rng)
    return frames


def identity(row):
    """Of a row of `iscsisync pdus`: its port, and what must be right about it."""
    return int(row["src"].rpartition(":")[2]), row["tcp_seq"], row["opcode"], row["data_length"]


def whole_headers(frames, truth):
    """Those of the true PDUs whose 48 bytes are all in these frames."""
    runs = []
    for port, start, size in sorted(
        (tcp_of(f).sport, tcp_of(f).seq, len(payload_of(f))) for f in frames
    ):
        if runs and runs[-1][0] == port and start <= runs[-1][2]:
            runs[-1] = (port, runs[-1][1], max(runs[-1][2], start + size))
        elif size:
            runs.append((port, start, start + size))
    whole = set()
    for entry in truth:
        port, start, end = runs[bisect(runs, (*entry[:2], 1 << 40)) - 1]
        if port == entry[0] and start <= entry[1] <= end - 48:
            whole.add(entry)
    return whole
