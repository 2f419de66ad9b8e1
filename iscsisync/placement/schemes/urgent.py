"""The TCP urgent pointer: as the draft defines it (`urgent`), and as real stacks send it."""

from bisect import bisect_left

from iscsisync.common.columns import NEVER, Array
from iscsisync.common.trace import Trace
from iscsisync.placement.scheme import Receiving, Scheme, Settings, earliest

POINTER_REACH = 0xFFFF


def with_first_byte(trace: Trace, _settings: Settings) -> Array:
    return trace.arrivals.order_at(trace.pdus.start)


def as_sent(trace: Trace, _settings: Settings) -> Array:
    return earliest(trace, trace.pointers)


def first_start(stream: Receiving, start: int, end: int) -> int:
    first = stream.layout.starts[bisect_left(stream.layout.starts, start)]
    return first if first < end else NEVER


def first_pointer(stream: Receiving, start: int, _end: int) -> int:
    index = bisect_left(stream.pointers, start)
    return stream.pointers[index] if index < len(stream.pointers) else NEVER


SCHEME = Scheme("urgent", with_first_byte, announces=first_start)
COALESCED = Scheme("urgent-coalesced", as_sent, announces=first_pointer)
