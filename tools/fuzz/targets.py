"""What the fuzzers run. Each target takes bytes, and may raise only the package's own errors."""

import gzip
import struct
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import iscsisync
from iscsisync.capture.frames import SLACK_BYTES, Batch, Frames
from iscsisync.capture.reader import CaptureReader
from iscsisync.dissection.inputs import Input
from iscsisync.packets.decoder import Decoder
from iscsisync.packets.segments import read_options
from iscsisync.subcommands.check import baseline
from iscsisync.subcommands.commands.rows import CommandLister
from iscsisync.subcommands.extract.extractor import Extractor
from iscsisync.subcommands.pdus.rows import PduLister
from tests.support import files, packets
from tests.support.pdus import Session, with_markers
from tests.support.wire import Wire

_LINKS = (1, 0, 101, 113, 276)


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
    link, zeros = (
        np.full(len(parts), _LINKS[sum(data[:1]) % len(_LINKS)]),
        np.zeros(len(parts), np.int64),
    )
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


def whole(data):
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
        assert sum(map(len, CommandLister(source).rows())) == analysis.commands.count
        if analysis.totals.bytes < 1 << 20:
            iscsisync.simulate(path, drop_rate=0.1, trials=1, schemes="all", max_pdu=512)
        Extractor(Path(folder, "out")).run(source)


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
        ] + [gzip.compress(files.pcap(frames[:4]))]
    if target is decoder:
        wrapped = [
            packets.in_vxlan(frames[0]),
            packets.in_gre(packets.tagged(frames[6], 0x8100), 0x10, 0x22EB, bytes(12)),
        ]
        groups = (
            frames[:1],
            wrapped,
            packets.fragments(frames[3], 96, 1),
            packets.fragments(six[3], 96, 1),
        )
        return [b"\0" + b"\xfe\xed".join(frame.data for frame in group) for group in groups]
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
    if target is whole:
        return [
            files.pcap(frames),
            files.pcap(frames[:9] + frames[10:14] + frames[9:]),
            files.pcapng(six[5:]),
        ]
    return [(Path(__file__).parents[2] / "tests/subcommands/baseline-v1.json").read_bytes()]


TARGETS = {target.__name__: target for target in (readers, decoder, framer, whole, baselines)}
