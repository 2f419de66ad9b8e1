"""Random sessions against a model disk. It shares no code with the package."""

import random
import struct
from collections import deque
from dataclasses import dataclass
from itertools import count

from tests.support.packets import tcp_of
from tests.support.pdus import NO_TAG, Session, cdb10, identification, sense
from tests.support.wire import INITIATOR, TARGET, Wire

BLOCKS, BLOCK = 48, 512


class Disk:
    """Each block's data says where it belongs."""

    def __init__(self, versions, identifier):
        self.versions, self.identifier = versions, identifier
        self.blocks = [self.fresh(lba) for lba in range(BLOCKS)]
        self.held = [{data} for data in self.blocks]

    def fresh(self, lba):
        return f"<block {lba:3} v{next(self.versions):05}>".encode().ljust(32, b".") * 16

    def write(self, lba, data):
        for at in range(0, len(data), BLOCK):
            self.blocks[lba + at // BLOCK] = data[at : at + BLOCK]
            self.held[lba + at // BLOCK].add(data[at : at + BLOCK])


@dataclass
class Command:
    tag: int
    kind: str
    lba: int
    data: bytes
    fate: str  # "good", "refused" or "midway"
    received: int = 0
    asked: int = 0


class Path:
    """An initiator and a target, with the PDUs that are on their way between them."""

    def __init__(self, port, disk, rng):
        self.disk, self.rng = disk, rng
        self.wire, self.mss = Wire((port, 3260)), rng.choice([700, 1460, 9000])
        self.host = Session(first_cmd_sn=rng.choice([1, 0xFFFFFFD8, 0x51A20000])).login()
        self.wire.play(self.host.pdus)
        self.array = Session(first_cmd_sn=self.host.cmd_sn)
        self.array.stat_sn = 1
        self.free_tags = list(range(7, 7 + rng.choice([1, 2, 4])))
        self.flying, self.taken = (deque(), deque()), list(self.wire.sent)
        self.ready, self.commands = [], []
        self.attentions = []  # that the target has yet to report on this path
        self.scans = False  # whether the host asks for the identifier after each
        self.is_scan_due = False

    def steps(self, may_issue):
        steps = [self.issue] * bool(may_issue and self.free_tags) + [self.serve] * bool(self.ready)
        return (
            steps
            + [self.target_reads] * bool(self.flying[0])
            + [self.host_reads] * bool(self.flying[1])
        )

    def send(self, side, command, what):
        data = (self.host, self.array)[side].pdus[-1]
        self.wire.send(side, data, self.mss, ack=self.taken[1 - side])
        self.flying[side].append((len(data), command, what))

    def issue(self):
        if self.is_scan_due:
            return self.inquire()
        rng, disk = self.rng, self.disk
        kind = rng.choice(["read"] * 6 + ["write"] * 8 + ["unmap"])
        lba, blocks = rng.randrange(BLOCKS - 4), rng.randint(1, 4)
        fate = rng.choice(["good"] * 12 + ["refused", "midway"])
        data = b"".join(disk.fresh(lba + index) for index in range(blocks))
        command = Command(self.free_tags.pop(), kind, lba, data, fate)
        self.commands.append(command)
        if kind == "read":
            self.host.command(cdb10(0x28, lba, blocks), len(data), 0xC1, command.tag)
            return self.send(INITIATOR, command, len(data))
        if kind == "unmap":
            listed = struct.pack(">HH4xQI4x", 22, 16, lba, blocks)
            self.host.command(cdb10(0x42, 0, 24), 24, 0xA1, command.tag, data=listed)
            return self.send(INITIATOR, command, len(data))
        immediate = BLOCK * rng.randint(0, blocks)
        command.asked = BLOCK * rng.randint(immediate // BLOCK, blocks)
        flags = 0x21 | 0x80 * (command.asked == immediate)
        self.host.command(
            cdb10(0x2A, lba, blocks), len(data), flags, command.tag, data=data[:immediate]
        )
        self.send(INITIATOR, command, immediate)
        self.data_out(command, immediate, command.asked, NO_TAG)

    def inquire(self):
        self.is_scan_due = False
        command = Command(self.free_tags.pop(), "inquiry", 0, b"", "good")
        self.host.command(b"\x12\1\x83\0\x10", 16, 0xC1, command.tag)
        self.send(INITIATOR, command, 0)

    def look_for_nothing(self, now_ns):
        """The host is idle, and its scan finds that the LUN is not connected."""
        self.wire.time_ns = now_ns
        command = Command(self.free_tags.pop(), "absent", 0, b"", "good")
        self.host.command(b"\x12\0\0\0\x24", 36, 0xC1, command.tag)
        self.send(INITIATOR, command, 0)
        for step in (self.target_reads, self.serve, self.host_reads):
            step()
        self.is_scan_due = self.scans

    def data_out(self, command, start, end, target_tag):
        for at in range(start, end, BLOCK):
            place = struct.pack(">4xII", (at - start) // BLOCK, at)
            part = command.data[at : at + BLOCK]
            flags = 0x80 * (at + BLOCK == end)
            self.host.initiator(
                5, flags, tag=command.tag, transfer=target_tag, tail=place, data=part
            )
            self.send(INITIATOR, command, -BLOCK)

    def target_reads(self):
        size, command, amount = self.flying[INITIATOR].popleft()
        self.taken[INITIATOR] += size
        self.array.cmd_sn = (self.array.cmd_sn + (amount >= 0)) % 2**32
        command.received += abs(amount)
        if command.received >= command.asked:
            self.ready.append(command)

    def serve(self):
        command = self.ready.pop(self.rng.randrange(len(self.ready)))
        array, disk, size = self.array, self.disk, len(command.data)
        if command.kind == "absent":
            array.data_in(command.tag, b"\x3f".ljust(36, b"\0"))
        elif command.kind == "inquiry":
            array.data_in(command.tag, identification(disk.identifier))
        elif self.attentions:
            array.respond(command.tag, 2, sense(6, self.attentions.pop(0)))
            command.fate = "attention"
        elif command.fate == "refused":
            array.respond(command.tag, *self.rng.choice([(0x28,), (2, sense(7, 0x2700))]))
        elif command.received < size:
            wanted = struct.pack(">III", 0, command.received, size - command.received)
            array.target(0x31, 0x80, wanted, counts=False, tag=command.tag, transfer=9)
            start, command.asked = command.received, size
            return self.send(TARGET, command, start)
        elif command.kind == "read" and command.fate == "good":
            for at in range(0, size, BLOCK):
                array.data_in(
                    command.tag, disk.blocks[command.lba + at // BLOCK], at, at + BLOCK == size
                )
                self.send(TARGET, command, "status" if at + BLOCK == size else "data")
            return None
        else:
            done = size if command.fate == "good" else size // 1024 * BLOCK
            if command.kind != "read":
                disk.write(
                    command.lba, command.data[:done] if command.kind == "write" else bytes(done)
                )
            array.respond(command.tag, *((0,) if command.fate == "good" else (2, sense(3, 0x0C00))))
        return self.send(TARGET, command, "status")

    def host_reads(self):
        size, command, what = self.flying[TARGET].popleft()
        self.taken[TARGET] += size
        if what == "status":
            self.host.stat_sn += 1
            self.free_tags.append(command.tag)
            self.is_scan_due |= self.scans and command.fate == "attention"
        elif what == "async":
            self.host.stat_sn += 1
            self.is_scan_due |= self.scans
        elif what != "data":
            self.data_out(command, what, len(command.data), 9)


def change(kind, disks, paths):
    """A LUN is mapped to a new volume, or gets a new medium, or another LUN changes."""
    disk = disks[-1]
    if kind != "other-lun":
        identifier = disk.identifier if kind == "medium" else b"volume%02d" % len(disks)
        disks.append(Disk(disk.versions, identifier))
    for path in paths:
        path.disk = disks[-1]
        if kind == "async":
            said = sense(6, 0x3F0E)
            path.array.target(0x32, 0x80, tag=NO_TAG, data=struct.pack(">H", len(said)) + said)
            path.wire.time_ns = max(path.wire.time_ns for path in paths)
            path.send(TARGET, None, "async")
        elif kind == "away":
            path.look_for_nothing(max(path.wire.time_ns for path in paths))
        else:
            code = {"medium": 0x2800, "inquiry-changed": 0x3F03}.get(kind, 0x3F0E)
            if code not in path.attentions:
                path.attentions.append(code)


def random_capture(seed, commands=60):
    """Its frames, the disk as it is at the end, and the commands."""
    frames, (disk,), issued = changing_capture(seed, commands, kinds=())
    return frames, disk, issued


def changing_capture(seed, commands=90, kinds=("remap", "medium", "other-lun")):
    """The same with every disk that the LUN led to, each as it was left."""
    rng, disks = random.Random(seed), [Disk(count(1), b"volume00")]
    paths = [Path(50000 + number, disks[0], rng) for number in range(rng.choice([1, 1, 2]))]
    now_ns = paths[0].wire.time_ns
    for path in paths if kinds else ():
        path.scans = path.is_scan_due = rng.random() < 0.7
    due = None
    while True:
        if kinds and rng.random() < 0.005:
            due = rng.choice(kinds)
        # A LUN that is away fails its commands, so hosts are told of it only when they are idle.
        if due and (due != "away" or not any(path.steps(False) for path in paths)):
            change(due, disks, paths)
            due, now_ns = None, max(path.wire.time_ns for path in paths)
        may_issue = not due and sum(len(path.commands) for path in paths) < commands
        steps = [(path, step) for path in paths for step in path.steps(may_issue)]
        if not steps:
            break
        path, step = rng.choice(steps)
        path.wire.time_ns = now_ns + 5000
        step()
        now_ns = path.wire.time_ns
    for path in paths:
        path.wire.time_ns = now_ns
        path.wire.ack(INITIATOR)
    frames = sorted(
        (frame for path in paths for frame in path.wire.frames), key=lambda f: f.time_ns
    )
    return frames, disks, [command for path in paths for command in path.commands]


def mirrored(frames, seed, *, drop_rate=0.0):
    """As a poor mirror port records them: one direction early or late, some twice, some never."""
    rng = random.Random(seed)
    skew_ns = rng.choice([0, 15_000, 70_000, -70_000, -400_000])
    settled_ns = frames[0].time_ns + 50_000  # the handshake and the login stay as they are
    recorded = []
    for frame in frames:
        is_late = frame.time_ns > settled_ns and (tcp_of(frame).sport == 3260) == (skew_ns > 0)
        copies = 0 if rng.random() < drop_rate else 1 + (rng.random() < 0.05)
        recorded += [frame._replace(time_ns=frame.time_ns + abs(skew_ns) * is_late)] * copies
    return sorted(recorded, key=lambda frame: frame.time_ns)
