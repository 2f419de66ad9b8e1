"""What targets answer, and who is who."""

import struct

import pytest

from iscsisync.scsi.names import additional_sense_words
from tests.support.pdus import NO_TAG, Session, cdb10, identification, login_text, pdu, sense
from tests.support.running import known_ranges, problems, report, run
from tests.support.scenes import READ, Scene, by_time
from tests.support.wire import INITIATOR, SYN, Wire

PROBE, WRITE, INQUIRY, PAGE = bytes(6), cdb10(0x2A, 7, 1), b"\x12\0\0\0\x24", b"\x12\1\x83\0\x10"


def describe(scene, cdb, data, **how):
    scene.session.read(0, data, cdb, **how)
    return scene.play()


def typed(first_byte, scene=None, **how):
    return describe(scene or Scene(), INQUIRY, bytes([first_byte]) + bytes(35), **how)


def written(scene, fill=b"A", **how):
    scene.session.write(7, fill * 512, **how)
    return scene.play()


def path(hosts, port=50000, **keys):
    return Scene(Session().login(keys), hosts=hosts, ports=(port, 3260))


@pytest.mark.parametrize(
    ("status", "sense_data", "advice"),
    [
        (0x28, b"", "queue depth"),
        (0x18, b"", "reservation"),
        (2, sense(7, 0x2707), "free space"),
        (2, sense(7, 0x2700), "read-only"),
        (2, sense(5, 0x2100), "size"),
        (2, sense(11, 0x1001), "protection information"),
        (2, sense(2, 0x0800), "hardware"),
    ],
)
def test_the_advice_fits_the_answer(status, sense_data, advice, analyze):
    (problem,) = analyze(typed(0).refuse(READ, sense_data, status=status).serve().frames)[
        "problems"
    ]
    assert advice in problem["advice"]


@pytest.mark.parametrize(("served", "is_told"), [(17, True), (18, False)])
def test_a_full_task_set_is_routine_on_under_one_command_in_twenty(served, is_told, analyze):
    document = analyze(Scene().refuse(READ, b"", status=0x28).serve(served).frames)
    assert problems(document) == ["failed-commands"] * is_told
    assert document["commands"]["routine_failures"] == (not is_told)


@pytest.mark.parametrize("sense_data", [sense(11, 0xC101), sense(9, 0x8000), sense(2, 0x04B7)])
@pytest.mark.parametrize(("again", "is_told"), [(READ, False), (cdb10(0x28, 8, 1), True)])
def test_an_answer_that_no_row_has_is_judged_by_what_came_next(sense_data, again, is_told, save):
    capture = save(describe(Scene().refuse(READ, sense_data), again, bytes(512)).frames)
    assert problems(report("analyze", capture)) == ["failed-commands"] * is_told
    assert [row["routine"] for row in report("commands", capture, "--failed")] == [not is_told]


@pytest.mark.parametrize(
    ("cdb", "sense_data", "is_told"),
    [
        (b"\x83", sense(10, 0x0D02), False),
        (b"\x93", sense(5, 0x2400), False),
        (b"\x93", sense(5, 0x2100), True),
        (READ, sense(5, 0x2400), True),
    ],
)
def test_an_offload_may_be_declined(cdb, sense_data, is_told, analyze):
    assert (
        problems(analyze(Scene().refuse(cdb, sense_data).frames)) == ["failed-commands"] * is_told
    )


@pytest.mark.parametrize(
    ("active", "identifiers", "is_told"),
    [
        ({}, (), False),
        ({"TargetName": "iqn.other"}, (), True),
        ({"InitiatorName": "iqn.other"}, (), True),
        ({"TargetName": "iqn.other"}, (b"volume01", b"volume01"), False),
    ],
)
@pytest.mark.parametrize(("cdb", "code"), [(READ, 0x040B), (PROBE, 0x0403)])
def test_a_standby_path_is_excused_by_the_same_hosts_work_on_the_same_volume(
    cdb, code, active, identifiers, is_told, analyze
):
    standby, working = typed(0, path((3, 3))), path((2, 2), **active)
    for scene, identifier in zip((standby, working), identifiers, strict=False):
        describe(scene, PAGE, identification(identifier))
    standby.refuse(cdb, sense(2, code), 5, 1)
    for _ in range(6):
        working.idle(1).serve()
    assert (
        problems(analyze(by_time(standby.frames, working.frames)))
        == ["persistent-refusal"] * is_told
    )


