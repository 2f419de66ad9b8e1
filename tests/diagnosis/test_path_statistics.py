"""Two sick hosts among twenty healthy ones are both told, and nobody else is."""

import random

import pytest

from tests.support.pdus import Session, sense
from tests.support.running import report, run
from tests.support.scenes import READ, Scene

AILMENTS = {
    "slow disk": ("array", lambda scene: scene.serve(9, 0.04, lun=3)),
    "stop": ("array", lambda scene: scene.serve(1, 2)),
    "loss": ("loss", lambda scene: scene.lose(6)),
    "outage": ("outage", lambda scene: scene.lose(1, 3)),
    "bad block": ("errors", lambda scene: scene.refuse(READ, sense(3, 0x1100))),
}


@pytest.mark.parametrize("seed", range(6))
def test_the_sick_are_named(seed, save):
    rng, frames = random.Random(seed), []
    sick = dict(zip(rng.sample(range(10, 32), 2), rng.sample(list(AILMENTS), 2), strict=True))
    for host in range(10, 32):
        session = Session().login({"InitiatorName": f"iqn.2026-01.test.example:{host}"})
        scene = Scene(session, hosts=(host, 2), time_ns=10**18 + rng.randrange(10**6) * 1000)
        scene.refuse(bytes(6), sense(6, 0x2900)).serve(rng.randrange(10, 40), 0.01, size=4096)
        if host in sick:
            AILMENTS[sick[host]][1](scene)
        frames += scene.serve(3).frames
    path = save(sorted(frames, key=lambda frame: frame.time_ns))

    document, expected = report("analyze", path), {f"192.0.2.{h}": sick[h] for h in sick}
    told = [(problem["initiator"], problem["cause"]) for problem in document["problems"]]
    assert sorted(told) == sorted((host, AILMENTS[name][0]) for host, name in expected.items())
    assert document["volumes"][0]["initiator"] == told[0][0]
    screen = " ".join(run("analyze", path).out.splitlines()[:24])
    assert all(host in screen for host in expected)
