"""The names of SCSI operations, statuses and sense codes."""

from functools import cache
from pathlib import Path

from iscsisync.scsi.cdb import Device, service_action

_OPERATIONS = {
    0x00: "TEST UNIT READY",
    0x01: "REWIND",
    0x03: "REQUEST SENSE",
    0x04: "FORMAT UNIT",
    0x05: "READ BLOCK LIMITS",
    0x08: "READ(6)",
    0x0A: "WRITE(6)",
    0x10: "WRITE FILEMARKS",
    0x11: "SPACE",
    0x12: "INQUIRY",
    0x15: "MODE SELECT(6)",
    0x16: "RESERVE(6)",
    0x17: "RELEASE(6)",
    0x1A: "MODE SENSE(6)",
    0x1B: "START STOP UNIT",
    0x1C: "RECEIVE DIAGNOSTIC RESULTS",
    0x1D: "SEND DIAGNOSTIC",
    0x1E: "PREVENT ALLOW MEDIUM REMOVAL",
    0x25: "READ CAPACITY(10)",
    0x28: "READ(10)",
    0x2A: "WRITE(10)",
    0x2E: "WRITE AND VERIFY(10)",
    0x2F: "VERIFY(10)",
    0x34: "READ POSITION",
    0x35: "SYNCHRONIZE CACHE(10)",
    0x3B: "WRITE BUFFER",
    0x3C: "READ BUFFER",
    0x41: "WRITE SAME(10)",
    0x42: "UNMAP",
    0x43: "READ TOC",
    0x46: "GET CONFIGURATION",
    0x4A: "GET EVENT STATUS NOTIFICATION",
    0x4D: "LOG SENSE",
    0x55: "MODE SELECT(10)",
    0x5A: "MODE SENSE(10)",
    0x5E: "PERSISTENT RESERVE IN",
    0x5F: "PERSISTENT RESERVE OUT",
    0x7F: "VARIABLE LENGTH",
    0x83: "EXTENDED COPY",
    0x84: "RECEIVE COPY RESULTS",
    0x85: "ATA PASS-THROUGH(16)",
    0x88: "READ(16)",
    0x89: "COMPARE AND WRITE",
    0x8A: "WRITE(16)",
    0x8B: "ORWRITE(16)",
    0x8E: "WRITE AND VERIFY(16)",
    0x8F: "VERIFY(16)",
    0x91: "SYNCHRONIZE CACHE(16)",
    0x93: "WRITE SAME(16)",
    0x9E: "SERVICE ACTION IN(16)",
    0xA0: "REPORT LUNS",
    0xA3: "MAINTENANCE IN",
    0xA4: "MAINTENANCE OUT",
    0xA5: "MOVE MEDIUM",
    0xA8: "READ(12)",
    0xAA: "WRITE(12)",
    0xAE: "WRITE AND VERIFY(12)",
    0xAF: "VERIFY(12)",
    0xB8: "READ ELEMENT STATUS",
    0x07: "REASSIGN BLOCKS",
    0x37: "READ DEFECT DATA(10)",
    0x3F: "WRITE LONG(10)",
    0x48: "SANITIZE",
    0x4C: "LOG SELECT",
    0x53: "XDWRITEREAD(10)",
    0x56: "RESERVE(10)",
    0x57: "RELEASE(10)",
    0x90: "PRE-FETCH(16)",
    0x9A: "WRITE STREAM(16)",
    0x9C: "WRITE ATOMIC(16)",
    0xA2: "SECURITY PROTOCOL IN",
    0xB5: "SECURITY PROTOCOL OUT",
}
_BY_DEVICE: dict[int, dict[int, str]] = {
    Device.DISK: {0x01: "REZERO UNIT", 0x0B: "SEEK(6)", 0x2B: "SEEK(10)", 0x34: "PRE-FETCH(10)"},
    Device.TAPE: {
        0x04: "FORMAT MEDIUM",
        0x0B: "SET CAPACITY",
        0x0F: "READ REVERSE(6)",
        0x13: "VERIFY(6)",
        0x19: "ERASE(6)",
        0x1B: "LOAD UNLOAD",
        0x2B: "LOCATE(10)",
        0x44: "REPORT DENSITY SUPPORT",
        0x91: "SPACE(16)",
        0x92: "LOCATE(16)",
        0x93: "ERASE(16)",
    },
    Device.OPTICAL: {
        0x23: "READ FORMAT CAPACITIES",
        0x2B: "SEEK(10)",
        0x42: "READ SUB-CHANNEL",
        0x51: "READ DISC INFORMATION",
        0x52: "READ TRACK INFORMATION",
        0xA3: "SEND KEY",
        0xA4: "REPORT KEY",
        0xAD: "READ DISC STRUCTURE",
        0xBB: "SET CD SPEED",
        0xBE: "READ CD",
    },
    Device.CHANGER: {
        0x07: "INITIALIZE ELEMENT STATUS",
        0x1B: "OPEN/CLOSE IMPORT/EXPORT ELEMENT",
        0x2B: "POSITION TO ELEMENT",
        0x37: "INITIALIZE ELEMENT STATUS WITH RANGE",
    },
}
_BY_ACTION: dict[tuple[int, int | None], str] = {
    (0x9E, 0x10): "READ CAPACITY(16)",
    (0x9E, 0x12): "GET LBA STATUS",
    (0x83, 0x10): "POPULATE TOKEN",
    (0x83, 0x11): "WRITE USING TOKEN",
    (0x9F, 0x11): "WRITE LONG(16)",
    (0x9F, 0x12): "WRITE SCATTERED(16)",
    (0x7F, 0x09): "READ(32)",
    (0x7F, 0x0A): "VERIFY(32)",
    (0x7F, 0x0B): "WRITE(32)",
    (0x7F, 0x0C): "WRITE AND VERIFY(32)",
    (0x7F, 0x0D): "WRITE SAME(32)",
    (0x7F, 0x0E): "ORWRITE(32)",
    (0x7F, 0x0F): "WRITE ATOMIC(32)",
    (0x7F, 0x10): "WRITE STREAM(32)",
    (0x7F, 0x11): "WRITE SCATTERED(32)",
}
_STATUSES = {
    0x00: "GOOD",
    0x02: "CHECK CONDITION",
    0x04: "CONDITION MET",
    0x08: "BUSY",
    0x18: "RESERVATION CONFLICT",
    0x28: "TASK SET FULL",
    0x30: "ACA ACTIVE",
    0x40: "TASK ABORTED",
}
_SENSE_KEYS = (
    "NO SENSE",
    "RECOVERED ERROR",
    "NOT READY",
    "MEDIUM ERROR",
    "HARDWARE ERROR",
    "ILLEGAL REQUEST",
    "UNIT ATTENTION",
    "DATA PROTECT",
    "BLANK CHECK",
    "VENDOR SPECIFIC",
    "COPY ABORTED",
    "ABORTED COMMAND",
    "RESERVED",
    "VOLUME OVERFLOW",
    "MISCOMPARE",
    "COMPLETED",
)
_VENDORS_FROM = 0x80  # the first vendor-specific ASCQ
_NUMBERED = (0x40, 0x4D, 0x70)  # the ASCs whose ASCQ is a number, such as a component's