@pytest.mark.parametrize(
    ("before", "later", "after", "is_told"),
    [
        (1, b"volume02", 1, True),
        (1, b"volume01", 1, False),
        (1, b"volume02", 0, False),
        (0, b"volume02", 1, False),
    ],
)
def test_a_lun_that_becomes_another_volume_under_a_writing_host(
    before, later, after, is_told, analyze
):
    scene = Scene()
    for identifier, writes in ((b"volume01", before), (later, 0)):
        # Real pages hold several names, and are longer than any sense data.
        page = identification(identifier)
        describe(
            scene, PAGE, page[:2] + struct.pack(">H", 116) + page[4:] + b"\0\x18\0\x64" + bytes(100)
        )
        for _ in range(writes):
            written(scene)
    document = analyze((written(scene) if after else scene).frames)
    assert problems(document) == ["another-volume"] * is_told


def test_a_controller_that_becomes_a_disk(save, tmp_path):
    scene = written(typed(0, typed(0x0C).refuse(PROBE, sense(6, 0x3F0E))))
    capture = save(scene.frames)
    assert report("analyze", capture)["commands"]["writes"]["count"] == 1
    assert known_ranges(capture, tmp_path)[1] == [[(7 * 512, b"A" * 512, True)]]


@pytest.mark.parametrize(
    ("luns", "first_bytes", "is_told"),
    [((0,), (0x3F,), True), ((0, 1), (0x3F,), False), ((0,), (0x3F, 0), False)],
)
def test_a_list_of_only_a_lun_that_is_not_there(luns, first_bytes, is_told, analyze):
    listed = struct.pack(">I4x", 8 * len(luns)) + b"".join(struct.pack(">H6x", lun) for lun in luns)
    scene = describe(Scene(Session().login()), b"\xa0", listed, lun=0)
    for first_byte in first_bytes:
        typed(first_byte, scene, lun=0)
    assert problems(analyze(scene.frames)) == ["no-disks"] * is_told


@pytest.mark.parametrize("fault", ["overflow", "not asked", "not sent", "not captured"])
def test_good_for_blocks_that_never_crossed_the_wire(fault, analyze):
    scene = Scene()
    session = scene.session
    tag = session.command(
        cdb10(0x2A, 0, 2), 512 if fault == "overflow" else 1024, 0xA1, data=bytes(512)
    )
    if fault in ("not sent", "not captured"):
        session.target(0x31, 0x80, struct.pack(">III", 0, 512, 512), counts=False, tag=tag)
    if fault == "not captured":
        session.initiator(
            5, 0x80, tag=tag, tail=struct.pack(">8xI", 512), data=b"hidden" + bytes(506)
        )
    session.target(0x21, 0x84 if fault == "overflow" else 0x80, struct.pack(">8xI", 512), tag=tag)
    document = analyze(
        [frame for frame in scene.play().serve(3).frames if b"hidden" not in frame.data]
    )
    assert problems(document) == ["short-transfer"] * (fault != "not captured")
    assert bool(document["commands"]["writes"]) == (fault == "not captured")


def test_a_tape_has_short_blocks_and_its_writes_are_io(save):
    short = bytes([0xF0, 0, 0x20]) + struct.pack(">IB", 100, 10) + bytes(10)
    scene = typed(1).refuse(b"\x08\0\0\2", short)
    text = run("commands", save(scene.frames), "--failed").out
    assert "routine: CHECK CONDITION: NO SENSE, the block is shorter" in text
    scene.refuse(b"\x0a\0\0\2", b"", status=0x18)
    assert problems(report("analyze", save(scene.frames))) == ["failed-commands"]


