"""The `marker-byte` scheme: a delimiter byte precedes each PDU, and look-alikes are escaped."""

from iscsisync.common.trace import ESCAPED_BYTES, StreamSize
from iscsisync.placement.scheme import Scheme, Settings
from iscsisync.placement.schemes.urgent import first_start, with_first_byte


def overhead_bytes(size: StreamSize, _settings: Settings) -> int:
    """Return the delimiters plus the escapes. Payload that was not seen is assumed random."""
    uninspected = max(0, size.bytes - size.inspected_bytes)
    return size.pdus + size.escapes + uninspected * len(ESCAPED_BYTES) // 256


SCHEME = Scheme("marker-byte", with_first_byte, overhead_bytes, first_start)
