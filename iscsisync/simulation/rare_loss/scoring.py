"""Score the schemes on the loss episodes of importance samples.

An episode is short, so NumPy's fixed costs would outweigh the work. A workload's episodes are
therefore laid one after another in a single trace, and scored together.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import lcm

import numpy as np

from iscsisync.common.columns import NEVER, Array, each, following
from iscsisync.common.trace import Announcements, Arrivals, PduSpans, Trace
from iscsisync.placement.receiver import Receiver
from iscsisync.simulation.rare_loss.sampler import SampledEpisode
from iscsisync.simulation.sender.flows import Counts
from iscsisync.simulation.trials.scoring import (
    count_with_headers,
    most_within,
    placements_of,
    trace_of,
)
from iscsisync.simulation.trials.tally import Buffering, Outline, Run, Tally

OUTLINE_STEPS = 8
_MOST_PERIOD = 1 << 40  # with marker grids that repeat more seldom, offsets could overflow


def score_samples(run: Run, episodes: Sequence[SampledEpisode]) -> list[Tally]:
    """Return what each importance sample adds to its round's tally."""
    period = lcm(*(scored.marker_interval for scored in run.schemes))
    together = defaultdict(list)
    for row, episode in enumerate(episodes):
        together[id(episode.flow.workload) if period < _MOST_PERIOD else row].append(row)
    tallies: dict[int, Tally] = {}
    for rows in together.values():
        tallies.update(
            zip(rows, _score_together(run, [episodes[row] for row in rows], period), strict=True)
        )
    return [tallies[row] for row in range(len(episodes))]


def _trace_of(run: Run, episode: SampledEpisode) -> Trace:
    got = episode.deliveries
    trace = trace_of(run, episode.flow, got.sorted_by(got.order), None)
    first, stop = np.searchsorted(trace.pdus.start, (got.start[0] + 1, got.end[-1])).tolist()
    return replace(trace, pdus=trace.pdus[first - 1 : stop])


def _end_to_end(traces: list[Trace], period: int) -> tuple[Trace, Array]:
    """Return one trace that holds several in turn, and the order at which each begins.

    Each moves by a multiple of `period`, so that its markers stay in their places.
    """
    pdus, arrivals, pointers, orders = list[PduSpans](), [], [], []
    offset = order = time_ns = 0
    for trace in traces:
        own, got, sent = trace.pdus, trace.arrivals, trace.pointers
        if pdus:
            offset = -((int(own.start[0]) - int(pdus[-1].end[-1]) - 1) // period) * period
            start = pdus[-1].end[-1:]
            pdus.append(PduSpans(start, start, own.start[:1] + offset, np.zeros(1, bool)))
        orders.append(order)
        order_shift, time_shift = order - int(got.order.min()), time_ns - int(got.time_ns.min())
        pdus.append(PduSpans(own.start + offset, own.body + offset, own.end + offset, own.framed))
        arrivals.append(
            Arrivals(
                got.start + offset,
                got.end + offset,
                got.order + order_shift,
                got.time_ns + time_shift,
            )
        )
        sent = sent[sent.offset < own.end[-1]]
        pointers.append(Announcements(sent.offset + offset, sent.order + order_shift))
        order, time_ns = int(arrivals[-1].order.max()) + 1, int(arrivals[-1].time_ns.max())
    whole = Trace(
        PduSpans.concat(pdus),
        Arrivals.concat(arrivals),
        traces[0].login_end,
        None,
        Announcements.concat(pointers),
    )
    return whole, np.array(orders)


def _score_together(run: Run, episodes: list[SampledEpisode], period: int) -> list[Tally]:
    trace, orders = _end_to_end([_trace_of(run, episode) for episode in episodes], period)
    receiver = Receiver(trace)
    overtaken, came = receiver.late_headers()
    placements = placements_of(run, receiver)
    levels = np.stack([placement.levels for placement in placements], axis=1)
    at_headers = most_within(receiver.moments, levels, overtaken, came)

    episode_of = np.searchsorted(orders, trace.arrivals.order[receiver.parts.arrival], "right") - 1
    buffered, waited_ns, longest_ns = np.zeros((3, len(placements), len(episodes)))
    for column, placement in enumerate(placements):
        own = episode_of[placement.is_buffered]
        np.add.at(buffered[column], own, placement.sizes)
        np.add.at(waited_ns[column], own, placement.sizes * placement.waits_ns.astype(float))
        np.maximum.at(longest_ns[column], own, placement.waits_ns)

    tallies = []
    for row, (episode, bounds) in enumerate(
        zip(episodes, each(orders, following(orders, NEVER)), strict=True)
    ):
        moments, headers = (
            slice(*np.searchsorted(column, bounds)) for column in (receiver.moments, came)
        )
        tally = _counted(run, episode, len(came[headers]))
        tallies.append(tally)
        times_ns, own_levels = receiver.moments_ns[moments], levels[moments]
        if not len(times_ns):  # nothing overtook the lost segment
            continue
        duration_ns, weight = int(times_ns[-1] - times_ns[0]), episode.weight
        steps_ns = times_ns[0] + duration_ns * np.arange(1, 2 * OUTLINE_STEPS, 2) // (
            2 * OUTLINE_STEPS
        )
        steps = own_levels[np.searchsorted(times_ns, steps_ns, "right") - 1]
        for column, (scored, peak) in enumerate(
            zip(run.schemes, own_levels.max(axis=0).tolist(), strict=True)
        ):
            at_its_headers = at_headers[headers, column].tolist()
            outline = Outline(
                weight, peak, at_its_headers, duration_ns, steps[:, column], episode.is_shared
            )
            tally.scores[scored] = Buffering(
                buffered_bytes=weight * float(buffered[column, row]),
                outlines=[outline],
                shared_peak_bytes=peak,
                wait_byte_ns=weight * float(waited_ns[column, row]),
                longest_wait_ns=int(longest_ns[column, row]),
            )
    return tallies


def _counted(run: Run, episode: SampledEpisode, late_headers: int) -> Tally:
    """Return a tally with the counts of one sample, and no scores yet."""
    lost = len(episode.lost)
    skipped = round(lost / run.drop_rate)  # the segments that are sent for this many losses
    tally = Tally(counts=Counts(skipped, lost, 0, episode.discarded, episode.timeouts))
    is_limited = run.buffer_bytes is not None
    tally.lost_headers = (
        count_with_headers(episode.flow, episode.lost) if is_limited else late_headers
    )
    return tally
