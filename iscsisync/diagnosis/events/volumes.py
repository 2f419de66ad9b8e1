"""Log the LUNs that changed to another volume while a host wrote, and empty LUN lists."""

from itertools import pairwise

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, each, grown
from iscsisync.common.events import Kind
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.luns import LunIndex
from iscsisync.scsi.units import Unit, Units
from iscsisync.tcp.counters import lower_to, raise_to


class VolumeLog:
    def __init__(self, index: LunIndex, units: Units) -> None:
        self._index, self._units = index, units
        self._first_write = self._last_write = np.zeros(0, np.int64)  # frames, by LUN; 0 for none

    def add(self, commands: Commands, luns: Array, writes: Array) -> None:
        size = len(self._index.luns)
        self._first_write = grown(self._first_write, size)
        self._last_write = grown(self._last_write, size)
        lower_to(self._first_write, luns[writes], commands.frame[writes] - 1)
        raise_to(self._last_write, luns[writes], commands.frame[writes])

    def finish(self) -> None:
        written: dict[Unit, list[int]] = {}  # the frames of the first and last writes on each path
        for unit, frames in zip(
            self._index.units, each(self._first_write, self._last_write), strict=True
        ):
            written.setdefault(unit, []).extend(filter(None, frames))
        for unit, history in self._units.histories.items():
            # Linux's target lists a LUN 0 that does not exist, if it has no other LUN for the host.
            if history.is_absent and history.alone_since:
                history.alone_since.events.add(Kind(Code.NO_LUNS), history.alone_since.at)
            writes = written.get(unit)
            for old, new in pairwise(history.volumes):
                if writes and min(writes) < new.at.frame < max(writes):
                    names = (answer.identifier.partition(" ")[0] for answer in (old, new))
                    said = "its identifier was {} and is now {}".format(*names)
                    new.events.add(Kind(Code.VOLUME_CHANGED, said, lun=unit.lun), new.at)
