"""Statuses and sense data (SPC-5 section 4.4), and what they say about the command."""

from typing import NamedTuple

from iscsisync.scsi.names import additional_sense_words, sense_key_name, status_name

GOOD, CHECK_CONDITION, CONDITION_MET = 0x00, 0x02, 0x04
BUSY, RESERVATION_CONFLICT, TASK_SET_FULL, ACA_ACTIVE, TASK_ABORTED = 0x08, 0x18, 0x28, 0x30, 0x40
NO_SENSE, RECOVERED_ERROR, NOT_READY, ILLEGAL_REQUEST, UNIT_ATTENTION = 0, 1, 2, 5, 6
MEDIUM_ERROR, HARDWARE_ERROR, DATA_PROTECT, BLANK_CHECK = 3, 4, 7, 8
COPY_ABORTED, ABORTED_COMMAND, VOLUME_OVERFLOW, MISCOMPARE = 10, 11, 13, 14
_LENGTH_DIFFERS = 0x20  # the ILI bit, in fixed-format sense data
_OUT_OF_SPACE = 0x2707  # can occur in the middle of a write


class Sense(NamedTuple):
    key: int
    code: int | None  # the ASC and the ASCQ
    deferred: bool  # the sense data is about an earlier command
    block: str = ""  # "shorter" or "longer", if a tape's block differs from the length requested

    @classmethod
    def parse(cls, data: bytes | None) -> "Sense | None":
        """Parse the sense data in a PDU: a two-byte length, then fixed or descriptor format."""
        sense = data[2 : 2 + int.from_bytes(data[:2])] if data else b""
        if len(sense) < 2 or not 0x70 <= sense[0] & 0x7F <= 0x73:
            return None
        if sense[0] & 2:
            key, code = sense[1:2], sense[2:4]
        else:
            key, code = sense[2:3], sense[12:14]
        code_known = int.from_bytes(code) if len(code) == 2 else None
        if not key:
            return None
        block = ""
        if not sense[0] & 2 and key[0] & _LENGTH_DIFFERS:  # the information field is the residue
            block = "longer" if sense[3:4] >= b"\x80" else "shorter"
        return cls(key[0] & 15, code_known, bool(sense[0] & 1), block)

    @property
    def key_name(self) -> str:
        return sense_key_name(self.key)

    @property
    def additional(self) -> str | None:
        words = None if self.code is None else additional_sense_words(self.code)
        if self.block and self.code == 0:
            words = f"the block is {self.block} than was asked for (00/00)"
        if not self.deferred:
            return words
        return f"deferred: {words}" if words else "deferred"

    def __str__(self) -> str:
        return ", ".join(filter(None, (self.key_name, self.additional)))


class Status(NamedTuple):
    code: int
    target_failed: bool  # if so, there is no SCSI status
    sense: Sense | None

    @property
    def name(self) -> str:
        return "TARGET FAILURE" if self.target_failed else status_name(self.code)

    def __str__(self) -> str:
        return f"{self.name}: {self.sense}" if self.sense else self.name

    @property
    def key(self) -> int | None:
        """Return the sense key, if the sense data is about this very command."""
        current = self.code == CHECK_CONDITION and not self.target_failed
        return self.sense.key if current and self.sense and not self.sense.deferred else None

    @property
    def is_success(self) -> bool:
        good = self.code in (GOOD, CONDITION_MET) and not self.target_failed
        return good or self.key == RECOVERED_ERROR

    @property
    def is_refusal(self) -> bool:
        """Return whether the command was turned down before it began."""
        if self.target_failed:
            return False
        if self.key in (NOT_READY, ILLEGAL_REQUEST, UNIT_ATTENTION, DATA_PROTECT):
            return self.sense is not None and self.sense.code != _OUT_OF_SPACE
        return self.code in (BUSY, RESERVATION_CONFLICT, TASK_SET_FULL, ACA_ACTIVE)