def operation_name(cdb: bytes, device: int) -> str:
    """Return a CDB's operation name. One code can mean different things on different devices."""
    own = _BY_DEVICE.get(device, {})
    if device == Device.UNKNOWN and cdb[0] == 0x34 and len(cdb) > 8 and any(cdb[2:9]):
        own = _BY_DEVICE[Device.DISK]
    by_action = _BY_ACTION.get((cdb[0], service_action(cdb))) if device != Device.OBJECTS else None
    return by_action or own.get(cdb[0]) or _OPERATIONS.get(cdb[0], f"0x{cdb[0]:02x}")


def status_name(status: int) -> str:
    return _STATUSES.get(status, f"0x{status:02x}")


def sense_key_name(key: int) -> str:
    return _SENSE_KEYS[key]


def additional_sense_words(code: int) -> str:
    """Return the words for an ASC and its ASCQ, with their numbers."""
    (asc, ascq), known = divmod(code, 256), _sense_words()
    digits = f"{asc:02X}/{ascq:02X}"
    words = known.get(digits) or known.get(f"{asc:02X}/*")
    if digits not in known and words and ascq >= _VENDORS_FROM and asc not in _NUMBERED:
        words += ", with a vendor's qualifier"
    return f"{words} ({digits})" if words else f"ASC/ASCQ {digits}"


@cache
def _sense_words() -> dict[str, str]:
    lines = Path(__file__).with_name("sense_words.txt").read_text("utf-8").splitlines()
    rows = (line.split(maxsplit=2) for line in lines if not line.startswith("#"))
    return {f"{asc}/{ascq}": words for asc, ascq, words in rows}
