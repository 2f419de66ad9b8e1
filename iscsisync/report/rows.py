"""Rows as they come: fixed columns, CSV, JSON lines or one JSON array."""

import json
import pickle
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

from iscsisync.base.period import zone_of
from iscsisync.report.formats import csv_text

Row = dict[str, Any]
_ORDERED_FRAMES = 100_000  # a row waits this long for earlier ones that are held up
_SPOOLED_FROM_BYTES = 4 << 20
_WHEN = "{:>8} {:>10} {:<15}  "


class RowBatch(NamedTuple):
    rows: list[Row]
    horizon: int  # the earliest frame of the rows that are yet to come
    last_frame: int  # that has been read


@dataclass(frozen=True)
class Columns:
    fields: Sequence[str]
    # These three are for what follows the frame and the time.
    # Widths are fixed, because the rows to come are not known when the first are printed.
    line: str
    headers: Sequence[str]
    cells: Callable[[Row], Sequence[object]]


class RowSource(Protocol):
    @property
    def columns(self) -> Columns:
        """Return the layout, which may gain columns in the table as more is read."""

    @property
    def start_time(self) -> float: ...

    def clock(self, time_ns: int) -> datetime: ...


def render(source: RowSource, parts: Iterable[list[Row]], form: str) -> Iterator[str]:
    """Yield the text. None comes before the first rows, so bad input leaves no stray header."""
    shown: Columns | None = None
    for rows in filter(None, parts):
        if not shown or (form == "table" and source.columns is not shown):
            yield _opening(source, form)
        if form == "csv":
            yield csv_text(row.values() for row in rows)
        elif form == "table":
            yield "".join(_lines(source, rows))
        elif form == "jsonl":
            yield "\n".join(map(json.dumps, rows)) + "\n"
        else:
            yield (",\n" if shown else "") + ",\n".join(map(json.dumps, rows))
        shown = source.columns
    if form == "json":
        yield "\n]\n" if shown else "[]\n"
    elif not shown:
        yield _opening(source, form)


def _opening(source: RowSource, form: str) -> str:
    layout, zone = source.columns, zone_of(source.clock(int(source.start_time) * 10**9))
    header = (_WHEN + layout.line).format("frame", "time", f"clock {zone}", *layout.headers) + "\n"
    return {"table": header, "csv": csv_text([layout.fields]), "json": "[\n", "jsonl": ""}[form]


def _lines(source: RowSource, rows: list[Row]) -> Iterator[str]:
    layout, start_time, second, time_of_day = source.columns, source.start_time, -1, ""
    line = _WHEN + layout.line
    for row in rows:
        own_second, micros = divmod(round(row["time"] * 10**6), 10**6)
        if own_second != second:
            second, time_of_day = own_second, f"{source.clock(own_second * 10**9):%H:%M:%S}"
        when = row["frame"] or "-", f"{row['time'] - start_time:.6f}", f"{time_of_day}.{micros:06}"
        cells = ["-" if cell is None else cell for cell in layout.cells(row)]
        yield line.format(*when, *cells).rstrip() + "\n"


def in_order(parts: Iterable[RowBatch]) -> Iterator[list[Row]]:
    held: list[Row] = []
    frame_of = itemgetter("frame")
    for rows, horizon, last_frame in parts:
        held = sorted(held + rows, key=frame_of)
        until = max(horizon, last_frame - _ORDERED_FRAMES)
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
