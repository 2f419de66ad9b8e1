"""A `Run` says what is simulated, and a `Tally` holds the result of one trial."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from iscsisync.common.columns import Array
from iscsisync.placement.memory import Memory
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL, Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.simulation.sender.flows import Counts

UNPAIRED = "fixed-size"  # scored on a stream of its own


class Scored(NamedTuple):
    """A scheme to score, with its marker interval if that matters."""

    name: str
    marker_interval: int = DEFAULT_MARKER_INTERVAL

    @classmethod
    def of(cls, name: str, marker_interval: int) -> "Scored":
        return cls(name, marker_interval) if name == "markers" else cls(name)

    @property
    def minds_every_loss(self) -> bool:
        """Whether the scheme buffers behind any hole, and not just behind a lost header."""
        return SCHEMES[self.name].announced is None and SCHEMES[self.name].needs_header


@dataclass(frozen=True)
class Run:
    """One set of arrivals. With limited memory, or `fixed-size`, it serves a single scheme."""

    max_pdu: int | None
    drop_rate: float
    schemes: tuple[Scored, ...]
    buffer_bytes: int | None = None

    def memory(self) -> Memory | None:
        """Return a new, empty receiver memory of this run's size, or None for no limit."""
        if self.buffer_bytes is None:
            return None
        name, interval = self.schemes[0]
        return Memory(self.buffer_bytes, SCHEMES[name], Settings(interval))


class Outline(NamedTuple):
    """What one scheme buffered during the episode of an importance sample."""

    weight: float  # how many such episodes a trial has, by this round alone
    peak_bytes: int
    header_bytes: list[int]  # the most that was held while each lost header was outstanding
    duration_ns: int
    levels: Array  # the buffer level at even steps of the duration
    is_shared: bool  # the episode is in the busiest group


class Timing(NamedTuple):
    """How long one part of a trial took."""

    size_bytes: float
    time_ns: float
    group: int  # the group of connections that sent the bytes


@dataclass
class Buffering:
    buffered_bytes: float = 0  # this field and the wait are estimates for a whole pass
    squares: float = 0  # the sum of the squares of each episode's buffered bytes
    episode_peaks: list[Array] = field(default_factory=list)
    header_bytes: list[Array] = field(default_factory=list)  # the shared level of each lost header
    outlines: list[Outline] = field(default_factory=list)  # for importance samples only
    shared_peak_bytes: int = 0
    wait_byte_ns: float = 0
    longest_wait_ns: int = 0

    @property
    def peak_bytes(self) -> int:
        peaks = [int(peaks.max(initial=0)) for peaks in self.episode_peaks]
        return max([0, *peaks, *(outline.peak_bytes for outline in self.outlines)])

    def absorb(self, other: "Buffering") -> None:
        self.buffered_bytes += other.buffered_bytes
        self.squares += other.squares
        self.episode_peaks += other.episode_peaks
        self.header_bytes += other.header_bytes
        self.outlines += other.outlines
        self.shared_peak_bytes = max(self.shared_peak_bytes, other.shared_peak_bytes)
        self.wait_byte_ns += other.wait_byte_ns
        self.longest_wait_ns = max(self.longest_wait_ns, other.longest_wait_ns)


@dataclass
class Tally:
    """The result of one trial, one start or one round of samples."""

    scores: defaultdict[Scored, Buffering] = field(default_factory=lambda: defaultdict(Buffering))
    counts: Counts = field(default_factory=Counts)
    lost_headers: int = 0
    timings: list[Timing] = field(default_factory=list)  # only for the busiest receiver
    too_short: int = 0  # stretches that were too short for their timeouts
    # For each sample that overflowed the memory: its weight, and the time that it lost.
    delays_s: list[tuple[float, float]] = field(default_factory=list)

    def absorb(self, other: "Tally") -> None:
        for scored, score in other.scores.items():
            self.scores[scored].absorb(score)
        for name in vars(self).keys() - {"scores"}:
            setattr(self, name, getattr(self, name) + getattr(other, name))
