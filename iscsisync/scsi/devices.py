"""What type of device each logical unit is."""

import numpy as np

from iscsisync.base.columns import Array, each, groups
from iscsisync.iscsi import header as h
from iscsisync.scsi import cdb
from iscsisync.scsi.cdb import Device
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.outcomes import Outcome
from iscsisync.scsi.sessions import Link, endpoints
from iscsisync.tcp.positions import connection_of

_TELLING = (cdb.INQUIRY, cdb.READ_CAPACITY_10, cdb.SERVICE_ACTION_IN, *cdb.TAPE_ONLY)


class Devices:
    def __init__(self) -> None:
        self._declared: dict[object, Device] = {}  # by INQUIRY
        self._guessed: dict[object, Device] = {}  # by the commands that it has served

    def types(self, tasks: Tasks, connections: list[Link]) -> Array:
        """Return the type of each command's device, after learning from all the commands."""
        commands = tasks.commands
        first, index = groups(commands.slot, commands.fields["lun"])
        pairs = each(commands.slot[first], commands.fields["lun"][first])
        units = [_unit(connections[connection_of(slot)], lun) for slot, lun in pairs]

        served = (commands.outcome == Outcome.ANSWERED) & ~commands.failed
        rows = np.flatnonzero(served & np.isin(commands.operation, _TELLING))
        rows = rows[np.argsort(commands.frame[rows], kind="stable")]
        for row, unit, whole in zip(
            rows.tolist(), index[rows].tolist(), commands[rows].cdbs(), strict=True
        ):
            if whole and whole[0] == cdb.INQUIRY:
                self._read_inquiry(units[unit], tasks, row)
            elif whole and cdb.is_read_capacity(whole):
                self._guessed[units[unit]] = Device.DISK
            elif whole and whole[0] in cdb.TAPE_ONLY:
                self._guessed.setdefault(units[unit], Device.TAPE)
        known = [self._declared.get(u, self._guessed.get(u, Device.UNKNOWN)) for u in units]
        return np.array(known, np.int8)[index]

    def _read_inquiry(self, unit: object, tasks: Tasks, row: int) -> None:
        if unit in self._declared:
            return
        for member in tasks.members_of(row).tolist():
            data, fields = tasks.pdus.detail[member], tasks.pdus.fields[member]
            is_first = h.opcodes_of(fields) == h.DATA_IN and fields["buffer_offset"] == 0
            if is_first and data and data[0] < Device.OTHER:  # else there is no such unit
                self._declared[unit] = Device.of(data[0])


def _unit(connection: Link, lun: int) -> object:
    """Return a key for a logical unit that lasts over a new login, if there is a login."""
    login = connection.framing.login
    if name := login.said("TargetName"):
        return login.said("InitiatorName"), name, cdb.lun_number(lun)
    return *endpoints(connection), cdb.lun_number(lun)
