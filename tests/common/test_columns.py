"""Array idioms, against plain Python."""

import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iscsisync.common.columns import records
from iscsisync.common.trace import Arrivals


@pytest.mark.parametrize("count", [0, 3, 2048, 5000])
@pytest.mark.parametrize("size", [4, 82])
def test_records(count, size):
    rng = random.Random(1)
    data = rng.randbytes(3000)
    offsets = [rng.randrange(len(data) - size + 1) for _ in range(count)]
    found = records(
        np.frombuffer(data, np.uint8), np.array(offsets, np.int64), np.dtype(f"V{size}")
    )
    assert found.tolist() == [data[at : at + size] for at in offsets]


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(1, 4)), max_size=8),
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 20)), max_size=5),
)
def test_the_bytes_of_a_range_that_arrived(gaps_and_sizes, ranges):
    edges = np.cumsum(np.array(gaps_and_sizes, np.int64).reshape(-1)).reshape(-1, 2)
    arrivals = Arrivals(*edges.T, *edges.T)
    present = {at for low, high in edges.tolist() for at in range(low, high)}
    start, size = np.array(ranges, np.int64).reshape(-1, 2).T
    assert arrivals.bytes_between(start, start + size).tolist() == [
        len(present.intersection(range(low, low + length))) for low, length in ranges
    ]
