"""Numbers kept for every live stream, as columns indexed by slot."""

from typing import NamedTuple

import numpy as np

from iscsisync.base.columns import Array


class Tally(NamedTuple):
    """The columns; and one stream's final values."""

    shift: int  # as in `Stream`
    highest: int
    acked: int  # 0 until an ACK is seen
    settled: int  # the bytes before this position are accounted for
    segments: int  # with data, capture duplicates left out
    duplicate_segments: int
    repeated_segments: int  # retransmissions of bytes that the capture has already shown
    filling_segments: int  # first seen after later data: lost or overtaken before the capture point
    inferred_segments: int  # first seen in order, but lost or overtaken after it
    late_bytes: int  # of those two kinds
    snapped_bytes: int
    largest_segment: int
    largest_window: int  # offered to this stream, unscaled
    quickest_ack_ns: int  # plus 1; 0 until there is a sample


class Tallies:
    def __init__(self) -> None:
        self._columns = np.zeros((len(Tally._fields), 64), np.int64)

    def __len__(self) -> int:
        return int(self._columns.shape[1])

    def __getitem__(self, name: str) -> Array:
        return np.asarray(self._columns[Tally._fields.index(name)])

    def ensure(self, slots: int) -> None:
        if slots > len(self):
            self._columns = np.pad(self._columns, ((0, 0), (0, max(slots, len(self)))))

    def add(self, name: str, slots: Array, amounts: Array | int = 1) -> None:
        np.add.at(self[name], slots, amounts)

    def raise_to(self, name: str, slots: Array, values: Array) -> None:
        np.maximum.at(self[name], slots, values.astype(np.int64, copy=False))

    def take(self, slots: list[int]) -> list[Tally]:
        """The final values of some streams, whose slots are then clean."""
        tallies = [Tally(*row) for row in self._columns[:, slots].T.tolist()]
        self._columns[:, slots] = 0
        return tallies
