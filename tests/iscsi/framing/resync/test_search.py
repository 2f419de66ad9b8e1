import random
import struct
from itertools import accumulate

import pytest

from iscsisync.iscsi.framing.connection import ConnectionFramer
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.iscsi.framing.resync.chains import Candidates, Hints
from iscsisync.iscsi.framing.resync.view import View
from iscsisync.iscsi.header import Digests
from tests.support.damage import DAMAGES, damaged, identity, whole_headers
from tests.support.files import read_pcap
from tests.support.pdus import Session, cdb10, with_markers
from tests.support.running import codes, lab, report, run, sample
from tests.support.wire import Wire


def found_and_invented(frames, names, save, seed=1):
    truth = set(map(identity, report("pdus", save(frames))))
    spoiled = damaged(frames, names, seed)
    found, whole = set(map(identity, report("pdus", save(spoiled)))), whole_headers(spoiled, truth)
    return len(found & whole) / max(1, len(whole)) if whole else 1, found - truth


@pytest.mark.slow
@pytest.mark.parametrize("damage", [*DAMAGES, "cut+drop-10%", "cut+one-direction", "cut+snap-128"])
@pytest.mark.parametrize(
    "name", ["header-digest-loss", "write-loss-at-target", "markers-loss", "urgent-backlog"]
)
def test_damaged_samples(name, damage, save):
    share, invented = found_and_invented(read_pcap(sample(name)), damage, save)
    assert share >= 0.99 and not invented


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [*DAMAGES, "cut+drop-10%+one-direction", "cut+one-direction+snap-128"]
)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_real_disk_that_holds_iscsi(damage, seed, save):
    share, invented = found_and_invented(read_pcap(lab("disk-holds-iscsi")), damage, save, seed)
    assert not invented
    assert share >= 0.95 or damage == "cut+one-direction+snap-128"  # nothing is left to go by


def disk_of(kind, session):
    if kind == "its own earlier PDUs":
        earlier = b"".join(data[:2096] for data in session.pdus[-30:])
        return (bytes(4 * (len(session.pdus) ** 2 % 97)) + earlier * 9)[:16384]
    if kind == "small integers":
        rng = random.Random(len(session.pdus))
        return struct.pack(
            "<4096I", *(rng.choice([0, 0, 0, 1, 5, 0x25, 0x100, 0x8025]) for _ in range(4096))
        )
    other = Session(session.digests, first_cmd_sn=0x33440000, first_tag=0x55660000).reads(
        60, size=976
    )
    return b"".join(other.sent_by(target=kind == "a target's PDUs") * 9)[:16384]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["a target's PDUs", "an initiator's PDUs", "small integers", "its own earlier PDUs"]
)
@pytest.mark.parametrize("digests", [(False, False), (True, True)])
@pytest.mark.parametrize("young", [False, True])
@pytest.mark.parametrize("damage", ["cut+drop-10%", "drop-10%+one-direction"])
def test_disks_that_look_like_iscsi(kind, digests, young, damage, save):
    session = (Session(digests, 0, 0) if young else Session(digests)).login().reads(5, size=512)
    for lba in range(40):
        session.read(lba, disk_of(kind, session))
        session.write(lba, disk_of(kind, session), immediate=4096)
    share, invented = found_and_invented(Wire().play(session.pdus).frames, damage, save)
    assert share >= 0.95 and not invented


@pytest.mark.parametrize("digests", [(False, False), (True, False), (False, True), (True, True)])
def test_roles_and_digests_are_inferred(digests, analyze):
    frames = Wire(ports=(3260, 7000)).play(Session(digests).login().reads(9).pdus).frames
    initiator, target = analyze(frames[7:])["streams"]
    assert (initiator["sender"], target["sender"], target["src"]) == (
        "initiator",
        "target",
        "198.51.100.2:7000",
    )
    assert (target["header_digest"], target["data_digest"]) == digests
    assert (initiator["header_digest"], initiator["data_digest"]) == (digests[0], None)
    assert target["found_by"] == {"length": 7, "digest" if digests[0] else "search": 1}


