"""Markers and urgent pointers that are really on the wire."""

import struct
from itertools import accumulate

import numpy as np
import pytest

from iscsisync.iscsi.framing import synchroniser
from iscsisync.iscsi.markers import MarkerGrid, Unmarker, first_marker
from tests.support.files import read_pcap
from tests.support.pdus import Session, with_markers
from tests.support.running import buffered, codes, findings, report, sample
from tests.support.wire import INITIATOR, TARGET, Wire

AGREED = {"IFMarker": "Yes", "IFMarkInt": "128"}


def test_the_appendix_example():
    assert first_marker(512, 1004) == 1032  # after byte 1031
    stream = bytes(1004 + 1072 + 48)
    wire, places = with_markers(stream, [0, 1004, 2076], 512, 1004)
    unmarker = Unmarker(MarkerGrid(1032, 512))
    assert (
        b"".join(unmarker.strip(at, wire[at : at + 3])[1] for at in range(0, len(wire), 3))
        == stream
    )
    assert (places, unmarker.copies[::2]) == (
        [1032, 1552, 2072],
        [(1032, 1044), (1552, 532), (2072, 20)],
    )
    assert unmarker.grid.to_wire(2076) == 2100


def test_the_grid_maps_both_ways():
    grid, plain = MarkerGrid(40, 32), np.arange(500)
    assert (grid.to_plain(grid.to_wire(plain)) == plain).all()
    assert [grid.to_plain(wire) for wire in (39, 40, 44, 48, 49)] == [39, 40, 40, 40, 41]


def marked(
    offered=AGREED,
    answered=AGREED,
    spoil=lambda marker, index: marker,
    interval=512,
    digests=(True, True),
):
    """A wire with the login and the commands on it; the target's bytes, and its markers' places."""
    session = Session(digests).login(offered, answered).reads(8, size=1024)
    pdus = session.sent_by(target=True)
    stream, places = with_markers(
        b"".join(pdus), [0, *accumulate(map(len, pdus))], interval, len(pdus[0])
    )
    stream = bytearray(stream)
    for index, place in enumerate(places):
        stream[place : place + 8] = spoil(stream[place : place + 8], index)
    wire = Wire()
    wire.send(INITIATOR, b"".join(session.sent_by(target=False)))
    return wire, bytes(stream), places


def analyze_marked(analyze, mss=1460, **how):
    wire, stream, places = marked(**how)
    wire.send(TARGET, stream, mss)
    document = analyze(wire.frames)
    target = document["streams"][1]
    assert (target["pdus"], target["unframed_bytes"], target["bytes"]) == (
        9,
        0,
        len(stream) - 8 * len(places),
    )
    return document, target, places


@pytest.mark.parametrize("mss", [3, 515, 1460])
def test_markers_are_taken_out_before_framing_and_digests(mss, analyze):
    def with_reserved_bits(marker, _):
        return bytes(byte | 3 * (at % 4 == 3) for at, byte in enumerate(marker))

    document, target, places = analyze_marked(
        analyze, mss, offered=AGREED | {"IFMarkInt": "64~256"}, spoil=with_reserved_bits
    )
    assert (document["warnings"], [s["marker_interval"] for s in document["streams"]]) == (
        [],
        [None, 512],
    )
    assert target["schemes"]["markers"]["overhead_bytes"] == 8 * len(places)


def test_a_forged_marker_is_reported_and_changes_nothing(analyze):
    document, _, _ = analyze_marked(
        analyze, spoil=lambda marker, index: struct.pack(">II", 64, 64) if index == 5 else marker
    )
    assert (findings(document), codes(document)) == ({"bad-marker": [7]}, {"bad-marker"})


def test_markers_in_the_wrong_byte_order_are_still_taken_out(analyze):
    document, _, places = analyze_marked(analyze, spoil=lambda marker, _: marker[3::-1] + bytes(4))
    assert document["findings"][0]["count"] == len(places)


