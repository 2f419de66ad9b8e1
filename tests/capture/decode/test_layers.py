"""One capture, wrapped in each kind of packet, gives the same figures."""

import json
import struct

import dpkt
import pytest

from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.reader import CaptureReader
from tests.support import packets
from tests.support.packets import (
    fragments,
    in_gre,
    in_udp,
    in_vxlan,
    patched,
    tagged,
    with_ipv6_headers,
)
from tests.support.pdus import Session
from tests.support.running import codes, figures, kernel, report, run, sample
from tests.support.wire import Wire


def relinked(header):
    return lambda frame: frame.carrying(header + frame.data[14:])


def authenticated(frame):
    payload = b"\6\4" + bytes(22) + frame.data[34:]
    ident = int.from_bytes(frame.data[18:20])
    return frame.carrying(
        packets.ethernet(packets.ipv4(51, payload, frame.data[26:30], frame.data[30:34], ident))
    )


FORMS = {  # link type, and what becomes of a frame
    "padding and FCS": (1, lambda f: f.carrying(f.data.ljust(80, b"\0") + b"\xde\xad\xbe\xef")),
    "FCS in the file header": (1 | 0x24 << 24, lambda f: f.carrying(f.data + b"\xde\xad\xbe\xef")),
    "VLAN": (1, lambda f: tagged(f, 0x8100)),
    "QinQ": (1, lambda f: tagged(f, 0x88A8, 0x8100)),
    "MPLS": (1, relinked(bytes(12) + b"\x88\x47\0\1\0\x40\0\2\1\x40")),
    "SLL": (113, relinked(bytes(14) + b"\x08\0")),
    "SLL2": (276, relinked(b"\x08\0" + bytes(18))),
    **{f"raw {link}": (link, relinked(b"")) for link in (101, 12, 14, 228)},
    "loopback": (0, relinked(b"\2\0\0\0")),
    "OpenBSD loopback": (108, relinked(b"\0\0\0\2")),
    "IP in IP": (1, lambda f: f.carrying(packets.ethernet(packets.ipv4(4, f.data[14:])))),
    "GRE": (1, lambda f: in_gre(f, 0xB0, 0x0800, skip=14)),
    "GRE bridging": (1, lambda f: in_gre(f, 0x20, 0x6558)),
    "ERSPAN I": (1, lambda f: in_gre(f, 0, 0x88BE)),
    "ERSPAN II": (1, lambda f: in_gre(f, 0x10, 0x88BE, b"\x10" + bytes(7))),
    "ERSPAN III": (1, lambda f: in_gre(f, 0x10, 0x22EB, b"\x20" + bytes(11))),
    "ERSPAN III, long": (
        1,
        lambda f: in_gre(f, 0x10, 0x22EB, b"\x20" + bytes(10) + b"\1" + bytes(8)),
    ),
    "VXLAN in ERSPAN": (1, lambda f: in_gre(tagged(in_vxlan(f), 0x8100), 0, 0x88BE)),
    "VN-Tag": (1, relinked(bytes(12) + b"\x89\x26" + bytes(4) + b"\x08\0")),
    "SNAP": (1, relinked(bytes(12) + b"\5\0\xaa\xaa\3\0\0\0\x08\0")),
    "PPPoE": (1, relinked(bytes(12) + b"\x88\x64\x11\0\0\1\0\0\0\x21")),
    "NFLOG": (239, relinked(b"\2\0\0\1" + b"\5\0\x0a\0x\0\0\0" + b"\0\0\x09\0")),
    "NFLOG, big-endian": (239, relinked(b"\2\0\0\1" + b"\0\5\0\x0ax\0\0\0" + b"\0\0\0\x09")),
    **{
        f"PKTAP {link}": (
            link,
            lambda f: f.carrying(struct.pack("<III", 156, 1, 1).ljust(156, b"\0") + f.data),
        )
        for link in (258, 149)
    },
    "PKTAP of raw IP": (258, relinked(struct.pack("<III", 108, 1, 12).ljust(108, b"\0"))),
    "IPoIB": (242, relinked(bytes(40) + b"\x08\0\0\0")),
    "Geneve": (1, lambda f: in_udp(f, 6081, b"\2\0\x65\x58\0\0\7\0" + bytes(8))),
    "TZSP": (1, lambda f: in_udp(f, 37008, b"\1\0\0\1" + b"\0\x0a\1\1" + b"\1")),
    "VXLAN on another port": (1, lambda f: in_udp(f, 9999, b"\x08" + bytes(7))),
    "AH": (1, authenticated),
    "IP length of 0, padded": (
        1,
        lambda f: f.carrying(patched(f, 16, bytes(2)).data.ljust(60, b"\0")),
    ),
    "IP length of 0": (1, lambda f: patched(f, 16, bytes(2))),
    "wrong checksums": (1, lambda f: patched(patched(f, 24, bytes(2)), 50, bytes(2))),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_encapsulation(form, lossy, lossy_figures, save):
    link, wrap = FORMS[form]
    document = report("analyze", save([wrap(frame) for frame in lossy], link=link))
    assert (figures(document), document["warnings"]) == (lossy_figures, [])


@pytest.mark.parametrize("tunnel", [lambda frame: frame, in_vxlan])
def test_fragments_in_reverse_order(tunnel, lossy, lossy_figures, analyze):
    parts = [
        part
        for n, frame in enumerate(lossy)
        for part in reversed(list(fragments(tunnel(frame), 600, n)))
    ]
    document = analyze(parts)
    assert (figures(document), document["capture"]["tcp_segments"]) == (lossy_figures, len(lossy))


def test_ipv6_in_all_its_forms(analyze, save):
    frames = Wire(ipv6=True).play(Session().login().reads(20).pdus).frames
    clean = figures(analyze(frames))
    assert clean[0]["dst"] == "[2020:2020:2020:2020:2020:2020:c633:6402]:3260"
    padding = bytes([0, 1, 4, 0, 0, 0, 0])
    extended = [with_ipv6_headers(f, (0, padding), (43, bytes(7)), (60, padding)) for f in frames]
    assert figures(analyze(extended)) == clean
    assert (
        figures(analyze([part for n, f in enumerate(frames) for part in fragments(f, 512, n)]))
        == clean
    )
    assert (
        figures(report("analyze", save([f.carrying(f.data[14:]) for f in frames], link=229)))
        == clean
    )


@pytest.mark.parametrize("mss", [8960, 200_000])
def test_jumbo_and_offloaded_segments(mss, analyze):
    pdus = Session().login().reads(3, size=256 << 10).pdus
    assert figures(analyze(Wire().play(pdus, mss).frames)) == figures(
        analyze(Wire().play(pdus).frames)
    )


def test_what_is_skipped_is_counted_and_named(lossy, save):
    frame = deep = lossy[3]
    for _ in range(20):
        deep = in_vxlan(deep)
    others = [
        patched(frame, 12, b"\x08\x06"),
        patched(frame, 23, b"\x01"),
        frame.snapped(40),
        deep,
        next(fragments(frame, 64, 1)),
    ]
    result = run("analyze", save(others), "--format", "json")
    document = json.loads(result.out)
    names = ("ARP", "ICMP", "headers cut short", "tunnelled too deep", "unfinished IP fragments")
    assert (result.code, document["capture"]["skipped_packets"]) == (3, dict.fromkeys(names, 1))
    assert codes(document) == {"packets-skipped"}
    assert "no iSCSI" in result.err and "1 ARP" in result.err
    assert "1 link type 105 (IEEE802_11)" in run("analyze", save([frame], link=105)).err
    assert "1 link type 999" in run("analyze", save([frame], link=999)).err


def test_whatever_may_hide_iscsi_is_warned_of(lossy, analyze):
    frame = lossy[3]
    for hidden in (
        patched(frame, 12, b"\x88\xe5"),
        patched(frame, 23, b"\x73"),
        in_udp(frame, 51820, b""),
    ):
        assert codes(analyze([*lossy, hidden._replace(time_ns=lossy[-1].time_ns)])) == {
            "packets-skipped"
        }
    harmless = [patched(lossy[-1], 12, b"\0\x26"), in_udp(lossy[-1], 53, b"")]
    assert not codes(analyze([*lossy, *harmless]))


NETWORKS = {
    "VLAN": lambda frame, n: patched(tagged(frame, 0x8100), 14, n.to_bytes(2)),
    "VXLAN": lambda frame, n: in_udp(frame, 4789, b"\x08\0\0\0" + n.to_bytes(3) + b"\0"),
    "GRE key": lambda frame, n: patched(in_gre(frame, 0x20, 0x6558), 38, n.to_bytes(4)),
}


@pytest.mark.parametrize("inside", NETWORKS.values(), ids=NETWORKS)
@pytest.mark.parametrize("skipped", [0, 20], ids=["from the SYN", "mid-stream"])
def test_the_same_addresses_in_two_networks(analyze, inside, skipped):
    pdus = Session().login().reads(20, size=4096).pdus
    first, other = (
        Wire(isn=isn).play(pdus).frames[skipped:] for isn in ((1, 9), (1 << 30, 1 << 31))
    )
    alone = figures(analyze(first))
    two = [f for pair in zip(first, other, strict=True) for f in map(inside, pair, (10, 20))]
    assert figures(analyze(two)) == 2 * alone
    routed = [inside(frame, n) for frame in first for n in (10, 20)]
    assert figures(analyze(routed)) == alone
    asymmetric = [inside(frame, packets.tcp_of(frame).sport % 7) for frame in first]
    assert figures(analyze(asymmetric)) == alone


@pytest.mark.parametrize(
    ("name", "protocol"),
    [("nvme-errors.at-initiator", "NVMe/TCP"), ("iwarp-iser.on-loopback", "iSER")],
)
def test_other_storage_protocols_are_named(name, protocol):
    result = run("analyze", kernel(name))
    assert result.code == 3 and protocol in result.err.splitlines()[-1]


def test_the_columns_agree_with_dpkt(lossy):
    decoder, ours = Decoder(), []
    for batch in CaptureReader([str(sample("header-digest-loss"))]):
        buffer, s = decoder.decode(batch)
        payloads = [
            buffer[at : at + size].tobytes()
            for at, size in zip(s.payload_at, s.captured, strict=True)
        ]
        ours += zip(s.ports, s.seq, s.ack, s.flags, s.window, payloads, strict=True)
    theirs = [dpkt.ethernet.Ethernet(frame.data).data.data for frame in lossy]
    assert ours == [
        (*struct.unpack(">I", bytes(t)[:4]), t.seq, t.ack, t.flags, t.win, t.data) for t in theirs
    ]
