"""Tests of `iscsisync.diagnosis.problems.network`."""

import pytest

from iscsisync.diagnosis.problems.network import lost_of
from tests.support.pdus import NO_TAG, Session, sense
from tests.support.running import message, problems
from tests.support.scenes import READ, Scene
from tests.support.wire import INITIATOR


@pytest.mark.parametrize(("later_s", "expected"), [(0, []), (30, ["outage"])])
def test_a_bad_digest_explains_only_the_drop_that_follows_at_once(later_s, expected, analyze):
    scene = Scene(Session(digests=(True, True)).login().reads(2, size=512))
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=NO_TAG, data=b"ping")
    scene.session.pdus[-1] = scene.session.pdus[-1][:-4] + b"\xde\xad\xbe\xef"
    scene.play().idle(later_s).serve().read()
    scene.wire.reset(INITIATOR)
    assert problems(analyze(scene.frames)) == ["bad-digest", *expected]


@pytest.mark.parametrize(
    ("code", "expected"), [(0x4705, "bad-digest"), (0x4700, "failed-commands")]
)
def test_a_target_reports_a_bad_digest_in_its_sense_data(code, expected, analyze):
    assert problems(analyze(Scene().refuse(READ, sense(0x0B, code)).close(5))) == [expected]


@pytest.mark.parametrize(("reason", "expected"), [(2, "bad-digest"), (4, "broken-protocol")])
def test_a_target_reports_a_bad_digest_in_a_reject(reason, expected, analyze):
    scene = Scene()
    scene.session.target(0x3F, 0x80, tag=NO_TAG, response=reason, data=scene.session.pdus[-2][:48])
    assert problems(analyze(scene.play().frames)) == [expected]


def test_a_segment_can_be_lost_more_often_than_there_are_segments():
    assert (lost_of(5, 200), lost_of(5, 2)) == (
        "5 of 200 segments (2.50%)",
        "5 copies of 2 segments",
    )


@pytest.mark.parametrize("is_seen", [True, False])
def test_corruption_says_whether_it_was_seen_or_reported(is_seen, analyze):
    scene = Scene(Session(digests=(True, True)).login().reads(2, size=512))
    if is_seen:
        scene.session.read(0, bytes(512))
        scene.session.pdus[-1] = scene.session.pdus[-1][:-4] + b"\xde\xad\xbe\xef"
    else:
        scene.refuse(READ, sense(0x0B, 0x4705))
    assert ("the target reported" in message(analyze(scene.play().frames))) != is_seen


@pytest.mark.parametrize(("lost_s", "is_told"), [(0.05, True), (1e-5, False)])
def test_loss_gives_its_share_of_the_time_only_if_that_is_large(lost_s, is_told, analyze):
    document = analyze(Scene().serve(9, 0.01, size=4096).lose(9, lost_s).frames)
    assert problems(document) == ["lost-segments"]
    assert ("Waiting for them was" in message(document)) == is_told
    assert "between the capture point and the target" in message(document)


@pytest.mark.parametrize("has_outage", [True, False])
def test_loss_leaves_out_what_an_outage_cost(has_outage, analyze):
    scene = Scene().serve(1, size=4096).lose(9).idle(9).serve()
    document = analyze((scene.block(3) if has_outage else scene).frames)
    (text,) = (
        problem["message"] for problem in document["problems"] if problem["code"] == "lost-segments"
    )
    assert "lost 9 of" in text and ("were lost while the path was down" in text) == has_outage
