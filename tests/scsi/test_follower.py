"""Retries, rejects, task management and broken answers, as RFC 7143 has them."""

import struct

import pytest

from tests.support.pdus import NO_TAG, Session, cdb10, pdu, sense
from tests.support.running import codes, findings, report
from tests.support.wire import INITIATOR, TARGET, Wire

READ, WRITE = cdb10(0x28, 7, 1), cdb10(0x2A, 7, 1)


@pytest.fixture
def outcomes(save):
    def outcomes(frames):
        frames = Wire().play(frames.pdus).frames if isinstance(frames, Session) else frames
        rows = report("commands", save(frames))
        assert report("commands", save(frames), "--failed") == [
            row for row in rows if row["failed"]
        ]
        assert report("analyze", save(frames))["commands"]["failed"] == sum(
            r["failed"] for r in rows
        )
        return [row["outcome"] + "!" * row["failed"] for row in rows]

    return outcomes


def test_a_retry_is_the_same_command(save):
    session, wire = Session().login(), Wire()
    tag = session.command(READ, 512, 0xC1)
    wire.play(session.pdus).send(INITIATOR, session.pdus[-1], after_s=2)
    session.data_in(tag, bytes(512))
    (row,) = report("commands", save(wire.play(session.pdus[-1:]).frames))
    assert (row["status"], row["total_s"]) == ("GOOD", pytest.approx(2, abs=1e-3))


@pytest.mark.parametrize("retried", [False, True])
def test_a_rejected_command(retried, outcomes):
    session = Session().login()
    tag = session.command(READ, 512, 0xC1)
    session.target(0x3F, 0x80, tag=NO_TAG, response=9, data=session.pdus[-1])
    if retried:
        session.pdus.append(session.pdus[-2])
        session.data_in(tag, bytes(512))
    assert outcomes(session) == ["answered" if retried else "rejected!"]


@pytest.mark.parametrize(
    ("function", "lun", "response", "expected"),
    [
        (1, 1, 0, ["aborted!", "capture-end"]),
        (1, 1, 255, ["capture-end", "capture-end"]),
        (1, 1, 1, ["no-answer!", "capture-end"]),
        (2, 2, 0, ["capture-end", "aborted!"]),
        (3, 1, 0, ["capture-end", "capture-end"]),
        (4, 1, 0, ["aborted!", "capture-end"]),
        (5, 1, 0, ["aborted!", "capture-end"]),
        (5, 1, 5, ["capture-end", "capture-end"]),
        (6, 0, 0, ["aborted!", "aborted!"]),
    ],
)
def test_task_management_ends_what_it_covers(function, lun, response, expected, outcomes):
    session = Session().login()
    tag, _ = (session.command(READ, 512, 0xC1, lun=item) for item in (1, 2))
    session.initiator(0x42, 0x80 | function, tag=1, transfer=tag, own=session.cmd_sn, lun=lun)
    session.target(0x22, 0x80, tag=1, response=response)
    session.command(READ, 512, 0xC1)
    assert outcomes(session) == [*expected, "capture-end"]


@pytest.mark.parametrize(("answered", "expected"), [(False, "aborted!"), (True, "gap")])
def test_an_abort_is_no_failure_if_the_capture_lacks_a_status_that_crossed_it(
    answered, expected, outcomes
):
    session = Session().login()
    tag = session.command(READ, 512, 0xC1)
    session.initiator(0x42, 0x81, tag=1, transfer=tag, own=session.cmd_sn, lun=1)
    wire = Wire().play(session.pdus)
    if answered:
        session.data_in(tag, bytes(512))
        wire.sent[TARGET] += len(session.pdus[-1])
    wire.ack(INITIATOR)
    assert outcomes(wire.frames) == [expected]


