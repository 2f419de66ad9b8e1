"""Find the commands that should have been quick, and waited a second or more for one end."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.base.events import FRAMES_KEPT
from iscsisync.diagnosis.waits import Waits
from iscsisync.iscsi import header as h
from iscsisync.scsi import cdb
from iscsisync.scsi.commands import Commands


class Manner(Enum):
    """How an end kept a command waiting."""

    IDLE = auto()
    SHUT_WINDOW = auto()
    SMALL_WINDOW = auto()
    DELAYED_ACK = auto()


@dataclass(eq=False, slots=True)
class Stop:
    """A time in which one end kept commands waiting."""

    end: int  # `header.INITIATOR` or `header.TARGET`
    luns: set[int]
    since_ns: int
    until_ns: int
    frames: list[int]
    commands: int
    unanswered: int
    longest_ns: int  # this and the rest are of the command that waited longest
    operation: str
    read_bytes: int
    manner: Manner

    def merge(self, other: "Stop") -> None:
        self.luns |= other.luns
        self.since_ns = min(self.since_ns, other.since_ns)
        self.until_ns = max(self.until_ns, other.until_ns)
        self.frames = sorted(self.frames + other.frames)[:FRAMES_KEPT]
        self.commands += other.commands
        self.unanswered += other.unanswered
        if other.longest_ns > self.longest_ns:
            self.longest_ns, self.operation = other.longest_ns, other.operation
            self.read_bytes, self.manner = other.read_bytes, other.manner


def stops_among(commands: Commands, waits: Waits, wanted: Array) -> Iterator[tuple[int, Stop]]:
    """Yield the row of each command that waited too long, and a stop for it; the first first."""
    is_long = np.maximum(waits.array, waits.host) >= cdb.QUICK_NS
    rows = np.flatnonzero(is_long & wanted)
    rows = rows[np.argsort(commands.first_ns[rows], kind="stable")]
    commands, waits = commands[rows], waits[rows]
    fields, operations = commands.fields, commands.operation.tolist()
    read_bytes = np.where(fields["flags"] & h.READS, fields["transfer_length"], 0).tolist()
    for at, name in enumerate(commands.operation_names()):
        patience_ns = cdb.patience_ns(operations[at], commands.device[at])
        for end, waited_ns, least_ns in (
            (h.TARGET, int(waits.array[at]), patience_ns),
            (h.INITIATOR, int(waits.host[at]), cdb.QUICK_NS),
        ):
            if waited_ns >= least_ns:
                stop = Stop(
                    end=end,
                    luns={cdb.lun_number(int(fields["lun"][at]))},
                    since_ns=int(commands.first_ns[at]),
                    until_ns=int(commands.end_ns[at]),
                    frames=[int(commands.frame[at])],
                    commands=1,
                    unanswered=int(not commands.has_status[at]),
                    longest_ns=waited_ns,
                    operation=name or "command",
                    read_bytes=read_bytes[at],
                    manner=_manner(waits, at, waited_ns),
                )
                yield int(rows[at]), stop


def _manner(waits: Waits, row: int, waited_ns: int) -> Manner:
    for manner, column in (
        (Manner.SHUT_WINDOW, waits.shut_window),
        (Manner.SMALL_WINDOW, waits.small_window),
        (Manner.DELAYED_ACK, waits.delayed_ack),
    ):
        if 2 * column[row] > waited_ns:
            return manner
    return Manner.IDLE
