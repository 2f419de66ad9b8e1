"""Made-up faults, one a test: the verdict, the findings and where the time went."""

import struct

import pytest

from iscsisync.diagnosis.events import resends
from tests.support.packets import from_target
from tests.support.pdus import NO_TAG, Session, cdb10, login_text, sense
from tests.support.running import finding, findings, problems, report, run
from tests.support.scenes import (
    READ,
    Scene,
)
from tests.support.wire import ACK, FIN, INITIATOR, RST, SYN, TARGET, Wire


def told(document, code):
    item = finding(document, code)
    return f"{item['severity']}: {item['message']}"


def largest_part(document):
    shares = document["commands"]["time_shares"]
    assert (
        document["verdict"]["cause"] == max(shares, key=shares.get) and max(shares.values()) > 0.95
    )
    return document["verdict"]["cause"]


def test_commands_that_hang(analyze):
    scene = Scene()
    for _ in range(32):
        scene.read()
    document = analyze(scene.close(30))
    assert (largest_part(document), document["commands"]["max_queue_depth"]) == ("array", 32)
    assert told(document, "unanswered-command").startswith(
        "error: 32 unanswered commands: waited up to 30 s"
    )
    assert "by the initiator" in told(document, "connection-closed")


def test_with_one_direction_the_array_is_not_charged(analyze):
    scene = Scene()
    scene.session.command(READ, 512, 0xC1)
    scene.play(acked=False).wire.ack(INITIATOR, after_s=10)
    assert largest_part(analyze(scene.wire.frames)) == "unknown"


def test_a_slow_answer_to_an_r2t(analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x2A, 0, 1), 512, 0xA1)
    scene.session.target(0x31, 0x80, struct.pack(">III", 0, 0, 512), counts=False, tag=tag)
    scene.play().session.initiator(5, 0x80, tag=tag, data=bytes(512))
    scene.play(3).session.respond(tag)
    assert largest_part(analyze(scene.play().wire.frames)) == "host"


def test_a_stall_inside_immediate_data(save):
    scene, data = Scene(), bytes(4096)
    scene.session.write(0, data)
    wire, (command, response) = scene.wire, scene.session.pdus[-2:]
    wire.packet(INITIATOR, wire.sent[INITIATOR], command[:1460])
    wire.time_ns += 204 * 10**6
    wire.play([command, response])
    row = report("commands", save(wire.frames), "--slowest", 1)[0]
    assert (row["total_s"], row["loss_s"]) == pytest.approx((0.204, 0.204), abs=1e-3)
    assert row["latency_s"] < 1e-3


def test_a_status_that_waits_for_a_delayed_ack(analyze):
    scene = Scene()
    for _ in range(3):
        tag = scene.read()
        scene.session.data_in(tag, bytes(512), last=False)
        scene.play(acked=False).wire.ack(INITIATOR, after_s=0.2)
        scene.session.respond(tag)
        scene.play()
    document = analyze(scene.wire.frames)
    assert (largest_part(document), len(findings(document)["delayed-ack-stall"])) == ("host", 3)


@pytest.mark.parametrize(
    ("side", "name", "part"), [(INITIATOR, "initiator", "host"), (TARGET, "target", "array")]
)
def test_a_shut_window_is_its_owners_time(side, name, part, analyze):
    scene, data = Scene(), bytes(2048)
    (scene.session.read if side == INITIATOR else scene.session.write)(0, data)
    wire = scene.wire
    for pdu in scene.session.pdus[-2:]:
        wire.send(pdu[0] >> 5 & 1, pdu[:1460])
        if len(pdu) > 1460:
            wire.ack(side, window=0)
            wire.ack(side, after_s=1.5)
            wire.send(1 - side, pdu[1460:])
    document = analyze(wire.frames)
    assert largest_part(document) == part
    assert f"warning: 1 zero window: the {name} took no data for 1.5 s" in told(
        document, "zero-window"
    )


