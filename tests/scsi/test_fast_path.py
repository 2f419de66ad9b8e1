"""The shortcuts of the task tracker, against the follower alone, on sessions with one oddity."""

import random
import struct
from dataclasses import replace

import pytest

from iscsisync.scsi import tracker
from iscsisync.scsi.fast_path import take_ordinary
from tests.support.model import mirrored, random_capture
from tests.support.pdus import NO_TAG, Session, cdb10, pdu
from tests.support.running import report
from tests.support.scenes import by_time
from tests.support.wire import INITIATOR, TARGET, Wire


@pytest.fixture
def both_ways(save, monkeypatch):
    """Return the commands of a capture, once the two ways are seen to agree on it."""

    def take_none(pdus, rows, gaps, watermark, troubled):
        return take_ordinary(pdus, rows, gaps, watermark, troubled | True)

    def answers(path):
        rows = sorted(report("commands", path), key=str)
        return rows, report("events", path)

    def compare(frames):
        path = save(frames)
        quick = answers(path)
        with monkeypatch.context() as patch:
            patch.setattr(tracker, "take_ordinary", take_none)
            patch.setattr(tracker, "without_commands", lambda _pdus, rows: rows < 0)
            patch.setattr(tracker, "_due", lambda _chunk, _pdus, rows, _watermark: rows >= 0)
            patch.setattr(tracker, "queued_commands", lambda _pdus, rows, _ended: [rows[:0]] * 2)
            assert answers(path) == quick
        return quick[0]

    return compare


def exchange(rng):
    """A few reads and writes in two PDUs each, under one tag or many."""
    session, tag = Session().login(), rng.choice([None, 7])
    for lba in range(4):
        if rng.random() < 0.6:
            own = session.command(cdb10(0x28, 2 * lba, 2), 1024, 0xC1, tag)
            session.data_in(own, bytes(512), last=False)
            session.data_in(own, bytes(512), 512)
        else:
            session.write(2 * lba, bytes(1024), 512, tag=tag)
    return session.pdus


def with_an_oddity(pdus, rng):
    at, way = rng.randrange(2, len(pdus) - 1), rng.randrange(6)
    if way == 0:
        del pdus[at]
    elif way == 1:
        pdus.insert(rng.randrange(at, len(pdus)), pdus[at])
    elif way == 2:
        pdus[at], pdus[at + 1] = pdus[at + 1], pdus[at]
    else:  # a flag, the response, the status, the tag, a length, a number or the offset
        place, spoiled = rng.choice([0, 1, 1, 2, 3, 19, 22, 27, 31, 31, 42]), bytearray(pdus[at])
        spoiled[place] ^= {0: 0x40, 1: rng.choice([1, 0x60])}.get(place, rng.choice([1, 2]))
        pdus[at] = bytes(spoiled)
    return pdus


def recorded(pdus, port, rng):
    """As a mirror might have them: a packet is missing, cut short, or comes late."""
    frames = Wire((port, 3260), time_ns=10**18 + port * 10**6).play(pdus).frames
    for _ in range(rng.choice([0, 0, 1, 2])):
        at, way = rng.randrange(5, len(frames) - 1), rng.randrange(4)
        if way == 0:
            frames[at] = frames[at].snapped(54 + rng.choice([24, 30, 40]))
        elif way == 1:
            frames.insert(at + rng.choice([1, 2, 3]), frames.pop(at))
        else:
            del frames[at : at + rng.choice([1, 2, 3])]
    return frames


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_sessions_with_one_oddity(seed, both_ways):
    rng, frames = random.Random(seed), []
    for port in range(10_000, 10_700):
        frames += recorded(with_an_oddity(exchange(rng), rng), port, rng)
    outcomes = {row["outcome"] for row in both_ways(frames)}
    assert outcomes >= {"answered", "interrupted", "gap", "no-answer"}


