"""Look into Ethernet frames with TCP in them, and wrap them in other layers."""

import struct
from typing import NamedTuple


class Tcp(NamedTuple):
    sport: int
    dport: int
    seq: int
    ack: int
    flags: int
    at: int  # of the TCP header in the frame
    payload_at: int


def tcp_of(frame):
    at = 14 + (40 if frame.data[14] >> 4 == 6 else 20)
    sport, dport, seq, ack, words, flags = struct.unpack_from(">HHIIBB", frame.data, at)
    return Tcp(sport, dport, seq, ack, flags, at, at + 4 * (words >> 4))


def payload_of(frame):
    return frame.data[tcp_of(frame).payload_at :]


def patched(frame, at, replacement):
    return frame.carrying(frame.data[:at] + replacement + frame.data[at + len(replacement) :])


def with_ports(frame, mapping):
    tcp = tcp_of(frame)
    return patched(
        frame, tcp.at, struct.pack(">HH", *(mapping.get(port, port) for port in tcp[:2]))
    )


def tagged(frame, *ethertypes):
    tags = b"".join(struct.pack(">HH", ethertype, 100) for ethertype in ethertypes)
    return frame.carrying(frame.data[:12] + tags + frame.data[12:])


def ipv4(protocol, payload, src=b"\xcb\0\x71\x01", dst=b"\xcb\0\x71\x02", ident=0):
    length = 20 + len(payload)
    return (
        struct.pack(
            ">BxHHxxBBxx4s4s", 0x45, length * (length < 65536), ident, 64, protocol, src, dst
        )
        + payload
    )


def ethernet(packet):
    return bytes(12) + (b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00") + packet


def in_gre(frame, flags, kind, shim=b"", skip=0):
    options = bytes(4 * bin(flags).count("1"))
    return frame.carrying(
        ethernet(ipv4(47, struct.pack(">BxH", flags, kind) + options + shim + frame.data[skip:]))
    )


def in_udp(frame, port, shim):
    udp = struct.pack(">HHHxx", 50000, port, 8 + len(shim + frame.data))
    return frame.carrying(ethernet(ipv4(17, udp + shim + frame.data)))


def in_vxlan(frame):
    return in_udp(frame, 4789, struct.pack(">BxxxI", 8, 0x100))


def with_ipv6_headers(frame, *headers):
    """Each header is its type, and its bytes after the one that names the next."""
    kinds = [kind for kind, _ in headers] + [6]
    chain = b"".join(
        bytes([following]) + body for (_, body), following in zip(headers, kinds[1:], strict=True)
    )
    payload = chain + frame.data[54:]
    return frame.carrying(
        frame.data[:18] + struct.pack(">HB", len(payload), kinds[0]) + frame.data[21:54] + payload
    )


def fragments(frame, size, ident):
    six = frame.data[14] >> 4 == 6
    head, payload = frame.data[: 54 if six else 34], frame.data[54 if six else 34 :]
    for offset in range(0, len(payload), size):
        part, more = payload[offset : offset + size], offset + size < len(payload)
        if six:
            yield with_ipv6_headers(
                frame.carrying(head + part), (44, struct.pack(">xHI", offset | more, ident))
            )
        else:
            fields = struct.pack(">HHH", 20 + len(part), ident & 0xFFFF, offset // 8 | more << 13)
            yield patched(frame.carrying(head + part), 16, fields)


def from_target(frame):
    return frame.data[34:36] == b"\x0c\xbc"


def is_bare(frame):
    return frame.wire == 34 + 4 * (frame.data[46] >> 4) and frame.data[47] == 0x10


def late(frames, is_late, by_ns):
    moved = (f._replace(time_ns=f.time_ns + by_ns * is_late(f)) for f in frames)
    return sorted(moved, key=lambda frame: frame.time_ns)


def with_host(frame, number):
    """The frame with the initiator at the address of that number in 10.0.0.0/8."""
    return patched(frame, 30 if from_target(frame) else 26, struct.pack(">I", 10 << 24 | number))
