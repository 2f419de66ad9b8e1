"""A made-up session, played onto a wire as it grows."""

from tests.support.pdus import Session, cdb10
from tests.support.wire import INITIATOR, TARGET, Wire

READ = cdb10(0x28, 7, 1)


class Scene:
    """A session that has logged in and read twice. Each PDU is acknowledged at once."""

    def __init__(self, session=None, **how):
        self.session = session or Session().login().reads(2, size=512)
        self.wire, self.played = Wire(**how), 0
        self.play()

    def play(self, after_s=1e-5, acked=True):
        for data in self.session.pdus[self.played :]:
            side = data[0] >> 5 & 1
            self.wire.time_ns += round(after_s * 10**6) * 1000
            self.frame = self.wire.send(side, data)
            if acked:
                self.wire.ack(1 - side)
        self.played = len(self.session.pdus)
        return self

    def read(self):
        tag = self.session.command(READ, 512, 0xC1)
        self.play()
        return tag

    def serve(self, times=1, after_s=1e-5, size=512, **how):
        """Reads that the target answers after that long."""
        for _ in range(times):
            tag = self.session.command(cdb10(0x28, 7, size // 512), size, 0xC1, **how)
            self.play().session.data_in(tag, bytes(size))
            self.play(after_s)
        return self

    def refuse(self, cdb, sense_data, times=1, every_s=1e-5, status=2, **how):
        for _ in range(times):
            tag = self.session.command(cdb, *((512, 0xC1) if cdb[0] else ()), **how)
            self.play(every_s).session.respond(tag, status, sense_data)
            self.play()
        return self

    def lose(self, times=1, for_s=1e-3):
        """Reads of three segments, of which the first is lost before the capture point."""
        for _ in range(times):
            self.session.data_in(self.session.command(cdb10(0x28, 7, 8), 4096, 0xC1), bytes(4096))
            command, answer = self.session.pdus[-2:]
            wire, self.played = self.wire, len(self.session.pdus)
            wire.send(INITIATOR, command)
            start = wire.sent[TARGET]
            wire.send(TARGET, answer)
            wire.frames[-3] = wire.frames[-3]._replace(data=b"")
            wire.ack(INITIATOR, start)
            wire.packet(TARGET, start, answer[:1460], after_s=for_s)
            wire.ack(INITIATOR)
        return self

    def idle(self, for_s):
        self.wire.time_ns += round(for_s * 10**6) * 1000
        return self

    def block(self, for_s):
        """A read whose command is sent again and again, and gets through after that long."""
        tag, wire = self.session.command(READ, 512, 0xC1), self.wire
        start, wait_s = wire.sent[INITIATOR], 0.204
        self.play(acked=False)
        while for_s > 0:
            wire.packet(INITIATOR, start, self.session.pdus[-1], after_s=min(wait_s, for_s))
            for_s, wait_s = (
                (for_s - wait_s, 2 * wait_s)
                if for_s > 3 * wait_s
                else (for_s - wait_s, for_s - wait_s)
            )
        wire.ack(TARGET)
        self.session.data_in(tag, bytes(512))
        return self.play()

    @property
    def seconds(self):
        """How far into its capture it has got."""
        return (self.wire.time_ns - self.wire.frames[0].time_ns) / 1e9

    @property
    def frames(self):
        return [frame for frame in self.wire.frames if frame.data]

    def close(self, after_s):
        self.wire.time_ns += after_s * 10**9
        return self.wire.close().frames


def by_time(*lists):
    return sorted((frame for frames in lists for frame in frames), key=lambda item: item.time_ns)


def again(scene, after_s, port=50001):
    return Scene(ports=(port, 3260), time_ns=scene.wire.time_ns + round(after_s * 1e9))


def sent_in_vain(scene, side, waits_s):
    """Send the session's last PDU, and then again after each of some waits, with no ACK."""
    start = scene.wire.sent[side]
    scene.play(acked=False)
    for wait_s in waits_s:
        scene.wire.packet(side, start, scene.session.pdus[-1], after_s=wait_s)
    return scene


def stuck_write(size, earlier_bytes=512, **how):
    """A write whose first segment is not acknowledged; gives the scene, its offset and bytes."""
    scene = Scene(**how)
    scene.session.write(0, bytes(earlier_bytes))
    scene.play().session.command(cdb10(0x2A, 0, size // 512), size, 0xA1, data=bytes(size))
    start, data = scene.wire.sent[INITIATOR], scene.session.pdus[-1]
    return scene.play(acked=False), start, data[:1460]


def read_with_a_hole(scene, missing):
    """Add a read of 16 KiB with no ACK, less a slice of its segments; return its offset and PDU."""
    scene.session.data_in(scene.session.command(cdb10(0x28, 7, 32), 16384, 0xC1), bytes(16384))
    wire, (command, answer) = scene.wire, scene.session.pdus[-2:]
    wire.send(INITIATOR, command)
    start = wire.sent[TARGET]
    first = wire.send(TARGET, answer) - 1
    del wire.frames[first + missing.start : first + missing.stop]
    return start, answer
