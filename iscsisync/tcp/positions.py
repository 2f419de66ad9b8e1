"""Positions: one number line for the bytes of all streams. Also serial number arithmetic.

Each live stream has an ID, and stream s owns the positions from s << STREAM_BITS. Sorting by
position therefore sorts by stream and then by offset, and a running maximum never leaks from one
stream into the next. So one NumPy call serves thousands of connections. The two directions of a
connection have the IDs 2k and 2k + 1. `on_clock` puts frame numbers on the same line.
"""

from typing import TypeVar

import numpy as np

from iscsisync.common.columns import Array

Number = TypeVar("Number", int, Array)

SEQUENCE_SPACE = 1 << 32
STREAM_BITS = 43  # 8 TiB per stream
STREAM_SIZE = 1 << STREAM_BITS
ORIGIN = 1 << 32  # the offset of the first byte seen; earlier bytes may still turn up


def stream_id_of(position: Number) -> Number:
    return position >> STREAM_BITS


def position_in(stream_id: Number, offset: Number | int = 0) -> Number:
    """Return the position of an offset within a stream."""
    wide = (
        stream_id.astype(np.int64, copy=False) if isinstance(stream_id, np.ndarray) else stream_id
    )
    position: Number = wide << STREAM_BITS | offset
    return position


def offset_of(position: Number) -> Number:
    """Return a position's offset within its stream.

    For a key from `on_clock`, that is its frame or time.
    """
    return position & STREAM_SIZE - 1


def connection_of(stream_id: Number) -> Number:
    """Return the index that both directions of a connection share."""
    return stream_id >> 1


def direction_of(stream_id: Number) -> Number:
    return stream_id & 1


def peer_of(stream_id: Number) -> Number:
    """Return the stream ID of the other direction."""
    return stream_id ^ 1


def rows_of(stream_id: int, positions: Array) -> slice:
    """Return the slice of a sorted array of byte positions that belongs to one TCP stream."""
    return slice(
        *np.searchsorted(positions, (position_in(stream_id), position_in(stream_id + 1))).tolist()
    )


def on_clock(position: Array, tick: Array) -> Array:
    """Return a key that sorts by the stream of `position`, and then by `tick`."""
    return np.asarray(position & -STREAM_SIZE | tick)


def on_timeline(position: Array, time_ns: Array, origin_ns: int) -> Array:
    """Return a key that sorts by the stream of `position`, and then by the microsecond."""
    return on_clock(position, ((time_ns - origin_ns) // 1000 + 1).clip(0, STREAM_SIZE - 1))


def at_least(number: Number, least: int) -> Number:
    return number.clip(min=least) if isinstance(number, np.ndarray) else max(number, least)


def serial_difference(later: Number, earlier: Number) -> Number:
    """Return how far one 32-bit counter is ahead of another, or negative if behind (RFC 1982)."""
    shifted: Number = later - earlier + 0x8000_0000 & 0xFFFF_FFFF
    return shifted - 0x8000_0000
