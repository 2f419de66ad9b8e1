"""All that is known of a path, which is an initiator's address and a portal."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from iscsisync.common.addresses import Endpoint, host_name
from iscsisync.common.codes import Code
from iscsisync.common.events import Event
from iscsisync.diagnosis.series import CommandRows, CommandSeries
from iscsisync.pipeline.records import ConnectionRecord, StreamRecord
from iscsisync.scsi.luns import Lun

Amount = TypeVar("Amount")
LEFT_OPEN = (Code.INTERRUPTED_COMMAND, Code.UNANSWERED_COMMAND)
_IDLE_NS = 5 * 10**9  # a host that sends no command this soon after its login has none to send


class Sums(NamedTuple, Generic[Amount]):
    """Sums over the commands of one LUN or one path; or columns of what each command adds."""

    total_ns: Amount
    loss_ns: Amount
    brief_total_ns: Amount  # the two brief sums leave out the commands that met an outage
    brief_loss_ns: Amount

    delayed_ack_ns: Amount
    hosts_window_ns: Amount  # time spent waiting for room in an open TCP window
    arrays_window_ns: Amount
    further_bursts: Amount  # R2Ts after which the command needed another
    further_burst_bytes: Amount


def _total(sums: Iterable[Sums[float]]) -> Sums[float]:
    nothing = [0.0] * len(Sums._fields)
    return Sums(*map(sum, zip(nothing, *sums, strict=True)))


class LunHistories:
    """The commands of every LUN over time. All paths share it, since one may slow down another."""

    def __init__(self, luns: list[Lun], series: CommandSeries) -> None:
        rows = series.rows()
        self.luns, self.interval_ns = luns, series.interval_ns
        self.rows = rows.sorted_by(rows.lun)
        starts = np.searchsorted(self.rows.lun, np.arange(len(luns) + 1)).tolist()
        self._rows_of = dict(zip(luns, map(slice, starts, starts[1:]), strict=True))

    def of(self, luns: Iterable[Lun]) -> CommandRows:
        return CommandRows.concat([self.rows[self._rows_of[lun]] for lun in luns])


class PathConnection(NamedTuple):
    """One connection of a path."""

    record: ConnectionRecord
    first_served_ns: int | None  # when a command first succeeded on it
    rivals: tuple[int, ...] = ()  # all addresses that take turns at this connection's session

    @property
    def of_use_ns(self) -> int | None:
        """Return when the connection became usable: its first I/O, or its login if it idled."""
        login_ns = next((event.span.since_ns for event in self.record.events.of(Code.LOGIN)), None)
        served_ns = self.first_served_ns
        if served_ns is None and any(self.record.events.of(*LEFT_OPEN)):
            return None
        if login_ns is not None and (served_ns is None or served_ns - login_ns > _IDLE_NS):
            return login_ns
        return None if self.record.login.is_discovery else served_ns


@dataclass(frozen=True, eq=False)
class PathRecord:
    host: int
    portal: Endpoint
    path_connections: Mapping[int, PathConnection]  # keyed by first frame, in order
    luns: Mapping[Lun, Sums[float]]
    events: Mapping[Code, Sequence[Event]]
    histories: LunHistories

    @property
    def host_name(self) -> str:
        return host_name(self.host)

    @cached_property
    def sums(self) -> Sums[float]:
        return _total(self.luns.values())

    @cached_property
    def commands(self) -> CommandRows:
        return self.histories.of(self.luns)

    def commands_to(self, volume: tuple[int, str | None] | None) -> CommandRows:
        """Return the commands to one LUN and target, or all commands if `volume` is None."""
        return self.histories.of(
            lun for lun in self.luns if volume in (None, (lun.number, lun.target))
        )

    @property
    def streams(self) -> list[StreamRecord]:
        return [stream for own in self.path_connections.values() for stream in own.record.streams]

    @cached_property
    def volumes(self) -> dict[tuple[int, str | None], Sums[float]]:
        """Return the sums for each LUN and target. Behind NAT, several hosts share a path."""
        alike = defaultdict(list)
        for lun, sums in self.luns.items():
            alike[lun.number, lun.target].append(sums)
        return {volume: own[0] if len(own) == 1 else _total(own) for volume, own in alike.items()}

    @cached_property
    def targets(self) -> set[str | None]:
        return {lun.target for lun in self.luns}

    def find(self, *codes: Code) -> list[Event]:
        return [event for code in codes for event in self.events.get(code, ())]

    def segments_from(self, sender: int) -> int:
        """Return how many segments with data one end sent, not counting retransmissions."""
        return sum(stream.wire_segments for stream in self.streams if stream.sender == sender)

    def resumed_ns(self, after_frame: int) -> int | None:
        """Return when the first connection that began after a frame became usable, if any."""
        row = bisect_right(self._of_use, after_frame, key=lambda pair: pair[0])
        return self._of_use[row][1] if row < len(self._of_use) else None

    @cached_property
    def _of_use(self) -> list[tuple[int, int]]:
        pairs = (
            (frame, path_connection.of_use_ns)
            for frame, path_connection in self.path_connections.items()
        )
        return [(frame, time_ns) for frame, time_ns in pairs if time_ns is not None]
