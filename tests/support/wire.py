"""Put bytes on an imaginary wire, a packet at a time."""

import struct

from tests.support.files import Frame
from tests.support.packets import ethernet, ipv4

INITIATOR, TARGET = 0, 1
FIN, SYN, RST, ACK, URG = 1, 2, 4, 16, 32


class Wire:
    """Offsets count from a side's first byte of data."""

    def __init__(
        self,
        ports=(50000, 3260),
        isn=(1000, 900_000),
        handshake=True,
        time_ns=10**18,
        ipv6=False,
        hosts=(2, 2),
    ):
        self.ports, self.isn, self.time_ns, self.ipv6 = ports, isn, time_ns, ipv6
        self.addresses = bytes([192, 0, 2, hosts[0]]), bytes([198, 51, 100, hosts[1]])
        self.frames, self.ip_ids = [], None  # two counters here give each side IDs of its own
        self.sent = [0, 0]
        if handshake:
            options = struct.pack(">BBH", 2, 4, 1460)
            self.packet(INITIATOR, -1, flags=SYN, options=options)
            self.packet(TARGET, -1, flags=SYN | ACK, options=options)
            self.packet(INITIATOR, 0)

    def packet(
        self,
        side,
        offset,
        data=b"",
        *,
        flags=ACK,
        ack=None,
        sacks=(),
        window=60000,
        urgent=None,
        options=b"",
        after_s=1e-5,
    ):
        def number(whose, at):
            return (self.isn[whose] + 1 + at) % 2**32

        if sacks:
            edges = [number(1 - side, edge) for pair in sacks for edge in pair]
            options = struct.pack(f">4B{len(edges)}I", 1, 1, 5, 2 + 4 * len(edges), *edges)
        ack = self.sent[1 - side] if ack is None else ack
        header = struct.pack(
            ">HHIIBBHxxH",
            *(self.ports[side], self.ports[1 - side], number(side, offset), number(1 - side, ack)),
            *(5 + len(options) // 4 << 4, flags | URG * (urgent is not None), window, urgent or 0),
        )
        src, dst, segment = self.addresses[side], self.addresses[1 - side], header + options + data
        if self.ipv6:
            packet = (
                struct.pack(">IHBB", 6 << 28, len(segment), 6, 64)
                + (b"\x20" * 12).join([b"", src, dst])
                + segment
            )
        elif self.ip_ids:
            self.ip_ids[side] += 1
            packet = ipv4(6, segment, src, dst, self.ip_ids[side])
        else:
            packet = ipv4(6, segment, src, dst, len(self.frames) % 65535 + 1)
        self.time_ns += round(after_s * 10**6) * 1000
        self.frames.append(Frame(self.time_ns, ethernet(packet)))
        return len(self.frames)

    def send(self, side, data, mss=1460, **how):
        """The side's next bytes, in order; gives the number of the first frame."""
        first = len(self.frames) + 1
        for at in range(0, len(data), mss):
            self.packet(side, self.sent[side], data[at : at + mss], **how)
            self.sent[side] += len(data[at : at + mss])
        return first

    def ack(self, side, offset=None, **how):
        return self.packet(side, self.sent[side], ack=offset, **how)

    def play(self, pdus, mss=1460):
        for data in pdus:
            self.send(data[0] >> 5 & 1, data, mss)
        return self

    def reset(self, side, **how):
        return self.packet(side, self.sent[side], flags=RST | ACK, **how)

    def close(self):
        for side in (INITIATOR, TARGET):
            self.packet(side, self.sent[side], flags=FIN | ACK)
        return self
