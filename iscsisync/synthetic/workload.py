"""The built-in workload: a login, then reads or writes of one size at a fixed queue depth."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from google_crc32c import value as crc32c

from iscsisync.base.columns import Array
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import INITIATOR, NO_DIGESTS, TARGET, Digests
from iscsisync.simulation.workload import Workload, WorkloadPdus, feasible_gates, gates_for_depth

BLOCK_BYTES = 512
MAX_PDU_DATA_BYTES = 256 << 10
MAX_BURST_BYTES = (1 << 24) - BLOCK_BYTES
_PATTERN_BYTES = 1 << 14  # short enough for gzip to see it repeat
_HEADER = struct.Struct(">BBBBI8sIIII16s")
_LUN = bytes([0, 1, 0, 0, 0, 0, 0, 0])
_SIMPLE_TASK, _LOGIN_DONE = 0x01, 0x87


@dataclass(frozen=True)
class BuiltInWorkload:
    writes: bool
    io_bytes: int
    commands: int
    queue_depth: int
    pdu_data_bytes: int = MAX_PDU_DATA_BYTES
    marker_interval: int | None = None  # negotiated at the login
    digests: Digests = NO_DIGESTS

    @property
    def data_sender(self) -> int:
        return INITIATOR if self.writes else TARGET

    @cached_property
    def _parts(self) -> list[int]:
        """The data bytes of one command's PDUs."""
        whole, rest = divmod(self.io_bytes, self.pdu_data_bytes)
        return [self.pdu_data_bytes] * whole + [rest] * bool(rest)

    def workload(self, sender: int) -> Workload:
        parts = np.array(self._parts if sender == self.data_sender else [0], np.int64)
        data = np.append(0, np.tile(parts, self.commands))
        header = np.full(len(data), h.BHS_BYTES + self.digests.header, np.int64)
        size = header + data + self.digests.data * (data > 0)
        size[0], header[0] = len(self._login(sender)), h.BHS_BYTES
        rows = np.arange(len(data))
        gates = gates_for_depth((rows > 0) & (rows % len(parts) == 0), self.queue_depth)
        return Workload(WorkloadPdus(size, header, data, feasible_gates(gates, 1)), login_pdus=1)

    def cues(self) -> Array:
        """For each PDU that flows against the data, how many of the data's PDUs come before it."""
        command = np.arange(self.commands)
        done = command + 1 if self.writes else (command + 1 - self.queue_depth).clip(min=0)
        return np.append(int(self.writes), 1 + done * len(self._parts))

    def pdus(self, sender: int) -> Iterator[bytes]:
        yield self._login(sender)
        for command in range(self.commands):
            if sender == INITIATOR:
                yield self._command(command)
            if sender == self.data_sender:
                yield from self._data(command)
            elif sender == TARGET:
                yield self._pdu(h.RESPONSE, h.FINAL, command, 0, self._target_numbers(command))

    def _login(self, sender: int) -> bytes:
        keys: dict[str, object] = {"TargetPortalGroupTag": 1}
        if sender == INITIATOR:
            keys = {
                "InitiatorName": "iqn.2026-01.test.example:initiator",
                "TargetName": "iqn.2026-01.test.example:disk1",
                "SessionType": "Normal",
            }
        burst = min(max(self.io_bytes, 1 << 16), MAX_BURST_BYTES)
        keys |= {
            "HeaderDigest": "CRC32C" if self.digests.header else "None",
            "DataDigest": "CRC32C" if self.digests.data else "None",
            "InitialR2T": "No",
            "ImmediateData": "Yes",
            "FirstBurstLength": burst,
            "MaxBurstLength": burst,
            "MaxRecvDataSegmentLength": self.pdu_data_bytes,
        }
        if self.marker_interval:
            words = self.marker_interval // 4
            keys |= {"OFMarker": "Yes", "IFMarker": "Yes", "OFMarkInt": words, "IFMarkInt": words}
        text = "".join(f"{key}={value}\0" for key, value in keys.items()).encode()
        session = b"\x80\0\0\0\0\x01\0" + bytes([sender])
        if sender == INITIATOR:
            fields = (h.LOGIN_REQUEST | h.IMMEDIATE, 1, 0, b"")
        else:
            fields = (h.LOGIN_RESPONSE, 0, 1, self.queue_depth.to_bytes(4))
        opcode, own, expected, tail = fields
        header = _HEADER.pack(
            opcode, _LOGIN_DONE, 0, 0, len(text), session, 0, 0, own, expected, tail
        )
        return header + text + bytes(-len(text) % 4)

    def _command(self, command: int) -> bytes:
        blocks = self.io_bytes // BLOCK_BYTES
        lba, operation = command * blocks, 0x2A if self.writes else 0x28
        if lba + blocks < 1 << 32 and blocks < 1 << 16:
            cdb = struct.pack(">BxIxH", operation, lba, blocks)
        else:
            cdb = struct.pack(">BxQI", operation + 0x60, lba, blocks)
        flags = _SIMPLE_TASK | (h.WRITES if self.writes else h.READS)
        flags |= h.FINAL * (not self.writes or len(self._parts) == 1)
        data = disk_bytes(command * self.io_bytes, self._parts[0]) if self.writes else b""
        return self._pdu(
            h.COMMAND, flags, command, self.io_bytes, (command + 1, self._heard(command), cdb), data
        )

    def _heard(self, command: int) -> int:
        """The initiator's ExpStatSN while it sends that command."""
        return 1 + max(0, command + 1 - self.queue_depth)

    def _target_numbers(self, command: int, tail: bytes = b"") -> tuple[int, int, bytes]:
        return command + 1, command + 2, (command + 2 + self.queue_depth).to_bytes(4) + tail

    def _data(self, command: int) -> Iterator[bytes]:
        for part in range(self.writes, len(self._parts)):  # a write's first part is immediate data
            offset, last = part * self.pdu_data_bytes, part == len(self._parts) - 1
            data = disk_bytes(command * self.io_bytes + offset, self._parts[part])
            place = struct.pack(">II", part - self.writes, offset)
            if self.writes:
                numbers = (0, self._heard(command), bytes(4) + place)
                yield self._pdu(h.DATA_OUT, h.FINAL * last, command, h.NO_TAG, numbers, data)
            else:
                stat_sn, *rest = self._target_numbers(command, place)
                numbers = (stat_sn * last, *rest)  # type: ignore[assignment]
                yield self._pdu(
                    h.DATA_IN, (h.FINAL | h.HAS_STATUS) * last, command, h.NO_TAG, numbers, data
                )

    def _pdu(
        self,
        opcode: int,
        flags: int,
        command: int,
        transfer: int,
        numbers: tuple[int, int, bytes],
        data: bytes = b"",
    ) -> bytes:
        lun = _LUN if opcode == h.COMMAND else b""
        header = _HEADER.pack(opcode, flags, 0, 0, len(data), lun, command + 1, transfer, *numbers)
        parts = ((header, self.digests.header), (data, self.digests.data))
        return b"".join(
            part + crc32c(part).to_bytes(4, "little")[:size] if size else part
            for part, size in parts
            if part
        )


@cache
def _pattern() -> bytes:
    return bytes(np.random.PCG64(0).random_raw(_PATTERN_BYTES // 8).astype("<u8").tobytes())


def disk_bytes(offset: int, size: int) -> bytes:
    """The built-in disk holds one random pattern over and over."""
    start = offset % _PATTERN_BYTES
    return (_pattern() * ((start + size) // _PATTERN_BYTES + 1))[start : start + size]
