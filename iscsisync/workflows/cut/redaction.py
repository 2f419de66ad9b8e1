"""The second pass of `cut`: write each frame's headers and safe bytes, and zeros for the rest."""

from dataclasses import dataclass

import numpy as np

from iscsisync.capture.decode import kinds
from iscsisync.capture.decode import segments as tcp
from iscsisync.capture.decode.checksums import (
    CHECKSUM_AT,
    TCP_BYTES,
    Checksum,
    pseudo_header_sums,
    verify_checksums,
)
from iscsisync.capture.decode.segments import Segments, read_options
from iscsisync.capture.decode.signals import quoted_ends
from iscsisync.common.addresses import Endpoint
from iscsisync.common.byte_ranges import checksums, copy_ranges, offsets_of, word_sums
from iscsisync.common.columns import Array, Table, changes, each, expand, following, windows
from iscsisync.workflows.cut.choice import PacketChoice
from iscsisync.workflows.cut.first_pass import Patches
from iscsisync.workflows.cut.layers import AUTHENTICATION, GRE, UDP, Decoded, checksum_of

_ICMP_BYTES = 8
_QUOTED_TCP_BYTES = 8  # the ports and the sequence number, and not the checksum
_NO_OPERATION, _SACK_PERMITTED = 1, 4
# The TCP options that are kept, as pairs of a kind and a valid size of its value.
_KEPT_OPTIONS = (
    (tcp.MSS, 2),
    (tcp.WINDOW_SCALE, 1),
    (_SACK_PERMITTED, 0),
    (tcp.TIMESTAMPS, 8),
    *((tcp.SACK, 8 * blocks) for blocks in range(1, 5)),
)
_PAUSE_BYTES = {b"\x00\x01": 4, b"\x01\x01": 20}  # by operation; the rest is padding
_GRE_HAS_CHECKSUM, _AUTHENTICATION_BYTES = 0x80, 12
_U16, _AT_BITS = np.dtype(">u2"), 28


class Chosen(Table):
    """Frames to write."""

    row: Array
    number: Array  # the frame's number in the first pass
    headers_end: Array  # an offset in the batch's buffer; the bytes before it are safe


def signals(decoded: Decoded, choice: PacketChoice) -> Chosen:
    """Return the pause frames, and the ICMP errors about chosen connections."""
    buffer, frames, found = decoded.batch.buffer, decoded.batch.frames, []
    packets = decoded.of_kind(kinds.FLOW_CONTROL, kinds.ICMP, kinds.ICMP6)
    packets = packets[choice.span.holds(frames.time_ns[packets.row])]
    for row, kind, at, end in each(packets.row, packets.kind, packets.at, packets.captured_end):
        message = buffer[at:end].tobytes()
        quoted = message[_ICMP_BYTES:]
        if kind == kinds.FLOW_CONTROL:
            size = _PAUSE_BYTES.get(message[:2], 0)
        elif (ends := quoted_ends(quoted)) and choice.has(*(Endpoint(*end) for end in ends)):
            ip_bytes = 40 if quoted[0] >> 4 == 6 else 4 * (quoted[0] & 15)
            size = _ICMP_BYTES + ip_bytes + _QUOTED_TCP_BYTES
        else:
            continue
        if size:
            found.append((row, int(frames.number[row]), min(end, at + size)))
    return Chosen(*np.array(found, np.int64).reshape(-1, 3).T)


