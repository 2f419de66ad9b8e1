"""Turn a trial of the built-in workload into the packets of a capture at the receiver."""

import struct
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import dpkt
import numpy as np
from dpkt.tcp import TH_ACK, TH_FIN, TH_PUSH, TH_SYN, TH_URG

from iscsisync.common.columns import Array, each, expand, lookup, min_from_here
from iscsisync.iscsi.header import INITIATOR, TARGET
from iscsisync.iscsi.markers import MARKER_BYTES, MarkerGrid, first_marker
from iscsisync.simulation.network.path import NetworkPath
from iscsisync.simulation.sender.flows import Deliveries
from iscsisync.simulation.workload.built_in import BuiltInWorkload
from iscsisync.tcp.stream import MOST_WINDOW_SCALE


class _Host(NamedTuple):
    mac: bytes
    address: bytes
    port: int
    first_seq: int


_HOSTS = (  # by sender
    _Host(bytes.fromhex("020000000001"), bytes([192, 0, 2, 2]), 49152, 0x1000_0000),
    _Host(bytes.fromhex("020000000002"), bytes([198, 51, 100, 2]), 3260, 0x2000_0000),
)

_EPOCH_NS = 1_767_225_600 * 10**9  # the start of 2026, so that files are reproducible
_MAX_SACK_BLOCKS = 3
Packet = tuple[int, bytes]  # the time in nanoseconds, and the Ethernet frame


