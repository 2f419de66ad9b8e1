"""Tell the answers that a healthy system gives every day from errors."""

from enum import Enum, auto
from typing import NamedTuple

from iscsisync.scsi import status as s
from iscsisync.scsi.cdb import Device, Effect

_UNSUPPORTED = (0x2000, 0x2400, 0x2600)  # the operation, a field of its CDB, or of its parameters
_NO_SUCH_LUN, _NO_MEDIUM = 0x2500, 0x3A
ALUA_STATES = (0x040A, 0x040B, 0x040C)  # in transition, standby, unavailable


class Standing(Enum):
    ROUTINE = auto()
    PASSING = auto()  # routine, unless it goes on and work does not
    ERROR = auto()


class Asked(NamedTuple):
    """What is known of the command that was answered."""

    effect: Effect = Effect.NONE
    device: int = Device.UNKNOWN
    lun: int = 0

    @property
    def is_io(self) -> bool:
        return self.effect in (Effect.READ, Effect.WRITE, Effect.COMPARE_AND_WRITE)


def standing_of(status: s.Status, asked: Asked, *, is_cut_off: bool = False) -> Standing:
    """Return how a bad status stands. `is_cut_off` says that the capture lacks some sense data."""
    code = status.sense.code if status.sense else None
    # A probe that is refused does no harm, however often.
    refusal = Standing.PASSING if asked.is_io else Standing.ROUTINE
    if status.target_failed:
        return Standing.ERROR
    if status.code in (s.RESERVATION_CONFLICT, s.BUSY, s.TASK_SET_FULL):
        return Standing.ERROR if asked.is_io else Standing.ROUTINE
    if is_cut_off and code is None and status.key in (None, s.NOT_READY):
        return refusal
    if status.key == s.RECOVERED_ERROR:
        return Standing.ROUTINE
    if status.key == s.UNIT_ATTENTION:
        return refusal
    if status.key == s.MISCOMPARE and asked.effect is Effect.COMPARE_AND_WRITE:
        return Standing.PASSING  # it lost a race for a lock
    if status.key in (s.NO_SENSE, s.BLANK_CHECK):  # a filemark, a short block, the end of the data
        return Standing.ERROR if asked.device == Device.DISK else Standing.ROUTINE
    if status.key == s.NOT_READY:
        return _not_ready(code or 0, asked)
    if status.key == s.ILLEGAL_REQUEST:
        return _illegal(code, asked)
    return Standing.ERROR


def _not_ready(code: int, asked: Asked) -> Standing:
    if asked.is_io:
        return Standing.PASSING if code in ALUA_STATES else Standing.ERROR
    is_harmless = code in ALUA_STATES or code >> 8 == _NO_MEDIUM
    return Standing.PASSING if asked.device == Device.DISK and not is_harmless else Standing.ROUTINE


def _illegal(code: int | None, asked: Asked) -> Standing:
    if code == _NO_SUCH_LUN and asked.effect is Effect.NONE:
        # Every scan asks LUN 0, whether there is one or not.
        return Standing.PASSING if asked.lun or asked.device == Device.DISK else Standing.ROUTINE
    is_optional = asked.effect not in (Effect.READ, Effect.WRITE) and code in (None, *_UNSUPPORTED)
    return Standing.ROUTINE if asked.effect is Effect.NONE or is_optional else Standing.ERROR
