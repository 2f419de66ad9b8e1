"""A file, a pipe or a decompressor, read forward in large blocks."""

import io
import os
import select
import stat
from collections.abc import Callable
from contextlib import suppress
from threading import Thread
from typing import Any

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.capture.frames import SLACK_BYTES, DamageError

BLOCK_BYTES = 8 << 20
_FIRST_BLOCK_BYTES = 64 << 10  # blocks grow from here, so the first rows come at once
_HEADROOM_BYTES = 64 << 10
_PIPE_PATIENCE_S = 0.1

ReadSome = Callable[[memoryview], int | None]


class _Block:
    """One read, with room before it for what was left of the last. It may run in a thread."""

    def __init__(self, size: int) -> None:
        self.buffer = np.empty(_HEADROOM_BYTES + size + SLACK_BYTES, np.uint8)
        self.end = _HEADROOM_BYTES
        self.is_last = False
        self.failure: Exception | None = None
        self.thread: Thread | None = None

    def read(self, read_some: ReadSome, stalled: Callable[[], bool]) -> None:
        view = self.buffer.data[:-SLACK_BYTES]
        while not self.is_last and self.end < len(view):
            if self.end > _HEADROOM_BYTES and stalled():
                break
            try:
                got = read_some(view[self.end :])
            except Exception as error:  # each decompressor has error types of its own
                self.failure, got = error, 0
            self.end, self.is_last = self.end + (got or 0), not got
        self.buffer[self.end : self.end + SLACK_BYTES] = 0


class Source:
    """Bytes with look-ahead. A failure of the stream below counts as its end, and is kept."""

    def __init__(
        self,
        read_some: ReadSome,
        stalled: Callable[[], bool] = lambda: False,
        *,
        is_pipe: bool = False,
    ) -> None:
        self._read_some, self._is_pipe = read_some, is_pipe
        self._block_bytes = _FIRST_BLOCK_BYTES
        self._ahead: _Block | None = None
        self._buffer = np.zeros(SLACK_BYTES, np.uint8)
        self._start = self._end = 0
        self._ended = False
        self.stalled = stalled
        self.offset = 0
        self.failure: Exception | None = None

    def peek(self, size: int) -> bytes:
        """The next `size` bytes, or fewer at the end."""
        buffer, available = self.block(size)
        return buffer[: min(size, available)].tobytes()

    def block(self, at_least: int) -> tuple[Array, int]:
        """A buffer of what comes next and how much of it is data; under `at_least` at the end."""
        while self._end - self._start < at_least and not self._ended:
            rest, block = self._buffer[self._start : self._end], self._next_block()
            if len(rest) <= _HEADROOM_BYTES:
                self._buffer, self._start = block.buffer, _HEADROOM_BYTES - len(rest)
                self._buffer[self._start : _HEADROOM_BYTES] = rest
            else:
                new = block.buffer[_HEADROOM_BYTES : block.end + SLACK_BYTES]
                self._buffer, self._start = np.concatenate([rest, new]), 0
            self._end = self._start + len(rest) + block.end - _HEADROOM_BYTES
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

    def _next_block(self) -> _Block:
        block, self._ahead = self._ahead or _Block(self._block_bytes), None
        if block.thread:
            block.thread.join()
        else:
            block.read(self._read_some, self.stalled)
        if isinstance(block.failure, MemoryError):
            raise block.failure
        self._ended, self.failure = block.is_last, block.failure
        if self._is_pipe and block.end - _HEADROOM_BYTES == BLOCK_BYTES and not block.is_last:
            # A pipe is dear to read, so read on while this block is worked on. The thread is a
            # daemon, since it may still be waiting when the program ends.
            ahead = self._ahead = _Block(BLOCK_BYTES)
            ahead.thread = Thread(
                target=ahead.read, args=(self._read_some, self.stalled), daemon=True
            )
            ahead.thread.start()
        self._block_bytes = min(4 * self._block_bytes, BLOCK_BYTES)
        return block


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
    return Source(
        read_some, lambda: not select.select([file], [], [], _PIPE_PATIENCE_S)[0], is_pipe=True
    )


def stream_source(stream: Any, stalled: Callable[[], bool] = lambda: False) -> Source:
    """A source over a decompressor's file object."""

    def read_some(target: memoryview) -> int:
        # read1 returns what it has before it meets damage, where read would lose it.
        data = stream.read1(min(len(target), 256 << 10))
        target[: len(data)] = data
        return len(data)

    return Source(read_some, stalled)
