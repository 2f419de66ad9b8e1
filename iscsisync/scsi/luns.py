"""Give an index to each LUN, as one host reaches it through one portal."""

from typing import NamedTuple

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.columns import Array, each, groups
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.hosts import endpoints
from iscsisync.scsi.units import Unit, unit_of


class Lun(NamedTuple):
    host: int  # the initiator's address
    portal: Endpoint
    target: str | None  # the target's name, if the login shows it
    number: int
    initiator: str | None  # the host's name, if the login shows it


class LunIndex:
    def __init__(self) -> None:
        self.luns: list[Lun] = []
        self.units: list[Unit] = []  # parallel to `luns`
        self._indices: dict[Lun, int] = {}

    def of(self, commands: Commands, chunk: Chunk) -> Array:
        """Return the index in `luns` of each command's LUN."""
        first, group = groups(commands.stream_id, commands.fields["lun"])
        indices = []
        for stream_id, field in each(commands.stream_id[first], commands.fields["lun"][first]):
            connection = chunk.connection_at(stream_id)
            initiator, portal = endpoints(connection)
            said, number = connection.framing.login.said, lun_number(field)
            lun = Lun(initiator.address, portal, said("TargetName"), number, said("InitiatorName"))
            if lun not in self._indices:
                self._indices[lun] = len(self.luns)
                self.luns.append(lun)
                self.units.append(unit_of(connection, number))
            indices.append(self._indices[lun])
        return np.array(indices, np.int32)[group]
