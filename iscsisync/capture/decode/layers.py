"""One small function per protocol. Each skips its header and identifies the next header."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from iscsisync.capture.decode.kinds import (
    ETHERNET,
    IPV4,
    IPV6,
    LINK,
    LLC,
    PROTOCOL,
    RAW_IP,
    Special,
)
from iscsisync.common.columns import Array, Table, layout, records

IPV6_EXTENSION_HEADERS = (0, 43, 44, 51, 60)
_BY_UDP_PORT = np.full(1 << 16, Special.UDP_DATA, np.int64)
_BY_UDP_PORT[[4789, 8472]] = Special.VXLAN  # IANA's, and the Linux default
_BY_UDP_PORT[[6081, 37008, 4791]] = Special.GENEVE, Special.TZSP, Special.ROCE
# OpenVPN, L2TP, GTP, IPsec, GRE, VXLAN-GPE, CAPWAP, GUE, MPLS, WireGuard
_BY_UDP_PORT[[1194, 1701, 2152, 4500, 4754, 4790, 5247, 6080, 6635, 51820]] = Special.UDP_TUNNEL
_MOST_FIELDS = 32  # the most fields to skip before a TZSP or NFLOG payload
_HASH_PRIME = 1_000_003
_PKTAP_BYTES = 108  # the smallest PKTAP header
_U16, _U32, _LITTLE_U32 = np.dtype(">u2"), np.dtype(">u4"), np.dtype("<u4")
_IPV4 = layout(10, first=(0, "u1"), length=(2, ">u2"), fragment=(6, ">u2"), protocol=(9, "u1"))
_IPV6 = layout(8, first=(0, "u1"), length=(4, ">u2"), protocol=(6, "u1"))


class Packets(Table):
    """Packets part-way through decoding; offsets are in the batch's buffer."""

    row: Array  # the frame's row in the batch
    kind: Array
    at: Array
    captured_end: Array
    wire_end: Array
    ip_at: Array  # the innermost IP header so far
    network: Array  # a hash of the VLANs and tunnels so far


Layer = Callable[[Array, Packets], Packets]


def _advance(packets: Packets, size: int | Array, kind: int | Array) -> Packets:
    at = packets.at + size
    return replace(
        packets, at=at, kind=np.where(at > packets.captured_end, Special.CUT_SHORT, kind)
    )


def _inside(packets: Packets, identifier: Array) -> Packets:
    return replace(packets, network=packets.network * _HASH_PRIME + identifier)


def _typed(size: int, type_at: int) -> Layer:
    """Return a decoder for a fixed-size header that contains an EtherType."""

    def peel(buffer: Array, packets: Packets) -> Packets:
        kind = records(buffer, packets.at + type_at, _U16).astype(np.int64)
        return _advance(packets, size, np.where(kind < 0x0600, LLC, kind))

    return peel


def _before_ip(size: int) -> Layer:
    """Return a decoder for a fixed-size header that is followed by IPv4 or IPv6."""

    def peel(buffer: Array, packets: Packets) -> Packets:
        version = buffer[packets.at + size] >> 4
        kind = np.select([version == 4, version == 6], [IPV4, IPV6], Special.MALFORMED)
        return _advance(packets, size, kind)

    return peel


def _vlan(buffer: Array, packets: Packets) -> Packets:
    return _typed(4, 2)(buffer, _inside(packets, records(buffer, packets.at, _U16) & 0xFFF))


def _llc(buffer: Array, packets: Packets) -> Packets:
    """Decode an 802.2 LLC header, and go on with the EtherType in its SNAP extension.

    A frame without SNAP gets the type 1, which is not an EtherType, so its decoding stops here.
    """
    is_snap = records(buffer, packets.at, np.dtype(">u8")) >> np.uint64(16) == 0xAAAA03 << 24
    kind = records(buffer, packets.at + 6, _U16).astype(np.int64)
    return _advance(packets, np.where(is_snap, 8, 0), np.where(is_snap, kind, 1))


def _pppoe(buffer: Array, packets: Packets) -> Packets:
    protocol = records(buffer, packets.at + 6, _U16)
    return _advance(
        packets, 8, np.select([protocol == 0x21, protocol == 0x57], [IPV4, IPV6], Special.PPP)
    )


def _past_fields(
    packets: Packets, at: Array, field: Callable[[Array], tuple[Array, Array]], kind: Array | int
) -> Packets:
    """Skip a list of fields. `field` returns each field's size, and whether it is the last."""
    done = np.zeros(len(at), bool)
    for _ in range(_MOST_FIELDS):
        size, is_last = field(np.minimum(at, packets.captured_end))
        at, done = np.where(done, at, at + size), done | is_last
        if done.all():
            break
    return _advance(packets, at - packets.at, np.where(done, kind, Special.MALFORMED))


def _nflog(buffer: Array, packets: Packets) -> Packets:
    def field(at: Array) -> tuple[Array, Array]:
        """Read an NFLOG field's length and type. The type is small, which shows the byte order."""
        first, second, third, fourth = (buffer[at + n].astype(np.int64) for n in range(4))
        is_little = fourth & 0x3F == 0
        size = np.where(is_little, first | second << 8, first << 8 | second)
        is_payload = np.where(is_little, third, fourth) == 9
        return np.where(is_payload, 4, size + 3 & ~3), is_payload

    return _past_fields(packets, packets.at + 4, field, RAW_IP)


