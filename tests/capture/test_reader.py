import gzip
import struct

import pytest

from tests.support import files
from tests.support.running import codes, figures, run


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "is empty"),
        (b"not a capture at all\n" * 9, "is not a capture"),
        (gzip.compress(bytes(1 << 22)), "is not a capture"),
        (b"\x1f\x8b garbage", "cannot be read"),
        (b"PK\x03\x04 garbage", "damaged zip"),
        (files.pcap([])[:10], "ends inside its header"),
        (files.pcap([]) + struct.pack("<4I", 1, 1, 1 << 31, 1 << 31), "claims 2,147,483,648 bytes"),
        (gzip.compress(files.pcap([]) + bytes(1 << 22)), "impossible packet record"),
        (files.section() + struct.pack("<3I", 6, 1 << 31, 0), "impossible block"),
        (
            gzip.compress(gzip.compress(gzip.compress(gzip.compress(files.pcap([]))))),
            "too many times",
        ),
        (struct.pack("<I", 65536) + bytes(68) + b"\x02\0\x02\xc0" + bytes(500), "pktmon etl2pcap"),
        (b"TRSNIFF data    \x1a", "editcap -F pcapng"),
        (b"name" + bytes(253) + b"ustar", "tar -xf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_gets_one_line_with_the_cause(content, said, save):
    result = run("analyze", save(content))
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert said in result.err


@pytest.mark.parametrize("write", [files.pcap, files.pcapng, files.snoop])
def test_a_file_that_ends_inside_a_packet_gives_all_before(write, lossy, analyze):
    document = analyze(write(lossy[:1001])[:-20])
    assert figures(document) == figures(analyze(lossy[:1000]))
    assert "truncated-file" in codes(document)
    assert (document["capture"]["packets"], document["capture"]["partial"]) == (1000, True)


def test_netmon_is_read_without_its_table(lossy, analyze):
    document = analyze(files.netmon(lossy[:1001])[: -4 * 1001 - 20])
    assert (document["capture"]["packets"], document["capture"]["partial"]) == (1000, True)


@pytest.mark.parametrize("write", [files.pcap, files.pcapng, files.snoop])
@pytest.mark.parametrize("filler", [b"\xff", b"\0", b"A"])
def test_damage_in_the_middle_is_located(write, filler, lossy, analyze):
    content, offset = write(lossy), len(write(lossy[:1000]))
    document = analyze(content[:offset] + filler * 64 + content[offset + 64 :])
    assert figures(document) == figures(analyze(lossy[:1000]))
    assert document["warnings"][0]["code"] == "damaged-file"
    assert f"at byte {offset:,}; the result is partial" in document["warnings"][0]["message"]


@pytest.mark.parametrize(
    "spoil", [lambda data: data[: len(data) // 2], lambda data: data[:-8] + bytes(8)]
)
def test_spoiled_compression_gives_a_partial_result(spoil, lossy, analyze):
    capture = analyze(spoil(gzip.compress(files.pcap(lossy), 1)))["capture"]
    assert capture["partial"]
    assert capture["packets"] > 0.45 * len(lossy)
