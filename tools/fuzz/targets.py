"""What the fuzzers run. Each target takes bytes, and may raise only the package's own errors."""

import bz2
import gzip
import lzma
import random
import struct
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import iscsisync
from iscsisync.capture.decode.decoder import Decoder
from iscsisync.capture.decode.segments import read_options
from iscsisync.capture.frames import SLACK_BYTES, Batch, Frames
from iscsisync.capture.reader import CaptureReader
from iscsisync.pipeline.inputs import Input
from iscsisync.workflows.check import baseline
from iscsisync.workflows.extract.extractor import Extractor
from iscsisync.workflows.listings.commands import CommandLister
from iscsisync.workflows.listings.events import EventLister
from iscsisync.workflows.listings.pdus import PduLister
from tests.support import files, packets
from tests.support.pdus import Session, identification, sense, with_markers
from tests.support.wire import Wire

_REFUSALS = ((6, 0x3F0E), (6, 0x2800), (6, 0x2A09), (5, 0x2500), (2, 0x3A00), (6, 0x2900))
_LINKS = (1, 0, 101, 113, 239, 276, 242, 258)
_TASK_PDUS = (  # opcode, and its flags
    (0x01, (0xC1, 0xA1, 0x21, 0x81)),
    (0x02, range(0x81, 0x89)),
    (0x05, (0, 0x80)),
    (0x06, (0x80, 0x82)),
    (0x21, (0x80, 0x82, 0x84)),
    (0x22, (0x80,)),
    (0x25, (0, 0x80, 0x81, 0x83)),
    (0x31, (0x80,)),
    (0x3F, (0x80,)),
)
_OPERATIONS = (0x28, 0x2A, 0x00, 0x12, 0x25, 0x41, 0x42, 0x89)


def readers(data):
    with tempfile.NamedTemporaryFile() as file, suppress(iscsisync.CaptureError):
        file.write(data)
        file.flush()
        for batch in CaptureReader([file.name]):
            frames = batch.frames
            assert (frames.offset + frames.captured_bytes + SLACK_BYTES <= len(batch.buffer)).all()
            assert (frames.captured_bytes <= frames.wire_bytes).all()


def decoder(data):
    """The first byte picks the link type; the frames follow, split at a separator."""
    parts = data[1:].split(b"\xfe\xed")
    sizes = np.array([len(part) for part in parts])
    link = np.full(len(parts), _LINKS[sum(data[:1]) % len(_LINKS)])
    zeros = np.zeros(len(parts), np.int64)
    frames = Frames(
        np.arange(len(parts)),
        zeros,
        link,
        zeros,
        np.cumsum(sizes) - sizes,
        sizes,
        sizes + sum(data[:1]) // 128,
    )
    batch = Batch(np.frombuffer(b"".join(parts) + bytes(SLACK_BYTES), np.uint8), frames)
    buffer, segments = Decoder().decode(batch)
    assert ((segments.captured >= 0) & (segments.captured <= segments.length)).all()
    read_options(buffer, segments)


def framer(data):
    """Two streams, split at a separator; the first four bytes say how they are cut and damaged."""
    flags, size, dropped, late = data[:4].ljust(4, b"\0")
    wire = Wire(handshake=flags & 1)
    for side, stream in enumerate(data[4:].split(b"\xfe\xed")[:2]):
        wire.send(side, stream, 4 * size + 23, urgent=1 if flags & 2 else None)
    frames = [frame for n, frame in enumerate(wire.frames) if n != dropped]
    frames += frames[late : late + 1]
    del frames[late : late + bool(flags & 4)]
    whole(files.pcap(frame.snapped(110 if flags & 8 else 9999) for frame in frames))


