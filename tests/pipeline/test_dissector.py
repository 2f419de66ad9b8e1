"""Where a capture is cut into batches and excerpts changes nothing; and the limits hold."""

import random

import pytest

from iscsisync.capture import reader
from iscsisync.capture.formats import source
from iscsisync.common import limits
from iscsisync.iscsi.framing import synchroniser
from iscsisync.iscsi.framing.resync.search import SEARCH_BYTES
from iscsisync.pipeline import dissector
from iscsisync.tcp.analysis import scoreboard
from tests.support.damage import damaged
from tests.support.files import read_pcap
from tests.support.packets import fragments, with_ports
from tests.support.pdus import Session, cdb10
from tests.support.running import codes, report, sample
from tests.support.wire import INITIATOR, TARGET, Wire

PDUS = Session().login().reads(60).pdus


def without_split(value):
    """Path and array time meet at the quickest round trip that has been read so far."""
    if isinstance(value, list):
        return [without_split(item) for item in value]
    if isinstance(value, dict):
        split = ("time_shares", "verdict", "limits", "path_s", "array_s", "host_s", "unknown_s")
        return {key: without_split(item) for key, item in value.items() if key not in split}
    return value


@pytest.fixture
def in_small_steps(monkeypatch):
    def shrink():
        monkeypatch.setattr(source, "_FIRST_BLOCK_BYTES", 40_000)
        monkeypatch.setattr(reader, "BLOCK_BYTES", 40_000)
        monkeypatch.setattr(dissector, "CHUNK_ROWS", 50)
        monkeypatch.setattr(scoreboard, "_GRACE_FRAMES", 200)

    return shrink


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["", "cut+drop-1%", "snap-128"])
@pytest.mark.parametrize(
    "name", ["reads-loss-at-target", "write-loss-at-target", "markers-loss", "urgent-backlog"]
)
def test_small_steps_give_the_same_results(name, damage, save, in_small_steps):
    path = save(damaged(read_pcap(sample(name)), damage)) if damage else sample(name)
    commands = (
        ["analyze", "--scheme", "all"],
        ["pdus"],
        ["commands"],
        ["simulate", "--drop-rate", "1%", "--trials", 1],
    )
    expected = [without_split(report(*command, path)) for command in commands]
    in_small_steps()
    for command, before in zip(commands, expected, strict=True):
        assert without_split(report(*command, path)) == before, command


def test_slots_are_used_again(analyze, in_small_steps):
    frames = read_pcap(sample("markers-loss"))
    once = analyze(frames)["streams"]
    in_small_steps()
    streams = analyze(frames * 4)["streams"]
    assert [stream | {"connection": 0} for stream in streams] == once * 4


def never_filled(mss=1460):
    wire = Wire().play(PDUS[:3])
    hole = wire.sent[TARGET]
    wire.sent[TARGET] += len(PDUS[3])
    for data in PDUS[5::2]:
        wire.send(TARGET, data, mss)
        wire.ack(INITIATOR, hole)
    return wire.frames


@pytest.mark.parametrize(
    ("limit", "value", "code"),
    [
        ("HELD_BYTES", 50_000, "hole-limit"),
        ("PENDING_SEGMENTS", 40, "settled-early"),
        ("HELD_BYTES", 1 << 28, "open-hole"),
    ],
)
def test_a_hole_that_is_never_filled(limit, value, code, analyze, monkeypatch, in_small_steps):
    in_small_steps()
    monkeypatch.setattr(limits, limit, value)
    document = analyze(never_filled())
    assert code in codes(document)
    assert (document["totals"]["missing_bytes"], document["streams"][1]["pdus"]) == (
        len(PDUS[3]),
        60,
    )


def test_one_byte_segments_in_reverse_order(analyze, monkeypatch):
    wire, data = Wire().play(PDUS[:3]), b"".join(PDUS[3:9:2])
    for at in reversed(range(len(data))):
        wire.packet(TARGET, wire.sent[TARGET] + at, data[at : at + 1])
    document = analyze(wire.frames)
    assert (
        document["totals"]["pdus"],
        document["totals"]["schemes"]["in-order"]["peak_buffer_bytes"],
    ) == (6, len(data) - 1)
    monkeypatch.setattr(limits, "HELD_PIECES", 100)
    assert {"hole-limit", "late-data"} <= codes(analyze(wire.frames))


def test_floods_of_syns_connections_and_fragments_are_counted(analyze, monkeypatch):
    for limit in ("IDLE_FLOWS", "CONNECTIONS", "FRAGMENTS"):
        monkeypatch.setattr(limits, limit, 10)
    frames = Wire().play(PDUS[:4]).frames
    syns = [with_ports(frames[0], {50000: port}) for port in range(1, 51)]
    logins = [with_ports(frame, {50000: port}) for port in range(100, 130) for frame in frames]
    document = analyze(
        syns + logins + [next(fragments(frames[-1], 64, ident)) for ident in range(40)]
    )
    assert codes(document) == {"handshake-limit", "connection-limit", "packets-skipped"}
    assert (document["totals"]["pdus"], document["capture"]["skipped_packets"]) == (
        120,
        {"unfinished IP fragments": 40},
    )


