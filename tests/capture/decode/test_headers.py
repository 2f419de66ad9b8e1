"""The shortcut for plain frames takes only those of which the layers say the same."""

import random

import numpy as np

from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.headers import headers_of, plain_packets
from iscsisync.capture.reader import CaptureReader
from tests.support.packets import patched


def spoiled(frame, rng):
    for _ in range(rng.randrange(3)):
        byte = rng.choice([0, 1, 6, 0x13, 0x20, 0x40, 0x45, 0x46, 0xFF])
        frame = patched(frame, rng.randrange(12, 24), bytes([byte]))
    frame = frame.snapped(rng.choice([rng.randrange(70), 9000]))
    return frame._replace(cut=frame.cut + rng.choice([0, 0, 0, 70_000]))


def test_on_frames_with_odd_headers_and_lengths(lossy, save):
    rng, taken = random.Random(1), 0
    frames = [spoiled(rng.choice(lossy), rng) for _ in range(6000)]
    for batch in CaptureReader([str(save(frames))]):
        quick, headers = plain_packets(batch)
        if not len(quick):
            continue
        buffer, slow = Decoder().peeled(batch.buffer, batch.frames, quick.row)
        slow = slow.sorted_by(slow.row)
        for item, other in ((quick, slow), (headers, headers_of(buffer, slow, batch.frames))):
            for name, column in vars(item).items():
                assert np.array_equal(column, getattr(other, name)), name
        taken += len(quick)
    assert 1000 < taken < 5000


def test_only_ethernet_is_taken(lossy, save):
    for link_type, taken in ((1, 9), (113, 0)):
        (batch,) = CaptureReader([str(save(lossy[:9], link=link_type))])
        assert len(plain_packets(batch)[0]) == taken
