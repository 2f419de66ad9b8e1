"""Return as much of a PDU's variable parts as is well formed. Disk data fails these tests."""

from iscsisync.iscsi import header as h
from iscsisync.iscsi.plausible import is_plausible

_EXTENDED_CDB, _READ_LENGTH = 1, 2  # the types of AHS (RFC 7143 section 11.2.2)
_VARIABLE_LENGTH_CDB, _CDB_AT, _CDB_BYTES = 0x7F, 32, 16
_SENSE_FORMATS, _SENSE_HEAD_BYTES, _SENSE_LENGTH_BYTES = range(0x70, 0x74), 8, 2
_TAG = slice(16, 20)
_UNASSIGNED_OPCODE = b"\x1b"


def ahs_of(header: bytes, ahs: bytes) -> bytes:
    """Return a command's additional header segments, as far as its header calls for them."""
    cdb, called_for = header[_CDB_AT:], {}
    if cdb[0] == _VARIABLE_LENGTH_CDB:
        called_for[_EXTENDED_CDB] = 1 + 8 + cdb[7] - _CDB_BYTES
    if header[1] & h.READS and header[1] & h.WRITES:
        called_for[_READ_LENGTH] = 5
    at = 0
    while at + 4 <= len(ahs):
        length = int.from_bytes(ahs[at : at + 2])
        if called_for.pop(ahs[at + 2], None) != length:
            break
        at += h.padded(3 + length)
    return ahs[:at]


def sense_of(header: bytes, data: bytes) -> bytes:
    """Return SenseLength and the sense data, up to the length that the sense data gives itself."""
    length, sense = int.from_bytes(data[:_SENSE_LENGTH_BYTES]), data[_SENSE_LENGTH_BYTES:]
    is_good = h.opcode_of(header) == h.RESPONSE and not h.read(header, "status")
    fits = 0 < length <= h.sizes(header, h.NO_DIGESTS)[1] - _SENSE_LENGTH_BYTES
    if is_good or not (fits and sense and sense[0] & 0x7F in _SENSE_FORMATS):
        return b""
    own_length = _SENSE_HEAD_BYTES + sum(sense[_SENSE_HEAD_BYTES - 1 : _SENSE_HEAD_BYTES])
    return data[: _SENSE_LENGTH_BYTES + min(length, own_length)]


def quoted_header(data: bytes, tags_in_use: set[int]) -> bytes:
    """Return the header that a Reject quotes.

    A target that has lost sync quotes whatever it took for a header. Of a header that is not
    plausible, only a known opcode and a known task tag are kept, since they name what was rejected.
    """
    if is_plausible(data[: h.BHS_BYTES]):
        return data[: h.BHS_BYTES]
    if h.opcode_of(data) not in h.NAMES:
        return _UNASSIGNED_OPCODE
    tag = data[_TAG] if int.from_bytes(data[_TAG]) in tags_in_use else b""
    return bytes([h.opcode_of(data)]).ljust(_TAG.start, b"\0")[: len(data)] + tag
