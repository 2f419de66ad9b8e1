"""Put a file in time order if the files of a ring buffer were joined into it in the wrong order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.segments import hashed
from iscsisync.capture.frames import Batch, join_batches
from iscsisync.capture.merge import Origins
from iscsisync.common.columns import Array, changes, latest_row, previous, running_max

MOST_SORTED_BYTES = 24 << 20  # a file is sorted in memory, so a longer one keeps its order
_STEP_NS = 10**7


def in_time_order(batches: Iterator[Batch], origins: Origins) -> Iterator[Batch]:
    """Yield a file's batches, sorted if both its clock and its sequence numbers step back."""
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        size += len(batch.buffer)
        if size > MOST_SORTED_BYTES:
            break
    else:
        time_ns = np.concatenate([batch.frames.time_ns for batch in held] or [np.zeros(0)])
        if np.any(np.diff(time_ns) < -_STEP_NS):
            held = [_sorted(join_batches(held), origins)]
    while held:
        yield held.pop(0)
    yield from batches


def _sorted(batch: Batch, origins: Origins) -> Batch:
    _, segments = Decoder().decode(batch)
    flow = hashed(*segments.addresses.T, segments.ports)
    as_written, by_time = (
        _out_of_order(flow, segments.seq, np.lexsort((key, flow)))
        for key in (segments.frame, segments.time_ns)
    )
    frames, steps = batch.frames.sorted_by(batch.frames.time_ns), np.diff(batch.frames.time_ns) < 0
    are_interleaved = changes(frames.number - batch.frames.number).sum() > 4 * steps.sum() + 4
    if are_interleaved or 4 * by_time >= as_written:  # then it was the clock that stepped
        return batch
    origins.add(batch.frames.number, frames.number)
    origins.are_own = True
    return Batch(batch.buffer, replace(frames, number=batch.frames.number), batch.has_times)


def _out_of_order(flow: Array, seq: Array, order: Array) -> int:
    """Return how many segments lie below an earlier one of their flow, when read in some order."""
    is_first, seq = changes(flow[order]), seq[order]
    distance = (seq - seq[latest_row(is_first)]).astype(np.int32) + (
        np.cumsum(is_first, dtype=np.int64) << 33
    )
    return int(np.count_nonzero(distance < previous(running_max(distance), 0)))
