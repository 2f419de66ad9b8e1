"""Which volume each LUN leads to at a given time, and what type of device that is.

A volume is its identifier, or else its target's name and its LUN. A number alone names nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, each, groups
from iscsisync.common.events import EventLog, Kind, Moment
from iscsisync.iscsi import header as h
from iscsisync.scsi import cdb
from iscsisync.scsi.cdb import Device
from iscsisync.scsi.commands import Tasks
from iscsisync.scsi.data import Said, said_by
from iscsisync.scsi.hosts import Host, IscsiConnection, endpoints, host_of
from iscsisync.tcp.positions import connection_of

_DESCRIBING = (
    cdb.INQUIRY,
    cdb.REPORT_LUNS,
    cdb.READ_CAPACITY_10,
    cdb.SERVICE_ACTION_IN,
    *cdb.TAPE_ONLY,
)


class Unit(NamedTuple):
    """One host's LUN of one target, over all its paths and logins."""

    host: Host
    # the target's name, or the connection's ends if no login
    target: str | tuple[Endpoint, Endpoint]
    lun: int


class UnitAnswer(NamedTuple):
    """An answer that described a unit."""

    at: Moment
    events: EventLog  # the log of the answer's connection
    identifier: str = ""


@dataclass(eq=False, slots=True)
class UnitHistory:
    """The device types and volumes that a unit has had."""

    devices: list[tuple[int, Device]] = field(default_factory=list)  # each with its first frame
    guessed: Device = Device.UNKNOWN  # from the commands served, if there is no INQUIRY
    volumes: list[UnitAnswer] = field(default_factory=list)  # one entry per change of identifier
    is_absent: bool = False  # according to the latest INQUIRY
    alone_since: UnitAnswer | None = None  # REPORT LUNS has listed no other LUN since then

    @property
    def identifier(self) -> str | None:
        return self.volumes[-1].identifier if self.volumes else None


def unit_of(connection: IscsiConnection, lun: int) -> Unit:
    login, ends = connection.framing.login, endpoints(connection)
    return Unit(host_of(login, ends[0].address), login.said("TargetName") or ends, lun)


def descriptions(tasks: Tasks) -> Iterator[tuple[int, bytes, Said, Moment]]:
    """Yield the row, CDB, meaning and time of each answer that describes a unit, in order."""
    commands, pdus = tasks.commands, tasks.pdus
    rows = np.flatnonzero(commands.succeeded & np.isin(commands.operation, _DESCRIBING))
    rows = rows[np.argsort(commands.frame[rows], kind="stable")]
    first = np.searchsorted(tasks.owner, rows) + 1
    data = tasks.rows[first.clip(max=len(tasks.rows) - 1)]
    is_data = (pdus.opcode[data] == h.DATA_IN) & (pdus.fields["buffer_offset"][data] == 0)
    columns = rows, is_data, pdus.detail[data], pdus.frame[data], pdus.time_ns[data]
    for (row, has_data, detail, *at), whole in zip(
        each(*columns), commands[rows].cdbs(), strict=True
    ):
        if whole:
            yield row, whole, said_by(whole, (has_data and detail) or b""), Moment(*at)


class Units:
    def __init__(self) -> None:
        self.histories: dict[Unit, UnitHistory] = {}

    def identifier(self, unit: Unit) -> str | None:
        """Return the volume identifier (VPD page 0x83) that a unit reported last."""
        return self.histories.get(unit, _UNKNOWN).identifier

    def may_be_one_volume(self, first: Unit, other: Unit) -> bool:
        """Return whether two units may be the same host's paths to the same volume."""
        if isinstance(first.host, str) and isinstance(other.host, str) and first.host != other.host:
            return False
        identifiers = self.identifier(first), self.identifier(other)
        if all(identifiers):
            return identifiers[0] == identifiers[1]
        are_named = isinstance(first.target, str) and isinstance(other.target, str)
        return first.lun == other.lun and (first.target == other.target or not are_named)

    def learn(self, tasks: Tasks, connections: list[IscsiConnection]) -> Array:
        """Return the type of each command's device, after learning from all the commands."""
        commands = tasks.commands
        first, index = groups(commands.stream_id, commands.fields["lun"])
        links = [
            connections[number] for number in connection_of(commands.stream_id[first]).tolist()
        ]
        luns = map(cdb.lun_number, commands.fields["lun"][first].tolist())
        units = list(map(unit_of, links, luns))
        for row, whole, said, at in descriptions(tasks):
            self._take(
                units[index[row]],
                whole,
                said,
                UnitAnswer(at, links[index[row]].events),
                int(commands.frame[row]),
            )

        histories = [self.histories.get(unit, _UNKNOWN) for unit in units]
        devices = np.array(
            [
                history.devices[0][1] if history.devices else history.guessed
                for history in histories
            ],
            np.int8,
        )[index]
        for number, history in enumerate(histories):
            for frame, device in history.devices[1:]:
                devices[(index == number) & (commands.frame >= frame)] = device
        return np.asarray(devices)

    def _take(self, unit: Unit, asked: bytes, said: Said, answer: UnitAnswer, frame: int) -> None:
        if said.luns is not None:
            if not said.luns:
                answer.events.add(Kind(Code.NO_LUNS), answer.at)
            first = self._history(unit._replace(lun=0))
            first.alone_since = (first.alone_since or answer) if said.luns == {0} else None
            return
        history = self._history(unit)
        if asked[0] == cdb.INQUIRY:
            history.is_absent = said.is_absent
        if said.device is not None and said.device not in (
            device for _, device in history.devices[-1:]
        ):
            history.devices.append((frame, said.device))
        if said.identifier and said.identifier != history.identifier:
            history.volumes.append(answer._replace(identifier=said.identifier))
        if cdb.is_read_capacity(asked):
            history.guessed = Device.DISK
        elif asked[0] in cdb.TAPE_ONLY and history.guessed is Device.UNKNOWN:
            history.guessed = Device.TAPE

    def _history(self, unit: Unit) -> UnitHistory:
        if unit not in self.histories:
            self.histories[unit] = UnitHistory()
        return self.histories[unit]


_UNKNOWN = UnitHistory()
