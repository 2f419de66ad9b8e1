"""The TCP urgent pointer: as the draft would have it, and as real stacks send it."""

from iscsisync.base.columns import Array
from iscsisync.base.trace import Trace
from iscsisync.placement.scheme import Scheme, Settings, earliest


def with_first_byte(trace: Trace, _settings: Settings) -> Array:
    return trace.arrivals.order_at(trace.pdus.start)


def as_sent(trace: Trace, _settings: Settings) -> Array:
    return earliest(trace, trace.pointers)


SCHEME = Scheme("urgent", with_first_byte)
COALESCED = Scheme("urgent-coalesced", as_sent)