def test_only_the_small_tail_of_a_jumbo_answer_arrives(analyze):
    scene = Scene()
    scene.read()
    wire = scene.wire
    wire.packet(TARGET, wire.sent[TARGET] + 8960, bytes(304))
    wire.ack(INITIATOR)
    for tag in (1, 2):
        scene.session.initiator(0x40, 0x80, tag=tag, transfer=NO_TAG, own=scene.session.cmd_sn)
        scene.play(15)
    document = analyze(wire.frames)
    assert (document["verdict"]["cause"], document["commands"]["failed"]) == ("mtu", 1)


def test_failed_commands_stay_out_of_the_percentiles(analyze):
    scene = Scene()
    for _ in range(3):
        scene.session.respond(scene.read(), 0x28)
        scene.play().session.data_in(scene.read(), bytes(512))
        scene.play(0.02)
    scene.session.respond(scene.read(), response=1)
    document = analyze(scene.play().wire.frames)
    assert (document["verdict"]["cause"], document["commands"]["failed"]) == ("errors", 4)
    assert document["commands"]["reads"]["p50_s"] == pytest.approx(0.02, abs=1e-3)
    assert "TASK SET FULL to READ(10), 3 times; TARGET FAILURE" in told(document, "bad-status")


def test_a_unit_attention_and_a_refused_probe_are_notes(analyze):
    scene = Scene()
    scene.session.respond(scene.session.command(b"\0"), 2, sense(6, 0x2900))
    scene.session.respond(scene.session.command(b"\xa3\x0c", 512, 0xC1), 2, sense(5, 0x2000))
    document = analyze(scene.play().wire.frames)
    assert told(document, "check-condition").startswith("note: 2 check conditions")
    assert document["verdict"]["message"].startswith("No fault was found")


@pytest.mark.parametrize("answered", [False, True])
def test_a_ping(answered, analyze):
    scene = Scene()
    scene.session.initiator(0x40, 0x80, tag=5, transfer=NO_TAG, own=scene.session.cmd_sn)
    frame = scene.play(5).frame
    if answered:
        scene.session.target(0x20, 0x80, tag=5, transfer=NO_TAG)
    assert findings(analyze(scene.play().close(5))).get("unanswered-ping") == (
        None if answered else [frame]
    )


def test_what_the_target_said_is_put_in_words(analyze):
    scene = Scene()
    session, tag = scene.session, scene.read()
    session.initiator(0x42, 0x81, tag=1, transfer=tag, own=session.cmd_sn)
    session.target(0x22, 0x80, tag=1, response=255)
    session.target(0x3F, 0x80, tag=NO_TAG, response=4, data=session.pdus[-2])
    session.target(0x32, 0x80, b"\1", tag=NO_TAG)
    scene.play().wire.reset(TARGET)
    document = analyze(scene.wire.frames)
    assert "ABORT TASK: function rejected" in told(document, "abort-refused")
    assert "Task Request: protocol error" in told(document, "reject")
    assert "the target requests a logout" in told(document, "async-message")
    assert "by the target" in told(document, "reset")
    severities = [finding["severity"] for finding in document["findings"]]
    assert severities == sorted(severities, key=["error", "warning", "note"].index)


def test_logins_that_fail_or_get_no_answer(analyze):
    refused = Session().login(status=2)
    refused.pdus[1] = refused.pdus[1][:37] + b"\1" + refused.pdus[1][38:]
    verdict = analyze(Wire().play(refused.pdus).close().frames)["verdict"]
    assert verdict["cause"] == "login" and "authentication failure" in verdict["message"]
    silent = Wire().play(refused.pdus[:1])
    silent.ack(TARGET)
    silent.ack(INITIATOR, after_s=15)
    verdict = analyze(silent.frames)["verdict"]
    assert verdict["cause"] == "login" and "no answer for 15 s" in verdict["message"]


