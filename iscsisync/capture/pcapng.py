"""pcapng: sections of blocks, each section with its own byte order and interfaces."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iscsisync.base import limits
from iscsisync.base.columns import Array, layout, lookup, records, running_max
from iscsisync.capture.frames import Batch, DamageError, Frames
from iscsisync.capture.source import Source

MAGIC = b"\x0a\x0d\x0d\x0a"
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE, _ENHANCED = 0x0A0D0D0A, 1, 2, 3, 6
# Journal entries and custom blocks hold no packet, but Wireshark gives them frame numbers.
_NUMBERED = (9, 0xBAD, 0x40000BAD)
_MIN_BLOCK_BYTES = 12


@dataclass(frozen=True)
class _Interface:
    link_type: int
    snap_bytes: int
    ticks_per_s: int
    offset_s: int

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
        self._count = 0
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
        ticks_per_s, offset_s, at = 10**6, 0, 8
        while at + 4 <= len(body):
            code, length = struct.unpack_from(self._order + "HH", body, at)
            value = body[at + 4 : at + 4 + length]
            if code == 0:
                break
            if code == 9 and value:  # if_tsresol
                ticks_per_s = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == 14 and len(value) == 8:  # if_tsoffset
                (offset_s,) = struct.unpack(self._order + "q", value)
            at += 4 + length + -length % 4
        self._interfaces.append(_Interface(link_type, snap_bytes, ticks_per_s, offset_s))

    def _hop(self, buffer: Array, size: int) -> Array:
        """The starts of the whole blocks before the next one that changes how to read."""
        view, head_at = buffer.data, struct.Struct(self._order + "II").unpack_from
        starts: list[int] = []
        position, add = 0, starts.append
        while True:
            kind, length = head_at(view, position)
            if kind != _ENHANCED and kind in (_SECTION, _INTERFACE):
                break
            if length < _MIN_BLOCK_BYTES or position + length > size:
                break
            add(position)
            position += length
        return np.array(starts)

    def _packets(self, buffer: Array, size: int) -> Iterator[Batch]:
        starts, word = self._hop(buffer, size), self._order + "u4"
        names = ("kind", "length", "third", "high", "low", "captured", "wire")
        fields = {name: (4 * index, word) for index, name in enumerate(names)}
        heads = records(buffer, starts, layout(28, old=(8, self._order + "u2"), **fields))
        kind, length = heads["kind"], heads["length"].astype(np.int64)
        simple = kind == _SIMPLE
        packet = simple | (kind == _ENHANCED) | (kind == _OLD_PACKET)
        interface = np.where(kind == _OLD_PACKET, heads["old"], heads["third"]) * ~simple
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

        number = self._count + np.cumsum(packet | np.isin(kind, _NUMBERED))
        rows = np.flatnonzero(packet[:whole])
        if len(rows):
            interface = interface[rows].astype(np.int64)
            link_type, time_ns = self._links_and_times(heads[rows], interface)
            offset = starts[rows] + np.where(simple[rows], 12, 28)
            wire = np.maximum(wire, captured)[rows]
            frames = Frames(
                number[rows], time_ns, link_type, interface, offset, captured[rows], wire
            )
            yield Batch(buffer, frames, has_times=not simple[rows].any())
        if whole < len(starts):
            cause = "a block whose lengths or interface make no sense"
            raise DamageError(self._source.offset + int(starts[whole]), cause)
        self._count = int(number[-1])
        self._source.consume(int(starts[-1] + length[-1]))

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
