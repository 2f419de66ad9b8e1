"""Two captures are compared across a firewall, under any names, and whatever their clocks say."""

import json
import random
import re

import pytest

from tests.support.files import pcap, read_pcap
from tests.support.packets import patched
from tests.support.running import SHARED, report, sample

ENDS = [read_pcap(sample(f"reads-loss-at-{end}")) for end in ("initiator", "target")]
CASES = SHARED / "cases" / "pairs-and-rules"
EXPECTED = json.loads((CASES / "expect.json").read_bytes()) if CASES.is_dir() else {}


def from_target(frame):
    return frame.data[34:36] == (3260).to_bytes(2)


def rewritten(frame, rng):
    """Shift the target's sequence numbers, and give the packet a random IP ID."""
    at = 38 if from_target(frame) else 42
    number = (int.from_bytes(frame.data[at : at + 4]) + 0x4321_0000) % 2**32
    return patched(patched(frame, at, number.to_bytes(4)), 18, rng.randbytes(2))


def compared(tmp_path, **files):
    for name, frames in files.items():
        (tmp_path / name).write_bytes(pcap(frames))
    document = report("analyze", *(tmp_path / name for name in files))
    (pair,) = document["comparisons"]
    return document, (len(document["connections"]), pair["lost_from_target"])


@pytest.mark.parametrize("late", [0, 2000])
def test_a_firewall_shifts_the_numbers(late, tmp_path):
    rng, host = random.Random(1), ENDS[0][late:]
    _, plain = compared(tmp_path, a=host, b=ENDS[1])
    document, shifted = compared(tmp_path, a=host, b=[rewritten(item, rng) for item in ENDS[1]])
    assert shifted == plain and document["totals"]["missing_bytes"] < 100_000


def test_files_are_grouped_by_their_contents(tmp_path):
    _, plain = compared(tmp_path, host=ENDS[0], array=ENDS[1])
    assert compared(tmp_path, cap1=ENDS[0], cap2=ENDS[1])[1] == plain
    sent, got = ([item for item in ENDS[0] if from_target(item) == way] for way in (False, True))
    assert compared(tmp_path, tx=sent, rx=got, array=ENDS[1])[1] == plain


def test_frame_numbers_are_those_of_one_file():
    files = [sample(f"reads-loss-at-{end}") for end in ("target", "initiator")]
    for listing in (["commands"], ["losses"], ["pdus", "--command", 4829]):
        alone, both = (report(*listing, *given) for given in (files[1:], files))
        assert {row["frame"] for row in alone} <= {row["frame"] for row in both}


def test_a_ring_that_was_joined_in_the_wrong_order_is_read_in_time_order(save):
    frames = read_pcap(sample("reads"))
    document = report("analyze", save(frames[6000:] + frames[:6000]))
    assert (
        not document["problems"]
        and document["totals"] == report("analyze", sample("reads"))["totals"]
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_the_shared_cases(name):
    wanted = EXPECTED[name]
    document = report("analyze", *(CASES / file for file in wanted["files"]))
    verdict, lost = document["verdict"], document["totals"]["lost_segments"]
    assert (verdict["fault"], lost) == (
        wanted.get("fault", verdict["fault"]),
        wanted.get("lost", lost),
    )
    assert verdict["cause"] in wanted.get("causes", verdict["cause"])
    assert all(re.search(pattern, verdict["message"], re.I) for pattern in wanted.get("says", ()))
