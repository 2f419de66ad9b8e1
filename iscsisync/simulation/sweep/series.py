"""The trials, starts and probes of one run, and the estimates that they give."""

from dataclasses import dataclass, field
from math import fsum, hypot, inf, sqrt
from statistics import fmean

import numpy as np

from iscsisync.simulation.rare_loss import overlap
from iscsisync.simulation.sender.tcp import MIN_RTO_S
from iscsisync.simulation.sweep.runner import TrialRunner
from iscsisync.simulation.trials.intervals import Z_95, Estimate, Events, batches, mean_of, ratio_of
from iscsisync.simulation.trials.tally import Outline, Run, Scored, Tally

_CLUSTERS = 40


@dataclass
class Series:
    runner: TrialRunner
    run: Run
    is_search: bool = False  # it is one of the many in a search, and must be short
    tallies: list[Tally] = field(default_factory=list)  # a trial each
    starts: list[Tally] = field(default_factory=list)
    rounds: list[Tally] = field(default_factory=list)  # of probes, which then give the figures
    is_capped: bool = False

    @property
    def lost_headers(self) -> int:
        return sum(tally.lost_headers for tally in self.rounds or self.tallies)

    @property
    def is_settled(self) -> bool:
        return not any(tally.unsettled for tally in self.tallies)

    @property
    def unsent_refill_segments(self) -> int:
        """Return what is sent between two overflows of the switch, unless it has sent far more."""
        refill = self.runner.refill_segments(self.run)
        return refill if sum(one.counts.sent for one in self.tallies) < 2 * refill else 0

    def buffered_bytes(self, scored: Scored) -> Estimate:
        """Return what a trial buffers."""
        scores = [tally.scores[scored] for tally in self.rounds or self.tallies]
        values = [score.buffered_bytes for score in scores]
        if self.rounds:
            mean, margin = mean_of(values)
            # Rounds may all be alike by chance: up to 3 in n may be of a kind that n did not meet.
            return Estimate(mean, max(margin, 3 * mean / len(values)))
        if self.runner.uses_stretches:
            return ratio_of(values, [1] * len(values))
        episodes = sum(len(peaks) for score in scores for peaks in score.episode_peaks)
        if self.runner.experiment.trials or episodes < 2:
            return mean_of(values)
        # A pass's episodes are independent.
        return Estimate(fmean(values), Z_95 * sqrt(fsum(s.squares for s in scores)) / len(scores))

    def outlines(self, scored: Scored) -> list[Outline]:
        return [one for tally in self.rounds for one in tally.scores[scored].outlines]

    def lost_header_levels(self, scored: Scored, *, with_others: bool = True) -> Events:
        """Return the shared level while each lost header was outstanding."""
        if not self.rounds:
            parts = [part for tally in self.tallies for part in tally.scores[scored].header_bytes]
            levels = np.concatenate([np.zeros(0, np.int64), *parts])
            clusters = np.arange(len(levels)) * _CLUSTERS // max(1, len(levels))
            return Events(levels, np.ones(len(levels)), clusters, len(levels))
        outlines = self.outlines(scored)
        headers = np.array([len(one.header_bytes) for one in outlines], np.int64)
        weights = np.repeat([one.weight for one in outlines], headers)
        clusters = np.repeat(np.arange(len(outlines)), headers)
        independent = fsum(weights.tolist()) ** 2 / (fsum((weights * weights).tolist()) or 1)
        is_shared = with_others and self.run.buffer_bytes is None
        if is_shared and len(weights) and self.others_passes_per_ns:
            seed = self.runner.experiment.seed
            levels = overlap.shared_levels(outlines, self.others_passes_per_ns, seed)
            weights, clusters = (np.repeat(column, overlap.DRAWS) for column in (weights, clusters))
        else:
            levels = np.array([level for one in outlines for level in one.header_bytes], np.int64)
        return Events(levels, weights, clusters, independent)

    @property
    def others_passes_per_ns(self) -> float:
        """Return how often all the rounds' weights come about, on all but one connection."""
        runner = self.runner
        group_bytes = runner.pass_bytes(self.run, runner.group)
        others = 1 - 1 / runner.crowd(self.run).size
        return others * self.timed_bps.value / 8e9 / group_bytes / len(self.rounds)

    @property
    def timings(self) -> tuple[list[float], list[float]]:
        """Return the bits that each part of the trials delivered, and the seconds that it took."""
        parts = [part for tally in self.tallies for part in tally.timings]
        return [8 * size for size, _ in parts], [time_ns / 10**9 for _, time_ns in parts]

    @property
    def timed_bps(self) -> Estimate:
        """Return the goodput of the trials. Beside probes, they have no limit on memory."""
        return ratio_of(*self.timings)

    @property
    def goodput_bps(self) -> Estimate:
        if not self.rounds or self.run.buffer_bytes is None:
            return self.timed_bps
        timed, kept = self.timed_bps, self.kept_of(self)
        margin = hypot(timed.margin * kept.value, timed.value * kept.margin)
        return Estimate(timed.value * kept.value, margin)

    def kept_of(self, unlimited: "Series") -> Estimate:
        """Return the share of another series' goodput that this one keeps with its memory.

        A timeout costs so much that one more might matter, so the margin always allows for one.
        """
        if self.rounds:
            return self._kept_by_probes(unlimited.timed_bps.value)
        own, other = (
            [time_s / (size or 1) for size, time_s in zip(*map(batches, one.timings), strict=True)]
            for one in (self, unlimited)
        )
        share = self.timed_bps.value / unlimited.timed_bps.value
        if not any(tally.counts.discarded for tally in self.tallies):
            return Estimate(share, 0)
        timeout = Z_95 * MIN_RTO_S / fsum(self.timings[1]) / self.runner.crowd(self.run).size
        margin = hypot(ratio_of(other, own).margin, share * min(1, timeout))
        return Estimate(share, margin if self.is_settled else inf)

    def _kept_by_probes(self, unlimited_bps: float) -> Estimate:
        runner, run = self.runner, self.run
        weights = [weight for tally in self.rounds for weight, _ in tally.delays_s]
        if not weights:
            return Estimate(1, 0)
        lost = mean_of([fsum(w * delay_s for w, delay_s in one.delays_s) for one in self.rounds])
        margin_s = hypot(lost.margin, Z_95 * MIN_RTO_S * fmean(weights) / len(self.rounds))
        flows = runner.flows(run.max_pdu, run.schemes[0].name)
        received = sum(
            flow.workload.size.bytes for flow in flows if flow.receiver == runner.receiver
        )
        # Where the link is full, the other connections make up for one that waits.
        crowd, path = runner.crowd(run), flows[runner.busiest].path
        headroom = min(crowd.size, max(1, crowd.size * crowd.flight / (path.pipe_segments + 1)))

        def kept(lost_s: float) -> float:
            return min(1, 1 / (1 / headroom + max(0, lost_s) * unlimited_bps / 8 / received))

        low, value, high = (kept(max(0, lost.value) + side * margin_s) for side in (1, 0, -1))
        return Estimate(value, max(value - low, high - value))