def test_other_traffic_does_not_crowd_iscsi_out(analyze, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 5)
    others = [Wire((port, 80), handshake=False) for port in range(2000, 2020)]
    for other in others:
        other.send(0, b"chatter")
    wire = Wire().play(PDUS[:4])
    wire.ack(INITIATOR, window=0)  # ends the run, so that the rest comes after the chatter
    wire.frames += [frame for other in others for frame in other.frames]
    document = analyze(wire.play(PDUS[4:]).frames)
    assert (len(document["connections"]), document["totals"]["pdus"], document["warnings"]) == (
        1,
        len(PDUS),
        [],
    )


def test_past_the_last_connection_the_result_is_partial(analyze, monkeypatch):
    monkeypatch.setattr(limits, "REPORTED_CONNECTIONS", 3)
    document = analyze(
        [f for port in range(1, 6) for f in Wire((port, 3260)).play(PDUS[:4]).frames]
    )
    assert (len(document["connections"]), codes(document)) == (3, {"report-limit"})
    assert document["capture"]["partial"]


def test_commands_that_stay_open_have_a_limit(analyze, monkeypatch, in_small_steps):
    in_small_steps()
    monkeypatch.setattr(limits, "OPEN_TASK_PDUS", 100)
    session = Session().login()
    for _ in range(3000):
        session.command(b"\0")
    wire = Wire().play(session.pdus[:2])
    for data in session.pdus[2:]:
        wire.send(INITIATOR, data)
        wire.ack(TARGET)
    outcomes = analyze(wire.frames)["commands"]["outcomes"]
    assert sum(outcomes.values()) == 3000 and outcomes["gap"] > 2000


def test_other_ports_wait_for_a_header(analyze, monkeypatch, in_small_steps):
    in_small_steps()
    pdus = Session().login().reads(4, size=256 << 10).pdus
    usual, unusual = (Wire((50000, port)).play(pdus).frames[10:] for port in (3260, 7000))
    other = Wire((50001, 443), handshake=False)
    other.send(TARGET, random.Random(1).randbytes(300_000))
    mixed = sorted(unusual + other.frames)

    document, expected = analyze(mixed), analyze(usual)["totals"]
    assert document["totals"] == expected
    assert document["capture"]["other_connections"] == {"443": 1}
    monkeypatch.setattr(limits, "PREFILTER_BYTES", 50_000)
    late = analyze(mixed)["totals"]
    assert late["pdus"] == expected["pdus"] and late["bytes"] < expected["bytes"]


def test_a_connection_is_the_same_in_batches_with_and_without_ipv6(analyze, in_small_steps):
    four, six = Wire().play(PDUS).frames, Wire(ipv6=True).play(PDUS).frames
    in_small_steps()
    middle = len(four) // 2
    frames = [*four[:middle], *six, *four[middle:]]
    document = analyze([item._replace(time_ns=10**18 + n) for n, item in enumerate(frames)])
    assert (len(document["connections"]), document["totals"]["pdus"]) == (2, 2 * len(PDUS))
    assert document["totals"]["missing_bytes"] == 0


def test_a_lost_stream_is_searched_as_soon_as_it_has_a_full_window(
    analyze, monkeypatch, in_small_steps
):
    session, waiting = Session().reads(700), []
    wire = Wire(handshake=False).play(session.pdus)
    search = synchroniser.Synchroniser.recover

    def noting(self, **how):
        waiting.append(self.framer.backlog.size)
        search(self, **how)

    monkeypatch.setattr(synchroniser.Synchroniser, "recover", noting)
    in_small_steps()
    assert analyze(wire.frames)["totals"]["pdus"] == len(session.pdus)
    assert SEARCH_BYTES <= max(waiting) < SEARCH_BYTES + 100_000 < wire.sent[TARGET]
    assert len(waiting) < 12  # and is left alone until then


def test_commands_in_flight_meet_their_answers_in_a_later_excerpt(save, in_small_steps):
    """The capture begins with 40 in flight, whose answers belong to none."""
    session, data = Session(), random.Random(1).randbytes(4096)
    session.stat_sn, tags = 1 << 20, []
    for lba in range(640):
        if lba < 600:
            tags.append(session.command(cdb10(0x28, 8 * lba, 8), len(data), 0xC1))
        if lba >= 40:
            session.data_in(tags[lba - 40], data)
    path = save(Wire(handshake=False).play(session.pdus[40:]).frames)
    in_small_steps()
    rows = report("commands", path)
    assert [(row["lba"], row["outcome"]) for row in rows] == [
        (8 * lba, "answered") for lba in range(40, 600)
    ]
