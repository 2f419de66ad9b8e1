"""The path between sender and receiver, and the fate of each transmission on it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from iscsisync.base.columns import NEVER

PACKET_OVERHEAD_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
QUEUE_BYTES = (
    16 << 20
)  # at the bottleneck; when it is full the sender waits, and nothing is dropped
_DRAWS = 1 << 15


@dataclass(frozen=True)
class Path:
    rtt_s: float  # with the queue empty
    bandwidth_bps: float
    window_bytes: int
    mss: int

    @property
    def seconds_per_byte(self) -> float:
        return 8 / self.bandwidth_bps

    @property
    def pipe_segments(self) -> int:
        """What the wire holds."""
        return int(self.rtt_s / self.seconds_per_byte) // (self.mss + PACKET_OVERHEAD_BYTES)

    @property
    def capacity_segments(self) -> int:
        """What the wire and the bottleneck's queue hold together."""
        return int(self.rtt_s * self.bandwidth_bps / 8 + QUEUE_BYTES) // (
            self.mss + PACKET_OVERHEAD_BYTES
        )


@dataclass(frozen=True)
class Faults:
    drop_rate: float = 0
    burst: float | None = None  # the mean length of a run of drops; None for independent ones
    reorder_rate: float = 0
    reorder_distance: int = 3  # in segments
    drop_segments: tuple[int, ...] = ()  # first transmissions, from 1, ascending

    @property
    def event_rate(self) -> float:
        """How often a run of drops begins, a segment."""
        return self.drop_rate / (self.burst or 1)

    def drops(self, seed: tuple[int, ...], limit: int) -> Iterator[int]:
        """The transmissions dropped, from 0: a Gilbert-Elliott chain whose bad state drops all."""
        rate = self.drop_rate
        if self.burst is None:
            return _hits((*seed, 0), rate, rate, limit)
        return _hits((*seed, 0), rate / self.burst / (1 - rate), 1 - 1 / self.burst, limit)

    def delays(self, seed: tuple[int, ...], limit: int) -> Iterator[int]:
        return _hits((*seed, 1), self.reorder_rate, self.reorder_rate, limit)


def _hits(seed: tuple[int, ...], after_miss: float, after_hit: float, limit: int) -> Iterator[int]:
    """Ends in NEVER once `limit` draws in a row have missed.

    Only the bit generator's raw output is used, which NumPy keeps the same in every version.
    """
    generator = np.random.PCG64(np.random.SeedSequence(seed))
    enter, stay = (int(chance * 2**53) for chance in (after_miss, after_hit))
    base, last, size = 0, -2, 256
    while enter and base - last < limit:
        draws = generator.random_raw(size) >> np.uint64(11)
        rows = np.flatnonzero(draws < max(enter, stay))
        for index, draw in zip((base + rows).tolist(), draws[rows].tolist(), strict=True):
            if draw < (stay if index == last + 1 else enter):
                last = index
                yield index
        base, size = base + size, min(4 * size, _DRAWS)
    yield NEVER
