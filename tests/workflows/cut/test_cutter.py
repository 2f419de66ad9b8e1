"""`cut`: nothing of a disk or a secret survives, and `analyze` tells the same story.

The strictest test is that two captures which differ only in those give the very same file.
"""

import gzip
import random
import struct
import subprocess
import sys

import dpkt
import pytest

from tests.capture.decode.test_layers import FORMS
from tests.support.files import Frame, block, enhanced, interface, pcap, pcapng, read_pcap, section
from tests.support.packets import (
    ethernet,
    fragments,
    in_gre,
    in_vxlan,
    ipv4,
    patched,
    payload_of,
    tcp_of,
    with_ipv6_headers,
)
from tests.support.pdus import Session, cdb10, identification, sense, with_markers
from tests.support.running import SHARED, codes, kernel, needs_tshark, report, run, sample
from tests.support.scenes import Scene, by_time
from tests.support.wire import INITIATOR, TARGET, Wire

MARK = b"SECRET"


def marked(seed, size):
    rng = random.Random(seed * 1000 + size)
    return b"".join(MARK + rng.randbytes(2) for _ in range(size // 8 + 1))[:size]


def session_of(seed, digests=(False, False), markers=None):
    secret = "0x" + marked(seed, 16).hex()
    keys = {
        "CHAP_N": f"SECRET{seed}",
        "CHAP_R": secret,
        "X-com.example.key": secret,
        "MaxBurstLength": 8192,
    }
    agreed = (
        dict.fromkeys(("OFMarker", "IFMarker"), "Yes")
        | dict.fromkeys(("OFMarkInt", "IFMarkInt"), 128)
        if markers
        else {}
    )
    session = Session(digests).login(keys | agreed, {"CHAP_C": secret} | agreed)
    session.read(0, identification(b"volume 1"), cdb=b"\x12\1\x83\0\x10")
    for index in range(12):
        session.read(index, marked(seed, 4096)).write(index, marked(seed, 3072), 1024)
    session.read(0, marked(seed, 80), cdb=b"\x08\0\0\0\x50")  # a tape's short record
    session.initiator(
        0x40, 0x80, tag=5, transfer=2**32 - 1, own=session.cmd_sn, data=marked(seed, 30)
    )
    session.target(0x20, 0x80, tag=5, transfer=2**32 - 1, data=marked(seed, 30))
    session.respond(session.command(cdb10(0x28, 9, 1), 512, 0xC1), 2, sense(3, 0x1100))
    return session.read(1, marked(seed, 512))


def played(session, markers=None, ipv6=False):
    wire, streams, at = Wire(ipv6=ipv6), [], [0, 0]
    for side in (INITIATOR, TARGET):
        own = session.sent_by(side == TARGET)
        starts = [sum(map(len, own[:index])) for index in range(len(own))]
        streams.append(
            with_markers(b"".join(own), starts, 512, len(own[0]))
            if markers
            else (b"".join(own), [])
        )
    for data in session.pdus:
        side = data[0] >> 5 & 1
        end = at[side] + len(data)
        for place in streams[side][1]:
            end += 8 * (at[side] <= place < end)
        wire.send(side, streams[side][0][at[side] : end], mss=1001)
        wire.ack(1 - side)
        at[side] = end
    return wire.frames


def summed(frame, seed, padding=8):
    """Return the frame with its true TCP checksum, and padding that leaks."""
    packet = dpkt.ethernet.Ethernet(frame.data)
    return frame.carrying(bytes(packet) + marked(seed, padding))


def resent(frames):
    """Some segments come late, and others twice."""
    large = [index for index, frame in enumerate(frames) if len(payload_of(frame)) > 900]
    order = [(index + 2.5 * (index in large[3::9]), frame) for index, frame in enumerate(frames)]
    order += [(index + 5.5, frames[index]) for index in large[::7]]
    times = [frames[0].time_ns + 10_000 * step for step in range(len(order))]
    return [frame._replace(time_ns=at) for at, (_, frame) in zip(times, sorted(order), strict=True)]


def flipped(frames):
    """One PDU's data is spoiled, and another's header."""
    large = [index for index, frame in enumerate(frames) if len(payload_of(frame)) > 1000]
    for index, at in ((large[5], 500), (large[12], 10)):
        place = tcp_of(frames[index]).payload_at + at
        frames[index] = patched(frames[index], place, bytes([frames[index].data[place] ^ 1]))
    return frames


def in_fragments(frames):
    return [
        part for number, frame in enumerate(frames) for part in fragments(frame, 400, number + 1)
    ]


DAMAGE = {
    "whole": lambda frames: frames,
    "resent": resent,
    "gaps": lambda frames: [frame for index, frame in enumerate(frames) if index % 11 != 10],
    "mid-stream": lambda frames: frames[17:],
    "snapped": lambda frames: [frame.snapped(150) for frame in frames],
    "snapped short": lambda frames: [frame.snapped(80) for frame in frames],
    "flipped": flipped,
}


def diagnosis(*files):
    document = report("analyze", *files)
    problems = [
        (problem["code"], problem["lun"], problem["duration_s"]) for problem in document["problems"]
    ]
    findings = {finding["code"]: finding["count"] for finding in document["findings"]}
    return problems, findings, document["totals"], document["commands"], document["volumes"]


def has_good_checksum(frame):
    packet = frame.data[14 : 14 + int.from_bytes(frame.data[16:18])]
    return not dpkt.in_cksum(packet[12:20] + b"\0\6" + (len(packet) - 20).to_bytes(2) + packet[20:])


def check(make, tmp_path, **how):
    """Cut two captures of different disks, and return the one file that both give."""
    outputs = []
    for seed in (1, 2):
        source, output = tmp_path / f"{seed}.pcap", tmp_path / f"{seed}-cut.pcap"
        source.write_bytes(pcap(make(seed), **how))
        assert run("cut", source, "--output", output).code == 0
        outputs.append(output.read_bytes())
    assert source.read_bytes().count(MARK) > 50 and MARK not in outputs[0]
    assert outputs[0] == outputs[1]
    assert diagnosis(output) == diagnosis(source)
    return output


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("layout", ["plain", "digests", "markers"])
def test_nothing_survives_and_the_story_is_the_same(layout, damage, tmp_path):
    def make(seed):
        session = session_of(seed, (layout != "plain",) * 2, layout == "markers")
        return DAMAGE[damage](
            [summed(frame, seed) for frame in played(session, layout == "markers")]
        )

    output = check(make, tmp_path)
    if "snapped" not in damage:
        was_good = list(map(has_good_checksum, make(1)))
        assert list(map(has_good_checksum, read_pcap(output))) == was_good


@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_packet(form, tmp_path):
    link, wrap = FORMS[form]
    check(
        lambda seed: [wrap(summed(item, seed, 0)) for item in played(session_of(seed))],
        tmp_path,
        link=link,
    )


def with_sums_outside(frame, seed):
    inner = patched(in_vxlan(frame), 40, marked(seed, 8)[6:])
    return patched(in_gre(inner, 0x80, 0x6558), 38, marked(seed, 8)[6:])


@pytest.mark.parametrize(
    ("ipv6", "wrap"),
    [
        (False, lambda frames, _seed: in_fragments(frames)),
        (True, lambda frames, _seed: in_fragments(frames)),
        (False, lambda frames, _seed: in_fragments([in_vxlan(frame) for frame in frames])),
        (False, lambda frames, _seed: [in_vxlan(item) for item in in_fragments(frames)]),
        (True, lambda frames, _seed: [with_ipv6_headers(frame, (0, bytes(7))) for frame in frames]),
        (False, lambda frames, seed: [with_sums_outside(frame, seed) for frame in frames]),
    ],
)
def test_fragments_and_the_checksums_of_tunnels(ipv6, wrap, tmp_path):
    check(lambda seed: wrap(played(session_of(seed), ipv6=ipv6), seed), tmp_path)


def test_signatures_icmp_quotes_and_other_traffic_carry_nothing(tmp_path):
    def make(seed):
        wire = Wire().play(session_of(seed).pdus)
        wire.packet(INITIATOR, wire.sent[INITIATOR], options=b"\1\1\x13\x12" + marked(seed, 16))
        quoted = summed(wire.frames[9], seed).data[14:600]
        icmp = bytes(dpkt.icmp.ICMP(type=3, code=4, data=bytes(4) + quoted))
        other = Wire(ports=(50001, 22)).play([marked(seed, 900)]).frames
        return by_time(wire.frames, other, [Frame(wire.time_ns, ethernet(ipv4(1, icmp)))])

    frames = read_pcap(check(make, tmp_path))
    assert not any(struct.pack(">H", 22) == frame.data[36:38] for frame in frames)
    assert frames[-1].data[23] == 1 and dpkt.in_cksum(frames[-1].data[34:]) == 0


def test_what_describes_the_session_and_the_device_stays(save, tmp_path):
    output = tmp_path / "cut.pcap"
    result = run("cut", save(played(session_of(1))), "--output", output)
    kept = (
        b"MaxBurstLength=8192\0",
        b"CHAP_R=\0\0",
        b"volume 1",
        sense(3, 0x1100),
        b"example:disk",
    )
    assert all(item in output.read_bytes() for item in kept)
    assert "addresses and block numbers" in " ".join(result.out.split())


def test_a_secret_that_goes_on_in_the_next_pdu_is_blanked(save, tmp_path):
    session = Session()
    for flags, text in (
        (0x40, b"InitiatorName=iqn.a\0CHAP_R=0bSECRET"),
        (0x40, b"SECRET==\0Target"),
        (0x87, b"Name=iqn.b\0"),
    ):
        session.initiator(0x43, flags, own=session.cmd_sn, data=text)
        session.target(0x23, flags & 0x87)
    run("cut", save(Wire().play(session.reads(3).pdus).frames), "--output", tmp_path / "cut.pcap")
    assert MARK not in (tmp_path / "cut.pcap").read_bytes()
    assert (
        report("analyze", tmp_path / "cut.pcap")["connections"][0]["login"]["TargetName"] == "iqn.b"
    )


@pytest.mark.parametrize("name", ["a.pcapng", "a.pcap.gz", "a.pcapng.zst", "a"])
def test_the_name_chooses_the_format(name, tmp_path):
    output = tmp_path / name
    assert run("cut", sample("markers-loss"), "--output", output).code == 0
    magic = {"a.pcap.gz": b"\x1f\x8b", "a.pcapng.zst": b"\x28\xb5"}.get(name, b"\n\r")
    assert output.read_bytes().startswith(magic) and diagnosis(output) == diagnosis(
        sample("markers-loss")
    )


def test_keep_data_changes_no_byte(tmp_path):
    run("cut", sample("outage"), "--keep-data", "--output", tmp_path / "a.pcap")
    assert read_pcap(tmp_path / "a.pcap") == read_pcap(sample("outage"))


def test_a_period_or_a_problem_keeps_the_login(save, tmp_path):
    sick = Scene().serve(5).idle(60).serve(5).block(5).serve(5).idle(60).serve(5)
    other = Scene(hosts=(3, 2)).idle(61).serve(5)
    source, output = save(by_time(sick.frames, other.frames)), tmp_path / "cut.pcap"
    for options, connections in ((("--problem", 1), 1), (("--from", 59, "--to", 70), 2)):
        assert run("cut", source, *options, "--output", output, "--force").code == 0
        document = report("analyze", output)
        assert (
            diagnosis(output)[0] == diagnosis(source)[0]
            and document["commands"]["count"] == 6 + 5 * connections
        )
        assert [bool(connection["login"]) for connection in document["connections"]] == [
            True
        ] * connections
    assert "no problem 2" in run("cut", source, "--problem", 2, "--output", output, "--force").err


def test_a_hang_that_only_other_traffic_outlasts_is_still_one(save, tmp_path):
    scene = Scene().serve(5)
    scene.read()
    source = save(
        [*scene.frames, Frame(scene.wire.time_ns + 30 * 10**9, bytes(12) + b"\x08\x06" + bytes(28))]
    )
    run("cut", source, "--output", tmp_path / "cut.pcap")
    assert diagnosis(tmp_path / "cut.pcap")[0] == diagnosis(source)[0] != []


def test_two_ends_give_the_view_that_analyze_counts(tmp_path):
    files = kernel("tail-loss.at-target"), kernel("tail-loss.at-initiator")
    result = run("cut", *files, "--output", tmp_path / "cut.pcap")
    assert (
        "[one-view-kept]" in result.err
        and diagnosis(tmp_path / "cut.pcap")[:2] == diagnosis(files[1])[:2]
    )


def test_it_takes_a_pipe(tmp_path):
    command = [sys.executable, "-m", "iscsisync", "cut", "-", "--output", tmp_path / "cut.pcap"]
    subprocess.run(command, input=sample("outage").read_bytes(), check=True, capture_output=True)
    assert diagnosis(tmp_path / "cut.pcap") == diagnosis(sample("outage"))


def test_nothing_is_overwritten_unasked_and_no_part_of_a_file_is_left(tmp_path):
    source, output = tmp_path / "in.pcap", tmp_path / "out.pcap"
    source.write_bytes(gzip.decompress(sample("outage").read_bytes()))
    output.write_bytes(b"old")
    assert "--force" in run("cut", source, "--output", output).err
    assert "also an input" in run("cut", source, "--output", source, "--force").err
    assert (
        run(
            "cut", source, "--from", 999, "--to", 1000, "--port", 1, "--output", output, "--force"
        ).code
        == 3
    )
    frames = read_pcap(source)
    raw = [enhanced(frame.carrying(frame.data[14:]), 1) for frame in frames[100:]]
    source.write_bytes(
        b"".join([section(), interface(), interface(101), *map(enhanced, frames[:100]), *raw])
    )
    assert "one link type" in run("cut", source, "--output", output, "--force").err
    assert output.read_bytes() == b"old" and len(list(tmp_path.iterdir())) == 2
    assert run("cut", source, "--output", tmp_path / "out.pcapng").code == 0


@needs_tshark
def test_tshark_decodes_the_same_pdus(tmp_path):
    def decoded(path):
        fields = ["-eiscsi.opcode", "-eiscsi.initiatortasktag", "-escsi.sns.key", "-e_ws.malformed"]
        return subprocess.run(
            ["tshark", "-r", path, "-Tfields", *fields], capture_output=True, check=True
        ).stdout

    source = kernel("errors.at-initiator")
    run("cut", source, "--output", tmp_path / "cut.pcapng")
    assert (
        decoded(tmp_path / "cut.pcapng") == decoded(source) and decoded(source).count(b"0x") > 200
    )


def after_sense_data(session, secret):
    tag, data = session.command(cdb10(0x28, 7, 1), 512, 0xC1), sense(3, 0x1100)
    session.target(0x21, 0x80, tag=tag, status=2, data=len(data).to_bytes(2) + data + secret)


def quoted_by_a_reject(session, secret):
    session.target(0x3F, 0x80, tag=0xFFFFFFFF, response=4, data=secret + secret)


def in_a_vendor_header(session, secret):
    session.pdus.append(bytes([0x1C, 0x80]) + bytes(6) + secret)


@pytest.mark.parametrize("hide", [after_sense_data, quoted_by_a_reject, in_a_vendor_header])
def test_data_beside_the_parts_that_are_kept_does_not_survive(hide, tmp_path):
    def make(seed):
        session = Session().login().reads(2, size=512)
        hide(session, marked(seed, 40))
        session.read(7, marked(seed, 512))
        return Scene(session.reads(2, size=512)).frames

    check(make, tmp_path)


def cut_bytes(frames, tmp_path):
    source, output = tmp_path / "in.pcap", tmp_path / "out.pcap"
    source.write_bytes(pcap(frames))
    assert run("cut", source, "--output", output, "--force").code == 0
    return output.read_bytes()


@pytest.mark.parametrize("seed", range(4))
def test_one_flipped_header_bit_leaks_nothing(seed, tmp_path):
    rng, disks = random.Random(seed), [Wire().play(session_of(disk).pdus).frames for disk in (1, 2)]
    headers = {pdu[:48] for pdu in session_of(1).pdus[2:]}
    starts = [at for at, frame in enumerate(disks[0]) if payload_of(frame)[:48] in headers]
    for _ in range(15):
        index = rng.choice(starts)
        # These bytes decide the framing: TCP's data offset, and the opcode, flags and lengths.
        place = tcp_of(disks[0][index]).payload_at + rng.choice([-8, 0, 1, 3, 4, 5, 6, 7, 32])
        damaged = bytes([disks[0][index].data[place] ^ 1 << rng.randrange(8)])
        first, second = (
            cut_bytes(
                [*frames[:index], patched(frames[index], place, damaged), *frames[index + 1 :]],
                tmp_path,
            )
            for frames in disks
        )
        assert first == second and MARK not in first, (index, place, damaged)


def test_sense_data_that_a_disk_stores_is_not_kept(tmp_path):
    stored = Session()
    for _ in range(40):
        stored.respond(
            stored.command(cdb10(0x28, 9, 1), 512, 0xC1), 2, sense(3, 0x1100)[:-6] + MARK
        )
    wire = Wire(handshake=False)
    wire.send(TARGET, b"".join(stored.sent_by(True)))
    assert MARK in pcap(wire.frames) and MARK not in cut_bytes(wire.frames, tmp_path)
    both_directions = Wire(handshake=False).play(stored.pdus).frames
    assert cut_bytes(both_directions, tmp_path).count(MARK) == 40


CASES = SHARED / "cases" / "cut"


@pytest.mark.skipif(not CASES.is_dir(), reason="the shared cases are absent")
@pytest.mark.parametrize("case", sorted(CASES.glob("*.gz")), ids=lambda path: path.name)
def test_the_shared_cases(case, tmp_path):
    output = tmp_path / "cut.pcap"
    assert run("cut", case, "--output", output).code == 0
    assert b"DISKdata" not in output.read_bytes()
    if "stored" not in case.name:
        assert run("events", output).out == run("events", case).out


def test_a_conflicting_retransmission_still_conflicts(save, tmp_path):
    wire = Wire().play(Session().login().reads(3).pdus)
    wire.packet(TARGET, wire.sent[TARGET] - 100, marked(1, 100))
    output = tmp_path / "cut.pcap"
    assert run("cut", save(wire.frames), "--output", output).code == 0
    assert "retransmission-conflict" in diagnosis(output)[1]


def test_recorded_drops_are_kept(tmp_path):
    source, output = tmp_path / "in.pcapng", tmp_path / "out.pcapng"
    statistics = block(5, struct.pack("<IIIHHQI", 0, 0, 0, 5, 8, 77, 0))
    source.write_bytes(pcapng(Scene().serve(3).frames) + statistics)
    assert run("cut", source, "--output", output).code == 0
    assert report("analyze", output)["capture"]["dropped_packets"] == 77
    assert "drops-not-kept" in run("cut", source, "--output", tmp_path / "out.pcap").err


def test_a_cut_period_does_not_read_as_missing_packets(tmp_path):
    output = tmp_path / "cut.pcap"
    assert run("cut", sample("reads"), "--from", 0.2, "--output", output).code == 0
    document = report("analyze", output)
    assert document["totals"]["missing_bytes"] == 0 and "capture-loss" not in codes(document)


def test_a_period_with_no_packets_gets_a_warning(save, tmp_path):
    source = save(Scene().serve(3).idle(60).serve(3).frames)
    result = run("cut", source, "--from", 10, "--to", 20, "--output", tmp_path / "cut.pcap")
    assert "empty-period" in result.err


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_standard_output_gets_only_the_capture(name, tmp_path):
    assert run("cut", sample("outage"), "--output", tmp_path / "cut").code == 0
    command = [sys.executable, "-m", "iscsisync", "cut", sample("outage"), "--output", name]
    result = subprocess.run(command, capture_output=True, check=True)
    assert result.stdout == (tmp_path / "cut").read_bytes() and b"Wrote" in result.stderr
