"""Each rule that keeps a false alarm or a wrong word out, with a scene on either side of it."""

import struct

import pytest

from iscsisync.capture import reader
from iscsisync.capture.formats import source
from iscsisync.diagnosis.problems.network import lost_of
from iscsisync.pipeline import dissector
from iscsisync.tcp.analysis import scoreboard
from tests.support.files import Frame, read_pcap
from tests.support.packets import ethernet, from_target, ipv4, late
from tests.support.pdus import NO_TAG, Session, cdb10, login_text, sense
from tests.support.running import codes, finding, findings, message, problems, report, stacks
from tests.support.scenes import READ, Scene, by_time, sent_in_vain
from tests.support.wire import ACK, FIN, INITIATOR, SYN, TARGET, Wire

ODD_SENSE = sense(0x0B, 0x9999)  # which the table of answers lacks
STARTING = sense(2, 0x0401)


def ping_from_target(scene):
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=7)


def answer_ping(scene):
    scene.session.initiator(0x40, 0x80, tag=NO_TAG, transfer=7, own=scene.session.cmd_sn)


@pytest.mark.parametrize(
    ("keys", "lacks_answer", "is_told"),
    [({}, False, True), ({"MaxConnections": 2}, False, False), ({}, True, False)],
)
def test_a_cmd_sn_past_the_window_needs_every_word_of_the_target(
    keys, lacks_answer, is_told, analyze
):
    """Another connection, or a PDU that the capture lacks, may have opened the window."""
    scene = Scene(Session().login(keys, keys).reads(2, size=512))
    hidden = scene.serve().frame
    scene.serve().session.cmd_sn += 100
    scene.read()
    frames = scene.close(10)
    if lacks_answer:
        del frames[hidden - 1]
    assert ("cmd-sn-outside-window" in problems(analyze(frames))) == is_told


@pytest.mark.parametrize(("window", "is_wild"), [(0, False), (-50, True)])
def test_a_max_cmd_sn_far_below_is_called_out_of_range(window, is_wild, analyze):
    scene = Scene()
    scene.session.respond(scene.session.command(bytes(6)), window=window)
    said = finding(analyze(scene.play().close(1)), "command-window-shut")["message"]
    assert ("out of range" in said) == is_wild and "1 s" in said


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


def test_an_answer_that_a_mirror_records_before_its_ping_is_still_its_answer(analyze):
    scene = Scene()
    answer_ping(scene)
    ping_from_target(scene)
    assert problems(analyze(scene.play().close(10))) == []


@pytest.mark.parametrize(("tries", "expected"), [(0, []), (1, ["lost-segments"]), (4, ["outage"])])
def test_one_repeat_at_a_captures_end_shows_no_outage(tries, expected, analyze):
    scene = Scene()
    scene.session.command(READ, 512, 0xC1)
    waits_s = {0: (), 1: (3,), 4: (0.2, 0.4, 0.8, 1.6)}[tries]
    assert problems(analyze(sent_in_vain(scene, INITIATOR, waits_s).frames)) == expected


@pytest.mark.parametrize(("later_s", "expected"), [(0, []), (30, ["outage"])])
def test_a_bad_digest_explains_only_the_drop_that_follows_at_once(later_s, expected, analyze):
    scene = Scene(Session(digests=(True, True)).login().reads(2, size=512))
    scene.session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=NO_TAG, data=b"ping")
    scene.session.pdus[-1] = scene.session.pdus[-1][:-4] + b"\xde\xad\xbe\xef"
    scene.play().idle(later_s).serve().read()
    scene.wire.reset(INITIATOR)
    assert problems(analyze(scene.frames)) == ["bad-digest", *expected]


@pytest.mark.parametrize(("served", "expected"), [(2, ["outage"]), (0, [])])
def test_a_target_that_closes_idle_sessions_is_not_dropping_working_ones(served, expected, analyze):
    scenes = [
        Scene(Session().login().reads(served), ports=(50000 + n, 3260), time_ns=(10 + n) * 10**10)
        for n in range(4)
    ]
    for scene in scenes:
        scene.wire.packet(TARGET, scene.wire.sent[TARGET], flags=FIN | ACK)
    assert problems(analyze(by_time(*(scene.frames for scene in scenes)))) == expected


@pytest.mark.parametrize(("lun", "expected"), [(0, []), (3, ["persistent-refusal"])])
def test_a_scan_may_ask_for_a_lun_0_that_is_not_there(lun, expected, analyze):
    scene = Scene().refuse(bytes(6), sense(5, 0x2500), times=5, every_s=1, lun=lun)
    assert problems(analyze(scene.frames)) == expected


@pytest.mark.parametrize(
    ("code", "expected"), [(0x4705, "bad-digest"), (0x4700, "failed-commands")]
)
def test_a_target_reports_a_bad_digest_in_its_sense_data(code, expected, analyze):
    assert problems(analyze(Scene().refuse(READ, sense(0x0B, code)).close(5))) == [expected]


