"""Every valid compressed file, and what else comes with a capture."""

import bz2
import gzip
import lzma
import struct
import sys

import lz4.block
import lz4.frame
import pytest

from iscsisync.capture.reader import CaptureReader
from tests.support.files import Frame, block, enhanced, interface, pcap, pcapng, section
from tests.support.packets import patched
from tests.support.pdus import Session
from tests.support.running import codes, figures, run
from tests.support.wire import Wire

zstd = pytest.importorskip("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
FRAMES = Wire().play(Session().login().reads(20, size=4096).pdus).frames
PLAIN = pcap(FRAMES)
HALVES = PLAIN[:50_000], PLAIN[50_000:]
SKIPPABLE = b"\x5e\x2a\x4d\x18\4\0\0\0meta"
LISTENING = b"tcpdump: listening on eth0, link-type EN10MB (Ethernet)\n"


def lz4_legacy(data):
    packed = lz4.block.compress(data, store_size=False)
    return b"\x02\x21\x4c\x18" + struct.pack("<I", len(packed)) + packed


def zstd_long(data):
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 28})
    return packer.compress(data) + packer.flush()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lz4.frame.compress, lz4_legacy, zstd_long]


@pytest.fixture(params=["zlib-ng", "zlib"])
def either_inflater(request, monkeypatch):
    if request.param == "zlib":
        monkeypatch.setitem(sys.modules, "zlib_ng.zlib_ng", None)


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize("between", [b"", bytes(8), SKIPPABLE])
def test_several_streams(analyze, either_inflater, pack, between):
    result = analyze(SKIPPABLE + pack(HALVES[0]) + between + pack(HALVES[1]) + between)
    assert figures(result) == figures(analyze(PLAIN)) and not codes(result)


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize(
    "harm", [lambda d: b"\x77\x77\x77\x77" + d[4:], lambda d: d[:1], lambda d: d[:-30]]
)
def test_a_damaged_later_stream_makes_the_result_partial(analyze, either_inflater, pack, harm):
    result = analyze(pack(pcap(FRAMES[:40])) + harm(pack(pcap(FRAMES[40:])[24:])))
    assert result["capture"]["partial"] and result["capture"]["packets"] >= 40


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (gzip.compress(PLAIN) + b"garbage\n", {"stray-bytes"}),
        (LISTENING + PLAIN, {"stray-bytes"}),
        (LISTENING + pcapng(FRAMES) + b"87 packets captured\n", {"stray-bytes"}),
        (
            PLAIN + b"87 packets captured\n5 packets dropped by kernel\n",
            {"stray-bytes", "capture-drops"},
        ),
        (pcap(FRAMES[:30]) + pcap(FRAMES[30:60], order=">", nano=True) + pcap(FRAMES[60:]), set()),
        (pcap(FRAMES[:30]) + pcapng(FRAMES[30:60]) + pcap([]) + pcap(FRAMES[60:]), set()),
        (pcap([*FRAMES[:9], Frame(FRAMES[8].time_ns, b""), *FRAMES[9:]]), set()),
    ],
    ids=range(7),
)
def test_what_comes_with_a_capture(analyze, content, expected):
    result = analyze(content)
    assert figures(result) == figures(analyze(PLAIN)) and codes(result) == expected
    assert not result["capture"]["partial"]


def test_recorded_drops(analyze):
    def statistics(dropped):
        return block(5, struct.pack("<3IHHqHHq", 0, 0, 0, 4, 8, 10**6, 5, 8, dropped))

    result = analyze(pcapng(FRAMES) + statistics(3) + statistics(5000))
    assert result["capture"]["dropped_packets"] == 5000 and codes(result) == {"capture-drops"}
    counted = block(6, enhanced(FRAMES[-1])[8:-4] + struct.pack("<HHq", 4, 8, 7))
    assert analyze(pcapng(FRAMES[:-1]) + counted)["capture"]["dropped_packets"] == 7


def test_a_declared_fcs_with_no_ip_length(analyze):
    unstated = [patched(frame, 16, bytes(2)) for frame in FRAMES]
    frames = [frame.carrying(frame.data.ljust(60, b"\0") + b"FCS!") for frame in unstated]
    declared = block(1, struct.pack("<HxxIHHBxxx", 1, 0, 13, 1, 32))
    flagged = (block(6, enhanced(f)[8:-4] + struct.pack("<HHI", 2, 4, 4 << 5)) for f in frames)
    for content in (
        pcap(frames, link=0x2400_0001),
        section() + declared + b"".join(map(enhanced, frames)),
        section() + interface() + b"".join(flagged),
    ):
        result = analyze(content)
        assert figures(result) == figures(analyze(PLAIN)) and not codes(result)


@pytest.mark.parametrize("plain", [PLAIN, pcapng(FRAMES)], ids=["pcap", "pcapng"])
@pytest.mark.parametrize("encoding", ["utf-16", "utf-8"])
def test_powershell_is_named(save, plain, encoding):
    text = plain.decode("cp437").replace("\n", "\r\n")
    assert "PowerShell" in run("analyze", save(text.encode(encoding))).err
    assert "PowerShell" not in run("analyze", save("a log\r\n".encode(encoding))).err


def test_a_second_header_that_is_cut_short(analyze, save):
    assert analyze(PLAIN + PLAIN[:20])["capture"]["partial"]
    assert run("analyze", save(LISTENING + PLAIN[:9])).code == 2


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_large_file_whose_payload_looks_like_its_own_records(save, write):
    stored = write(FRAMES[3:4] * 9)[-1400:]
    frames = [Frame(FRAMES[3].time_ns, stored[: 1400 - n % 7] * (n % 3 > 0)) for n in range(9000)]
    read = [
        size
        for batch in CaptureReader([str(save(write(frames)))])
        for size in batch.frames.captured_bytes.tolist()
    ]
    assert read == [len(frame.data) for frame in frames]


@pytest.mark.parametrize("write", [pcap, pcapng])
def test_a_large_file_with_bursts_of_tiny_records(save, write):
    burst = [size for tiny in (70, 600, 5000) for size in [1400] * 2000 + [tiny % 61] * tiny]
    frames = [Frame(FRAMES[3].time_ns, b"\xee" * size) for size in 2 * burst]
    batches = CaptureReader([str(save(write(frames)))])
    assert [
        size for batche in batches for size in batche.frames.captured_bytes.tolist()
    ] == 2 * burst
