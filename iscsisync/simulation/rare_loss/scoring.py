"""Score the schemes on the loss episode of one importance sample."""

from dataclasses import replace

import numpy as np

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


def score_sample(run: Run, episode: SampledEpisode) -> Tally:
    """Return what one importance sample adds to its round's tally."""
    lost = len(episode.lost)
    skipped = round(lost / run.drop_rate)  # the segments that are sent for this many losses
    tally = Tally(counts=Counts(skipped, lost, 0, episode.discarded, episode.timeouts))
    got, weight = episode.deliveries, episode.weight
    trace = trace_of(run, episode.flow, got.sorted_by(got.order), None)
    first, stop = np.searchsorted(trace.pdus.start, (got.start[0] + 1, got.end[-1])).tolist()
    receiver = Receiver(replace(trace, pdus=trace.pdus[first - 1 : stop]))
    overtaken, came = receiver.late_headers()
    is_limited = run.buffer_bytes is not None
    tally.lost_headers = count_with_headers(episode.flow, episode.lost) if is_limited else len(came)
    if not len(receiver.moments):  # nothing overtook the lost segment
        return tally
    placements, times_ns = placements_of(run, receiver), receiver.moments_ns
    levels = np.stack([placement.levels for placement in placements], axis=1)
    at_headers = most_within(receiver.moments, levels, overtaken, came)
    duration_ns = int(times_ns[-1] - times_ns[0])
    steps_ns = times_ns[0] + duration_ns * np.arange(1, 2 * OUTLINE_STEPS, 2) // (2 * OUTLINE_STEPS)
    steps = levels[np.searchsorted(times_ns, steps_ns, "right") - 1]
    for column, (scored, placement) in enumerate(zip(run.schemes, placements, strict=True)):
        peak, headers = placement.peak_buffer_bytes, at_headers[:, column].tolist()
        tally.scores[scored] = Buffering(
            buffered_bytes=weight * placement.buffered_bytes,
            outlines=[
                Outline(weight, peak, headers, duration_ns, steps[:, column], episode.is_shared)
            ],
            shared_peak_bytes=peak,
            wait_byte_ns=weight * placement.wait_byte_ns,
            longest_wait_ns=placement.longest_wait_ns,
        )
    return tally
