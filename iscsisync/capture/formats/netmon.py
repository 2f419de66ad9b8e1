"""Read Microsoft Network Monitor 2 files, whose frame table is at the end of the file."""

import os
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np

from iscsisync.capture.formats.source import BLOCK_BYTES
from iscsisync.capture.frames import SLACK_BYTES, UNKNOWN_LINK, Batch, DamageError, Frames
from iscsisync.common import limits

MAGIC = b"GMBU"
_HEADER = struct.Struct("<4xBBH8HII")
_RECORD = struct.Struct("<qII")
_TRAILER = struct.Struct("<H4xQx")  # medium and UTC time; older versions have fewer bytes
_FILETIME_1970 = 116_444_736 * 10**9
_UNNUMBERED_NOTES, _NUMBERED_NOTES = (0xFFFC, 0xFFFD, 0xFFFE), (0xFFFB, 0xFFFF)  # as in Wireshark
_LINK_TYPES = {0: 1, 1: 1, 2: 6, 3: 10, 6: 105, 7: 101, 8: 101, 9: 101}  # by medium
_PCAP_MEDIA = range(0xE000, 0xF000)  # a pcap link type, plus 0xE000


def read_netmon(file: IO[bytes]) -> Iterator[Batch]:
    rows: list[tuple[int, ...]] = []
    data = bytearray()
    damage = None
    try:
        numbered = (record for record in _records(file) if record[1] not in _UNNUMBERED_NOTES)
        for number, (time_ns, medium, frame, wire_bytes) in enumerate(numbered, 1):
            if medium in _NUMBERED_NOTES:
                continue
            link_type = (
                medium - 0xE000 if medium in _PCAP_MEDIA else _LINK_TYPES.get(medium, UNKNOWN_LINK)
            )
            rows.append((number, time_ns, link_type, 0, len(data), len(frame), wire_bytes))
            data += frame
            if len(data) + 64 * len(rows) >= BLOCK_BYTES:
                yield _batch(data, rows)
                rows, data = [], bytearray()
    except DamageError as error:
        damage = error
    if rows:
        yield _batch(data, rows)
    if damage:
        raise damage


def _batch(data: bytearray, rows: list[tuple[int, ...]]) -> Batch:
    return Batch(
        np.frombuffer(data + bytes(SLACK_BYTES), np.uint8), Frames(*np.array(rows, np.int64).T)
    )


def _records(file: IO[bytes]) -> Iterator[tuple[int, int, bytes, int]]:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(_HEADER.size)
    if len(head) < _HEADER.size:
        raise DamageError(0, "the file ends inside its header")
    minor, major, medium, *start, table_at, table_bytes = _HEADER.unpack(head)
    if major != 2:
        raise DamageError(4, f"Network Monitor version {major} is unknown")
    start_ns = _start_ns(*start)
    has_table = 0 < table_at <= size - table_bytes
    if has_table:
        file.seek(table_at)
        table = np.frombuffer(file.read(table_bytes - table_bytes % 4), "<u4")
    trailer_bytes = (0, 2, 6, 15)[min(minor, 3)]

    def read_record(at: int) -> tuple[int, int, bytes, int]:
        file.seek(at)
        fields = file.read(_RECORD.size).ljust(_RECORD.size, b"\0")
        micros, wire_bytes, captured = _RECORD.unpack(fields)
        if at + _RECORD.size + captured > size and captured <= limits.RECORD_BYTES:
            raise DamageError(at, "the file ends before its table of frames", truncated=True)
        if max(captured, wire_bytes) > limits.RECORD_BYTES or not (has_table or any(fields)):
            raise DamageError(at, f"an impossible packet record, which claims {captured:,} bytes")
        frame = file.read(captured)
        own_medium, utc = _TRAILER.unpack(file.read(trailer_bytes).ljust(_TRAILER.size, b"\0"))
        # The header's time is local, with no zone.
        time_ns = 100 * (utc - _FILETIME_1970) if utc > _FILETIME_1970 else start_ns + 1000 * micros
        own_medium = own_medium if trailer_bytes else medium
        return time_ns % 2**62, own_medium, frame, max(wire_bytes, captured)

    if has_table:
        yield from (read_record(int(at)) for at in table)
        return
    # The frame table was lost with the end of the file, but the records can be read in sequence.
    at = 128
    while True:
        record = read_record(at)
        yield record
        at += _RECORD.size + len(record[2]) + trailer_bytes


def _start_ns(year: int, month: int, _weekday: int, day: int, *clock: int) -> int:
    import calendar

    if not (1970 <= year <= 2100 and 1 <= month <= 12):
        return 0
    return calendar.timegm((year, month, day, *clock[:3])) * 10**9 + clock[3] * 10**6
