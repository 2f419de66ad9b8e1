"""Read a file, a pipe or a decompressor's output sequentially, in large blocks."""

import io
import re
import select
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from iscsisync.capture.formats import interrupt
from iscsisync.capture.formats.background import Background, Job
from iscsisync.capture.frames import SLACK_BYTES, DamageError
from iscsisync.common.columns import Array

BLOCK_BYTES = 16 << 20
_THREAD_FROM_BYTES = 8 << 20  # smaller files and blocks are read without a thread
_FIRST_BLOCK_BYTES = 64 << 10  # blocks grow from here, so the first rows come at once
_HEADROOM_BYTES = 64 << 10
_CHUNKS_AHEAD = 4
_PIPE_TIMEOUT_S = 0.1

TEXT = re.compile(rb"[\t\n\r -~]*")
MESSAGE_BYTES = 4096  # the most text that a capture tool prints before or after its output

ReadSome = Callable[[memoryview], int | None]


@dataclass(eq=False, slots=True)
class Remarks:
    """What a file holds besides packets. Reading the file twice does not double the counts."""

    drops: dict[tuple[int, int], int] = field(default_factory=dict)  # by offset and interface
    stray_bytes: dict[int, int] = field(default_factory=dict)  # by offset
    members: "dict[str, Remarks]" = field(default_factory=dict)  # for the files in a zip

    def totals(self) -> tuple[int, int]:
        """Return the number of dropped packets and the number of stray bytes."""
        every = (self, *self.members.values())
        return (
            sum(sum(remarks.drops.values()) for remarks in every),
            sum(sum(remarks.stray_bytes.values()) for remarks in every),
        )


class _Block:
    """The buffer for one read, with room in front for the unread rest of the previous block."""

    def __init__(self, size: int) -> None:
        self.buffer = np.empty(_HEADROOM_BYTES + size + SLACK_BYTES, np.uint8)
        self.end = _HEADROOM_BYTES
        self.is_last = False
        self.failure: Exception | None = None

    def read(self, read_some: ReadSome, stalled: Callable[[], bool]) -> "_Block":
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
        return self


class Source:
    """A byte stream with look-ahead. A read error ends the stream, and is kept in `failure`."""

    def __init__(
        self,
        read_some: ReadSome,
        stalled: Callable[[], bool] = lambda: False,
        remarks: Remarks | None = None,
        most_block_bytes: Callable[[], int] = lambda: BLOCK_BYTES,
    ) -> None:
        self._read_some, self.remarks = read_some, remarks or Remarks()
        self.most_block_bytes = most_block_bytes
        self._block_bytes = _FIRST_BLOCK_BYTES
        self._ahead: Job[_Block] | None = None
        self._buffer = np.zeros(SLACK_BYTES, np.uint8)
        self._start = self._end = 0
        self._ended = False
        self.stalled = stalled
        self.offset = 0
        self.failure: Exception | None = None

    def peek(self, size: int) -> bytes:
        """Return the next `size` bytes without consuming them, or fewer at the end."""
        buffer, available = self.block(size)
        return buffer[: min(size, available)].tobytes()

    def block(self, at_least: int) -> tuple[Array, int]:
        """Return a buffer and the number of bytes in it: `at_least` or more, except at the end."""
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

    def skip_stray(self, size: int) -> None:
        """Skip and count bytes that are not part of the capture."""
        self.remarks.stray_bytes[self.offset] = size
        self.consume(size)

    def skip_trailer(self, too_short_bytes: int = 0) -> bool:
        """Skip the rest of the file if it is a tool's message, or too short for a record.

        Return whether it was skipped.
        """
        rest = self.peek(MESSAGE_BYTES)
        is_message = TEXT.fullmatch(rest) and rest.endswith(b"\n")
        if len(rest) == MESSAGE_BYTES or not (is_message or len(rest) < too_short_bytes):
            return False
        if dropped := re.findall(rb"(\d{1,18}) packets? dropped by", rest):
            self.remarks.drops[self.offset, 0] = sum(map(int, dropped))
        self.skip_stray(len(rest))
        return True

    def above(self, chunks: Iterator[bytes]) -> "Source":
        """Return a source that reads `chunks`, which a decompressor makes from this source."""
        most_bytes = self.most_block_bytes
        self.most_block_bytes = lambda: min(most_bytes(), _THREAD_FROM_BYTES)  # no gain above
        left, chunks = memoryview(b""), _made_ahead(filter(None, chunks), most_bytes)

        def read_some(target: memoryview) -> int:
            nonlocal left
            left = left or memoryview(next(chunks, b""))
            size = min(len(left), len(target))
            # NumPy lets other threads run while it copies.
            np.frombuffer(target, np.uint8)[:size] = np.frombuffer(left, np.uint8)[:size]
            left = left[size:]
            return size

        return Source(read_some, self.stalled, self.remarks, most_bytes)

    def finish(self, unit: str) -> None:
        """Raise DamageError if the data ended in mid-record or with a read error."""
        if self.failure is not None and not isinstance(self.failure, EOFError):
            raise DamageError(self.offset, str(self.failure) or type(self.failure).__name__)
        if self._end > self._start:
            raise DamageError(self.offset, f"the file ends inside a {unit}", truncated=True)
        if self.failure is not None:
            raise DamageError(self.offset, "the compressed data is cut short", truncated=True)

    def _next_block(self) -> _Block:
        ahead, self._ahead = self._ahead, None
        block = ahead.result() if ahead else self._reading()()
        if isinstance(block.failure, MemoryError):
            raise block.failure
        self._ended, self.failure = block.is_last, block.failure
        is_full = block.end + SLACK_BYTES == len(block.buffer)
        self._block_bytes = max(
            _FIRST_BLOCK_BYTES, min(4 * self._block_bytes, self.most_block_bytes())
        )
        if is_full and self._block_bytes >= _THREAD_FROM_BYTES and not block.is_last:
            self._ahead = self._background.start(self._reading())
        return block

    def _reading(self) -> Callable[[], _Block]:
        return partial(_Block(self._block_bytes).read, self._read_some, self.stalled)

    @cached_property
    def _background(self) -> Background:
        return Background()


def _made_ahead(chunks: Iterator[bytes], most_block_bytes: Callable[[], int]) -> Iterator[bytes]:
    """Yield the chunks. For a large file, a thread decompresses several chunks ahead."""
    size = 0
    for chunk in chunks:
        yield chunk
        size += len(chunk)
        if min(size, most_block_bytes()) >= _THREAD_FROM_BYTES:
            break
    else:
        return
    background, make = Background(), partial(next, chunks, b"")
    jobs = deque(background.start(make) for _ in range(_CHUNKS_AHEAD))
    while chunk := jobs.popleft().result():
        jobs.append(background.start(make))
        yield chunk


def file_source(
    file: io.RawIOBase,
    on_read: Callable[[int], None],
    remarks: Remarks,
    most_block_bytes: Callable[[], int] = lambda: BLOCK_BYTES,
) -> Source:
    def read_some(target: memoryview) -> int | None:
        got = file.readinto(target) if file.seekable() else interrupt.read_into(file, target)
        on_read(got or 0)
        return got

    if file.seekable() or sys.platform == "win32":
        return Source(read_some, lambda: False, remarks, most_block_bytes)
    import fcntl

    # Linux only. A larger pipe lets the writer run ahead; the second size needs privileges.
    with suppress(OSError, AttributeError):
        for size in (1 << 20, 8 << 20):
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, size)
    return Source(read_some, lambda: not select.select([file], [], [], _PIPE_TIMEOUT_S)[0], remarks)
