"""Build PDUs from RFC 7143, without the package's help."""

import random
import struct

from google_crc32c import value as crc32c

NO_TAG = 0xFFFFFFFF
FIRST_CMD_SN = 0x51A20000


def pdu(
    opcode,
    flags,
    *,
    tag=0,
    transfer=0,
    own=0,
    expected=0,
    tail=b"",
    data=b"",
    ahs=b"",
    status=0,
    response=0,
    lun=0,
    digests=(False, False),
):
    header = struct.pack(
        ">BBBBIH6xIIII16s",
        opcode,
        flags,
        response,
        status,
        len(ahs) // 4 << 24 | len(data),
        lun,
        tag,
        transfer,
        own,
        expected,
        tail,
    )
    parts = [header + ahs, data + bytes(-len(data) % 4)]
    return b"".join(
        part + struct.pack("<I", crc32c(part)) * on
        for part, on in zip(parts, digests, strict=True)
        if part
    )


def login_text(keys):
    return "".join(f"{key}={value}\0" for key, value in keys.items()).encode()


def with_markers(stream, starts, interval, login_bytes):
    """RFC 3720 appendix A, a slot at a time. Gives the wire's bytes, and the markers' places."""
    wire, places, offset = bytearray(), [], 0
    slot = interval
    while slot < login_bytes:
        slot += interval + 8
    while offset + slot - len(wire) < len(stream):
        step = slot - len(wire)
        wire += stream[offset : offset + step]
        offset += step
        places.append(len(wire))
        pointer = min(start for start in [*starts, len(stream)] if start >= offset) - offset
        wire += struct.pack(">II", pointer, pointer)
        slot += interval + 8
    return bytes(wire + stream[offset:]), places


class Session:
    """Both sides' PDUs in the order sent, with their numbers kept straight."""

    def __init__(self, digests=(False, False), first_cmd_sn=FIRST_CMD_SN, first_tag=0x7A000000):
        self.digests = digests
        self.cmd_sn, self.stat_sn, self.tag = first_cmd_sn, 0, first_tag
        self.pdus = []

    def sent_by(self, target):
        return [data for data in self.pdus if bool(data[0] & 0x20) == target]

    def login(self, offered=None, answered=None, status=0):
        names = ("HeaderDigest", "DataDigest")
        digests = {
            name: "CRC32C" if on else "None" for name, on in zip(names, self.digests, strict=True)
        }
        offer = {
            "InitiatorName": "iqn.2026-01.test.example:host",
            "TargetName": "iqn.2026-01.test.example:disk",
        }
        self.pdus.append(
            pdu(
                0x43,
                0x87,
                tag=self.tag,
                own=self.cmd_sn,
                data=login_text(offer | digests | (offered or {})),
            )
        )
        tail = struct.pack(">IB", self.cmd_sn + 31, status)
        text = login_text(digests | (answered or {}))
        self.pdus.append(
            pdu(0x23, 0x87 * (not status), tag=self.tag, expected=self.cmd_sn, tail=tail, data=text)
        )
        self.stat_sn += 1
        return self

    def initiator(self, opcode, flags, **fields):
        self.pdus.append(
            pdu(opcode, flags, **{"expected": self.stat_sn, "digests": self.digests, **fields})
        )

    def target(self, opcode, flags, tail=b"", window=32, counts=True, **fields):
        tail = struct.pack(">I", (self.cmd_sn + window - 1) % 2**32) + tail
        numbers = {"own": self.stat_sn * (counts or opcode == 0x31), "expected": self.cmd_sn}
        self.pdus.append(pdu(opcode, flags, tail=tail, digests=self.digests, **numbers, **fields))
        self.stat_sn += counts

    def command(self, cdb, length=0, flags=0x81, tag=None, lun=1, **fields):
        self.tag = self.tag + 1 if tag is None else tag
        self.initiator(
            1, flags, tag=self.tag, transfer=length, own=self.cmd_sn, tail=cdb, lun=lun, **fields
        )
        self.cmd_sn = (self.cmd_sn + 1) % 2**32
        return self.tag

    def respond(self, tag, status=0, sense=b"", **fields):
        data = struct.pack(">H", len(sense)) + sense if sense else b""
        self.target(0x21, 0x80, tag=tag, status=status, data=data, **fields)

    def data_in(self, tag, data, offset=0, last=True):
        self.target(
            0x25,
            0x81 * last,
            struct.pack(">II", 0, offset),
            counts=last,
            tag=tag,
            transfer=NO_TAG,
            data=data,
        )

    def read(self, lba, data, cdb=None, **how):
        self.data_in(
            self.command(cdb or cdb10(0x28, lba, len(data) // 512), len(data), 0xC1, **how), data
        )
        return self

    def write(self, lba, data, immediate=None, status=0, cdb=None, **how):
        """What is not immediate goes half unsolicited, and half after an R2T."""
        immediate = len(data) if immediate is None else immediate
        cdb = cdb or cdb10(0x2A, lba, len(data) // 512)
        tag = self.command(
            cdb, len(data), 0x21 | 0x80 * (immediate == len(data)), data=data[:immediate], **how
        )
        middle = (immediate + len(data)) // 8 * 4
        if immediate < len(data):
            self.initiator(
                5,
                0x80,
                tag=tag,
                transfer=NO_TAG,
                tail=struct.pack(">8xI", immediate),
                data=data[immediate:middle],
            )
            self.target(
                0x31,
                0x80,
                struct.pack(">III", 0, middle, len(data) - middle),
                counts=False,
                tag=tag,
                transfer=9,
            )
            self.initiator(
                5, 0x80, tag=tag, transfer=9, tail=struct.pack(">8xI", middle), data=data[middle:]
            )
        if status is not None:
            self.respond(tag, status)
        return self

    def reads(self, count, size=4096, seed=0):
        rng = random.Random(seed)
        for index in range(count):
            self.read(index * size // 512, rng.randbytes(size))
        return self


def cdb10(operation, lba, blocks):
    return struct.pack(">BxIxH", operation, lba, blocks)


def sense(key, code=0, deferred=False):
    return struct.pack(">BxB4xB4xH4x", 0x70 + deferred, key, 10, code)


def identification(naa):
    """VPD page 0x83, with one identifier of 8 bytes."""
    return struct.pack(">xBHBBxB", 0x83, 12, 1, 3, 8) + naa
