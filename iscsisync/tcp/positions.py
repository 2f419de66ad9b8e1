"""One number line for all streams, and the arithmetic of wrapping counters.

Each live stream has a slot, and slot s owns the positions from s << SLOT_BITS. Sorting by position
therefore sorts by stream and then by offset, and a running maximum never leaks from one stream into
the next, so one NumPy call serves thousands of connections. The two directions of a connection have
slots 2k and 2k + 1. Frame numbers are put on the same line by `on_clock`.
"""

from typing import TypeVar

import numpy as np

from iscsisync.common.columns import Array

Number = TypeVar("Number", int, Array)

SEQUENCE_SPACE = 1 << 32
SLOT_BITS = 43  # 8 TiB a stream
SLOT_SIZE = 1 << SLOT_BITS
ORIGIN = 1 << 32  # of the first byte seen, within its slot; earlier bytes may still turn up


def slot_of(position: Number) -> Number:
    return position >> SLOT_BITS


def position_in(slot: Number, offset: Number | int = 0) -> Number:
    """Return the position that lies so far into a slot."""
    wide = slot.astype(np.int64, copy=False) if isinstance(slot, np.ndarray) else slot
    position: Number = wide << SLOT_BITS | offset
    return position


def offset_of(position: Number) -> Number:
    """Return how far into its slot a position lies; for a key of `on_clock`, the tick."""
    return position & SLOT_SIZE - 1


def connection_of(slot: Number) -> Number:
    """Return the index that both directions of a connection share."""
    return slot >> 1


def direction_of(slot: Number) -> Number:
    return slot & 1


def peer_of(slot: Number) -> Number:
    """Return the slot of the other direction."""
    return slot ^ 1


def rows_of(slot: int, positions: Array) -> slice:
    """Return one stream's rows in a column that is sorted by stream."""
    return slice(*np.searchsorted(positions, (position_in(slot), position_in(slot + 1))).tolist())


def on_clock(position: Array, tick: Array) -> Array:
    """Return a key that sorts by the stream of `position`, and then by `tick`."""
    return np.asarray(position & -SLOT_SIZE | tick)


def on_timeline(position: Array, time_ns: Array, origin_ns: int) -> Array:
    """Return a key that sorts by the stream of `position`, and then by the microsecond."""
    return on_clock(position, ((time_ns - origin_ns) // 1000 + 1).clip(0, SLOT_SIZE - 1))


def at_least(number: Number, least: int) -> Number:
    return number.clip(min=least) if isinstance(number, np.ndarray) else max(number, least)


def serial_difference(later: Number, earlier: Number) -> Number:
    """Return how far one 32-bit counter is ahead of another, from -2**31 (RFC 1982)."""
    shifted: Number = later - earlier + 0x8000_0000 & 0xFFFF_FFFF
    return shifted - 0x8000_0000
