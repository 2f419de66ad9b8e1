"""Write frames as pcap or pcapng, compressed if the file's name says so."""

import gzip
import struct
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import IO, Protocol

import numpy as np

from iscsisync.capture.formats.compression import zstd_module
from iscsisync.capture.frames import Frames
from iscsisync.common.byte_ranges import copy_ranges, offsets_of
from iscsisync.common.columns import Array, each, groups, windows
from iscsisync.common.errors import ParameterError
from iscsisync.common.files import atomic_write

_SNAP_BYTES = 262_144
_SECTION = struct.pack("<IIIHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28)
_INTERFACE, _STATISTICS, _PACKET = 1, 5, 6  # types of block
_DROPS, _RESOLUTION = 5, 9  # options
_MICROSECONDS, _NANOSECONDS = 0xA1B2C3D4, 0xA1B23C4D
_ETHERNET, _FRAMES_AT_ONCE = 1, 2048


class FileFormat(Protocol):
    def room(self, frames: Frames) -> tuple[Array, Array]:
        """Return a buffer for some frames, and each frame's offset in it.

        The record headers are filled in, and the frames' bytes are still zero.
        """


class Pcap:
    def __init__(self, *, has_nanoseconds: bool) -> None:
        self._magic, self._unit_ns = (_NANOSECONDS, 1) if has_nanoseconds else (_MICROSECONDS, 1000)
        self._link_type: int | None = None

    def room(self, frames: Frames) -> tuple[Array, Array]:
        opening = b""
        if self._link_type is None:
            self._link_type = int(frames.link_type[0])
            opening = struct.pack("<IHHiIII", self._magic, 2, 4, 0, 0, _SNAP_BYTES, self._link_type)
        if np.any(frames.link_type != self._link_type):
            raise ParameterError(
                "a pcap file holds one link type, and this has several: name it .pcapng"
            )
        seconds, rest_ns = np.divmod(frames.time_ns, 10**9)
        fields = seconds, rest_ns // self._unit_ns, frames.captured_bytes, frames.wire_bytes
        return _records(opening, fields, 4 * len(fields) + frames.captured_bytes)


class Pcapng:
    def __init__(self) -> None:
        self._interfaces: dict[tuple[int, int], int] = {}

    def room(self, frames: Frames) -> tuple[Array, Array]:
        opening = b"" if self._interfaces else _SECTION
        first, group = groups(frames.interface, frames.link_type)
        keys = list(each(frames.interface[first], frames.link_type[first]))
        for key in keys:
            if key not in self._interfaces:
                self._interfaces[key] = len(self._interfaces)
                opening += struct.pack(
                    "<IIHHIHHB3xII", _INTERFACE, 32, key[1], 0, 0, _RESOLUTION, 1, 9, 0, 32
                )
        interface = np.array([self._interfaces[key] for key in keys])[group]
        size = 32 + (frames.captured_bytes + 3 & ~3)
        times = frames.time_ns >> 32, frames.time_ns & 0xFFFF_FFFF
        fields = (
            np.full(len(size), _PACKET),
            size,
            interface,
            *times,
            frames.captured_bytes,
            frames.wire_bytes,
        )
        buffer, starts = _records(opening, fields, size)
        windows(buffer, np.dtype("<u4"))[starts - 4 * len(fields) + size - 4] = size
        return buffer, starts

    def dropped(self, packets: int, time_ns: int) -> bytes:
        """Return a statistics block that records how many packets the capture tool dropped."""
        times = time_ns >> 32, time_ns & 0xFFFF_FFFF
        return struct.pack("<IIIIIHHQII", _STATISTICS, 40, 0, *times, _DROPS, 8, packets, 0, 40)


def _records(opening: bytes, fields: tuple[Array, ...], sizes: Array) -> tuple[Array, Array]:
    buffer = np.zeros(len(opening) + int(sizes.sum()), np.uint8)
    starts = len(opening) + offsets_of(sizes)
    buffer[: len(opening)] = list(opening)
    kind = np.dtype(f"V{4 * len(fields)}")
    windows(buffer, kind)[starts] = np.stack(fields, axis=1).astype("<u4").view(kind).ravel()
    return buffer, starts + kind.itemsize


def is_pcap(path: Path, *, by_default: bool = False) -> bool:
    """Return whether a file's name asks for pcap rather than pcapng."""
    name = path.name.lower().removesuffix(".gz").removesuffix(".zst")
    if name.endswith((".zip", ".xz", ".bz2", ".lz4", ".7z")):
        raise ParameterError(
            f"{path.name} cannot be compressed that way: end its name in .gz or .zst"
        )
    return name.endswith((".pcap", ".cap")) or (by_default and not name.endswith(".pcapng"))


def ethernet_records(packets: Iterator[tuple[int, bytes]], layout: FileFormat) -> Iterator[Array]:
    """Yield the parts of a capture file, given the time and the bytes of each Ethernet frame."""
    while batch := list(islice(packets, _FRAMES_AT_ONCE)):
        times_ns, data = zip(*batch, strict=True)
        sizes = np.array(list(map(len, data)), np.int64)
        zeros, offsets = np.zeros_like(sizes), offsets_of(sizes)
        frames = Frames(zeros, np.array(times_ns), zeros + _ETHERNET, zeros, offsets, sizes, sizes)
        output, starts = layout.room(frames)
        copy_ranges(output, starts, np.frombuffer(b"".join(data), np.uint8), offsets, sizes)
        yield output


@contextmanager
def compressed(path: Path, most_mode: int = 0o666) -> Iterator[IO[bytes] | gzip.GzipFile]:
    """Open an output file that is compressed as its name says, and replaced only on success."""
    with atomic_write(path, most_mode) as file:
        if path.suffix.lower() == ".gz":
            with _gzip_file()("", "wb", 6, file, mtime=0) as packed:
                yield packed
        elif path.suffix.lower() == ".zst":
            with zstd_module().ZstdFile(file, "wb") as packed:
                yield packed
        else:
            yield file


def write_all(file: IO[bytes] | gzip.GzipFile, buffers: Iterator[Array]) -> None:
    """Write each buffer on a second core, while the next is being made."""
    with ThreadPoolExecutor(1) as thread:
        written: Future[int] | None = None
        for buffer in buffers:
            if written:
                written.result()
            written = thread.submit(file.write, buffer.data)
        if written:
            written.result()


def _gzip_file() -> type[gzip.GzipFile]:
    try:
        faster: type[gzip.GzipFile] = import_module("zlib_ng.gzip_ng").GzipNGFile
    except ImportError:  # zlib-ng is not built for every processor
        return gzip.GzipFile
    return faster
