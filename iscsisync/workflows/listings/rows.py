"""What all listings share: building rows from columns, ordering them, and spooling them."""

import pickle
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.display_filter import DisplayFilter
from iscsisync.diagnosis.warnings import warnings_or_refusal
from iscsisync.pipeline.dissector import Chunk, Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord

T = TypeVar("T")
Row = dict[str, Any]
_ORDERED_FRAMES = 100_000  # a row waits this many frames for earlier rows
_SPOOLED_FROM_BYTES = 4 << 20


class RowBatch(NamedTuple):
    rows: list[Row]
    watermark: int  # the earliest frame of the rows that are yet to come
    last_frame: int  # the last frame that has been read


def rows_from(columns: Mapping[str, Callable[[T], list[Any]]], batch: T) -> list[Row]:
    """Return the rows of a listing, given the function that works out each column of a batch."""
    values = [column(batch) for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def in_order(parts: Iterable[RowBatch]) -> Iterator[list[Row]]:
    held: list[Row] = []
    frame_of = itemgetter("frame")
    for rows, watermark, last_frame in parts:
        held = sorted(held + rows, key=frame_of)
        until = max(watermark, last_frame - _ORDERED_FRAMES)
        count = bisect_left(held, until, key=frame_of)
        yield held[:count]
        del held[:count]


class RowSpool(AbstractContextManager["RowSpool"]):
    """Rows that must wait, kept in a temporary file so that memory stays flat."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOLED_FROM_BYTES)  # noqa: SIM115
        self._parts = 0

    def __exit__(self, *_error: object) -> None:
        self._file.close()

    def __iter__(self) -> Iterator[list[Row]]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._parts))

    @property
    def is_empty(self) -> bool:
        return not self._parts

    def add(self, rows: list[Row]) -> None:
        pickle.dump(rows, self._file)
        self._parts += 1


class Lister:
    """The base class of listings. After the rows have been read, `warnings` is filled in."""

    fields: Sequence[str]  # the keys of each row

    def __init__(self, source: Input, dissector: Dissector) -> None:
        self._source, self._dissector = source, dissector
        self._display_filter = DisplayFilter(source, self._dissector.reader)
        self._has_shown = False  # some bytes lay in the period
        self.warnings: list[WarningMessage] = []

    @property
    def start_time(self) -> float:
        return (self._dissector.reader.first_ns or 0) / 10**9

    def clock(self, time_ns: int) -> datetime:
        return self._display_filter.clock(time_ns)

    def as_shown(self, parts: Iterable[list[Row]]) -> Iterator[list[Row]]:
        """Yield the rows. If capture points were merged, number each frame as in its own file."""
        origins = self._dissector.reader.origins
        for rows in parts:
            if origins.are_own and "frame" in self.fields:
                rows = list(map(origins.in_row, rows))
                if len(origins.names) > 1 and "file" not in self.fields:
                    self.fields = (*self.fields, "file")
            yield rows

    def _note(self, chunk: Chunk) -> None:
        """Record whether any of a chunk's bytes lie in the period."""
        if self._display_filter.has_period and not self._has_shown:
            self._has_shown = self._display_filter.span.holds(chunk.arrivals.time_ns).any()

    def _finish(self, records: list[ConnectionRecord], *, may_be_empty: bool = False) -> None:
        self.warnings = warnings_or_refusal(
            self._source.name, self._dissector, records, may_be_empty=may_be_empty
        )
        if self._display_filter.has_period and not (self._has_shown):
            self.warnings.append(self._display_filter.empty_period())
