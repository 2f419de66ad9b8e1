"""The cost of one lost header, held against the byte-by-byte receiver."""

import pytest

from tests.support.naive import NaiveReceiver
from tests.support.pdus import Session
from tests.support.running import report
from tests.support.wire import Wire

MSS = 500


def test_each_header_is_lost_in_turn(save):
    pdus = Session().login().reads(6, size=1536).pdus
    sent = [pdu for pdu in pdus if pdu[0] & 0x20]
    starts = [sum(map(len, sent[:count])) for count in range(len(sent))]
    stream = b"".join(sent)
    segments = [
        (start + at, pdu[at : at + MSS])
        for start, pdu in zip(starts, sent, strict=True)
        for at in range(0, len(pdu), MSS)
    ]
    costs = []
    for lost in starts:
        receiver = NaiveReceiver()
        for offset, data in segments:
            if offset != lost:
                receiver.receive(offset, data, starts, dict.fromkeys(starts, 48))
        costs.append(receiver.buffered_bytes)
    streams = report("analyze", save(Wire().play(pdus, MSS).frames))["streams"]
    measured = max((row["header_loss"] for row in streams), key=lambda cost: cost["segments"])
    assert (measured["segments"], measured["header_segments"]) == (len(segments), len(starts))
    assert measured["schemes"]["ideal"]["max_bytes"] == max(costs) < len(stream)
    assert measured["schemes"]["ideal"]["mean_bytes"] == pytest.approx(sum(costs) / len(costs))
