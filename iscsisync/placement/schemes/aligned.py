"""The `aligned` scheme: every segment starts with a header of its own, as in MPA (RFC 5044)."""

from iscsisync.common.trace import StreamSize
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.placement.scheme import Scheme, Settings
from iscsisync.placement.schemes.bounds import always


def overhead_bytes(size: StreamSize, _settings: Settings) -> int:
    return BHS_BYTES * size.segments


SCHEME = Scheme("aligned", always, overhead_bytes, needs_header=False)
