"""An end is blamed only for what it is shown to have sat on."""

import itertools
import struct

import pytest

from tests.support.files import Frame, read_pcap
from tests.support.packets import from_target, is_bare, late, patched
from tests.support.pdus import Session, cdb10
from tests.support.running import findings, kernel, problems, report, sample, stacks
from tests.support.scenes import READ, Scene, by_time
from tests.support.wire import ACK, INITIATOR, SYN, TARGET, Wire


def proofs(document):
    return [(problem["code"], problem["proven"]) for problem in document["problems"]]


def slow_reads(ack_s, answer_s, times=6):
    """Reads whose ACK comes after so long, if by itself, and whose answer so much later."""
    scene = Scene().serve(size=4096)
    for _ in range(times):
        tag = scene.session.command(READ, 512, 0xC1)
        scene.play(acked=False)
        if ack_s:
            scene.wire.ack(TARGET, after_s=ack_s)
        scene.session.data_in(tag, bytes(512))
        scene.play(answer_s)
    return scene


@pytest.mark.parametrize(
    ("ack_s", "answer_s", "is_proven"),
    [
        (1e-4, 0.14, True),
        (None, 0.14, False),
        (0.14, 2e-4, False),
        (0.06, 0.08, True),
        (0.08, 0.06, False),
        (0.04, 0.004, True),
        (0.04, 5e-4, False),
    ],
)
def test_a_slow_disk_is_proven_by_an_ack_that_came_first(ack_s, answer_s, is_proven, analyze):
    document = analyze(slow_reads(ack_s, answer_s).frames)
    assert proofs(document) == [("slow-disk", is_proven)]
    message = document["verdict"]["message"]
    assert ("queue on the way" in message, "disks" in message) == (not is_proven, is_proven)


@pytest.mark.parametrize(("ack_s", "is_proven"), [(1e-4, True), (None, False)])
def test_so_is_a_stop(ack_s, is_proven, analyze):
    assert proofs(analyze(slow_reads(ack_s, 2, 1).frames)) == [("array-stop", is_proven)]


def test_a_later_command_that_comes_back_quickly_is_proof_too(analyze):
    scene = Scene().serve(size=4096)
    slow, quick = (scene.session.command(READ, 512, 0xC1) for _ in range(2))
    scene.session.data_in(quick, bytes(512))
    scene.play(acked=False).session.data_in(slow, bytes(512))
    assert proofs(analyze(scene.play(2).frames)) == [("array-stop", True)]


@pytest.mark.parametrize(("host_s", "is_proven"), [(1e-3, True), (1e-5, False)])
def test_a_capture_at_the_array_needs_no_ack(host_s, is_proven, analyze):
    wire = Wire(handshake=False)
    wire.packet(INITIATOR, -1, flags=SYN)
    wire.packet(TARGET, -1, flags=SYN | ACK)
    session = Session().login().reads(6, size=512)
    for data in session.pdus:
        side = data[0] >> 5 & 1
        wire.send(side, data, after_s=0.1 if side else host_s)
    assert proofs(analyze(wire.frames)) == [("slow-disk", is_proven)]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (kernel("slow-array.at-initiator"), [("slow-disk", True)]),
        (kernel("slow-array.at-target"), [("slow-disk", True)]),
        (sample("queue-at-initiator"), [("slow-disk", False)]),
        (stacks("suite-cmdsn-tgt.at-target"), [("cmd-sn-outside-window", True)]),
        (stacks("suite-cmdsn-istgt.at-target"), [("cmd-sn-outside-window", True)]),
        *(
            (stacks(f"{name}.at-target"), [])
            for name in (
                "cut-reads",
                "cut-writes",
                "deep-reads",
                "ipxe-ok",
                "nagle-host",
                "suite-tmf-tgt",
                "ipxe-command-loss",
            )
        ),
    ],
    ids=str,
)
def test_real_stacks(path, expected):
    document = report("analyze", path)
    assert proofs(document) == expected
    assert expected or all(finding["severity"] != "error" for finding in document["findings"])


