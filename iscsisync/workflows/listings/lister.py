"""What the subcommands that stream rows share."""

from collections.abc import Sequence
from datetime import datetime

from iscsisync.common.warnings import Notice
from iscsisync.diagnosis.display_filter import Focus
from iscsisync.diagnosis.warnings import warnings_or_refusal
from iscsisync.pipeline.dissector import Excerpt
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.pipeline.tracer import Pace


class Lister:
    """Reads a capture for its rows; afterwards `warnings` is filled in."""

    fields: Sequence[str]  # the keys of each row

    def __init__(self, source: Input, pace: Pace = Pace.PATIENT) -> None:
        self._source, self._dissector = source, source.dissect(pace=pace)
        self._focus = Focus(source, self._dissector.reader)
        self._has_shown = False  # something lay in the period
        self.warnings: list[Notice] = []

    @property
    def start_time(self) -> float:
        return (self._dissector.reader.first_ns or 0) / 10**9

    def clock(self, time_ns: int) -> datetime:
        return self._focus.clock(time_ns)

    def _note(self, excerpt: Excerpt) -> None:
        """Note whether any of an excerpt's bytes lie in the period."""
        if self._focus.has_period and not self._has_shown:
            self._has_shown = self._focus.span.holds(excerpt.arrivals.time_ns).any()

    def _finish(self, records: list[ConnectionRecord], *, may_be_empty: bool = False) -> None:
        self.warnings = warnings_or_refusal(
            self._source.name, self._dissector, records, may_be_empty=may_be_empty
        )
        if self._focus.has_period and not (self._has_shown):
            self.warnings.append(self._focus.empty_period())
