"""What `simulate` returns, summed up from its trials. Field names are the JSON keys."""

from dataclasses import dataclass
from typing import Any

from iscsisync.base.notices import Notice
from iscsisync.report.results import SCHEMA, plain
from iscsisync.simulation.trials.statistics import SimulatedFigures

TELLING_HEADERS = 30  # with fewer lost, the schemes' intervals overlap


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
    rtt_s: float  # this and the next three: of the stream with most bytes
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


@dataclass(frozen=True)
class Result:
    parameters: Parameters
    bytes: int
    pdus: int
    extra_header_bytes: int  # from `max_pdu`; part of `bytes` and of each scheme's overhead
    sent_segments: int  # this and the next three: over all trials
    dropped_segments: int
    timeouts: int
    lost_headers: int
    schemes: dict[str, SimulatedFigures]
    probes: int  # losses that were sampled one by one, and are among the counts above; or 0

    @property
    def tells_schemes_apart(self) -> bool:
        """Return whether enough headers were lost, or else the losses were named."""
        is_random = self.parameters.drop_rate or self.parameters.reorder_rate
        return self.lost_headers >= TELLING_HEADERS or not is_random


@dataclass(frozen=True)
class Simulation:
    seed: int
    streams: int
    left_out_bytes: int
    sources: dict[str, str]  # of each path parameter: "given", "capture" or "default"
    results: list[Result]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        """The same as `iscsisync simulate --format json` prints."""
        return {"schema": SCHEMA, **plain(self)}
