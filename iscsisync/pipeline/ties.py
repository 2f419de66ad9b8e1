"""Files merged by a coarse clock can put an answer before what it answers; TCP knows better."""

from dataclasses import replace

import numpy as np

from iscsisync.capture.decode.segments import ACK, Segments
from iscsisync.common.columns import Array, changes, groups, latest_row, running_max

_STRIDE = 1 << 33  # sets groups apart, so that one running maximum serves them all


def untie(segments: Segments, file: Array) -> tuple[Segments, int]:
    """Reorder a connection's packets of one clock tick if they contradict their ACK numbers.

    Gives how many moved. They swap frame numbers too, since those stand for the order.
    """
    first, tick = groups(segments.time_ns, segments.connection_hash())
    is_later = file != file[first][tick]
    rows = np.flatnonzero((np.bincount(tick, is_later) > 0)[tick] & (segments.flags & ACK > 0))
    if not len(rows):
        return segments, 0
    rows = rows[np.argsort(tick[rows], kind="stable")]
    tied, tick, is_later = segments[rows], tick[rows], is_later[rows]
    head = latest_row(changes(tick))
    is_back = (tied.ports != tied.ports[head]) | np.any(tied.hosts != tied.hosts[head], axis=1)

    acked = np.where(is_back, 0, (tied.ack - tied.ack[head]).astype(np.int32)) + tick * _STRIDE
    sent = (tied.seq - tied.ack[head]).astype(np.int32) + tick * _STRIDE
    is_late = is_back & is_later & (tied.length > 0) & (sent < running_max(acked))
    wrong = np.isin(tick, tick[is_late])

    # The sum of both numbers grows from each packet to those that it causes.
    total = tied.seq + tied.ack
    progress = (total - total[head]).astype(np.int32) + tick * _STRIDE
    for side in (is_later, ~is_later):  # a retransmission keeps its place in its file
        progress[side] = running_max(progress[side])
    order = np.arange(len(segments))
    order[rows[wrong]] = rows[wrong][np.argsort(progress[wrong], kind="stable")]
    moved = int((order != np.arange(len(order))).sum())
    return replace(segments[order], frame=segments.frame), moved
