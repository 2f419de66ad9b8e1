"""Tell what a file is from its content, and unwrap it down to its frames."""

import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import IO, Any

from iscsisync.base import limits, units
from iscsisync.base.errors import CaptureError
from iscsisync.capture import netmon, pcapng, records
from iscsisync.capture.frames import Batch
from iscsisync.capture.source import Source, SourceFile, stream_source

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_DECOMPRESSORS = {
    b"\x1f\x8b": "gzip",
    b"\x28\xb5\x2f\xfd": _ZSTD,
    b"\x50\x2a\x4d\x18": _ZSTD,  # pzstd begins with a skippable frame
    b"\x04\x22\x4d\x18": "lz4.frame",
    b"\xfd7zXZ\0": "lzma",
    b"BZh": "bz2",
}
_ZIP_MAGICS = (b"PK\x03\x04", b"PK\x05\x06")
_EDITCAP = "convert it with: editcap -F pcapng {} converted.pcapng"
_UNREAD = (  # offset, magic, what it is, remedy
    (0, b"RTSS", "a Network Monitor 1 capture", _EDITCAP),
    (0, b"TRSNIFF data", "a Sniffer capture", _EDITCAP),
    (0, b"XCP\0", "a NetXray capture", _EDITCAP),
    (0, b"iptrace ", "an AIX iptrace capture", _EDITCAP),
    (0, b"\x7fver", "an OmniPeek capture", _EDITCAP),
    (0, b"ObserverPktBuffer", "an Observer capture", _EDITCAP),
    (0, b"\x05VNF", "a Visual Networks capture", _EDITCAP),
    (0, b"TR\0d\0", "an HP-UX nettl capture", _EDITCAP),
    (0, b"MSCF", "a Windows cabinet", "unpack it with: expand {} -F:* ."),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", "unpack it with: 7z x {}"),
    (0, b"Rar!", "a RAR archive", "unpack it with: unrar x {}"),
    (257, b"ustar", "a tar archive", "unpack it with: tar -xf {}"),
)
_ETL_REMEDY = (
    "convert it with: pktmon etl2pcap {0} --out converted.pcapng "
    "(if netsh trace made it: etl2pcapng {0} converted.pcapng)"
)


class NotCaptureError(CaptureError):
    """Neither a capture that we read nor one that we know how to convert."""


@dataclass(frozen=True)
class Member:
    """One capture file, perhaps inside an archive."""

    name: str
    read: Callable[[], Iterator[Batch]]
    rereadable: bool


def is_known(head: bytes) -> bool:
    """Whether a file that begins so is a capture, or may hold one."""
    magics = (*records.PCAP_MAGICS, pcapng.MAGIC, records.SNOOP_MAGIC, netmon.MAGIC)
    return head.startswith((*magics, *_DECOMPRESSORS, *_ZIP_MAGICS))


def unwrap(name: str, source: Source, stack: ExitStack, file: IO[bytes] | None) -> list[Member]:
    """The capture in `source`, or those in it if it is a zip. `file` is the same, seekable."""
    for _ in range(limits.COMPRESSION_DEPTH + 1):
        head = source.peek(8)
        module = next((m for magic, m in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        if module is None:
            break
        stream = stack.enter_context(import_module(module).open(SourceFile(source), "rb"))
        source, file = stream_source(stream, source.stalled), None
    else:
        raise CaptureError(f"{name} is compressed too many times over; unpack it first")
    if head.startswith(_ZIP_MAGICS):
        return _zip_members(name, file or _spool(name, source, stack), stack)
    if head.startswith(netmon.MAGIC):
        return [
            Member(name, partial(netmon.read_netmon, file or _spool(name, source, stack)), False)
        ]
    if head[:4] in records.PCAP_MAGICS:
        return [Member(name, partial(records.read_pcap, source), False)]
    if head.startswith(pcapng.MAGIC):
        return [Member(name, partial(pcapng.read_pcapng, source), False)]
    if head == records.SNOOP_MAGIC:
        return [Member(name, partial(records.read_snoop, source), False)]
    raise _refusal(name, source)


def _refusal(name: str, source: Source) -> CaptureError:
    head, quoted = source.peek(512), shlex.quote(name)
    if source.failure is not None and len(head) < 8:
        return CaptureError(f"{name} cannot be read ({source.failure}); copy it again")
    if not head:
        return NotCaptureError(f"{name} is empty; check that the capture ran and was copied whole")
    for offset, magic, kind, remedy in _UNREAD:
        if head.startswith(magic, offset):
            return CaptureError(f"{name} is {kind}; {remedy.format(quoted)}")
    if _is_etl(head) or name.lower().endswith(".etl"):
        return CaptureError(f"{name} is a Windows ETL trace; {_ETL_REMEDY.format(quoted)}")
    return NotCaptureError(
        f"{name} is not a capture; give a pcap, pcapng, snoop or Network Monitor file, "
        "such as tcpdump -w writes"
    )


def _is_etl(head: bytes) -> bool:
    """ETL has no magic: it opens with a buffer's size, and a system trace header at byte 72."""
    buffer_bytes = int.from_bytes(head[:4], "little")
    marker = head[74:76] in (b"\x01\xc0", b"\x02\xc0")
    return marker and 0 < buffer_bytes <= 1 << 26 and buffer_bytes % 1024 == 0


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


def _zip_members(name: str, file: IO[bytes], stack: ExitStack) -> list[Member]:
    import zipfile

    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError) as error:
        raise CaptureError(f"{name} is a damaged zip ({error}); copy it again") from error

    def read(entry: Any) -> Iterator[Batch]:
        inner = f"{name}:{entry.filename}"
        with ExitStack() as own:
            try:
                source = stream_source(own.enter_context(archive.open(entry)))
            except (zipfile.BadZipFile, RuntimeError, ValueError, OSError) as error:
                cause = "it is encrypted" if entry.flag_bits & 1 else error
                raise CaptureError(f"{inner} cannot be opened ({cause}); unzip it first") from error
            members = unwrap(inner, source, own, None)
            if len(members) != 1 or members[0].rereadable:
                raise CaptureError(f"{inner} is a zip inside a zip; unzip the outer one first")
            yield from members[0].read()

    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    if not entries:
        raise CaptureError(f"{name} is an empty zip; give one that holds captures")
    return [Member(f"{name}:{entry.filename}", partial(read, entry), True) for entry in entries]
