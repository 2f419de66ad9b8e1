"""Estimate by importance sampling the goodput that limited memory costs, if losses are rare.

Each sample is sent with the memory limit and without it. The extra time, weighted as in `sampler`,
adds up to the time that a trial loses. Discards also change the window, so both windows are
followed up to the next loss that makes the scheme buffer. The next sample then begins with the
window that the limit left, unless so many losses lie between that it is forgotten.

This ignores what other connections buffer at the time, which is little where losses are rare.
"""

from dataclasses import replace
from functools import cached_property
from random import Random
from typing import NamedTuple

from iscsisync.common.columns import NEVER
from iscsisync.placement.memory import Memory
from iscsisync.simulation.rare_loss.sampler import ImportanceSample
from iscsisync.simulation.rare_loss.scoring import score_samples
from iscsisync.simulation.sender.congestion.window import CongestionWindow, LossWindow
from iscsisync.simulation.sender.fast_forward import FastForward
from iscsisync.simulation.sender.flows import deliveries_of
from iscsisync.simulation.sender.tcp import Sender
from iscsisync.simulation.trials.tally import Run, Scored, Tally

_LOSSES_TO_FORGET = 8


class _Cycle(NamedTuple):
    """A connection from a sample's start up to the next loss that makes the scheme buffer."""

    time_s: float
    segments: float
    window: CongestionWindow
    ended_s: float


class MemoryComparison:
    """One sample as it runs with unlimited memory, to compare with any memory size."""

    def __init__(self, sample: ImportanceSample, *, minds_every_loss: bool) -> None:
        self.sample, self._sender = sample, sample.sender(None)
        self.episode = sample.episode(self._sender)
        self._sender.delivered.clear()
        self._unlimited: dict[Scored, Tally] = {}
        rng, flow = Random(repr((*sample.seed, 3))), sample.flow
        matters = len(flow.workload.pdus) / flow.segments * (sample.sampler.faults.burst or 1)
        self._harmless_losses = 0  # the losses that follow before one matters
        while not minds_every_loss and not self.is_forgotten and rng.random() > matters:
            self._harmless_losses += 1

    @property
    def is_forgotten(self) -> bool:
        return self._harmless_losses == _LOSSES_TO_FORGET

    def unlimited(self, run: Run) -> Tally:
        (scored,) = run.schemes
        if scored not in self._unlimited:
            self._unlimited[scored] = score_samples(run, [self.episode])[0]
        return self._unlimited[scored]

    def limited(self, run: Run, memory: Memory, before: _Cycle | None) -> tuple[Tally, _Cycle]:
        """Run the sample with limited memory. Its cycle may begin where `before` ended."""
        sample, size_bytes = self.sample, memory.free_bytes
        if before:
            sample = replace(sample, window=before.window, began_s=before.ended_s)
        # Earlier episodes have samples of their own, so they run with no limit.
        memory.free_bytes, begins = NEVER, int(self.episode.deliveries.start[0]) - sample.origin
        sender = sample.sender(memory)
        sender.link.run(lambda: sender.acked >= begins)
        memory.free_bytes = size_bytes
        slow, quick = self._cycle(sender, sample), self._quick
        # Both runs got nearly as far. The difference would go at the usual rate.
        delay_s = slow.time_s - quick.time_s * slow.segments / quick.segments
        got = deliveries_of(sender, sample.began_s)
        got = got[~got.repeated & (got.end > begins)]
        got = sample.placed(got.sorted_by(got.start))
        episode = replace(
            self.episode, deliveries=got, timeouts=sender.timeouts, discarded=sender.discarded
        )
        return replace(score_samples(run, [episode])[0], delays_s=[(episode.weight, delay_s)]), slow

    @cached_property
    def _quick(self) -> _Cycle:
        return self._cycle(self._sender, self.sample)

    def _cycle(self, sender: Sender, sample: ImportanceSample) -> _Cycle:
        def has_recovered() -> bool:
            is_mending = sender.sacked or sender.faulted or sender.recovering_until is not None
            return sender.acked > sample.aimed and not is_mending

        sender.link.run(has_recovered)
        flow, window = sample.flow, sender.window
        window.end_reduction()
        fast_forward = FastForward(
            window, flow.path, flow.most_in_flight, sample.sampler.faults.event_rate
        )
        fast_forward.now_s = sender.now_s
        if isinstance(window, LossWindow):  # no other window remembers a loss
            rng = Random(repr((*sample.seed, 4)))
            fast_forward.to_next_loss(rng)
            for _ in range(self._harmless_losses):
                fast_forward.next_loss(rng)
        segments = sender.acked / flow.path.mss + fast_forward.segments
        return _Cycle(fast_forward.now_s - sample.began_s, segments, window, fast_forward.now_s)


def with_memory(run: Run, comparisons: list[MemoryComparison]) -> list[Tally]:
    """Return the tallies of consecutive samples, run with the run's memory limit."""
    tallies = []
    left: dict[int, _Cycle] = {}  # by workload: the window that the limit left
    for comparison in comparisons:
        key = id(comparison.sample.flow.workload)
        tally = comparison.unlimited(run)
        memory = run.memory()
        assert memory
        before = left.pop(key, None)
        if before or tally.scores[run.schemes[0]].peak_bytes > memory.free_bytes:
            tally, cycle = comparison.limited(run, memory, before)
            if isinstance(cycle.window, LossWindow) and not comparison.is_forgotten:
                left[key] = cycle
        tallies.append(tally)
    return tallies