def test_what_healthy_recordings_are_said_to_wait_for():
    def told(name):
        return report("analyze", stacks(f"{name}.at-target"))

    assert "Delayed ACKs" in told("nagle-host")["verdict"]["message"]
    assert told("deep-reads")["commands"]["time_shares"]["path"] > 0.99
    assert told("ipxe-ok")["totals"]["lost_segments"] == 0
    assert told("ipxe-command-loss")["verdict"]["cause"] == "unknown"


@pytest.mark.parametrize(
    ("wait_s", "is_loss"), [(0.3, True), (0.41, True), (1.02, True), (1.2, False)]
)
def test_other_systems_timers(wait_s, is_loss, analyze):
    scene = Scene()
    scene.wire.ip_ids = [1, 1]
    tag = scene.serve(30).idle(0.3).serve().idle(0.5).read()
    scene.wire.ip_ids[TARGET] += 1
    scene.session.data_in(tag, bytes(512))
    assert problems(analyze(scene.play(wait_s).frames)) == [
        "lost-segments" if is_loss else "array-stop"
    ]


@pytest.mark.parametrize(("tries", "code"), [(4, "outage"), (1, "lost-segments")])
def test_one_late_repeat_is_an_outage_if_the_ip_ids_count_the_earlier_ones(tries, code, analyze):
    scene = Scene()
    scene.wire.ip_ids = [1, 1]
    tag, wire = scene.serve(30, size=4096).read(), scene.wire
    scene.session.data_in(tag, bytes(512))
    start = wire.sent[TARGET]
    wire.ip_ids[TARGET] += tries
    wire.packet(TARGET, start + 560, after_s=2.9)
    wire.packet(TARGET, start, scene.session.pdus[-1], after_s=0.1)
    assert problems(analyze(wire.frames)) == [code]


@pytest.mark.parametrize(("window", "code"), [(0, "array-stop"), (60000, "outage")])
def test_a_target_that_shuts_its_window_uses_ip_ids_without_any_loss(window, code, analyze):
    scene = Scene()
    scene.wire.ip_ids = [1, 1]
    tag = scene.serve(30).idle(0.3).serve().idle(0.5).read()
    scene.wire.ack(TARGET, window=window)
    scene.wire.ip_ids[TARGET] += 4
    scene.session.data_in(tag, bytes(512))
    assert problems(analyze(scene.play(3).frames)) == [code]


def tagged(frame, priority):
    tag = struct.pack(">HH", 0x8100, priority << 13 | 7)
    sender = bytes([2, 0, 0, 0, 0, frame.data[26]])
    return frame.carrying(frame.data[:6] + sender + tag + frame.data[12:])


@pytest.mark.parametrize(
    ("sender", "priority", "is_paused"), [(9, 4, True), (9, 3, False), (198, 4, False)]
)
def test_a_pause_frame_counts_for_its_priority_and_its_direction(
    sender, priority, is_paused, analyze
):
    scene = Scene().serve(size=4096)
    body = struct.pack(">3H16s", 0x8808, 0x0101, 1 << priority, b"\xff" * 16) + bytes(26)
    pause = bytes(6) + bytes([2, 0, 0, 0, 0, sender]) + body
    pauses = [Frame(scene.wire.time_ns + ms * 10**6, pause) for ms in range(1, 1500, 20)]
    frames = [tagged(frame, 4) for frame in scene.serve(1, 1.5).frames]
    assert problems(analyze(by_time(frames, pauses))) == ["array-stop"] * (not is_paused)


