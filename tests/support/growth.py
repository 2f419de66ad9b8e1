"""Made-up captures that hold one thing many times, to show that work grows in step with them.

Each function takes how many times, and returns the frames of each of its files.
"""

import random
import struct

from tests.support.files import pcap
from tests.support.packets import with_host
from tests.support.pdus import Session, cdb10, sense
from tests.support.scenes import READ, Scene, by_time
from tests.support.wire import INITIATOR, TARGET, Wire

_DEPTH = 8


def _queued(commands, answer, tags=None, is_write=False):
    """Return a wire with eight commands to a packet, and their answers back to back."""
    session = Session().login()
    wire = Wire().play(session.pdus)
    cdb = cdb10(0x2A if is_write else 0x28, 7, 8)
    for first in range(0, commands, _DEPTH):
        session.pdus.clear()
        waiting = [
            session.command(cdb, 4096, 0x21 if is_write else 0xC1, tags and 1 + number % tags)
            for number in range(first, first + _DEPTH)
        ]
        for tag in waiting * is_write:
            session.initiator(5, 0x80, tag=tag, transfer=2**32 - 1, data=bytes(4096))
        for tag in waiting:
            answer(session, tag)
        wire.send(INITIATOR, b"".join(session.sent_by(False)))
        wire.send(TARGET, b"".join(session.sent_by(True)))
    return wire


def _serve(session, tag):
    session.data_in(tag, bytes(4096))


def snapped(commands):
    return [[frame.snapped(128) for frame in _queued(commands, _serve).frames]]


def snapped_with_reused_tags(commands):
    return [[frame.snapped(128) for frame in _queued(commands, _serve, tags=16).frames]]


def snapped_writes(commands):
    wire = _queued(commands, Session.respond, tags=16, is_write=True)
    return [[frame.snapped(128) for frame in wire.frames]]


def missed_packets(commands):
    rng = random.Random(1)
    frames = _queued(commands, _serve, tags=16).frames
    return [frames[:9] + [frame for frame in frames[9:] if rng.random() > 0.1]]


def failing(commands):
    wire = _queued(commands, lambda session, tag: session.respond(tag, 2, sense(3, 0x1100)))
    return [wire.frames]


def unanswered(commands):
    wire = _queued(commands, lambda session, tag: None)
    wire.ack(TARGET)
    wire.ack(TARGET, after_s=10)
    return [wire.frames]


def ring(files):
    frames = _queued(files * 4 * _DEPTH, _serve).frames
    size = -(-len(frames) // files)
    return [frames[at : at + size] for at in range(0, len(frames), size)]


def pieces(files):
    """These are the files of a ring, under names that do not show it."""
    return ring(files)


def _hosts(number):
    return [
        Scene(ports=(10_000 + index, 3260), hosts=(2 + index % 250, 2), time_ns=10**18 + index)
        for index in range(number)
    ]


def file_for_each_host(files):
    return [scene.serve(8).frames for scene in _hosts(files)]


def outages(number):
    """Each connection is cut off for three seconds, and then a new login replaces it."""
    frames, time_ns = [], 10**18
    for index in range(number):
        scene = Scene(ports=(10_000 + index, 3260), time_ns=time_ns).serve(2)
        wire, start = scene.wire, scene.wire.sent[INITIATOR]
        scene.session.command(READ, 512, 0xC1)
        scene.play(acked=False)
        for wait_s in (0.204, 0.408, 0.816, 1.632):
            wire.packet(INITIATOR, start, scene.session.pdus[-1], after_s=wait_s)
        frames += scene.frames
        time_ns = wire.time_ns + 10**9
    return [frames]


def outages_of_one_connection(number):
    scene = Scene()
    for _ in range(number):
        scene.block(3).serve(4, after_s=1e-3).idle(40).serve(4)
    return [scene.frames]


def hosts_cut_off(number):
    return [by_time(*(scene.block(3).serve(2).frames for scene in _hosts(number)))]


def refused_logins(number):
    wires = (
        Wire(ports=(10_000 + index, 3260), time_ns=10**18 + index * 10**9)
        for index in range(number)
    )
    return [[f for wire in wires for f in wire.play(Session().login(status=2).pdus).close().frames]]


def clones(number):
    """Hosts with one name, whose logins each end the session of the one before."""
    frames = []
    for index in range(number):
        scene = Scene(time_ns=10**18 + index * 10**9)
        scene.wire.reset(TARGET, after_s=1)
        frames += [with_host(frame, index) for frame in scene.frames]
    return [by_time(frames)]


def losses(number):
    scene = Scene()
    for _ in range(number):
        scene.serve(2).lose(for_s=0.21)
    return [scene.frames]


def slow_answers(number):
    scene = Scene()
    for _ in range(number):
        scene.serve(4).serve(after_s=6).idle(40)
    return [scene.frames]


def _managed(scene, function):
    session = scene.session
    tag = scene.read()
    session.tag += 1
    own = {"tag": session.tag, "own": session.cmd_sn, "lun": 1}
    tail = struct.pack(">I", session.cmd_sn - 1)
    session.initiator(0x42, 0x80 | function, transfer=tag, tail=tail, **own)
    scene.play(after_s=6)
    session.target(0x22, 0x80, tag=session.tag)
    return scene.play().serve(2)


def aborts(number, function=1):
    scene = Scene()
    for _ in range(number):
        _managed(scene, function)
    return [scene.frames]


def resets(number):
    return aborts(number, function=5)


def hosts_that_abort(number):
    return [by_time(*(_managed(scene, 1).frames for scene in _hosts(number)))]


def failing_luns(number):
    scene = Scene()
    for lun in range(number):
        scene.serve(lun=lun).refuse(READ, sense(3, 0x1100), lun=lun)
    return [scene.frames]


def write_files(folder, make, number):
    """Write a capture's files into a new folder, and return their paths."""
    folder.mkdir(parents=True)
    name = "trace.pcap{}" if make is ring else "file-{}.pcap"
    files = {folder / name.format(index): frames for index, frames in enumerate(make(number))}
    for path, frames in files.items():
        path.write_bytes(pcap(frames))
    return list(files)


GROWING = {  # each with a number that takes about a second
    snapped: 2000,
    snapped_with_reused_tags: 2000,
    snapped_writes: 2000,
    missed_packets: 2000,
    failing: 2000,
    unanswered: 1000,
    ring: 50,
    pieces: 50,
    file_for_each_host: 20,
    outages: 200,
    outages_of_one_connection: 200,
    hosts_cut_off: 200,
    refused_logins: 200,
    clones: 200,
    losses: 1000,
    slow_answers: 200,
    aborts: 200,
    resets: 200,
    hosts_that_abort: 200,
    failing_luns: 200,
}
