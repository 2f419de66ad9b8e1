"""One scheme's figures from a series of trials. Field names are JSON keys."""

from dataclasses import dataclass
from math import exp, fsum, log

from iscsisync.placement.figures import SchemeFigures
from iscsisync.simulation.sweep.series import Series
from iscsisync.simulation.trials.intervals import LEAST_FOR_P99, Estimate, p99_of
from iscsisync.simulation.trials.tally import Buffering, Scored


@dataclass(frozen=True)
class SimulatedFigures(SchemeFigures):
    buffered_share_ci95: tuple[float, float] | None  # None with a single trial
    mean_peak_bytes: int  # the mean of the trials' own peaks
    mean_peak_ci95: tuple[float, float] | None
    episodes: int
    buffer_p99_bytes: int
    buffer_p999_bytes: int
    mean_wait_s: float  # the mean wait of a buffered byte
    max_wait_s: float
    goodput_bps: int  # net of the scheme's overhead
    discarded_segments: int  # over all trials
    shared_peak_bytes: int
    worst_start_bytes: int  # the greatest shared peak of any new connection
    needed_buffer_bytes: int | None = None  # this field and the next are for `--buffer auto`
    goodput_by_buffer: list[tuple[int, int]] | None = None
    running_peak_bytes: int = 0  # the greatest shared peak of long-lived connections
    typical_start_bytes: int = 0  # the typical shared peak of a new connection
    goodput_ci95: tuple[float, float] | None = None
    needed_buffer_is_rough: bool | None = None  # the search met too few losses to name a size
    header_loss_p99_bytes: int | None = None  # None if too few headers were lost
    header_loss_p99_ci95: tuple[int, int] | None = None
    needed_buffer_ci95: tuple[int, int] | None = None


def sum_up(
    series: Series,
    scored: Scored,
    *,
    stream_bytes: int,
    overhead_bytes: int,
    useful_share: float,
) -> SimulatedFigures:
    """Return one scheme's figures."""
    running = [tally.scores[scored] for tally in series.tallies + series.rounds]
    starts = [tally.scores[scored] for tally in series.starts] or [Buffering()]
    episodes = series.episodes(scored, stream_bytes)
    mean, margin = series.buffered_bytes(scored)
    buffered = round(mean)
    # Rare losses may buffer less than one byte per trial, which must not be rounded away.
    share = (mean if series.is_sampled else buffered) / stream_bytes
    interval = Estimate(mean / stream_bytes, margin / stream_bytes).interval(1.0)
    goodput = Estimate(*(useful_share * bps for bps in series.goodput_bps))
    bounds = goodput.interval()
    at_headers = series.lost_header_levels(scored)
    p99, most = p99_of(at_headers), int(at_headers.levels.max(initial=0))
    is_known = p99.worth >= LEAST_FOR_P99
    shared_starts = [score.shared_peak_bytes for score in starts]
    running_peak = max(score.shared_peak_bytes for score in running)
    if series.run.buffer_bytes is None:  # samples with limited memory do not share it
        running_peak = max(running_peak, most)
    waited = [tally.scores[scored] for tally in series.measured]
    all_buffered = fsum(score.buffered_bytes for score in waited)
    wait_ns = round(fsum(score.wait_byte_ns for score in waited) / (all_buffered or 1))
    return SimulatedFigures(
        direct_bytes=stream_bytes - buffered,
        buffered_bytes=buffered,
        peak_buffer_bytes=max(
            _typical([score.peak_bytes for score in starts]), *(s.peak_bytes for s in running)
        ),
        overhead_bytes=overhead_bytes,
        direct_share=1 - share if series.is_sampled else (stream_bytes - buffered) / stream_bytes,
        buffered_share=share,
        buffered_share_ci95=interval,
        mean_peak_bytes=round(episodes.mean_peak_bytes),
        mean_peak_ci95=episodes.mean_peak_ci95,
        episodes=episodes.number,
        buffer_p99_bytes=episodes.p99_bytes,
        buffer_p999_bytes=episodes.p999_bytes,
        mean_wait_s=wait_ns / 10**9,
        max_wait_s=max(score.longest_wait_ns for score in running) / 10**9,
        goodput_bps=round(goodput.value),
        discarded_segments=sum(tally.counts.discarded for tally in series.tallies + series.rounds),
        shared_peak_bytes=max(running_peak, _typical(shared_starts)),
        worst_start_bytes=max(shared_starts),
        running_peak_bytes=running_peak,
        typical_start_bytes=_typical(shared_starts),
        goodput_ci95=bounds and (round(bounds[0]), round(bounds[1])),
        header_loss_p99_bytes=p99.value if is_known else None,
        header_loss_p99_ci95=(p99.low, p99.high) if is_known else None,
    )


def _typical(peaks: list[int]) -> int:
    """Return the geometric mean of the peaks, since a window doubles until the first loss."""
    logs = [log(peak) for peak in peaks if peak]
    return round(exp(fsum(logs) / len(logs))) if logs else 0
