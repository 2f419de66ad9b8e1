"""Split a batch into runs: consecutive in-order segments of one flow with equal flags.

Python code then runs once per run, which on clean traffic is once per flow and batch.
"""

from dataclasses import dataclass

import numpy as np

from iscsisync.capture.decode.segments import ACK, FIN, RST, SYN, URG, Segments, hashed
from iscsisync.common.columns import Array, changes, each, previous, taken
from iscsisync.tcp.endpoints import flow_keys

# A run's `flags` holds these two bits besides the TCP flags.
SHUT_WINDOW, ONE_BYTE = 0x100, 0x200


@dataclass(eq=False, slots=True)
class Runs:
    segments: Segments  # by flow and then by frame; `seq` is that of the data, past any SYN
    first: Array  # each run's first row, and then the number of rows
    flags: Array
    size: Array  # bytes of payload on the wire
    parts: Array  # each run's first entry in `part_rows`, and then the number of entries
    part_rows: Array  # the rows whose payload makes up the runs
    repeats: Array  # by row: the row duplicates the one before, as from a mirror port
    keys: list[bytes]


def cut_runs(buffer: Array, segments: Segments) -> Runs:
    segments = segments[_by_flow(segments)]
    segments.seq += (segments.flags & SYN > 0).astype(np.uint32)
    seq, length = segments.seq, segments.length
    length[segments.flags & RST > 0] = 0  # a reset's payload is a diagnostic, not data

    flags = (segments.flags & (FIN | SYN | RST | ACK)).astype(np.int16)
    flags[(segments.window == 0) & (flags == ACK)] |= SHUT_WINDOW
    flags[(length == 1) & (segments.flags & URG == 0)] |= ONE_BYTE
    same_flow = ~changes(*segments.hosts.T, segments.ports, flags) & (flags & ~SHUT_WINDOW == ACK)
    snapped = segments.captured < length
    follows = (seq == previous(seq + length.astype(np.uint32), 0)) & ~previous(snapped, False)
    repeats = _exact_repeats(buffer, segments, same_flow)

    first = np.flatnonzero(~(same_flow & follows | repeats))
    fresh = np.where(repeats, 0, length)
    part_rows = np.flatnonzero(fresh)
    bounds = np.append(first, len(seq))
    return Runs(
        segments=segments,
        first=bounds,
        flags=flags[first],
        size=np.add.reduceat(fresh, first),
        parts=np.searchsorted(part_rows, bounds),
        part_rows=part_rows,
        repeats=repeats,
        keys=flow_keys(segments, first),
    )


def _by_flow(segments: Segments) -> Array:
    """Return an order that groups the rows by a hash of their flow."""
    key = hashed(*segments.hosts.T, segments.ports)
    # 16 bits get a radix sort, which leaves the second sort next to nothing to do.
    order = (key >> np.uint64(48)).astype(np.uint16).argsort(kind="stable")
    return taken(order, key.take(order).argsort(kind="stable"))


def _exact_repeats(buffer: Array, segments: Segments, same_flow: Array) -> Array:
    """Return a mask of the segments that duplicate the one before, as from a mirror port."""
    repeats = same_flow & ~changes(segments.seq, segments.length, segments.captured)
    repeats &= segments.length > 0
    rows = np.flatnonzero(repeats)
    if not len(rows):
        return repeats
    view = buffer.data
    spans = segments.payload_at[rows], segments.payload_at[rows - 1], segments.captured[rows]
    repeats[rows] = [
        bytes(view[this : this + size]) == bytes(view[before : before + size])
        for this, before, size in each(*spans)
    ]
    return repeats
