"""Decompress a file that holds any number of streams, with padding or skippable frames between."""

import sys
import zlib
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

from iscsisync.capture.formats.source import Source

_SKIPPABLE = tuple(bytes([first]) + b"\x2a\x4d\x18" for first in range(0x50, 0x60))  # zstd, lz4
_LZ4_LEGACY, _LZ4_LEGACY_BLOCK_BYTES = b"\x02\x21\x4c\x18", 8 << 20
_LEAST_STEP_BYTES, _MOST_STEP_BYTES = 8 << 10, 1 << 20
_SHORTEST_STREAM_BYTES = 20


class _Zlib:
    """zlib with the interface that the other decompressors share."""

    def __init__(self) -> None:
        self._inner = zlib.decompressobj(wbits=31)
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        inner = self._inner
        plain = inner.decompress(inner.unconsumed_tail or data, max_length)
        self.needs_input = len(plain) < max_length
        self.eof, self.unused_data = inner.eof, inner.unused_data
        return plain


def _gzip() -> Any:
    try:
        # Unlike `decompressobj`, this class releases the interpreter lock for a whole step.
        return import_module("zlib_ng.zlib_ng")._ZlibDecompressor(wbits=31)
    except (ImportError, AttributeError):  # zlib-ng is not built for every processor
        return _Zlib()


def zstd_module() -> Any:
    return import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def _zstd() -> Any:
    zstd = zstd_module()
    window = zstd.DecompressionParameter.window_log_max
    return zstd.ZstdDecompressor(options={window: window.bounds()[1]})  # for zstd --long


_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": _gzip,
    b"\x28\xb5\x2f\xfd": _zstd,
    b"\x04\x22\x4d\x18": lambda: import_module("lz4.frame").LZ4FrameDecompressor(),
    b"\xfd7zXZ\0": lambda: import_module("lzma").LZMADecompressor(),
    b"BZh": lambda: import_module("bz2").BZ2Decompressor(),
}
MAGICS = (*_DECOMPRESSORS, *_SKIPPABLE, _LZ4_LEGACY)


def unpacked(source: Source) -> Iterator[bytes]:
    """Yield decompressed data. Raise EOFError if it is truncated, or another error if damaged."""
    while head := source.peek(8):
        new = next((new for magic, new in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        if new:
            yield from _stream(source, new())
        elif head.startswith(_LZ4_LEGACY):
            yield from _lz4_legacy(source)
        elif head.startswith(_SKIPPABLE):
            _skip(source, 8 + int.from_bytes(head[4:], "little"))
        elif head[0] == 0:
            ahead = source.peek(_LEAST_STEP_BYTES)
            source.consume(len(ahead) - len(ahead.lstrip(b"\0")))
        elif any(magic.startswith(head) for magic in MAGICS):
            raise EOFError
        elif not source.skip_trailer(_SHORTEST_STREAM_BYTES):
            raise ValueError("a later compressed stream is damaged")
    if source.failure:
        raise source.failure


def _stream(source: Source, decompressor: Any) -> Iterator[bytes]:
    """Decompress one stream. A step that meets damage yields nothing, so steps are kept small."""
    began, fed = source.offset, 0
    while not decompressor.eof:
        data: bytes | memoryview = b""
        if decompressor.needs_input:
            source.consume(fed)
            buffer, size = source.block(1 if fed else 512)  # never split a header
            step = min(max((source.offset - began) // 16, _LEAST_STEP_BYTES), _MOST_STEP_BYTES)
            fed = min(size, step)
            data = buffer[:fed].data
        starved = decompressor.needs_input and not fed
        plain = decompressor.decompress(data, 2 * _MOST_STEP_BYTES)
        if starved and not (plain or decompressor.eof):
            raise source.failure or EOFError
        yield plain
    source.consume(fed - len(decompressor.unused_data or b""))


def _lz4_legacy(source: Source) -> Iterator[bytes]:
    from lz4 import block

    source.consume(4)
    while head := source.peek(4):
        size = int.from_bytes(head, "little")
        if not 0 < size <= _LZ4_LEGACY_BLOCK_BYTES * 256 // 254:  # the next stream's magic
            return
        data = source.peek(4 + size)[4:]
        if len(data) < size:
            raise source.failure or EOFError
        source.consume(4 + size)
        yield block.decompress(data, uncompressed_size=_LZ4_LEGACY_BLOCK_BYTES)


def _skip(source: Source, size: int) -> None:
    while size:
        step = min(size, source.block(1)[1])
        if not step:
            raise source.failure or EOFError
        source.consume(step)
        size -= step
