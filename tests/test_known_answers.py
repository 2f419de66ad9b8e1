"""Real captures whose answers were worked out elsewhere."""

import csv
import hashlib
import json
import subprocess

import pytest

from tests.support.running import (
    PUBLIC,
    RECORDINGS,
    ROOT,
    buffered,
    codes,
    known_ranges,
    lab,
    needs_public,
    needs_tshark,
    report,
    run,
    sample,
)


def test_a_sample_has_its_independently_calculated_figures():
    stream = report("analyze", sample("reads-loss-at-initiator"))["streams"][1]
    assert (stream["sender"], stream["bytes"], stream["pdus"]) == ("target", 8241432, 1013)
    assert {
        name: (s["buffered_bytes"], s["peak_buffer_bytes"], s["overhead_bytes"])
        for name, s in stream["schemes"].items()
    } == {
        "in-order": (796504, 53576, 0),
        "length-only": (256296, 53576, 0),
        "markers": (98560, 8176, 8048),
        "urgent": (98560, 8176, 0),
        "ideal": (98560, 8176, 0),
    }


def pruned(actual, like):
    return (
        {key: pruned(actual[key], value) for key, value in like.items()}
        if isinstance(like, dict)
        else actual
    )


def test_every_expected_figure_matches_to_the_byte():
    for name, expected in json.loads((RECORDINGS / "lab" / "expected.json").read_text()).items():
        document = report("analyze", lab(name.removesuffix(".pcap.gz")))
        assert [
            pruned(*pair) for pair in zip(document["streams"], expected, strict=True)
        ] == expected, name
        assert document["warnings"] == [], name


@needs_public
@pytest.mark.parametrize(
    ("name", "pdus"),
    [("scsi-osd-example-001.pcap", 159), ("iscsi-tapel.gz", 168), ("jscsi-iet.pcap", 200)],
)
def test_public_captures_have_their_pdu_counts(name, pdus):
    document = report("analyze", PUBLIC / "iscsi" / name)
    assert (
        document["totals"]["pdus"],
        document["totals"]["unframed_bytes"],
        document["warnings"],
    ) == (pdus, 0, [])


@needs_public
def test_the_cdrom_capture_is_framed_across_its_gaps():
    document = report("analyze", PUBLIC / "iscsi" / "iscsi-scsi-data-cdrom.zip")
    assert sum(stream["opcodes"].get("0x25", 0) for stream in document["streams"]) >= 844
    assert document["commands"]["outcomes"] == {"answered": 709}
    assert codes(document) == {"capture-loss", "no-bare-acks", "time-unknown"}


@needs_public
def test_public_formats_are_counted_as_tshark_counts_them():
    with (PUBLIC / "formats" / "expected.csv").open() as file:
        for row in csv.DictReader(file):
            result = run("analyze", PUBLIC / "formats" / row["file"], "--format", "json")
            capture = json.loads(result.out)["capture"]
            assert (result.code, capture["packets"], capture["tcp_segments"]) == (
                3,
                int(row["packets"]),
                int(row["tcp_segments"]),
            ), row


def test_a_router_records_duplicates_and_no_retransmissions():
    router, twin = (
        report("analyze", lab(name))["totals"] for name in ("router-any", "router-any-at-initiator")
    )
    assert router == twin | {"duplicate_segments": twin["segments"]}


@pytest.mark.parametrize(
    ("traffic", "sender", "receiver"),
    [
        ("reads-loss", "target", "initiator"),
        ("reads-loss-bbr", "target", "initiator"),
        ("write-loss", "initiator", "target"),
    ],
)
def test_the_senders_capture_gives_the_receivers_figures(traffic, sender, receiver):
    there, here = (report("analyze", lab(f"{traffic}-at-{end}")) for end in (sender, receiver))
    assert buffered(there) == buffered(here)
    assert (codes(there), codes(here)) == ({"arrivals-inferred"}, set())


@pytest.mark.parametrize("name", ["markers-loss", "urgent-paced", "urgent-backlog"])
def test_replays_have_the_pdus_of_the_original(name):
    replay, short = (report("analyze", lab(n)) for n in (name, "short"))
    assert [s["opcodes"] for s in replay["streams"]] == [s["opcodes"] for s in short["streams"]]
    assert (replay["totals"]["pdus"], replay["warnings"]) == (266, [])


