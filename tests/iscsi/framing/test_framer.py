import json
import struct

import pytest
from google_crc32c import value as crc32c

from iscsisync.iscsi.header import digest_matches
from tests.support.pdus import Session, login_text, pdu
from tests.support.running import codes, findings, report, run
from tests.support.wire import INITIATOR, TARGET, Wire

BOTH = (True, True)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]


def test_digests_are_little_endian_crc32c():
    assert digest_matches(bytes(32) + bytes.fromhex("aa36918a"))
    assert digest_matches(b"\xff" * 32 + bytes.fromhex("43aba862"))
    assert not digest_matches(bytes(32) + struct.pack(">I", crc32c(bytes(32))))


@pytest.mark.parametrize("digests", [(False, False), (True, False), (False, True), BOTH])
@pytest.mark.parametrize("mss", [1, 7, 50, 9000])
def test_how_the_bytes_are_cut_changes_nothing(digests, mss, save):
    session = Session(digests).login().reads(2, size=512).write(0, bytes(1024), immediate=256)
    session.respond(
        session.command(b"\x7f", 5, 0xA1, ahs=bytes(12), data=b"12345"), 2, b"\x70" + bytes(17)
    )
    rows = report("pdus", save(Wire().play(session.pdus, mss).frames))
    assert [(row["opcode"], row["length"]) for row in rows] == [
        (f"0x{p[0] & 63:02x}", len(p)) for p in session.pdus
    ]
    assert {row["found_by"] for row in rows[2:]} == {"length"}
    assert {row["header_digest"] for row in rows[2:]} == {"good" if digests[0] else None}
    assert {row["data_digest"] for row in rows[2:] if row["data_length"]} == {
        "good" if digests[1] else None
    }


def test_rows_have_the_frame_and_sequence_number_of_the_first_byte(save):
    session = Session().login().reads(1)
    row = report("pdus", save(Wire().play(session.pdus).frames))[3]
    assert (row["frame"], row["last_frame"], row["tcp_seq"]) == (
        7,
        9,
        900_001 + len(session.pdus[1]),
    )


def test_a_bad_data_digest_is_reported(analyze):
    pdus = Session(BOTH).login().reads(3).pdus
    pdus[5] = flipped(pdus[5], 2000)
    document = analyze(Wire().play(pdus).frames)
    assert (findings(document), document["totals"]["pdus"]) == (
        {"bad-data-digest": [11], "interrupted-command": [10]},
        8,
    )
    assert codes(document) == {"bad-data-digest"}


@pytest.mark.parametrize("at", [0, 4, 6, 17, 29, 49])
def test_after_bad_header_digests_the_next_boundaries_are_found(at, analyze):
    pdus = Session(BOTH).login().reads(12).pdus
    for index in (5, 13):
        pdus[index] = flipped(pdus[index], at)
    document = analyze(Wire().play(pdus).frames)
    assert findings(document) == {"bad-header-digest": [11, 27]}
    assert (document["totals"]["pdus"], document["totals"]["unframed_bytes"]) == (
        len(pdus) - 2,
        2 * len(pdus[5]),
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_wrong_length_invents_no_pdu(seed, analyze):
    pdus = Session().login().reads(8, seed=seed).pdus
    pdus[5] = pdus[5][:6] + b"\x08" + pdus[5][7:]
    document = analyze(Wire().play(pdus).frames)
    assert (document["streams"][1]["opcodes"], next(iter(findings(document)))) == (
        {"0x23": 1, "0x25": 8},
        "framing-fault",
    )


def test_the_length_chain_ignores_reserved_bits(analyze):
    pdus = Session().login().reads(3).pdus
    pdus[4] = bytes([pdus[4][0] | 0x80, 0xFF, 0xAA, 0xBB]) + pdus[4][4:]
    document = analyze(Wire().play(pdus).frames)
    assert (document["totals"]["pdus"], document["warnings"]) == (8, [])


def test_a_login_in_steps_with_chap_continued_text_and_the_targets_offer(save):
    text = login_text(
        {
            "CHAP_N": "alice",
            "CHAP_R": "0x5ec2e75ec2e7",
            "TargetName": "iqn.2026-01.test.example:\x1b[2Jx",
        }
    )
    session = Session(BOTH)
    session.pdus = [
        pdu(0x43, 0x40, data=text[:20]),
        pdu(0x23, 0x00),
        pdu(0x43, 0x81, data=text[20:]),
        pdu(0x23, 0x81, data=login_text({"CHAP_C": "0xc4a11e"})),
        pdu(0x43, 0x87, data=login_text({"HeaderDigest": "None,CRC32C"})),
        pdu(0x23, 0x04, data=login_text({"HeaderDigest": "CRC32C", "DataDigest": "CRC32C,None"})),
        pdu(0x43, 0x87, data=login_text({"DataDigest": "CRC32C"})),
        pdu(0x23, 0x87),
    ]
    path = save(Wire().play(session.reads(2).pdus).frames)
    document = report("analyze", path)
    assert (document["totals"]["pdus"], document["warnings"]) == (12, [])
    assert document["connections"][0]["login"] == {
        "TargetName": "iqn.2026-01.test.example:\\x1b[2Jx",
        "HeaderDigest": "CRC32C",
        "DataDigest": "CRC32C",
    }
    printed = json.dumps(document) + run("analyze", path).out + run("pdus", path).out
    assert not any(text in printed for text in ("alice", "5ec2e7", "c4a11e", "\x1b"))


def test_digests_that_were_agreed_but_are_not_sent(analyze):
    session = Session(BOTH).login()
    session.digests = (False, False)
    document = analyze(Wire().play(session.reads(10).pdus).frames)
    assert document["totals"]["pdus"] == 20 and "bad-header-digest" in codes(document)
    assert document["streams"][1]["header_digest"] is False


def test_login_text_has_a_limit(analyze):
    session = Session().login({f"X-{n}": "v" * 200 for n in range(320)})
    session.pdus[:0] = [pdu(0x43, 0x04, data=login_text({"X-first": "v" * 9000})), pdu(0x23, 0x04)]
    document = analyze(Wire().play(session.reads(2).pdus).frames)
    assert (document["totals"]["pdus"], codes(document)) == (8, {"login-text-limit"})


def test_findings_have_their_frames(analyze):
    session = Session().login()
    session.respond(session.command(b"\0"), window=0)
    session.initiator(0x42, 0x81, tag=1, transfer=session.command(b"\0"))
    session.target(0x3F, 0x80, tag=0xFFFFFFFF, data=bytes(48))
    wire = Wire().play(session.pdus)
    wire.packet(TARGET, wire.sent[TARGET], flags=4)
    refused = Wire(ports=(50001, 3260)).play(Session().login(status=2).pdus)
    refused.ack(INITIATOR)
    assert findings(analyze(wire.frames + refused.frames)) == {
        "command-window-shut": [7],
        "abort": [9],
        "reject": [10],
        "reset": [11],
        "failed-login": [16],
    }
