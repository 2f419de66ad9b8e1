"""Number the LUNs, each as one host reaches it through one portal."""

from typing import NamedTuple

import numpy as np

from iscsisync.base.addresses import Endpoint
from iscsisync.base.columns import Array, each, groups
from iscsisync.dissection.dissector import Excerpt
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.sessions import endpoints


class Lun(NamedTuple):
    host: int  # the initiator's address
    portal: Endpoint
    target: str | None  # its name, if the login shows it
    number: int


class LunIndex:
    def __init__(self) -> None:
        self.luns: list[Lun] = []
        self._indices: dict[Lun, int] = {}

    def of(self, commands: Commands, excerpt: Excerpt) -> Array:
        """Return the place in `luns` of each command's LUN."""
        first, group = groups(commands.slot, commands.fields["lun"])
        indices = []
        for slot, field in each(commands.slot[first], commands.fields["lun"][first]):
            connection = excerpt.connection_at(slot)
            initiator, portal = endpoints(connection)
            name = connection.framing.login.said("TargetName")
            lun = Lun(initiator.address, portal, name, lun_number(field))
            if lun not in self._indices:
                self._indices[lun] = len(self.luns)
                self.luns.append(lun)
            indices.append(self._indices[lun])
        return np.array(indices, np.int32)[group]
