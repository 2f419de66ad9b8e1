"""What the subcommands that stream rows share."""

from iscsisync.base.notices import Notice
from iscsisync.diagnosis.warnings import warnings_or_refusal
from iscsisync.dissection.inputs import Input
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.dissection.tracer import Pace


class Lister:
    """Reads a capture for its rows; afterwards `warnings` is filled in."""

    def __init__(self, source: Input, pace: Pace = Pace.PATIENT) -> None:
        self._source, self._dissector = source, source.dissect(pace=pace)
        self.warnings: list[Notice] = []

    @property
    def start_time(self) -> float:
        return (self._dissector.reader.first_ns or 0) / 10**9

    def _finish(self, records: list[ConnectionRecord], *, may_be_empty: bool = False) -> None:
        self.warnings = warnings_or_refusal(
            self._source.name, self._dissector, records, may_be_empty=may_be_empty
        )
