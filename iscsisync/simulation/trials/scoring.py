"""Score the schemes on what arrived in a pass, a stretch or a new connection's start."""

from itertools import pairwise
from math import fsum

import numpy as np

from iscsisync.common.columns import NEVER, Array, Table, lookup, range_max, running_max
from iscsisync.common.trace import Announcements, Arrivals, Trace
from iscsisync.placement.receiver import Placement, Receiver
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES, urgent
from iscsisync.simulation.sender.flows import Deliveries, Flow, Sending, Transfer
from iscsisync.simulation.trials.tally import Buffering, Run, Tally, Timing

_EDGE_SHARE = 0.02  # the share of a pass's bytes at each end that is not timed
_PARTS_OF_A_PASS = 8


class _Episodes(Table):
    """Loss episodes. `peak` and `buffered` have one column per scheme."""

    began: Array
    peak: Array
    buffered: Array


class _Held:
    """What some connections buffered together, after each moment at which that changed."""

    def __init__(self, run: Run, transfers: list[Transfer], pointers: Announcements | None) -> None:
        none = np.zeros((0, len(run.schemes)), np.int64)
        moments, changes = [none[:, 0]], [none]
        episodes = [_Episodes(none[:, 0], none, none)]
        self.headers: list[tuple[Array, Array]] = []  # `late_headers` of each transfer
        self.placements: list[list[Placement]] = []
        for transfer in transfers:
            got = transfer.deliveries
            if np.all(got.start[1:] > got.start[:-1]):
                self.headers.append((none[:, 0], none[:, 0]))
                continue
            receiver = Receiver(trace_of(run, transfer.flow, got, pointers))
            own = placements_of(run, receiver)
            levels, peaks, buffered = (
                np.stack([getattr(placement, name) for placement in own], axis=1)
                for name in ("levels", "episode_peaks", "episode_bytes")
            )
            moments.append(receiver.moments)
            changes.append(np.diff(levels, axis=0, prepend=0))
            episodes.append(_Episodes(receiver.moments[receiver.episode_starts], peaks, buffered))
            self.headers.append(receiver.late_headers())
            self.placements.append(own)
        order = np.argsort(np.concatenate(moments), kind="stable")
        self.moments = np.concatenate(moments)[order]
        self.levels = np.cumsum(np.concatenate(changes)[order], axis=0)
        self.episodes = _Episodes.concat(episodes)


def placements_of(run: Run, receiver: Receiver) -> list[Placement]:
    return [receiver.place(SCHEMES[name], Settings(interval)) for name, interval in run.schemes]


def most_within(moments: Array, levels: Array, begins: Array, ends: Array) -> Array:
    """Return the greatest level in each range of moments, from its beginning to before its end."""
    first, stop = np.searchsorted(moments, begins), np.searchsorted(moments, ends)
    return np.stack([range_max(column, first, stop) for column in levels.T], axis=1).clip(min=0)


def score(
    run: Run,
    sending: Sending,
    tallies: list[Tally],
    pass_bytes: int,
    pointers: Announcements | None = None,
) -> None:
    """Add each scheme's score to the tallies that `timed` returned.

    Without `pointers`, the urgent pointers are those that a real TCP stack would send.
    """
    held, edges = _Held(run, sending.transfers, pointers), sending.edges or [0, NEVER]
    overtaken, came = map(np.concatenate, zip(*held.headers, strict=True))
    order = np.argsort(overtaken, kind="stable")
    overtaken = overtaken[order]
    at_headers = most_within(held.moments, held.levels, overtaken, came[order])
    peaks = most_within(held.moments, held.levels, np.array(edges[:-1]), np.array(edges[1:]))
    columns = list(zip(*held.placements, strict=True)) or [()] * len(run.schemes)
    waits_ns = [fsum(placement.wait_byte_ns for placement in own) for own in columns]
    all_buffered = held.episodes.buffered.sum(axis=0)

    for tally, (begin, end), peak in zip(tallies, pairwise(edges), peaks.tolist(), strict=True):
        episodes = held.episodes[(begin <= held.episodes.began) & (held.episodes.began < end)]
        headers = at_headers[(begin <= overtaken) & (overtaken < end)]
        tally.lost_headers = len(headers)
        scale = pass_bytes / max(1, tally.timings[0].size_bytes) if sending.edges else 1
        for column, scored in enumerate(run.schemes):
            buffered = episodes.buffered[:, column] * scale
            total = fsum(buffered.tolist())
            tally.scores[scored] = Buffering(
                buffered_bytes=total,
                squares=fsum((buffered * buffered).tolist()),
                episode_peaks=[episodes.peak[:, column]],
                header_bytes=[headers[:, column]],
                shared_peak_bytes=peak[column],
                wait_byte_ns=waits_ns[column] * total / max(1, int(all_buffered[column])),
                longest_wait_ns=max(
                    (placement.longest_wait_ns for placement in columns[column]), default=0
                ),
            )
    if run.buffer_bytes is not None and any(transfer.lost for transfer in sending.transfers):
        # If all that follows a header is discarded, nothing overtakes it, but it was still lost.
        lost = sum(
            count_with_headers(transfer.flow, transfer.lost) for transfer in sending.transfers
        )
        measured = (
            sum(tally.timings[0].size_bytes for tally in tallies) if sending.edges else pass_bytes
        )
        sent = sum(transfer.flow.workload.size.bytes for transfer in sending.transfers)
        for tally in tallies:
            tally.lost_headers = 0
        tallies[0].lost_headers = round(lost * measured / sent)