@pytest.mark.parametrize("digests", [(False, False), (True, True)])
def test_markers_agreed_but_not_sent(digests, analyze):
    document, _, _ = analyze_marked(analyze, interval=1 << 20, digests=digests)
    assert codes(document) == {"markers-not-sent"}


def test_markers_at_another_interval_than_agreed(analyze):
    document, target, _ = analyze_marked(analyze, interval=256)
    assert (codes(document), target["marker_interval"]) == ({"markers-not-as-agreed"}, 256)


@pytest.mark.parametrize(
    "answer", [{"IFMarker": "No"}, {"IFMarker": "Reject"}, {"IFMarkInt": "Reject"}]
)
def test_refused_markers(answer, analyze):
    document, _, _ = analyze_marked(analyze, answered=AGREED | answer, interval=1 << 20)
    assert document["warnings"] == []


@pytest.mark.parametrize(("into", "usable"), [(0, True), (4, True), (5, False)])
def test_either_copy_of_a_cut_marker_will_do(into, usable, analyze):
    wire, stream, places = marked(digests=(False, False))
    hole_start, hole_end = places[0] - 480, places[1] + into  # takes the first Data-In's header
    for start, end in (
        (0, hole_start),
        (hole_end, places[2]),
        (hole_start, hole_end),
        (places[2], len(stream)),
    ):
        wire.packet(TARGET, start, stream[start:end])
    held = buffered(analyze(wire.frames))
    assert held["ideal"] < held["length-only"]
    assert held["markers"] == held["ideal" if usable else "length-only"]


def test_nothing_but_a_marker_after_a_gap(analyze, monkeypatch):
    monkeypatch.setattr(synchroniser, "SEARCH_BYTES", 3000)  # so that the grid is settled early
    wire, stream, places = marked()
    wire.send(TARGET, stream[: places[9]])
    wire.packet(TARGET, places[12], stream[places[12] : places[12] + 8])
    target = analyze(wire.frames)["streams"][1]
    assert (target["pdus"], target["missing_bytes"], target["unframed_bytes"]) == (6, 3 * 512, 0)


def test_the_grid_is_discovered_without_a_login(analyze):
    frames = read_pcap(sample("markers-loss"))
    document = analyze(frames[len(frames) // 3 :])
    assert [(s["marker_interval"], s["header_digest"]) for s in document["streams"]] == [
        (2048, True)
    ] * 2
    assert codes(document) == {"unframed-bytes"} and document["totals"]["unframed_bytes"] < 8248


def pointed(past, forged=None):
    session, wire = Session().login(), Wire()
    tag = session.command(b"\x28", 3072, 0xC1)
    for part in range(3):
        session.data_in(tag, bytes(1024), 1024 * part, last=part == 2)
    wire.play(session.pdus[:3])
    for data in session.pdus[3:]:
        wire.send(TARGET, data[:100], urgent=past)
        wire.send(TARGET, data[100:], urgent=forged or 0xFFFF)
    return wire.frames


@pytest.mark.parametrize(("past", "convention", "misjudged"), [(0, "rfc1122", 0), (1, "bsd", 2)])
def test_both_conventions_and_the_drafts_bit_test(past, convention, misjudged, analyze):
    document = analyze(pointed(past))
    assert document["warnings"] == []
    assert document["streams"][1]["urgent_pointers"] == {
        "convention": convention,
        "announced_pdus": 3,
        "announced_share": 0.75,
        "draft_test_misjudged": misjudged,
        "false_pointers": 0,
    }


def test_a_forged_pointer_is_reported_and_changes_nothing(analyze):
    document = analyze(pointed(1, forged=201))
    assert (findings(document), document["totals"]["pdus"]) == (
        {"bad-urgent-pointer": [8, 10, 12]},
        6,
    )


def test_real_pointers_get_a_row_of_their_own():
    document = report("analyze", sample("urgent-backlog"))
    held = buffered(document)
    assert document["streams"][1]["urgent_pointers"]["announced_pdus"] == 59
    assert held["length-only"] > held["urgent-coalesced"] > held["urgent"]
