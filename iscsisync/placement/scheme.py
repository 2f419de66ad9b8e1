"""A scheme is only its `announced` times and its cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from iscsisync.base.columns import NEVER, Array
from iscsisync.base.trace import Announcements, StreamSize, Trace

DEFAULT_MARKER_INTERVAL = 8192


@dataclass(frozen=True)
class Settings:
    marker_interval: int = DEFAULT_MARKER_INTERVAL


def no_cost(_size: StreamSize, _settings: Settings) -> int:
    return 0


@dataclass(frozen=True)
class Scheme:
    name: str
    # For each PDU, the order at which the receiver learns where it starts, other than from the
    # length before it. None stands for ordinary TCP, which looks at no PDU.
    announced: Callable[[Trace, Settings], Array] | None
    overhead_bytes: Callable[[StreamSize, Settings], int] = no_cost
    needs_header: bool = True  # a PDU's body can be placed only once its header has arrived


def earliest(trace: Trace, announcements: Announcements) -> Array:
    """For each PDU, the first of the announcements that name it; or NEVER."""
    announced = np.full(len(trace.pdus) + 1, NEVER)
    np.minimum.at(
        announced, np.searchsorted(trace.pdus.start, announcements.offset), announcements.order
    )
    return announced[:-1]
