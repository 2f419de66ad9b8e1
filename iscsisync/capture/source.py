"""A file, a pipe or a decompressor, read forward in large blocks."""

import io
import os
import select
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.capture.frames import SLACK_BYTES, DamageError

BLOCK_BYTES = 8 << 20
_FIRST_BLOCK_BYTES = 64 << 10  # blocks grow from here, so the first rows come at once
_PIPE_PATIENCE_S = 0.1


class Source:
    """Bytes with look-ahead. A failure of the stream below counts as its end, and is kept."""

    def __init__(
        self,
        read_some: Callable[[memoryview], int | None],
        stalled: Callable[[], bool] = lambda: False,
    ) -> None:
        self._read_some = read_some
        self._block_bytes = _FIRST_BLOCK_BYTES
        self._buffer = np.zeros(SLACK_BYTES, np.uint8)
        self._start = self._end = 0
        self._ended = False
        self.stalled = stalled
        self.offset = 0
        self.failure: Exception | None = None

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or fewer at the end."""
        self._fill(size, size)
        return self._buffer[self._start : min(self._end, self._start + size)].tobytes()

    def block(self, at_least: int) -> tuple[Array, int]:
        """A buffer of what comes next and how much of it is data; under `at_least` at the end."""
        self._fill(at_least, at_least + self._block_bytes)
        self._block_bytes = min(4 * self._block_bytes, BLOCK_BYTES)
        return self._buffer[self._start :], self._end - self._start

    def consume(self, size: int) -> None:
        self._start += size
        self.offset += size

    def finish(self, unit: str) -> None:
        """At the end of the data, raise if that was not a proper end."""
        if self.failure is not None and not isinstance(self.failure, EOFError):
            raise DamageError(self.offset, str(self.failure) or type(self.failure).__name__)
        if self._end > self._start:
            raise DamageError(self.offset, f"the file ends inside a {unit}", truncated=True)
        if self.failure is not None:
            raise DamageError(self.offset, "the compressed data is cut short", truncated=True)

    def _fill(self, needed: int, wanted: int) -> None:
        have = self._end - self._start
        if have >= needed or self._ended:
            return
        buffer = np.empty(wanted + SLACK_BYTES, np.uint8)
        buffer[:have] = self._buffer[self._start : self._end]
        view = buffer.data
        while have < needed or (have < wanted and not self.stalled()):
            try:
                got = self._read_some(view[have:wanted])
            except MemoryError:
                raise
            except Exception as error:  # each decompressor has error types of its own
                self.failure, got = error, 0
            if not got:
                self._ended = True
                break
            have += got
        buffer[have : have + SLACK_BYTES] = 0
        self._buffer, self._start, self._end = buffer, 0, have


class SourceFile(io.RawIOBase):
    """A source as a file object, for a decompressor to read from."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def readable(self) -> bool:
        return True

    def readinto(self, target: Any) -> int:
        buffer, size = self._source.block(1)
        if not size and self._source.failure is not None:
            raise self._source.failure
        size = min(size, len(target))
        target[:size] = buffer[:size].data
        self._source.consume(size)
        return size


def file_source(file: io.FileIO, on_read: Callable[[int], None]) -> Source:
    def read_some(target: memoryview) -> int | None:
        got = file.readinto(target)
        on_read(got or 0)
        return got

    if stat.S_ISREG(os.fstat(file.fileno()).st_mode) or os.name != "posix":
        return Source(read_some)
    import fcntl

    # Linux only. A larger pipe lets the writer run ahead; the second size needs privileges.
    with suppress(OSError, AttributeError):
        for size in (1 << 20, BLOCK_BYTES):
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, size)
    return Source(read_some, lambda: not select.select([file], [], [], _PIPE_PATIENCE_S)[0])


def stream_source(stream: Any, stalled: Callable[[], bool] = lambda: False) -> Source:
    """A source over a decompressor's file object."""

    def read_some(target: memoryview) -> int:
        # read1 returns what it has before it meets damage, where read would lose it.
        data = stream.read1(min(len(target), 256 << 10))
        target[: len(data)] = data
        return len(data)

    return Source(read_some, stalled)
