"""One capture, written again in each container, gives the same figures."""

import bz2
import gzip
import io
import json
import lzma
import random
import struct
import subprocess
import sys
import zipfile
from importlib import import_module

import lz4.frame
import pytest

from tests.support import files
from tests.support.files import read_pcap
from tests.support.packets import tcp_of
from tests.support.running import codes, figures, report, sample

zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def zipped(*members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        for index, content in enumerate(members):
            file.writestr(f"folder/member{index}", content)
    return archive.getvalue()


def mixed_pcapng(frames):
    """Two sections of either byte order; interfaces with their own links and clocks."""
    parts = []
    for order, half in (("<", frames[:700]), (">", frames[700:])):
        parts += [
            files.section(order),
            files.interface(1, 9, order),
            files.block(0x7777, b"unknown", order),
        ]
        parts.append(files.interface(101, 0x80 | 30, order))
        for index, frame in enumerate(half):
            if index % 3 == 2:
                parts.append(
                    files.block(3, struct.pack(order + "I", frame.wire) + frame.data, order)
                )
            elif index % 3:
                parts.append(files.enhanced(frame.carrying(frame.data[14:]), 1, 1 << 30, order))
            else:
                parts.append(files.enhanced(frame, 0, 10**9, order))
    return b"".join(parts)


FORMS = {
    "big-endian": lambda frames: files.pcap(frames, order=">"),
    "nanoseconds": lambda frames: files.pcap(frames, nano=True),
    "big-endian nanoseconds": lambda frames: files.pcap(frames, order=">", nano=True),
    "modified": lambda frames: files.pcap(frames, modified=True),
    "pcapng": files.pcapng,
    "mixed pcapng": mixed_pcapng,
    "snoop": files.snoop,
    "netmon 2.0": files.netmon,
    "netmon 2.3": lambda frames: files.netmon(frames, minor=3),
    "netmon of raw IP": lambda frames: files.netmon(
        [frame.carrying(frame.data[14:]) for frame in frames], minor=3, medium=7
    ),
    "gzip in two members": lambda frames: b"".join(
        gzip.compress(part, 1) for part in (files.pcap(frames)[:999], files.pcap(frames)[999:])
    ),
    "gzip of netmon": lambda frames: gzip.compress(files.netmon(frames), 1),
    "zstd": lambda frames: zstd.compress(files.pcapng(frames)),
    "lz4": lambda frames: lz4.frame.compress(files.pcap(frames)),
    "xz": lambda frames: lzma.compress(files.snoop(frames), preset=0),
    "bzip2": lambda frames: bz2.compress(files.pcap(frames), 1),
    "zip": lambda frames: zipped(
        files.pcapng(frames[900:]), gzip.compress(files.pcap(frames[:900]), 1)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_in_each_form(form, lossy, lossy_figures, analyze):
    document = analyze(FORMS[form](lossy))
    assert figures(document) == lossy_figures
    assert codes(document) == ({"no-times"} if form == "mixed pcapng" else set())
    assert document["capture"]["packets"] == len(lossy)
    assert document["capture"]["duration_s"] == pytest.approx(
        (lossy[-1].time_ns - lossy[0].time_ns) / 1e9, abs=1e-3
    )


@pytest.mark.parametrize("form", ["big-endian", "mixed pcapng", "netmon 2.0", "zstd", "zip"])
def test_a_pipe_in_each_form(form, lossy, lossy_figures):
    command = [sys.executable, "-m", "iscsisync", "analyze", "-", "--format", "json"]
    result = subprocess.run(command, input=FORMS[form](lossy), capture_output=True, check=True)
    assert figures(json.loads(result.stdout)) == lossy_figures


def test_a_long_pipe_is_read_ahead_without_losing_a_byte():
    frames = read_pcap(sample("reads"))
    command = [sys.executable, "-m", "iscsisync", "analyze", "-", "--format", "json"]
    result = subprocess.run(command, input=files.pcap(frames * 5), capture_output=True, check=True)
    assert figures(json.loads(result.stdout)) == figures(report("analyze", sample("reads"))) * 5


def test_more_ring_files_than_may_be_open_in_any_order(lossy, lossy_figures, save):
    resource = pytest.importorskip("resource")
    paths = [save(lossy[at : at + 2]) for at in range(0, len(lossy), 2)] + [save([])]
    random.Random(1).shuffle(paths)
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (128, before[1]))
    try:
        document = report("analyze", *paths)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    assert len(paths) > 1000
    assert (figures(document), document["warnings"]) == (lossy_figures, [])


def test_an_empty_file_among_others_is_skipped(lossy, lossy_figures, save):
    document = report("analyze", save(lossy), save(b""))
    assert (figures(document), codes(document)) == (lossy_figures, {"empty-file"})


def test_a_file_a_direction(lossy, lossy_figures, save):
    paths = [
        save([f for f in lossy if (tcp_of(f).sport == 3260) == target]) for target in (True, False)
    ]
    document = report("analyze", *paths)
    assert (figures(document), document["commands"]["outcomes"]) == (
        lossy_figures,
        {"answered": 311},
    )


def test_other_files_in_a_zip_are_named_and_skipped(lossy, lossy_figures, analyze):
    document = analyze(zipped(b"read me", files.pcap(lossy)))
    assert (figures(document), codes(document)) == (lossy_figures, {"zip-member-skipped"})


def test_custom_blocks_take_frame_numbers_as_in_wireshark(lossy, save):
    parts = list(files.pcapng_parts(lossy[:8]))
    parts.insert(1, files.block(0xBAD, bytes(8)))
    assert [row["frame"] for row in report("pdus", save(b"".join(parts)))] == [5, 7, 9]
