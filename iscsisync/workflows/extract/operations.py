"""Commands that read or changed blocks, and what is certain about the order of two of them."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from iscsisync.common.events import Moment
from iscsisync.iscsi.header import HEAD_OF_QUEUE, ORDERED
from iscsisync.scsi.answers import Sign
from iscsisync.scsi.cdb import Access
from iscsisync.scsi.task import is_after


class Part(NamedTuple):
    offset: int
    spooled: int  # where its bytes are in the spool
    size: int


class Completion(Enum):
    DONE = auto()
    NOT_YET = auto()  # the capture ends before its status
    UNCERTAIN = auto()  # the command may have been done wholly, partly or not at all


@dataclass(frozen=True, slots=True)
class Sequencing:
    """The sequence numbers and stream positions that order a command on its connection."""

    connection: int  # the connection's first frame
    attribute: int
    cmd_sn: int
    exp_stat_sn: int
    asked_at: int  # the position of the first R2T, if no data was sent before it; else 0
    stat_sn: int | None = None  # this field and the next two describe the status
    exp_cmd_sn: int = 0
    status_at: int = 0


@dataclass(slots=True, eq=False)
class Operation:
    access: Access
    result: Completion
    began: Moment
    over: Moment  # from when the target is certainly done with the command
    numbers: Sequencing | None = None
    length: int = 0  # the bytes that the target needed or had for the command
    moved: int = 0  # the bytes that the target really took or sent
    parts: list[Part] = field(default_factory=list)

    @property
    def last_frame(self) -> int:
        """Return the later of its first and last frames. A mirror may show the answer first."""
        return max(self.began.frame, self.over.frame)

    def precedes(self, later: "Operation", skew_ns: int) -> bool:
        """Return whether this command certainly took effect before the other."""
        own, other = self.numbers, later.numbers
        if not (own and other and own.connection == other.connection and own.stat_sn is not None):
            clear = not skew_ns or later.began.time_ns - self.over.time_ns >= skew_ns
            return self.over.frame < later.began.frame and clear
        in_turn = ORDERED in (own.attribute, other.attribute) and other.attribute != HEAD_OF_QUEUE
        not_yet_sent = is_after(own.exp_cmd_sn, own.cmd_sn) and not is_after(
            own.exp_cmd_sn, other.cmd_sn
        )
        return (
            not_yet_sent
            or is_after(other.exp_stat_sn, own.stat_sn)
            or other.asked_at > own.status_at
            or (in_turn and is_after(other.cmd_sn, own.cmd_sn))
        )


class LeftOut(NamedTuple):
    reason: str
    frame: int
    bytes: int


class Capacity(NamedTuple):
    blocks: int | None  # None if the target did not say how many
    block_bytes: int  # 0 if the target said only that the capacity has changed
    unmapped_reads_zero: bool


class Reading(NamedTuple):
    """What the answer to one command said of the volume."""

    command: Operation
    identifier: str | None = None  # from VPD page 0x83
    capacity: Capacity | None = None

    @property
    def frame(self) -> int:
        return self.command.began.frame


class Report(NamedTuple):
    command: Operation
    sign: Sign


@dataclass(eq=False)
class Attachment:
    """One LUN, as one connection reaches it."""

    lun: int = 0
    opened: int = 0  # the connection's first frame
    name: str = ""  # the target's name; with no login, the two endpoints
    portal: str = ""  # the target's address
    initiator: str | None = None  # the initiator's name; None if the capture lacks the login
    operations: list[Operation] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    served: list[Operation] = field(default_factory=list)  # commands that met no unit attention
    is_disk: bool = False  # shown by something other than a six-byte command
    may_be_tape: bool = True  # all its reads and writes fit a tape in fixed-block mode
