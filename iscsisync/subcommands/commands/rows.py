"""The rows, streamed in the order of their frames, and their table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from iscsisync.base import units
from iscsisync.base.columns import Array, groups
from iscsisync.diagnosis.examination import Examination, Examined
from iscsisync.diagnosis.warnings import arrival_warnings
from iscsisync.report.commands import COMMAND_FIELDS, command_rows, largest_part, status_words
from iscsisync.report.rows import Columns, Row, RowBatch, in_order
from iscsisync.scsi.cdb import lun_number
from iscsisync.subcommands.listing import Lister


@dataclass(frozen=True)
class Choice:
    slowest: int | None = None
    failed: bool = False
    luns: tuple[int, ...] = ()

    def rows_of(self, examined: Examined) -> Array:
        commands = examined.tasks.commands
        wanted = examined.in_period & commands.failed if self.failed else examined.in_period.copy()
        if self.luns:
            first, index = groups(commands.fields["lun"])
            luns = commands.fields["lun"][first].tolist()
            wanted &= np.array([lun_number(lun) in self.luns for lun in luns], bool)[index]
        rows = np.flatnonzero(wanted)
        if self.slowest is not None:
            return rows[np.lexsort((commands.frame[rows], -commands.total_ns[rows]))][
                : self.slowest
            ]
        return rows[np.argsort(commands.frame[rows], kind="stable")]


class CommandLister(Lister):
    def rows(self, choice: Choice | None = None) -> Iterator[list[Row]]:
        choice = choice or Choice()
        if choice.slowest is None:
            yield from in_order(self._parts(choice))
            return
        best: list[Row] = []
        for part in self._parts(choice):
            best = sorted(best + part.rows, key=lambda row: (-(row["total_s"] or 0), row["frame"]))
            del best[choice.slowest :]
        yield best

    def _parts(self, choice: Choice) -> Iterator[RowBatch]:
        examination = Examination(self._dissector)
        for examined in examination:
            rows = command_rows(examined, choice.rows_of(examined))
            yield RowBatch(rows, int(examined.tasks.open_since.min()), examined.excerpt.last_frame)
        self._finish(examination.records)
        self.warnings += arrival_warnings(examination.records)


def _cells(row: Row) -> Sequence[object]:
    total = None
    if row["total_s"] is not None:
        total = ("" if row["total_exact"] else ">") + units.duration(row["total_s"])
    what = (row[name] for name in ("end_frame", "lun", "operation", "lba", "bytes"))
    return *what, total, largest_part(row), status_words(row)


COMMANDS = Columns(
    COMMAND_FIELDS,
    "{:>8} {:>10} {:>8} {:>3}  {:<17} {:>10} {:>8} {:>9}  {:<12} {}",
    ("frame", "time", "answer", "LUN", "operation", "LBA", "bytes", "total", "mostly", "status"),
    _cells,
)
