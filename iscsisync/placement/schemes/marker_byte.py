"""The `marker-byte` scheme: a delimiter byte precedes each PDU, and look-alikes are escaped."""

from collections.abc import Iterable

from iscsisync.common import units
from iscsisync.common.trace import ESCAPED_BYTES, StreamSize
from iscsisync.common.warnings import WarningMessage
from iscsisync.placement.scheme import Scheme, Settings
from iscsisync.placement.schemes.urgent import first_start, with_first_byte


def overhead_bytes(size: StreamSize, _settings: Settings) -> int:
    """Return the delimiters plus the escapes. Payload that was not seen is assumed random."""
    uninspected = max(0, size.bytes - size.inspected_bytes)
    return size.pdus + size.escapes + uninspected * len(ESCAPED_BYTES) // 256


SCHEME = Scheme("marker-byte", with_first_byte, overhead_bytes, first_start)


def escape_warnings(sizes: Iterable[StreamSize]) -> list[WarningMessage]:
    uninspected = sum(max(0, size.bytes - size.inspected_bytes) for size in sizes)
    message = (
        f"marker-byte's overhead is an estimate for {units.size(uninspected)} whose payload is "
        "not in the capture; that payload is assumed to be random"
    )
    return [WarningMessage("overhead-estimated", message)] if uninspected else []
