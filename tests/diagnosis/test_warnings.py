"""Tests of `iscsisync.diagnosis.warnings`."""

import pytest

from tests.support.pdus import Session
from tests.support.running import codes
from tests.support.scenes import Scene, by_time
from tests.support.wire import INITIATOR, Wire


def test_a_connection_on_the_port_with_no_pdu_is_named(analyze):
    other = Wire(ports=(50001, 3260))
    other.send(INITIATOR, b"GET / HTTP/1.1\r\n" * 40)
    assert "unrecognised-connection" in codes(analyze(by_time(Scene().frames, other.frames)))


@pytest.mark.parametrize("is_missed", [True, False])
def test_a_digest_over_missing_bytes_is_said_to_be_unchecked(is_missed, analyze):
    scene = Scene(Session(digests=(True, True)).login()).serve(1, size=4096)
    middle = scene.frame
    frames = scene.serve().frames
    if is_missed:
        del frames[middle]
    assert ("digests-unchecked" in codes(analyze(frames))) == is_missed
