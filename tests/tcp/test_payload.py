"""Payloads that stay in their batch's buffer."""

import random
import weakref

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iscsisync.tcp import payload
from iscsisync.tcp.payload import Parts, Payloads, Scattered


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=8),
    st.integers(0, 45),
    st.integers(0, 45),
    st.booleans(),
)
def test_a_scattered_payload_reads_like_bytes(sizes, low, high, is_copied):
    buffer, starts = bytes(range(100)), np.array([99, *range(0, 10 * len(sizes), 10)])
    ends, offsets = starts + np.array([1, *sizes]), np.cumsum([0, 1, *sizes])
    whole = b"".join(buffer[start:end] for start, end in zip(starts[1:], ends[1:], strict=True))
    parts = Parts(memoryview(buffer), starts.data, ends.data, offsets.data)
    scattered = Scattered(parts, 1, len(starts))
    if is_copied:
        scattered.copy_out()
    assert (len(scattered), scattered[low:high]) == (len(whole), whole[low:high])
    assert scattered[low:] == whole[low:]
    at = np.arange(len(whole) - 2)
    assert scattered.records(at, 3).tolist() == [whole[item : item + 3] for item in at]


@pytest.mark.parametrize(("waiting", "stays"), [(0, False), (4, False), (6, True)])
def test_an_old_buffer_stays_only_while_half_of_it_is_in_use(waiting, stays):
    content, payloads = random.Random(1).randbytes(50_000), Payloads()
    buffer = np.frombuffer(content, np.uint8).copy()
    payloads.begin(buffer, np.arange(10) * 5000, np.full(10, 5000))
    kept = [payloads.of(part, part + 1) for part in range(10)][:waiting]
    buffer = weakref.ref(buffer)
    for _ in range(3):
        payloads.age()
        payloads.begin(np.zeros(10, np.uint8), np.arange(1), np.ones(1, np.int64))
    assert (buffer() is not None) == stays
    assert b"".join(item[:] for item in kept) == content[: 5000 * waiting]
    del kept[2:]
    payloads.age()
    assert buffer() is None


def test_old_buffers_together_waste_only_so_much(monkeypatch):
    monkeypatch.setattr(payload, "_MOST_WASTED_BYTES", 45_000)
    payloads, buffers, kept = Payloads(), [], []
    for value in range(5):
        buffer = np.full(50_000, value, np.uint8)
        payloads.begin(buffer, np.arange(10) * 5000, np.full(10, 5000))
        kept.append(payloads.of(0, 6))
        buffers.append(weakref.ref(buffer))
    del buffer
    payloads.begin(np.zeros(10, np.uint8), np.arange(1), np.ones(1, np.int64))
    payloads.age()
    payloads.age()
    assert [buffer() is not None for buffer in buffers] == [True, True, False, False, False]
    assert [item[:] for item in kept] == [bytes([value]) * 30_000 for value in range(5)]
