"""Each packet, command and connection may cost only so many calls, so that releases stay fast.

A budget is about a tenth above what the code needs. Raise it only for a reason that users can see.
"""

import cProfile
import pstats
from pathlib import Path

import pytest

from tests.support.files import pcap
from tests.support.pdus import Session
from tests.support.running import ROOT, run
from tests.support.scenes import Scene, by_time

PACKAGE = ROOT / "iscsisync"


def packets(number):
    """One long read, in that many segments."""
    return Scene().serve(1, size=1460 * number // 512 * 512).frames


def commands(number):
    return Scene().serve(number).frames


def connections(number):
    scenes = (Scene(ports=(10_000 + index, 3260)).serve(2) for index in range(number))
    return by_time(*(scene.frames for scene in scenes))


def mid_stream_connections(number):
    scenes = (
        Scene(Session().reads(6, size=512), ports=(10_000 + index, 3260), handshake=False)
        for index in range(number)
    )
    return by_time(*(scene.frames for scene in scenes))


def calls_for(frames, path):
    """Count the calls of the package's own functions, which do not depend on NumPy's version."""
    path.write_bytes(pcap(frames))
    profile = cProfile.Profile()
    assert profile.runcall(run, "analyze", path).code == 0
    rows = pstats.Stats(profile).stats.items()
    return sum(row[1] for (file, _, _), row in rows if Path(file).is_relative_to(PACKAGE))


@pytest.mark.parametrize(
    ("make", "number", "budget"),
    [
        (packets, 1000, 0.03),
        (commands, 1000, 0.43),
        (connections, 100, 960),
        (mid_stream_connections, 100, 1010),
    ],
)
def test_the_calls_for_each_further_thing(make, number, budget, tmp_path):
    calls_for(make(number), tmp_path / "first.pcap")  # this run also pays for imports and caches
    few, many = (calls_for(make(size), tmp_path / "run.pcap") for size in (number, 3 * number))
    assert (many - few) / (2 * number) <= budget
