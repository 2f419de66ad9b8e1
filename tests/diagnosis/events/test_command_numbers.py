"""Tests of `iscsisync.diagnosis.events.command_numbers`."""

import pytest

from tests.support.pdus import Session
from tests.support.running import finding, problems
from tests.support.scenes import Scene


@pytest.mark.parametrize(
    ("keys", "lacks_answer", "is_told"),
    [({}, False, True), ({"MaxConnections": 2}, False, False), ({}, True, False)],
)
def test_a_cmd_sn_past_the_window_needs_every_word_of_the_target(
    keys, lacks_answer, is_told, analyze
):
    """Another connection, or a PDU that the capture lacks, may have opened the window."""
    scene = Scene(Session().login(keys, keys).reads(2, size=512))
    hidden = scene.serve().frame
    scene.serve().session.cmd_sn += 100
    scene.read()
    frames = scene.close(10)
    if lacks_answer:
        del frames[hidden - 1]
    assert ("cmd-sn-outside-window" in problems(analyze(frames))) == is_told


@pytest.mark.parametrize(("window", "is_wild"), [(0, False), (-50, True)])
def test_a_max_cmd_sn_far_below_is_called_out_of_range(window, is_wild, analyze):
    scene = Scene()
    scene.session.respond(scene.session.command(bytes(6)), window=window)
    said = finding(analyze(scene.play().close(1)), "command-window-shut")["message"]
    assert ("out of range" in said) == is_wild and "1 s" in said