def marker_room(segment_bytes: int, interval_bytes: int | None) -> int:
    """Return the most marker bytes that a segment with `segment_bytes` bytes of PDUs can hold."""
    return MARKER_BYTES * -(-segment_bytes // interval_bytes) if interval_bytes else 0


def single_segments(deliveries: Deliveries, mss: int) -> Deliveries:
    """Return the same deliveries with each train split into single segments."""
    counts = -(-(deliveries.end - deliveries.start) // mss)
    row, index = expand(np.zeros(len(counts), np.int64), counts)
    single = deliveries[row]
    start = single.start + index * mss
    return replace(
        single,
        order=np.arange(len(start), dtype=np.int64),
        start=start,
        serial=single.serial + index,
        end=np.minimum(start + mss, single.end),
    )


def first_pdu_starts(segments: Deliveries, pdu_starts: Array) -> Array:
    """Return the first PDU start in each segment, which the draft's urgent pointer names; or -1."""
    first = lookup(pdu_starts, np.searchsorted(pdu_starts, segments.start), -1)
    return np.where(first < segments.end, first, -1)


def record(
    built_in: BuiltInWorkload, segments: Deliveries, path: NetworkPath, pointer_shift: int | None
) -> Iterator[Packet]:
    """Return the packets of a trial. An urgent pointer points `pointer_shift` bytes into a PDU."""
    return _Recording(built_in, path, pointer_shift).packets(segments)


class _Side:
    """One sender's stream. It produces its bytes on demand, with markers inserted."""

    def __init__(self, built_in: BuiltInWorkload, sender: int) -> None:
        workload = built_in.workload(sender)
        self.sender, self.edges = sender, workload.edges
        interval = built_in.marker_interval
        self._grid = (
            MarkerGrid(first_marker(interval, workload.size.login_end), interval)
            if interval
            else None
        )
        self._pdus, self._held, self._held_from = built_in.pdus(sender), bytearray(), 0
        self.next_seq = self.packets = 0  # on the wire, from the first byte of data

    def wire(self, offset: int) -> int:
        """Convert an offset to a wire offset. A marker travels with the byte that follows it."""
        return self._grid.to_wire(offset - 1) + 1 if self._grid else offset

    def read(self, start: int, end: int, keep_from: int) -> bytes:
        del self._held[: keep_from - self._held_from]
        self._held_from = keep_from
        while self._held_from + len(self._held) < end:
            self._held += next(self._pdus)
        data = self._held[start - keep_from : end - keep_from]
        if grid := self._grid:
            for slot in grid.slots(self.wire(start), self.wire(end)):
                offset, at = grid.to_plain(slot), slot - self.wire(start)
                pointer = int(self.edges[np.searchsorted(self.edges, offset)]) - offset
                data[at:at] = pointer.to_bytes(MARKER_BYTES // 2) * 2
        return bytes(data)


class _Recording:
    def __init__(
        self, built_in: BuiltInWorkload, path: NetworkPath, pointer_shift: int | None
    ) -> None:
        self._path, self._pointer_shift = path, pointer_shift
        self._wire_mss = path.mss + marker_room(path.mss, built_in.marker_interval)
        self._sides = _Side(built_in, INITIATOR), _Side(built_in, TARGET)
        self._data = self._sides[built_in.data_sender]
        self._other = self._sides[1 - built_in.data_sender]
        self._cues = self._data.edges[built_in.cues()].tolist()
        self._answered = 0  # PDUs sent in the direction opposite to the data
        self._scale = min(MOST_WINDOW_SCALE, max(0, path.window_bytes.bit_length() - 16))
        self._rtt_ns = round(path.rtt_s * 10**9)
        self._now_ns = 0
        self._in_order = self._unacked = 0
        self._islands: list[tuple[int, int]] = []  # received beyond a hole

    def packets(self, segments: Deliveries) -> Iterator[Packet]:
        yield from self._handshake()
        yield from self._answers()
        half_ns = self._rtt_ns // 2
        began_ns = self._now_ns + (half_ns if self._data.sender == TARGET else -half_ns)
        pointers = first_pdu_starts(segments, self._data.edges[:-1])
        columns = segments.start, segments.end, segments.time_ns, segments.repeated, pointers
        ip_ids = self._data.packets + segments.serial  # a lost segment used an IP ID too
        earliest = min_from_here(segments.start)
        for start, end, time_ns, repeated, pointer, keep_from, ip_id in each(
            *columns, earliest, ip_ids
        ):
            if self._unacked and start != self._in_order:
                yield self._ack()
            self._now_ns = max(self._now_ns, began_ns + time_ns)
            self._data.packets = ip_id
            yield self._segment(self._data, start, end, pointer, keep_from)
            irregular = start != self._in_order or bool(self._islands)
            newest = (start, end) if repeated else self._receive(start, end)
            self._unacked += 1
            if irregular or self._unacked == 2:
                yield self._ack(
                    newest if irregular and (repeated or newest[0] > self._in_order) else None
                )
            yield from self._answers()
        yield from self._goodbye()

    def _receive(self, start: int, end: int) -> tuple[int, int]:
        """Receive some bytes, and return the contiguous range that they are now part of."""
        islands = self._islands
        index = bisect_left(islands, (start, 0))
        if index < len(islands) and islands[index][0] == end:
            end = islands.pop(index)[1]
        if index and islands[index - 1][1] == start:
            start = islands.pop(index - 1)[0]
        if start == self._in_order:
            self._in_order = end
        else:
            insort(islands, (start, end))
        return start, end

    def _answers(self) -> Iterator[Packet]:
        side = self._other
        while self._answered < len(self._cues) and self._cues[self._answered] <= self._in_order:
            first, end = side.edges[self._answered : self._answered + 2].tolist()
            for start in range(first, end, self._path.mss):
                stop, pdu_start = min(end, start + self._path.mss), first if start == first else -1
                yield self._segment(side, start, stop, pdu_start, start)
            self._answered += 1
            self._unacked = 0

    def _handshake(self) -> Iterator[Packet]:
        initiator, target = self._sides
        options = struct.pack(">BBHBBBBBBxx", 2, 4, self._wire_mss, 4, 2, 1, 3, 3, self._scale)
        yield self._packet(initiator, TH_SYN, -1, options=options)
        if self._data is target:
            self._now_ns += self._rtt_ns
        yield self._packet(target, TH_SYN | TH_ACK, -1, options=options)
        if self._data is initiator:
            self._now_ns += self._rtt_ns
        yield self._packet(initiator, TH_ACK, 0)

    def _goodbye(self) -> Iterator[Packet]:
        near, far = self._other, self._data
        yield self._packet(near, TH_FIN | TH_ACK, near.next_seq)
        near.next_seq += 1
        self._now_ns += self._rtt_ns
        yield self._packet(far, TH_FIN | TH_ACK, far.next_seq)
        yield self._packet(near, TH_ACK, near.next_seq, past_fin=True)

    def _ack(self, first_block: tuple[int, int] | None = None) -> Packet:
        self._unacked = 0
        others = [
            island
            for island in self._islands[: -_MAX_SACK_BLOCKS - 1 : -1]
            if island != first_block
        ]
        blocks = ([first_block, *others] if first_block else others)[:_MAX_SACK_BLOCKS]
        edges = [_seq(self._data, self._data.wire(edge)) for block in blocks for edge in block]
        options = (
            struct.pack(f">4B{len(edges)}I", 1, 1, 5, 2 + 4 * len(edges), *edges) if edges else b""
        )
        return self._packet(self._other, TH_ACK, self._other.next_seq, options=options)

    def _segment(self, side: _Side, start: int, end: int, pdu_start: int, keep_from: int) -> Packet:
        seq, data = side.wire(start), side.read(start, end, keep_from)
        side.next_seq = max(side.next_seq, seq + len(data))
        flags, pointer = TH_ACK | TH_PUSH, 0
        if self._pointer_shift is not None and pdu_start >= 0:
            flags, pointer = flags | TH_URG, pdu_start - start + self._pointer_shift
        return self._packet(side, flags, seq, data, pointer=pointer)

    def _packet(
        self,
        side: _Side,
        flags: int,
        seq: int,
        data: bytes = b"",
        *,
        options: bytes = b"",
        pointer: int = 0,
        past_fin: bool = False,
    ) -> Packet:
        peer = self._sides[1 - side.sender]
        src, dst = _HOSTS[side.sender], _HOSTS[peer.sender]
        heard = peer.wire(self._in_order) if peer is self._data else peer.next_seq
        tcp = dpkt.tcp.TCP(
            sport=src.port,
            dport=dst.port,
            seq=_seq(side, seq),
            ack=_seq(peer, heard + 1 if past_fin else heard) if flags & TH_ACK else 0,
            off=5 + len(options) // 4,
            flags=flags,
            win=min(0xFFFF, self._path.window_bytes >> (0 if flags & TH_SYN else self._scale)),
            urp=pointer,
            opts=options,
            data=data,
        )
        side.packets += 1
        ip = dpkt.ip.IP(
            src=src.address,
            dst=dst.address,
            p=dpkt.ip.IP_PROTO_TCP,
            id=side.packets & 0xFFFF,
            df=1,
            data=tcp,
        )
        frame = bytes(dpkt.ethernet.Ethernet(src=src.mac, dst=dst.mac, data=ip))
        return (_EPOCH_NS + self._now_ns) // 1000 * 1000, frame


def _seq(side: _Side, wire_offset: int) -> int:
    return _HOSTS[side.sender].first_seq + 1 + wire_offset & 0xFFFF_FFFF
