"""Full-size bad input, under a cap on memory and time: python -m tools.benchmark.bad_input

Prints the table of docs/limits.md, and fails if a case crashes, hangs or runs out of memory.
"""

import resource
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from itertools import chain, repeat
from pathlib import Path

from tabulate import tabulate

from tests.support.files import pcap, pcap_parts
from tests.support.packets import fragments, patched, with_host
from tests.support.pdus import Session
from tests.support.wire import INITIATOR, TARGET, Wire

ADDRESS_SPACE_BYTES, SECONDS = 1 << 30, 120
MILLION = 1_000_000
PDUS = Session().login().reads(1, size=8192).pdus


def _drained(wire):
    yield from wire.frames
    wire.frames[:] = []


def _sequence_jump():
    wire = Wire().play(PDUS)
    wire.sent[TARGET] += 1 << 31
    return wire.play(PDUS[3:]).frames


def _syns():
    syn = Wire().frames[0]
    return (with_host(syn, n) for n in range(MILLION))


def _connections():
    frames = Wire().play(PDUS[:2]).frames
    for n in range(MILLION // 5):
        yield from (with_host(frame, n) for frame in frames)


def _hole_never_filled():
    wire = Wire().play(PDUS)
    hole = wire.sent[TARGET]
    wire.sent[TARGET] += len(PDUS[3])
    for _ in range(120_000):
        wire.send(TARGET, PDUS[3])
        wire.ack(INITIATOR, hole)
        yield from _drained(wire)


def _reversed_bytes():
    wire, data = Wire().play(PDUS), PDUS[3] * 122
    for at in reversed(range(MILLION)):
        wire.packet(TARGET, wire.sent[TARGET] + at, data[at : at + 1])
        yield from _drained(wire)


def _one_segment_again_and_again():
    wire = Wire().play(PDUS)
    for n in range(MILLION):
        wire.packet(TARGET, wire.sent[TARGET] + 100 + n % 50, bytes(60))
        yield from _drained(wire)


def _unfinished_fragments():
    first = next(fragments(Wire().play(PDUS).frames[-2], 1000, 1))
    return (patched(first, 26, struct.pack(">I", n)) for n in range(MILLION // 5))


def _headers_everywhere():
    """Plausible headers that all lead astray, so that the search never ends."""
    wire = Wire(handshake=False)
    for _ in range(100):
        wire.send(TARGET, (PDUS[3][:48] + b"\xee" * 4) * 2000)
    return wire.frames


def _compressed_zeros(head):
    packer = zlib.compressobj(1, wbits=31)
    member = b"".join(map(packer.compress, repeat(bytes(1 << 20), 256))) + packer.flush()
    return chain([zlib.compress(head, wbits=31)], repeat(member, 64))


CASES = {
    "a record that claims 2 GB": lambda: [
        pcap(Wire().play(PDUS).frames),
        struct.pack("<4I", 1, 1, 1 << 31, 1 << 31),
    ],
    "a sequence jump of 2 GB": lambda: pcap_parts(_sequence_jump()),
    "a million SYNs": lambda: pcap_parts(_syns()),
    "200,000 connections": lambda: pcap_parts(_connections()),
    "1 GB behind a hole that is never filled": lambda: pcap_parts(_hole_never_filled()),
    "a million one-byte segments in reverse": lambda: pcap_parts(_reversed_bytes()),
    "a million overlapping copies": lambda: pcap_parts(_one_segment_again_and_again()),
    "200,000 unfinished fragments": lambda: pcap_parts(_unfinished_fragments()),
    "10 MB of headers that lead nowhere": lambda: pcap_parts(_headers_everywhere()),
    "16 GiB of zeros, gzipped": lambda: _compressed_zeros(b""),
    "the same after a pcap header": lambda: _compressed_zeros(pcap([])),
}


def _cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE_BYTES, ADDRESS_SPACE_BYTES))


def attempt(name, folder):
    path, peak = folder / "capture", folder / "peak"
    with path.open("wb") as file:
        file.writelines(CASES[name]())
    command = [
        "/usr/bin/time",
        "-f",
        "%M",
        "-o",
        peak,
        "timeout",
        str(SECONDS),
        sys.executable,
        "-m",
        "iscsisync",
    ]
    began = time.perf_counter()
    result = subprocess.run(
        [*command, "analyze", path], capture_output=True, text=True, preexec_fn=_cap_memory
    )
    seconds, megabytes = time.perf_counter() - began, int(peak.read_text().split()[-1]) * 1024 / 1e6
    if result.returncode not in (0, 2, 3) or "out of memory" in result.stderr:
        sys.exit(f"{name}: exit {result.returncode}\n{result.stderr}")
    codes = [
        f"`{line.rpartition('[')[2][:-1]}`"
        for line in result.stderr.splitlines()
        if line.startswith("warning")
    ]
    return name, result.returncode, f"{seconds:.1f} s", f"{megabytes:.0f} MB", ", ".join(codes)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            attempt(name, Path(scratch))
            for name in CASES
            if all(word in name for word in sys.argv[1:])
        ]
    print(tabulate(rows, ("input", "exit", "time", "memory", "warnings"), "github"))
