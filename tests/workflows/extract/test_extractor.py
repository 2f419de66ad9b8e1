import hashlib
import json
import os
import struct
from pathlib import Path

import pytest

from tests.support.pdus import Session, cdb10
from tests.support.running import ROOT, codes, needs_posix, report, run, sample
from tests.support.wire import Wire


def block(letter, count=1):
    return letter.encode() * 512 * count


@pytest.fixture
def extract(save, tmp_path):
    """Gives the report, and what the first image's manifest says is known: bytes by offset."""

    def extract(frames, *options):
        frames = Wire().play(frames.pdus).frames if isinstance(frames, Session) else frames
        document = report("extract", save(frames), "--output", tmp_path / "out", *options)
        known = {}
        for image in document["images"][:1]:
            with (tmp_path / "out" / image["image"]).open("rb") as file:
                for entry in json.loads((tmp_path / "out" / image["manifest"]).read_text())[
                    "ranges"
                ]:
                    file.seek(entry["offset"])
                    known[entry["offset"]] = file.read(entry["length"])
                    assert hashlib.sha256(known[entry["offset"]]).hexdigest() == entry["sha256"]
                assert file.read() == b""
        return document, known

    return extract


def test_a_real_write_under_loss(extract):
    _, known = extract(sample("write-loss-at-target").read_bytes())
    assert (
        hashlib.sha256(known[0]).hexdigest()
        == (ROOT / "sample_pcaps/written.sha256").read_text().strip()
    )


def test_every_kind_of_transfer_and_the_later_command_wins(extract):
    session = Session().login().read(0, block("a", 8)).write(2, block("b", 4), immediate=512)
    session.write(0, block("c"), cdb=b"\x0a\0\0\3\1").write(
        0, block("d"), cdb=struct.pack(">BxII", 0xAA, 100, 1)
    )
    session.read(0, block("e"), cdb=struct.pack(">BxQI", 0x88, 101, 1))
    document, known = extract(session)
    assert known == {
        0: block("a", 2) + block("b") + block("c") + block("b", 2) + block("a", 2),
        51200: block("d") + block("e"),
    }
    assert (document["images"][0]["block_size_from"], document["warnings"]) == (
        "transfer-lengths",
        [],
    )


def test_a_failed_write_is_left_out(extract):
    document, known = extract(
        Session().login().read(0, block("a")).write(0, block("b", 2), status=2)
    )
    assert (known, codes(document)) == ({0: block("a")}, {"failed-write", "writes-unconfirmed"})


def test_what_a_later_write_changed_unseen_becomes_unknown(extract):
    session = (
        Session((True, True))
        .login()
        .read(0, block("a", 12))
        .write(0, block("b", 4), immediate=1024)
    )
    session.pdus[5] = session.pdus[5][:100] + b"!" + session.pdus[5][101:]
    session.write(0, block("z"), cdb=cdb10(0x41, 10, 2))  # WRITE SAME
    document, known = extract(session)
    assert known == {0: block("b", 2), 1536: block("b") + block("a", 6) + block("z", 2)}
    assert "bad-digest" in codes(document)


def test_gaps_stay_unknown_and_a_write_without_its_status_is_marked(extract):
    frames = (
        Wire()
        .play(Session().login().read(0, block("a", 8)).write(20, block("b"), status=None).pdus)
        .frames
    )
    del frames[7]
    document, known = extract(frames)
    assert known == {0: b"a" * 1412, 2872: b"a" * 1224, 10240: block("b")}
    assert (
        document["images"][0]["unconfirmed_bytes"],
        "writes-unconfirmed" in codes(document),
    ) == (512, True)


def test_read_capacity_gives_the_block_size_and_bounds_the_image(extract):
    session = Session().login().read(0, struct.pack(">II", 99, 4096), cdb=b"\x25")
    session.read(0, block("a", 8), cdb10(0x28, 3, 1)).write(
        0, block("b", 8), cdb=cdb10(0x2A, 100, 1)
    )
    document, known = extract(session, "--block-size", 512)
    assert (known, codes(document)) == (
        {3 * 4096: block("a", 8)},
        {"out-of-range", "block-size-overruled"},
    )


def test_the_block_size_is_asked_for_when_nothing_shows_it(extract):
    session = Session().login().read(0, b"a" * 700, cdb10(0x28, 4, 3))
    assert "block-size-unknown" in codes(extract(session)[0])
    assert extract(session, "--block-size", 512)[1] == {2048: b"a" * 700}


def test_wild_addresses_and_names_do_no_harm(extract, save, tmp_path):
    name = "=../../\x1b[31m<evil>"
    session = (
        Session()
        .login({"TargetName": name})
        .read(0, block("a"))
        .read(1 << 31, block("b"))
        .read(0, block("c"), lun=2)
    )
    session.write(0, block("d"), cdb=struct.pack(">BxQI", 0x8A, 2**64 - 2, 1))
    document, known = extract(session)
    assert (list(known), codes(document)) == ([0, 1 << 40], {"out-of-range"})
    files = sorted((tmp_path / "out").iterdir())
    assert [f.name for f in files] == [
        f"target1-lun{n}.{kind}" for n in (1, 2) for kind in ("img", "manifest.json")
    ]
    if os.name == "posix":  # Windows does not count blocks
        assert files[0].stat().st_blocks < 1000
    text = run(
        "extract",
        save(Wire().play(session.pdus).frames),
        "--output",
        tmp_path / "out",
        "--force",
        "--format",
        "csv",
    ).out
    assert ",'=../../\\x1b[31m<evil>," in text


@needs_posix
def test_nothing_is_overwritten_without_force_nor_through_a_link(tmp_path):
    precious, image = tmp_path / "precious", tmp_path / "target1-lun1.img"
    precious.write_text("keep")
    image.symlink_to(precious)
    command = ("extract", sample("markers-loss"), "--output", tmp_path)
    assert run(*command).code == 2 and "--force" in run(*command).err
    assert run(*command, "--force").code == 0
    assert (Path(precious).read_text(), image.stat().st_size) == ("keep", 120 * 8192)
