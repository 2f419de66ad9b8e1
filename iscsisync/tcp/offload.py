"""Count the wire segments inside the large packets that a capture at a host shows (offload)."""

import numpy as np

from iscsisync.common.columns import Array
from iscsisync.tcp.counters import Counters, raise_to

ETHERNET_MSS, TIMESTAMP_BYTES = 1460, 12
# A full segment's data over IPv4 and IPv6, with and without timestamps, at MTUs of 1500 and 9000.
_FULL_SIZES = (1460, 1448, 1440, 1428, 8960, 8948, 8940, 8928)


def full_bytes_of(mss: Array, tsval: Array) -> Array:
    """Return the payload size of a full segment, given the MSS and the TCP timestamp (or 0)."""
    return np.where(tsval > 0, mss - TIMESTAMP_BYTES, mss)


def learn_full_bytes(counters: Counters, stream_id: Array, size: Array, tsval: Array) -> None:
    """Learn each stream's full segment size, from packets larger than an Ethernet frame.

    Without the SYNs, only a packet that is a whole number of usual segments shows it.
    """
    rows = np.flatnonzero(size > ETHERNET_MSS)
    stream_id, size, mss = stream_id[rows], size[rows], counters.mss[stream_id[rows]]
    is_known = mss > TIMESTAMP_BYTES
    raise_to(counters.full_bytes, stream_id[is_known], full_bytes_of(mss, tsval[rows])[is_known])
    stream_id, size = stream_id[~is_known], size[~is_known]
    for full in _FULL_SIZES if len(stream_id) else ():
        fits = stream_id[size % full == 0]
        raise_to(counters.full_bytes, fits, np.full(len(fits), full))


def segments_in(size: Array, full_bytes: Array) -> Array:
    """Return how many segments `size` bytes take on the wire, or 1 where `full_bytes` is 0."""
    return np.where(full_bytes > 0, -(-size // full_bytes.clip(min=1)), 1).clip(min=1)
