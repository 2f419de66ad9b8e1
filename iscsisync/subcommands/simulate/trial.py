"""One trial: send every stream through the lossy path, and score the schemes on what arrives."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.base.trace import Announcements, Arrivals, Trace
from iscsisync.placement.receiver import Receiver
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.simulation.network import Faults, Path
from iscsisync.simulation.recut import fixed_size, limit_pdus
from iscsisync.simulation.sender import Deliveries, Transfer, transfer
from iscsisync.simulation.workload import Workload
from iscsisync.subcommands.simulate.experiment import Experiment

UNPAIRED = "fixed-size"  # scored on a stream of its own
_POINTER_REACH = 0xFFFF
Key = tuple[str, int | None]  # a scheme, and for `markers` the interval


@dataclass
class Flow:
    workload: Workload
    path: Path
    lossy: bool = True

    @cached_property
    def segments(self) -> int:
        return -(-self.workload.size.bytes // self.path.mss)


def busiest(flows: list[Flow]) -> int:
    """The index of the flow with the most bytes."""
    return max(range(len(flows)), key=lambda index: flows[index].workload.size.bytes)


@dataclass
class Score:
    buffered_bytes: int = 0
    episode_peaks: list[Array] = field(default_factory=list)
    wait_byte_ns: float = 0
    longest_wait_ns: int = 0


@dataclass
class Outcome:
    scores: defaultdict[Key, Score] = field(default_factory=lambda: defaultdict(Score))
    sent_segments: int = 0
    dropped_segments: int = 0
    timeouts: int = 0
    late_headers: int = 0


def score_key(scheme: str, marker_interval: int) -> Key:
    return scheme, marker_interval if scheme == "markers" else None


class TrialRunner:
    """An experiment's streams, cut for one maximum PDU size."""

    def __init__(self, experiment: Experiment, flows: list[Flow], max_pdu: int | None) -> None:
        self.experiment = experiment
        self.flows = (
            [replace(f, workload=limit_pdus(f.workload, max_pdu)) for f in flows]
            if max_pdu
            else flows
        )
        self.fixed_flows = [
            replace(flow, workload=fixed_size(flow.workload, experiment.message_bytes))
            for flow in self.flows
            if UNPAIRED in experiment.schemes
        ]
        self.busiest = busiest(flows)

    def run(self, drop_rate: float, trial: int) -> Outcome:
        outcome = Outcome()
        paired = [name for name in self.experiment.schemes if name != UNPAIRED]
        for index, flow in enumerate(self.flows):
            if flow.lossy:
                sent = self.send(flow, index, drop_rate, trial)
                self.score(outcome, flow, sent, paired, coalesced_pointers(sent.deliveries, flow))
        for index, flow in enumerate(self.fixed_flows):
            if flow.lossy:
                own = Outcome(outcome.scores)
                self.score(
                    own,
                    flow,
                    self.send(flow, index, drop_rate, trial),
                    [UNPAIRED],
                    Announcements.empty(),
                )
        return outcome

    def send(self, flow: Flow, index: int, drop_rate: float, trial: int) -> Transfer:
        given = self.experiment
        named = tuple(sorted(set(given.drop_segments))) if index == self.busiest else ()
        faults = Faults(drop_rate, given.burst, given.reorder_rate, given.reorder_distance, named)
        return transfer(
            flow.workload, flow.path, faults, given.congestion, (given.seed, trial, index)
        )

    def score(
        self,
        outcome: Outcome,
        flow: Flow,
        sent: Transfer,
        schemes: list[str],
        pointers: Announcements,
    ) -> None:
        outcome.sent_segments += sent.sent_segments
        outcome.dropped_segments += sent.dropped_segments
        outcome.timeouts += sent.timeouts
        got = sent.deliveries
        if np.all(got.start[1:] > got.start[:-1]):
            return
        arrivals = Arrivals(got.start, got.end, np.arange(len(got)), got.time_ns)[~got.repeated]
        arrivals = arrivals.sorted_by(arrivals.start)
        receiver = Receiver(
            Trace(flow.workload.spans, arrivals, flow.workload.size.login_end, None, pointers)
        )
        outcome.late_headers += receiver.late_headers()
        for name, interval in {
            score_key(n, i): 0 for n in schemes for i in self.experiment.marker_intervals
        }:
            placement = receiver.place(
                SCHEMES[name], Settings(interval) if interval else Settings()
            )
            score = outcome.scores[name, interval]
            score.buffered_bytes += placement.buffered_bytes
            score.episode_peaks.append(placement.episode_peaks)
            score.wait_byte_ns += placement.wait_byte_ns
            score.longest_wait_ns = max(score.longest_wait_ns, placement.longest_wait_ns)


def coalesced_pointers(deliveries: Deliveries, flow: Flow) -> Announcements:
    """A real stack has one pointer, at the newest PDU written, and stamps it on each segment."""
    starts = flow.workload.spans.start
    newest = starts[np.searchsorted(starts, deliveries.written) - 1]
    last_segment = np.maximum(deliveries.start, deliveries.end - flow.path.mss)
    fits = (newest >= deliveries.start) & (newest + 1 - last_segment < _POINTER_REACH)
    return Announcements(newest, np.arange(len(deliveries)))[fits]
