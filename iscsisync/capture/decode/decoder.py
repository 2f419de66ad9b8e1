"""Decode a batch of frames down to TCP, one protocol layer at a time for all frames."""

from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from iscsisync.capture.decode import kinds, layers
from iscsisync.capture.decode.headers import Headers, headers_of, plain_packets
from iscsisync.capture.decode.kinds import Special
from iscsisync.capture.decode.layers import Packets
from iscsisync.capture.decode.segments import (
    TSVAL_END,
    Segments,
    addresses_of,
    unusual_option_bytes,
)
from iscsisync.capture.decode.signals import Signals
from iscsisync.capture.frames import SLACK_BYTES, Batch, Frames
from iscsisync.common import limits
from iscsisync.common.columns import Array, each, records

if TYPE_CHECKING:
    from iscsisync.capture.decode.fragments import Defragmenter

TOO_DEEP = "tunnelled too deep"
UNFINISHED_FRAGMENTS = "unfinished IP fragments"
_IPV6_ADDRESSES = np.dtype("V32")
_HASH_PRIME = 65_599
_LEAST_FRAME_BYTES, _LEAST_PAYLOAD_BYTES = 60, 46  # Ethernet's minimum sizes


class Decoder:
    def __init__(self, on_layer: Callable[[int, Packets], None] | None = None) -> None:
        """Create a decoder. It tells `on_layer` each header's protocol and place in the buffer."""
        self._on_layer = on_layer
        self._defragmenter: Defragmenter | None = None
        self._skipped: Counter[str] = Counter()
        self.tcp_segments = 0
        self.signals = Signals()

    def skipped(self) -> dict[str, int]:
        """Return the number of packets that held no TCP segment, by protocol, commonest first."""
        skipped = self._skipped.copy()
        if self._defragmenter:
            skipped[UNFINISHED_FRAGMENTS] = self._defragmenter.unfinished()
        return dict((+skipped).most_common())

    def decode(self, batch: Batch) -> tuple[Array, Segments]:
        """Return a batch's TCP segments in frame order, and the buffer that their offsets index."""
        buffer, frames = batch.buffer, batch.frames
        packets, headers = plain_packets(batch)
        if len(packets) < len(frames):
            buffer, others = self.peeled(
                buffer, frames, np.delete(np.arange(len(frames)), packets.row)
            )
            if len(others):
                packets = _in_frame_order(Packets.concat([packets, others]))
                headers = headers_of(buffer, packets, frames)
        return buffer, self._segments(buffer, packets, headers, frames)

    def peeled(self, buffer: Array, frames: Frames, rows: Array) -> tuple[Array, Packets]:
        """Decode the given frames layer by layer. Return a buffer and the TCP packets in it."""
        start, wire_bytes = frames.offset[rows], frames.wire_bytes[rows]
        ends = start + frames.captured_bytes[rows], start + wire_bytes
        link = np.where(wire_bytes, kinds.LINK + frames.link_type[rows], Special.EMPTY)
        packets = Packets(rows, link, start, *ends, start, np.zeros_like(start))
        tcp = []
        for _ in range(limits.ENCAPSULATIONS + 1):
            inner = []
            for kind, group in _by_kind(packets):
                if self._on_layer:
                    self._on_layer(kind, group)
                if kind == kinds.TCP:
                    tcp.append(group)
                elif kind in layers.LAYERS:
                    inner.append(layers.LAYERS[kind](buffer, group))
                elif kind in (Special.IPV4_FRAGMENT, Special.IPV6_EXTENSIONS):
                    buffer, whole = self._irregular(buffer, group, frames)
                    inner.append(whole)
                else:
                    self._skipped[kinds.name_of(kind)] += len(group)
                    self.signals.add(kind, buffer, group, frames)
            packets = Packets.concat(inner)
            if not len(packets):
                break
        self._skipped[TOO_DEEP] += len(packets)
        return buffer, Packets.concat(tcp)

    def _irregular(self, buffer: Array, packets: Packets, frames: Frames) -> tuple[Array, Packets]:
        """Join IP fragments and skip IPv6 extension headers, appending results to the buffer."""
        from iscsisync.capture.decode.fragments import Defragmenter

        self._defragmenter = self._defragmenter or Defragmenter()
        is_ipv4 = packets.kind[0] == Special.IPV4_FRAGMENT
        complete = self._defragmenter.ipv4 if is_ipv4 else self._defragmenter.ipv6
        packets, extra, rows = _in_frame_order(packets), bytearray(), []
        columns = packets.row, packets.ip_at, packets.captured_end, packets.wire_end
        for row, ip_at, captured_end, wire_end, network in each(*columns, packets.network):
            packet = buffer[ip_at:captured_end].tobytes()
            try:
                datagram = complete(packet, wire_end - ip_at, int(frames.time_ns[row]))
            except ValueError:
                fault = Special.CUT_SHORT if captured_end < wire_end else Special.MALFORMED
                self._skipped[kinds.name_of(fault)] += 1
                continue
            if datagram is not None:
                ip_at = len(buffer) + len(extra)
                at = ip_at + len(datagram.header)
                extra += datagram.header + datagram.payload
                kind = kinds.PROTOCOL + datagram.protocol
                ends = at + len(datagram.payload), at + datagram.length
                rows.append((row, kind, at, *ends, ip_at, network))
        if not rows:
            return buffer, Packets.empty()
        grown = np.concatenate([buffer, np.frombuffer(extra + bytes(SLACK_BYTES), np.uint8)])
        return grown, Packets(*np.array(rows, np.int64).T)

    def _segments(
        self, buffer: Array, packets: Packets, headers: Headers, frames: Frames
    ) -> Segments:
        header = headers.tcp
        payload_at = packets.at + (header["words"] >> 4) * np.uint8(4)
        cut = packets.at + 20 > packets.captured_end
        malformed = ~cut & ((payload_at < packets.at + 20) | (payload_at > packets.wire_end))
        if cut.any() or malformed.any():
            self._skipped[kinds.name_of(Special.CUT_SHORT)] += int(cut.sum())
            self._skipped[kinds.name_of(Special.MALFORMED)] += int(malformed.sum())
            good = ~(cut | malformed)
            return self._segments(buffer, packets[good], headers[good], frames)
        self.tcp_segments += len(packets)
        hosts, ip_id, ttl = _ip_fields(buffer, packets.ip_at, headers.ip)
        header_bytes = np.minimum(payload_at, packets.captured_end) - packets.at
        tsval = np.where(header_bytes >= TSVAL_END, header["tsval"], 0).astype(np.uint32)
        end = np.where(_is_padded(packets, headers.ip, frames), payload_at, packets.wire_end)
        rows = slice(None) if len(packets) == len(frames) else packets.row
        hop = headers.link * _HASH_PRIME + frames.interface[rows]
        hop = (hop ^ hop >> 32) * 256 + ttl
        if self.signals.pauses.frames:
            self.signals.pauses.note_links(buffer, frames, packets.row, hop)
        return Segments(
            frame=frames.number[rows],
            time_ns=frames.time_ns[rows],
            hosts=hosts,
            ports=header["ports"].astype(np.int64),
            seq=header["seq"].astype(np.uint32),
            ack=header["ack"].astype(np.uint32),
            flags=header["flags"].copy(),
            window=header["window"].astype(np.uint16),
            urgent=header["urgent"].astype(np.uint16),
            payload_at=payload_at,
            length=end - payload_at,
            captured=np.maximum(np.minimum(packets.captured_end, end) - payload_at, 0),
            options_at=packets.at + 20,
            option_bytes=unusual_option_bytes(header, header_bytes),
            ip_id=ip_id,
            tsval=tsval,
            hop=hop,
            network=packets.network,
        )


