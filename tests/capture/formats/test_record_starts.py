"""The shortcut that walks many stretches of records at once, against one record at a time."""

import random
import struct

import numpy as np
import pytest

from iscsisync.capture.formats.record_starts import Lengths

MARK = b"\xa1\xb2\xc3\xd4"


@pytest.mark.parametrize("decoys", [0, 0.002, 0.5])
@pytest.mark.parametrize("size", [12, 700])
def test_payload_that_looks_like_a_record_does_not_mislead(decoys, size):
    rng, data, starts = random.Random(1), bytearray(), []
    while len(data) < 3 << 20:
        starts.append(len(data))
        payload = bytes(rng.randrange(size))
        if rng.random() < decoys:
            payload += MARK + struct.pack("<I", rng.randrange(900))
        data += MARK + struct.pack("<I", len(payload)) + payload
    buffer = np.frombuffer(data + bytes(128), np.uint8)
    found, end = Lengths("<", 4, 8, slice(0, 4)).starts(buffer, len(data) - 8)
    assert (found.tolist(), end) == (starts, len(data))
