"""Produce the rows of `losses`."""

from collections.abc import Iterator

import numpy as np

from iscsisync.common.errors import ParameterError
from iscsisync.common.results import plain
from iscsisync.common.text import count
from iscsisync.diagnosis.warnings import arrival_warnings
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.tcp.analysis.arrivals import order_in_frames
from iscsisync.workflows.listings.rows import Lister, Row
from iscsisync.workflows.losses.log import EpisodeLog, SchemeChoice
from iscsisync.workflows.losses.walk import Walk, walk

_ROWS_AT_ONCE = 4096


class LossLister(Lister):
    """Reads a capture when it is created. `episode` is the number of the episode to explain."""

    def __init__(self, source: Input, choice: SchemeChoice, episode: int | None = None) -> None:
        super().__init__(source, Dissector(source))
        self._choice, self._wanted, self._log = choice, episode, EpisodeLog(choice, episode)
        records = []
        for chunk in self._dissector:
            for stream_id, trace in chunk.traces:
                self._log.add(chunk, stream_id, trace, self._display_filter.span)
            self._log.release(order_in_frames(chunk.final_before))
            records += chunk.ended
            self._note(chunk)
        self._finish(records)
        self.warnings += arrival_warnings(records)
        self.schemes = choice.shown(records)
        self._episodes = episodes = self._log.table()
        self._shown = np.flatnonzero(
            self._display_filter.span.overlaps(episodes.time_ns, episodes.end_ns)
        )

    def rows(self, worst: int | None = None) -> Iterator[list[Row]]:
        """Yield the episodes in the period: all by their start, or only the worst."""
        rows = self._log.worst_first(self._episodes, self._shown)[:worst] if worst else self._shown
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            own = rows[first : first + _ROWS_AT_ONCE]
            yield plain(
                self._log.described(
                    self._episodes, own, self.schemes, self._dissector.reader.origins
                )
            )

    def walk(self) -> Walk | None:
        """Explain the wanted episode, or else the worst in the period if there is one."""
        if self._wanted is None:
            rows = self._log.worst_first(self._episodes, self._shown)[:1].tolist()
        elif self._wanted <= len(self._episodes):
            rows = [self._wanted - 1]
        else:
            found = count(len(self._episodes), "loss episode")
            raise ParameterError(f"there is no episode {self._wanted}: the capture has {found}")
        if not rows:
            return None
        origins = self._dissector.reader.origins
        return walk(self._log, self._episodes, rows[0], self._choice, self.schemes, origins)
