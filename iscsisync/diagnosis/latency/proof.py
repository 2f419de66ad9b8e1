"""Decide whether the capture proves that a silent sender delayed its work.

Nobody is blamed by elimination.
"""

import numpy as np

from iscsisync.common.columns import Array, lookup, running_max
from iscsisync.diagnosis.latency.steps import Steps
from iscsisync.pipeline.dissector import Chunk
from iscsisync.tcp.positions import on_timeline, peer_of, position_in, stream_id_of

_DELAYED_ACK_NS = 50 * 10**6  # an ACK within this time may have waited for Linux's 40 ms timer
_LEAST_LEAD_NS = 10**6  # an ACK that leads an answer by less may have left together with it
_WORTH_A_LOOK_NS = 10**7  # a shorter wait is never blamed on anybody
_LEAST_IDLE_SHARE = 1 / 8  # a link that is idle for less than this share counts as full


def is_proven(steps: Steps, idle_ns: Array, chunk: Chunk) -> Array:
    """Return a mask of the steps in which the sender, and not a network queue, caused the wait.

    The sender must have had its peer's PDU for most of that time. A capture at the sender shows
    that, and so does an early ACK. An answer to a later command is such an ACK too.
    """
    lead_ns = steps.paused_ns - steps.acked_ns
    was_delayed = (steps.acked_ns - steps.heard_ns <= _DELAYED_ACK_NS) & (lead_ns >= _LEAST_LEAD_NS)
    return np.asarray(
        chunk.is_at_receiver[peer_of(steps.stream_id)] | (2 * lead_ns >= idle_ns) | was_delayed
    )


def was_flowing(steps: Steps, idle_ns: Array, chunk: Chunk) -> Array:
    """Return a mask of the long steps in which the sender's stream kept its link full."""
    flowing, pdus = np.zeros(len(steps), bool), chunk.pdus
    rows = np.flatnonzero(idle_ns >= _WORTH_A_LOOK_NS)
    if not (len(rows) and len(pdus)):
        return flowing
    origin_ns, own = int(pdus.due_ns.min()), position_in(steps.stream_id[rows])
    clock = running_max(on_timeline(pdus.start, pdus.due_ns, origin_ns))
    first, last = (
        np.searchsorted(clock, on_timeline(own, time_ns[rows], origin_ns), "right")
        for time_ns in (steps.heard_ns, steps.busy_ns)
    )
    # The PDUs of earlier chunks are gone, so this chunk must cover most of the time.
    is_shown = (stream_id_of(lookup(pdus.start, first, -1)) == steps.stream_id[rows]) & (
        last > first
    )
    shown_ns = lookup(pdus.due_ns, last - 1, 0) - lookup(pdus.due_ns, first, 0)
    paused_ns = np.append(0, np.cumsum(pdus.pause_ns))
    # The pause before the first of these PDUs began before the step did.
    idle_meanwhile_ns = paused_ns[last] - paused_ns[np.minimum(first + 1, last)]
    idle_meanwhile_ns += (steps.busy_ns[rows] - lookup(pdus.due_ns, last - 1, 0)) * (last > first)
    is_full = idle_meanwhile_ns < _LEAST_IDLE_SHARE * shown_ns
    flowing[rows] = is_shown & (2 * shown_ns >= idle_ns[rows]) & is_full
    return flowing
