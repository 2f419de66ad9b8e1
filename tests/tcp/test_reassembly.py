from hypothesis import given
from hypothesis import strategies as st

from iscsisync.tcp.reassembly import Reassembler


class Recorder:
    def __init__(self):
        self.fed = []

    def begin(self, position, is_first_byte):
        self.begun = position

    def feed(self, position, data):
        self.fed += enumerate(data, position)


@given(st.lists(st.tuples(st.integers(100, 160), st.binary(min_size=1, max_size=12)), max_size=30))
def test_it_agrees_with_a_plain_map_of_first_copies(segments):
    sink, first_copies = Recorder(), {}
    reassembler = Reassembler(sink)
    reassembler.begin(100, is_first_byte=True)
    for start, data in segments:
        conflicts = [
            at for at, byte in enumerate(data, start) if first_copies.setdefault(at, byte) != byte
        ]
        assert reassembler.add(start, start + len(data), data) == min(conflicts, default=None)
        assert reassembler.delivered == min(set(range(100, 200)) - first_copies.keys())
    while reassembler.held_bytes:
        reassembler.skip_hole()
    assert sink.fed == sorted(first_copies.items())