@dataclass(eq=False, slots=True)
class Redaction:
    """Copies the safe parts of one batch's frames into a buffer of zeros."""

    decoded: Decoded
    output: Array
    shift: Array  # by frame row: add this to a batch offset to get the output offset
    is_written: Array
    conflicts: dict[int, int]  # see `FlowCounts.conflicts`

    def write(
        self, chosen: Chosen, segments: Segments, rows: Array, patches: list[Patches]
    ) -> None:
        """Write the chosen frames. `rows` has each segment's frame row, in order of number."""
        buffer, frames = self.decoded.batch.buffer, self.decoded.batch.frames
        start = frames.offset[chosen.row]
        size = np.minimum(chosen.headers_end - start, frames.captured_bytes[chosen.row])
        copy_ranges(self.output, start + self.shift[chosen.row], buffer, start, size)
        shift = self.shift[rows]
        end = frames.offset[rows] + frames.captured_bytes[rows]
        self._clean_options(segments, shift, end)
        of_payload = self._patch(segments, shift, patches)
        of_payload += self._mark_conflicts(segments, shift)
        self._sum_tcp(segments, shift, end, of_payload)
        for kind, packets in reversed(self.decoded.layers):
            if kind in (kinds.ICMP, kinds.ICMP6, UDP, GRE, AUTHENTICATION):
                own = packets[self.is_written[packets.row]]
                shift = self.shift[own.row]
                self._sum_layer(
                    kind,
                    *(at + shift for at in (own.ip_at, own.at, own.captured_end, own.wire_end)),
                )

    def _clean_options(self, segments: Segments, shift: Array, end: Array) -> None:
        """Turn all TCP options into NOPs, except the usual ones if they are well formed.

        Other options may sign the data, and a wrong data offset makes data look like options.
        """
        buffer, start = self.decoded.batch.buffer, segments.options_at
        _, at = expand(start + shift, np.clip(end, start, start + segments.option_bytes) + shift)
        self.output[at] = _NO_OPERATION
        options = read_options(buffer, segments)
        valid = [size << 8 | kind for kind, size in _KEPT_OPTIONS]
        kept = options[np.isin(options.value_bytes << 8 | options.kind, valid)]
        at = kept.value_at - 2
        copy_ranges(self.output, at + shift[kept.row], buffer, at, kept.value_bytes + 2)

    def _mark_conflicts(self, segments: Segments, shift: Array) -> Array:
        """Invert a byte of each retransmission that differed from the first copy.

        Return what that adds to each segment's checksum.
        """
        added = np.zeros(len(segments), np.int64)
        for row in np.flatnonzero(np.isin(segments.frame, list(self.conflicts))).tolist():
            offset = self.conflicts[int(segments.frame[row])]
            at = segments.payload_at[row] + shift[row] + offset
            before = int(self.output[at])
            self.output[at] = before ^ 0xFF
            added[row] = ((before ^ 0xFF) - before) * (1 if offset % 2 else 256)
        return added

    def _patch(self, segments: Segments, shift: Array, parts: list[Patches]) -> Array:
        """Write the patches, and return what they add to each segment's checksum."""
        if not (parts and len(segments)):
            return np.zeros(len(segments), np.int64)
        frame, at, size, data = map(np.concatenate, zip(*parts, strict=True))
        row = np.searchsorted(segments.frame, frame).clip(max=len(segments) - 1)
        own = np.flatnonzero((segments.frame[row] == frame) & (at + size <= segments.captured[row]))
        key = frame[own] << _AT_BITS | at[own]
        order = np.argsort(key, kind="stable")
        own = own[order[following(changes(key[order]), True)]]  # the last patch per place wins
        row, at, size, data_at = row[own], at[own], size[own], offsets_of(size)[own]
        copy_ranges(self.output, segments.payload_at[row] + shift[row] + at, data, data_at, size)
        return np.bincount(row, word_sums(data, data_at, size, at & 1), len(segments)).astype(
            np.int64
        )

    def _sum_tcp(self, segments: Segments, shift: Array, end: Array, of_payload: Array) -> None:
        """Recalculate the TCP checksums. A checksum that was bad stays bad."""
        start, fields = segments.options_at - TCP_BYTES, windows(self.output, _U16)
        field_at, size = start + shift + CHECKSUM_AT, segments.payload_at - start
        fields[field_at] = 0
        sums = word_sums(self.output, start + shift, np.minimum(size, end - start), start & 0)
        was_bad = verify_checksums(self.decoded.batch.buffer, segments) == Checksum.BAD
        fields[field_at] = checksums(sums + of_payload + pseudo_header_sums(segments) + was_bad)

    def _sum_layer(self, kind: int, ip_at: Array, at: Array, end: Array, wire_end: Array) -> None:
        """Recalculate or clear an outer layer's field that depends on the payload."""
        output = self.output
        if kind == UDP:  # a tunnel needs no checksum, even over IPv6 (RFC 6935)
            windows(output, _U16)[at + 6] = 0
            return
        rows = output[at] & _GRE_HAS_CHECKSUM > 0 if kind == GRE else slice(None)
        for ip, start, stop, size in each(ip_at[rows], at[rows], end[rows], (wire_end - at)[rows]):
            if kind == AUTHENTICATION:
                output[start + _AUTHENTICATION_BYTES : start + 4 * (int(output[start + 1]) + 2)] = 0
                continue
            field = output[start + (4 if kind == GRE else 2) :][:2]
            field[:], covered = 0, b""
            if kind == kinds.ICMP6:
                covered = (
                    output[ip + 8 : ip + 40].tobytes()
                    + size.to_bytes(4)
                    + bytes([0, kind - kinds.PROTOCOL])
                )
            field[:] = list(checksum_of(covered + output[start:stop].tobytes()))
