"""Profile each volume's I/O: its sizes, and how much of it is sequential or aligned."""

from collections import Counter, defaultdict

import numpy as np

from iscsisync.common.columns import Array, Table, each, groups, grown, taken
from iscsisync.diagnosis.diagnoser import DiagnosedChunk
from iscsisync.scsi.cdb import block_ranges

_RECENT, _ALIGNMENT_BYTES = 32, 4096
_MOST_WAITING = 1 << 16  # the most accesses that wait for an earlier open command


class _Accesses(Table):
    volume: Array
    frame: Array
    start: Array  # `start` and `end` count blocks
    end: Array


class Profiles:
    """Counts by volume. `placed` counts the reads and writes whose blocks are known."""

    def __init__(self) -> None:
        self.sizes: defaultdict[int, Counter[int]] = defaultdict(Counter)
        self.placed = self.aligned = self.sequential = np.zeros(0, np.int64)
        self._waiting = self._recent = _Accesses.empty()

    def add(self, diagnosed: DiagnosedChunk, wanted: Array, volumes: Array, count: int) -> None:
        """Add a chunk's commands. `volumes` has each command's volume number, below `count`."""
        commands = diagnosed.tasks.commands
        rows = np.flatnonzero(wanted & (diagnosed.reads | diagnosed.writes))
        size, volume = commands.fields["transfer_length"][rows].astype(np.int64), volumes[rows]
        first, group = groups(volume, size)
        for number, own_size, times in each(volume[first], size[first], np.bincount(group)):
            self.sizes[number][own_size] += times
        start, blocks = block_ranges(taken(commands.raw, rows))
        is_placed = (blocks > 0) & commands.are_for_disks[rows] & (commands.unseen[rows] == 0)
        # Protection information travels beside a block, and takes no room on the disk.
        block_bytes = size // blocks.clip(min=1) & -512
        is_aligned = is_placed & (start % _ALIGNMENT_BYTES * block_bytes % _ALIGNMENT_BYTES == 0)
        self.placed = grown(self.placed, count) + np.bincount(volume[is_placed], minlength=count)
        self.aligned = grown(self.aligned, count) + np.bincount(volume[is_aligned], minlength=count)
        self.sequential = grown(self.sequential, count)
        new = _Accesses(volume, commands.frame[rows], start, start + blocks)[is_placed]
        self._waiting = _Accesses.concat([self._waiting, new])
        self.finalize(int(diagnosed.tasks.open_since.min()))

    def finalize(self, watermark: int) -> None:
        """Classify the accesses issued before a frame. No earlier access may be added later."""
        waiting = self._waiting
        if len(waiting) > _MOST_WAITING:
            watermark = max(watermark, int(np.median(waiting.frame)))
        self._waiting, due = waiting[waiting.frame >= watermark], waiting[waiting.frame < watermark]
        both = _Accesses.concat([self._recent, due.sorted_by(due.frame)])
        order = np.argsort(both.volume, kind="stable")
        both, follows = both[order], np.zeros(len(order), bool)
        for back in range(1, min(_RECENT + 1, len(order))):
            follows[back:] |= (both.start[back:] == both.end[:-back]) & (
                both.volume[back:] == both.volume[:-back]
            )
        is_new = order >= len(self._recent)
        self.sequential += np.bincount(
            both.volume[follows & is_new], minlength=len(self.sequential)
        )
        later = np.searchsorted(both.volume, both.volume, "right") - np.arange(len(both))
        self._recent = both[later <= _RECENT]
