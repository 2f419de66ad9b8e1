"""The router's shortcut for runs that simply go on, against its plain path."""

import random

import pytest

from iscsisync.tcp.router import RunRouter
from tests.support.pdus import Session
from tests.support.running import report
from tests.support.wire import Wire


def connection(port, rng):
    """Its packets may be missing or late, and its windows shut, with bare ACKs in between."""
    wire = Wire((port, 3260), handshake=rng.random() < 0.5, time_ns=10**18)
    for data in Session().login().reads(4, 2048).pdus:
        side = data[0] >> 5 & 1
        wire.send(side, data, after_s=rng.choice([1e-5, 0.3]))
        wire.ack(rng.randrange(2), window=rng.choice([0, 9000, 9000]), after_s=0.3)
    frames = wire.frames
    for _ in range(rng.randrange(3)):
        frame = frames.pop(rng.randrange(len(frames)))
        if rng.random() < 0.5:
            frames.append(frame._replace(time_ns=frames[-1].time_ns + 3 * 10**9))
    return frames


@pytest.mark.parametrize("seed", range(2))
def test_both_ways_give_the_same(seed, save, monkeypatch):
    rng = random.Random(seed)
    frames = [frame for port in range(10_000, 10_150) for frame in connection(port, rng)]
    path = save(sorted(frames, key=lambda frame: frame.time_ns))
    quick = report("analyze", path), report("events", path)
    monkeypatch.setattr(RunRouter, "_take_next", lambda *_: 0)
    assert (report("analyze", path), report("events", path)) == quick
