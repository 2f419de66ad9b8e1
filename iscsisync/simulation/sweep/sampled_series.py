"""Estimates from importance samples, for losses that are too rare for whole trials."""

from math import expm1, fsum, hypot
from statistics import fmean

import numpy as np

from iscsisync.common.columns import Array, each
from iscsisync.simulation.rare_loss import overlap
from iscsisync.simulation.sender.tcp import MIN_RTO_S
from iscsisync.simulation.sweep.series import EpisodeFigures, Series
from iscsisync.simulation.trials.intervals import (
    Z_95,
    Estimate,
    WeightedLevels,
    mean_of,
)
from iscsisync.simulation.trials.tally import Buffering, Outline, Scored, Tally

_JACKKNIFE_PARTS = 8


class SampledSeries(Series):
    """A series of rounds of importance samples. Its few whole trials only measure the goodput."""

    is_sampled = True

    @property
    def measured(self) -> list[Tally]:
        return self.rounds

    def buffered_bytes(self, scored: Scored) -> Estimate:
        mean, margin = mean_of([tally.scores[scored].buffered_bytes for tally in self.rounds])
        # Rounds may all be alike by chance: up to 3 in n may be of a kind that n rounds did not
        # meet.
        return Estimate(mean, max(margin, 3 * mean / len(self.rounds)))

    def episodes(self, scored: Scored, stream_bytes: int) -> EpisodeFigures:
        rounds = [tally.scores[scored] for tally in self.rounds]
        peaks, rates = _by_peak(rounds)
        if not len(peaks):
            return EpisodeFigures(0, 0, 0, 0, (0, 0))
        below = np.cumsum(rates)
        p99, p999 = (
            int(peaks[np.searchsorted(below, share * below[-1])]) for share in (0.99, 0.999)
        )
        # The interval is the jackknife's, which leaves out one part of the rounds at a time.
        mean, parts = _mean_peak(rounds), _JACKKNIFE_PARTS
        partial_means = [
            _mean_peak([score for index, score in enumerate(rounds) if index % parts != part])
            for part in range(parts)
        ]
        centre = fmean(partial_means)
        spread = mean_of([mean + (parts - 1) * (centre - value) for value in partial_means])
        return EpisodeFigures(len(peaks), p99, p999, mean, spread.interval(stream_bytes))

    def outlines(self, scored: Scored) -> list[Outline]:
        return [outline for tally in self.rounds for outline in tally.scores[scored].outlines]

    def lost_header_levels(self, scored: Scored, *, with_others: bool = True) -> WeightedLevels:
        outlines = self.outlines(scored)
        headers = np.array([len(outline.header_bytes) for outline in outlines], np.int64)
        weights = np.repeat([outline.weight for outline in outlines], headers)
        # The samples of a round pick from the same windows, so a round is one cluster.
        per_round = [len(tally.scores[scored].outlines) for tally in self.rounds]
        clusters = np.repeat(np.repeat(np.arange(len(self.rounds)), per_round), headers)
        independent = fsum(weights.tolist()) ** 2 / (fsum((weights * weights).tolist()) or 1)
        is_shared = with_others and self.run.buffer_bytes is None
        if is_shared and len(weights) and self.others_passes_per_ns:
            seed = self.runner.experiment.seed
            levels = overlap.shared_levels(outlines, self.others_passes_per_ns, seed)
            weights, clusters = (np.repeat(column, overlap.DRAWS) for column in (weights, clusters))
        else:
            levels = np.array(
                [level for outline in outlines for level in outline.header_bytes], np.int64
            )
        return WeightedLevels(levels, weights, clusters, independent)

    @property
    def others_passes_per_ns(self) -> float:
        """The passes per nanosecond of all other connections, divided by the number of rounds."""
        runner = self.runner
        group_bytes = runner.pass_bytes(self.run, runner.group)
        others = 1 - 1 / runner.cross_traffic(self.run).size
        return others * self.timed_bps.value / 8e9 / group_bytes / len(self.rounds)

    @property
    def goodput_bps(self) -> Estimate:
        timed = self.timed_bps  # with unlimited memory
        if self.run.buffer_bytes is None:
            return timed
        kept = self.kept_of(self)
        margin = hypot(timed.margin * kept.value, timed.value * kept.margin)
        return Estimate(timed.value * kept.value, margin)

    def kept_of(self, unlimited: Series) -> Estimate:
        runner, run = self.runner, self.run
        weights = [weight for tally in self.rounds for weight, _ in tally.delays_s]
        if not weights:
            return Estimate(1, 0)
        lost = mean_of(
            [fsum(weight * delay_s for weight, delay_s in tally.delays_s) for tally in self.rounds]
        )
        margin_s = hypot(lost.margin, Z_95 * MIN_RTO_S * fmean(weights) / len(self.rounds))
        flows = runner.flows(run.max_pdu, run.schemes[0].name)
        received = sum(
            flow.workload.size.bytes for flow in flows if flow.receiver == runner.receiver
        )
        # Where the link is full, the other connections make up for a connection that waits.
        cross_traffic, path = runner.cross_traffic(run), flows[runner.busiest].path
        headroom = min(
            cross_traffic.size,
            max(1, cross_traffic.size * cross_traffic.flight / (path.pipe_segments + 1)),
        )
        unlimited_bps = unlimited.timed_bps.value

        def kept(lost_s: float) -> float:
            return min(1, 1 / (1 / headroom + max(0, lost_s) * unlimited_bps / 8 / received))

        low, value, high = (kept(max(0, lost.value) + side * margin_s) for side in (1, 0, -1))
        return Estimate(value, max(value - low, high - value))


def _by_peak(rounds: list[Buffering]) -> tuple[Array, Array]:
    """Return the episodes' peaks in ascending order, and how often each comes in a trial."""
    outlines = [outline for score in rounds for outline in score.outlines]
    peaks = np.array([outline.peak_bytes for outline in outlines], np.int64)
    weights = np.array([outline.weight for outline in outlines])
    order = np.argsort(peaks, kind="stable")
    return peaks[order], weights[order] / len(rounds)


def _mean_peak(rounds: list[Buffering]) -> float:
    """Return a trial's expected peak, if episodes come at random."""
    peaks, rates = _by_peak(rounds)
    at_least = np.cumsum(rates[::-1])[::-1]  # how many in a trial reach each peak
    steps = each(np.diff(peaks, prepend=0), at_least)
    return fsum(step * -expm1(-expected) for step, expected in steps)
