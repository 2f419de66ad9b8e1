"""The batch of frames that the reader of every file format yields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.common.columns import Array, Table

# A buffer runs on this far past its last frame, so that a fixed-size header can be read at any
# offset inside a frame first and checked against the frame's length afterwards.
SLACK_BYTES = 128
HEAD_BYTES = 66  # Ethernet, IPv4, and TCP with timestamps
POINT = 1 << 16
UNKNOWN_LINK = -1  # a medium that has no pcap link type


class Frames(Table):
    number: Array  # as Wireshark counts, from 1
    time_ns: Array
    link_type: Array
    interface: Array  # plus POINT times the capture point, where there are several
    offset: Array  # in the batch's buffer
    captured_bytes: Array
    wire_bytes: Array

    def without_fcs(self, fcs_bytes: Array | int) -> "Frames":
        if not np.count_nonzero(fcs_bytes):
            return self
        wire = np.maximum(self.wire_bytes - fcs_bytes, 0)
        return replace(self, wire_bytes=wire, captured_bytes=np.minimum(self.captured_bytes, wire))


@dataclass(eq=False, slots=True)
class Batch:
    buffer: Array
    frames: Frames
    has_times: bool = True  # False if some frames have no timestamp of their own
    heads: Array | None = None  # each frame's first `HEAD_BYTES`, if the reader has read them


class DamageError(Exception):
    """A file cannot be read past `offset`. All frames before it have been yielded."""

    def __init__(self, offset: int, cause: str, *, truncated: bool = False) -> None:
        super().__init__(cause)
        self.offset = offset
        self.truncated = truncated


def join_batches(batches: Sequence[Batch]) -> Batch:
    """Return one batch that holds the frames of several. No batch may be empty."""
    if len(batches) == 1:
        return batches[0]
    spans, tables, size = [], [], 0
    for batch in batches:
        frames = batch.frames
        first = int(frames.offset.min())
        spans.append(batch.buffer[first : (frames.offset + frames.captured_bytes).max()])
        tables.append(replace(frames, offset=frames.offset - first + size))
        size += len(spans[-1])
    return Batch(np.concatenate([*spans, np.zeros(SLACK_BYTES, np.uint8)]), Frames.concat(tables))
