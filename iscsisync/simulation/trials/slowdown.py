"""Estimate with probes what little memory costs one connection whose losses are rare.

A probe is sent with the memory and without a limit. What the first takes longer, weighted as in
`rare`, adds up to the time that a trial loses. A discarded segment also leaves the window smaller,
so both windows are then followed through the same further losses, until they have forgotten.

This leaves out what one episode's discards do to the next one's. That is little where losses are
rare and nearly all the goodput is kept, which is where a search for the least memory ends.
"""

from copy import deepcopy
from random import Random
from statistics import fmean

from iscsisync.base.columns import NEVER
from iscsisync.placement.memory import Memory
from iscsisync.simulation.sender import Sender
from iscsisync.simulation.skipping import Skipper
from iscsisync.simulation.trials.rare import Probe, Prober

MOST_DROP_RATE = 0.001
_FUTURES, _FURTHER_LOSSES = 6, 8


class Comparison:
    """One probe as it goes with no limit, to hold any memory against."""

    def __init__(self, prober: Prober, probe: Probe) -> None:
        self._probe, self.episode = probe, prober.episode(probe)
        _recover(self.episode.sender, probe)
        self._futures = [_go_on(self.episode.sender, probe, n) for n in range(_FUTURES)]

    def lost_time_s(self, memory: Memory) -> float:
        """Return this probe's part of the time that a trial loses for want of more memory."""
        probe, size_bytes = self._probe, memory.free_bytes
        # The episodes before this one have probes of their own.
        memory.free_bytes, begins = NEVER, int(self.episode.deliveries.start[0]) - probe.origin
        sender, _ = probe.sender(memory)
        sender.link.run(lambda: sender.acked >= begins)
        memory.free_bytes = size_bytes
        _recover(sender, probe)
        differences_s = []
        for future, quick in enumerate(self._futures):
            slow = _go_on(sender, probe, future)
            # They have got nearly as far, and the rest would go at the usual pace.
            pace_s = (quick.now_s - probe.began_s) / quick.segments
            differences_s.append(
                slow.now_s - quick.now_s - (slow.segments - quick.segments) * pace_s
            )
        return self.episode.weight * fmean(differences_s)


def _recover(sender: Sender, probe: Probe) -> None:
    def is_done() -> bool:
        is_mending = sender.sacked or sender.faulted or sender.recovering_until is not None
        return sender.acked > probe.aim.start and not is_mending

    sender.link.run(is_done)


def _go_on(sender: Sender, probe: Probe, future: int) -> Skipper:
    flow, chance = probe.flow, Random(repr((*probe.seed, future)))
    window = deepcopy(sender.window)
    window.end_reduction()
    skipper = Skipper(window, flow.path, flow.most_in_flight, probe.faults.drop_rate)
    skipper.now_s, skipper.segments = sender.now_s, sender.acked // flow.path.mss
    skipper.to_next_loss(chance)
    for _ in range(_FURTHER_LOSSES):
        skipper.next_loss(chance)
    return skipper
