"""Reassemble IP fragments and skip IPv6 extension headers. Both are rare, so dpkt parses them."""

from collections import OrderedDict
from dataclasses import dataclass, field

import dpkt

from iscsisync.capture.decode.layers import IPV6_EXTENSION_HEADERS
from iscsisync.common import limits

_TIMEOUT_NS = 30 * 10**9
_FRAGMENT_HEADER = 44
# IP IDs wrap (RFC 4963), so a leftover fragment could complete a later datagram by mistake. Two
# fragments are therefore not joined if more than this many datagrams came between them.
_MOST_BETWEEN, _MOST_BEFORE_THE_FIRST = 16, 4


@dataclass(frozen=True)
class Datagram:
    """An IP header and the payload after any extension headers."""

    header: bytes
    protocol: int
    payload: bytes  # as far as it was captured
    length: int  # the payload's length on the wire


@dataclass
class _Assembly:
    time_ns: int
    serial: int  # counts the datagrams between these two addresses
    parts: dict[int, Datagram] = field(default_factory=dict)
    covered: int = 0
    length: int | None = None

    def whole(self) -> Datagram | None:
        if self.length is None or self.covered < self.length:
            return None
        payload, reach = b"", 0
        for offset, part in sorted(self.parts.items()):
            if offset > reach:
                return None
            if offset <= len(payload):  # else an earlier fragment was cut by the snap length
                payload += part.payload[len(payload) - offset :]
            reach = max(reach, offset + part.length)
        first = self.parts[0]
        return Datagram(first.header, first.protocol, payload[: self.length], self.length)


class Defragmenter:
    """Reassembles IP datagrams.

    `ipv4` and `ipv6` return a whole datagram, or None while fragments are missing. They raise
    ValueError for a malformed packet.
    """

    def __init__(self) -> None:
        self._open: OrderedDict[tuple[bytes, int], _Assembly] = OrderedDict()
        self._done: OrderedDict[tuple[bytes, int], int] = OrderedDict()
        self._fragments = self._bytes = 0
        self._dropped = 0
        self._serials: dict[bytes, int] = {}  # by the two addresses

    def unfinished(self) -> int:
        """Return the number of fragments that never became part of a whole datagram."""
        return self._dropped + sum(self._orphans(*entry) for entry in self._open.items())

    def ipv4(self, packet: bytes, wire_bytes: int, time_ns: int) -> Datagram | None:
        size = 4 * (packet[0] & 15)
        try:
            ip = dpkt.ip.IP(packet[:size])
        except dpkt.UnpackError as error:
            raise ValueError(error) from error
        part = Datagram(packet[:size], ip.p, packet[size:], wire_bytes - size)
        offset = 8 * (int.from_bytes(packet[6:8]) & dpkt.ip.IP_OFFMASK)
        return self._add((ip.src + ip.dst, ip.id << 8 | ip.p), part, offset, ip.mf, time_ns)

    def ipv6(self, packet: bytes, wire_bytes: int, time_ns: int) -> Datagram | None:
        datagram = Datagram(packet[:40], packet[6], packet[40:], wire_bytes - 40)
        for _ in range(limits.IPV6_EXTENSION_HEADERS):
            kind, payload = datagram.protocol, datagram.payload
            if kind not in IPV6_EXTENSION_HEADERS:
                return datagram
            try:
                extension = dpkt.ip6.EXT_HDRS_CLS[kind](payload[:2048])
            except (dpkt.UnpackError, IndexError) as error:
                raise ValueError(error) from error
            size = extension.length
            if size > len(payload):
                break
            datagram = Datagram(packet[:40], extension.nxt, payload[size:], datagram.length - size)
            if kind == _FRAGMENT_HEADER:
                key, offset = (packet[8:40], extension.id), 8 * extension.frag_off
                whole = self._add(key, datagram, offset, extension.m_flag, time_ns)
                if whole is None:
                    return None
                datagram = whole
        raise ValueError("extension headers without end")

    def _add(
        self, key: tuple[bytes, int], part: Datagram, offset: int, more: bool, time_ns: int
    ) -> Datagram | None:
        while self._open and (
            self._fragments >= limits.FRAGMENTS
            or self._bytes >= limits.FRAGMENT_BYTES
            or time_ns - next(iter(self._open.values())).time_ns > _TIMEOUT_NS
        ):
            oldest = next(iter(self._open))
            self._dropped += self._orphans(oldest, self._remove(oldest))
        assembly = self._assembly_for(key, part, offset, time_ns)
        if offset in assembly.parts:
            return None
        assembly.parts[offset] = part
        assembly.covered += part.length
        self._fragments += 1
        self._bytes += len(part.payload)
        if not more:
            assembly.length = offset + part.length
        whole = assembly.whole()
        if whole is not None:
            self._remove(key)
            self._done[key] = time_ns
            if len(self._done) > limits.FRAGMENTS:
                self._done.popitem(last=False)
        return whole

    def _assembly_for(
        self, key: tuple[bytes, int], part: Datagram, offset: int, time_ns: int
    ) -> _Assembly:
        addresses, assembly = key[0], self._open.get(key)
        serial = self._serials.get(addresses, 0)
        if assembly:
            most = _MOST_BETWEEN if offset else _MOST_BEFORE_THE_FIRST
            earlier = assembly.parts.get(offset, part)
            if 0 <= serial - assembly.serial <= most and earlier.payload == part.payload:
                return assembly
            self._dropped += self._orphans(key, self._remove(key))
        if len(self._serials) > limits.FRAGMENTS:
            self._serials.clear()
        self._serials[addresses] = serial + 1
        self._open[key] = _Assembly(time_ns, serial + 1)
        return self._open[key]

    def _orphans(self, key: tuple[bytes, int], assembly: _Assembly) -> int:
        """Return how many fragments are left over, ignoring duplicates of a finished datagram."""
        return 0 if key in self._done else len(assembly.parts)

    def _remove(self, key: tuple[bytes, int]) -> _Assembly:
        assembly = self._open.pop(key)
        self._fragments -= len(assembly.parts)
        self._bytes -= sum(len(part.payload) for part in assembly.parts.values())
        return assembly