@pytest.mark.parametrize("sent_again", [False, True])
def test_data_with_a_bad_digest(sent_again, outcomes):
    session = Session((True, True)).login()
    tag = session.command(cdb10(0x28, 0, 2), 1024, 0xC1)
    session.data_in(tag, b"A" * 512, last=False)
    good = session.pdus.pop()
    session.pdus.append(good[:99] + b"!" + good[100:])
    session.data_in(tag, b"B" * 512, 512)
    if sent_again:
        session.initiator(0x10, 0x80, tag=tag, transfer=NO_TAG, expected=1)
        session.pdus.append(good)
    assert outcomes(session) == ["answered" if sent_again else "interrupted!"]


def test_answers_behind_a_bad_digest_die_with_the_connection(outcomes):
    session = Session((True, True)).login()
    for tag in [session.command(READ, 512, 0xC1) for _ in range(3)]:
        session.data_in(tag, bytes(512))
    session.pdus[-2] = session.pdus[-2][:99] + b"!" + session.pdus[-2][100:]
    frames = Wire().play(session.pdus).close().frames
    assert outcomes(frames) == ["answered", "interrupted!", "interrupted!"]


@pytest.mark.parametrize(("waited_s", "outcome"), [(1e-3, "capture-end"), (3, "interrupted!")])
def test_a_status_behind_a_hole_that_the_network_never_filled(waited_s, outcome, outcomes, analyze):
    session = Session().login()
    tag = session.command(READ, 512, 0xC1)
    session.data_in(tag, bytes(512), last=False)
    session.respond(tag)
    wire = Wire().play(session.pdus[:3])
    hole = wire.sent[TARGET]
    wire.packet(TARGET, hole, session.pdus[3][:100])
    wire.packet(TARGET, hole + 560, session.pdus[4])
    wire.ack(INITIATOR, hole + 100, after_s=waited_s)
    assert outcomes(wire.frames) == [outcome]
    document = analyze(wire.frames)
    assert (document["totals"]["missing_bytes"], document["totals"]["undelivered_bytes"]) == (
        460,
        460,
    )
    assert "capture-loss" not in codes(document)


def test_an_answer_that_was_sent_in_vain(outcomes):
    session = Session().login().reads(2, size=512)
    wire = Wire().play(session.pdus[:-1])
    for wait_s in (0, 0.2, 0.4, 0.8):
        wire.packet(TARGET, wire.sent[TARGET], session.pdus[-1], after_s=wait_s)
    assert outcomes(wire.frames) == ["answered", "capture-end"]  # it may yet get through
    wire.packet(TARGET, wire.sent[TARGET], session.pdus[-1], after_s=1.6)
    assert outcomes(wire.frames) == ["answered", "interrupted!"]


def test_a_reset_and_a_new_login_each_take_the_open_commands(outcomes):
    session = Session().login().reads(1)
    session.command(READ, 512, 0xC1)
    wire = Wire().play(session.pdus)
    again = Wire((50001, 3260), time_ns=wire.time_ns).play(Session().login().pdus)
    assert outcomes(wire.frames + again.frames) == ["answered", "interrupted!"]
    wire.reset(TARGET)
    assert outcomes(wire.frames) == ["answered", "interrupted!"]


def test_a_task_is_reassigned_to_a_new_connection(outcomes):
    first = Session().login()
    tag = first.command(WRITE, 512, 0xA1)
    wire, second = Wire().play(first.pdus).close(), Session(first_cmd_sn=first.cmd_sn).login()
    second.initiator(0x42, 0x88, tag=1, transfer=tag, own=second.cmd_sn)
    second.target(0x22, 0x80, tag=1)
    second.target(0x31, 0x80, struct.pack(">III", 0, 0, 512), counts=False, tag=tag, transfer=9)
    second.initiator(5, 0x80, tag=tag, transfer=9, data=bytes(512))
    second.respond(tag)
    later = Wire((50001, 3260), time_ns=wire.time_ns).play(second.pdus)
    assert outcomes(wire.frames + later.frames) == ["answered"]


