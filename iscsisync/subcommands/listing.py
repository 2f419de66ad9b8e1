"""What the subcommands that stream rows share."""

from collections.abc import Iterator

from iscsisync.base.notices import Notice
from iscsisync.dissection import observations
from iscsisync.dissection.dissector import Excerpt
from iscsisync.dissection.inputs import Input
from iscsisync.dissection.records import ConnectionRecord
from iscsisync.dissection.tracer import Pace


class Lister:
    """Reads a capture for its rows; afterwards `warnings` is filled in."""

    def __init__(self, source: Input) -> None:
        self._source = source
        self._records: list[ConnectionRecord] = []
        self._names: dict[int, tuple[str, str]] = {}  # by slot
        self.warnings: list[Notice] = []

    @property
    def start_time(self) -> float:
        return (self._dissector.reader.first_ns or 0) / 10**9

    def _excerpts(self, pace: Pace) -> Iterator[Excerpt]:
        self._dissector = self._source.dissect(pace=pace)
        for excerpt in self._dissector:
            yield excerpt
            self._records += excerpt.ended
            self._names.clear()

    def _finish(self) -> None:
        self.warnings = observations.warnings_of(self._dissector, self._records)
        if not self._records:
            capture = observations.capture_summary(self._dissector)
            raise observations.no_iscsi(self._source.name, capture, self.warnings)

    def _ends(self, slot: int) -> tuple[str, str]:
        if slot not in self._names:
            stream = self._dissector.flows.stream_at(slot)
            self._names[slot] = str(stream.src), str(stream.dst)
        return self._names[slot]