def _is_padded(packets: Packets, ipv4: Array, frames: Frames) -> Array:
    """Return a mask of the minimum-size frames with an IP length of 0. Their payload is padding."""
    padded = (ipv4["length"] == 0) & (packets.wire_end - packets.ip_at <= _LEAST_PAYLOAD_BYTES)
    padded[padded] = frames.wire_bytes[packets.row[padded]] >= _LEAST_FRAME_BYTES
    return np.asarray(padded)


def _in_frame_order(packets: Packets) -> Packets:
    return packets.sorted_by(packets.row)


def _by_kind(packets: Packets) -> list[tuple[int, Packets]]:
    kind = packets.kind
    if np.all(kind == kind[0]):
        return [(int(kind[0]), packets)]
    packets = packets.sorted_by(kind)
    present, first = np.unique(packets.kind, return_index=True)
    bounds = zip(present.tolist(), first, [*first[1:], len(packets)], strict=True)
    return [(kind, packets[low:high]) for kind, low, high in bounds]


def _ip_fields(buffer: Array, ip_at: Array, ipv4: Array) -> tuple[Array, Array, Array]:
    hosts = ipv4["hosts"].astype(np.uint64)[:, None]
    ip_id, ttl = ipv4["id"].astype(np.uint16), ipv4["ttl"].copy()
    six = np.flatnonzero(ipv4["first"] >> 4 == 6)
    if len(six):
        hosts = addresses_of(hosts) if len(six) < len(hosts) else np.empty((len(six), 4), np.uint64)
        hosts[six] = records(buffer, ip_at[six] + 8, _IPV6_ADDRESSES).view(">u8").reshape(-1, 4)
        ip_id[six], ttl[six] = 0, buffer[ip_at[six] + 7]
    return hosts, ip_id, ttl