@pytest.mark.parametrize(
    ("refuses", "said"), [(False, "never answered"), (True, "refused the connection")]
)
def test_a_dead_portal_gets_a_verdict_though_there_is_no_iscsi(refuses, said, save):
    wire = Wire(handshake=False)
    for wait_s in (0, 1, 2):
        wire.packet(INITIATOR, -1, flags=SYN, after_s=wait_s)
    if refuses:
        wire.packet(TARGET, -1, flags=RST | ACK)
    result = run("analyze", save(wire.frames))
    assert (
        result.code == 3
        and f"to 198.51.100.2:3260 in 3 attempts: the portal {said}" in " ".join(result.out.split())
    )
    assert [(row["code"], row["count"]) for row in report("events", save(wire.frames))] == [
        ("unreachable-portal", 3)
    ]


def test_a_clock_that_steps_back_makes_a_time_a_lower_bound(analyze):
    scene = Scene()
    scene.session.data_in(scene.read(), bytes(512))
    document = analyze(scene.play(-2).wire.frames)
    assert (findings(document), document["commands"]["reads"]["lower_bounds"]) == (
        {"clock-step": [scene.frame]},
        1,
    )


def test_answers_to_commands_from_before_the_capture(analyze):
    session = Session()
    session.respond(session.command(READ), 2, sense(3, 0x1100))
    document = analyze(Wire(handshake=False).play(session.reads(3).pdus[1:]).frames)
    assert "warning: 1 answer to an unseen command: CHECK CONDITION: MEDIUM ERROR" in told(
        document, "orphan-answers"
    )


def test_a_probe_is_told_from_a_timeout(analyze):
    scene = Scene()
    scene.session.data_in(scene.read(), bytes(2872))
    wire, answer = scene.wire, scene.session.pdus[-1]
    start = wire.sent[TARGET]
    wire.send(TARGET, answer)
    probe = wire.packet(TARGET, start + 1460, answer[1460:], after_s=0.01)
    timeout = wire.packet(TARGET, start, answer[:1460], after_s=0.21)
    wire.ack(INITIATOR)
    found = findings(analyze(wire.frames))
    assert (found["loss-probe"], found["retransmission-timeout"]) == ([probe], [timeout])


@pytest.mark.parametrize("kind", ["lost", "reordered"])
def test_loss_is_told_from_reordering(kind, analyze):
    scene = Scene()
    scene.session.data_in(scene.read(), bytes(2872))
    wire, answer = scene.wire, scene.session.pdus[-1]
    start = wire.sent[TARGET]
    wire.send(TARGET, answer)
    first = wire.frames.pop(-2)
    if kind == "lost":
        wire.ack(INITIATOR, start)
        wire.packet(TARGET, start, answer[:1460])
    else:
        wire.frames.append(first._replace(time_ns=wire.time_ns))
    totals = analyze(wire.frames)["totals"]
    assert (totals["late_segments"], totals[f"{kind}_segments"]) == (1, 1)


@pytest.mark.parametrize("acks_advance", [True, False])
def test_bytes_sent_before_the_capture_are_lost_only_if_the_receiver_stands_still(
    analyze, acks_advance
):
    session, wire = Session(), Wire(handshake=False)
    wire.sent[TARGET] = 100_000  # none of which is acknowledged
    for step in range(8):
        acked = 1460 * step * acks_advance
        session.read(step, bytes(512))
        command, answer = session.pdus[-2:]
        wire.send(INITIATOR, command, ack=acked, after_s=0.4)
        wire.send(TARGET, answer)
        wire.ack(INITIATOR, acked)
    document = analyze(wire.frames)
    assert bool({"outage", "mtu-black-hole"} & findings(document).keys()) != acks_advance
    assert (document["commands"]["time_shares"]["loss"] > 0) != acks_advance


@pytest.mark.parametrize(("earlier_reads", "is_told"), [(0, True), (8, False)])
def test_only_the_first_commands_after_a_login_count_as_sent_again(
    earlier_reads, is_told, save, monkeypatch
):
    monkeypatch.setattr(resends, "_REMEMBERED", 8)
    first = Scene()
    first.read()
    frames = first.close(30)
    second = Scene(ports=(50001, 3260), time_ns=frames[-1].time_ns)
    second.session.reads(earlier_reads).read(7, bytes(512))
    codes = {row["code"] for row in report("events", save(frames + second.play().close(1)))}
    assert ("commands-resent" in codes) == is_told


