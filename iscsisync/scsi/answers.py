"""The meaning of each bad status that a target can answer. CONTRIBUTING.md says how to add one.

The first row of `ANSWERS` that fits is used. The names of sense codes are in `sense_words.txt`.
"""

from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from iscsisync.scsi import status as s
from iscsisync.scsi.cdb import Device


class Standing(Enum):
    ROUTINE = auto()
    PASSING = auto()  # routine, unless it persists while the LUN does no work on this path
    ELSEWHERE = auto()  # like PASSING, but work on any of the host's paths to the volume counts
    THROTTLE = auto()  # like PASSING, and routine only on a small share of the commands
    IF_SERVED = (
        auto()
    )  # like PASSING, and routine only if the host retries the command with success
    ERROR = auto()


class Work(Enum):
    """The kind of command that was answered."""

    IO = auto()  # a read or a write
    LOCK = auto()  # COMPARE AND WRITE
    OFFLOAD = auto()  # any other command that changes blocks; a host can do without it
    PROBE = auto()


class Sign(Enum):
    """A sign that a LUN may lead to a different volume from now on."""

    LUN_LIST = auto()  # some LUN of the target changed; an unchanged identifier clears this LUN
    DESCRIPTION = auto()  # this very LUN changed; an unchanged identifier clears it
    ABSENCE = auto()  # the LUN or its medium was away; a drive keeps its identifier through that
    SIZE = auto()  # the volume is the same, with a different capacity
    CONTRADICTION = auto()  # the LUN is described as a different volume, with no other sign


class Answer(NamedTuple):
    status: int | None  # None matches anything, also for `key` and `codes`
    key: int | None
    codes: tuple[int, ...] | range | None  # each an ASC and its ASCQ
    to_io: Standing
    to_others: Standing
    source: str
    check: str = "that LUN and the array's log"  # the advice, which follows the word "Check"
    change: Sign | None = None
    # None means the same as `to_others`, and for locks the same as `to_io`
    to_offloads: Standing | None = None
    to_locks: Standing | None = None
    device: Device | None = None  # the row applies only to this type of device

    def standing(self, work: Work) -> Standing:
        if work in (Work.IO, Work.LOCK):
            return (self.to_locks if work is Work.LOCK else None) or self.to_io
        return (self.to_offloads if work is Work.OFFLOAD else None) or self.to_others


def _any(asc: int) -> range:
    return range(asc << 8, asc + 1 << 8)


ROUTINE, PASSING, ELSEWHERE, THROTTLE, IF_SERVED, ERROR = Standing
CHECK = s.CHECK_CONDITION
NOT_READY = s.NOT_READY
ILLEGAL = s.ILLEGAL_REQUEST
ATTENTION = s.UNIT_ATTENTION
_QUEUE = "the queue depth of the hosts on that LUN and port, and any limit that the array sets"
_RESERVED = "which host holds the reservation, and this host's registration (`sg_persist`)"
_PATHS = "the host's multipath settings, and whether the LUN's controller failed over"
_MAPPED = "that the LUN is still mapped to this host and online"
_BUSY = "what the array is doing to that LUN; its log says when that will end"
_SPACE = "the free space of the pool behind this thin LUN"
_MEDIUM = "the disks or the medium behind that LUN, and restore the blocks that are lost"
_GUARD = "the protection information (DIF) settings of both ends, and the hardware between"
_SIZE = "the LUN's size and block size against what the host takes them to be; rescan it"
_HARDWARE = "the array's log for failed hardware"
_LOADED = "that a medium is loaded"
_WAIT = (0x0401, *range(0x0404, 0x040A), 0x0411, 0x0414, 0x041A, 0x041B, 0x041D)

