"""Read pcap and snoop files. Both have a file header, then records that state their length."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from iscsisync.capture.formats.record_starts import Lengths
from iscsisync.capture.formats.source import Source
from iscsisync.capture.frames import HEAD_BYTES, UNKNOWN_LINK, Batch, DamageError, Frames
from iscsisync.common import limits
from iscsisync.common.columns import Array, layout, records

# For each magic number: the byte order, nanoseconds per tick, and the record header's size.
PCAP_MAGICS = {
    struct.pack(order + "I", magic): (order, tick_ns, header_bytes)
    for order in "<>"
    for magic, tick_ns, header_bytes in (
        (0xA1B2C3D4, 1000, 16),
        (0xA1B23C4D, 1, 16),
        (0xA1B2CD34, 1000, 24),  # "modified": adds the interface, protocol and packet type
    )
}
_NO_TIMES = [0, *(int.from_bytes(magic) for magic in PCAP_MAGICS)]
SNOOP_MAGIC = b"snoop\0\0\0"
_SNOOP_LINK_TYPES = {0: 1, 4: 1, 0x80000001: 228, 0x80000002: 229}


class _Format(NamedTuple):
    header: np.dtype[Any]  # seconds, ticks, captured, wire
    lengths: Lengths
    tick_ns: int
    link_type: int
    fcs_bytes: int = 0


def read_pcap(source: Source) -> Iterator[Batch]:
    head = _file_header(source, 24)
    order, tick_ns, size = PCAP_MAGICS[head[:4]]
    word = order + "u4"
    header = layout(size, seconds=(0, word), ticks=(4, word), captured=(8, word), wire=(12, word))
    (link,) = struct.unpack_from(order + "I", head, 20)
    fcs_bytes = 2 * (link >> 28) * (link >> 26 & 1)
    lengths = Lengths(order, 8, size, slice(1, 4) if order == "<" else slice(0, 3))  # the seconds
    yield from _read(source, _Format(header, lengths, tick_ns, link & 0xFFFF, fcs_bytes))


def read_snoop(source: Source) -> Iterator[Batch]:
    """Read a snoop file (RFC 1761)."""
    medium = int.from_bytes(_file_header(source, 16)[12:])
    word = ">u4"
    header = layout(
        24,
        wire=(0, word),
        captured=(4, word),
        drops=(12, word),
        seconds=(16, word),
        ticks=(20, word),
    )
    link_type = _SNOOP_LINK_TYPES.get(medium, UNKNOWN_LINK)
    yield from _read(source, _Format(header, Lengths(">", 8, 0, slice(16, 19)), 1000, link_type))


def _file_header(source: Source, size: int) -> bytes:
    head = source.peek(size)
    if len(head) < size:
        raise DamageError(source.offset, "the file ends inside its header")
    source.consume(size)
    return head


def _read(source: Source, form: _Format) -> Iterator[Batch]:
    needed, count, began = form.header.itemsize, 0, source.offset
    record = np.dtype([("header", f"V{needed}"), ("frame", f"V{HEAD_BYTES}")])
    while True:
        buffer, size = source.block(needed)
        if size < needed:
            return source.finish("packet")
        starts, end = form.lengths.starts(buffer, size - form.header.itemsize)
        ends = np.append(starts[1:], end)
        read = records(buffer, starts, record)  # read the record and frame headers together
        heads = read["header"].copy().view(form.header)
        faults = np.flatnonzero(_impossible(heads, ends - starts, form))
        whole = int(faults[0] if len(faults) else np.count_nonzero(ends <= size))
        if whole:
            frames = _frames(heads[:whole], starts[:whole], count, form)
            yield Batch(buffer, frames, heads=read["frame"][:whole])
            if "drops" in (form.header.names or ()):  # a running total
                source.remarks.drops[began, 0] = int(heads["drops"][whole - 1])
            source.consume(int(ends[whole - 1]))
            count += whole
        if len(faults):
            claim = f"{int(heads['captured'][whole]):,} bytes"
            raise DamageError(source.offset, f"an impossible packet record, which claims {claim}")
        needed = int(end - starts[-1]) if end > size else form.header.itemsize


def _impossible(heads: Array, record_bytes: Array, form: _Format) -> Array:
    captured, wire = heads["captured"].astype(np.int64), heads["wire"].copy()
    # A real empty record has a timestamp, unlike trailing zeros or the next file's header.
    is_void = (captured == 0) & (wire == 0)
    if is_void.any():
        is_void &= np.isin(heads["seconds"], _NO_TIMES)
    return np.asarray(
        (record_bytes > limits.RECORD_BYTES)
        | (record_bytes < captured + form.header.itemsize)
        | (wire > limits.RECORD_BYTES)
        | is_void
        # Some writers add a link header that the wire length does not count, so allow 256 bytes.
        | ((captured > wire + 256) & (wire > 0))
    )


def _frames(heads: Array, starts: Array, count: int, form: _Format) -> Frames:
    captured = heads["captured"].astype(np.int64)
    return Frames(
        number=np.arange(count + 1, count + 1 + len(starts), dtype=np.int64),
        time_ns=heads["seconds"].astype(np.int64) * 10**9
        + heads["ticks"].astype(np.int64) * form.tick_ns,
        link_type=np.full(len(starts), form.link_type),
        interface=np.zeros(len(starts), np.int64),
        offset=starts + form.header.itemsize,
        captured_bytes=captured,
        wire_bytes=np.maximum(heads["wire"], captured),
    ).without_fcs(form.fcs_bytes)
