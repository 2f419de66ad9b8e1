"""What each kind of problem says, with scenes that have each sentence and scenes that lack it."""

import struct

import pytest

from tests.support.pdus import NO_TAG, Session, cdb10, sense
from tests.support.running import finding, message, problems, report
from tests.support.scenes import READ, Scene, again, read_with_a_hole, sent_in_vain, stuck_write
from tests.support.wire import INITIATOR, TARGET, Wire

WRITE, UNMAP = cdb10(0x2A, 7, 2), cdb10(0x42, 0, 24)


def reset_with_a_read_open(side=TARGET):
    scene = Scene()
    scene.read()
    scene.wire.reset(side)
    return scene


def test_an_outage_says_how_it_ended(analyze):
    endings = "does not show the path come back", "went on after a new login"
    dropped = reset_with_a_read_open()
    for frames, ending in (
        (Scene().block(3).frames, None),
        (dropped.frames, endings[0]),
        (dropped.frames + again(dropped, 3).frames, endings[1]),
    ):
        text = message(analyze(frames))
        assert [ending for ending in endings if ending in text] == ([ending] if ending else [])
        assert ("at least" in text) == (ending == endings[0])


@pytest.mark.parametrize(("times", "words"), [(1, " for 3 s:"), (2, " twice, for 6 s in all:")])
def test_outages_are_counted_and_added_up(times, words, analyze):
    scene = Scene()
    for _ in range(times):
        scene.block(3).idle(5).serve(3)
    assert words in message(analyze(scene.frames))


@pytest.mark.parametrize(("side", "name"), [(INITIATOR, "initiator"), (TARGET, "target")])
def test_an_outage_names_who_reset_the_connection(side, name, analyze):
    text = message(analyze(reset_with_a_read_open(side).frames))
    assert f"the {name} reset the connection with commands open" in text


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_connection_that_is_left_with_no_close(comes_back, analyze):
    scene = Scene()
    scene.session.command(READ, 512, 0xC1)
    sent_in_vain(scene, INITIATOR, [0.3])
    other = Scene(Session().reads(2), hosts=(9, 2), time_ns=scene.wire.time_ns + 10**9).frames
    document = analyze(scene.frames + (again(scene, 1).frames if comes_back else other))
    assert ("given up with commands open" in message(document)) == comes_back


@pytest.mark.parametrize(
    ("handshake", "earlier_bytes", "is_named"),
    [(True, 512, True), (True, 4096, False), (False, 512, False)],
)
def test_an_outage_may_be_the_mtu_only_if_no_large_segment_ever_passed(
    handshake, earlier_bytes, is_named, analyze
):
    """Without the SYNs, large segments may have passed before the capture began."""
    scene, start, data = stuck_write(4096, earlier_bytes, handshake=handshake)
    for wait_s in (0.2, 0.4, 0.8, 1.6):
        scene.wire.packet(INITIATOR, start, data, after_s=wait_s)
    document = analyze(scene.frames)
    assert problems(document) == ["outage"] and ("MTU" in message(document)) == is_named


@pytest.mark.parametrize(
    ("stops", "words"), [(1, "waiting for 2 s"), (2, "waiting twice, for up to 2 s")]
)
def test_stops_are_counted(stops, words, analyze):
    scene = Scene().serve(9)
    for _ in range(stops):
        scene.serve(1, 2).idle(5).serve(9)
    text = message(analyze(scene.frames))
    assert words in text and "queue on the way" not in text and "did not send" not in text
    assert ("One READ(10) was held up" in text) == (stops == 1)


def test_a_host_that_holds_its_data_back_is_told_so_and_has_no_lun(analyze):
    scene = Scene()
    tag = scene.session.command(WRITE, 1024, 0xA1)
    scene.session.target(0x31, 0x80, struct.pack(">III", 0, 0, 1024), counts=False, tag=tag)
    scene.play().session.initiator(5, 0x80, tag=tag, data=bytes(1024))
    scene.play(3).session.respond(tag)
    (problem,) = analyze(scene.play().frames)["problems"]
    assert (problem["code"], problem["lun"]) == ("host-stop", None)
    assert "kept 198.51.100.2:3260 waiting for 3 s" in problem["message"]
    assert "It did not send data that was due" in problem["message"]


def test_a_stop_behind_a_shut_window_says_so(analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x2A, 0, 4), 2048, 0xA1, data=bytes(2048))
    wire, data = scene.wire, scene.session.pdus[-1]
    wire.send(INITIATOR, data[:1460])
    wire.ack(TARGET, window=0)
    wire.ack(TARGET, after_s=3)
    wire.send(INITIATOR, data[1460:])
    scene.played += 1
    scene.session.respond(tag)
    document = analyze(scene.play().frames)
    assert problems(document) == ["array-stop"] and "TCP window" in message(document)


