"""The parameters of the path between sender and receiver, and of its faults."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, log1p
from random import Random

from iscsisync.common.columns import NEVER

PACKET_OVERHEAD_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
# Without --switch-buffer, the bottleneck queues this much, and then the senders wait.
QUEUE_BYTES = 16 << 20
OFFLOAD_S = 1 / 1024  # Linux hands the NIC about this much time's worth of data at once
_MAX_OFFLOAD_BYTES, _PACING_GAIN = 64 << 10, 1.2
_HALVING_RTT_S = 512e-6  # each such round trip halves the extra batch size for a nearby peer


@dataclass(frozen=True)
class NetworkPath:
    rtt_s: float  # with the queue empty
    bandwidth_bps: float
    window_bytes: int
    mss: int

    @property
    def seconds_per_byte(self) -> float:
        return 8 / self.bandwidth_bps

    @property
    def frame_bytes(self) -> int:
        return self.mss + PACKET_OVERHEAD_BYTES

    @property
    def segment_s(self) -> float:
        """Return the time that a full segment takes on the link."""
        return self.frame_bytes * self.seconds_per_byte

    @property
    def pipe_segments(self) -> int:
        """Return how many segments fit on the wire: the bandwidth-delay product."""
        return int(self.rtt_s / self.seconds_per_byte) // self.frame_bytes

    def offload_segments(self, segments_per_s: float) -> int:
        """Return how many segments a sender gives its NIC at once (tcp_tso_autosize)."""
        nearby_bytes = _MAX_OFFLOAD_BYTES >> int(self.rtt_s / _HALVING_RTT_S)
        segments = int(_PACING_GAIN * segments_per_s * OFFLOAD_S + nearby_bytes / self.mss)
        return max(2, min(segments, _MAX_OFFLOAD_BYTES // self.mss))

    def capacity_segments(self, queue_bytes: int = QUEUE_BYTES) -> int:
        """Return how many segments the wire and the bottleneck's queue hold together."""
        return int(self.rtt_s * self.bandwidth_bps / 8 + queue_bytes) // self.frame_bytes


@dataclass(frozen=True)
class Faults:
    drop_rate: float = 0
    burst: float | None = None  # the mean length of a run of drops; None for independent ones
    reorder_rate: float = 0
    reorder_distance: int = 3  # in segments
    drop_segments: tuple[int, ...] = ()  # first transmissions, from 1, ascending
    switch_buffer_bytes: int | None = None

    @property
    def event_rate(self) -> float:
        """Return the probability, per segment, that a run of drops begins."""
        return self.drop_rate / (self.burst or 1)

    def drops(self, seed: tuple[int, ...]) -> Iterator[int]:
        """Yield the serial numbers of the independent drops. The link handles burst losses."""
        return hits((*seed, 0), 0 if self.burst else self.drop_rate)

    def delays(self, seed: tuple[int, ...]) -> Iterator[int]:
        """Yield the serial numbers of the transmissions that are overtaken."""
        return hits((*seed, 1), self.reorder_rate)


def hits(seed: tuple[int, ...], probability: float) -> Iterator[int]:
    """Yield the numbers, from 0, of the tries that hit with this probability. NEVER is the last.

    The gaps between hits are drawn from the geometric distribution, so rare hits cost nothing.
    """
    if probability:
        rng, number = Random(repr(("hits", *seed))), -1
        log_of_miss = log1p(-probability) if probability < 1 else -inf
        while number < NEVER:
            number += 1 + int(min(log1p(-rng.random()) / log_of_miss, NEVER))
            yield min(number, NEVER)
    else:
        yield NEVER
