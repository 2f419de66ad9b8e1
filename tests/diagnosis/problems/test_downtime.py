"""What is an outage and what only looks like one, and how long it lasts."""

import pytest

from tests.support.packets import from_target
from tests.support.pdus import NO_TAG, Session, cdb10
from tests.support.running import findings, kernel, message, problems, report
from tests.support.scenes import READ, Scene, again, by_time, sent_in_vain, stuck_write
from tests.support.wire import ACK, FIN, INITIATOR, RST, SYN, TARGET, Wire


def test_a_logout_right_after_an_outage_shows_that_the_path_came_back(analyze):
    scene = Scene().block(6).serve(4)
    scene.session.initiator(0x46, 0x80, tag=1, own=scene.session.cmd_sn)
    scene.session.target(0x26, 0x80, tag=1)
    (problem,) = analyze(scene.play().close(0))["problems"]
    assert problem["duration_s"] == pytest.approx(6, abs=0.01)
    assert "come back" not in problem["message"] and "new login" not in problem["message"]


@pytest.mark.parametrize(("acks_advance", "code"), [(True, "lost-segments"), (False, "outage")])
def test_a_slow_repair_is_no_outage_while_the_acks_advance(acks_advance, code, analyze):
    scene = Scene().serve(size=4096)
    tag = scene.session.command(cdb10(0x28, 0, 32), 16384, 0xC1)
    scene.play().session.data_in(tag, bytes(16384))
    wire, answer, start = scene.wire, scene.session.pdus[-1], scene.wire.sent[TARGET]
    wire.packet(TARGET, start + 16060, answer[16060:])
    wire.ack(INITIATOR, start, after_s=1e-5 if acks_advance else 2.2)
    for at in range(0, 16060, 1460):
        wire.packet(TARGET, start + at, answer[at : at + 1460])
        wire.ack(INITIATOR, start + at + 1460, after_s=0.21 if acks_advance else 1e-5)
    assert problems(analyze(wire.frames)) == [code]


@pytest.mark.parametrize(("side", "expected"), [(TARGET, []), (INITIATOR, ["outage"])])
def test_a_ping_that_does_not_get_through(side, expected, analyze):
    """Firmware that hands over to the system leaves the target's ping without an ACK."""
    scene = Scene()
    if side == TARGET:
        scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)
    else:
        scene.session.initiator(0x40, 0x80, tag=5, transfer=NO_TAG, own=scene.session.cmd_sn)
    start = scene.wire.sent[side]
    scene.play(5, acked=False)
    for wait_s in (0.2, 0.4, 0.8, 1.6):
        scene.wire.packet(side, start, scene.session.pdus[-1], after_s=wait_s)
    document = analyze(scene.frames + again(scene, 1).frames)
    assert problems(document) == expected and "outage" in findings(document)
    assert ("did not acknowledge a ping" in document["verdict"]["message"]) == (not expected)


def test_a_targets_ping_is_no_outage_though_a_new_login_ends_its_wait_early(analyze):
    scene = Scene()
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)
    start = scene.wire.sent[TARGET]
    scene.play(5, acked=False)
    second = again(scene, 1.9).frames
    scene.wire.packet(TARGET, start, scene.session.pdus[-1], after_s=0.9)
    scene.wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK, after_s=1.02)
    scene.wire.packet(TARGET, start, scene.session.pdus[-1], flags=FIN | ACK, after_s=0.7)
    document = analyze(by_time(scene.frames, second))
    assert problems(document) == [] and "outage" in findings(document)


@pytest.mark.parametrize(
    ("drops", "side", "is_asked", "is_told"),
    [
        (3, TARGET, False, True),
        (2, TARGET, False, False),
        (3, TARGET, True, False),
        (3, INITIATOR, False, False),
    ],
)
def test_a_target_that_keeps_dropping_a_working_session(drops, side, is_asked, is_told, analyze):
    scene, frames = Scene(), []
    for drop in range(drops):
        if is_asked:
            scene.session.target(0x32, 0x80, b"\2", tag=NO_TAG)
        scene.play().wire.packet(side, scene.wire.sent[side], flags=FIN | ACK, after_s=5)
        frames, scene = frames + scene.frames, again(scene, 1, 50001 + drop)
    document = analyze(frames + scene.frames)
    assert [problem["duration_s"] for problem in document["problems"]] == [
        pytest.approx(3, abs=0.01)
    ] * is_told


def test_a_host_that_ignores_pings_is_one_problem(analyze):
    scene = Scene()
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)
    scene.play(5).wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK, after_s=5)
    scene.idle(10).read()
    (problem,) = analyze(scene.frames + again(scene, 0.5).frames)["problems"]
    assert problem["cause"] == "host" and "ping" in problem["message"]


def test_a_slow_tape_command_is_no_part_of_the_outage_that_interrupts_it(analyze):
    scene = Scene()
    scene.session.command(b"\1")
    scene.play().wire.reset(TARGET, after_s=60)
    (problem,) = analyze(scene.frames + again(scene, 3).frames)["problems"]
    assert problem["cause"] == "outage" and 3 < problem["duration_s"] < 5.1


@pytest.mark.parametrize(("after_s", "code"), [(1.9, "dead-portal"), (2.1, "outage")])
def test_a_portal_that_refuses_and_then_lets_the_host_in(after_s, code, analyze):
    refused = Wire((50001, 3260), handshake=False)
    refused.packet(INITIATOR, -1, flags=SYN)
    refused.packet(TARGET, -1, flags=RST | ACK)
    later = Scene(Session().login(), time_ns=refused.time_ns + round(after_s * 1e9)).serve()
    assert problems(analyze(refused.frames + later.frames)) == [code]


