"""Read pcapng files. Each section has its own byte order and interfaces."""

import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iscsisync.capture.formats.record_starts import Lengths
from iscsisync.capture.formats.source import Source
from iscsisync.capture.frames import HEAD_BYTES, Batch, DamageError, Frames
from iscsisync.common import limits
from iscsisync.common.columns import Array, layout, lookup, records, running_max, taken

MAGIC = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE, _STATISTICS, _ENHANCED = 0x0A0D0D0A, 1, 2, 3, 5, 6
# Journal entries, sysdig events and custom blocks hold no packet, but Wireshark numbers them.
_NUMBERED = (9, 0x204, 0x216, 0x221, 0xBAD, 0x40000BAD)
_MIN_BLOCK_BYTES, _FRAME_AT = 12, 28  # a simple packet block has its frame earlier
_FLAGS, _DROPPED_BEFORE = 2, 4  # options of a packet
_DROPPED_BY_INTERFACE, _DROPPED_BY_SYSTEM = 5, 7  # options of statistics
_MOST_OPTIONS = 32  # the most options to read in one block
_MOST_DROPS = 1 << 48
_WORDS = ("kind", "length", "third", "high", "low", "captured", "wire")
_HEADS = {
    order: layout(
        _FRAME_AT + HEAD_BYTES,
        old=(8, order + "u2"),
        frame=(_FRAME_AT, f"V{HEAD_BYTES}"),
        **{name: (4 * index, order + "u4") for index, name in enumerate(_WORDS)},
    )
    for order in "<>"
}


