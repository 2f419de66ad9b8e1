"""SCSI in words: operations, addresses, statuses and sense data."""

READS, WRITES = (0x08, 0x28, 0xA8, 0x88), (0x0A, 0x2A, 0xAA, 0x8A)
READ_CAPACITY_10, SERVICE_ACTION_IN, READ_CAPACITY_16 = 0x25, 0x9E, 0x10
# These change a stated range of blocks, but their data is not simply those blocks.
OTHER_WRITES = (0x2E, 0xAE, 0x8E, 0x41, 0x93, 0x8B, 0x89)
UNMAP, EXTENDED_COPY = 0x42, 0x83
_ADDRESSED = {*READS, *WRITES, *OTHER_WRITES, 0x2F, 0xAF, 0x8F, 0x35, 0x91}
_TAPE_OPERATIONS = (0x01, 0x05, 0x10, 0x11)
GOOD, CHECK_CONDITION, CONDITION_MET = 0, 2, 4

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
_ADDITIONAL_SENSE = {  # ASC << 8 | ASCQ
    0x0000: "no additional sense",
    0x0001: "filemark detected",
    0x0005: "end of data detected",
    0x0400: "logical unit not ready",
    0x0401: "logical unit is becoming ready",
    0x0402: "initializing command required",
    0x0403: "manual intervention required",
    0x040A: "asymmetric access state transition",
    0x040B: "target port in standby state",
    0x040C: "target port in unavailable state",
    0x0800: "logical unit communication failure",
    0x0C00: "write error",
    0x1100: "unrecovered read error",
    0x1A00: "parameter list length error",
    0x1D00: "miscompare during verify",
    0x2000: "invalid command operation code",
    0x2100: "logical block address out of range",
    0x2400: "invalid field in CDB",
    0x2500: "logical unit not supported",
    0x2600: "invalid field in parameter list",
    0x2700: "write protected",
    0x2707: "space allocation failed, write protect",
    0x2800: "not ready to ready change, medium may have changed",
    0x2900: "power on, reset, or bus device reset occurred",
    0x2901: "power on occurred",
    0x2902: "SCSI bus reset occurred",
    0x2903: "bus device reset function occurred",
    0x2907: "I_T nexus loss occurred",
    0x2A01: "mode parameters changed",
    0x2A03: "reservations preempted",
    0x2A06: "asymmetric access state changed",
    0x2A09: "capacity data has changed",
    0x2F00: "commands cleared by another initiator",
    0x3807: "thin provisioning soft threshold reached",
    0x3A00: "medium not present",
    0x3E01: "logical unit failure",
    0x3F0E: "reported LUNs data has changed",
    0x4400: "internal target failure",
    0x4705: "protocol service CRC error",
    0x4B00: "data phase error",
    0x5D00: "failure prediction threshold exceeded",
}


def operation_name(cdb: bytes) -> str:
    if is_read_capacity(cdb) and cdb[0] == SERVICE_ACTION_IN:
        return "READ CAPACITY(16)"
    return _OPERATIONS.get(cdb[0], f"0x{cdb[0]:02x}")


def is_read_capacity(cdb: bytes) -> bool:
    return cdb[0] == READ_CAPACITY_10 or (cdb[0], cdb[1] & 0x1F) == (
        SERVICE_ACTION_IN,
        READ_CAPACITY_16,
    )


def cdb_bytes(operation: int) -> int:
    return (6, 10, 10, 16, 16, 12, 16, 16)[operation >> 5]


def _block_range(cdb: bytes) -> tuple[int, int] | None:
    """The LBA and the number of blocks, for a disk command that has them."""
    if cdb[0] not in _ADDRESSED:
        return None
    size = cdb_bytes(cdb[0])
    if size == 6:
        return int.from_bytes(cdb[1:4]) & 0x1F_FFFF, cdb[4] or 256
    if size == 16:
        return int.from_bytes(cdb[2:10]), int.from_bytes(cdb[10:14])
    return int.from_bytes(cdb[2:6]), int.from_bytes(cdb[7:9] if size == 10 else cdb[6:10])


def lun_number(field: int) -> int:
    """The usual number for single-level addressing (SAM-5), else all 64 bits."""
    single_level = field & 0xFFFF_FFFF_FFFF == 0 and field >> 62 < 2
    return field >> 48 & 0x3FFF if single_level else field


def status_name(status: int) -> str:
    return _STATUSES.get(status, f"0x{status:02x}")


def sense_words(packed: int) -> tuple[str, str]:
    """The sense key, and the additional sense."""
    code = f"{packed >> 8 & 0xFF:02X}/{packed & 0xFF:02X}"
    words = _ADDITIONAL_SENSE.get(packed & 0xFFFF)
    return _SENSE_KEYS[packed >> 16 & 15], f"{words} ({code})" if words else f"ASC/ASCQ {code}"


class Addressing:
    """Block ranges, but none for tapes, whose READ(6) and WRITE(6) hold only a length."""

    def __init__(self) -> None:
        self._tapes: set[object] = set()

    def block_range(self, unit: object, cdb: bytes, transfer_bytes: int) -> tuple[int, int] | None:
        """`unit` is anything that tells logical units apart; commands must come in order."""
        if cdb[0] in _TAPE_OPERATIONS:
            self._tapes.add(unit)
        if cdb_bytes(cdb[0]) == 6 and (
            unit in self._tapes or int.from_bytes(cdb[2:5]) == transfer_bytes
        ):
            return None
        return _block_range(cdb)
