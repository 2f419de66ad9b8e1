"""One small function a protocol: each takes off its header and names what follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from iscsisync.base.columns import Array, Table, layout, records

# What lies at a packet's cursor is one number. EtherTypes stand for themselves.
IPV4, IPV6 = 0x0800, 0x86DD
ETHERNET = 0x6558
PROTOCOL = 0x1_0000  # plus an IP protocol number
LINK = 0x10_0000  # plus a link type
TCP = PROTOCOL + 6
RAW_IP = LINK + 101


class Special(IntEnum):
    IPV4_FRAGMENT = 0x2_0000
    IPV6_EXTENSIONS = 0x2_0001
    VXLAN = 0x2_0002
    CUT_SHORT = 0x2_0003
    MALFORMED = 0x2_0004
    UDP_DATA = 0x2_0005


IPV6_EXTENSION_HEADERS = (0, 43, 44, 51, 60)
_VXLAN_PORTS = (4789, 8472)  # IANA's, and the Linux default
_U16 = np.dtype(">u2")
_IPV4 = layout(10, first=(0, "u1"), length=(2, ">u2"), fragment=(6, ">u2"), protocol=(9, "u1"))
_IPV6 = layout(8, first=(0, "u1"), length=(4, ">u2"), protocol=(6, "u1"))


@dataclass
class Packets(Table):
    """Packets part-way through decoding; offsets are in the batch's buffer."""

    row: Array  # of the frame
    kind: Array
    at: Array
    captured_end: Array
    wire_end: Array
    ip_at: Array  # the innermost IP header so far


def _advance(packets: Packets, size: int | Array, kind: int | Array) -> Packets:
    at = packets.at + size
    return replace(
        packets, at=at, kind=np.where(at > packets.captured_end, Special.CUT_SHORT, kind)
    )


def _typed(size: int, type_at: int) -> Callable[[Array, Packets], Packets]:
    """A header of fixed size with an EtherType in it."""

    def peel(buffer: Array, packets: Packets) -> Packets:
        return _advance(packets, size, records(buffer, packets.at + type_at, _U16).astype(np.int64))

    return peel


def _before_ip(size: int) -> Callable[[Array, Packets], Packets]:
    """BSD loopback's address family differs between systems; the IP version does not."""

    def peel(buffer: Array, packets: Packets) -> Packets:
        version = buffer[packets.at + size] >> 4
        kind = np.select([version == 4, version == 6], [IPV4, IPV6], Special.MALFORMED)
        return _advance(packets, size, kind)

    return peel


def _mpls(buffer: Array, packets: Packets) -> Packets:
    return _advance(packets, 4, np.where(buffer[packets.at + 2] & 1, RAW_IP, packets.kind))


def _ip(
    packets: Packets, size: Array | int, length: Array, unstated: Array, kind: Array
) -> Packets:
    # The stated length drops link padding and the FCS. Offloaded packets state none, or have
    # outgrown the field; then the frame's own length is all there is.
    left = packets.wire_end - packets.at
    wire_end = np.where(
        unstated | (left >= length + 0x1_0000), packets.wire_end, packets.at + length
    )
    kind = np.where(wire_end < packets.at + size, Special.MALFORMED, kind)
    inner = _advance(packets, size, kind)
    captured_end = np.minimum(packets.captured_end, wire_end)
    return replace(inner, ip_at=packets.at, wire_end=wire_end, captured_end=captured_end)


def _ipv4(buffer: Array, packets: Packets) -> Packets:
    header = records(buffer, packets.at, _IPV4)
    size, length = 4 * (header["first"] & 15).astype(np.int64), header["length"].astype(np.int64)
    kind = PROTOCOL + header["protocol"].astype(np.int64)
    kind[header["fragment"] & 0x3FFF != 0] = Special.IPV4_FRAGMENT
    kind[(header["first"] >> 4 != 4) | (size < 20)] = Special.MALFORMED
    return _ip(packets, size, length, length == 0, kind)


