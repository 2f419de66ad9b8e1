"""Choose how much of the capture to process at a time.

Python code runs once per flow in a batch, so with thousands of flows the batches must grow.
"""

from collections.abc import Callable, Iterator, Sized

from iscsisync.capture.frames import Batch, join_batches
from iscsisync.capture.reader import CaptureReader
from iscsisync.common import limits

_BYTES_PER_FLOW, _MOST_BYTES, _MOST_FRAMES, _ENOUGH_FRAMES = 8 << 10, 30 << 20, 120_000, 80_000
_BYTES_PER_WAIT, _SPARE_BYTES, _EARLY_SPARE_BYTES = 32 << 10, 16 << 20, 66 << 20


def sized_batches(
    reader: CaptureReader, flows: Sized, waiting: Callable[[], int], *, prompt: bool
) -> Iterator[Batch]:
    """Yield batches sized for the number of flows. With `prompt`, yield each as it is read.

    `waiting` counts the flows whose bytes are kept anyway, so that more can be read at once. At the
    start all flows wait together, and little memory is in use yet.
    """
    gathered, size, wanted, read_bytes = [], 0, 0, 0
    for batch in reader:
        gathered.append(batch)
        size += len(batch.buffer)
        frames = sum(len(part.frames) for part in gathered)
        if prompt or 2 * size >= wanted or frames >= _ENOUGH_FRAMES:
            most = size * _MOST_FRAMES // frames  # short frames cost as much as long ones
            batch, gathered, size = join_batches(gathered), [], 0
            yield batch
            read_bytes += int(batch.frames.captured_bytes.sum())
            spare = _EARLY_SPARE_BYTES if read_bytes <= limits.FRAMER_BYTES // 2 else _SPARE_BYTES
            wanted = min(_BYTES_PER_FLOW * len(flows), _MOST_BYTES)
            reader.least_block_bytes = min(wanted + min(_BYTES_PER_WAIT * waiting(), spare), most)
    if gathered:
        yield join_batches(gathered)