@pytest.mark.parametrize(("reason", "is_told"), [(12, False), (4, True)])
def test_a_reject(reason, is_told, analyze):
    scene = Scene()
    scene.read()
    scene.session.target(0x3F, 0x80, tag=NO_TAG, response=reason, data=scene.session.pdus[-1])
    document = analyze(scene.play().close(1))
    assert problems(document) == ["broken-protocol"] * is_told
    assert document["commands"]["routine_failures"] == (not is_told)


def answered_login(status, portal=2, turn=0, **keys):
    request = Session().login().pdus[0]
    answer = pdu(0x23, 0, tail=struct.pack(">IH", 0, status), data=login_text(keys))
    wire = Wire((50000 + turn, 3260), hosts=(2, portal), time_ns=10**18 + turn * 10**9)
    return wire.play([request, answer]).close().frames


@pytest.mark.parametrize(
    ("status", "words"), [(0x0201, "CHAP"), (0x0203, "example:disk"), (0x0302, "limit on sessions")]
)
def test_the_advice_fits_the_logins_status(status, words, analyze):
    message = analyze(answered_login(status))["verdict"]["message"]
    assert words in message and ("CHAP" in message) == (words == "CHAP")


@pytest.mark.parametrize(
    ("portals", "gets_in", "is_told"),
    [
        ((2, 3, 2), False, True),
        ((2, 3), False, False),
        ((2, 3, 2), True, False),
        ((2, 2, 2, 2), False, False),
    ],
)
def test_redirects_that_lead_to_no_session(portals, gets_in, is_told, analyze):
    frames = []
    for turn, portal in enumerate(portals):
        frames += answered_login(
            0x0101, portal, turn, TargetAddress=f"198.51.100.{5 - portal}:3260,1"
        )
    if gets_in:
        frames += Scene(ports=(50100, 3260), time_ns=frames[-1].time_ns).frames
    assert problems(analyze(frames)) == ["login-loop"] * is_told


@pytest.mark.parametrize("origin", ["A redirect from", "Discovery at"])
def test_who_gave_out_a_dead_address(origin, analyze):
    frames = answered_login(0x0101, TargetAddress="198.51.100.9,1")
    if origin == "Discovery at":
        session = Session().login({"SessionType": "Discovery"})
        session.initiator(0x44, 0x80, tag=1, transfer=NO_TAG, data=b"SendTargets=All\0")
        listed = {"TargetName": "iqn." + "x" * 99, "TargetAddress": "198.51.100.9:3260,1"}
        session.target(0x24, 0x80, tag=1, transfer=NO_TAG, data=login_text(listed))
        frames = Scene(session).close(0)
    dead = Wire(hosts=(2, 9), handshake=False, time_ns=frames[-1].time_ns)
    for _ in range(3):
        dead.packet(INITIATOR, -1, flags=SYN, after_s=1)
    assert (
        f"{origin} 198.51.100.2:3260 gave out"
        in analyze(frames + dead.frames)["verdict"]["message"]
    )


def test_a_host_with_two_addresses_has_one_volume(analyze):
    first, other = path((2, 2)).serve(3), path((3, 3)).serve(4)
    (volume,) = analyze(by_time(first.frames, other.frames))["volumes"]
    assert (volume["commands"], volume["initiator_name"]) == (7, "iqn.2026-01.test.example:host")


def test_every_standard_sense_code_has_words():
    reserved = {0x0F, 0x3C, 0x4F, 0x56, 0x5F}
    for asc in set(range(0x75)) - reserved:
        assert "ASC/ASCQ" not in additional_sense_words(asc << 8 | 0x7E)
    assert additional_sense_words(0x0D02) == "the copy's target device cannot be reached (0D/02)"
    assert additional_sense_words(0x8001) == "ASC/ASCQ 80/01"
