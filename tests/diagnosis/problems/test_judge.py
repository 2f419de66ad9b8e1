"""Each kind of problem, with a case on either side of each of its thresholds."""

import struct

import pytest

from tests.support.files import Frame
from tests.support.packets import ethernet, ipv4, patched, payload_of
from tests.support.pdus import NO_TAG, Session, cdb10, pdu, sense
from tests.support.running import findings, lab, problems, report, run, sample
from tests.support.scenes import READ, Scene, by_time
from tests.support.wire import ACK, INITIATOR, RST, SYN, TARGET, Wire

PROBE, FLUSH, REWIND = bytes(6), cdb10(0x35, 0, 0), b"\1"
LOCK = struct.pack(">BxQ3xB2x", 0x89, 64, 1)


def errors(document):
    return [finding["code"] for finding in document["findings"] if finding["severity"] == "error"]


@pytest.mark.parametrize(
    ("slow", "after_s", "quick", "is_told"),
    [(3, 0.026, 0, True), (3, 0.024, 0, False), (2, 0.026, 0, False), (6, 0.03, 4, False)],
)
def test_a_slow_disk(slow, after_s, quick, is_told, analyze):
    """The scene begins with two quick reads."""
    document = analyze(Scene().serve(slow, after_s).serve(quick).frames)
    assert problems(document) == ["slow-disk"] * is_told


@pytest.mark.parametrize(("reads", "is_told"), [(5, True), (4, False)])
def test_a_slow_disk_takes_five_reads_and_is_told_for_its_own_lun(reads, is_told, analyze):
    document = analyze(Scene().serve(50).serve(reads, 0.03, lun=2).frames)
    assert [problem["lun"] for problem in document["problems"]] == [2] * is_told
    assert [volume["lun"] for volume in document["volumes"]] == [2, 1]


@pytest.mark.parametrize(
    ("cdb", "after_s", "is_told"),
    [
        (READ, 1.04, True),
        (READ, 0.99, False),
        (FLUSH, 11, True),
        (FLUSH, 9, False),
        (REWIND, 99, False),
    ],
)
def test_one_long_wait_for_the_array(cdb, after_s, is_told, analyze):
    scene = Scene().serve(9)
    tag = scene.session.command(cdb)
    scene.play().session.respond(tag)
    assert problems(analyze(scene.play(after_s).frames)) == ["array-stop"] * is_told


@pytest.mark.parametrize(("after_s", "is_told"), [(1.04, True), (0.99, False)])
def test_one_long_wait_for_the_host(after_s, is_told, analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x2A, 0, 1), 512, 0xA1)
    scene.session.target(0x31, 0x80, struct.pack(">III", 0, 0, 512), counts=False, tag=tag)
    scene.play().session.initiator(5, 0x80, tag=tag, data=bytes(512))
    scene.play(after_s).session.respond(tag)
    assert problems(analyze(scene.play().frames)) == ["host-stop"] * is_told


def test_a_hang_explains_the_drop_that_follows(analyze):
    scene = Scene().serve(1, size=4096)
    scene.read()
    scene.wire.time_ns += 29 * 10**9
    scene.read()
    document = analyze(scene.close(1))
    assert problems(document) == ["array-stop"] and "interrupted-command" in findings(document)


@pytest.mark.parametrize(("earlier_bytes", "is_named"), [(512, True), (4096, False)])
def test_a_first_large_answer_that_never_comes_may_be_the_mtu(earlier_bytes, is_named, analyze):
    scene = Scene().serve(1, size=earlier_bytes)
    scene.session.command(cdb10(0x28, 0, 8), 4096, 0xC1)
    assert ("MTU" in analyze(scene.play().close(30))["verdict"]["message"]) == is_named


@pytest.mark.parametrize(
    ("lost", "clean", "is_told"), [(5, 30, True), (4, 30, False), (5, 110, False), (6, 110, True)]
)
def test_loss_by_its_count(lost, clean, is_told, analyze):
    """A read of 64 KiB has 45 segments, so 110 of them make five losses under 0.1%."""
    document = analyze(Scene().serve(clean, size=65536 + 512).lose(lost).frames)
    assert problems(document) == ["lost-segments"] * is_told


@pytest.mark.parametrize(
    ("lost_s", "other_s", "is_told"),
    [(0.21, 0, True), (0.19, 0, False), (0.3, 0.85, True), (0.3, 0.95, False)],
)
def test_loss_by_its_time(lost_s, other_s, is_told, analyze):
    document = analyze(Scene().serve(9, size=4096).serve(1, other_s).lose(1, lost_s).frames)
    assert problems(document) == ["lost-segments"] * is_told