@pytest.mark.parametrize("end", ["initiator", "target"])
def test_an_mtu_hole_begins_when_io_stops_and_is_told_once(end):
    document = report("analyze", kernel(f"mtu-hole.at-{end}"))
    (problem,) = document["problems"]
    assert problem["time"] - document["capture"]["start_time"] == pytest.approx(0.41, abs=0.01)
    assert "twice" not in problem["message"]


def ping_from_target(scene):
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)


def answer_ping(scene):
    scene.session.initiator(0x40, 0x80, tag=NO_TAG, transfer=7, own=scene.session.cmd_sn)


def test_a_targets_ping_that_gets_through_late_is_no_outage(analyze):
    scene = Scene()
    ping_from_target(scene)
    sent_in_vain(scene, TARGET, (0.2, 0.4, 0.8, 1.6)).wire.ack(INITIATOR)
    answer_ping(scene)
    document = analyze(scene.play().serve().frames)
    assert problems(document) == [] and "outage" in findings(document)


def test_it_is_one_if_an_answer_waits_behind_that_ping(analyze):
    scene = Scene()
    tag = scene.read()
    ping_from_target(scene)
    start, ping = scene.wire.sent[TARGET], scene.session.pdus[-1]
    scene.session.data_in(tag, bytes(512))
    scene.play(acked=False)
    for wait_s in (0.2, 0.4, 0.8, 1.6):
        scene.wire.packet(TARGET, start, ping, after_s=wait_s)
    scene.wire.packet(TARGET, start + len(ping), scene.session.pdus[-1])
    scene.wire.ack(INITIATOR)
    assert problems(analyze(scene.serve().frames)) == ["outage"]


@pytest.mark.parametrize(("tries", "expected"), [(0, []), (1, ["lost-segments"]), (4, ["outage"])])
def test_one_repeat_at_a_captures_end_shows_no_outage(tries, expected, analyze):
    scene = Scene()
    scene.session.command(READ, 512, 0xC1)
    waits_s = {0: (), 1: (3,), 4: (0.2, 0.4, 0.8, 1.6)}[tries]
    assert problems(analyze(sent_in_vain(scene, INITIATOR, waits_s).frames)) == expected


@pytest.mark.parametrize(("served", "expected"), [(2, ["outage"]), (0, [])])
def test_a_target_that_closes_idle_sessions_is_not_dropping_working_ones(served, expected, analyze):
    scenes = [
        Scene(Session().login().reads(served), ports=(50000 + n, 3260), time_ns=(10 + n) * 10**10)
        for n in range(4)
    ]
    for scene in scenes:
        scene.wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK)
    assert problems(analyze(by_time(*(scene.frames for scene in scenes)))) == expected


def test_without_the_acks_one_late_copy_shows_no_outage(analyze):
    """The first command is sent again for 1.4 s, and the second once, after 3 s."""
    scene = Scene()
    scene.session.command(READ, 512, 0xC1)
    scene.session.command(READ, 512, 0xC1)
    start, (first, second) = scene.wire.sent[INITIATOR], scene.session.pdus[-2:]
    scene.play(acked=False)
    for wait_s in (0.21, 0.42, 0.84):
        scene.wire.packet(INITIATOR, start, first, after_s=wait_s)
    scene.wire.packet(INITIATOR, start + len(first), second, after_s=1.7)
    frames = [frame for frame in scene.serve(3).frames if not from_target(frame)]
    assert "outage" not in problems(analyze(frames))


@pytest.mark.parametrize("is_replaced", [True, False])
def test_a_target_may_close_a_session_that_a_new_login_has_replaced(is_replaced, analyze):
    scenes = [Scene(ports=(50000 + n, 3260), time_ns=(10 + n) * 10**10) for n in range(5)]
    for scene in scenes[:-1]:
        after_s = 10.5 if is_replaced else 9
        scene.wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK, after_s=after_s)
    frames = by_time(*(scene.frames for scene in scenes))
    assert problems(analyze(frames)) == ([] if is_replaced else ["outage"])


@pytest.mark.parametrize("is_used", [True, False])
def test_an_outage_ends_only_with_a_login_that_is_of_use(is_used, analyze):
    """The second connection logs in after 3 s, and the third after 20 s."""
    first = Scene()
    first.read()
    first.wire.reset(TARGET)
    second = Scene(Session().login(), ports=(50001, 3260), time_ns=first.wire.time_ns + 3 * 10**9)
    if is_used:
        second.idle(10).serve()
    else:
        second.read()
        second.wire.reset(TARGET)
    third = Scene(ports=(50002, 3260), time_ns=first.wire.time_ns + 20 * 10**9)
    (problem,) = analyze(first.frames + second.frames + third.frames)["problems"]
    assert problem["duration_s"] == pytest.approx(3 if is_used else 20, abs=0.1)


@pytest.mark.parametrize("is_replaced", [True, False])
def test_with_no_logins_only_the_last_close_can_be_shown_to_follow_a_move(is_replaced, analyze):
    """The target closes three sessions. The host has left the third for a fourth, or has not."""
    scenes = [
        Scene(Session().reads(2), ports=(50000 + n, 3260), time_ns=(10 + n) * 10**10)
        for n in range(4)
    ]
    for scene, after_s in zip(scenes, (9, 9, 11 if is_replaced else 9), strict=False):
        scene.wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK, after_s=after_s)
    frames = by_time(*(scene.frames for scene in scenes))
    assert problems(analyze(frames)) == ([] if is_replaced else ["outage"])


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
