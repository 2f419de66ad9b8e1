"""Numbers kept for every live stream, as columns indexed by slot."""

from dataclasses import dataclass, fields
from typing import Generic, TypeVar

import numpy as np

from iscsisync.base.columns import Array

Value = TypeVar("Value", int, Array)


@dataclass(slots=True)
class _Counters(Generic[Value]):
    shift: Value  # as in `Stream`
    highest: Value
    acked: Value  # 0 until an ACK is seen
    settled: Value  # the bytes before this position have been handed on
    segments: Value  # with data, capture duplicates left out
    duplicate_segments: Value
    repeated_segments: Value  # retransmissions of bytes that the capture has already shown
    filling_segments: Value  # first seen after later data: lost or overtaken before the capture
    inferred_segments: Value  # first seen in order, but lost or overtaken after it
    late_bytes: Value  # of those two kinds
    snapped_bytes: Value
    largest_segment: Value
    largest_window: Value  # offered to this stream, unscaled
    quickest_ack_ns: Value  # plus 1; 0 until there is a sample


StreamCounters = _Counters[int]  # one stream's final values
_NAMES = [field.name for field in fields(_Counters)]


class Counters(_Counters[Array]):
    def __init__(self) -> None:
        self._use(np.zeros((len(_NAMES), 64), np.int64))

    def __len__(self) -> int:
        return int(self._columns.shape[1])

    def ensure(self, slots: int) -> None:
        if slots > len(self):
            self._use(np.pad(self._columns, ((0, 0), (0, max(slots, len(self))))))

    def take(self, slots: list[int]) -> list[StreamCounters]:
        """The final values of some streams, whose slots are then clean."""
        taken = [_Counters(*row) for row in self._columns[:, slots].T.tolist()]
        self._columns[:, slots] = 0
        return taken

    def _use(self, columns: Array) -> None:
        self._columns = columns
        for name, column in zip(_NAMES, columns, strict=True):
            setattr(self, name, column)


def add_to(column: Array, slots: Array, amounts: Array | int = 1) -> None:
    np.add.at(column, slots, amounts)


def raise_to(column: Array, slots: Array, values: Array) -> None:
    np.maximum.at(column, slots, values.astype(np.int64, copy=False))
