"""One number line for all streams, and the arithmetic of wrapping counters.

Each live stream has a slot, and slot s owns the positions from s << SLOT_BITS. Sorting by position
therefore sorts by stream and then by offset, and a running maximum never leaks from one stream into
the next, so one NumPy call serves thousands of connections. The two directions of a connection have
slots 2k and 2k + 1. Frame numbers are put on the same line by `on_clock`.
"""

from typing import TypeVar

import numpy as np

from iscsisync.base.columns import Array

Number = TypeVar("Number", int, Array)

SLOT_BITS = 43  # 8 TiB a stream
SLOT_SIZE = 1 << SLOT_BITS
ORIGIN = 1 << 32  # of the first byte seen, within its slot; earlier bytes may still turn up


def slot_of(position: Number) -> Number:
    return position >> SLOT_BITS


def on_clock(position: Array, tick: Array) -> Array:
    """A key that sorts by the stream of `position`, and then by `tick`."""
    return np.asarray(position & -SLOT_SIZE | tick)


def serial_difference(later: Number, earlier: Number) -> Number:
    """How far one 32-bit counter is ahead of another, from -2**31 (RFC 1982)."""
    shifted: Number = later - earlier + 0x8000_0000 & 0xFFFF_FFFF
    return shifted - 0x8000_0000
