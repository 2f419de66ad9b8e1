"""What each kind of command does to an image. O is old, N new; a small letter is unconfirmed."""

import struct
from itertools import chain

import pytest

from tests.support.packets import fragments, in_gre, payload_of
from tests.support.pdus import Session, cdb10, sense
from tests.support.running import codes, known_ranges
from tests.support.wire import Wire

O, N = b"O" * 512, b"N" * 512  # noqa: E741


def old_disk(reads_zero=False):
    capacity = struct.pack(">QI2xB17x", 3, 512, 0x40 * reads_zero)
    return Session().login().read(0, capacity, b"\x9e\x10").write(0, O * 4)


def cdb16(operation, lba, blocks, flags=0):
    return struct.pack(">BBQI2x", operation, flags, lba, blocks)


@pytest.mark.parametrize(
    ("cdb", "data", "expected"),
    [
        (cdb10(0x2E, 1, 2), N * 2, "ONNO"),  # and verify
        (cdb16(0x9A, 1, 0x70002), N * 2, "ONNO"),  # stream
        (cdb16(0x9C, 1, 2), N * 2, "ONNO"),  # atomic
        (cdb16(0x8A, 1, 2, 0x20), (N + b"protects") * 2, "ONNO"),
        (cdb16(0x89, 1, 1), O + N, "ONOO"),  # compare and write
        (cdb16(0x8B, 1, 1), N, "O-OO"),  # OR
        (cdb16(0x93, 1, 2), N, "ONNO"),  # write same
        (cdb16(0x93, 2, 0), N, "OONN"),
        (cdb16(0x93, 1, 1, 0x01), b"", "O0OO"),
        (cdb16(0x93, 1, 1, 0x08), bytes(512), "O-OO"),
        (cdb10(0x42, 0, 24), struct.pack(">HH4xQI4x", 22, 16, 1, 2), "OooO"),  # unmap
        (b"\x04", b"", ""),  # format
        (b"\x48\x02", b"", ""),  # sanitize
        (b"\x83", bytes(64), "oooo"),  # copy
        (b"\xe7", bytes(64), "oooo"),  # a vendor's, with data
        (b"\xe7", b"", "OOOO"),
        (b"\x15", bytes(12), "OOOO"),  # mode select
        (cdb10(0x2F, 1, 1), N, "OOOO"),  # verify
    ],
)
def test_commands_that_may_change_blocks(cdb, data, expected, letters):
    assert letters(old_disk().write(0, data, cdb=cdb)) == expected


def test_unmapped_blocks_are_zeros_if_the_volume_says_so(letters):
    assert (
        letters(old_disk(reads_zero=True).write(0, bytes(512), cdb=cdb16(0x93, 1, 1, 0x08)))
        == "O0OO"
    )


def test_a_cdb_of_32_bytes(letters):
    cdb = struct.pack(">B6xBH2xQ8xI", 0x7F, 0x18, 0x0B, 1, 2)
    ahs = struct.pack(">HBx", 17, 1) + cdb[16:]
    assert letters(old_disk().write(0, N * 2, cdb=cdb[:16], ahs=ahs)) == "ONNO"


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        ((2, sense(1)), "ONOO"),
        ((2, sense(3, 0x0C00)), "OoOO"),
        ((2, sense(7, 0x2700)), "OOOO"),
        ((2, sense(7, 0x2707)), "OoOO"),
        ((2, sense(3, 0x0C00, deferred=True)), "oooo"),
        ((0x18,), "OOOO"),
        ((0x40,), "OoOO"),
    ],
)
def test_writes_with_a_bad_status(status, expected, letters):
    session = old_disk().write(1, N, status=None)
    session.respond(session.tag, *status)
    assert letters(session) == expected


def test_a_write_that_the_target_took_in_part_confirms_none_of_it(letters):
    session = old_disk().write(1, N * 2, status=None)
    session.target(0x21, 0x82, struct.pack(">8xI", 512), tag=session.tag)
    assert (letters(session), "short-write" in codes(letters.report)) == ("OooO", True)


def test_a_later_read_confirms_what_was_in_doubt(letters):
    assert letters(old_disk().write(1, N * 2, status=2).read(1, N)) == "ONoO"


@pytest.mark.parametrize(("attribute", "expected"), [(1, "n"), (2, "N")])
def test_concurrent_writes_count_only_if_they_are_ordered(attribute, expected, letters):
    session = Session().login()
    for tag in [session.command(cdb10(0x2A, 0, 1), 512, 0xA0 | attribute, data=d) for d in (O, N)]:
        session.respond(tag)
    assert letters(session) == expected


def test_a_read_during_a_write_does_not_undo_it(letters):
    session = Session().login()
    write = session.command(cdb10(0x2A, 0, 1), 512, 0xA1)
    session.read(0, O).target(0x31, 0x80, struct.pack(">III", 0, 0, 512), counts=False, tag=write)
    session.initiator(5, 0x80, tag=write, data=N)
    session.respond(write)
    assert letters(session) == "N"


def test_a_residual_does_not_mislead_about_the_block_size(letters):
    session = Session().login()
    for lba, data in enumerate((O, N)):
        tag = session.command(cdb10(0x28, lba, 1), 4096, 0xC1)
        session.target(0x25, 0x83, struct.pack(">8xI", 3584), tag=tag, data=data)
    assert letters(session) == "ON"


def test_a_write_whose_command_is_missing_leaves_nothing_before_it_confirmed(letters):
    session = old_disk().write(1, N * 2, immediate=0).write(3, N)
    wire = Wire().play(session.pdus)
    frames = [frame for frame in wire.frames if payload_of(frame) != session.pdus[6]]
    assert letters(frames) == "oooN"


@pytest.mark.parametrize("lost", [0, 1])
def test_a_fragment_that_was_left_over_joins_no_later_datagram(lost, save, tmp_path):
    session = Session().login()
    for lba in range(80):
        session.read(lba, bytes([lba]) * 512)
    parts = [
        list(fragments(in_gre(frame, 0, 0x6558), 400, number % 32))
        for number, frame in enumerate(Wire().play(session.pdus).frames)
    ]
    del parts[20][lost]
    _, (ranges,) = known_ranges(save(chain(*parts)), tmp_path)
    assert sum(len(data) for _, data, _ in ranges) == 79 * 512
    assert all(
        byte == (offset + at) // 512 for offset, data, _ in ranges for at, byte in enumerate(data)
    )
