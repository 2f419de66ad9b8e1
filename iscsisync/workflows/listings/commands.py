"""Produce the rows of `commands`, in the order of their frames."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from iscsisync.common.addresses import host_name
from iscsisync.common.columns import Array, distinct
from iscsisync.diagnosis.diagnoser import Diagnoser
from iscsisync.diagnosis.failures import FailureLog
from iscsisync.diagnosis.warnings import arrival_warnings
from iscsisync.iscsi import header as h
from iscsisync.pipeline.inputs import Input
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.hosts import endpoints
from iscsisync.workflows.listings.command_columns import (
    COMMAND_COLUMNS,
    command_rows,
    finalize,
    is_final,
)
from iscsisync.workflows.listings.rows import Lister, Row, RowBatch, RowSpool, in_order


@dataclass(frozen=True)
class CommandChoice:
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
        self._diagnoser = Diagnoser(source)
        super().__init__(source, self._diagnoser.dissector)
        self.has_several_paths = False  # in what has been read so far
        self.hosts: dict[str, str] = {}  # the address in each row's "initiator"

    def rows(self, choice: CommandChoice | None = None) -> Iterator[list[Row]]:
        choice, diagnoser = choice or CommandChoice(), self._diagnoser
        parts = self._parts(choice, diagnoser)
        if choice.slowest is not None:
            best: list[Row] = []
            for part in parts:
                best = sorted(
                    best + part.rows, key=lambda row: (-(row["total_s"] or 0), row["frame"])
                )
                del best[choice.slowest :]
            yield finalize(best, diagnoser.failures)
        elif choice.routine_last:
            yield from _routine_last(_finalized(in_order(parts), diagnoser.failures))
        else:
            yield from _finalized(in_order(parts), diagnoser.failures)

    def _parts(self, choice: CommandChoice, diagnoser: Diagnoser) -> Iterator[RowBatch]:
        for diagnosed in diagnoser:
            shown = self._display_filter.commands(diagnosed, diagnoser.index)
            self._note(diagnosed.chunk)
            if not self.has_several_paths:
                paths = {(lun.host, lun.portal) for lun in diagnoser.index.luns}
                self.has_several_paths = len(paths) > 1
            for stream_id in distinct(diagnosed.tasks.commands.stream_id).tolist():
                initiator = endpoints(diagnosed.chunk.connection_at(stream_id))[h.INITIATOR]
                self.hosts[str(initiator)] = host_name(initiator.address)
            rows = command_rows(diagnosed, choice.rows_of(diagnosed.tasks.commands, shown))
            yield RowBatch(rows, int(diagnosed.tasks.open_since.min()), diagnosed.chunk.last_frame)
        self._finish(diagnoser.records)
        self.warnings += arrival_warnings(diagnoser.records)


def _finalized(parts: Iterable[list[Row]], failures: FailureLog) -> Iterator[list[Row]]:
    """Yield the rows with their final values.

    Whether a failure is routine may depend on later commands. So from the first such row on, the
    rows wait until the whole capture has been read.
    """
    with RowSpool() as waiting:
        for rows in parts:
            if waiting.is_empty and all(map(is_final, rows)):
                yield rows
            else:
                waiting.add(rows)
        yield from (finalize(rows, failures) for rows in waiting)


def _routine_last(parts: Iterable[list[Row]]) -> Iterator[list[Row]]:
    with RowSpool() as routine:
        for rows in parts:
            routine.add([row for row in rows if row["routine"]])
            yield [row for row in rows if not row["routine"]]
        yield from routine
