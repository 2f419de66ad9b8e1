"""Keep what the network itself said: Ethernet pause frames, and ICMP errors about TCP."""

import struct
from collections import deque
from typing import NamedTuple

import numpy as np

from iscsisync.base import limits
from iscsisync.base.columns import Array, each, records
from iscsisync.base.events import Moment
from iscsisync.capture.frames import Frames
from iscsisync.packets import kinds
from iscsisync.packets.layers import Packets
from iscsisync.packets.segments import IPV4_MAPPED

_PAUSE, _PRIORITY_PAUSE = 0x0001, 0x0101  # IEEE 802.3 annexes 31B and 31D
_QUANTUM_NS = 512  # at 1 Gbit/s; a faster link is paused for less, and repeats itself sooner
_PAUSE_WORDS = np.dtype("V20")
_UNREACHABLE, _TOO_BIG, _PROHIBITED = "unreachable", "packet too big", "prohibited"
# These are by type, and then by code (RFC 792, RFC 1812 and RFC 4443).
_ICMP_WORDS = {3: {4: _TOO_BIG, 9: _PROHIBITED, 10: _PROHIBITED, 13: _PROHIBITED}}
_ICMP6_WORDS = {1: {1: _PROHIBITED, 5: _PROHIBITED, 6: _PROHIBITED}, 2: {0: _TOO_BIG}}
_ICMP_BYTES, _TCP = 8, 6


class IcmpError(NamedTuple):
    at: Moment
    sender: int  # an address, of 128 bits
    words: str
    src: tuple[int, int]  # this and the next: the address and port in the packet that it is about
    dst: tuple[int, int]


class Signals:
    """The latest of each kind, in the order seen."""

    def __init__(self) -> None:
        self.pauses = deque[tuple[int, int]](maxlen=limits.SIGNALS)  # from when, until when
        self.icmp_errors = deque[IcmpError](maxlen=limits.SIGNALS)

    def add(self, kind: int, buffer: Array, packets: Packets, frames: Frames) -> None:
        """Look at some packets of one kind, at which decoding has stopped."""
        if kind == kinds.FLOW_CONTROL:
            self._add_pauses(buffer, packets, frames)
        elif kind in (kinds.ICMP, kinds.ICMP6):
            words = _ICMP_WORDS if kind == kinds.ICMP else _ICMP6_WORDS
            errors = packets[np.isin(buffer[packets.at], list(words))]
            columns = errors.row, errors.ip_at, errors.at, errors.captured_end
            for row, ip_at, at, end in each(*columns):
                moment = Moment(int(frames.number[row]), int(frames.time_ns[row]))
                outer, message = buffer[ip_at:at].tobytes(), buffer[at:end].tobytes()
                ends = _quoted_ends(message[_ICMP_BYTES:])
                if ends:
                    said = words[message[0]].get(message[1], _UNREACHABLE)
                    self.icmp_errors.append(IcmpError(moment, _addresses(outer)[0], said, *ends))

    def _add_pauses(self, buffer: Array, packets: Packets, frames: Frames) -> None:
        words = records(buffer, packets.at, _PAUSE_WORDS).view(">u2").reshape(len(packets), -1)
        operation = words[:, 0]
        quanta = np.select(
            [operation == _PAUSE, operation == _PRIORITY_PAUSE],
            [words[:, 1], words[:, 2:].max(axis=1)],
        ).astype(np.int64)
        since_ns = frames.time_ns[packets.row]
        self.pauses.extend(each(since_ns, since_ns + quanta * _QUANTUM_NS))


def _addresses(header: bytes) -> tuple[int, int]:
    """Return the source and the destination in an IP header."""
    if header and header[0] >> 4 == 6:
        return int.from_bytes(header[8:24]), int.from_bytes(header[24:40])
    return IPV4_MAPPED | int.from_bytes(header[12:16]), IPV4_MAPPED | int.from_bytes(header[16:20])


def _quoted_ends(packet: bytes) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """Return the ends of the packet that an error quotes, or None unless that shows TCP's ports."""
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
