"""TCP's oddities leave the figures alone."""

import random

import pytest

from tests.support.files import pcap
from tests.support.packets import patched, payload_of, tcp_of, with_ports
from tests.support.pdus import Session
from tests.support.running import buffered, codes, figures, findings, report, run
from tests.support.wire import ACK, FIN, INITIATOR, RST, TARGET, Wire

PDUS = Session().login().reads(10).pdus
TOTAL = sum(map(len, PDUS))


def is_clean(document, connections=1):
    totals = document["totals"]
    assert (totals["bytes"], totals["pdus"]) == (connections * TOTAL, connections * len(PDUS))
    assert (totals["late_segments"], totals["retransmitted_segments"], document["warnings"]) == (
        0,
        0,
        [],
    )
    return True


def test_sequence_numbers_wrap(analyze):
    assert is_clean(analyze(Wire(isn=(2**32 - 300, 2**32 - 9000)).play(PDUS).frames))


@pytest.mark.parametrize(
    ("isn", "closes"), [((5, 6), True), ((5, 6), False), ((1000, 900_000), True)]
)
def test_ports_are_used_again(isn, closes, analyze):
    first = Wire().play(PDUS)
    second = Wire(isn=isn, time_ns=first.time_ns + 10**6).play(PDUS)
    assert is_clean(analyze((first.close() if closes else first).frames + second.frames), 2)


def test_ports_are_used_again_with_no_syn_in_the_capture(analyze):
    frames = [
        f
        for isn in ((1, 2), (2**31, 2**30))
        for f in Wire(isn=isn, handshake=False).play(PDUS).frames
    ]
    document = analyze(frames)
    assert (document["totals"]["bytes"], len(document["connections"])) == (2 * TOTAL, 2)
    assert codes(document) == {"unannounced-reuse"}


def test_a_repeated_syn(analyze):
    frames = Wire().play(PDUS).frames
    assert is_clean(analyze([frames[0], *frames[:9], *frames[:2], *frames[9:]]))


def test_data_before_its_syn_is_reported_and_no_count_is_negative(analyze):
    frames = Wire(isn=(1000, 990_000)).frames[:2] + Wire().play(PDUS).frames[2:]
    document = analyze(frames)
    assert (document["streams"][1]["bytes"], document["streams"][1]["missing_bytes"]) == (0, 0)
    assert "late-data" in codes(document)


def test_many_interleaved_connections(analyze):
    frames = Wire().play(PDUS).close().frames
    assert is_clean(
        analyze([with_ports(f, {50000: 40000 + n}) for f in frames for n in range(300)]), 300
    )


@pytest.mark.parametrize("data", [b"", b"\xee"])
def test_keep_alives(data, analyze):
    wire = Wire().play(PDUS[:6])
    for side in (INITIATOR, TARGET, TARGET):
        wire.packet(side, wire.sent[side] - 1, data, after_s=60)
        wire.ack(1 - side)
    document = analyze(wire.play(PDUS[6:]).frames)
    assert is_clean(document) and not document["findings"]


@pytest.mark.parametrize("accepted", [True, False])
def test_window_probes(accepted, analyze):
    wire = Wire().play(PDUS[:7])
    shut = wire.ack(INITIATOR, window=0)
    for _ in range(2):
        wire.packet(TARGET, wire.sent[TARGET], PDUS[7][:1] if accepted else b"\0", after_s=0.3)
        wire.ack(INITIATOR, window=0)
    wire.sent[TARGET] += accepted
    wire.ack(INITIATOR)
    wire.time_ns += 3 * 10**8
    wire.send(TARGET, PDUS[7][accepted:])
    document = analyze(wire.play(PDUS[8:]).frames)
    assert is_clean(document) and findings(document) == {"zero-window": [shut]}


@pytest.mark.parametrize("flags", [FIN | ACK, RST])
def test_a_close_ahead_of_missing_data(flags, analyze):
    wire = Wire().play(PDUS)
    late = wire.frames.pop(-3)
    wire.packet(TARGET, wire.sent[TARGET], flags=flags)
    document = analyze([*wire.frames, late._replace(time_ns=wire.time_ns)])
    assert (document["totals"]["bytes"], document["totals"]["missing_bytes"]) == (TOTAL, 0)
    assert buffered(document)["length-only"] == 48 + 4096 - 1460


def test_data_from_the_peer_does_not_end_a_hole(analyze):
    wire = Wire().play(PDUS[:3])
    hole = wire.sent[TARGET]
    wire.send(TARGET, PDUS[3])
    late = wire.frames.pop(-3)
    for _ in range(3000):
        wire.send(INITIATOR, PDUS[4], ack=hole, after_s=0.01)
    document = analyze([*wire.frames, late._replace(time_ns=wire.time_ns)])
    assert (document["totals"]["missing_bytes"], buffered(document)["length-only"]) == (
        0,
        48 + 4096 - 1460,
    )


def test_an_acknowledged_hole_is_capture_loss_and_costs_no_scheme_anything(analyze):
    frames = Wire().play(PDUS).frames
    del frames[11]
    document = analyze(frames)
    assert (document["totals"]["missing_bytes"], document["totals"]["pdus"]) == (1460, len(PDUS))
    assert (codes(document), set(buffered(document).values())) == ({"capture-loss"}, {0})


