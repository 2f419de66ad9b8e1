"""A delimiter before each PDU; a byte that looks like it, or like the escape, is escaped."""

from iscsisync.common.trace import ESCAPED_BYTES, StreamSize
from iscsisync.placement.scheme import Scheme, Settings
from iscsisync.placement.schemes.urgent import first_start, with_first_byte


def overhead_bytes(size: StreamSize, _settings: Settings) -> int:
    """Bytes that could not be inspected are taken to be random."""
    uninspected = max(0, size.bytes - size.inspected_bytes)
    return size.pdus + size.escapes + uninspected * len(ESCAPED_BYTES) // 256


SCHEME = Scheme("marker-byte", with_first_byte, overhead_bytes, first_start)
