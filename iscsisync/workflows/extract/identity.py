"""Collect what commands' answers say about the volume behind a LUN, and whether they agree."""

from collections.abc import Iterable

from iscsisync.scsi.answers import Sign, change_in
from iscsisync.scsi.data import said_by
from iscsisync.scsi.status import Sense
from iscsisync.workflows.extract.operations import Attachment, Capacity, Operation, Reading, Report


def note_sense(path: Attachment, command: Operation, sense: Sense | None) -> None:
    """Note what the sense data of a refusal, or of an Async Message, says of the volume."""
    change = change_in(sense)
    if change is Sign.SIZE:
        path.readings.append(Reading(command, capacity=Capacity(None, 0, False)))
    elif change:
        path.reports.append(Report(command, change))


def note_answer(
    path: Attachment, siblings: Iterable[Attachment], command: Operation, asked: bytes, got: bytes
) -> None:
    """Record what a successful command returned. `siblings` are all the connection's LUNs."""
    said = said_by(asked, got)
    if said.capacity:
        path.readings.append(Reading(command, capacity=Capacity(*said.capacity)))
    elif said.identifier:
        path.readings.append(Reading(command, said.identifier))
    elif said.is_absent:
        path.reports.append(Report(command, Sign.ABSENCE))
    elif said.luns is not None:
        for sibling in siblings:
            if sibling.lun not in said.luns:
                sibling.reports.append(Report(command, Sign.ABSENCE))


class VolumeDescription:
    """What some readings say about a volume, when added in the order of the capture."""

    def __init__(self, readings: Iterable[Reading] = ()) -> None:
        self.identifier: str | None = None
        self.block_bytes = 0
        self.sizes: set[int] = set()  # every capacity that was read, in blocks
        self.unmapped_reads_zero = False
        self.was_resized = False
        self.is_consistent = True
        self._latest_size: int | None = None
        for reading in sorted(readings, key=lambda reading: reading.frame):
            self.add(reading)

    @property
    def blocks(self) -> int | None:
        """Return the volume's largest capacity in blocks, or None if it may now be larger."""
        return max(self.sizes) if self._latest_size else None

    def add(self, reading: Reading) -> None:
        if self.is_contradicted_by(reading):
            self.is_consistent = False
        self.identifier = reading.identifier or self.identifier
        if reading.capacity is None:
            return
        blocks, block_bytes, reads_zero = reading.capacity
        self.block_bytes = block_bytes or self.block_bytes
        self.unmapped_reads_zero |= reads_zero
        if blocks:
            self.sizes.add(blocks)
        if not block_bytes:
            self.was_resized = True
        self._latest_size = blocks

    def is_contradicted_by(self, later: Reading) -> bool:
        """Return whether a reading is of another volume. A volume may grow, but not shrink."""
        if later.capacity is None:
            return self.identifier not in (None, later.identifier)
        blocks, block_bytes, _ = later.capacity
        if block_bytes and self.block_bytes not in (0, block_bytes):
            return True
        return bool(blocks and self._latest_size and blocks < self._latest_size)

    def differs_in_size(self, other: "VolumeDescription") -> bool:
        """Return whether the two never had the same size, and neither reported a resize."""
        if len({self.block_bytes, other.block_bytes} - {0}) > 1:
            return True
        if self.was_resized or other.was_resized:
            return False
        return bool(self.sizes and other.sizes) and self.sizes.isdisjoint(other.sizes)
