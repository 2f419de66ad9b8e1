"""Tests of `iscsisync.diagnosis.problems.refusals`."""

import pytest

from tests.support.pdus import sense
from tests.support.running import problems, report
from tests.support.scenes import READ, Scene


@pytest.mark.parametrize(("lun", "expected"), [(0, []), (3, ["persistent-refusal"])])
def test_a_scan_may_ask_for_a_lun_0_that_is_not_there(lun, expected, analyze):
    scene = Scene().refuse(bytes(6), sense(5, 0x2500), times=5, every_s=1, lun=lun)
    assert problems(analyze(scene.frames)) == expected


ODD_SENSE = sense(0x0B, 0x9999)  # which the table of answers lacks


@pytest.mark.parametrize(
    ("again_s", "lun", "is_served"), [(1, 1, True), (1, 2, False), (None, 1, False)]
)
def test_an_unlisted_answer_is_made_good_only_later_and_on_its_own_volume(
    again_s, lun, is_served, analyze
):
    scene = Scene().serve().refuse(READ, ODD_SENSE)
    if again_s:
        scene.idle(again_s).serve(lun=lun)
    assert problems(analyze(scene.close(5))) == ([] if is_served else ["failed-commands"])


@pytest.mark.parametrize(("left_s", "expected"), [(0, []), (5, ["failed-commands"])])
def test_a_capture_may_end_before_the_host_tries_again(left_s, expected, analyze):
    scene = Scene().refuse(READ, ODD_SENSE).serve().refuse(READ, ODD_SENSE).idle(left_s)
    scene.session.respond(scene.session.command(bytes(6)))
    assert problems(analyze(scene.play().frames)) == expected


STARTING = sense(2, 0x0401)


def test_a_refusal_after_a_long_run_of_them_is_routine_again(save):
    scene = Scene().refuse(READ, STARTING, times=4, every_s=1).serve().refuse(READ, STARTING)
    rows = report("commands", save(scene.serve().frames), "--failed")
    assert [row["routine"] for row in rows] == [False] * 4 + [True]