# The sources are Linux 6.1's scsi_error.c and scsi_lib.c (Linux), its device handlers (ALUA, RDAC,
# EMC, HP), what the targets LIO, SCST, tgt and istgt send, and the standards.
# fmt: off
ANSWERS = (
    #      status                  key   codes  to I/O    to others
    Answer(s.TASK_SET_FULL,        None, None,  THROTTLE,  ROUTINE, "SAM-5", _QUEUE),
    Answer(s.BUSY,                 None, None,  THROTTLE,  ROUTINE, "SAM-5", _QUEUE),
    Answer(s.RESERVATION_CONFLICT, None, None,  ERROR,     ROUTINE, "SPC-5", _RESERVED),

    Answer(CHECK, s.RECOVERED_ERROR, None, ROUTINE, ROUTINE, "Linux"),
    Answer(CHECK, s.NO_SENSE,    None, ERROR,   ERROR,   "SBC-4", device=Device.DISK),
    Answer(CHECK, s.BLANK_CHECK, None, ERROR,   ERROR,   "Linux", device=Device.DISK),
    Answer(CHECK, s.NO_SENSE,    None, ROUTINE, ROUTINE, "tgt: a filemark, or a short block"),
    Answer(CHECK, s.BLANK_CHECK, None, ROUTINE, ROUTINE, "tgt: the end of a tape's data"),

    Answer(CHECK, ATTENTION, (0x3F0E, 0x3F05), PASSING, ROUTINE, "ALUA, SCST, tgt", change=Sign.LUN_LIST),
    Answer(CHECK, ATTENTION, (0x3F03,), PASSING,   ROUTINE, "ALUA, SCST, tgt", change=Sign.DESCRIPTION),
    Answer(CHECK, ATTENTION, (0x2800,), PASSING,   ROUTINE, "SCST, tgt", change=Sign.ABSENCE),
    Answer(CHECK, ATTENTION, (0x2A09,), PASSING,   ROUTINE, "SCST", change=Sign.SIZE),
    Answer(CHECK, ATTENTION, (0x040A,), ELSEWHERE, ROUTINE, "ALUA", _PATHS),
    Answer(CHECK, ATTENTION, None,      PASSING,   ROUTINE, "Linux", "why the LUN keeps being reset or changed"),

    Answer(CHECK, NOT_READY, (0x040A, 0x040B, 0x040C), ELSEWHERE, ROUTINE, "ALUA, LIO, SCST", _PATHS),
    Answer(CHECK, NOT_READY, (0x0402, 0x0403, 0x0481), IF_SERVED, ELSEWHERE, "EMC, HP, RDAC: a passive port", _PATHS, device=Device.DISK),
    Answer(CHECK, NOT_READY, (0x0402, 0x0403, 0x0481), IF_SERVED, ROUTINE, "EMC, HP, RDAC", _PATHS),
    Answer(CHECK, NOT_READY, _any(0x3A), ERROR, ROUTINE, "SCST, tgt", _LOADED, Sign.ABSENCE),
    Answer(CHECK, NOT_READY, (*_WAIT, 0x04A1, 0xA102), PASSING, PASSING, "Linux, RDAC", _BUSY, device=Device.DISK),
    Answer(CHECK, NOT_READY, (*_WAIT, 0x04A1, 0xA102), PASSING, ROUTINE, "Linux, RDAC", _BUSY),
    Answer(CHECK, NOT_READY, (0x0800,), ERROR, IF_SERVED, "LIO: its backing store failed", _HARDWARE, device=Device.DISK),
    Answer(CHECK, NOT_READY, None, IF_SERVED, ELSEWHERE, "SPC-5", _MAPPED, device=Device.DISK),
    Answer(CHECK, NOT_READY, None, IF_SERVED, ROUTINE,   "SPC-5", _MAPPED),

    Answer(CHECK, ILLEGAL, (0x2500,), ERROR, PASSING, "LIO, SCST, tgt", _MAPPED, Sign.ABSENCE, to_offloads=ERROR),
    Answer(CHECK, ILLEGAL, (0x9401, 0x2501), ELSEWHERE, ROUTINE, "RDAC, EMC: a passive port", _PATHS),
    Answer(CHECK, ILLEGAL, (0x2000, 0x2400, *_any(0x26), *_any(0x23), 0x1A00), ERROR, ROUTINE, "LIO, SCST, tgt: not supported", "what the host sent against what the LUN supports, such as the largest transfer", to_locks=ROUTINE),
    Answer(CHECK, ILLEGAL, _any(0x21), ERROR, ROUTINE, "LIO, SCST, tgt", _SIZE, to_offloads=ERROR),
    Answer(CHECK, ILLEGAL, _any(0x10), ERROR, ERROR,   "Linux", _GUARD),
    Answer(CHECK, ILLEGAL, None,   IF_SERVED, ROUTINE, "SPC-5", to_offloads=IF_SERVED),

    Answer(CHECK, s.DATA_PROTECT, (0x2707,), ERROR, ERROR, "Linux", _SPACE),
    Answer(CHECK, s.DATA_PROTECT, None, ERROR, ERROR, "LIO, SCST, tgt", "why the LUN is read-only for this host"),
    Answer(CHECK, s.MEDIUM_ERROR, None, ERROR, ERROR, "Linux, SCST, tgt", _MEDIUM),
    Answer(CHECK, s.HARDWARE_ERROR, None, ERROR, ERROR, "Linux, SCST, tgt, istgt", _HARDWARE),
    Answer(CHECK, s.MISCOMPARE, None, ERROR, ERROR, "LIO, SCST, tgt", to_locks=PASSING),
    Answer(CHECK, s.COPY_ABORTED, None, ERROR, ROUTINE, "LIO: the host then copies by itself"),
    Answer(CHECK, s.VOLUME_OVERFLOW, None, ERROR, ERROR, "Linux", "that the tape has room"),
    Answer(CHECK, s.ABORTED_COMMAND, _any(0x10), ERROR, ERROR, "Linux, LIO", _GUARD),
    Answer(CHECK, s.ABORTED_COMMAND, (0x4705,), ERROR, ERROR, "LIO: a bad data digest"),
)
# fmt: on
UNLISTED = Answer(None, None, None, IF_SERVED, IF_SERVED, "Linux tries most others again")
TARGET_FAILURE = Answer(None, None, None, ERROR, ERROR, "RFC 7143 section 11.4.3")
CUT_OFF = Answer(None, None, None, ELSEWHERE, ROUTINE, "the capture lacks the cause", _PATHS)
CUT_OFF_ILLEGAL = Answer(CHECK, ILLEGAL, None, ERROR, ROUTINE, "the same", to_locks=ROUTINE)
_DEFERRED = Answer(None, None, None, ERROR, ERROR, "SPC-5: an earlier write has failed", _MEDIUM)


@lru_cache(maxsize=256)
def answer_of(
    status: s.Status, device: int = Device.UNKNOWN, *, is_cut_off: bool = False
) -> Answer:
    """Return the row for a bad status. `is_cut_off` says that the capture lacks some sense data."""
    code = status.sense.code if status.sense else None
    if status.target_failed:
        return TARGET_FAILURE
    if status.sense and status.sense.deferred:
        return _DEFERRED
    if status.code == CHECK and code is None:
        if is_cut_off and status.key in (None, NOT_READY, s.ABORTED_COMMAND):
            return CUT_OFF
        if status.key == ILLEGAL:
            return CUT_OFF_ILLEGAL
    fitting = (
        row
        for row in ANSWERS
        if row.status == status.code
        and row.key in (None, status.key)
        and row.device in (None, device)
        and (row.codes is None or (code is not None and code in row.codes))
    )
    return next(fitting, UNLISTED)


def change_in(sense: s.Sense | None) -> Sign | None:
    """Return the sign of a volume change that some sense data gives, if any."""
    return answer_of(s.Status(CHECK, False, sense)).change if sense else None