@pytest.mark.parametrize("seed", range(12))
def test_the_model_disks_sessions_wherever_the_capture_ends(seed, both_ways):
    frames = mirrored(random_capture(seed)[0], seed, drop_rate=seed % 3 * 0.04)
    for sixths in (3, 5, 6):
        assert both_ways(frames[: len(frames) * sixths // 6])


def left_waiting(port, rng):
    """A session that ends with a queue of commands, of which the target answers one at most."""
    session = Session().login().reads(2, 512)
    wire = Wire((port, 3260), time_ns=10**18 + rng.randrange(20) * 10**9).play(session.pdus)
    for _ in range(6):
        tag = session.command(cdb10(rng.choice([0x28, 0x28, 0x04]), 0, 1), 512, 0xC1)
        wire.send(INITIATOR, session.pdus[-1], after_s=rng.choice([1e-5, 1e-5, 2]))
        if rng.random() < 0.5:
            wire.ack(TARGET)
    if rng.random() < 0.5:
        missed = rng.randrange(2)
        session.stat_sn += missed
        wire.sent[TARGET] += 560 * missed
        session.data_in(tag, bytes(512))
        wire.send(TARGET, session.pdus[-1])
    return (wire.close() if rng.random() < 0.2 else wire).frames


def test_queues_that_the_end_of_a_capture_cuts_off(both_ways):
    rng = random.Random(1)
    frames = by_time(*(left_waiting(port, rng) for port in range(10_000, 10_300)))
    outcomes = {row["outcome"] for row in both_ways(frames)}
    assert outcomes == {"answered", "interrupted", "gap", "no-answer", "capture-end"}


def test_a_read_that_gets_one_part_twice_is_not_whole(both_ways):
    session = Session().login()
    tag = session.command(cdb10(0x28, 0, 2), 1024, 0xC1)
    session.data_in(tag, bytes(512), last=False)
    session.data_in(tag, bytes(512))
    (row,) = both_ways(Wire().play(session.pdus).frames)
    assert row["outcome"] == "interrupted"


@pytest.mark.parametrize(("residual", "outcome"), [(512, "answered"), (256, "interrupted")])
def test_an_underflow_excuses_as_many_bytes_as_it_says(residual, outcome, both_ways):
    session = Session().login()
    tag = session.command(cdb10(0x28, 0, 2), 1024, 0xC1)
    session.target(0x25, 0x83, struct.pack(">8xI", residual), tag=tag, data=bytes(512))
    (row,) = both_ways(Wire().play(session.pdus).frames)
    assert row["outcome"] == outcome


def test_data_that_flows_the_wrong_way_does_not_answer_a_read(both_ways):
    session = Session().login()
    tag = session.command(cdb10(0x28, 0, 1), 512, 0xC1)
    session.initiator(5, 0x80, tag=tag, transfer=NO_TAG, data=bytes(512))
    session.respond(tag)
    (row,) = both_ways(Wire().play(session.pdus).frames)
    assert row["outcome"] == "interrupted"


def test_a_status_that_the_initiator_closed_before_taking(both_ways):
    session = Session().login().reads(1, 512)
    wire = Wire().play(session.pdus[:-1])
    wire.packet(INITIATOR, wire.sent[INITIATOR], flags=0x11)
    wire.send(TARGET, session.pdus[-1])
    assert [row["outcome"] for row in both_ways(wire.frames)] == ["interrupted"]


def test_data_that_is_asked_for_again_after_the_status(both_ways):
    session = Session().login().reads(1, 512)
    session.pdus.insert(3, pdu(0x10, 0x80, tag=session.tag, transfer=NO_TAG, expected=1))
    session.data_in(session.tag, bytes(512), last=False)
    assert [row["outcome"] for row in both_ways(Wire().play(session.pdus).frames)] == ["answered"]


def in_two_parts(session):
    tag = session.command(cdb10(0x28, 0, 2), 1024, 0xC1)
    session.data_in(tag, bytes(512), last=False)
    session.data_in(tag, bytes(512), 512)
    return tag


def with_a_bad_status():
    session = Session().login().write(0, bytes(512), status=2)
    return Wire().play(session.pdus).frames


def with_a_snack():
    session = Session().login()
    tag = in_two_parts(session)
    session.pdus.insert(-1, pdu(0x10, 0x80, tag=tag, transfer=NO_TAG, expected=1))
    return Wire().play(session.pdus).frames


def with_a_header_cut_short():
    frames = Wire().play(Session().login().write(0, bytes(512)).pdus).frames
    return [*frames[:-1], frames[-1].snapped(54 + 44)]


def with_data_sent_after_the_status_and_seen_before():
    session = Session().login()
    tag = session.command(cdb10(0x28, 0, 1), 512, 0xC1)
    session.respond(tag)
    session.data_in(tag, bytes(512), last=False)
    *frames, status, data = Wire().play(session.pdus).frames
    return [*frames, data, status]


def with_data_sent_before_the_command_and_seen_after():
    session = Session().login()
    session.initiator(5, 0x80, tag=7, transfer=NO_TAG, data=bytes(512))
    session.respond(session.command(cdb10(0x2A, 0, 1), 512, 0x21, tag=7))
    *frames, data, command, status = Wire().play(session.pdus).frames
    return [*frames, command, data, status]


@pytest.mark.parametrize(
    "make",
    [
        with_a_bad_status,
        with_a_snack,
        with_a_header_cut_short,
        with_data_sent_after_the_status_and_seen_before,
        with_data_sent_before_the_command_and_seen_after,
    ],
)
def test_what_is_left_to_the_follower(make, save, monkeypatch):
    taken = []

    def counting(*arguments):
        ordinary = take_ordinary(*arguments)
        taken.append(len(ordinary.matches))
        return ordinary

    monkeypatch.setattr(tracker, "take_ordinary", counting)
    assert len(report("commands", save(make()))) == 1
    assert taken == [0]


def test_a_command_is_not_taken_while_more_of_it_may_come(save, monkeypatch):
    taken = []

    def before_the_status(pdus, rows, gaps, watermark, troubled):
        early = watermark.clip(max=pdus.frame.max())
        taken.append(len(take_ordinary(pdus, rows, gaps, early, troubled).matches))
        return take_ordinary(pdus, rows, gaps, watermark, troubled)

    monkeypatch.setattr(tracker, "take_ordinary", before_the_status)
    assert len(report("commands", save(Wire().play(Session().login().reads(3).pdus).frames))) == 3
    assert taken == [2]


@pytest.mark.parametrize("ending", ["status", "reused tag", "reset elsewhere"])
def test_a_task_that_is_over_does_not_wait_for_its_connection_to_end(ending, save, monkeypatch):
    session = Session().login()
    tag = session.command(cdb10(0x28, 0, 1), 512, 0xC1)
    if ending == "status":
        session.respond(tag, 2)
    elif ending == "reused tag":
        session.command(cdb10(0x28, 1, 1), 512, 0xC1, tag)
    frames = Wire().play(session.pdus).frames
    if ending == "reset elsewhere":
        other = Session().login()
        other.initiator(0x42, 0x85, tag=1, transfer=NO_TAG, own=other.cmd_sn)
        frames += Wire((50001, 3260)).play(other.pdus).frames
    answers, due = [], tracker._due

    def while_it_goes_on(chunk, pdus, rows, watermark):
        answers.extend(due(replace(chunk, ended=[]), pdus, rows, watermark))
        return due(chunk, pdus, rows, watermark)

    monkeypatch.setattr(tracker, "_due", while_it_goes_on)
    report("commands", save(frames))
    assert answers and all(answers)
