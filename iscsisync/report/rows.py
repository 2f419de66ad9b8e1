"""Rows as they come: fixed columns, CSV, JSON lines or one JSON array."""

import json
import pickle
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

from iscsisync.report.formats import csv_text

Row = dict[str, Any]
_ORDERED_FRAMES = 100_000  # a row waits this long for earlier ones that are held up
_SPOOLED_FROM_BYTES = 4 << 20


class RowBatch(NamedTuple):
    rows: list[Row]
    horizon: int  # the earliest frame of the rows that are yet to come
    last_frame: int  # that has been read


@dataclass(frozen=True)
class Columns:
    fields: Sequence[str]
    # Widths are fixed, because the rows to come are not known when the first are printed.
    line: str
    headers: Sequence[str]
    cells: Callable[[Row], Sequence[object]]  # those after the frame and the time


def render(
    layout: Columns, parts: Iterable[list[Row]], form: str, start_time: Callable[[], float]
) -> Iterator[str]:
    """Yield the text. None comes before the first rows, so bad input leaves no stray header."""
    begun = False
    for rows in filter(None, parts):
        if not begun:
            yield _opening(layout, form)
        if form == "csv":
            yield csv_text(row.values() for row in rows)
        elif form == "table":
            yield "".join([_line(layout, row, start_time()) for row in rows])
        elif form == "jsonl":
            yield "\n".join(map(json.dumps, rows)) + "\n"
        else:
            yield (",\n" if begun else "") + ",\n".join(map(json.dumps, rows))
        begun = True
    if form == "json":
        yield "\n]\n" if begun else "[]\n"
    elif not begun:
        yield _opening(layout, form)


def _opening(layout: Columns, form: str) -> str:
    header = layout.line.format(*layout.headers) + "\n"
    return {"table": header, "csv": csv_text([layout.fields]), "json": "[\n", "jsonl": ""}[form]


def _line(layout: Columns, row: Row, start_time: float) -> str:
    cells = ["-" if cell is None else cell for cell in layout.cells(row)]
    return layout.line.format(row["frame"] or "-", f"{row['time'] - start_time:.6f}", *cells) + "\n"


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