@pytest.mark.parametrize(("reason", "expected"), [(2, "bad-digest"), (4, "broken-protocol")])
def test_or_in_a_reject(reason, expected, analyze):
    scene = Scene()
    scene.session.target(0x3F, 0x80, tag=NO_TAG, response=reason, data=scene.session.pdus[-2][:48])
    assert problems(analyze(scene.play().frames)) == [expected]


def test_a_target_failure_has_no_status_to_speak_of(analyze):
    scene = Scene()
    scene.session.respond(scene.read(), 2, response=1)
    document = analyze(scene.play().frames)
    assert problems(document) == ["failed-commands"] and "check-condition" not in findings(document)


@pytest.mark.parametrize(
    ("again_s", "lun", "is_served"), [(1, 1, True), (1, 2, False), (None, 1, False)]
)
def test_an_unlisted_answer_is_made_good_only_later_and_on_its_own_volume(
    again_s, lun, is_served, analyze
):
    scene = Scene().serve().refuse(READ, ODD_SENSE)
    if again_s:
        scene.idle(again_s).serve(lun=lun)
    assert problems(analyze(scene.close(5))) == ([] if is_served else ["failed-commands"])


@pytest.mark.parametrize(("left_s", "expected"), [(0, []), (5, ["failed-commands"])])
def test_a_capture_may_end_before_the_host_tries_again(left_s, expected, analyze):
    scene = Scene().refuse(READ, ODD_SENSE).serve().refuse(READ, ODD_SENSE).idle(left_s)
    scene.session.respond(scene.session.command(bytes(6)))
    assert problems(analyze(scene.play().frames)) == expected


def test_a_refusal_after_a_long_run_of_them_is_routine_again(save):
    scene = Scene().refuse(READ, STARTING, times=4, every_s=1).serve().refuse(READ, STARTING)
    rows = report("commands", save(scene.serve().frames), "--failed")
    assert [row["routine"] for row in rows] == [False] * 4 + [True]


@pytest.mark.parametrize(("luns", "expected"), [((1, 1), 1), ((1, 2), None)])
def test_a_stop_belongs_to_a_lun_only_if_no_other_waited(luns, expected, analyze):
    scene = Scene()
    tags = [scene.session.command(READ, 512, 0xC1, lun=lun) for lun in luns]
    scene.play().idle(3)
    for tag in tags:
        scene.session.data_in(tag, bytes(512))
    (problem,) = analyze(scene.play().frames)["problems"]
    assert (problem["code"], problem["lun"]) == ("array-stop", expected)


def test_a_stop_on_a_slow_disk_is_told_with_it(analyze):
    document = analyze(Scene().serve(9, 0.05).serve(1, 2).serve(9, 0.05).frames)
    assert problems(document) == ["slow-disk"] and "longest wait was 2 s" in message(document)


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


def test_a_connection_on_the_port_with_no_pdu_is_named(analyze):
    other = Wire(ports=(50001, 3260))
    other.send(INITIATOR, b"GET / HTTP/1.1\r\n" * 40)
    assert "unrecognised-connection" in codes(analyze(by_time(Scene().frames, other.frames)))


def test_both_ends_name_an_outage_in_both_directions(save):
    """Each file has what its own end sent meanwhile, and nothing of the other's."""
    scene = Scene().serve(20)
    tag, before = scene.read(), len(scene.frames)
    scene.session.data_in(tag, bytes(512))
    scene.session.command(READ, 512, 0xC1)
    wire, pdus = scene.wire, dict(zip((TARGET, INITIATOR), scene.session.pdus[-2:], strict=True))
    for wait_s in (1e-5, 0.2, 0.4, 0.8, 1.6):
        wire.packet(TARGET, wire.sent[TARGET], pdus[TARGET], after_s=wait_s)
        wire.packet(INITIATOR, wire.sent[INITIATOR], pdus[INITIATOR])
    shared, own = scene.frames[:before], scene.frames[before:]

    def seen_at(side):
        address = wire.addresses[side]
        late = [
            item._replace(time_ns=item.time_ns + 3000 * (item.data[26:30] != address))
            for item in shared
        ]
        return save(late + [item for item in own if item.data[26:30] == address])

    document = report("analyze", seen_at(INITIATOR), seen_at(TARGET))
    assert problems(document) == ["outage"] and "in either direction" in message(document)


def test_a_connection_that_only_one_of_two_ends_saw_is_judged_alone(save):
    scene, other = Scene().serve(20), Scene(hosts=(9, 2)).serve(9, 0.05)
    late = [frame._replace(time_ns=frame.time_ns + 3000) for frame in scene.frames]
    paths = save(late), save(by_time(scene.frames, other.frames))
    for files in (paths, paths[::-1]):
        (problem,) = report("analyze", *files)["problems"]
        assert (problem["code"], problem["initiator"]) == ("slow-disk", "192.0.2.9")


