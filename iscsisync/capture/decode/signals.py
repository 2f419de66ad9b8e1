"""Collect what the network itself reports: Ethernet pause frames, and ICMP errors about TCP."""

import struct
from collections import deque
from typing import NamedTuple

import numpy as np

from iscsisync.capture.decode import kinds
from iscsisync.capture.decode.layers import Packets
from iscsisync.capture.decode.segments import IPV4_MAPPED
from iscsisync.capture.frames import Frames
from iscsisync.common import limits
from iscsisync.common.columns import Array, each, records
from iscsisync.common.events import Moment

_PAUSE, _PRIORITY_PAUSE = 0x0001, 0x0101  # IEEE 802.3 annexes 31B and 31D
_PRIORITIES, _PAUSE_WORDS = 8, np.dtype("V20")
_ETHERNET, _VLAN_TAGS = 1, (b"\x81\x00", b"\x88\xa8")
_UNREACHABLE, _TOO_BIG, _PROHIBITED = "unreachable", "packet too big", "prohibited"
EXPIRED = "time exceeded"
# The tables are indexed by ICMP type and code. None is any other code (RFCs 792, 1812, 4443).
_ICMP_WORDS: dict[int, dict[int | None, str]] = {
    3: {None: _UNREACHABLE, 4: _TOO_BIG, 9: _PROHIBITED, 10: _PROHIBITED, 13: _PROHIBITED},
    11: {None: EXPIRED},
}
_ICMP6_WORDS: dict[int, dict[int | None, str]] = {
    1: {None: _UNREACHABLE, 1: _PROHIBITED, 5: _PROHIBITED, 6: _PROHIBITED},
    2: {None: _TOO_BIG},
    3: {None: EXPIRED},
}
_ICMP_BYTES, _TCP = 8, 6


class IcmpError(NamedTuple):
    at: Moment
    sender: int  # a 128-bit address
    words: str
    src: tuple[int, int]  # the source of the quoted packet, as address and port
    dst: tuple[int, int]


class EthernetSource(NamedTuple):
    """The source address and VLAN priority of an Ethernet frame."""

    sender: int = -1  # -1 if the frame has no source address
    priority: int | None = None  # None if the frame has no VLAN tag


class Pauses:
    """The most recent pause frames, and the Ethernet source of the TCP segments seen since."""

    def __init__(self) -> None:
        # Each entry has a time, a sender, and the quanta for each priority (-1 if not paused).
        self.frames = deque[tuple[int, ...]](maxlen=limits.SIGNALS)
        self.links: dict[int, EthernetSource] = {}

    def columns(self) -> tuple[Array, Array, Array]:
        """Return the pause frames in time order, as columns: time, sender and quanta."""
        table = np.array(sorted(self.frames), np.int64)
        return table[:, 0], table[:, 1], table[:, 2:]

    def add(self, buffer: Array, packets: Packets, frames: Frames) -> None:
        words = (
            records(buffer, packets.at, _PAUSE_WORDS)
            .view(">u2")
            .reshape(len(packets), -1)
            .astype(np.int64)
        )
        operation, first = words[:, :1], words[:, 1:2]
        is_named = (operation == _PRIORITY_PAUSE) & (first >> np.arange(_PRIORITIES) & 1 > 0)
        quanta = np.where(operation == _PAUSE, first, np.where(is_named, words[:, 2:], -1))
        senders = [max(0, _link(buffer, frames, row).sender) for row in packets.row.tolist()]
        self.frames.extend(each(frames.time_ns[packets.row], np.array(senders), *quanta.T))

    def note_links(self, buffer: Array, frames: Frames, rows: Array, hop: Array) -> None:
        """Record the Ethernet source of some TCP segments, given their rows among the frames."""
        if len(self.links) > limits.SIGNALS:
            self.links.clear()
        hops, first = np.unique(hop, return_index=True)
        self.links |= {key: _link(buffer, frames, row) for key, row in each(hops, rows[first])}


def _link(buffer: Array, frames: Frames, row: int) -> EthernetSource:
    if frames.link_type[row] != _ETHERNET:
        return EthernetSource()
    header = buffer[frames.offset[row] :][:16].tobytes()
    priority = header[14] >> 5 if header[12:14] in _VLAN_TAGS else None
    return EthernetSource(int.from_bytes(header[6:12]) or -1, priority)


class Signals:
    """The most recent pause frames and ICMP errors, in the order seen."""

    def __init__(self) -> None:
        self.pauses = Pauses()
        self.icmp_errors = deque[IcmpError](maxlen=limits.SIGNALS)

    def add(self, kind: int, buffer: Array, packets: Packets, frames: Frames) -> None:
        """Keep the pause frames or ICMP errors among some non-TCP packets of one kind."""
        if kind == kinds.FLOW_CONTROL:
            self.pauses.add(buffer, packets, frames)
        elif kind in (kinds.ICMP, kinds.ICMP6):
            words = _ICMP_WORDS if kind == kinds.ICMP else _ICMP6_WORDS
            errors = packets[np.isin(buffer[packets.at], list(words))]
            columns = errors.row, errors.ip_at, errors.at, errors.captured_end
            for row, ip_at, at, end in each(*columns):
                moment = Moment(int(frames.number[row]), int(frames.time_ns[row]))
                outer, message = buffer[ip_at:at].tobytes(), buffer[at:end].tobytes()
                ends = quoted_ends(message[_ICMP_BYTES:])
                if ends:
                    said = words[message[0]].get(message[1]) or words[message[0]][None]
                    self.icmp_errors.append(IcmpError(moment, _addresses(outer)[0], said, *ends))


def _addresses(header: bytes) -> tuple[int, int]:
    """Return the source and the destination in an IP header."""
    if header and header[0] >> 4 == 6:
        return int.from_bytes(header[8:24]), int.from_bytes(header[24:40])
    return IPV4_MAPPED | int.from_bytes(header[12:16]), IPV4_MAPPED | int.from_bytes(header[16:20])


def quoted_ends(packet: bytes) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """Return the endpoints of the TCP packet that an ICMP error quotes, or None if it has none."""
    if len(packet) < 20:
        return None
    if packet[0] >> 4 == 6:
        header_bytes, protocol = 40, packet[6]
    else:
        header_bytes, protocol = 4 * (packet[0] & 15), packet[9]
    if protocol != _TCP or len(packet) < header_bytes + 4:
        return None
    src, dst = _addresses(packet)
    src_port, dst_port = struct.unpack_from(">HH", packet, header_bytes)
    return (src, src_port), (dst, dst_port)