def test_a_target_that_does_not_keep_exp_cmd_sn(outcomes):
    session = Session().login().reads(3, size=512)
    session.pdus = [
        p[:28] + session.pdus[1][28:36] + p[36:] if p[0] == 0x25 else p for p in session.pdus
    ]
    assert outcomes(session) == ["answered"] * 3


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (sense(3)[:7] + b"\0", ("MEDIUM ERROR", None, False, True)),
        (
            sense(3, 0x0C00, deferred=True),
            ("MEDIUM ERROR", "deferred: write error (0C/00)", True, True),
        ),
        (sense(1, 0x1701), ("RECOVERED ERROR", "data recovered by retries (17/01)", False, False)),
    ],
)
def test_short_deferred_and_recovered_sense(data, expected, save):
    session = Session().login()
    session.respond(session.command(b"\0"), 2, data)
    (row,) = report("commands", save(Wire().play(session.pdus).frames))
    assert (
        row["sense_key"],
        row["additional_sense"],
        row["sense_deferred"],
        row["failed"],
    ) == expected


@pytest.mark.parametrize(
    ("device", "expected"),
    [
        (0, [("WRITE(6)", 0x10000), ("PRE-FETCH(10)", 100)]),
        (1, [("WRITE(6)", None), ("READ POSITION", None)]),
    ],
)
def test_operations_are_named_by_the_device_type(device, expected, save):
    session = Session().login().read(0, bytes([device]) + bytes(35), b"\x12\0\0\0\x24")
    session.write(0, bytes(1024), cdb=b"\x0a\1\0\0\2").respond(session.command(cdb10(0x34, 100, 8)))
    rows = report("commands", save(Wire().play(session.pdus).frames))
    assert [(row["operation"], row["lba"]) for row in rows[1:]] == expected


def test_the_login_gives_what_was_agreed_whichever_side_offered(analyze):
    session = Session().login(
        {"FirstBurstLength": 8192},
        {"MaxBurstLength": 262144, "ImmediateData": "Yes", "FirstBurstLength": 65536},
    )
    session.login({"MaxBurstLength": 65536, "ImmediateData": "No"})
    login = analyze(Wire().play(session.pdus).frames)["connections"][0]["login"]
    assert [login[key] for key in ("MaxBurstLength", "ImmediateData", "FirstBurstLength")] == [
        "65536",
        "No",
        "8192",
    ]


@pytest.mark.parametrize("handshake", [True, False])
@pytest.mark.parametrize("oddity", ["wide window", "priority", "vendor"])
def test_every_legal_header_is_found(oddity, handshake, analyze):
    session = Session().login()
    for index in range(10):
        tag = session.command(READ, 512, 0xC1, response=5 * (oddity == "priority"))
        window = 1 << 30 if oddity == "wide window" else 32
        session.target(0x25, 0x81, window=window, tag=tag, transfer=NO_TAG, data=b"A" * 512)
        if oddity == "vendor" and index == 4:
            session.pdus.append(pdu(0x3C, 0x80, tag=NO_TAG, data=b"vendor data!"))
    pdus = session.pdus if handshake else session.pdus[2:]
    document = analyze(Wire(handshake=handshake).play(pdus).frames)
    assert (document["totals"]["pdus"], findings(document)) == (len(pdus), {})


@pytest.mark.parametrize(
    ("pause_s", "expected"),
    [(0.1, ["capture-end"] * 4), (9, ["no-answer!", *["capture-end"] * 3])],
)
def test_commands_queued_at_the_end_of_the_capture(pause_s, expected, outcomes):
    session, wire = Session().login(), Wire()
    session.command(READ, 512, 0xC1)
    wire.play(session.pdus).ack(TARGET)
    for index in range(3):
        session.command(READ, 512, 0xC1)
        wire.send(INITIATOR, session.pdus[-1], after_s=pause_s if index == 0 else 0.01)
        wire.ack(TARGET)
    assert outcomes(wire.frames) == expected