def answer_ping(scene):
    scene.session.initiator(0x40, 0x80, tag=NO_TAG, transfer=7, own=scene.session.cmd_sn)


def ping_from_target(scene):
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)


def test_an_answer_that_a_mirror_records_before_its_ping_is_still_its_answer(analyze):
    scene = Scene()
    answer_ping(scene)
    ping_from_target(scene)
    assert problems(analyze(scene.play().close(10))) == []


@pytest.mark.parametrize(("kind", "is_told"), [(0, True), (2, False)])
def test_a_snack_that_only_acknowledges_data_is_no_finding(kind, is_told, analyze):
    scene = Scene()
    scene.session.initiator(0x10, 0x80 | kind, tag=NO_TAG, transfer=9)
    assert ("snack" in findings(analyze(scene.play().frames))) == is_told


def test_an_async_message_gives_its_sense_data(analyze):
    scene, data = Scene(), sense(6, 0x2A09)
    scene.session.target(0x32, 0x80, tag=NO_TAG, data=struct.pack(">H", len(data)) + data)
    assert "2A/09" in finding(analyze(scene.play().frames), "async-message")["message"]


@pytest.mark.parametrize("logs_out", [True, False])
def test_a_reset_after_a_logout_is_no_finding(logs_out, analyze):
    scene = Scene()
    if logs_out:
        scene.session.initiator(0x46, 0x80, tag=1, own=scene.session.cmd_sn)
        scene.session.target(0x26, 0x80, tag=1)
    scene.play().wire.reset(INITIATOR)
    assert ("reset" in findings(analyze(scene.frames))) != logs_out


@pytest.mark.parametrize(
    ("flags", "lacks_a_part", "expected"),
    [(0x80, False, ["no-disks"]), (0x40, False, []), (0x80, True, [])],
)
def test_a_discovery_is_empty_only_if_all_of_its_list_was_seen(
    flags, lacks_a_part, expected, analyze
):
    scene = Scene(Session().login({"SessionType": "Discovery"}))
    session, asked = scene.session, login_text({"SendTargets": "All"})
    session.initiator(4, 0x80, tag=3, transfer=NO_TAG, own=session.cmd_sn, data=asked)
    if lacks_a_part:
        session.target(0x24, 0x40, tag=3, transfer=5, data=login_text({"TargetName": "iqn.a"}))
        hidden = scene.play().frame
    session.target(0x24, flags, tag=3, transfer=NO_TAG if flags == 0x80 else 5)
    frames = scene.play().frames
    if lacks_a_part:
        del frames[hidden - 1]
    assert problems(analyze(frames)) == expected


@pytest.mark.parametrize(("sides", "expected"), [(2, ["failed-login"]), (1, [])])
def test_a_login_is_unanswered_only_where_the_target_can_be_heard(sides, expected, analyze):
    wire = Wire(handshake=sides == 2)
    wire.send(INITIATOR, Session().login().pdus[0])
    if sides == 2:
        wire.ack(TARGET)
    wire.packet(INITIATOR, wire.sent[INITIATOR], flags=FIN | ACK, after_s=15)
    assert problems(analyze(wire.frames)) == expected


@pytest.mark.parametrize(
    ("sides", "asks", "is_told"),
    [
        ((INITIATOR, TARGET), False, True),
        ((INITIATOR, TARGET), True, True),
        ((INITIATOR,), False, True),
        ((INITIATOR,), True, False),
    ],
)
def test_a_close_lacks_its_logout_only_where_the_capture_would_show_one(
    sides, asks, is_told, analyze
):
    """A logout that is asked for ends well only with its answer, which one direction hides."""
    scene = Scene()
    if asks:
        scene.session.initiator(0x46, 0x80, tag=1, own=scene.session.cmd_sn)
    frames = [f for f in scene.play().close(0) if int(from_target(f)) in sides]
    assert ("connection-closed" in findings(analyze(frames))) == is_told