def test_a_write_that_names_no_blocks_cannot_be_left_short(analyze):
    scene = Scene()
    tag = scene.session.command(cdb10(0x55, 0, 24), 512, 0xA1, data=bytes(512))
    scene.session.target(0x21, 0x82, struct.pack(">8xI", 488), tag=tag)
    assert problems(analyze(scene.play().frames)) == []


@pytest.mark.parametrize("late_us", [0, 300, 2000])
def test_delayed_acks_are_known_in_a_mirror_that_has_each_packet_twice(late_us, analyze):
    """The mirror may also record the target's packets late."""
    frames = late(read_pcap(stacks("nagle-host.at-target")), from_target, 1000 * late_us)
    assert "Delayed ACKs" in message(analyze(by_time(frames, frames)))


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


def shut_window():
    scene = Scene()
    scene.session.respond(scene.session.command(bytes(6)), window=0)
    scene.play().idle(3).session.target(0x20, 0x80, counts=False, tag=NO_TAG, transfer=NO_TAG)
    return scene.play().serve(9).idle(5).serve()


SCENES_WITH_MEMORY = {
    "a shut command window": shut_window,
    "a run of refusals": lambda: (
        Scene().refuse(READ, STARTING, 2, 1).idle(2).serve(9).idle(1).refuse(READ, STARTING, 2, 1)
    ),
    "an answer made good": lambda: (
        Scene().refuse(READ, ODD_SENSE).idle(2).serve().idle(5).serve(size=1024)
    ),
}


@pytest.mark.parametrize("name", SCENES_WITH_MEMORY)
def test_what_one_excerpt_began_a_later_one_ends(name, save, monkeypatch):
    """Another host's reads go on meanwhile, so that each pause holds the end of an excerpt."""
    other = Scene(Session().reads(2), hosts=(9, 2))
    for _ in range(300):
        other.idle(0.03).serve(size=2048)
    path = save(by_time(SCENES_WITH_MEMORY[name]().frames, other.frames))
    whole = report("events", path)
    assert not any(row["problem"] for row in whole) and len(whole) > 2
    monkeypatch.setattr(dissector, "CHUNK_ROWS", 1)
    monkeypatch.setattr(source, "_FIRST_BLOCK_BYTES", 1000)
    monkeypatch.setattr(reader, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(scoreboard, "_GRACE_FRAMES", 2)
    assert report("events", path) == whole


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


@pytest.mark.parametrize(("segments", "is_told"), [(300, True), (20, False)])
def test_many_segments_with_no_bare_ack_are_a_filtered_capture(segments, is_told, analyze):
    wire = Wire(handshake=False).play(Session().login().reads(segments // 2, size=512).pdus)
    assert ("no-bare-acks" in codes(analyze(wire.frames))) == is_told


@pytest.mark.parametrize("is_missed", [True, False])
def test_a_digest_over_missing_bytes_is_said_to_be_unchecked(is_missed, analyze):
    scene = Scene(Session(digests=(True, True)).login()).serve(1, size=4096)
    middle = scene.frame
    frames = scene.serve().frames
    if is_missed:
        del frames[middle]
    assert ("digests-unchecked" in codes(analyze(frames))) == is_missed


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


@pytest.mark.parametrize(("icmp", "is_loop"), [(b"\x0b\0", True), (b"\3\1", False)])
def test_packets_that_expire_on_the_way_point_to_a_routing_loop(icmp, is_loop, analyze):
    wire = Wire(handshake=False)
    wire.packet(INITIATOR, -1, flags=SYN)
    wire.packet(INITIATOR, -1, flags=SYN, after_s=1)
    said = ipv4(1, icmp + bytes(6) + wire.frames[0].data[14:], *wire.addresses[::-1])
    other = Scene(hosts=(2, 3)).close(9)
    document = analyze(by_time(wire.frames, [Frame(wire.time_ns, ethernet(said))], other))
    assert problems(document) == ["dead-portal"] and ("in a loop" in message(document)) == is_loop


@pytest.mark.parametrize(("kept_bytes", "words"), [(48, "logout"), (32, "cut short")])
def test_an_async_message_that_is_snapped_is_not_guessed_at(kept_bytes, words, analyze):
    scene = Scene()
    scene.session.target(0x32, 0x80, b"\1", tag=NO_TAG)
    number = scene.play().frame - 1
    frames = scene.serve().frames
    frames[number] = frames[number].snapped(54 + kept_bytes)
    assert words in finding(analyze(frames), "async-message")["message"]


def test_a_segment_can_be_lost_more_often_than_there_are_segments():
    assert (lost_of(5, 200), lost_of(5, 2)) == (
        "5 of 200 segments (2.50%)",
        "5 copies of 2 segments",
    )