@pytest.mark.parametrize(
    ("order", "lun", "is_behind"),
    [
        ("unmap read UNMAP READ", 1, True),
        ("unmap read UNMAP READ", 2, False),
        ("read unmap UNMAP READ", 1, False),
        ("unmap read READ UNMAP", 1, False),
    ],
)
def test_a_read_waits_behind_an_unmap_that_began_and_ended_before_it(
    order, lun, is_behind, analyze
):
    """Small letters stand for the commands, and capitals for their answers."""
    scene, tags = Scene(), {}
    for number, step in enumerate(order.split()):
        if step == "unmap":
            tags[step] = scene.session.command(UNMAP, 24, 0xA1, data=bytes(24), lun=lun)
        elif step == "read":
            tags[step] = scene.session.command(READ, 512, 0xC1)
        elif step == "UNMAP":
            scene.session.respond(tags["unmap"])
        else:
            scene.session.data_in(tags["read"], bytes(512))
        scene.play(3 if number == 2 else 1e-3)
    assert ("behind an earlier UNMAP" in message(analyze(scene.frames))) == is_behind


@pytest.mark.parametrize(
    ("flags", "residual", "sent", "words"),
    [
        (0x80, 0, 0, "whose data was never sent"),
        (0x84, 512, 1024, "with an overflow"),
        (0x82, 424, 1024, "with an underflow"),
        (0x82, 0, 1024, None),
    ],
)
def test_a_short_transfer_says_which_kind(flags, residual, sent, words, analyze):
    scene = Scene()
    tag = scene.session.command(WRITE, 1024, 0xA1, data=bytes(sent))
    scene.session.target(0x21, flags, struct.pack(">8xI", residual), tag=tag)
    found = analyze(scene.play().serve().frames)["findings"]
    told = [item["message"] for item in found if item["code"] == "short-transfer"]
    assert [words in item for item in told] == [True] * bool(words)


@pytest.mark.parametrize(
    ("status", "data", "words"),
    [
        (2, sense(3, 0x1100), "MEDIUM ERROR"),
        (2, b"", "CHECK CONDITION to READ(10)"),
        (0x18, sense(3, 0x1100), "RESERVATION CONFLICT to READ(10)"),
    ],
)
def test_a_failure_is_named_by_its_sense_only_if_it_is_a_check_condition(
    status, data, words, analyze
):
    document = analyze(Scene().refuse(READ, data, 5, 1, status).close(5))
    assert words in finding(document, "check-condition" if status == 2 else "bad-status")["message"]


@pytest.mark.parametrize("is_seen", [True, False])
def test_corruption_says_whether_it_was_seen_or_reported(is_seen, analyze):
    scene = Scene(Session(digests=(True, True)).login().reads(2, size=512))
    if is_seen:
        scene.session.read(0, bytes(512))
        scene.session.pdus[-1] = scene.session.pdus[-1][:-4] + b"\xde\xad\xbe\xef"
    else:
        scene.refuse(READ, sense(0x0B, 0x4705))
    assert ("the target reported" in message(analyze(scene.play().frames))) != is_seen


@pytest.mark.parametrize(("lost_s", "is_told"), [(0.05, True), (1e-5, False)])
def test_loss_gives_its_share_of_the_time_only_if_that_is_large(lost_s, is_told, analyze):
    document = analyze(Scene().serve(9, 0.01, size=4096).lose(9, lost_s).frames)
    assert problems(document) == ["lost-segments"]
    assert ("Waiting for them took" in message(document)) == is_told
    assert "between the capture point and the target" in message(document)


@pytest.mark.parametrize("has_outage", [True, False])
def test_loss_leaves_out_what_an_outage_cost(has_outage, analyze):
    scene = Scene().serve(1, size=4096).lose(9).idle(9).serve()
    document = analyze((scene.block(3) if has_outage else scene).frames)
    (text,) = (
        problem["message"] for problem in document["problems"] if problem["code"] == "lost-segments"
    )
    assert "lost 9 of" in text and ("went while the path was down" in text) == has_outage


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


@pytest.mark.parametrize(("status", "is_named"), [(0, False), (2, True)])
def test_an_answer_to_an_unseen_command_gives_a_bad_status(status, is_named, analyze):
    scene = Scene(handshake=False)
    scene.session.respond(1, status, sense(3, 0x1100) * is_named)
    text = finding(analyze(scene.play().serve().frames), "orphan-answers")["message"]
    assert ("MEDIUM ERROR" in text) == is_named and "GOOD" not in text


@pytest.mark.parametrize("is_ack_late", [True, False])
def test_a_repeat_that_waited_for_a_late_ack_met_no_timeout(is_ack_late, analyze):
    scene = Scene()
    wire, (start, answer) = scene.wire, read_with_a_hole(scene, slice(0, 6))
    wire.ack(INITIATOR, start)
    ack_s, repeat_s = (0.2, 1e-5) if is_ack_late else (1e-5, 0.2)
    for at in range(0, 6 * 1460, 1460):
        wire.packet(TARGET, start + at, answer[at : at + 1460], after_s=repeat_s)
        wire.ack(INITIATOR, start + at + 1460 if at < 5 * 1460 else None, after_s=ack_s)
    document = analyze(scene.frames)
    codes = {finding["code"] for finding in document["findings"]}
    assert codes == {"delayed-repeat" if is_ack_late else "retransmission-timeout"}
    assert document["verdict"]["cause"] == "loss"
    assert ("delayed ACKs" in message(document)) == is_ack_late
