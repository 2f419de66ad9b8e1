"""A shortcut for a span with many PDUs: follow the lengths first, then judge all headers at once.

It takes a PDU only where the framer's own loop would, and a test holds it to that.
"""

import struct

import numpy as np

from iscsisync.base.columns import Array, previous
from iscsisync.iscsi import header as h
from iscsisync.tcp.payload import Scattered

_LENGTHS = struct.Struct(">4xI").unpack_from


def follow_lengths(data: Scattered, offset: int, last: int, head_bytes: int) -> Array:
    """Where PDUs would start from `offset` up to `last`, and then where the final one ends."""
    alike = _of_one_size(data, offset, last, head_bytes)
    offset = int(alike[-1])
    parts, part, at, last = data.parts, data.first, data.origin + offset, data.origin + last
    view, edges, ends = parts.view, parts.offsets, parts.ends
    largest = int(np.diff(np.asarray(edges)[part : data.stop + 1]).max())
    starts, extra = [], head_bytes + 3
    while at <= last:
        starts.append(at)
        while (left := edges[part + 1] - at) <= 0:
            part += 1 + -left // largest
        if left >= 8:
            at += _LENGTHS(view, ends[part] - left)[0] + extra & ~3
        else:
            at += _LENGTHS(data[at - data.origin : at - data.origin + 8])[0] + extra & ~3
    return np.append(alike[:-1], np.array([*starts, at], np.int64) - data.origin)


def _of_one_size(data: Scattered, offset: int, last: int, head_bytes: int) -> Array:
    """The same for as long as the PDUs have the first one's size, which in bulk traffic is long."""
    if offset > last:
        return np.array([offset], np.int64)
    size = _LENGTHS(data[offset : offset + 8])[0] + head_bytes + 3 & ~3
    starts = np.arange(offset, last + 1, size, dtype=np.int64)[: data.stop - data.first]
    lengths = data.records(starts + 4, 4).view(np.uint32)
    count = int(np.append(lengths == lengths[0], False).argmin())
    return np.append(starts[:count], offset + count * size)


def count_ordinary(headers: Array, least_data: Array, expected_sn: int) -> int:
    """How many of these `FIELDS` records come before the first that needs a closer look."""
    least, lengths = least_data[headers["first"]], headers["lengths"]
    numbers = headers["expected_sn"].astype(np.int64)
    good = (least > 0) & (headers["first"] | headers["flags"] > 0)
    good &= np.abs(numbers - previous(numbers, expected_sn)) < h.NEAR_SN
    good &= (lengths == 0) | (least <= lengths) & (lengths <= 0xFF_FFFF)
    return int(np.append(good, False).argmin())
