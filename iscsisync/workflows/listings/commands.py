"""The rows, streamed in the order of their frames, and their table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.columns import Array, distinct
from iscsisync.diagnosis.diagnoser import Examination
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.warnings import arrival_warnings
from iscsisync.iscsi import header as h
from iscsisync.pipeline.inputs import Input
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.hosts import endpoints
from iscsisync.workflows.listings.command_columns import (
    COMMAND_COLUMNS,
    command_rows,
    is_settled,
    settle,
)
from iscsisync.workflows.listings.rows import Lister, Row, RowBatch, RowSpool, in_order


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
    fields = tuple(COMMAND_COLUMNS)

    def __init__(self, source: Input) -> None:
        self._examination = Examination(source)
        super().__init__(source, self._examination.dissector)
        self.has_several_paths = False  # in what has been read so far
        self.hosts: dict[str, str] = {}  # the address in each row's "initiator"

    def rows(self, choice: Choice | None = None) -> Iterator[list[Row]]:
        choice, examination = choice or Choice(), self._examination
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
            if not self.has_several_paths:
                paths = {(lun.host, lun.portal) for lun in examination.index.luns}
                self.has_several_paths = len(paths) > 1
            for slot in distinct(examined.tasks.commands.slot).tolist():
                initiator = endpoints(examined.excerpt.connection_at(slot))[h.INITIATOR]
                self.hosts[str(initiator)] = host_name(initiator.address)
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
