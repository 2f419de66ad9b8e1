"""Decide how many trials a run gets. This depends on work, not time, so a seed decides all."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil, sqrt
from typing import NamedTuple

import numpy as np

from iscsisync.simulation.rare_loss.sampler import SAMPLES_PER_ROUND
from iscsisync.simulation.sweep.runner import SEGMENTS_PER_FLOW, Assignment, Method, TrialRunner
from iscsisync.simulation.sweep.series import Series
from iscsisync.simulation.sweep.workers import Workers
from iscsisync.simulation.trials.intervals import p99_of
from iscsisync.simulation.trials.tally import UNPAIRED, Run, Scored, Tally

PRECISION = 0.1
MOST_SEGMENTS, MOST_TRIALS = 4_000_000, 2000  # for one point of a sweep
# These are always scored, so that the choice of schemes changes no figure.
REFERENCE_SCHEMES = (Scored("in-order"), Scored("length-only"), Scored("ideal"))
_FIRST_FAULTS, _FAULTS_FOR_GOODPUT = 1000, 2500
_BLOCK_SEGMENTS, _BLOCK_LOSSES = 50_000, 40  # the least work between two warm-ups
_STARTS, _MOST_FLOWS_IN_STARTS = 16, 1024
_ENOUGH_HEADERS = 450  # independent lost headers that give a good 99th percentile
_PLAIN_SEGMENTS = 900_000  # importance sampling takes over if those headers would need more
# Some whole trials run next to the importance samples, for the goodput. They aim at these sizes.
_PILOT_LOSSES, _PILOT_SEGMENTS = 300, (200_000, 1_000_000)
_FIRST_ROUNDS, _ROUNDS_AT_ONCE, MOST_ROUNDS = 64, 8, 1024
_SEGMENTS_PER_ROUND = 5000  # the approximate cost of a round
_STRETCH_TRIALS, _STRETCH_SEGMENTS = 8, (320_000, 1_000_000)
_STRETCH_FLIGHTS, _STRETCH_REFILLS = 16, 4
# With limited memory each scheme has a run of its own, and a search has several for each.
_SEGMENTS_WITH_MEMORY, _SEGMENTS_IN_SEARCH = 600_000, 100_000
_SEGMENTS_PER_SAMPLE = 300  # a sample's cost besides its four flights


class _Size(NamedTuple):
    trials: int
    rounds: int = 0

    @classmethod
    def of(cls, series: Series) -> "_Size":
        return cls(len(series.tallies), len(series.rounds))


def _shortfall(series: Series, empty: float) -> float:
    """Return the factor by which a series should grow. `empty` is the answer for a mean of 0."""
    judged = (
        REFERENCE_SCHEMES
        if set(REFERENCE_SCHEMES) <= set(series.run.schemes)
        else series.run.schemes
    )
    factors = []
    for scored in judged:
        mean, margin = series.buffered_bytes(scored)
        # An interval shrinks with the root of the size.
        factors.append((margin / mean / PRECISION) ** 2 if mean else empty)
        worth = p99_of(series.lost_header_levels(scored, with_others=False)).worth
        factors.append(_ENOUGH_HEADERS / worth if worth else empty)
    return max(factors)


def needs_sampling(runner: TrialRunner, run: Run) -> bool:
    """Return whether headers are lost too rarely for whole trials, and sampling is sound."""
    given = runner.experiment
    has_other_faults = given.reorder_rate or given.drop_segments or given.switch_buffer_bytes
    if given.trials or has_other_faults or not run.drop_rate:
        return False
    if given.burst and 3 * given.burst > runner.cross_traffic(run).flight:
        return False  # a burst could then keep the aimed segment from being sent
    flows = [flow for flow in runner.flows(run.max_pdu, run.schemes[0].name) if flow.lossy]
    # A lost header costs most schemes its own PDU, so the large PDUs are the ones that count.
    squares = sum(
        float(np.sum(f.workload.pdus.size.astype(float) ** 2)) / f.path.mss for f in flows
    )
    segments_per_pdu = max(given.burst or 1, squares / sum(f.workload.size.bytes for f in flows))
    if run.buffer_bytes is not None and run.schemes[0].minds_every_loss:
        segments_per_pdu = given.burst or 1
    return _ENOUGH_HEADERS * segments_per_pdu / run.drop_rate > _PLAIN_SEGMENTS


class Scheduler:
    def __init__(self, runner: TrialRunner, workers: Workers) -> None:
        self._runner, self._workers, self._given = runner, workers, runner.experiment

    def complete(self, series: Sequence[Series]) -> None:
        """Run each series' trials: as many as the user gave, or else as many as it needs."""
        given = self._given.trials
        self._extend(
            series, [_Size(given) if given else self._first_size(member) for member in series]
        )
        while not given:
            wanted = [self._next_size(member) for member in series]
            if wanted == [_Size.of(member) for member in series]:
                return
            self._extend(series, wanted)

    def match(self, series: Sequence[Series], leaders: Sequence[Series]) -> None:
        """Give each series as many trials and rounds as its counterpart in `leaders` has."""
        self._extend(series, [_Size.of(leader) for leader in leaders])

    def search(self, series: Sequence[Series], effort: int = 1) -> None:
        """Run one step of a search in each series. A sampled series gets `effort` steps."""
        sizes = [
            _Size(0, effort * self._rounds_within(step.run, _SEGMENTS_IN_SEARCH))
            if step.is_sampled
            else _Size(self._given.trials or self._trials_within(step, _SEGMENTS_IN_SEARCH))
            for step in series
        ]
        self._extend(series, sizes)

    def _first_size(self, series: Series) -> _Size:
        run, rate = series.run, self._fault_rate(series.run)
        if series.is_sampled:
            rounds = _FIRST_ROUNDS
            if run.buffer_bytes is not None:
                rounds = max(2 * _ROUNDS_AT_ONCE, self._rounds_within(run, _SEGMENTS_WITH_MEMORY))
            return _Size(self._pilot_trials(series), rounds)
        if self._given.switch_buffer_bytes and self._runner.uses_stretches:
            return _Size(self._trials_within(series, 2 * self._stretch_segments(series)))
        if not rate:
            return _Size(1)
        faults = (
            _FIRST_FAULTS if set(REFERENCE_SCHEMES) <= set(run.schemes) else _FAULTS_FOR_GOODPUT
        )
        return _Size(self._trials_within(series, faults / rate))

    def _pilot_trials(self, series: Series) -> int:
        run, (least, most) = series.run, _PILOT_SEGMENTS
        flow, rate = self._runner.flows(run.max_pdu)[self._runner.busiest], self._fault_rate(run)
        # Where losses leave the window well above what the link holds, they do not slow it.
        is_slowed = sqrt(1 / rate) < 3 * min(flow.most_in_flight, flow.path.pipe_segments)
        segments = min(max(least, _PILOT_LOSSES / rate), most) if is_slowed else least
        return min(ceil(segments / self._work(series)), MOST_TRIALS // 8)

    def _next_size(self, series: Series) -> _Size:
        """Return the numbers of trials and rounds that a series should have next."""
        run, (trials, rounds) = series.run, _Size.of(series)
        if run.buffer_bytes is not None:
            return _Size(trials, rounds)
        if series.is_sampled:
            factor = _shortfall(series, empty=0)
            series.is_capped = factor > 1 and rounds == MOST_ROUNDS
            if factor > 1:
                wanted = (ceil(rounds * factor / _ROUNDS_AT_ONCE) + 1) * _ROUNDS_AT_ONCE
                rounds = min(wanted, 4 * rounds, MOST_ROUNDS)
            return _Size(trials, rounds)
        is_random = self._fault_rate(run) or any(
            tally.counts.overflowed for tally in series.tallies
        )
        if not (is_random and set(REFERENCE_SCHEMES) <= set(run.schemes)):
            return _Size(trials)
        # Where nothing was buffered in a thousand faults, there is nothing to measure.
        faults = sum(tally.counts.sent for tally in series.tallies) * self._fault_rate(run)
        is_idle = (
            faults >= _FIRST_FAULTS * 0.9 and not series.buffered_bytes(REFERENCE_SCHEMES[0]).value
        )
        factor = min(8, _shortfall(series, empty=0 if is_idle else 4))
        if factor <= 1:
            return _Size(trials)
        wanted = max(trials, self._trials_within(series, trials * factor * self._work(series)))
        series.is_capped = wanted == trials
        return _Size(wanted)

    def _fault_rate(self, run: Run) -> float:
        return run.drop_rate / (self._given.burst or 1) + self._given.reorder_rate

    def _pass_work(self, run: Run) -> float:
        """Return the work of one pass, in segments. Where much is lost, each costs more."""
        flows = [f for f in self._runner.flows(run.max_pdu, run.schemes[0].name) if f.lossy]
        setting_up = 0 if self._runner.uses_stretches else SEGMENTS_PER_FLOW
        segments = sum(flow.work + setting_up for flow in flows)
        return segments / (1 - run.drop_rate) ** 2

    def _stretch_segments(self, series: Series) -> int:
        """Return the work that goes into one stretch."""
        runner, (least, most) = self._runner, _STRETCH_SEGMENTS
        if series.is_search:
            return _SEGMENTS_IN_SEARCH
        flights = len(runner.groups[runner.group]) * runner.cross_traffic(series.run).flight
        # A deep switch overflows seldom, and a stretch that ends before the next time looks calm.
        refills = min(_STRETCH_REFILLS * runner.refill_segments(series.run), MOST_SEGMENTS)
        return max(least, min(_STRETCH_FLIGHTS * flights, most), refills)

    def _share(self, series: Series) -> float:
        """Return the share of a pass that one trial covers."""
        if self._given.trials or not self._runner.uses_stretches:
            return 1
        return min(
            1, self._stretch_segments(series) / _STRETCH_TRIALS / self._pass_work(series.run)
        )

    def _work(self, series: Series) -> float:
        """Return the work of one trial, in segments."""
        return self._pass_work(series.run) * self._share(series)

    def _block(self, series: Series) -> int:
        """Return how many trials follow one warm-up."""
        rate = self._fault_rate(series.run)
        segments = min(max(_BLOCK_SEGMENTS, _BLOCK_LOSSES / rate if rate else 0), MOST_SEGMENTS / 8)
        if self._runner.uses_stretches:
            segments = self._stretch_segments(series)
        elif series.is_search:
            segments = min(segments, _SEGMENTS_IN_SEARCH)
        return max(1, min(round(segments / self._work(series)), MOST_TRIALS // 8))

    def _trials_within(self, series: Series, segments: float) -> int:
        """Return the number of trials, in whole blocks, for about this much work, up to a limit."""
        most = MOST_SEGMENTS if series.run.buffer_bytes is None else _SEGMENTS_WITH_MEMORY
        block, work = self._block(series), self._work(series)
        cost = block * work
        if self._runner.uses_stretches:
            cost += SEGMENTS_PER_FLOW * sum(map(len, self._runner.groups.values()))
        blocks = min(ceil(segments / work / block - 0.01), round(most / cost), MOST_TRIALS // block)
        return block * max(1, blocks)

    def _rounds_within(self, run: Run, segments: int) -> int:
        per_round = SAMPLES_PER_ROUND * (
            4 * self._runner.cross_traffic(run).flight + _SEGMENTS_PER_SAMPLE
        )
        return _ROUNDS_AT_ONCE * min(max(1, round(segments / per_round / _ROUNDS_AT_ONCE)), 32)

    def _extend(self, series: Sequence[Series], sizes: list[_Size]) -> None:
        # Several series may wait for one assignment, as they do for a pilot.
        waiting: defaultdict[Assignment, list[list[Tally]]] = defaultdict(list)
        segments = 0.0
        for member, size in zip(series, sizes, strict=True):
            segments += (size.trials - len(member.tallies)) * self._work(member)
            segments += (size.rounds - len(member.rounds)) * _SEGMENTS_PER_ROUND
            for tallies, assignment in list(self._assignments(member, size)):
                tallies += [Tally() for _ in range(len(tallies), assignment.trials.stop)]
                waiting[assignment].append(tallies)
        performed = self._workers.perform(list(waiting), round(segments))
        for (assignment, lists), parts in zip(waiting.items(), performed, strict=True):
            for tallies in lists:
                for trial, part in zip(assignment.trials, parts, strict=True):
                    tallies[trial].absorb(part)

    def _assignments(self, series: Series, size: _Size) -> Iterator[tuple[list[Tally], Assignment]]:
        """Yield the assignments that bring a series to a size, each with the list that it fills."""
        runner, run = self._runner, series.run
        timed, method, block = run, Method.TRIALS, self._block(series)
        if series.is_sampled:
            stream = run.schemes[0] if run.schemes[0].name == UNPAIRED else REFERENCE_SCHEMES[0]
            timed, method = replace(run, schemes=(stream,), buffer_bytes=None), Method.PILOT
            if not runner.uses_stretches:
                block = ceil(_BLOCK_SEGMENTS / 2 / self._work(series))
        for first in range(len(series.tallies), size.trials, block):
            trials = range(first, min(first + block, size.trials))
            for group in runner.timed_groups if method is Method.PILOT else runner.groups:
                yield series.tallies, Assignment(timed, group, trials, method, self._share(series))
        if (run.drop_rate or self._given.switch_buffer_bytes) and not (
            series.is_search or series.starts
        ):
            starts = range(
                min(_STARTS, max(1, _MOST_FLOWS_IN_STARTS // len(runner.groups[runner.group])))
            )
            yield series.starts, Assignment(run, runner.group, starts, Method.STARTS)
        for first in range(len(series.rounds), size.rounds, _ROUNDS_AT_ONCE):
            yield (
                series.rounds,
                Assignment(run, 0, range(first, first + _ROUNDS_AT_ONCE), Method.ROUNDS),
            )
