"""The fuzzers' targets, on seeded mutations. They assert the invariants themselves."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tools.fuzz.targets import TARGETS, seeds

EDITS = st.lists(
    st.tuples(st.integers(0, 1 << 16), st.integers(0, 4), st.binary(max_size=4)), max_size=4
)


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=30)
@given(st.integers(0, 100), EDITS)
def test_mutated_input_breaks_nothing(name, choice, edits):
    inputs = seeds(TARGETS[name])
    data = bytearray(inputs[choice % len(inputs)])
    for at, removed, inserted in edits:
        data[at % len(data) : at % len(data) + removed] = inserted
    TARGETS[name](bytes(data))
