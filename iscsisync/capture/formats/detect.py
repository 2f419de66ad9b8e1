"""Identify a file by its content, unpack it, and choose the reader for its frames."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, Any, NamedTuple

from iscsisync.capture.formats import compression, netmon, pcap, pcapng
from iscsisync.capture.formats.source import MESSAGE_BYTES, TEXT, Remarks, Source
from iscsisync.capture.formats.unsupported import NotCaptureError, refusal
from iscsisync.capture.frames import Batch, DamageError
from iscsisync.common import limits, units
from iscsisync.common.errors import CaptureError

_READERS: dict[bytes, Callable[[Source], Iterator[Batch]]] = {
    **dict.fromkeys(pcap.PCAP_MAGICS, pcap.read_pcap),
    pcapng.MAGIC: pcapng.read_pcapng,
    pcap.SNOOP_MAGIC: pcap.read_snoop,
}
CAPTURE_NAME = re.compile(r"\.(pcap|pcapng|cap|snoop|etl)\d*(\.(gz|zst|lz4|xz|bz2))?$", re.I)
_ZIP_MAGICS = (b"PK\x03\x04", b"PK\x05\x06")
_MAGICS = (*_READERS, netmon.MAGIC, *compression.MAGICS, *_ZIP_MAGICS)


class Member(NamedTuple):
    """One capture file, perhaps inside an archive."""

    name: str
    read: Callable[[], Iterator[Batch]]
    rereadable: bool


def is_known(head: bytes) -> bool:
    """Return whether a file that begins with these bytes is a capture, or may contain one."""
    return head.startswith(_MAGICS) or bool(_message_bytes(head))


def unwrap(name: str, source: Source, stack: ExitStack, file: IO[bytes] | None) -> list[Member]:
    """Return the capture in `source`, or all those in a zip. `file` is the seekable source."""
    for _ in range(limits.COMPRESSION_DEPTH + 1):
        if not source.peek(8).startswith(_MAGICS) and (
            size := _message_bytes(source.peek(MESSAGE_BYTES))
        ):
            source.skip_stray(size)
        head = source.peek(8)
        if not head.startswith(compression.MAGICS):
            break
        source, file = source.above(compression.unpacked(source)), None
    else:
        raise CaptureError(f"{name} is compressed too many times over; unpack it first")
    if head.startswith(_ZIP_MAGICS):
        return _zip_members(name, file or _spool(name, source, stack), stack, source)
    if head.startswith(netmon.MAGIC):
        return [
            Member(name, partial(netmon.read_netmon, file or _spool(name, source, stack)), False)
        ]
    if _reader_for(head):
        return [Member(name, partial(_read_joined, source), False)]
    raise refusal(name, source)


def _reader_for(head: bytes) -> Callable[[Source], Iterator[Batch]] | None:
    return next((read for magic, read in _READERS.items() if head.startswith(magic)), None)


def _message_bytes(head: bytes) -> int:
    """Return the length of any text before the capture, such as tcpdump's standard error."""
    found = (head.find(b"\n" + magic) + 1 for magic in (*_READERS, b"\x1f\x8b\x08"))
    size = min(filter(None, found), default=0)
    return size if TEXT.fullmatch(head, 0, size) else 0


def _read_joined(source: Source) -> Iterator[Batch]:
    """Read one capture, or several that were concatenated with `cat`."""
    before = last = 0
    while read := _reader_for(source.peek(8)):
        began = source.offset
        try:
            for batch in read(source):
                batch.frames.number = batch.frames.number + before
                last = int(batch.frames.number[-1])
                yield batch
        except DamageError:
            goes_on = _reader_for(source.peek(8)) or source.skip_trailer()
            if source.offset == began or source.failure or not goes_on:
                raise
        before = last


def _spool(name: str, source: Source, stack: ExitStack) -> IO[bytes]:
    import tempfile

    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while True:
        buffer, size = source.block(1)
        if not size:
            return spool
        if source.offset + size > limits.SPOOL_BYTES:
            raise CaptureError(
                f"{name} is over {units.size(limits.SPOOL_BYTES)} and its format cannot be "
                "streamed; save it as a plain file first"
            )
        spool.write(buffer[:size].data)
        source.consume(size)


def _zip_members(name: str, file: IO[bytes], stack: ExitStack, outer: Source) -> list[Member]:
    import zipfile

    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise CaptureError(f"{name} is a damaged zip ({error}); copy it again") from error

    def read(entry: Any) -> Iterator[Batch]:
        inner = f"{name}:{entry.filename}"
        with ExitStack() as own:
            try:
                stream: Any = own.enter_context(archive.open(entry))
            except (zipfile.BadZipFile, RuntimeError, ValueError, OSError) as error:
                cause = "it is encrypted" if entry.flag_bits & 1 else error
                raise CaptureError(f"{inner} cannot be opened ({cause}); unzip it first") from error
            # `read1` returns the data that comes before any damage, where `read` would lose it.
            source = outer.above(iter(partial(stream.read1, 256 << 10), b""))
            source.remarks = outer.remarks.members.setdefault(entry.filename, Remarks())
            members = unwrap(inner, source, own, None)
            if len(members) != 1 or members[0].rereadable:
                if not any(CAPTURE_NAME.search(member.name) for member in members):
                    raise NotCaptureError(f"{inner} is not a capture")
                raise CaptureError(f"{inner} is a zip inside a zip; unzip the outer one first")
            yield from members[0].read()

    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    if not entries:
        raise CaptureError(f"{name} is an empty zip; give one that holds captures")
    return [Member(f"{name}:{entry.filename}", partial(read, entry), True) for entry in entries]