class _Interface(NamedTuple):
    link_type: int
    snap_bytes: int
    ticks_per_s: int
    offset_s: int
    fcs_bytes: int

    def time_ns(self, ticks: Array) -> Array:
        if 10**9 % self.ticks_per_s == 0:
            scaled = ticks * np.uint64(10**9 // self.ticks_per_s)
        else:
            scaled = (ticks.astype(object) * 10**9 // self.ticks_per_s % 2**64).astype(np.uint64)
        return np.asarray((scaled + np.uint64(self.offset_s * 10**9 % 2**64)) % 2**62, np.int64)


def read_pcapng(source: Source) -> Iterator[Batch]:
    return _Reader(source).batches()


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._order = "<"
        self._interfaces: list[_Interface] = []
        self._count = self._section_at = 0
        self._dropped = Counter[int]()  # by interface, from this section's packet blocks
        self._time_ns = 0

    def batches(self) -> Iterator[Batch]:
        source, needed = self._source, _MIN_BLOCK_BYTES
        while True:
            buffer, size = source.block(needed)
            if size < needed:
                return source.finish("block")
            head = buffer[:_MIN_BLOCK_BYTES].tobytes()
            if head[:4] == MAGIC:
                if head[8:] not in _BYTE_ORDERS:
                    raise DamageError(source.offset, "a section with no byte-order mark")
                self._order, self._interfaces = _BYTE_ORDERS[head[8:]], []
                self._section_at, self._dropped = source.offset, Counter()
            kind, needed = struct.unpack_from(self._order + "II", head)
            if needed % 4 or not _MIN_BLOCK_BYTES <= needed <= limits.PCAPNG_BLOCK_BYTES:
                raise DamageError(source.offset, f"an impossible block of {needed:,} bytes")
            if needed > size:
                continue
            if kind == _INTERFACE:
                self._add_interface(buffer[8 : needed - 4].tobytes())
            if kind in (_SECTION, _INTERFACE):
                source.consume(needed)
            else:
                yield from self._packets(buffer, size)
            needed = _MIN_BLOCK_BYTES

    def _add_interface(self, body: bytes) -> None:
        if len(body) < 8 or len(self._interfaces) == limits.PCAPNG_INTERFACES:
            raise DamageError(self._source.offset, "an impossible interface description")
        link_type, snap_bytes = struct.unpack_from(self._order + "H2xI", body)
        ticks_per_s, offset_s, fcs_bytes, at = 10**6, 0, 0, 8
        while at + 4 <= len(body):
            code, length = struct.unpack_from(self._order + "HH", body, at)
            value = body[at + 4 : at + 4 + length]
            if code == 0:
                break
            if code == 9 and value:  # if_tsresol
                ticks_per_s = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == 13 and value:  # if_fcslen: in bits, but some write bytes
                fcs_bytes = value[0] if value[0] < 8 else value[0] // 8
            elif code == 14 and len(value) == 8:  # if_tsoffset
                (offset_s,) = struct.unpack(self._order + "q", value)
            at += 4 + length + -length % 4
        self._interfaces.append(_Interface(link_type, snap_bytes, ticks_per_s, offset_s, fcs_bytes))

    def _hop(self, buffer: Array, size: int) -> tuple[Array, Array]:
        """Return the starts and headers of whole blocks, up to the next section or interface."""
        order = self._order
        starts, _ = Lengths(order, 4, 0, slice(0, 4)).starts(buffer, size - _MIN_BLOCK_BYTES)
        heads = records(buffer, starts, _HEADS[order])
        kind, length = heads["kind"].copy(), heads["length"].copy()
        stops = (kind == _SECTION) | (kind == _INTERFACE) | (length < _MIN_BLOCK_BYTES)
        stops |= starts + length > size
        count = stops.argmax() if stops.any() else len(starts)
        return starts[:count], heads[:count]

    def _packets(self, buffer: Array, size: int) -> Iterator[Batch]:
        (starts, heads), word = self._hop(buffer, size), self._order + "u4"
        kind, length = heads["kind"].copy(), heads["length"].astype(np.int64)
        simple = kind == _SIMPLE
        packet = simple | (kind == _ENHANCED) | (kind == _OLD_PACKET)
        interface = np.where(kind == _OLD_PACKET, heads["old"], heads["third"])
        interface[simple] = 0
        wire = np.where(simple, heads["third"], heads["wire"]).astype(np.int64)
        room = length - np.where(simple, 16, 32)
        snap = (self._interfaces[0].snap_bytes if self._interfaces else 0) or limits.RECORD_BYTES
        captured = np.where(simple, np.minimum(wire, snap).clip(max=room), heads["captured"])

        faulty = (length % 4 != 0) | (
            records(buffer, starts + length - 4, np.dtype(word)) != length
        )
        faulty |= packet & ((captured > room) | (room < 0) | (wire > limits.RECORD_BYTES))
        faulty |= packet & (interface >= len(self._interfaces))
        whole = int(np.argmax(faulty)) if faulty.any() else len(starts)

        is_numbered = packet if packet.all() else packet | np.isin(kind, _NUMBERED)
        number = self._count + np.cumsum(is_numbered, dtype=np.int64)
        options_at = starts + np.where(packet, _FRAME_AT + (captured + 3 & ~3), 20)
        options_end = np.where((kind == _ENHANCED) | (kind == _STATISTICS), starts + length - 4, 0)
        flags, dropped = self._options(buffer, options_at[:whole], options_end[:whole], packet)
        self._note_drops(dropped, interface, packet)
        rows = np.flatnonzero(packet[:whole])
        if len(rows):
            interface = interface[rows].astype(np.int64)
            own = heads if len(rows) == len(heads) else taken(heads, rows)
            link_type, time_ns = self._links_and_times(own, interface)
            offset = starts[rows] + np.where(simple[rows], 12, _FRAME_AT)
            wire = np.maximum(wire, captured)[rows]
            frames = Frames(
                number[rows], time_ns, link_type, interface, offset, captured[rows], wire
            )
            declared = np.array([interface.fcs_bytes for interface in self._interfaces])[interface]
            flagged = flags[rows] >> 5 & 15
            frames = frames.without_fcs(np.where(flagged, flagged, declared))
            has_times = not simple[rows].any()
            yield Batch(buffer, frames, has_times, heads=own["frame"] if has_times else None)
        if whole < len(starts):
            cause = "a block whose lengths or interface make no sense"
            self._source.consume(int(starts[whole]))
            raise DamageError(self._source.offset, cause)
        self._count = int(number[-1])
        self._source.consume(int(starts[-1] + length[-1]))

    def _options(self, buffer: Array, at: Array, end: Array, packet: Array) -> tuple[Array, Array]:
        """Return each block's flags, and the number of dropped packets that it records."""
        flags, dropped = np.zeros((2, len(at)), np.int64)
        order, rows = self._order, np.arange(len(at))
        form = layout(
            12,
            code=(0, order + "u2"),
            length=(2, order + "u2"),
            word=(4, order + "u4"),
            long=(4, order + "i8"),
        )
        for _ in range(_MOST_OPTIONS):
            more = at + 8 <= end
            rows, at, end = rows[more], at[more], end[more]
            if not len(rows):
                break
            option = records(buffer, at, form)
            code, size = option["code"], option["length"].astype(np.int64)
            flags[rows] |= np.where(code == _FLAGS, option["word"], 0)
            totals = np.isin(code, (_DROPPED_BY_INTERFACE, _DROPPED_BY_SYSTEM))
            counts = np.where(packet[rows], code == _DROPPED_BEFORE, totals) & (size == 8)
            dropped[rows[counts]] += option["long"][counts].clip(
                0, _MOST_DROPS
            )  # all ones means unknown
            at = np.where(code == 0, end, at + 4 + (size + 3 & ~3))
        return flags, dropped

    def _note_drops(self, dropped: Array, interface: Array, packet: Array) -> None:
        """Record drops. Packet blocks give increments, and statistics blocks give totals."""
        drops = self._source.remarks.drops
        for row in np.flatnonzero(dropped).tolist():
            index, number = int(interface[row]) % limits.PCAPNG_INTERFACES, int(dropped[row])
            if packet[row]:
                self._dropped[index] += number
            key = self._section_at, index
            drops[key] = max(drops.get(key, 0), self._dropped[index], number)

    def _links_and_times(self, heads: Array, interface: Array) -> tuple[Array, Array]:
        ticks = heads["high"].astype(np.uint64) << np.uint64(32) | heads["low"]
        link_type, time_ns = np.empty((2, len(heads)), np.int64)
        for index in np.flatnonzero(np.bincount(interface)):
            own = interface == index
            link_type[own] = self._interfaces[index].link_type
            time_ns[own] = self._interfaces[index].time_ns(ticks[own])
        # A simple packet block has no time; it takes that of the packet before it.
        timed = np.where(heads["kind"] == _SIMPLE, -1, np.arange(len(heads)))
        time_ns = lookup(time_ns, running_max(timed), self._time_ns)
        self._time_ns = int(time_ns[-1])
        return link_type, time_ns