def count_with_headers(flow: Flow, segments: list[tuple[int, int]]) -> int:
    """Return how many of some segments hold a byte of a PDU header."""
    start, end = np.array(segments, np.int64).reshape(-1, 2).T
    spans = flow.workload.spans
    return int(
        np.sum(np.searchsorted(spans.body, start, "right") < np.searchsorted(spans.start, end))
    )


def score_start(run: Run, sending: Sending) -> Tally:
    """Score a new connection: its own peak, and the shared peak while it lacked a header."""
    held, tally = _Held(run, sending.transfers, None), Tally()
    if len(held.headers[0][0]):
        shared = most_within(held.moments, held.levels, *held.headers[0]).max(axis=0).tolist()
        for scored, own, level in zip(run.schemes, held.placements[0], shared, strict=True):
            peak = np.array([own.peak_buffer_bytes])
            tally.scores[scored] = Buffering(
                episode_peaks=[peak], shared_peak_bytes=max(level, own.peak_buffer_bytes)
            )
    return tally


def timed(sending: Sending, *, is_steady: bool) -> list[Tally]:
    """Return a tally for each trial, with its counts and times alone.

    Where a pass stands for a steady flow, its two ends are left out.
    """
    got = Deliveries.concat([transfer.deliveries for transfer in sending.transfers])
    got = got[~got.repeated]
    got = got.sorted_by(got.order)
    arrived, time_ns = np.cumsum(got.end - got.start), running_max(got.time_ns)
    if sending.edges:
        rows = np.searchsorted(got.order, sending.edges) - 1
    else:
        edge = int(arrived[-1] * _EDGE_SHARE)
        rows = np.searchsorted(arrived, np.linspace(edge, arrived[-1] - edge, _PARTS_OF_A_PASS + 1))
        if not (is_steady and edge) or time_ns[rows[0]] == time_ns[rows[-1]]:
            rows = np.array([-1, len(got) - 1])
    sizes, times_ns = (np.diff(lookup(column, rows, 0)).tolist() for column in (arrived, time_ns))
    group = sending.transfers[0].flow.group
    timings = [Timing(*part, group) for part in zip(sizes, times_ns, strict=True)]
    tallies = (
        [Tally(timings=[timing]) for timing in timings]
        if sending.edges
        else [Tally(timings=timings)]
    )
    tallies[0].counts, tallies[0].too_short = sending.counts, not sending.is_long_enough
    return tallies


def trace_of(run: Run, flow: Flow, got: Deliveries, pointers: Announcements | None) -> Trace:
    if pointers is None:
        is_wanted = any(scored.name == urgent.COALESCED.name for scored in run.schemes)
        pointers = coalesced_pointers(got, flow) if is_wanted else Announcements.empty()
    arrivals = Arrivals(got.start, got.end, got.order, got.time_ns)[~got.repeated]
    workload = flow.workload
    return Trace(
        workload.spans, arrivals.sorted_by(arrivals.start), workload.size.login_end, None, pointers
    )


def coalesced_pointers(deliveries: Deliveries, flow: Flow) -> Announcements:
    """Return the pointers of a real stack, which stamps each segment with the newest PDU."""
    starts = flow.workload.spans.start
    newest = starts[np.searchsorted(starts, deliveries.written) - 1]
    last_segment = np.maximum(deliveries.start, deliveries.end - flow.path.mss)
    fits = (newest >= deliveries.start) & (newest + 1 - last_segment < urgent.POINTER_REACH)
    return Announcements(newest, deliveries.order)[fits]
