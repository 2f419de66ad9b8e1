"""What a series of trials says of one scheme. Field names are JSON keys."""

from dataclasses import dataclass
from math import exp, fsum, log, sqrt

import numpy as np

from iscsisync.base.columns import nearest_rank
from iscsisync.placement.figures import SchemeFigures, shares
from iscsisync.simulation.trials.series import Series
from iscsisync.simulation.trials.trial import Buffering, Scored

# Student's t at 97.5%, for 1 to 10 degrees of freedom
_T_QUANTILES = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


@dataclass(frozen=True)
class SimulatedFigures(SchemeFigures):
    buffered_share_ci95: tuple[float, float] | None  # None with a single trial
    mean_peak_bytes: int  # of the trials' own peaks
    mean_peak_ci95: tuple[float, float] | None
    episodes: int
    buffer_p99_bytes: int
    buffer_p999_bytes: int
    mean_wait_s: float  # of a buffered byte
    max_wait_s: float
    goodput_bps: int  # net of the scheme's overhead
    discarded_segments: int  # over all trials
    shared_peak_bytes: int
    worst_start_bytes: int  # the greatest shared peak of any start; the peaks have a typical one
    needed_buffer_bytes: int | None = None  # this and the next: with the buffer `auto`
    goodput_by_buffer: list[tuple[int, int]] | None = None


def sum_up(
    series: Series,
    scored: Scored,
    *,
    stream_bytes: int,
    overhead_bytes: int,
    useful_share: float,
    by_episodes: bool,
) -> SimulatedFigures:
    """One scheme's figures. The share's interval comes from the episodes, or else the trials."""
    scores = [tally.scores[scored] for tally in series.tallies]
    starts = _starts(series, scored)
    peaks = [score.peak_bytes for score in scores]
    episodes = np.sort(
        np.concatenate([np.zeros(0, np.int64), *(p for s in scores for p in s.episode_peaks)])
    )
    p99, p999 = (int(nearest_rank(episodes, rank)) if len(episodes) else 0 for rank in (990, 999))
    all_buffered = sum(score.buffered_bytes for score in scores)
    buffered = round(all_buffered / len(scores))
    direct = stream_bytes - buffered
    interval = _interval([score.buffered_bytes / stream_bytes for score in scores], 1)
    if by_episodes and len(episodes) > 1:
        mean, margin = series.mean_bytes(scored), series.margin_bytes(scored)
        interval = (
            max(0.0, (mean - margin) / stream_bytes),
            min(1.0, (mean + margin) / stream_bytes),
        )
    start_peak = _typical([score.peak_bytes for score in starts])
    shared_starts = [score.shared_peak_bytes for score in starts]
    wait_ns = round(fsum(score.wait_byte_ns for score in scores) / max(1, all_buffered))
    return SimulatedFigures(
        direct,
        buffered,
        max(*peaks, start_peak),
        overhead_bytes,
        *shares(direct, buffered),
        buffered_share_ci95=interval,
        mean_peak_bytes=round(sum(peaks) / len(peaks)),
        mean_peak_ci95=_interval([float(peak) for peak in peaks], stream_bytes),
        episodes=len(episodes),
        buffer_p99_bytes=p99,
        buffer_p999_bytes=p999,
        mean_wait_s=wait_ns / 10**9,
        max_wait_s=max(score.longest_wait_ns for score in scores) / 10**9,
        goodput_bps=round(series.goodput_bps * useful_share),
        discarded_segments=sum(tally.discarded_segments for tally in series.tallies),
        shared_peak_bytes=max(*(s.shared_peak_bytes for s in scores), _typical(shared_starts)),
        worst_start_bytes=max(shared_starts),
    )


def _starts(series: Series, scored: Scored) -> list[Buffering]:
    """A start's loss is taken to hit a header; with lengths alone all behind it then waits."""
    if scored.name == "length-only" and Scored("in-order") in series.run.schemes:
        scored = Scored("in-order")
    return [tally.scores[scored] for tally in series.starts] or [Buffering()]


def _typical(peaks: list[int]) -> int:
    """The geometric mean, since a window doubles until the first loss comes."""
    logs = [log(peak) for peak in peaks if peak]
    return round(exp(fsum(logs) / len(logs))) if logs else 0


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
