"""The scans for headers and markers, against a look at every offset."""

import random

import numpy as np
import pytest

from iscsisync.iscsi.framing.resync.marker_grids import discover_grids
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.markers import MarkerGrid
from iscsisync.iscsi.plausible import MIN_SEEN_BYTES, is_plausible, scan
from tests.support.pdus import Session, cdb10


def headers():
    session = Session().login().reads(3).write(0, bytes(1024), immediate=256)
    session.command(cdb10(0x28, 0, 1), 512, 0xC1, ahs=bytes(12))
    return [data[:48] for data in session.pdus]


FILLINGS = {
    "random": lambda rng, size: rng.randbytes(size),
    "zeros": lambda _chance, size: bytes(size),
    "sparse": lambda rng, size: bytes(rng.choices([0] * 9 + [1, 0x25, 0x80], k=size)),
}


@pytest.mark.parametrize("filling", FILLINGS)
@pytest.mark.parametrize(("count", "gap"), [(1, 0), (3, 100), (3, 3000), (60, 9), (60, 200)])
@pytest.mark.parametrize("last_bytes", [MIN_SEEN_BYTES, 47, 48])
def test_no_plausible_header_is_missed(filling, count, gap, last_bytes):
    rng, samples, data = random.Random(count + gap), headers(), b""
    for _ in range(count - 1):
        data += rng.choice(samples) + FILLINGS[filling](rng, gap + rng.randrange(4))
    data += rng.choice(samples)[:last_bytes]
    plausible = {at for at in range(len(data)) if is_plausible(data[at : at + 48])}
    assert len(plausible) >= count
    buffer = np.frombuffer(data, np.uint8)
    assert plausible <= set(scan(buffer).tolist())
    for phase in range(4):
        found = set(scan(buffer, phase).tolist())
        assert {at for at in plausible if at % 4 == phase} <= found
        assert {at % 4 for at in found} <= {phase}


@pytest.mark.parametrize("size", [0, 1, MIN_SEEN_BYTES - 1])
def test_too_few_bytes_hold_no_header(size):
    assert not len(scan(np.frombuffer(headers()[2][:size], np.uint8)))


@pytest.mark.parametrize("start", range(1000, 1004))
@pytest.mark.parametrize("gap", [0, 1, 2, 3, 70])
def test_markers_at_the_very_edges_of_runs(start, gap):
    marker = (64).to_bytes(4) * 2
    data = marker + random.Random(1).randbytes(512) + marker
    runs = [(start, data[:200]), (start + 200 + gap, data[200 + gap :])] if gap else [(start, data)]
    assert discover_grids(View(runs), start, [start % 4]) == [MarkerGrid(start, 512)]
