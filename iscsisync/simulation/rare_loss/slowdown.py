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
from iscsisync.simulation.rare_loss.sampler import Probe
from iscsisync.simulation.rare_loss.scoring import score_probe
from iscsisync.simulation.sender.congestion.window import CongestionWindow, LossWindow
from iscsisync.simulation.sender.fast_forward import Skipper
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


class Comparison:
    """One probe as it goes with no limit, to hold any memory against."""

    def __init__(self, probe: Probe, *, minds_every_loss: bool) -> None:
        self.probe, self._sender = probe, probe.sender(None)
        self.episode = probe.episode(self._sender)
        self._sender.delivered.clear()
        self._unlimited: dict[Scored, Tally] = {}
        chance, flow = Random(repr((*probe.seed, 3))), probe.flow
        matters = len(flow.workload.pdus) / flow.segments * (probe.prober.faults.burst or 1)
        self._harmless_losses = 0  # those that follow
        while not minds_every_loss and not self.is_forgotten and chance.random() > matters:
            self._harmless_losses += 1

    @property
    def is_forgotten(self) -> bool:
        return self._harmless_losses == _LOSSES_TO_FORGET

    def unlimited(self, run: Run) -> Tally:
        (scored,) = run.schemes
        if scored not in self._unlimited:
            self._unlimited[scored] = score_probe(run, self.episode)
        return self._unlimited[scored]

    def limited(self, run: Run, memory: Memory, before: _Cycle | None) -> tuple[Tally, _Cycle]:
        """Return the probe's tally and its cycle, which may begin where another ended."""
        probe, size_bytes = self.probe, memory.free_bytes
        if before:
            probe = replace(probe, window=before.window, began_s=before.ended_s)
        # The episodes before this one have probes of their own.
        memory.free_bytes, begins = NEVER, int(self.episode.deliveries.start[0]) - probe.origin
        sender = probe.sender(memory)
        sender.link.run(lambda: sender.acked >= begins)
        memory.free_bytes = size_bytes
        slow, quick = self._cycle(sender, probe), self._quick
        # They have got nearly as far, and the rest would go at the usual pace.
        delay_s = slow.time_s - quick.time_s * slow.segments / quick.segments
        got = deliveries_of(sender, probe.began_s)
        got = got[~got.repeated & (got.end > begins)]
        got = probe.placed(got.sorted_by(got.start))
        episode = replace(
            self.episode, deliveries=got, timeouts=sender.timeouts, discarded=sender.discarded
        )
        return replace(score_probe(run, episode), delays_s=[(episode.weight, delay_s)]), slow

    @cached_property
    def _quick(self) -> _Cycle:
        return self._cycle(self._sender, self.probe)

    def _cycle(self, sender: Sender, probe: Probe) -> _Cycle:
        def has_recovered() -> bool:
            is_mending = sender.sacked or sender.faulted or sender.recovering_until is not None
            return sender.acked > probe.aimed and not is_mending

        sender.link.run(has_recovered)
        flow, window = probe.flow, sender.window
        window.end_reduction()
        skipper = Skipper(window, flow.path, flow.most_in_flight, probe.prober.faults.event_rate)
        skipper.now_s = sender.now_s
        if isinstance(window, LossWindow):  # no other window remembers a loss
            chance = Random(repr((*probe.seed, 4)))
            skipper.to_next_loss(chance)
            for _ in range(self._harmless_losses):
                skipper.next_loss(chance)
        segments = sender.acked / flow.path.mss + skipper.segments
        return _Cycle(skipper.now_s - probe.began_s, segments, window, skipper.now_s)


def with_memory(run: Run, comparisons: list[Comparison]) -> list[Tally]:
    """Return the tally of each of some probes that follow each other, with the run's memory."""
    tallies = []
    left: dict[int, _Cycle] = {}  # by workload: what the memory has made of its connection
    for comparison in comparisons:
        key, tally, memory = (
            id(comparison.probe.flow.workload),
            comparison.unlimited(run),
            run.memory(),
        )
        assert memory
        before = left.pop(key, None)
        if before or tally.scores[run.schemes[0]].peak_bytes > memory.free_bytes:
            tally, cycle = comparison.limited(run, memory, before)
            if isinstance(cycle.window, LossWindow) and not comparison.is_forgotten:
                left[key] = cycle
        tallies.append(tally)
    return tallies
