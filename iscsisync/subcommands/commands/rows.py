"""The rows, streamed in the order of their frames, and their table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from iscsisync.base import units
from iscsisync.base.columns import Array
from iscsisync.diagnosis.examination import Examination
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.warnings import arrival_warnings
from iscsisync.report.commands import (
    COMMAND_FIELDS,
    command_rows,
    is_settled,
    largest_part,
    settle,
    status_words,
)
from iscsisync.report.rows import Columns, Row, RowBatch, RowSpool, in_order
from iscsisync.scsi.commands import Commands
from iscsisync.subcommands.listing import Lister


@dataclass(frozen=True)
class Choice:
    slowest: int | None = None
    failed: bool = False
    routine_last: bool = False

    def rows_of(self, commands: Commands, shown: Array) -> Array:
        rows = np.flatnonzero(shown & commands.failed if self.failed else shown)
        if self.slowest is not None:
            return rows[np.lexsort((commands.frame[rows], -commands.total_ns[rows]))][
                : self.slowest
            ]
        return rows[np.argsort(commands.frame[rows], kind="stable")]


class CommandLister(Lister):
    _has_several_paths = False

    @property
    def columns(self) -> Columns:
        return _WITH_PATHS if self._has_several_paths else _COLUMNS

    def rows(self, choice: Choice | None = None) -> Iterator[list[Row]]:
        choice, examination = choice or Choice(), Examination(self._dissector)
        parts = self._parts(choice, examination)
        if choice.slowest is not None:
            best: list[Row] = []
            for part in parts:
                best = sorted(
                    best + part.rows, key=lambda row: (-(row["total_s"] or 0), row["frame"])
                )
                del best[choice.slowest :]
            yield settle(best, examination.failures)
        elif choice.routine_last:
            yield from _routine_last(_settled(in_order(parts), examination.failures))
        else:
            yield from _settled(in_order(parts), examination.failures)

    def _parts(self, choice: Choice, examination: Examination) -> Iterator[RowBatch]:
        for examined in examination:
            shown = self._focus.commands(examined, examination.index)
            self._note(examined.excerpt)
            if not self._has_several_paths:
                self._has_several_paths = (
                    len({(lun.host, lun.portal) for lun in examination.index.luns}) > 1
                )
            rows = command_rows(examined, choice.rows_of(examined.tasks.commands, shown))
            yield RowBatch(rows, int(examined.tasks.open_since.min()), examined.excerpt.last_frame)
        self._finish(examination.records)
        self.warnings += arrival_warnings(examination.records)


def _settled(parts: Iterable[list[Row]], failures: FailureLog) -> Iterator[list[Row]]:
    """Yield the rows as they come; but from the first that may be routine, at the capture's end."""
    with RowSpool() as waiting:
        for rows in parts:
            if waiting.is_empty and all(map(is_settled, rows)):
                yield rows
            else:
                waiting.add(rows)
        yield from (settle(rows, failures) for rows in waiting)


def _routine_last(parts: Iterable[list[Row]]) -> Iterator[list[Row]]:
    with RowSpool() as routine:
        for rows in parts:
            routine.add([row for row in rows if row["routine"]])
            yield [row for row in rows if not row["routine"]]
        yield from routine


def _cells(row: Row) -> Sequence[object]:
    total = None
    if row["total_s"] is not None:
        total = ("" if row["total_exact"] else ">") + units.duration(row["total_s"])
    what = (row[name] for name in ("end_frame", "lun", "operation", "lba", "bytes"))
    return *what, total, largest_part(row), status_words(row)


_COLUMNS = Columns(
    COMMAND_FIELDS,
    "{:>8} {:>3}  {:<17} {:>10} {:>8} {:>9}  {:<12} {}",
    ("answer", "LUN", "operation", "LBA", "bytes", "total", "mostly", "status"),
    _cells,
)
_WITH_PATHS = Columns(
    COMMAND_FIELDS,
    "{:<15} {:<21} " + _COLUMNS.line,
    ("host", "portal", *_COLUMNS.headers),
    lambda row: (row["initiator"].rpartition(":")[0], row["target"], *_cells(row)),
)
