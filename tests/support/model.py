"""Random sessions against a model disk. It shares no code with the package."""

import random
import struct
from collections import deque
from dataclasses import dataclass

from tests.support.packets import tcp_of
from tests.support.pdus import NO_TAG, Session, cdb10, sense
from tests.support.wire import INITIATOR, TARGET, Wire

BLOCKS, BLOCK = 48, 512


class Disk:
    """Each block's data says where it belongs."""

    def __init__(self):
        self.versions = 0
        self.blocks = [self.fresh(lba) for lba in range(BLOCKS)]
        self.held = [{data} for data in self.blocks]

    def fresh(self, lba):
        self.versions += 1
        return f"<block {lba:3} v{self.versions:05}>".encode().ljust(32, b".") * 16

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

    def __init__(self, port, disk, chance):
        self.disk, self.chance = disk, chance
        self.wire, self.mss = Wire((port, 3260)), chance.choice([700, 1460, 9000])
        self.host = Session(first_cmd_sn=chance.choice([1, 0xFFFFFFD8, 0x51A20000])).login()
        self.wire.play(self.host.pdus)
        self.array = Session(first_cmd_sn=self.host.cmd_sn)
        self.array.stat_sn = 1
        self.free_tags = list(range(7, 7 + chance.choice([1, 2, 4])))
        self.flying, self.taken = (deque(), deque()), list(self.wire.sent)
        self.ready, self.commands = [], []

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
        chance, disk = self.chance, self.disk
        kind = chance.choice(["read"] * 6 + ["write"] * 8 + ["unmap"])
        lba, blocks = chance.randrange(BLOCKS - 4), chance.randint(1, 4)
        fate = chance.choice(["good"] * 12 + ["refused", "midway"])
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
        immediate = BLOCK * chance.randint(0, blocks)
        command.asked = BLOCK * chance.randint(immediate // BLOCK, blocks)
        flags = 0x21 | 0x80 * (command.asked == immediate)
        self.host.command(
            cdb10(0x2A, lba, blocks), len(data), flags, command.tag, data=data[:immediate]
        )
        self.send(INITIATOR, command, immediate)
        self.data_out(command, immediate, command.asked, NO_TAG)

    def data_out(self, command, start, end, target_tag):
        for at in range(start, end, BLOCK):
            place, part = (
                struct.pack(">4xII", (at - start) // BLOCK, at),
                command.data[at : at + BLOCK],
            )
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
        command = self.ready.pop(self.chance.randrange(len(self.ready)))
        array, disk, size = self.array, self.disk, len(command.data)
        if command.fate == "refused":
            array.respond(command.tag, *self.chance.choice([(0x28,), (2, sense(7, 0x2700))]))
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
        elif what != "data":
            self.data_out(command, what, len(command.data), 9)


def random_capture(seed, commands=60):
    """Its frames, the disk as it is at the end, and the commands."""
    chance, disk = random.Random(seed), Disk()
    paths = [Path(50000 + number, disk, chance) for number in range(chance.choice([1, 1, 2]))]
    now_ns = paths[0].wire.time_ns
    while True:
        may_issue = sum(len(path.commands) for path in paths) < commands
        steps = [(path, step) for path in paths for step in path.steps(may_issue)]
        if not steps:
            break
        path, step = chance.choice(steps)
        path.wire.time_ns = now_ns + 5000
        step()
        now_ns = path.wire.time_ns
    for path in paths:
        path.wire.time_ns = now_ns
        path.wire.ack(INITIATOR)
    frames = sorted(
        (frame for path in paths for frame in path.wire.frames), key=lambda f: f.time_ns
    )
    return frames, disk, [command for path in paths for command in path.commands]


def mirrored(frames, seed, *, drop_rate=0.0):
    """As a poor mirror port records them: one direction early or late, some twice, some never."""
    chance = random.Random(seed)
    skew_ns = chance.choice([0, 15_000, 70_000, -70_000, -400_000])
    settled_ns = frames[0].time_ns + 50_000  # the handshake and the login stay as they are
    recorded = []
    for frame in frames:
        is_late = frame.time_ns > settled_ns and (tcp_of(frame).sport == 3260) == (skew_ns > 0)
        copies = 0 if chance.random() < drop_rate else 1 + (chance.random() < 0.05)
        recorded += [frame._replace(time_ns=frame.time_ns + abs(skew_ns) * is_late)] * copies
    return sorted(recorded, key=lambda frame: frame.time_ns)
