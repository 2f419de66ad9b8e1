import struct

import pytest

from tests.support.packets import payload_of
from tests.support.pdus import Session, cdb10
from tests.support.running import report, sample
from tests.support.wire import INITIATOR, TARGET, Wire

READ = cdb10(0x28, 7, 8)


def commands(save, frames, *options):
    return report("commands", save(frames), *options)


@pytest.mark.parametrize(
    ("cdb", "operation", "lba"),
    [
        (b"\x08\x01\x02\x03\x08", "READ(6)", 0x10203),
        (READ, "READ(10)", 7),
        (struct.pack(">BxII", 0xA8, 9, 8), "READ(12)", 9),
        (struct.pack(">BxQI", 0x88, 1 << 40, 8), "READ(16)", 1 << 40),
        (b"\x08\x00\x00\x10\x00", "READ(6)", None),  # a tape's
        (b"\x9e\x10", "READ CAPACITY(16)", None),
        (b"\xee", "0xee", None),
    ],
)
def test_operations_and_addresses(cdb, operation, lba, save):
    (row,) = commands(
        save, Wire().play(Session().login().read(0, bytes(4096), cdb, lun=0x4123).pdus).frames
    )
    assert (row["operation"], row["lba"], row["lun"], row["bytes"], row["status"]) == (
        operation,
        lba,
        0x123,
        4096,
        "GOOD",
    )
    assert (row["latency_s"], row["hole_s"]) == (3e-5, 0)


@pytest.mark.parametrize(
    "sense", [b"\xf0\0\x03" + bytes(9) + b"\x11\0" + bytes(4), b"\x72\x03\x11\0" + bytes(4)]
)
def test_sense_in_words(sense, save):
    session = Session().login().reads(2)
    session.respond(session.command(READ), 2, sense)
    (row,) = commands(save, Wire().play(session.pdus).frames, "--failed")
    assert (row["status"], row["sense_key"], row["additional_sense"]) == (
        "CHECK CONDITION",
        "MEDIUM ERROR",
        "unrecovered read error (11/00)",
    )


def test_no_answer_is_told_apart_from_a_gap_and_from_the_end(save):
    session = Session().login()
    session.command(READ)
    session.initiator(0x42, 0x81, tag=1, transfer=session.command(READ))
    session.reads(30).command(READ)
    wire = Wire().play(session.pdus[:-1])
    wire.send(0, session.pdus[-1], after_s=1.1)
    outcomes = [row["outcome"] for row in commands(save, wire.frames)]
    assert outcomes == ["no-answer", "aborted", *["answered"] * 30, "capture-end"]
    assert commands(save, Wire().play(session.pdus).close().frames)[-1]["outcome"] == "interrupted"

    frames = Wire().play(Session().login().reads(5).pdus).frames
    del frames[10]
    rows = commands(save, frames)
    assert [(row["outcome"], row["latency_s"] is None) for row in rows[:3]] == [
        ("answered", False),
        ("gap", True),
        ("answered", False),
    ]
    assert commands(save, frames, "--failed") == []


def test_a_reused_tag_is_not_matched_across_gaps_in_both_directions(save):
    session = Session().login()
    for _ in range(6):
        session.read(0, bytes(512), tag=0x7A000005)
    frames = Wire().play(session.pdus).frames
    del frames[8:10]  # an answer, and the next command
    assert [row["outcome"] for row in commands(save, frames)] == [
        "answered",
        "gap",
        *["answered"] * 3,
    ]


def test_an_answer_recorded_before_its_command(save):
    frames = Wire().play(Session().login().reads(3, size=512).pdus).frames
    frames[7:9] = frames[7].carrying(frames[8].data), frames[8].carrying(frames[7].data)
    rows = commands(save, frames)
    assert [(row["status"], row["latency_exact"]) for row in rows] == [
        ("GOOD", True),
        ("GOOD", False),
        ("GOOD", True),
    ]


def test_time_behind_a_hole_belongs_to_the_commands_that_waited(save):
    session, wire = Session().login(), Wire()
    for tag in [session.command(READ, 512, 0xC1) for _ in range(3)]:
        session.data_in(tag, bytes(512))
    wire.play(session.pdus[:6])
    hole = wire.sent[TARGET]
    wire.play(session.pdus[6:])
    wire.ack(INITIATOR, hole, sacks=[(hole + 560, hole + 1120)])
    wire.packet(TARGET, hole, session.pdus[6], after_s=0.05)
    wire.ack(INITIATOR)
    at_receiver = [frame for n, frame in enumerate(wire.frames) if n != 9]
    assert payload_of(wire.frames[9]) == session.pdus[6]
    for frames in (wire.frames, at_receiver):
        rows = commands(save, frames)
        assert [row["hole_s"] for row in rows] == pytest.approx([0, 0.05, 0.05], abs=1e-4)
        assert [row["latency_s"] for row in rows] == pytest.approx([0, 0.05, 0.05], abs=1e-4)


def test_the_slowest_and_the_summary_agree_with_the_rows():
    path = sample("reads-loss-at-initiator")
    rows, summary = report("commands", path), report("analyze", path)["commands"]
    assert (
        report("commands", path, "--slowest", 4)
        == sorted(rows, key=lambda row: -row["total_s"])[:4]
    )
    reads = sorted(row["total_s"] for row in rows if row["operation"] == "READ(10)")
    assert list(summary["reads"].values()) == pytest.approx(
        [1000, reads[499], reads[899], reads[989], reads[999], 0]
    )
    assert (summary["count"], summary["max_queue_depth"], summary["writes"]) == (
        len(rows),
        32,
        None,
    )
    assert all(0 <= row["hole_s"] <= row["latency_s"] for row in rows)