@pytest.mark.parametrize(("left_s", "expected"), [(0, []), (20, ["failed-login"])])
def test_a_login_at_a_captures_end_is_given_time(left_s, expected, analyze):
    wire = Wire()
    wire.send(INITIATOR, Session().login().pdus[0])
    wire.ack(TARGET, after_s=1e-5)
    wire.ack(TARGET, after_s=left_s)
    assert problems(analyze(wire.frames)) == expected


@pytest.mark.parametrize("damage", ["snapped", "missed"])
def test_a_login_whose_answer_the_capture_spoils_did_not_fail(damage, analyze):
    scene = Scene(Session().login())
    frames = scene.close(20)
    if damage == "snapped":
        frames[scene.frame - 1] = frames[scene.frame - 1].snapped(54 + 34)
    else:
        del frames[scene.frame - 1]
    assert problems(analyze(frames)) == []


@pytest.mark.parametrize("flows", [True, False])
def test_a_ping_may_wait_in_line_behind_data_that_still_flows(flows, analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x28, 0, 800), 409600, 0xC1) if flows else None
    scene.session.initiator(0x40, 0x80, tag=1, transfer=NO_TAG, own=scene.session.cmd_sn)
    scene.play()
    for number in range(50):
        if flows:
            scene.session.data_in(tag, bytes(4096), 4096 * number, last=False)
        scene.idle(0.15).play().wire.ack(TARGET)
    assert ("unanswered-ping" in findings(analyze(scene.frames))) != flows


@pytest.mark.parametrize("is_missed", [True, False])
def test_a_pings_answer_may_lie_in_a_gap(is_missed, analyze):
    scene = Scene()
    scene.session.initiator(0x40, 0x80, tag=1, transfer=NO_TAG, own=scene.session.cmd_sn)
    scene.session.target(0x20, 0x80, tag=1 if is_missed else NO_TAG, transfer=NO_TAG)
    hidden = scene.play().frame
    frames = scene.serve(3).close(20)
    if is_missed:
        del frames[hidden - 1]
    assert ("unanswered-ping" in findings(analyze(frames))) != is_missed


@pytest.mark.parametrize(("kept_bytes", "words"), [(48, "logout"), (32, "cut short")])
def test_an_async_message_that_is_snapped_is_not_guessed_at(kept_bytes, words, analyze):
    scene = Scene()
    scene.session.target(0x32, 0x80, b"\1", tag=NO_TAG)
    number = scene.play().frame - 1
    frames = scene.serve().frames
    frames[number] = frames[number].snapped(54 + kept_bytes)
    assert words in finding(analyze(frames), "async-message")["message"]


def test_a_redirect_gives_its_address(analyze):
    session = Session().login(answered={"TargetAddress": "198.51.100.9:3260,1"}, status=1)
    document = analyze(Wire().play(session.pdus).frames)
    assert "198.51.100.9" in finding(document, "login-redirect")["message"]


@pytest.mark.parametrize(
    ("keys", "code"), [({}, "login"), ({"SessionType": "Discovery"}, "discovery")]
)
def test_a_login_is_told_once_at_its_last_step(keys, code, save):
    session = Session().login(keys)
    first_step = [data[:1] + b"\x81" + data[2:] for data in session.pdus]
    rows = report("events", save(Wire().play(first_step + session.pdus).frames))
    rows = [row for row in rows if row["code"] != "broken-rule"]  # both steps have the same keys
    assert [(row["code"], row["count"]) for row in rows] == [("connect", 1), (code, 1)]
    assert ("iqn.2026-01.test.example:disk" in rows[1]["message"]) == (code == "login")


@pytest.mark.parametrize(("event", "severity"), [(1, "note"), (2, "warning")])
def test_a_request_to_log_out_is_routine_and_a_drop_is_not(event, severity, analyze):
    scene = Scene()
    scene.session.target(0x32, 0x80, bytes([event]), tag=NO_TAG)
    found = {
        finding["code"]: finding["severity"] for finding in analyze(scene.play().frames)["findings"]
    }
    assert found["async-message"] == severity
