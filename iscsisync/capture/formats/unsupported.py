"""Recognise unsupported file formats, and tell the user how to convert them."""

import struct

from iscsisync.capture.formats.source import Source
from iscsisync.common.errors import CaptureError
from iscsisync.common.text import shell_words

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
)
_ARCHIVES = (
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
    """The file is not a capture in any known format."""


class ArchiveError(CaptureError):
    """The file is an archive of a kind that iscsisync does not unpack."""


def refusal(name: str, source: Source) -> CaptureError:
    head, quoted = source.peek(512), shell_words([name])
    if source.failure is not None and len(head) < 8:
        return CaptureError(f"{name} cannot be read ({source.failure}); copy it again")
    if not head:
        return NotCaptureError(f"{name} is empty; check that the capture ran and was copied whole")
    for error, formats in ((CaptureError, _UNREAD), (ArchiveError, _ARCHIVES)):
        for offset, magic, kind, remedy in formats:
            if head.startswith(magic, offset):
                return error(f"{name} is {kind}; {remedy.format(quoted)}")
    if _was_taken_for_text(head):
        return CaptureError(
            f"{name} is a capture that PowerShell's > redirection rewrote as text, which cannot be "
            "undone; capture again with -w FILE, or redirect in cmd.exe"
        )
    if _is_erf(source.peek(1 << 17)):
        return CaptureError(
            f"{name} is an Endace ERF capture; convert it with: "
            f"editcap -F pcap -T ether {quoted} converted.pcap"
        )
    if _is_etl(head) or name.lower().endswith(".etl"):
        return CaptureError(f"{name} is a Windows ETL trace; {_ETL_REMEDY.format(quoted)}")
    return NotCaptureError(
        f"{name} is not a capture; give a pcap, pcapng, snoop or Network Monitor file, "
        "such as tcpdump -w writes"
    )


def _is_etl(head: bytes) -> bool:
    """Recognise ETL, which has no magic number, by its buffer size and its header at byte 72."""
    buffer_bytes = int.from_bytes(head[:4], "little")
    marker = head[74:76] in (b"\x01\xc0", b"\x02\xc0")
    return marker and 0 < buffer_bytes <= 1 << 26 and buffer_bytes % 1024 == 0


def _was_taken_for_text(head: bytes) -> bool:
    """Recognise a capture that was damaged by being saved as text, as PowerShell's `>` does."""
    is_wide = head.startswith(b"\xff\xfe")
    text = head[:64].decode("utf-16" if is_wide else "utf-8-sig", "replace")
    is_pcap = 2 <= text.find("\2\0\4\0\0\0\0\0") <= 4
    return (is_pcap and not text[:4].isascii()) or (text[:1] in "\r\n" and "M<+\x1a" in text)


def _is_erf(head: bytes) -> bool:
    """Recognise ERF, which has no magic number, by the types and times of its first two records."""
    at, seconds = 0, []
    for _ in range(2):
        second, kind, size = struct.unpack(">4x4sBxH", head[at : at + 12].ljust(12, b"\0"))
        if not 1 <= kind & 0x7F <= 48 or size < 16:
            return False
        seconds.append(int.from_bytes(second, "little"))
        at += size
    return 0 <= seconds[1] - seconds[0] < 86_400 and seconds[0] > 0 and b"\0" in head[:32]
