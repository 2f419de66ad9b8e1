"""The shortcut for ordinary PDUs in one span, against the framer's plain path and the truth."""

import random

import pytest

from iscsisync.iscsi.framing import fast_path
from iscsisync.iscsi.framing.log import DigestLayout, PduLog, packed
from iscsisync.iscsi.header import Digests
from tests.support.pdus import NO_TAG, Session, cdb10, pdu, sense
from tests.support.running import report
from tests.support.wire import INITIATOR, TARGET, Wire

DIGESTS = [(False, False), (True, False), (False, True)]
SPOILED = [None, (0, b"\x01"), (0, bytes(4)), (4, b"\x24"), (6, b"\x24"), (28, b"\x24"), (60, b"!")]


def exchange(digests, rng, commands=150):
    """Mostly reads, with a few that fail or are too short to be disk blocks, and some writes."""
    session = Session(digests).login()
    for lba in range(commands):
        kind = rng.random()
        if kind < 0.03:
            session.respond(session.command(cdb10(0x28, lba, 1), 512, 0xC1), 2, sense(3, 0x1100))
        elif kind < 0.3:
            session.write(lba, rng.randbytes(512))
        else:
            size = rng.choice([512, 512, 1024, 4096, 514] * 20 + [36])
            session.read(lba, rng.randbytes(size))
    return session


@pytest.fixture
def each_way(save, monkeypatch):
    """Return the PDUs of a capture, and how many went at once, after comparing all three ways."""

    def compare(frames):
        path, taken = save(frames), []

        def counting(start, end, note, raw):
            taken.append(len(raw))
            return packed(start, end, note, raw)

        def answers():
            return report("pdus", path), report("analyze", path)

        monkeypatch.setattr(fast_path, "packed", counting)
        monkeypatch.setattr(fast_path, "_MANY_PDUS", 0)
        at_once = answers()
        monkeypatch.setattr(fast_path, "_MANY_PDUS", 10**9)
        assert answers() == at_once
        monkeypatch.setattr(fast_path.FastPath, "frame", lambda *_: fast_path.FramedRun(0, 0, []))
        assert answers() == at_once
        return at_once[0], sum(taken)

    return compare


def in_long_spans(wire, side, pdus, rng):
    """A duplicate ACK with other flags ends a run, and so begins the next span."""
    stream = b"".join(pdus)
    for at in range(0, len(stream), 9000):
        wire.send(side, stream[at : at + 9000], rng.choice([333, 1460]))
        wire.ack(side, window=0)


@pytest.mark.parametrize("digests", DIGESTS)
@pytest.mark.parametrize("spoiled", SPOILED)
def test_with_a_login(digests, spoiled, each_way):
    rng = random.Random(str(spoiled))
    session = exchange(digests, rng)
    wire = Wire().play(session.pdus[:2])
    for side in (INITIATOR, TARGET):
        pdus = [bytearray(data) for data in session.sent_by(side == TARGET)[1:]]
        for data in pdus[20::25] if spoiled else ():
            at, replacement = spoiled
            if at < len(data):
                data[at : at + len(replacement)] = replacement
        in_long_spans(wire, side, pdus, rng)
    found, at_once = each_way(wire.frames)
    assert spoiled or (len(found) == len(session.pdus) and (at_once > 10) != digests[1])


@pytest.mark.parametrize("digests", DIGESTS)
def test_where_only_later_pdus_show_the_digests(digests, each_way, monkeypatch):
    """A search is believed only as far as it has looked, and the first ones see no data."""
    monkeypatch.setattr("iscsisync.iscsi.framing.synchroniser.SEARCH_BYTES", 3000)
    monkeypatch.setattr("iscsisync.capture.formats.source._FIRST_BLOCK_BYTES", 10_000)
    monkeypatch.setattr("iscsisync.capture.reader.BLOCK_BYTES", 10_000)
    rng, session, wire = random.Random(1), Session(digests), Wire(handshake=False)
    for lba in range(600):
        if lba < 500:
            session.command(cdb10(0x28, lba, 1), 512, 0xC1)
        else:
            session.write(lba, rng.randbytes(512))
    in_long_spans(wire, INITIATOR, session.sent_by(False), rng)
    assert len(each_way(wire.frames)[0]) == 600


@pytest.mark.parametrize(
    ("far_from", "trusted_pdus", "taken"), [(9, 9, 4), (3, 9, 2), (9, 3, 2)], ids=str
)
def test_it_stops_at_a_far_number_and_where_trust_ends(far_from, trusted_pdus, taken):
    pdus = [pdu(1, 0xC1, tag=n, expected=1 + (n >= far_from) * 2**25) for n in range(5)]
    trust = DigestLayout(headers_until=48 * trusted_pdus, data_until=10**6)
    assert (
        fast_path.FastPath(PduLog()).frame(trust, pdus[0], 48, 0, b"".join(pdus), 48).pdus == taken
    )


@pytest.mark.parametrize("digests", DIGESTS[:2])
def test_a_far_number_in_an_implausible_header_is_a_fault(digests, each_way):
    session = Session(digests).login().reads(100, 512)
    session.target(0x25, 0x07, tag=NO_TAG, data=bytes(512))
    session.cmd_sn += 2**25
    session.target(0x25, 0x07, tag=NO_TAG, data=bytes(512))
    session.cmd_sn -= 2**25
    wire = Wire().play(session.reads(100, 512).pdus[:2])
    wire.send(TARGET, session.sent_by(True)[1])
    wire.ack(TARGET, window=0)
    wire.send(TARGET, b"".join(session.sent_by(True)[2:]))
    assert len(each_way(wire.frames)[0]) == 2 + 201


def test_data_that_is_cut_off_where_it_ends_in_a_digest_is_not_checked():
    inner = pdu(0x25, 0x81, data=bytes(508), digests=(False, True))[48:]
    data = pdu(0x25, 0x81, data=inner + bytes(512), digests=(False, True))
    trust = DigestLayout(Digests(0, 4), 10**6, 10**6)
    assert fast_path.FastPath(PduLog()).frame(trust, data[:48], 0, 0, data, 48).pdus == 1
    assert (
        fast_path.FastPath(PduLog()).frame(trust, data[:48], 0, 0, data[: 48 + 512], 48).pdus == 0
    )
