"""Which volume a command went to. O is old, N new; a small letter is unconfirmed."""

import struct

import pytest

from tests.support.pdus import Session, cdb10, identification, sense
from tests.support.running import codes
from tests.support.wire import Wire

O, N = b"O" * 512, b"N" * 512  # noqa: E741
LUNS_CHANGED, NEW_MEDIUM, RESIZED = sense(6, 0x3F0E), sense(6, 0x2800), sense(6, 0x2A09)
NO_LUN, NO_MEDIUM = sense(5, 0x2500), sense(2, 0x3A00)


class Host(Session):
    def __init__(self, **keys):
        super().__init__()
        self.login(keys)

    def identify(self, identifier):
        return self.read(0, identification(identifier), b"\x12\1\x83\0\x10")

    def measure(self, blocks, block_bytes=512):
        return self.read(0, struct.pack(">II", min(blocks, 2**32) - 1, block_bytes), b"\x25")

    def refused(self, reason, cdb=b"\0"):
        self.respond(self.command(cdb), 2, reason)
        return self


def first_volume():
    return Host().identify(b"volume 1").measure(8).write(0, O * 2)


def two_paths(first, second, hosts=(2, 2)):
    wire = Wire().play(first.pdus)
    later = Wire((50001, 3260), time_ns=wire.time_ns, hosts=hosts).play(second.pdus)
    return wire.frames + later.frames


def uncertain_writes(letters):
    return codes(letters.report) - {"writes-unconfirmed"}


@pytest.mark.parametrize(
    ("reason", "identifier", "expected", "warnings"),
    [
        (LUNS_CHANGED, b"volume 2", "OO -N", {"volume-changed"}),
        (LUNS_CHANGED, b"volume 1", "ON", set()),
        (LUNS_CHANGED, None, "Oo -N", {"volume-may-have-changed"}),
        (NEW_MEDIUM, b"volume 1", "Oo -N", {"volume-may-have-changed"}),
        (NO_MEDIUM, b"volume 1", "Oo -N", {"volume-may-have-changed"}),
        (NO_LUN, b"volume 2", "OO -N", {"volume-changed"}),
        (NO_LUN, None, "Oo -N", {"volume-may-have-changed"}),
        (RESIZED, None, "ON", set()),
        (sense(6, 0x2900), None, "ON", set()),  # a reset
        (sense(5, 0x2400), b"volume 2", "oo -N", {"volume-changed", "change-unseen"}),
    ],
)
def test_what_a_refusal_and_the_next_identifier_say(
    reason, identifier, expected, warnings, letters
):
    host = first_volume().refused(reason)
    if identifier:
        host.identify(identifier)
    assert (letters(host.write(1, N)), uncertain_writes(letters)) == (expected, warnings)


@pytest.mark.parametrize(("capacity", "expected"), [((16,), "ON"), ((8,), "ON"), ((4,), "oo -N")])
def test_a_volume_may_grow_but_not_shrink(capacity, expected, letters):
    assert letters(first_volume().measure(*capacity).write(1, N)) == expected


def test_a_volume_that_grew_keeps_its_new_blocks(letters):
    assert letters(first_volume().refused(RESIZED).write(9, N)) == "OO-------N"


def test_a_lun_that_the_target_no_longer_lists_may_come_back_as_another(letters):
    def after_a_list_of(lun):
        listed = struct.pack(">I4xH6x", 8, lun)
        return first_volume().read(0, listed, struct.pack(">B5xI", 0xA0, 16), lun=0).write(1, N)

    assert (letters(after_a_list_of(1)), letters(after_a_list_of(0))) == ("ON", "Oo -N")


def test_a_write_in_flight_at_a_change_is_in_neither_image(letters):
    host = first_volume().write(1, N, status=None)
    write = host.tag
    host.refused(LUNS_CHANGED).respond(write)
    assert letters(host.identify(b"volume 2").write(3, N)) == "Oo ---N"
    assert "volume-unknown" in uncertain_writes(letters)


def test_an_unmap_between_two_possible_changes_leaves_nothing_confirmed(letters):
    unmap = struct.pack(">HH4xQI4x", 22, 16, 1, 1)
    host = first_volume().refused(LUNS_CHANGED).write(0, unmap, cdb=cdb10(0x42, 0, 24))
    assert letters(host) == "oo"


def test_an_identifier_read_before_the_report_may_be_of_either_volume(letters):
    host = first_volume().identify(b"volume 2").refused(LUNS_CHANGED)
    assert letters(host.write(1, N)) == "Oo -N"


def test_a_report_that_greets_a_new_connection_keeps_the_identifier_just_read(letters):
    again = Host().identify(b"volume 1").refused(LUNS_CHANGED).write(1, N)
    assert (letters(two_paths(first_volume(), again)), uncertain_writes(letters)) == ("ON", set())


def test_a_volume_is_known_by_its_identifier(letters):
    other_host = Host(InitiatorName="b").identify(b"volume 2").write(1, N)
    assert letters(two_paths(first_volume(), other_host)) == "OO -N"
    other_target = Host(TargetName="b").identify(b"volume 1").write(1, N)
    assert (letters(two_paths(first_volume(), other_target)), uncertain_writes(letters)) == (
        "ON",
        set(),
    )


@pytest.mark.parametrize(
    ("blocks", "expected", "warning"),
    [(8, "ON", "identifier-assumed"), (9, "OO -N", "identifier-shared")],
)
def test_two_servers_with_one_identifier(blocks, expected, warning, letters):
    server = Host(TargetName="b").identify(b"volume 1").measure(blocks).write(1, N)
    frames = two_paths(first_volume(), server, hosts=(2, 3))
    assert (letters(frames), uncertain_writes(letters)) == (expected, {warning})


def test_all_ones_from_read_capacity_10_is_no_size(letters):
    long_form = struct.pack(">QI20x", 2**33, 512)
    first = Host().measure(2**33).write(0, O * 2)
    second = Host().read(0, long_form, b"\x9e\x10").measure(2**33).write(1, N)
    assert (letters(two_paths(first, second)), uncertain_writes(letters)) == ("ON", set())


def test_paths_without_a_login_may_lead_to_one_volume(letters):
    frames = two_paths(*(Session().write(0, data) for data in (O * 2, N)))
    assert letters(frames) == "oO N"
    assert "paths-may-share-volume" in codes(letters.report)
    assert (letters(frames, "--one-target"), codes(letters.report)) == ("NO", set())


def test_six_byte_commands_alone_prove_no_disk(letters):
    fits_a_tape, fits_none = b"\x0a\1\0\0\1", b"\x0a\0\0\2\1"
    assert letters(Session().write(0, O, cdb=fits_a_tape)) == ""
    assert uncertain_writes(letters) >= {"may-not-be-disk"}
    assert letters(Session().write(0, O, cdb=fits_none)) == "--o"
    assert letters(Session().write(0, O, cdb=fits_none).read(0, N)) == "N-O"
