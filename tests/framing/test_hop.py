"""The shortcut for spans with many PDUs, against the framer's own loop and against the truth."""

import random

import pytest

from iscsisync.framing import hop
from iscsisync.framing.log import PduLog
from tests.support.pdus import Session, cdb10, sense
from tests.support.running import report
from tests.support.wire import TARGET, Wire


def answers(digests, chance):
    """Mostly reads, with a few that fail or are too short to be disk blocks."""
    session = Session(digests).login()
    for lba in range(700):
        if chance.random() < 0.01:
            session.respond(session.command(cdb10(0x28, lba, 1), 512, 0xC1), 2, sense(3, 0x1100))
        else:
            size = chance.choice([512, 512, 1024, 4096, 514] * 20 + [36])
            session.read(lba, chance.randbytes(size))
    return session


@pytest.mark.parametrize("digests", [(False, False), (True, False)])
@pytest.mark.parametrize("spoiled_byte", [None, 0, 4, 6, 28])
def test_both_ways_find_the_same_pdus(digests, spoiled_byte, save, monkeypatch):
    chance = random.Random(spoiled_byte or 1)
    session, wire = answers(digests, chance), Wire()
    pdus = [bytearray(data) for data in session.sent_by(True)]
    for data in pdus[60::45] if spoiled_byte is not None else ():
        data[spoiled_byte] ^= 0x24
    wire.play([*session.pdus[:2], *session.sent_by(False)[1:]])
    wire.send(TARGET, b"".join(pdus[1:]), chance.choice([333, 1460]))
    path, taken, add_many = save(wire.frames), [], PduLog.add_many

    def counting(log, bounds, note, raw):
        taken.append(len(raw))
        add_many(log, bounds, note, raw)

    monkeypatch.setattr(PduLog, "add_many", counting)
    monkeypatch.setattr(hop, "_MANY_PDUS", 0)
    quick = report("pdus", path), report("analyze", path)
    assert sum(taken) > 10
    assert spoiled_byte is not None or len(quick[0]) == len(session.pdus)
    monkeypatch.setattr(hop, "_MANY_PDUS", 10**9)
    assert (report("pdus", path), report("analyze", path)) == quick
