"""The interface of a framing scheme: when it announces each PDU's start, and its overhead."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from iscsisync.common.columns import NEVER, Array
from iscsisync.common.trace import Announcements, StreamSize, Trace

DEFAULT_MARKER_INTERVAL = 8192


class Settings(NamedTuple):
    marker_interval: int = DEFAULT_MARKER_INTERVAL


class StreamLayout(NamedTuple):
    """A stream's PDUs as lists, for a receiver that takes one segment at a time."""

    starts: list[int]  # the last entry is the stream's end
    bodies: list[int]
    login_end: int


class Receiving(NamedTuple):
    layout: StreamLayout
    settings: Settings
    pointers: list[int]  # the urgent pointers received so far, ascending


def nothing_announced(_stream: Receiving, _start: int, _end: int) -> int:
    return NEVER


def no_cost(_size: StreamSize, _settings: Settings) -> int:
    return 0


class Scheme(NamedTuple):
    name: str
    # For each PDU, the order at which the scheme tells the receiver where the PDU starts. None
    # means ordinary TCP, which does not look at PDUs.
    announced: Callable[[Trace, Settings], Array] | None
    overhead_bytes: Callable[[StreamSize, Settings], int] = no_cost
    # The same rule for limited memory. Given a range of received bytes, it returns an offset from
    # which the next PDU start is announced, or NEVER.
    announces: Callable[[Receiving, int, int], int] = nothing_announced
    needs_header: bool = True  # a PDU's body can be placed only once its header has arrived


def earliest(trace: Trace, announcements: Announcements) -> Array:
    """Return, for each PDU, the order of the first announcement that names it, or NEVER."""
    announced = np.full(len(trace.pdus) + 1, NEVER)
    np.minimum.at(
        announced, np.searchsorted(trace.pdus.start, announcements.offset), announcements.order
    )
    return announced[:-1]