@pytest.mark.parametrize(("for_s", "code"), [(2.01, "outage"), (1.99, "lost-segments")])
def test_an_outage_takes_two_seconds(for_s, code, analyze):
    assert problems(analyze(Scene().serve(1, size=4096).lose(1, for_s).frames)) == [code]


@pytest.mark.parametrize(("ttl", "words"), [(64, "the target reset"), (63, "the target's address")])
def test_a_drop_lasts_until_io_is_served_again(ttl, words, analyze):
    first = Scene()
    first.read()
    first.wire.reset(TARGET)
    first.wire.frames[-1] = patched(first.wire.frames[-1], 22, bytes([ttl]))
    refused = Wire((50001, 3260), handshake=False, time_ns=first.wire.time_ns)
    refused.packet(INITIATOR, -1, flags=SYN, after_s=1)
    refused.packet(TARGET, -1, flags=RST | ACK)
    again = Scene(Session().login(), ports=(50002, 3260), time_ns=refused.time_ns + 3 * 10**9)
    (problem,) = analyze(first.frames + refused.frames + again.serve(1, 0.5).frames)["problems"]
    assert (problem["cause"], problem["duration_s"]) == ("outage", pytest.approx(4.5, abs=0.01))
    assert words in problem["message"] and "1 attempt to reconnect failed" in problem["message"]


@pytest.mark.parametrize(
    ("cdb", "sense_data", "times", "every_s", "code"),
    [
        (READ, sense(2, 0x040A), 3, 1.1, "persistent-refusal"),
        (READ, sense(2, 0x040A), 3, 0.9, None),
        (READ, sense(2, 0x040A), 2, 9, None),
        (READ, sense(2, 0x040A), 3, 61, None),
        (READ, sense(6, 0x2900), 3, 1.1, "persistent-refusal"),
        (READ, sense(2, 0x0403), 1, 0, "failed-commands"),
        (READ, sense(5, 0x2100), 1, 0, "failed-commands"),
        (PROBE, sense(2, 0x040B), 9, 5, None),
        (PROBE, sense(2, 0x3A00), 9, 5, None),
        (PROBE, sense(5, 0x2000), 9, 5, None),
        (PROBE, sense(5, 0x2500), 9, 5, "persistent-refusal"),
        (PROBE, sense(4, 0x4400), 1, 0, "failed-commands"),
        (LOCK, sense(14, 0x1D00), 5, 0, "lock-contention"),
        (LOCK, sense(14, 0x1D00), 4, 9, None),
    ],
)
def test_refusals(cdb, sense_data, times, every_s, code, analyze):
    document = analyze(Scene().refuse(cdb, sense_data, times, every_s).frames)
    assert problems(document) == [code] * bool(code) and bool(errors(document)) == bool(code)
    commands = document["commands"]
    assert (commands["failed"], commands["routine_failures"]) == (times, 0 if code else times)


@pytest.mark.parametrize(("cdb", "is_told"), [(PROBE, False), (READ, True)])
def test_a_reservation_conflict(cdb, is_told, analyze):
    document = analyze(Scene().refuse(cdb, b"", 5, 5, status=0x18).frames)
    assert problems(document) == ["failed-commands"] * is_told


@pytest.mark.parametrize(("working_lun", "is_told"), [(1, False), (2, True)])
def test_a_standby_port_is_routine_while_the_other_path_works(working_lun, is_told, analyze):
    standby, active = Scene(hosts=(2, 3)).refuse(READ, sense(2, 0x040B), 9, 1), Scene()
    for _ in range(9):
        active.wire.time_ns += 10**9
        active.serve(lun=working_lun)
    document = analyze(by_time(standby.frames, active.frames))
    assert problems(document) == ["persistent-refusal"] * is_told


def test_a_refusal_whose_cause_is_cut_off_is_no_error(analyze, save):
    frames = Scene().refuse(READ, sense(3, 0x1100)).frames
    assert problems(analyze(frames)) == ["failed-commands"]
    path = save([frame.snapped(54 + 50) for frame in frames])
    text = " ".join(run("analyze", path).out.split())
    assert "No fault" in text and "a short snap length" in text and "failed" not in text


