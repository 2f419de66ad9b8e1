"""Find the silences that Ethernet's pause frames explain (IEEE 802.3 annexes 31B and 31D)."""

import numpy as np

from iscsisync.capture.decode.signals import EthernetSource, Pauses
from iscsisync.common.columns import Array, each, groups
from iscsisync.tcp.analysis.silences import Silences
from iscsisync.tcp.history import Copies
from iscsisync.tcp.positions import rows_of

_QUANTUM_BITS = 512
_LINK_GBITS = (1, 2.5, 5, 10, 25, 40, 100, 200, 400)
_RATE_NS = 10**7  # over less than this, offload and interrupts make a link look faster than it is
_CLOCK_ERROR = 1.2
_PAUSED_SHARE = 0.75  # the share of a silence that pause frames must cover to explain it


def was_paused(silences: Silences, copies: Copies, pauses: Pauses) -> Array:
    """Return a mask of the silences that are covered by pause frames which affect their stream."""
    paused = np.zeros(len(silences), bool)
    if not pauses.frames:
        return paused
    since_ns, sender, quanta = pauses.columns()
    first, group = groups(silences.stream_id, silences.hop)
    for number, (stream_id, hop) in enumerate(each(silences.stream_id[first], silences.hop[first])):
        link = pauses.links.get(hop, EthernetSource())
        # A station's own pause frames stop what is sent to it, and not what it sends.
        rows = np.flatnonzero(sender != link.sender)
        own = quanta[rows].max(axis=1) if link.priority is None else quanta[rows, link.priority]
        rows, own = rows[own >= 0], own[own >= 0]
        if len(rows):
            length_ns = own * _QUANTUM_BITS / _least_gbits(copies[rows_of(stream_id, copies.start)])
            chosen = np.flatnonzero(group == number)
            paused[chosen] = _are_filled(
                silences[chosen], since_ns[rows], length_ns.astype(np.int64)
            )
    return paused


def _least_gbits(copies: Copies) -> float:
    """Return the slowest usual speed of a link that could carry a stream's segments."""
    _, period = np.unique(copies.time_ns // _RATE_NS, return_inverse=True)
    gbits = 8 * np.bincount(period, copies.end - copies.start).max() / _RATE_NS
    return next((speed for speed in _LINK_GBITS if gbits <= _CLOCK_ERROR * speed), _LINK_GBITS[-1])


def _are_filled(silences: Silences, start_ns: Array, length_ns: Array) -> Array:
    # Each pause frame replaces the one before.
    length_ns = np.minimum(length_ns, np.diff(start_ns, append=start_ns[-1] + length_ns[-1]))
    before_ns = np.cumsum(length_ns) - length_ns

    def paused_until(time_ns: Array) -> Array:
        row = (np.searchsorted(start_ns, time_ns, "right") - 1).clip(min=0)
        return np.asarray(before_ns[row] + (time_ns - start_ns[row]).clip(0, length_ns[row]))

    paused_ns = paused_until(silences.time_ns) - paused_until(silences.since_ns)
    is_meanwhile = np.searchsorted(start_ns, silences.time_ns) > np.searchsorted(
        start_ns, silences.since_ns
    )
    return np.asarray(is_meanwhile & (paused_ns >= _PAUSED_SHARE * silences.length_ns))