def _pktap(buffer: Array, packets: Packets) -> Packets:
    """Decode macOS's PKTAP header, which holds its own size and the link type of the packet."""
    size, link_type = (
        records(buffer, packets.at + at, _LITTLE_U32).astype(np.int64) for at in (0, 8)
    )
    return _advance(
        packets, size, np.where(size < _PKTAP_BYTES, Special.MALFORMED, LINK + link_type)
    )


def _tzsp(buffer: Array, packets: Packets) -> Packets:
    def field(at: Array) -> tuple[Array, Array]:
        tag = buffer[at]
        return np.where(tag < 2, 1, 2 + buffer[at + 1].astype(np.int64)), tag == 1

    is_ethernet = records(buffer, packets.at + 2, _U16) == 1
    return _past_fields(
        packets, packets.at + 4, field, np.where(is_ethernet, ETHERNET, Special.UDP_TUNNEL)
    )


def _authentication(buffer: Array, packets: Packets) -> Packets:
    protocol, words = (buffer[packets.at + n].astype(np.int64) for n in range(2))
    return _advance(packets, 4 * (words + 2), PROTOCOL + protocol)


def _vxlan(buffer: Array, packets: Packets) -> Packets:
    return _advance(_inside(packets, records(buffer, packets.at + 4, _U32) >> 8), 8, ETHERNET)


def _geneve(buffer: Array, packets: Packets) -> Packets:
    size = 8 + 4 * (buffer[packets.at] & 63).astype(np.int64)
    kind = records(buffer, packets.at + 2, _U16).astype(np.int64)
    return _advance(_inside(packets, records(buffer, packets.at + 4, _U32) >> 8), size, kind)


def _mpls(buffer: Array, packets: Packets) -> Packets:
    packets = _inside(packets, records(buffer, packets.at, _U32) >> 12)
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
    kind = _BY_UDP_PORT[records(buffer, packets.at + 2, _U16)]
    # VXLAN on a non-standard port is recognised by its flags and the inner EtherType.
    flagged = (records(buffer, packets.at + 8, _U32) == 0x0800_0000) & (kind == Special.UDP_DATA)
    carries_ip = np.isin(records(buffer, packets.at + 28, _U16), (IPV4, IPV6, 0x8100))
    return _advance(packets, 8, np.where(flagged & carries_ip, Special.VXLAN, kind))


def _tunnel(peel: Layer) -> Layer:
    """Wrap a decoder so that it also records the tunnel's addresses, which identify the tunnel."""

    def peel_inside(buffer: Array, packets: Packets) -> Packets:
        is_ipv6 = buffer[packets.ip_at] >> 4 == 6
        src, dst = (
            records(buffer, packets.ip_at + np.where(is_ipv6, six, four), _U32)
            for four, six in ((12, 20), (16, 36))
        )
        return peel(buffer, _inside(packets, src ^ dst))

    return peel_inside


def _gre(buffer: Array, packets: Packets) -> Packets:
    flags = buffer[packets.at].astype(np.int64)
    kind = records(buffer, packets.at + 2, _U16).astype(np.int64)
    checksum, key, sequence = flags >> 7 & 1, flags >> 5 & 1, flags >> 4 & 1
    kind[(kind == 0x88BE) & (sequence == 0)] = ETHERNET  # ERSPAN I has no header of its own
    packets = _inside(packets, records(buffer, packets.at + 4 + 4 * checksum, _U32) * key)
    return _advance(packets, 4 + 4 * (checksum + key + sequence), kind)


def _erspan3(buffer: Array, packets: Packets) -> Packets:
    bits = records(buffer, packets.at + 10, _U16).astype(np.int64)
    has_subheader, frame_type = bits & 1, bits >> 10 & 31
    return _advance(
        packets, np.where(has_subheader, 20, 12), np.where(frame_type == 2, RAW_IP, ETHERNET)
    )


def _before_ethernet(_buffer: Array, packets: Packets) -> Packets:
    return _advance(packets, 8, ETHERNET)


LAYERS: dict[int, Layer] = {
    **dict.fromkeys((LINK + 1, ETHERNET), _typed(14, 12)),
    LINK + 113: _typed(16, 14),  # SLL
    LINK + 276: _typed(20, 0),  # SLL2
    **dict.fromkeys((LINK + 0, LINK + 108), _before_ip(4)),
    **dict.fromkeys((LINK + number for number in (12, 14, 101, 228, 229)), _before_ip(0)),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100), _vlan),
    0x8926: _typed(6, 4),  # VN-Tag
    0x893F: _typed(8, 6),  # 802.1BR, the standard form of VN-Tag
    0x8864: _pppoe,
    LLC: _llc,
    LINK + 239: _nflog,
    **dict.fromkeys((LINK + 258, LINK + 149), _pktap),  # macOS itself writes the second number
    LINK + 242: _typed(44, 40),  # IPoIB
    0x8847: _mpls,
    IPV4: _ipv4,
    IPV6: _ipv6,
    PROTOCOL + 4: _tunnel(_ipv4),
    PROTOCOL + 41: _tunnel(_ipv6),
    PROTOCOL + 17: _tunnel(_udp),
    PROTOCOL + 47: _tunnel(_gre),
    PROTOCOL + 51: _authentication,
    0x88BE: _before_ethernet,  # ERSPAN II
    0x22EB: _erspan3,
    Special.VXLAN: _vxlan,
    Special.GENEVE: _geneve,
    Special.TZSP: _tzsp,
}
