"""Tests of `iscsisync.diagnosis.diagnoser`."""

import pytest

from iscsisync.capture import reader
from iscsisync.capture.formats import source
from iscsisync.pipeline import dissector
from iscsisync.tcp.analysis import scoreboard
from tests.support.pdus import NO_TAG, Session, sense
from tests.support.running import report
from tests.support.scenes import READ, Scene, by_time


def shut_window():
    scene = Scene()
    scene.session.respond(scene.session.command(bytes(6)), window=0)
    scene.play().idle(3).session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=NO_TAG)
    return scene.play().serve(9).idle(5).serve()


STARTING = sense(2, 0x0401)


ODD_SENSE = sense(0x0B, 0x9999)  # which the table of answers lacks


SCENES_WITH_MEMORY = {
    "a shut command window": shut_window,
    "a run of refusals": lambda: (
        Scene().refuse(READ, STARTING, 2, 1).idle(2).serve(9).idle(1).refuse(READ, STARTING, 2, 1)
    ),
    "an answer made good": lambda: (
        Scene().refuse(READ, ODD_SENSE).idle(2).serve().idle(5).serve(size=1024)
    ),
}


@pytest.mark.parametrize("name", SCENES_WITH_MEMORY)
def test_what_one_chunk_began_a_later_one_ends(name, save, monkeypatch):
    """Another host's reads go on meanwhile, so that each pause holds the end of an excerpt."""
    other = Scene(Session().reads(2), hosts=(9, 2))
    for _ in range(300):
        other.idle(0.03).serve(size=2048)
    path = save(by_time(SCENES_WITH_MEMORY[name]().frames, other.frames))
    whole = report("events", path)
    assert not any(row["problem"] for row in whole) and len(whole) > 2
    monkeypatch.setattr(dissector, "CHUNK_ROWS", 1)
    monkeypatch.setattr(source, "_FIRST_BLOCK_BYTES", 1000)
    monkeypatch.setattr(reader, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(scoreboard, "_GRACE_FRAMES", 2)
    assert report("events", path) == whole
