"""Merge several files into one capture, in time order."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iscsisync.capture.formats.source import BLOCK_BYTES
from iscsisync.capture.frames import Batch, join_batches
from iscsisync.common.columns import NEVER, Array, changes, following, running_max

_NUMBER_BITS = 40  # during a merge, the higher bits of a frame number hold its file's index


class Origins:
    """Maps each merged frame number back to its file and its number in that file."""

    def __init__(self) -> None:
        self.names: list[str] = []
        # Whether reports give each frame's number in its own file. They do if the merged numbers
        # are not those that `mergecap` would give.
        self.are_own = False
        self._first_frames: list[int] = []  # the first frame of each entry in `_runs`
        self._last_frames: list[int] = []
        # Where each run of frames begins, and the difference between its own and merged numbers.
        self._runs: list[tuple[Array, Array]] = []

    def add(self, merged: Array, own: Array) -> None:
        first = changes(own - merged)
        self._first_frames.append(int(merged[0]))
        self._last_frames.append(int(merged[-1]))
        self._runs.append((merged[first], (own - merged)[first]))

    def of(self, frame: int) -> tuple[str, int] | None:
        """Return a frame's file, and its number there; None unless there are several files."""
        if len(self.names) < 2 or frame < 1:
            return None
        file, own = self._locate(frame)
        return self.names[file], own

    def shown(self, frame: int) -> int:
        """Return the number under which a frame is reported."""
        return self._locate(frame)[1] if self.are_own and frame > 0 else frame

    def in_row(self, row: dict[str, Any]) -> dict[str, Any]:
        """Return a listing's row with its frames numbered as in their file, which it names."""
        if not self.are_own:
            return row
        shown = {
            key: self.shown(value) if key.endswith("frame") and value else value
            for key, value in row.items()
        }
        origin = self.of(row.get("frame") or 0)
        return shown | {"file": origin and origin[0]} if len(self.names) > 1 else shown

    def all_shown(self, frames: Sequence[int]) -> list[int]:
        """Return the frame numbers to report: those that lie in the same file as the first."""
        if not (self.are_own and frames):
            return list(frames)
        places = [self._locate(frame) for frame in frames]
        return sorted(own for file, own in places if file == places[0][0])

    def all_merged(self, own: int) -> list[int]:
        """Return the merged frame numbers so far that are reported as `own`: one per file."""
        if not self.are_own:
            return [own]
        found = []
        for (begins, distances), end in zip(self._runs, self._last_frames, strict=True):
            merged = ((begins + distances) >> _NUMBER_BITS << _NUMBER_BITS) + own - distances
            found += merged[(begins <= merged) & (merged < following(begins, end + 1))].tolist()
        return found

    def _locate(self, frame: int) -> tuple[int, int]:
        begins, distances = self._runs[bisect_right(self._first_frames, frame) - 1]
        own = frame + int(distances[np.searchsorted(begins, frame, "right") - 1])
        return own >> _NUMBER_BITS, own & (1 << _NUMBER_BITS) - 1


@dataclass(eq=False, slots=True)
class _OpenFile:
    index: int
    batches: Iterator[Batch]
    batch: Batch | None = None
    clock: Array | None = None  # never runs backwards, so a file keeps its own order
    reached_ns: int = 0
    next_ns: int = 0

    def refill(self) -> bool:
        if self.batch is None or not len(self.batch.frames):
            self.batch = next(self.batches, None)
            if self.batch is None:
                return False
            self.batch.frames.number = self.batch.frames.number + (self.index << _NUMBER_BITS)
            self.clock = running_max(self.batch.frames.time_ns).clip(min=self.reached_ns)
            self.next_ns, self.reached_ns = self.clock[[0, -1]].tolist()
        return True

    def take(self, until_ns: int) -> tuple[Batch, Array]:
        assert self.batch is not None and self.clock is not None
        count = int(np.searchsorted(self.clock, until_ns, "right"))
        taken = Batch(self.batch.buffer, self.batch.frames[:count]), self.clock[:count]
        self.batch = Batch(self.batch.buffer, self.batch.frames[count:])
        self.clock = self.clock[count:]
        self.next_ns = int(self.clock[0]) if len(self.clock) else NEVER
        return taken


def merge(files: Sequence[tuple[int, Iterator[Batch]]], origins: Origins) -> Iterator[Batch]:
    """Merge (first time, batches) pairs, sorted by that time, and number the frames anew.

    A file is only read from once the merge reaches its first packet, so thousands of ring-buffer
    files need no more than one or two open at a time.
    """
    count, size, gathered = 0, 0, []
    for batch in _in_order(files):
        number = np.arange(count + 1, count + 1 + len(batch.frames), dtype=np.int64)
        origins.add(number, batch.frames.number)
        gathered.append(Batch(batch.buffer, replace(batch.frames, number=number)))
        count += len(number)
        size += int(batch.frames.captured_bytes.sum())
        if size >= BLOCK_BYTES // 2 or len(gathered) >= 64:
            joined = join_batches(gathered)
            frames = joined.frames
            # Frames with one timestamp stay in one batch, so that they can still be put in order.
            cut = int(np.flatnonzero(changes(frames.time_ns))[-1])
            if not cut and size >= 4 * BLOCK_BYTES:
                cut = len(frames)
            if cut:
                yield Batch(joined.buffer, frames[:cut])
            size = int(frames.captured_bytes[cut:].sum())
            gathered = [Batch(joined.buffer, frames[cut:])] if cut < len(frames) else []
    if gathered:
        yield join_batches(gathered)


def _in_order(files: Sequence[tuple[int, Iterator[Batch]]]) -> Iterator[Batch]:
    waiting, opened = list(reversed(files)), list[_OpenFile]()
    while True:
        opened = [file for file in opened if file.refill()]
        until_ns = min((file.reached_ns for file in opened), default=NEVER)
        if waiting and waiting[-1][0] < until_ns:
            opened.append(_OpenFile(len(files) - len(waiting), waiting.pop()[1]))
            continue
        if not opened:
            return
        # Among equal times the earlier file goes first, even if it has more of them to read.
        slowest = next(i for i, file in enumerate(opened) if file.reached_ns == until_ns)
        due = ((file, until_ns - 1 if i > slowest else until_ns) for i, file in enumerate(opened))
        parts = [file.take(end_ns) for file, end_ns in due if file.next_ns <= end_ns]
        batch = join_batches([part for part, _ in parts])
        yield Batch(batch.buffer, batch.frames.sorted_by(np.concatenate([c for _, c in parts])))
