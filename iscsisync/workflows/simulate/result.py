"""What `simulate` returns, summed up from its trials. Field names are the JSON keys."""

from dataclasses import dataclass
from typing import Any

from iscsisync.common.results import HEADING, plain, rounded
from iscsisync.common.warnings import WarningMessage
from iscsisync.simulation.sweep.sizing import ENOUGH_LOSSES
from iscsisync.simulation.sweep.statistics import SimulatedFigures
from iscsisync.simulation.trials.tally import Scored

NEAR_IDEAL = 0.25  # a marker interval is good enough if it needs at most this much more memory


@dataclass(frozen=True)
class Parameters:
    drop_rate: float
    marker_interval: int
    max_pdu: int | None
    congestion: str
    burst: float | None
    reorder_rate: float
    reorder_distance: int
    drop_segments: list[int]
    rtt_s: float  # the four path fields describe the stream with the most bytes
    bandwidth_bps: float
    window_bytes: int
    mss: int
    message_size: int
    queue_depth: int | None
    workload: str  # "capture", "read" or "write"
    io_size: int | None
    total_size: int | None
    trials: int
    buffer_bytes: int | None
    connections: int | None
    switch_buffer_bytes: int | None = None


@dataclass(frozen=True)
class Result:
    parameters: Parameters
    bytes: int
    pdus: int
    extra_header_bytes: int  # added by `max_pdu`; included in `bytes` and in each overhead
    sent_segments: int  # the four counts are totals over all trials
    dropped_segments: int
    timeouts: int
    lost_headers: int
    schemes: dict[str, SimulatedFigures]
    probes: int  # importance samples, which are included in the counts above; or 0
    overflowed_segments: int = 0  # dropped by the switch, over all trials
    overflow_is_due: bool = False  # the windows grow until the switch's buffer overflows
    ideal_memory_bytes: int | None = None  # what a marker interval is compared with

    @property
    def loss_rate(self) -> float:
        """Return the given drop rate, or with a switch buffer the rate that resulted."""
        if self.parameters.switch_buffer_bytes is None:
            return self.parameters.drop_rate
        return (self.dropped_segments + self.overflowed_segments) / max(1, self.sent_segments)

    @property
    def is_random(self) -> bool:
        """Return whether the losses are random, rather than named or absent."""
        given = self.parameters
        overflows = self.overflowed_segments or self.overflow_is_due
        return bool(given.drop_rate or given.reorder_rate or overflows)

    @property
    def tells_schemes_apart(self) -> bool:
        return all(map(self._has_losses_for, self.schemes))

    def _has_losses_for(self, scheme: str) -> bool:
        """Return whether a scheme's figures rest on enough losses. Named losses always suffice."""
        lost = self.dropped_segments + self.overflowed_segments
        relevant = lost if Scored(scheme).minds_every_loss else self.lost_headers
        return relevant >= ENOUGH_LOSSES or not self.is_random

    def memory_of(self, figures: SimulatedFigures) -> int | None:
        """Return the memory to quote for a scheme, or its peak if the losses were named."""
        return figures.header_loss_p99_bytes if self.is_random else figures.running_peak_bytes

    @property
    def is_one_trial(self) -> bool:
        return self.parameters.trials == 1 and not self.probes

    def knows_share(self, scheme: str) -> bool:
        """Return whether a scheme's share rests on enough losses, or is that of a single trial."""
        return self.is_one_trial or self._has_losses_for(scheme)


@dataclass(frozen=True)
class Simulation:
    seed: int
    streams: int
    left_out_bytes: int
    sources: dict[str, str]  # for each path parameter: "given", "capture" or "default"
    results: list[Result]
    warnings: list[WarningMessage]
    receiver: str | None = None  # the end that receives most, and so needs the memory
    recommended_marker_interval: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what `iscsisync simulate --format json` prints."""
        return {**HEADING, **rounded(plain(self))}


def recommended_marker_interval(results: list[Result]) -> int | None:
    """Return the longest interval whose memory is near `ideal`'s, or else that needs least.

    If other parameters are swept too, each interval is judged at its worst point.
    """
    ratios: dict[int, float] = {}
    for result in results:
        markers, ideal = result.schemes.get("markers"), result.ideal_memory_bytes
        memory = result.memory_of(markers) if markers else None
        if memory is not None and ideal is not None and (memory or ideal):
            interval = result.parameters.marker_interval
            ratios[interval] = max(ratios.get(interval, 0), memory / max(1, ideal))
    if len(ratios) < 2:
        return None
    near = [interval for interval, ratio in ratios.items() if ratio <= 1 + NEAR_IDEAL]
    return max(near) if near else min(ratios, key=lambda interval: (ratios[interval], -interval))
