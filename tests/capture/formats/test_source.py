"""Large files are read and inflated in threads, which must lose nothing and then end."""

import gzip
import random
import threading
import zlib

import pytest

from iscsisync.capture.reader import CaptureReader
from tests.support.files import Frame, pcap


@pytest.fixture(scope="module")
def large():
    """The frames, and their 40 MB file, plain and gzipped."""
    rng = random.Random(1)
    sizes = [rng.choice([66, 1514, 1514, 9014]) for _ in range(13_000)]
    frames = [
        Frame(10**18 + n * 10**5, rng.randbytes(size // 2) * 2) for n, size in enumerate(sizes)
    ]
    return frames, pcap(frames), gzip.compress(pcap(frames), 1)


def contents(reader):
    return [
        batch.buffer[at : at + size].tobytes()
        for batch in reader
        for at, size in zip(batch.frames.offset, batch.frames.captured_bytes, strict=True)
    ]


@pytest.mark.parametrize("form", [1, 2])
def test_every_byte_comes_once(large, save, form):
    reader = CaptureReader([str(save(large[form]))])
    assert contents(reader) == [frame.data for frame in large[0]] and not reader.warnings


def test_compressed_data_that_is_cut_short_gives_all_that_it_holds(large, save):
    cut = large[2][: len(large[2]) * 9 // 10]
    left, whole = len(zlib.decompressobj(31).decompress(cut)) - 24, []
    for frame in large[0]:
        left -= 16 + len(frame.data)
        whole += [frame.data] * (left >= 0)
    reader = CaptureReader([str(save(cut))])
    assert contents(reader) == whole
    assert [warning.code for warning in reader.warnings] == ["truncated-file"]


def test_a_wrong_checksum_makes_the_result_partial(large, save):
    reader = CaptureReader([str(save(large[2][:-8] + bytes(4) + large[2][-4:]))])
    read = contents(reader)
    assert len(read) > 12_000 and read == [frame.data for frame in large[0][: len(read)]]
    assert reader.partial and [warning.code for warning in reader.warnings] == ["damaged-file"]


@pytest.mark.parametrize("form", [1, 2])
def test_the_threads_end_when_the_reading_is_given_up(large, save, form):
    before, batches = set(threading.enumerate()), iter(CaptureReader([str(save(large[form]))]))
    while next(batches).frames.number[-1] < 6000:
        pass
    started = set(threading.enumerate()) - before
    batches.close()
    for thread in started:
        thread.join(10)
    assert started and not any(thread.is_alive() for thread in started)
