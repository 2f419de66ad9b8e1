"""Group segment sizes into classes, such as standard and jumbo, to recognise MTU problems."""

from bisect import bisect_right

import numpy as np

from iscsisync.common.columns import Array, changes
from iscsisync.tcp.analysis.arrivals import SeenArrivals
from iscsisync.tcp.counters import Counters
from iscsisync.tcp.offload import ETHERNET_MSS
from iscsisync.tcp.positions import stream_id_of
from iscsisync.tcp.stream import Syn

LARGE_BYTES = 1200  # every path carries smaller segments, since IPv6 needs an MTU of 1280
_CLASSES = (LARGE_BYTES, ETHERNET_MSS + 1)  # the least sizes of large and jumbo segments
_OPTION_BYTES = 40  # the most that TCP's options take from a segment


def is_untried(size: int, receivers_syn: Syn | None, largest_acked: int) -> bool:
    """Return whether `size` bytes need a larger class of segment than any that was delivered."""
    if receivers_syn and receivers_syn.mss:
        size = min(size, receivers_syn.mss)
    return bisect_right(_CLASSES, size) > bisect_right(_CLASSES, largest_acked)


def least_full_bytes(receivers_syn: Syn | None, largest_acked: int) -> int:
    """Return the least size at which a delivered segment rules out an MTU problem.

    That is a full Ethernet segment, unless the SYN allows larger segments and none was delivered.
    """
    full_bytes = ETHERNET_MSS - _OPTION_BYTES
    allowed = ((receivers_syn and receivers_syn.mss) or 0) - _OPTION_BYTES
    return max(full_bytes, allowed) if largest_acked < allowed else full_bytes


def note_first_large(arrivals: SeenArrivals, counters: Counters) -> None:
    """Record each stream's first large segment that arrived in order."""
    stream_id = stream_id_of(arrivals.start)
    if counters.first_large[stream_id].all():
        return
    is_in_turn = (arrivals.order == arrivals.seen_order) & ~arrivals.filling
    rows = np.flatnonzero(is_in_turn & (arrivals.end - arrivals.start >= LARGE_BYTES))
    rows = rows[changes(stream_id[rows])]
    rows = rows[counters.first_large[stream_id[rows]] == 0]
    counters.first_large[stream_id[rows]] = arrivals.start[rows]


def may_find_mtu(start: Array, size: Array, first_large: Array | int) -> Array:
    """Return a mask of the lost segments that path MTU discovery (RFC 1191) may have caused."""
    return np.asarray((size >= LARGE_BYTES) & ((first_large == 0) | (start < first_large)))
