import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from iscsisync.tcp.payload import Parts, Scattered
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


@given(st.lists(st.integers(1, 5), min_size=1, max_size=8), st.integers(0, 45), st.integers(0, 45))
def test_scattered_payload_slices_like_bytes(sizes, low, high):
    buffer, starts = bytes(range(100)), [10 * index for index in range(len(sizes))]
    ends = [start + size for start, size in zip(starts, sizes, strict=True)]
    whole = b"".join(buffer[start:end] for start, end in zip(starts, ends, strict=True))
    scattered = Scattered(
        Parts(np.frombuffer(buffer, np.uint8), np.array([99, *starts]), np.array([1, *sizes])),
        1,
        len(sizes) + 1,
    )
    assert (len(scattered), scattered[low:high], scattered[low:]) == (
        len(whole),
        whole[low:high],
        whole[low:],
    )
    read = scattered.reader(3)
    offsets = sorted(at for at in (low, high) if at < len(whole))
    assert [read(at) for at in offsets] == [whole[at : at + 3] for at in offsets]
