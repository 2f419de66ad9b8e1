"""Made-up faults, one a test: the verdict, the findings and where the time went."""

import struct

import pytest

from iscsisync.diagnosis.events import resends
from tests.support.pdus import NO_TAG, Session, cdb10, sense
from tests.support.running import finding, findings, report, run
from tests.support.scenes import READ, Scene
from tests.support.wire import ACK, INITIATOR, RST, SYN, TARGET, Wire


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
    assert result.code == 3 and f"to 198.51.100.2:3260 in 3 tries: the portal {said}" in " ".join(
        result.out.split()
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
