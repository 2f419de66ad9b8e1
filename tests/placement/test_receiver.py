"""From a capture to the figures, against a receiver that works byte by byte."""

import random
from itertools import accumulate, pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.naive import NaiveReceiver
from tests.support.pdus import Session
from tests.support.wire import INITIATOR, TARGET, Wire

SHAPES = st.lists(
    st.tuples(st.sampled_from([0, 0, 1, 3]), st.integers(0, 300)), min_size=1, max_size=12
)


def arrivals(size, rng):
    """Segments of any size, some late, some repeated with other edges."""
    edges = sorted({0, size, *(rng.randrange(size) for _ in range(rng.randrange(40)))})
    segments = list(pairwise(edges))
    places = [index + rng.choice([0, 0, 0, 1.5, 4.5, 30]) for index in range(len(segments))]
    order = [segment for _, segment in sorted(zip(places, segments, strict=True))]
    for _ in range(rng.randrange(4)):
        start = rng.randrange(size - 2)
        order.insert(
            rng.randrange(len(order) + 1), (start, min(size, start + rng.randrange(2, 200)))
        )
    return [(start, end) for start, end in order]


def islands(received):
    edges = [at for at in range(max(received) + 2) if (at in received) != (at - 1 in received)]
    return list(zip(edges[::2], edges[1::2], strict=True))


@settings(max_examples=120)
@given(
    SHAPES,
    st.tuples(st.booleans(), st.booleans()),
    st.sampled_from([4, 32, 100, 256, 1024]),
    st.integers(0, 2**32),
)
def test_the_accounting_holds(analyze, shapes, digests, interval, seed):
    rng, session = random.Random(seed), Session(digests).login()
    for ahs_words, data_bytes in shapes:
        session.command(
            b"\x2a", data_bytes, 0xA1, ahs=bytes(4 * ahs_words), data=rng.randbytes(data_bytes)
        )
    pdus = session.sent_by(target=False)
    stream, starts = b"".join(pdus), [0, *accumulate(map(len, pdus))]
    header_bytes = {at: 48 + 4 * stream[at + 4] + 4 * (digests[0] and at > 0) for at in starts[:-1]}
    first_marker = next(m for m in range(interval, 1 << 20, interval + 8) if m >= starts[1])
    markers = range(first_marker, len(stream), interval)
    told = {
        "in-order": lambda start, end: (),
        "length-only": lambda start, end: (),
        "markers": lambda start, end: [
            min(s for s in starts if s >= m) for m in markers if start <= m < end
        ],
        "urgent": lambda start, end: [s for s in starts if start <= s < end],
        "ideal": lambda start, end: starts,
    }
    receivers = {name: NaiveReceiver(in_order=name == "in-order") for name in told}

    wire, received = Wire(), set()
    wire.send(TARGET, session.pdus[1], ack=0)
    for start, end in arrivals(len(stream), rng):
        wire.packet(INITIATOR, start, stream[start:end])
        received.update(range(start, end))
        blocks = islands(received)
        through = blocks.pop(0)[1] if blocks[0][0] == 0 else 0
        wire.ack(TARGET, through, sacks=sorted(blocks, key=lambda b: not b[0] <= start < b[1])[:3])
        for name, receiver in receivers.items():
            receiver.receive(
                start,
                stream[start:end],
                told[name](start, end),
                header_bytes,
                lambda at: 4 * (digests[1] and at > 0),
            )

    ours = analyze(wire.frames, "--marker-interval", interval)["streams"][0]
    assert (ours["bytes"], ours["pdus"]) == (len(stream), len(pdus))
    assert ours["schemes"]["markers"]["overhead_bytes"] == 8 * len(markers)
    held = {
        name: (s["buffered_bytes"], s["peak_buffer_bytes"]) for name, s in ours["schemes"].items()
    }
    assert held == {name: (r.buffered_bytes, r.peak_buffer_bytes) for name, r in receivers.items()}
    assert held["in-order"] >= held["length-only"] >= max(held["markers"], held["urgent"])
    assert min(held["markers"], held["urgent"]) >= held["ideal"]
