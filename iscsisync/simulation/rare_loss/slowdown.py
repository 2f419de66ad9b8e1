"""Estimate with probes what little memory costs connections whose losses are rare.

A probe is sent with the memory and without a limit. What the first takes longer, weighted as in
`rare`, adds up to the time that a trial loses. Discards also change the window, so both windows are
followed up to the next loss that makes the scheme buffer. The next probe then begins with the
window that the memory has left, unless so many losses lie between that it is forgotten.

This leaves out what other connections hold at the time, which is little where losses are rare.
"""

from dataclasses import replace
from functools import cached_property
from random import Random
from typing import NamedTuple

from iscsisync.common.columns import NEVER
from iscsisync.placement.memory import Memory
from iscsisync.simulation.rare_loss.sampler import ImportanceSample
from iscsisync.simulation.rare_loss.scoring import score_sample
from iscsisync.simulation.sender.congestion.window import CongestionWindow, LossWindow
from iscsisync.simulation.sender.fast_forward import FastForward
from iscsisync.simulation.sender.flows import deliveries_of
from iscsisync.simulation.sender.tcp import Sender
from iscsisync.simulation.trials.tally import Run, Scored, Tally

_LOSSES_TO_FORGET = 8


class _Cycle(NamedTuple):
    """A connection from a probe's beginning up to the next loss that matters."""

    time_s: float
    segments: float
    window: CongestionWindow
    ended_s: float


class MemoryComparison:
    """One probe as it goes with no limit, to hold any memory against."""

    def __init__(self, sample: ImportanceSample, *, minds_every_loss: bool) -> None:
        self.sample, self._sender = sample, sample.sender(None)
        self.episode = sample.episode(self._sender)
        self._sender.delivered.clear()
        self._unlimited: dict[Scored, Tally] = {}
        rng, flow = Random(repr((*sample.seed, 3))), sample.flow
        matters = len(flow.workload.pdus) / flow.segments * (sample.sampler.faults.burst or 1)
        self._harmless_losses = 0  # those that follow
        while not minds_every_loss and not self.is_forgotten and rng.random() > matters:
            self._harmless_losses += 1

    @property
    def is_forgotten(self) -> bool:
        return self._harmless_losses == _LOSSES_TO_FORGET

    def unlimited(self, run: Run) -> Tally:
        (scored,) = run.schemes
        if scored not in self._unlimited:
            self._unlimited[scored] = score_sample(run, self.episode)
        return self._unlimited[scored]

    def limited(self, run: Run, memory: Memory, before: _Cycle | None) -> tuple[Tally, _Cycle]:
        """Return the probe's tally and its cycle, which may begin where another ended."""
        sample, size_bytes = self.sample, memory.free_bytes
        if before:
            sample = replace(sample, window=before.window, began_s=before.ended_s)
        # The episodes before this one have probes of their own.
        memory.free_bytes, begins = NEVER, int(self.episode.deliveries.start[0]) - sample.origin
        sender = sample.sender(memory)
        sender.link.run(lambda: sender.acked >= begins)
        memory.free_bytes = size_bytes
        slow, quick = self._cycle(sender, sample), self._quick
        # They have got nearly as far, and the rest would go at the usual pace.
        delay_s = slow.time_s - quick.time_s * slow.segments / quick.segments
        got = deliveries_of(sender, sample.began_s)
        got = got[~got.repeated & (got.end > begins)]
        got = sample.placed(got.sorted_by(got.start))
        episode = replace(
            self.episode, deliveries=got, timeouts=sender.timeouts, discarded=sender.discarded
        )
        return replace(score_sample(run, episode), delays_s=[(episode.weight, delay_s)]), slow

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
    """Return the tally of each of some probes that follow each other, with the run's memory."""
    tallies = []
    left: dict[int, _Cycle] = {}  # by workload: what the memory has made of its connection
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