def _ipv6(buffer: Array, packets: Packets) -> Packets:
    header = records(buffer, packets.at, _IPV6)
    length = header["length"].astype(np.int64)
    kind = PROTOCOL + header["protocol"].astype(np.int64)
    kind[np.isin(header["protocol"], IPV6_EXTENSION_HEADERS)] = Special.IPV6_EXTENSIONS
    kind[header["first"] >> 4 != 6] = Special.MALFORMED
    return _ip(packets, 40, length + 40, length == 0, kind)


def _udp(buffer: Array, packets: Packets) -> Packets:
    tunnel = np.isin(records(buffer, packets.at + 2, _U16), _VXLAN_PORTS)
    return _advance(packets, 8, np.where(tunnel, Special.VXLAN, Special.UDP_DATA))


def _gre(buffer: Array, packets: Packets) -> Packets:
    flags = buffer[packets.at].astype(np.int64)
    kind = records(buffer, packets.at + 2, _U16).astype(np.int64)
    checksum, key, sequence = flags >> 7 & 1, flags >> 5 & 1, flags >> 4 & 1
    kind[(kind == 0x88BE) & (sequence == 0)] = ETHERNET  # ERSPAN I has no header of its own
    return _advance(packets, 4 + 4 * (checksum + key + sequence), kind)


def _erspan3(buffer: Array, packets: Packets) -> Packets:
    bits = records(buffer, packets.at + 10, _U16).astype(np.int64)
    has_subheader, frame_type = bits & 1, bits >> 10 & 31
    return _advance(packets, 12 + 8 * has_subheader, np.where(frame_type == 2, RAW_IP, ETHERNET))


def _before_ethernet(_buffer: Array, packets: Packets) -> Packets:
    return _advance(packets, 8, ETHERNET)


LAYERS: dict[int, Callable[[Array, Packets], Packets]] = {
    **dict.fromkeys((LINK + 1, ETHERNET), _typed(14, 12)),
    LINK + 113: _typed(16, 14),  # SLL
    LINK + 276: _typed(20, 0),  # SLL2
    **dict.fromkeys((LINK + 0, LINK + 108), _before_ip(4)),
    **dict.fromkeys((LINK + number for number in (12, 14, 101, 228, 229)), _before_ip(0)),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100), _typed(4, 2)),  # VLAN tags
    0x8847: _mpls,
    **dict.fromkeys((IPV4, PROTOCOL + 4), _ipv4),
    **dict.fromkeys((IPV6, PROTOCOL + 41), _ipv6),
    PROTOCOL + 17: _udp,
    PROTOCOL + 47: _gre,
    0x88BE: _before_ethernet,  # ERSPAN II
    0x22EB: _erspan3,
    Special.VXLAN: _before_ethernet,
}
_NAMES = {
    0x0806: "ARP",
    0x88CC: "LLDP",
    0x8809: "LACP",
    0x8808: "Ethernet flow control",
    0x8906: "FCoE",
    0x8137: "IPX",
    PROTOCOL + 1: "ICMP",
    PROTOCOL + 2: "IGMP",
    PROTOCOL + 50: "IPsec ESP",
    PROTOCOL + 58: "ICMPv6",
    PROTOCOL + 132: "SCTP",
    Special.UDP_DATA: "UDP",
    Special.CUT_SHORT: "headers cut short",
    Special.MALFORMED: "malformed",
}


def name_of(kind: int) -> str:
    """What to call a packet that decoding stopped at."""
    if kind in _NAMES:
        return _NAMES[kind]
    if 0 <= kind < 0x0600:
        return "LLC"
    if 0 <= kind < PROTOCOL:
        return f"EtherType 0x{kind:04x}"
    if PROTOCOL <= kind < PROTOCOL + 256:
        return f"IP protocol {kind - PROTOCOL}"
    return f"link type {kind - LINK}" if kind >= LINK else "link type unknown to pcap"
