"""Only the well-formed part of an AHS or of a quoted header is kept."""

from iscsisync.workflows.cut.well_formed import ahs_of, quoted_header

# A bidirectional command with a CDB of 32 bytes, as in RFC 7143 sections 11.2.2.3 and 11.2.2.4.
HEADER = b"\x01\xe1" + bytes(30) + b"\x7f" + bytes(6) + b"\x18" + bytes(8)
EXTENDED_CDB, READ_LENGTH = b"\0\x11\1\0" + b"c" * 16, b"\0\5\2\0" + b"rrrr"


def test_an_ahs_is_kept_as_far_as_its_header_calls_for_it():
    both = EXTENDED_CDB + READ_LENGTH
    assert ahs_of(HEADER, both + b"disk data...") == both
    assert ahs_of(HEADER, READ_LENGTH + READ_LENGTH) == READ_LENGTH
    assert ahs_of(b"\x01\xa1" + bytes(46), both) == b""


def test_of_an_implausible_header_only_the_opcode_and_a_known_tag_are_kept():
    quoted = b"\x04\x80" + b"x" * 14 + b"\0\0\0\7" + b"x" * 28
    assert quoted_header(quoted, {7}) == b"\x04" + bytes(18) + b"\7"
    assert quoted_header(quoted, {8}) == b"\x04" + bytes(15)