def whole(data, simulates=True):
    """A capture through every command, with the accounting's invariants."""
    with tempfile.TemporaryDirectory() as folder, suppress(iscsisync.IscsisyncError):
        path = Path(folder, "capture")
        path.write_bytes(data)
        analysis = iscsisync.analyze(path, schemes="all", marker_interval=64)
        for stream in analysis.streams:
            held = {name: figures.buffered_bytes for name, figures in stream.schemes.items()}
            assert (
                min(
                    stream.missing_bytes,
                    stream.unframed_bytes,
                    stream.schemes["in-order"].direct_bytes,
                )
                >= 0
            )
            assert (
                held["in-order"]
                >= held["length-only"]
                >= max(held["markers"], held["urgent"])
                >= held["ideal"]
            )
        source = Input([str(path)])
        assert sum(map(len, PduLister(source).rows())) == analysis.totals.pdus
        list(EventLister(source).rows())
        assert sum(map(len, CommandLister(source).rows())) == analysis.commands.count
        if simulates and analysis.totals.bytes < 1 << 20:
            iscsisync.simulate(path, drop_rate=0.1, trials=1, schemes="all", max_pdu=512)
        Extractor(Path(folder, "out")).run(source)


def tasks(data):
    """Every eight bytes become one well-framed PDU, on one of a session's two connections."""
    wires = [Wire((port, 3260)).play(Session().login().pdus) for port in (50000, 50001)]
    for at in range(0, min(len(data) - 7, 800), 8):
        kind, flags, code, tag, number, size, offset, how = data[at : at + 8]
        opcode, flag_choices = _TASK_PDUS[kind % len(_TASK_PDUS)]
        payload = (
            bytes([0, 18, 0x70, 0, code & 15]).ljust(256 * (size % 3), b"\1") if size % 3 else b""
        )
        payload *= opcode in (0x01, 0x05, 0x21, 0x25, 0x3F)
        head = struct.pack(
            ">4BI8x5I",
            opcode,
            flag_choices[flags % len(flag_choices)],
            code >> 6,
            code & 2,
            len(payload),
            tag % 4,
            tag // 4 % 4 * (512 if opcode == 0x01 else 1),
            number % 16,
            number // 16,
            0,
        )
        cdb = bytes([_OPERATIONS[code % len(_OPERATIONS)], 0, 0, 0, 0, offset % 4, 0, 0, size % 4])
        rest = struct.pack(">3I", offset // 4 % 4, 256 * (offset % 4), 256 * (size // 3 % 3))
        head = head[:32] + cdb.ljust(16, b"\0") if opcode == 0x01 else head + rest
        wire = wires[how & 1]
        wire.time_ns = max(wire.time_ns for wire in wires)
        wire.send(opcode >> 5, head + payload, after_s=2 if how & 2 else 1e-5)
        if how > 240:
            wire.frames.pop()
    whole(files.pcap(sorted(wires[0].frames + wires[1].frames)), simulates=False)


def volumes(data):
    """Every three bytes become a command and its answer, on one of four paths to two targets."""
    hosts = [Session().login({"TargetName": name}) for name in "aabb"]
    wires = [Wire((50000 + n, 3260), hosts=(2, 2 + n // 2)) for n in range(4)]
    for at in range(0, min(len(data) - 2, 300), 3):
        kind, value, how = data[at : at + 3]
        host, wire, lun = hosts[how % 4], wires[how % 4], how // 4 % 2
        answers = [
            (b"\x12\1\x83\0\x10", identification(bytes([value % 3]) * 8)),
            (b"\x12\0\0\0\x24", bytes([value]).ljust(36, b"\0")),
            (b"\x25", struct.pack(">iI", value % 8 - 1, 512 << (value >> 7))),
            (b"\xa0\0\0\0\0\0\0\0\0\x10", struct.pack(">I4xH6x", value & 24, value % 2)),
            (bytes([0x08, value & 1, 0, value >> 6, 1]), bytes(512)),
            (None, bytes(512)),
        ]
        if kind % 8 < len(answers):
            cdb, answer = answers[kind % 8]
            host.read(value % 8, answer, cdb, lun=lun)
        elif kind % 8 == 6:
            host.write(value % 8, bytes(512), status=None if kind & 8 else 0, lun=lun)
        else:
            tag = host.tag if kind & 8 else host.command(b"\0", lun=lun)
            host.respond(tag, 2, sense(*_REFUSALS[value % len(_REFUSALS)]))
        wire.time_ns = max(wire.time_ns for wire in wires)
        wire.play(host.pdus)
        host.pdus.clear()
    whole(files.pcap(sorted(frame for wire in wires for frame in wire.frames)), simulates=False)


def baselines(data):
    with suppress(baseline.BaselineError):
        baseline.parse(data, "fuzzed")


def seeds(target):
    """Small well-formed inputs to start from."""
    sessions = [
        Session((on, on)).login().reads(2, size=64).write(0, bytes(512), immediate=128)
        for on in (False, True)
    ]
    wire = Wire().play(sessions[0].pdus, mss=200)
    wire.ack(0, 100, sacks=[(200, 300)])
    frames, six = wire.close().frames, Wire(ipv6=True).play(sessions[1].pdus).frames
    if target is readers:
        return [
            write(frames[:4]) for write in (files.pcap, files.pcapng, files.snoop, files.netmon)
        ] + [
            *(
                pack(files.pcap(frames[:4])) * 2
                for pack in (gzip.compress, lzma.compress, bz2.compress)
            ),
            b"listening\n"
            + files.pcap(frames[:2])
            + files.pcapng(frames[:2])
            + b"2 packets dropped by\n",
            files.pcapng(frames[:1]) + files.block(5, struct.pack("<3IHHq", 0, 0, 0, 5, 8, 9)),
            files.netmon(frames[:2], minor=3),
            b"\x02\x21\x4c\x18\x1a\0\0\0\xf0\x09" + files.pcap([]),
        ]
    if target is decoder:
        wrapped = [
            packets.in_vxlan(frames[0]),
            packets.in_udp(frames[0], 6081, b"\1\0\x65\x58" + bytes(8)),
            packets.in_udp(frames[0], 37008, b"\1\0\0\1\0\x0a\1\1\1"),
            packets.patched(frames[3], 23, b"\x33"),
            frames[0].carrying(bytes(12) + b"\x88\x64" + bytes(7) + b"\x21" + frames[0].data[14:]),
            packets.in_gre(packets.tagged(frames[6], 0x8100), 0x10, 0x22EB, bytes(12)),
        ]
        groups = (
            frames[:1],
            wrapped,
            packets.fragments(frames[3], 96, 1),
            packets.fragments(six[3], 96, 1),
        )
        nflog = b"\4" + b"\2\0\0\1\4\0\1\0\0\0\x09\0" + frames[0].data[14:]
        return [
            nflog,
            b"\6" + bytes(40) + frames[0].data[12:14] + bytes(2) + frames[0].data[14:],
            b"\7" + struct.pack("<III", 108, 1, 1).ljust(108, b"\0") + frames[0].data,
            *(b"\0" + b"\xfe\xed".join(frame.data for frame in group) for group in groups),
        ]
    if target is framer:
        agreed = {"IFMarker": "Yes", "IFMarkInt": 16}
        marked = Session().login(agreed, agreed).reads(4, size=128)
        streams = [
            [b"".join(s.sent_by(target)) for target in (False, True)] for s in (*sessions, marked)
        ]
        starts = np.cumsum([0, *map(len, marked.sent_by(True))]).tolist()
        streams[2][1], _ = with_markers(streams[2][1], starts, 64, starts[1])
        return [
            struct.pack("4B", flags, 20, 9, 12) + b"\xfe\xed".join(pair)
            for pair in streams
            for flags in (0, 7)
        ]
    if target in (tasks, volumes):
        return [random.Random(seed).randbytes(400) for seed in range(8)]
    if target is whole:
        return [
            files.pcap(frames),
            files.pcap(frames[:9] + frames[10:14] + frames[9:]),
            files.pcapng(six[5:]),
        ]
    return [(Path(__file__).parents[2] / "tests/workflows/check/baseline-v1.json").read_bytes()]


TARGETS = {
    target.__name__: target
    for target in (readers, decoder, framer, tasks, volumes, whole, baselines)
}