def test_a_pause_is_shorter_on_a_link_that_is_seen_to_be_faster(analyze):
    scene = Scene().serve(1, size=3 << 20)
    start_ns = scene.wire.frames[0].time_ns
    frames = [f._replace(time_ns=start_ns + (f.time_ns - start_ns) // 8) for f in scene.frames]
    scene.wire.frames, scene.wire.time_ns = frames, frames[-1].time_ns
    pause = bytes(12) + b"\x88\x08\0\1\xff\xff" + bytes(42)
    pauses = [Frame(scene.wire.time_ns + ms * 10**6, pause) for ms in range(1, 1500, 30)]
    assert problems(analyze(by_time(scene.serve(1, 1.5).frames, pauses))) == ["array-stop"]


@pytest.mark.parametrize(("lun", "is_named"), [(1, True), (2, False)])
def test_a_read_that_waits_behind_an_unmap(lun, is_named, analyze):
    scene = Scene().serve(9, size=4096)
    unmap = scene.session.command(b"\x42", lun=lun)
    tag = scene.read()
    scene.session.respond(unmap)
    scene.play(8).session.data_in(tag, bytes(512))
    assert (
        "behind an earlier UNMAP" in analyze(scene.play().frames)["verdict"]["message"]
    ) == is_named


def test_commands_that_wait_behind_a_lost_cmd_sn_on_another_connection(analyze):
    def logged_in(joins):
        session = Session().login()
        for side in range(not joins, 2):
            session.pdus[side] = session.pdus[side][:15] + b"\7" + session.pdus[side][16:]
        return session

    first, other = Scene(logged_in(False)), Scene(logged_in(True), hosts=(3, 3))
    first.session.cmd_sn += 1
    tag = first.idle(0.001).read()
    other.block(1.5)
    first.session.data_in(tag, bytes(512))
    (problem,) = analyze(by_time(first.play(1.5).frames, other.frames))["problems"]
    assert (problem["cause"], problem["initiator"]) == ("loss", "192.0.2.3")
    assert "1 command on other connections waited behind a lost CmdSN" in problem["message"]


@pytest.mark.parametrize(
    ("leap", "code"),
    [(40, "cmd-sn-outside-window"), (-1, "cmd-sn-outside-window"), (0, "array-stop")],
)
def test_a_command_that_the_target_must_ignore(leap, code, analyze):
    scene = Scene().serve(size=4096)
    scene.session.cmd_sn += leap
    scene.read()
    assert problems(analyze(scene.close(30))) == [code]


def test_a_reset_is_the_targets_own_after_its_route_has_changed(analyze):
    scene = Scene()
    before = len(scene.frames)
    scene.serve(3).read()
    scene.wire.reset(TARGET)
    later = [patched(f, 22, b"\x3e") if f.data[26] == 198 else f for f in scene.frames[before:]]
    assert {"reset", "foreign-reset"} & findings(analyze(scene.frames[:before] + later)).keys() == {
        "reset"
    }


@pytest.mark.parametrize(("apart_s", "words"), [(1e-5, "connects"), (1, "connects, after 2 SYNs")])
def test_a_syn_that_was_recorded_twice(apart_s, words, save):
    wire = Wire(handshake=False)
    wire.packet(INITIATOR, -1, flags=SYN)
    frames = wire.frames + Scene(time_ns=wire.time_ns + round(apart_s * 1e9)).frames
    assert report("events", save(frames))[0]["message"].endswith(words)


@pytest.mark.parametrize(("agreed", "name"), [(512, "MaxBurstLength"), (65536, "size of the R2Ts")])
def test_what_limits_a_burst(agreed, name, analyze):
    session, wire = Session().login(*[{"MaxBurstLength": agreed}] * 2), Wire(handshake=False)
    tag = session.command(cdb10(0x2A, 0, 8), 4096, 0xA1)
    for offset in range(0, 4096, 512):
        session.target(0x31, 0x80, struct.pack(">III", 0, offset, 512), counts=False, tag=tag)
        session.initiator(5, 0x80, tag=tag, tail=struct.pack(">8xI", offset), data=bytes(512))
    session.respond(tag)
    for data in session.pdus:
        wire.send(data[0] >> 5 & 1, data, after_s=0.01 if data[0] & 0x20 else 1e-5)
    assert f"{name} holds the speed down" in analyze(wire.frames)["verdict"]["message"]


@pytest.mark.parametrize("damage", ["no bare ACKs", "the host's packets 50 us late"])
def test_writes_in_a_slow_links_queue_are_no_slow_disk_in_an_imperfect_capture(damage, analyze):
    frames = read_pcap(stacks("cut-writes.at-initiator"))
    if damage == "no bare ACKs":
        frames = [frame for frame in frames if not is_bare(frame)]
    else:
        frames = late(frames, lambda item: not from_target(item), 50_000)
    assert problems(analyze(frames)) == []


def queued_reads(joins=1, stall_s=0):
    """Sixteen reads of 128 KiB are answered on a full 100 Mbit/s link, which the second may stall.

    An offload `joins` so many segments, and gives them the time of the last.
    """
    scene, size = Scene(handshake=False), 128 << 10
    tags = [scene.session.command(cdb10(0x28, 7, size // 512), size, 0xC1) for _ in range(16)]
    wire = scene.play().wire
    for number, tag in enumerate(tags):
        scene.session.data_in(tag, bytes(size))
        data, at = scene.session.pdus[-1], 0
        wire.time_ns += 300_000  # a pause, though a short one
        for step in itertools.cycle((1460 * joins, 1460)):
            part = data[at : at + step]
            if not part:
                break
            wire.time_ns += round(stall_s * 1e9) * (number == 1 and at == 2920)
            wire.send(TARGET, part, mss=step, after_s=len(part) * 8 / 1e8)
            wire.ack(INITIATOR, after_s=0)
            at += step
    return scene.frames


def test_a_receivers_offload_makes_no_slow_array_of_a_full_link(analyze):
    document = analyze(queued_reads(joins=43))
    assert not document["problems"] and document["commands"]["time_shares"]["path"] > 0.9


def test_a_stall_inside_one_pdu_is_no_path_time_for_the_commands_behind_it(analyze):
    assert analyze(queued_reads(stall_s=3))["commands"]["time_shares"]["path"] < 0.1


@pytest.mark.parametrize(("near", "expected"), [(INITIATOR, [("host-stop", True)]), (TARGET, [])])
def test_a_silence_inside_a_pdu_is_the_senders_where_the_capture_was_taken_there(
    near, expected, analyze
):
    """The IP IDs show nothing here, so at the target it may as well be a loss."""
    session = Session().login().reads(3, size=4096).write(0, bytes(8192))
    wire = Wire(ipv6=True, handshake=False)
    for data in session.pdus:
        side, is_write = data[0] >> 5 & 1, data is session.pdus[-2]
        for part in (data[:2920], data[2920:]) if is_write else (data,):
            wire.send(side, part)
            wire.ack(1 - side, after_s=1e-5 if 1 - side == near else 1e-3)
            wire.time_ns += 3 * 10**9 * (is_write and len(part) == 2920)
    assert proofs(analyze(wire.frames)) == expected


@pytest.mark.parametrize("wait_s", [0.21, 0.41, 1.01])
@pytest.mark.parametrize(("ip_ids", "part"), [(None, "unknown"), ([1, 1], "array")])
def test_a_wait_like_a_timeout_is_the_arrays_only_if_it_is_shown_to_have_sent_nothing(
    wait_s, ip_ids, part, analyze
):
    scene = Scene()
    scene.wire.ip_ids = ip_ids and list(ip_ids)
    document = analyze(scene.serve(30).serve(after_s=wait_s).frames)
    assert document["commands"]["time_shares"][part] > 0.99


@pytest.mark.parametrize(("skipped", "after_s"), [(0, 0), (1, 1e-5)])
def test_an_answer_right_after_an_ack_met_no_timeout(skipped, after_s, analyze):
    """A stalled target answers another command at once. The capture may lack an ACK."""
    scene = Scene()
    scene.wire.ip_ids = [1, 1]
    scene.serve(30).idle(0.3).serve().idle(0.5).read()
    scene.wire.ip_ids[TARGET] += skipped
    scene.idle(4).session.data_in(scene.session.command(READ, 512, 0xC1), bytes(512))
    command, answer = scene.session.pdus[-2:]
    scene.wire.send(INITIATOR, command)
    scene.wire.ack(TARGET)
    scene.wire.send(TARGET, answer, after_s=after_s)
    document = analyze(scene.frames)
    assert problems(document) == ["array-stop"]
    assert "tail-loss" not in findings(document)
