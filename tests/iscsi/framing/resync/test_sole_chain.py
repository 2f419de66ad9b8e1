"""The shortcut for a stream's first bytes, against the search."""

import random

import pytest

from iscsisync.iscsi.framing import schedule
from iscsisync.iscsi.framing.resync.sole_chain import sole_chains
from iscsisync.tcp.positions import position_in, stream_id_of
from tests.support.pdus import Session, cdb10, pdu, sense, with_markers
from tests.support.running import report
from tests.support.wire import Wire

SEEDS = range(4)


def disk_data(rng, digests):
    """Random, sparse, or PDUs of a session with numbers near ours or far from them."""
    size, kind = rng.choice([512, 1024, 4096]), rng.randrange(8)
    if kind < 5:
        return rng.randbytes(size)
    if kind == 5:
        return bytes(rng.choice([0] * 9 + [1, 0x21, 0x25, 0x80, 0x81]) for _ in range(size))
    stored = Session(digests, *rng.choice([(), (7, 7)])).login().reads(12, 512)
    return b"".join(stored.sent_by(rng.random() < 0.5)[1:]).ljust(size, b"\0")[:size]


def connection(rng, port):
    """Some part of a session, perhaps with markers or a spoiled header."""
    session = Session((rng.random() < 0.3, rng.random() < 0.3))
    session.stat_sn = rng.choice([0, 2**32 - 100, 5000])
    for lba in range(rng.randrange(2, 9)):
        kind, data = rng.randrange(12), disk_data(rng, session.digests)
        if kind < 7:
            session.read(lba, data)
        elif kind < 10:
            session.write(lba, data, rng.choice([0, 256, None]))
        elif kind == 10:
            session.respond(session.command(cdb10(0x28, lba, 1), 512, 0xC1), 2, sense(3))
        else:
            session.cmd_sn += rng.choice([1, 1 << 17, -9])
    wire = Wire(ports=(port, 3260), handshake=False, time_ns=10**18 + port * 10**6)
    for side in (0, 1):
        pdus = session.sent_by(side == 1)
        starts = [sum(map(len, pdus[:count])) for count in range(len(pdus))]
        stream = bytearray(b"".join(pdus))
        if pdus and rng.random() < 0.1:
            stream[rng.choice(starts) + rng.choice([0, 6, 7, 24, 28])] ^= 0x24
        if rng.random() < 0.1:
            stream = with_markers(bytes(stream), starts, 2048, 0)[0]
        low, high = (rng.choice([0, rng.randrange(len(stream) // 3 + 1)]) for _ in range(2))
        wire.send(side, bytes(stream[low : len(stream) - high]))
    return wire.frames


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_both_ways_find_the_same_pdus_and_digests(seed, save, monkeypatch):
    rng, answers = random.Random(seed), []
    path = save([frame for port in range(10_000, 10_200) for frame in connection(rng, port)])

    def noting(runs):
        chains = sole_chains(runs)
        answers.extend(chains.get(stream_id_of(start)) for start, _ in runs)
        return chains

    monkeypatch.setattr(schedule, "sole_chains", noting)
    quick = report("pdus", path), report("analyze", path)
    found = [answer.result.digests for answer in answers if answer and answer.result.chains]
    assert len(found) > 40 and len(set(found)) > 2 and None in answers
    monkeypatch.setattr(schedule, "sole_chains", lambda _: {})
    assert (report("pdus", path), report("analyze", path)) == quick


def commands(digest=False, ahs=b"", expected=0x77777777, step=1):
    return [
        pdu(
            1,
            0xC1,
            tag=0x77777770 + n,
            own=0x77777770 + n,
            expected=expected,
            ahs=ahs,
            digests=(digest, False),
        )
        for n in (1, 1 + step, 1 + 2 * step)
    ]


@pytest.mark.parametrize(
    "pdus",
    [
        [b"\xee" * 8, commands()[0]],
        commands(step=0),
        commands(ahs=bytes(4)),
        commands(expected=0),
        [*commands(digest=True)[:2], commands()[2] + bytes(4)],
    ],
    ids=["one header", "a pattern", "an AHS", "no ExpStatSN", "a bad digest"],
)
def test_what_is_left_to_the_search(pdus):
    streams = commands(), pdus, [b"\xee" * 100], commands(digest=True)
    found = sole_chains([(position_in(n, 7), b"".join(own)) for n, own in enumerate(streams)])
    assert {n: chain.framed.pdus for n, chain in found.items()} == {0: 3, 2: 0, 3: 3}