@pytest.mark.parametrize("digests", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("interval", [None, 2048])
@pytest.mark.parametrize("seen", [48, 52, 1000, 4200, 5000])
def test_a_guess_made_in_a_hurry_leads_to_no_false_fault(digests, interval, seen):
    pdus = Session(digests).reads(30).sent_by(target=True)
    stream, starts = b"".join(pdus), list(accumulate(map(len, pdus[:-1]), initial=0))
    if interval:
        stream, _ = with_markers(stream, starts, interval, 0)
    log = PduLog()
    framing = ConnectionFramer(log, lambda: None, expected=True)
    framing.sink(0).begin(0, is_first_byte=False)
    framing.sink(0).feed(0, stream[:seen])
    framing.recover(hurry=True)
    framing.sink(0).feed(seen, stream[seen:])
    framing.recover(final=True)
    assert (log.faults, len(log)) == ([], 30)


def long_writes_after_a_hole(session):
    """The frames of two writes, whole and with nothing between the login and their data."""
    wire = Wire().play(session.login().pdus)
    login_frames, logins = len(wire.frames), len(session.pdus)
    tags = [session.command(cdb10(0x2A, 0, 1280), 80 * 8192, 0xA1) for _ in range(2)]
    for tag in tags:
        session.target(0x31, 0x80, struct.pack(">III", 0, 0, 80 * 8192), counts=False, tag=tag)
    wire.play(session.pdus[logins:])
    hole_end, before = len(wire.frames), len(session.pdus)
    for tag in tags:
        for number in range(80):
            tail = struct.pack(">4xII", number, number * 8192)
            session.initiator(5, 0, tag=tag, transfer=9, tail=tail, data=b"data" * 2048)
    session.respond(tags[1])
    frames = wire.play(session.pdus[before:]).frames
    return frames, frames[:login_frames] + frames[hole_end:]


@pytest.mark.parametrize("digests", [(False, False), (True, True)])
def test_data_is_found_where_a_hole_follows_the_login(digests, save):
    whole, holed = (
        {identity(row) for row in report("pdus", save(frames)) if row["name"] != "R2T"}
        for frames in long_writes_after_a_hole(Session(digests))
    )
    assert holed <= whole and len(holed) == len(whole) - 2


def test_a_length_that_leads_into_a_header_is_refuted():
    """Where the numbers are small, a header less its first word can pass for a NOP-Out."""
    session = Session(first_cmd_sn=0)
    for number in range(2):
        tail = struct.pack(">4xII", number, number * 8192)
        session.initiator(5, 0, tag=7, transfer=9, tail=tail, data=b"data" * 2048)
    view = View([(0, b"".join(session.pdus))])
    first = Candidates(view, None, Hints(set(), set(), None)).chains(Digests(0, 4))[0]
    assert (first.start, first.count, first.refuted) == (0, 1, True)


@pytest.mark.parametrize(
    ("name", "way"), [("markers-loss", "marker"), ("urgent-backlog", "urgent")]
)
def test_the_best_evidence_is_named(name, way, analyze):
    assert (
        way in analyze(damaged(read_pcap(sample(name)), "cut+drop-10%"))["streams"][1]["found_by"]
    )


def test_a_short_snap_length_is_scored_in_full_where_headers_open_packets(analyze, save):
    frames = Wire().play(Session().login().reads(9).pdus).frames
    whole, snapped = analyze(frames), analyze([frame.snapped(80) for frame in frames])
    assert snapped["totals"]["pdus"] == whole["totals"]["pdus"]
    assert snapped["totals"]["schemes"] == whole["totals"]["schemes"]
    assert (codes(snapped), snapped["streams"][1]["partial_headers"]) == ({"snap-length"}, 10)


@pytest.mark.slow
def test_what_a_snap_length_hides_is_stated(lossy, save):
    path = save(damaged(lossy, "snap-128"))
    document, simulation = report("analyze", path), report("simulate", path, "--drop-rate", "1%")
    assert "snap length of 1576 or more" in str(document["warnings"])
    assert simulation["left_out_bytes"] == document["totals"]["unframed_bytes"] > 0
    assert "left-out" in codes(simulation)
    assert "so more may have been buffered." in " ".join(run("analyze", path).out.split())


@pytest.mark.parametrize("digests", [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("reads", [2, 3, 12])
def test_a_few_pdus_show_their_digests(digests, reads, analyze):
    document = analyze(Wire(handshake=False).play(Session(digests).reads(reads).pdus).frames)
    assert document["totals"]["pdus"] == 2 * reads
    target = document["streams"][1]
    assert (target["header_digest"], target["data_digest"]) == digests