@pytest.mark.parametrize(("blocks", "is_told"), [(4, True), (3, False)])
def test_good_with_an_underflow_to_a_write(blocks, is_told, analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x2A, 0, blocks), 2048, 0xA1, data=bytes(2048))
    scene.session.target(0x21, 0x82, struct.pack(">8xI", 512), tag=tag)
    assert problems(analyze(scene.play().frames)) == ["short-transfer"] * is_told


@pytest.mark.parametrize("listed", [0, 1])
def test_report_luns(listed, analyze):
    session = (
        Session().login().read(0, struct.pack(">I4x", 8 * listed) + bytes(8 * listed), b"\xa0")
    )
    assert problems(analyze(Scene(session).frames)) == ["no-disks"] * (not listed)


@pytest.mark.parametrize("listed", [b"", b"TargetName=iqn.x\0"])
def test_discovery(listed, analyze):
    session = Session().login({"SessionType": "Discovery"})
    session.initiator(
        0x44, 0x80, tag=1, transfer=NO_TAG, own=session.cmd_sn, data=b"SendTargets=All\0"
    )
    session.target(0x24, 0x80, tag=1, transfer=NO_TAG, data=listed)
    assert problems(analyze(Scene(session).close(0))) == ["no-disks"] * (not listed)


def test_a_login_that_the_host_abandons(analyze):
    pdus = [pdu(0x43, 0x01, data=b"AuthMethod=CHAP\0"), pdu(0x23, 0x00, data=b"AuthMethod=CHAP\0")]
    wire = Wire().play(pdus)
    assert problems(analyze(wire.frames)) == []
    assert errors(analyze(wire.close().frames)) == ["login-abandoned"]


@pytest.mark.parametrize(("hosts", "is_told"), [((2, 3, 2), True), ((2, 3, 3), False)])
def test_two_hosts_with_one_name(hosts, is_told, analyze):
    frames = []
    for turn, host in enumerate(hosts):
        scene = Scene(ports=(50000 + turn, 3260), hosts=(host, 2), time_ns=10**18 + turn * 10**9)
        scene.wire.reset(TARGET, after_s=0.9)
        frames += scene.frames
    assert problems(analyze(frames)) == ["shared-name"] * 2 * is_told


def test_a_firewall_that_answers_with_icmp(analyze):
    wire = Wire(handshake=False)
    wire.packet(INITIATOR, -1, flags=SYN)
    assert problems(analyze(wire.frames + Scene(hosts=(2, 3)).close(9))) == []
    said = ipv4(1, b"\3\x0d" + bytes(6) + wire.frames[0].data[14:], *wire.addresses[::-1])
    document = analyze(
        [*wire.frames, Frame(wire.time_ns, ethernet(said)), *Scene(hosts=(2, 3)).frames]
    )
    assert problems(document) == ["dead-portal"]
    assert 'ICMP said "prohibited" from 198.51.100.2' in document["verdict"]["message"]


@pytest.mark.parametrize(("every_ms", "cause"), [(30, "path"), (60, "array")])
def test_pause_frames_that_fill_a_wait_are_named(every_ms, cause, analyze):
    scene = Scene()
    began_ns, pause = scene.wire.time_ns, bytes(12) + b"\x88\x08\0\1\xff\xff" + bytes(42)
    pauses = [Frame(began_ns + ms * 10**6, pause) for ms in range(1, 1500, every_ms)]
    verdict = analyze(by_time(scene.serve(1, 1.5).frames, pauses))["verdict"]
    assert (verdict["cause"], "flow control" in verdict["message"]) == (cause, cause == "path")


@pytest.mark.parametrize(
    ("earlier", "is_waiting", "code"),
    [
        ("quiet", True, "outage"),
        ("quiet", False, None),
        ("shared", True, "array-stop"),
        (None, True, "array-stop"),
    ],
)
def test_ip_ids_count_only_if_they_are_the_streams_own_and_a_command_waits(
    earlier, is_waiting, code, analyze
):
    scene = Scene()
    scene.wire.ip_ids = [1, 1]
    scene.serve(30)
    for pause in range(3 if earlier else 0):
        scene.wire.time_ns += 3 * 10**8
        scene.wire.ip_ids[TARGET] += 9 * (earlier == "shared" and pause > 0)
        scene.serve()
    tag = scene.read() if is_waiting else None
    scene.wire.time_ns += 3 * 10**9
    scene.wire.ip_ids[TARGET] += 4
    if is_waiting:
        scene.session.data_in(tag, bytes(512))
    document = analyze(scene.play().serve().frames)
    assert problems(document) == [code] * bool(code)
    assert ("tail-loss" in findings(document)) == (code == "outage")


