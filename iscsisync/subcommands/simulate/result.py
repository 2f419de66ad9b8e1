"""What `simulate` returns, summed up from its trials. Field names are the JSON keys."""

from dataclasses import dataclass
from math import fsum, sqrt
from typing import Any

import numpy as np

from iscsisync.base.columns import nearest_rank
from iscsisync.base.notices import Notice
from iscsisync.report.results import SCHEMA, TotalFigures, plain, shares
from iscsisync.subcommands.simulate.trial import Score

# Student's t at 97.5%, for 1 to 10 degrees of freedom
_T_QUANTILES = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


@dataclass(frozen=True)
class SimulatedFigures(TotalFigures):
    buffered_share_ci95: tuple[float, float] | None  # None with a single trial
    mean_peak_bytes: int  # of the trials' own peaks
    mean_peak_ci95: tuple[float, float] | None
    episodes: int
    buffer_p99_bytes: int
    buffer_p999_bytes: int
    mean_wait_s: float  # of a buffered byte
    max_wait_s: float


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


def sum_up(scores: list[Score], stream_bytes: int, overhead_bytes: int) -> SimulatedFigures:
    """One scheme's figures from its score in each trial."""
    by_trial = [np.concatenate([np.zeros(0, np.int64), *score.episode_peaks]) for score in scores]
    peaks = [int(episodes.max(initial=0)) for episodes in by_trial]
    episodes = np.sort(np.concatenate(by_trial))
    p99, p999 = (int(nearest_rank(episodes, rank)) if len(episodes) else 0 for rank in (990, 999))
    all_buffered = sum(score.buffered_bytes for score in scores)
    buffered = round(all_buffered / len(scores))
    direct = stream_bytes - buffered
    return SimulatedFigures(
        direct,
        buffered,
        max(peaks),
        overhead_bytes,
        *shares(direct, buffered),
        max(peaks),
        buffered_share_ci95=_interval([score.buffered_bytes / stream_bytes for score in scores], 1),
        mean_peak_bytes=round(sum(peaks) / len(peaks)),
        mean_peak_ci95=_interval([float(peak) for peak in peaks], stream_bytes),
        episodes=len(episodes),
        buffer_p99_bytes=p99,
        buffer_p999_bytes=p999,
        mean_wait_s=round(fsum(score.wait_byte_ns for score in scores) / max(1, all_buffered))
        / 10**9,
        max_wait_s=max(score.longest_wait_ns for score in scores) / 10**9,
    )


def _interval(values: list[float], most: float) -> tuple[float, float] | None:
    """The 95% confidence interval of the mean."""
    freedom = len(values) - 1
    if not freedom:
        return None
    mean = fsum(values) / len(values)
    variance = fsum((value - mean) * (value - mean) for value in values) / freedom
    if freedom <= len(_T_QUANTILES):
        quantile = _T_QUANTILES[freedom - 1]
    else:  # its expansion in 1/freedom, good to three places from here on
        quantile = 1.96 + 2.372 / freedom + 3.0 / (freedom * freedom)
    half = quantile * sqrt(variance / len(values))
    return max(0.0, mean - half), min(float(most), mean + half)