@pytest.mark.parametrize("name", ["write-loss-at-initiator", "write-loss-at-target", "offload"])
def test_the_written_image_is_recovered(name, tmp_path):
    (image,) = report("extract", lab(name), "--output", tmp_path)["images"]
    digest = hashlib.sha256((tmp_path / image["image"]).read_bytes()).hexdigest()
    assert digest == (ROOT / "sample_pcaps" / "written.sha256").read_text().strip()


@needs_tshark
@pytest.mark.parametrize("name", ["reads", "reads-shallow", "offload", "ipv6"])
def test_latencies_agree_with_tshark(name):
    fields = ["-Y", "scsi.time", "-T", "fields", "-e", "scsi.time"]
    text = subprocess.run(
        ["tshark", "-n", "-r", lab(name), *fields], capture_output=True, text=True, check=True
    ).stdout
    theirs = sorted(round(float(value) * 1e6) for value in text.replace(",", "\n").split())
    ours = [round(row["latency_s"] * 1e6) for row in report("commands", lab(name))]
    # tshark gives no time for four answers to INQUIRY.
    assert len(theirs) >= len(ours) - 4
    for latency in theirs:
        ours.remove(latency)


INPUTS = PUBLIC.with_name("cases") / "inputs"
needs_inputs = pytest.mark.skipif(not INPUTS.is_dir(), reason="the shared cases are absent")
PDUS_OF_INPUTS = {
    **dict.fromkeys(["geneve.pcap", "vntag.pcap", "pppoe.pcap", "nflog.pcap"], 22),
    **dict.fromkeys(["concatenated.pcap", "length-0-padded.pcap", "pktap.pcap", "ipoib.pcap"], 22),
    **dict.fromkeys(["xz-padded", "zst-long28", "zst-skip-first-e", "lz4-legacy", "old-syn"], 42),
    **dict.fromkeys(["zip-with-xlsx", "pcap-empty-packet", "nm-medium-0", "gz-garbage"], 42),
    "two-vlans.pcap": 44,
    "skew-*": 64,
}


@needs_inputs
@pytest.mark.parametrize(("name", "pdus"), PDUS_OF_INPUTS.items())
def test_ordinary_inputs(name, pdus):
    document = report("analyze", INPUTS / name)
    assert (document["totals"]["pdus"], document["capture"]["partial"]) == (pdus, False)
    assert codes(document) <= {"zip-member-skipped", "stray-bytes", "overlapping-captures"}
    assert {finding["code"] for finding in document["findings"]} <= {"connection-closed"}


@needs_inputs
@pytest.mark.parametrize(
    ("name", "confirmed", "warning"),
    [
        ("lun-reused", [b"A", b"B"], "volume-changed"),
        ("same-naa", [b"A", b"B"], "identifier-shared"),
        ("tape-fixed-midstream", [], "may-not-be-disk"),
    ],
)
def test_an_image_holds_one_volume(name, confirmed, warning, tmp_path):
    document, images = known_ranges(INPUTS.with_name("images") / f"{name}.pcap", tmp_path)
    letters = [{byte for _, data, sure in image if sure for byte in data} for image in images]
    assert letters == [set(letter) for letter in confirmed]
    assert warning in codes(document)


@needs_inputs
def test_what_inputs_say_beside_their_packets(tmp_path):
    assert {row["latency_s"] for row in report("commands", INPUTS / "ng-simple")} == {None}
    assert report("analyze", INPUTS / "ng-isb")["capture"]["dropped_packets"] == 5000
    assert report("pdus", INPUTS / "ng-sysdig")[0]["frame"] == 5
    assert report("pdus", INPUTS / "nm-dns-cache")[0]["frame"] == 4
    assert int(report("analyze", INPUTS / "nm-utc-plus-9")["capture"]["start_time"]) == 10**9
    assert "38.4 KiB" in run("analyze", INPUTS / "snapped-four-copies.pcap").out
    assert "MSS 1460" in run("simulate", INPUTS / "mss-jumbo-offer", "--drop-segment", 3).out
    assert "ERF" in run("analyze", INPUTS / "dag.erf").err
    disk = (INPUTS / "one-fragment-lost.img").read_bytes()
    _, (ranges,) = known_ranges(INPUTS / "one-fragment-lost.pcap", tmp_path)
    assert ranges and all(disk[at : at + len(data)] == data for at, data, _ in ranges)
