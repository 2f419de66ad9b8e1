"""A broken rule of RFC 7143 is a finding, and the problem if the peer reacts to it."""

import struct

import pytest

from tests.support.pdus import Session, cdb10
from tests.support.running import finding, findings, message, problems
from tests.support.wire import INITIATOR, TARGET, Wire

NO_TAG = 2**32 - 1


def r2t(session, tag, number, size=512):
    tail = struct.pack(">III", number, size * number, size)
    session.target(0x31, 0x80, tail, counts=False, tag=tag, transfer=number)


def data_out(session, tag, number, transfer, flags=0x80):
    tail = struct.pack(">4xII", number, 0)
    session.initiator(5, flags, tag=tag, transfer=transfer, tail=tail, data=bytes(512))


def write(session, flags=0xA1, **fields):
    return session.command(cdb10(0x2A, 0, 8), 4096, flags, **fields)


def two_r2ts(session):
    tag = write(session)
    r2t(session, tag, 0)
    r2t(session, tag, 1)


def skipped_data_sn(session):
    tag = write(session)
    r2t(session, tag, 0, 4096)
    data_out(session, tag, 0, 0, flags=0)
    data_out(session, tag, 2, 0, flags=0)


BREACHES = {
    "MaxRecvDataSegmentLength=1024": (TARGET, lambda session: session.read(0, bytes(2048))),
    "FirstBurstLength=512": (INITIATOR, lambda session: write(session, data=bytes(1024))),
    "MaxBurstLength=1024": (TARGET, lambda session: r2t(session, write(session), 0, 4096)),
    "ImmediateData=No": (INITIATOR, lambda session: write(session, data=bytes(512))),
    "InitialR2T=Yes": (INITIATOR, lambda own: data_out(own, write(own, 0x21), 0, NO_TAG)),
    "MaxOutstandingR2T=1": (TARGET, two_r2ts),
    "DataSN 2": (INITIATOR, skipped_data_sn),
}


def breaking(rule):
    keys = dict([rule.split("=")]) if "=" in rule else {}
    session = Session().login(keys, keys).reads(2, size=512)
    BREACHES[rule][1](session)
    return Wire().play(session.pdus)


@pytest.mark.parametrize("rule", BREACHES)
def test_a_breach_is_a_finding_until_the_peer_drops_the_connection(rule, analyze):
    wire, breaker = breaking(rule), BREACHES[rule][0]
    document = analyze(wire.frames)
    assert rule in finding(document, "broken-rule")["message"] and not problems(document)
    wire.reset(1 - breaker)
    document = analyze(wire.frames)
    assert problems(document) == ["array-breaks-rule" if breaker == TARGET else "host-breaks-rule"]
    assert rule in message(document)


def test_a_reset_by_the_end_that_broke_the_rule_is_no_reaction(analyze):
    wire = breaking("ImmediateData=No")
    wire.reset(INITIATOR)
    assert "host-breaks-rule" not in problems(analyze(wire.frames))


def test_a_data_sn_that_the_capture_lacks_is_no_breach(analyze):
    session = Session().login().reads(2, size=512)
    tag = write(session)
    r2t(session, tag, 0, 2048)
    for number in range(4):
        data_out(session, tag, number, 0, flags=0x80 * (number == 3))
    session.respond(tag)
    frames = Wire().play(session.reads(3, size=512).pdus).frames
    del frames[-10]
    assert "broken-rule" not in findings(analyze(frames))
