"""Decode a batch for rewriting: record where each header lies, and join IP fragments."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.capture.decode import kinds
from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.kinds import Special
from iscsisync.capture.decode.layers import Packets
from iscsisync.capture.decode.segments import Segments
from iscsisync.capture.frames import SLACK_BYTES, Batch
from iscsisync.common.byte_ranges import checksums, word_sums
from iscsisync.common.columns import Array, each

UDP, GRE, AUTHENTICATION = (kinds.PROTOCOL + number for number in (17, 47, 51))
_IRREGULAR = (Special.IPV4_FRAGMENT, Special.IPV6_EXTENSIONS)
_IPV6_BYTES, _DONT_FRAGMENT = 40, 0x40


@dataclass(eq=False, slots=True)
class Decoded:
    batch: Batch
    segments: Segments
    layers: list[tuple[int, Packets]]  # outermost first

    @property
    def rows(self) -> Array:
        """Return each segment's row among the frames."""
        return np.searchsorted(self.batch.frames.number, self.segments.frame)

    def of_kind(self, *wanted: int) -> Packets:
        return Packets.concat([packets for kind, packets in self.layers if kind in wanted])


class LayerDecoder:
    """A `Decoder` that also notes where each layer's header lies."""

    def __init__(self) -> None:
        self._layers: list[tuple[int, Packets]] = []
        self._decoder = Decoder(lambda kind, packets: self._layers.append((kind, packets)))

    def decode(self, batch: Batch) -> Decoded:
        self._layers = []
        buffer, segments = self._decoder.decode(batch)
        return Decoded(replace(batch, buffer=buffer), segments, self._layers)


def decode(decoder: LayerDecoder, batch: Batch) -> Decoded:
    """Return a batch in which every packet that was decoded lies whole in its own frame."""
    first = decoder.decode(batch)
    last = first.of_kind(kinds.TCP, kinds.ICMP, kinds.ICMP6)
    joined = last[last.ip_at >= len(batch.buffer)]  # the decoder appends what it has joined
    if not len(joined):
        return first
    paths = defaultdict[int, list[tuple[int, int, int, int]]](list)
    for kind, packets in first.layers:
        own = packets[np.isin(packets.row, joined.row)]
        for row, ip_at, at, end in each(own.row, own.ip_at, own.at, own.captured_end):
            paths[row].append((kind, ip_at, at, end))
    buffer, frames, parts = first.batch.buffer, batch.frames[np.arange(len(batch.frames))], []
    size = len(buffer)
    for row, unseen in each(joined.row, joined.wire_end - joined.captured_end):
        parts.append(_joined(buffer, int(frames.offset[row]), paths[row], unseen))
        frames.offset[row], frames.captured_bytes[row] = size, len(parts[-1])
        frames.wire_bytes[row], size = len(parts[-1]) + unseen, size + len(parts[-1])
    # The other fragments must not be joined a second time.
    frames.wire_bytes[np.setdiff1d(first.of_kind(*_IRREGULAR).row, joined.row)] = 0
    more = np.frombuffer(b"".join([*parts, bytes(SLACK_BYTES)]), np.uint8)
    return LayerDecoder().decode(Batch(np.concatenate([buffer, more]), frames))


def _joined(buffer: Array, start: int, path: list[tuple[int, int, int, int]], unseen: int) -> bytes:
    """Return one frame, from the layers that it was decoded through."""
    frame, headers, has_jumped = bytearray(), [], False
    for kind, ip_at, at, _ in path:
        if has_jumped:
            start = ip_at
        has_jumped = kind in _IRREGULAR
        if has_jumped:
            frame += buffer[start:ip_at].tobytes()
        elif kinds.PROTOCOL <= kind < kinds.PROTOCOL + 256:
            headers.append(
                (kind - kinds.PROTOCOL, len(frame) + ip_at - start, len(frame) + at - start)
            )
    frame += buffer[start : path[-1][3]].tobytes()
    for protocol, ip_at, at in reversed(headers):  # after AH, the outermost protocol is set last
        _restate(frame, protocol, ip_at, at, len(frame) + unseen)
    return bytes(frame)


def _restate(frame: bytearray, protocol: int, ip_at: int, at: int, end: int) -> None:
    """Rewrite an IP header, and any UDP header, for an unfragmented packet that ends at `end`."""

    def put_length(place: int, length: int) -> None:
        frame[place : place + 2] = (length if length < 1 << 16 else 0).to_bytes(2)

    if kinds.PROTOCOL + protocol == UDP:
        put_length(at + 4, end - at)
    if frame[ip_at] >> 4 == 6:
        put_length(ip_at + 4, end - ip_at - _IPV6_BYTES)
        frame[ip_at + 6] = protocol
        return
    put_length(ip_at + 2, end - ip_at)
    frame[ip_at + 6 : ip_at + 8] = frame[ip_at + 6] & _DONT_FRAGMENT, 0
    frame[ip_at + 10 : ip_at + 12] = bytes(2)
    frame[ip_at + 10 : ip_at + 12] = checksum_of(frame[ip_at : ip_at + 4 * (frame[ip_at] & 15)])


def checksum_of(covered: bytes | bytearray) -> bytes:
    zero = np.zeros(1, np.int64)
    return checksums(
        word_sums(np.frombuffer(covered, np.uint8), zero, zero + len(covered), zero)
    ).tobytes()