def test_a_slow_reply_is_no_stall_on_an_ack_that_was_not_late(analyze):
    scene = Scene()
    tag = scene.read()
    scene.session.data_in(tag, bytes(512), last=False)
    scene.play().wire.send(INITIATOR, pdu(0x40, 0x80, tag=NO_TAG, transfer=NO_TAG))
    scene.wire.ack(INITIATOR, after_s=0.1)
    scene.session.respond(tag)
    document = analyze(scene.play().frames)
    assert (document["verdict"]["cause"], findings(document)) == ("array", {})


@pytest.mark.parametrize(("tsih", "is_long"), [(7, False), (8, True)])
def test_another_connection_of_the_session_opens_the_command_window(tsih, is_long, analyze):
    def logged_in(tsih):
        session = Session().login()
        session.pdus[1] = session.pdus[1][:15] + bytes([tsih]) + session.pdus[1][16:]
        return session

    first, other = Scene(logged_in(7)), Scene(logged_in(tsih), ports=(50001, 3260))
    first.session.target(0x20, 0x80, window=0, counts=False, tag=NO_TAG, transfer=NO_TAG)
    other.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=NO_TAG)
    document = analyze(by_time(first.play(0.01).close(9), other.play(0.02).frames))
    (shut,) = (
        finding for finding in document["findings"] if finding["code"] == "command-window-shut"
    )
    assert (shut["severity"] == "warning") == is_long


def test_the_gravest_problem_comes_first_and_then_the_costliest(analyze):
    scenes = [Scene(hosts=(host, 2)).serve(9, size=4096) for host in (2, 3, 4, 5)]
    scenes[0].serve(1, 1.5), scenes[1].lose(1, 1.8), scenes[2].serve(1, 3)
    scenes[3].refuse(READ, sense(3, 0x1100))
    document = analyze(by_time(*(scene.frames for scene in scenes)))
    assert [(problem["cause"], problem["initiator"][-1]) for problem in document["problems"]] == [
        ("errors", "5"),
        ("array", "4"),
        ("loss", "3"),
        ("array", "2"),
    ]


def test_an_error_that_the_target_recovered_from_is_none(analyze):
    document = analyze(Scene().refuse(READ, sense(1, 0x1701)).frames)
    assert (document["problems"], errors(document)) == ([], [])


@pytest.mark.parametrize(("after_s", "is_told"), [(4.9, False), (5.1, True)])
def test_a_very_slow_command(after_s, is_told, analyze):
    assert ("slow-command" in findings(analyze(Scene().serve(1, after_s).frames))) == is_told


@pytest.mark.parametrize(("waited_s", "expected"), [(1, []), (3, ["array"])])
def test_a_ping_that_the_target_took_and_left_unanswered(waited_s, expected, analyze):
    scene = Scene()
    scene.session.initiator(0x40, 0x80, tag=5, transfer=NO_TAG, own=scene.session.cmd_sn)
    document = analyze(scene.play().close(waited_s))
    assert [problem["cause"] for problem in document["problems"]] == expected


def test_a_dropped_connection_explains_the_loss_just_before_it(analyze):
    def with_losses(is_dropped):
        scene = Scene().serve(3).lose(6)
        if is_dropped:
            scene.read()
            scene.wire.reset(TARGET)
        return problems(analyze(scene.frames))

    assert with_losses(is_dropped=False) == ["lost-segments"]
    assert with_losses(is_dropped=True) == ["outage"]


@pytest.mark.parametrize(
    ("capture", "lossy_side"),
    [
        (sample("reads-loss-at-initiator"), "target"),
        (sample("reads-loss-at-target"), "host"),
        (sample("write-loss-at-target"), "host"),
        (lab("write-loss-at-initiator"), "target"),
    ],
)
def test_the_advice_on_loss_names_the_side_where_the_router_was(capture, lossy_side):
    (problem,) = report("analyze", capture)["problems"]
    assert f"between the capture point and the {lossy_side}." in problem["advice"]


@pytest.mark.parametrize(("has_bare_acks", "lost"), [(True, 6), (False, 0)])
def test_a_retransmission_shows_no_loss_if_bare_acks_were_filtered_out(
    has_bare_acks, lost, analyze
):
    scene = Scene().serve(3)
    for _ in range(6):
        scene.block(0.204)
    frames = [frame for frame in scene.frames if has_bare_acks or payload_of(frame)]
    assert analyze(frames)["totals"]["lost_segments"] == lost
