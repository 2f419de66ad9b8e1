"""Tests of `iscsisync.diagnosis.failures`."""

import struct

import pytest

from tests.support.pdus import cdb10, sense
from tests.support.running import finding, findings, problems
from tests.support.scenes import READ, Scene


def test_a_target_failure_has_no_status_to_speak_of(analyze):
    scene = Scene()
    scene.session.respond(scene.read(), 2, response=1)
    document = analyze(scene.play().frames)
    assert problems(document) == ["failed-commands"] and "check-condition" not in findings(document)


def test_a_write_that_names_no_blocks_cannot_be_left_short(analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x55, 0, 24), 512, 0xA1, data=bytes(512))
    scene.session.target(0x21, 0x82, struct.pack(">8xI", 488), tag=tag)
    assert problems(analyze(scene.play().frames)) == []


WRITE, UNMAP = cdb10(0x2A, 7, 2), cdb10(0x42, 0, 24)


@pytest.mark.parametrize(
    ("flags", "residual", "sent", "words"),
    [
        (0x80, 0, 0, "whose data was never sent"),
        (0x84, 512, 1024, "with an overflow"),
        (0x82, 424, 1024, "with an underflow"),
        (0x82, 0, 1024, None),
    ],
)
def test_a_short_transfer_says_which_kind(flags, residual, sent, words, analyze):
    scene = Scene()
    tag = scene.session.command(WRITE, 1024, 0xA1, data=bytes(sent))
    scene.session.target(0x21, flags, struct.pack(">8xI", residual), tag=tag)
    found = analyze(scene.play().serve().frames)["findings"]
    told = [item["message"] for item in found if item["code"] == "short-transfer"]
    assert [words in item for item in told] == [True] * bool(words)


@pytest.mark.parametrize(
    ("status", "data", "words"),
    [
        (2, sense(3, 0x1100), "MEDIUM ERROR"),
        (2, b"", "CHECK CONDITION to READ(10)"),
        (0x18, sense(3, 0x1100), "RESERVATION CONFLICT to READ(10)"),
    ],
)
def test_a_failure_is_named_by_its_sense_only_if_it_is_a_check_condition(
    status, data, words, analyze
):
    document = analyze(Scene().refuse(READ, data, 5, 1, status).close(5))
    assert words in finding(document, "check-condition" if status == 2 else "bad-status")["message"]


@pytest.mark.parametrize(("status", "is_named"), [(0, False), (2, True)])
def test_an_answer_to_an_unseen_command_gives_a_bad_status(status, is_named, analyze):
    scene = Scene(handshake=False)
    scene.session.respond(1, status, sense(3, 0x1100) * is_named)
    text = finding(analyze(scene.play().serve().frames), "orphan-answers")["message"]
    assert ("MEDIUM ERROR" in text) == is_named and "GOOD" not in text
