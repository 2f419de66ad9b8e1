"""Read a plain pcap, and write frames again in each container. Independent of the package."""

import gzip
import struct
from typing import NamedTuple


class Frame(NamedTuple):
    time_ns: int
    data: bytes
    cut: int = 0  # bytes on the wire that `data` lacks

    @property
    def wire(self):
        return len(self.data) + self.cut

    def carrying(self, data):
        return self._replace(data=data)

    def snapped(self, length):
        return self._replace(
            data=self.data[:length], cut=self.cut + max(0, len(self.data) - length)
        )


def iter_pcap(path):
    with (gzip.open if str(path).endswith(".gz") else open)(path, "rb") as file:
        assert file.read(24)[:4] == b"\xd4\xc3\xb2\xa1"
        while head := file.read(16):
            seconds, micros, captured, wire = struct.unpack("<4I", head)
            yield Frame(seconds * 10**9 + micros * 1000, file.read(captured), wire - captured)


def read_pcap(path):
    return list(iter_pcap(path))


def pcap_parts(frames, link=1, order="<", nano=False, modified=False):
    magic = 0xA1B2CD34 if modified else 0xA1B23C4D if nano else 0xA1B2C3D4
    yield struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 262144, link)
    for frame in frames:
        seconds, nanos = divmod(frame.time_ns, 10**9)
        head = struct.pack(
            order + "4I", seconds, nanos if nano else nanos // 1000, len(frame.data), frame.wire
        )
        yield head + bytes(8 * modified) + frame.data


def pcap(frames, **how):
    return b"".join(pcap_parts(frames, **how))


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    length = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + length + body + length


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link=1, resolution=6, order="<", snap=0):
    return block(1, struct.pack(order + "HxxIHHBxxx", link, snap, 9, 1, resolution), order)


def enhanced(frame, index=0, ticks_per_s=10**6, order="<"):
    high, low = divmod(frame.time_ns * ticks_per_s // 10**9, 1 << 32)
    return block(
        6,
        struct.pack(order + "5I", index, high, low, len(frame.data), frame.wire) + frame.data,
        order,
    )


def pcapng_parts(frames):
    yield section() + interface()
    yield from map(enhanced, frames)


def pcapng(frames):
    return b"".join(pcapng_parts(frames))


def snoop(frames):
    parts = [b"snoop\0\0\0" + struct.pack(">II", 2, 4)]
    for frame in frames:
        padded = frame.data + bytes(-len(frame.data) % 4)
        times = divmod(frame.time_ns // 1000, 10**6)
        parts.append(
            struct.pack(">6I", frame.wire, len(frame.data), 24 + len(padded), 0, *times) + padded
        )
    return b"".join(parts)


def netmon(frames, minor=0, medium=1):
    trailer = struct.pack("<H", medium).ljust((0, 2, 6, 15)[minor], b"\0") if minor else b""
    body, table = bytearray(), []
    for frame in frames:
        table.append(128 + len(body))
        micros = (frame.time_ns - frames[0].time_ns) // 1000
        body += struct.pack("<qII", micros, frame.wire, len(frame.data)) + frame.data + trailer
    start = (2026, 1, 4, 1, 0, 0, 0, 0)
    head = struct.pack(
        "<4sBBH8HII", b"GMBU", minor, 2, medium, *start, 128 + len(body), 4 * len(table)
    )
    return head.ljust(128, b"\0") + body + struct.pack(f"<{len(table)}I", *table)
