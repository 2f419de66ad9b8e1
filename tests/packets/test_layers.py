"""One capture, wrapped in each kind of packet, gives the same figures."""

import json
import struct

import dpkt
import pytest

from iscsisync.capture.reader import CaptureReader
from iscsisync.packets.decoder import Decoder
from tests.support import packets
from tests.support.packets import fragments, in_gre, in_vxlan, patched, tagged, with_ipv6_headers
from tests.support.pdus import Session
from tests.support.running import codes, figures, report, run, sample
from tests.support.wire import Wire


def relinked(header):
    return lambda frame: frame.carrying(header + frame.data[14:])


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
    assert "1 link type 147" in run("analyze", save([frame], link=147)).err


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
