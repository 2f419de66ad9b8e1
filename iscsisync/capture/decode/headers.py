"""Read the headers of TCP packets, with a fast path for plain Ethernet and IPv4 frames.

A test checks that the fast path gives the same result as `layers`.
"""

import numpy as np

from iscsisync.capture.decode import kinds
from iscsisync.capture.decode.layers import Packets
from iscsisync.capture.decode.segments import HEADER
from iscsisync.capture.frames import HEAD_BYTES, Batch, Frames
from iscsisync.common.columns import Array, Table, layout, records, taken

_IPV4 = layout(
    20,
    first=(0, "u1"),
    length=(2, ">u2"),
    id=(4, ">u2"),
    fragment=(6, ">u2"),
    ttl=(8, "u1"),
    protocol=(9, "u1"),
    hosts=(12, ">u8"),
)
# Bytes 4 to 12 of a frame hold Ethernet's and SLL's source address, and SLL2's interface.
_LINK_AT, _LINK = 4, np.dtype(np.int64)
_IP_AT, _TCP_AT = 14, 34
_PLAIN = layout(
    HEAD_BYTES,
    link=(_LINK_AT, _LINK),
    ethertype=(12, ">u2"),
    ip=(_IP_AT, _IPV4),
    tcp=(_TCP_AT, HEADER),
)


class Headers(Table):
    link: Array  # identifies the sender on the link
    ip: Array  # read as an IPv4 header, even if it is IPv6
    tcp: Array


def headers_of(buffer: Array, packets: Packets, frames: Frames) -> Headers:
    link_at = frames.offset[packets.row] + _LINK_AT
    return Headers(
        link=np.where(
            packets.ip_at >= link_at + _LINK.itemsize, records(buffer, link_at, _LINK), 0
        ),
        ip=records(buffer, packets.ip_at, _IPV4),
        tcp=records(buffer, packets.at, HEADER),
    )


def plain_packets(batch: Batch) -> tuple[Packets, Headers]:
    """Return the frames that are just Ethernet, IPv4 with no options, and TCP."""
    frames, heads = batch.frames, batch.heads
    head = records(batch.buffer, frames.offset, _PLAIN) if heads is None else heads.view(_PLAIN)
    ip, length = head["ip"], head["ip"]["length"].astype(np.int64)
    is_plain = (frames.link_type == 1) & (head["ethertype"] == kinds.IPV4)
    is_plain &= (ip["first"] == 0x45) & (ip["protocol"] == 6) & (ip["fragment"] & 0x3FFF == 0)
    is_plain &= (length >= 20) & (frames.captured_bytes >= _TCP_AT) & (frames.wire_bytes < 1 << 16)
    row = np.flatnonzero(is_plain)
    if len(row) < len(frames):
        frames, head, length = frames[row], taken(head, row), length[row]
    ip_at = frames.offset + _IP_AT
    wire_end = ip_at + length
    packets = Packets(
        row=row,
        kind=np.full(len(row), kinds.TCP, np.int64),
        at=frames.offset + _TCP_AT,
        captured_end=np.minimum(frames.offset + frames.captured_bytes, wire_end),
        wire_end=wire_end,
        ip_at=ip_at,
        network=np.zeros(len(row), np.int64),
    )
    return packets, Headers(head["link"], head["ip"], head["tcp"])