def test_a_stream_of_over_4_gib(analyze):
    session, wire = Session().login(), Wire()
    wire.play(session.pdus)
    size = 15 << 20
    for _ in range(300):
        session.data_in(1, b"half")
        wire.packet(
            TARGET,
            wire.sent[TARGET],
            session.pdus[-1][:5] + size.to_bytes(3) + session.pdus[-1][8:48],
        )
        wire.frames[-1] = patched(wire.frames[-1], 16, bytes(2))._replace(cut=size)
        wire.sent[TARGET] += 48 + size
        wire.ack(INITIATOR)
    stream = analyze(wire.frames)["streams"][1]
    assert (stream["bytes"], stream["pdus"], stream["missing_bytes"]) == (wire.sent[TARGET], 301, 0)
    assert stream["bytes"] > 1 << 32


def test_a_retransmission_that_disagrees_is_reported_and_the_first_copy_wins(save):
    wire = Wire().play(PDUS[:4])
    wire.ack(INITIATOR)
    forged = wire.packet(TARGET, wire.sent[TARGET] - len(PDUS[3]), b"\x21" + PDUS[3][1:100])
    path = save(wire.play(PDUS[4:]).frames)
    document = report("analyze", path)
    assert (findings(document), document["streams"][1]["opcodes"]) == (
        {"retransmission-conflict": [forged]},
        {"0x23": 1, "0x25": 10},
    )


def test_a_stray_segment_is_left_out_and_a_real_jump_is_missing(analyze):
    stray = Wire().play(PDUS[:6])
    stray.packet(TARGET, 2**31, b"stray")
    document = analyze(stray.play(PDUS[6:]).frames)
    assert (document["totals"]["bytes"], codes(document)) == (TOTAL, {"stray-segment"})
    jump = Wire().play(PDUS[:7])
    jump.sent[TARGET] += 2**31
    document = analyze(jump.play(PDUS[7:]).frames)
    assert (document["totals"]["missing_bytes"], document["totals"]["pdus"]) == (2**31, len(PDUS))
    assert "sequence-jump" in codes(document)


@pytest.mark.parametrize("start", [0, 500])
def test_iscsi_is_recognised_on_any_port(start, lossy, analyze):
    usual = analyze(lossy[start:])
    moved = analyze([with_ports(f, {3260: 8080}) for f in lossy[start:]])
    assert moved["totals"] == usual["totals"]
    assert [stream["sender"] for stream in moved["streams"]] == ["initiator", "target"]


@pytest.mark.parametrize("handshake", [True, False])
@pytest.mark.parametrize(
    "cargo",
    [
        bytes(50_000),
        random.Random(1).randbytes(50_000),
        b"".join(PDUS[1::2]),
        pcap(Wire().play(PDUS).frames),
    ],
    ids=["zeros", "noise", "pdus", "pcap"],
)
def test_other_traffic_is_never_taken_for_iscsi(cargo, handshake, save):
    wire = Wire(ports=(50000, 80), handshake=handshake)
    wire.send(0, b"GET /disk.img HTTP/1.1\r\nHost: files.test.example\r\nAccept: */*\r\n\r\n")
    wire.send(1, b"HTTP/1.1 200 OK\r\n\r\n" + cargo)
    result = run("analyze", save(wire.frames))
    assert result.code == 3 and "other TCP on port 80" in result.err


def test_port_settles_a_doubt(save):
    wire = Wire(ports=(50000, 4000), handshake=False)
    wire.send(TARGET, PDUS[3])
    path = save(wire.frames)
    assert "--port 4000" in run("analyze", path).err
    assert report("analyze", path, "--port", 4000)["totals"]["pdus"] == 1


@pytest.mark.parametrize(
    ("options", "ports"),
    [
        (["--port", 40001], [40001]),
        (
            [
                "--connection",
                "192.0.2.2:40000",
                "--connection",
                "198.51.100.2:3260-192.0.2.2:40002",
            ],
            [40000, 40002],
        ),
        (["--host", "198.51.100.2"], [40000, 40001, 40002]),
    ],
)
def test_filters(options, ports, analyze):
    frames = [f for n in range(3) for f in Wire(ports=(40000 + n, 3260)).play(PDUS).frames]
    document = analyze(frames, *options)
    assert [c["initiator"] for c in document["connections"]] == [
        f"192.0.2.2:{port}" for port in ports
    ]
    assert document["capture"]["filtered_connections"] == 3 - len(ports)


def test_one_direction_only(lossy, lossy_figures, analyze):
    document = analyze([frame for frame in lossy if tcp_of(frame).sport == 3260])
    assert (figures(document), codes(document)) == (lossy_figures[1:], {"one-direction"})


def test_a_mirror_that_records_acks_before_their_data(lossy, lossy_figures, analyze):
    order = sorted(range(len(lossy)), key=lambda n: n - 5.5 * (n > 10 and not payload_of(lossy[n])))
    document = analyze([lossy[n] for n in order])
    assert (figures(document), document["warnings"]) == (lossy_figures, [])


@pytest.mark.parametrize("flags", [2, 18], ids=["SYN", "SYN-ACK"])
@pytest.mark.parametrize("offset", [-5000, 300_000, 1 << 31])
def test_a_stray_syn_does_not_end_a_connection(analyze, flags, offset):
    pdus = Session().login().reads(6).pdus
    wire = Wire().play(pdus[:6])
    wire.packet(flags // 16, offset, flags=flags)
    document = analyze(wire.play(pdus[6:]).frames)
    assert figures(document) == figures(analyze(Wire().play(pdus).frames)) and not codes(document)
