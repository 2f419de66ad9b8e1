"""The built-in workload: a login, then reads or writes of one size at a fixed queue depth."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from iscsisync.common.columns import Array
from iscsisync.iscsi import header as h
from iscsisync.iscsi.header import INITIATOR, NO_DIGESTS, TARGET, Digests
from iscsisync.simulation.parameters import BLOCK_BYTES
from iscsisync.simulation.workload.model import (
    Workload,
    WorkloadPdus,
    feasible_gates,
    gates_for_depth,
)

MAX_PDU_DATA_BYTES = 256 << 10
MAX_BURST_BYTES = (1 << 24) - BLOCK_BYTES
_PATTERN_BYTES = 1 << 14  # short enough for gzip to see it repeat
_LUN, _ISID = 1 << 48, 0x8000_0000_0001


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
        """Return the data bytes of each of one command's PDUs."""
        whole, rest = divmod(self.io_bytes, self.pdu_data_bytes)
        return [self.pdu_data_bytes] * whole + ([rest] if rest else [])

    def workload(self, sender: int) -> Workload:
        parts = np.array(self._parts if sender == self.data_sender else [0], np.int64)
        data = np.append(0, np.tile(parts, self.commands))
        header = np.full(len(data), h.BHS_BYTES + self.digests.header, np.int64)
        sizes = [h.pdu_bytes(part, self.digests) for part in parts.tolist()]
        size = np.append(0, np.tile(sizes, self.commands))
        size[0], header[0] = len(self._login(sender)), h.BHS_BYTES
        rows = np.arange(len(data))
        gates = gates_for_depth((rows > 0) & (rows % len(parts) == 0), self.queue_depth)
        return Workload(WorkloadPdus(size, header, data, feasible_gates(gates, 1)), login_pdus=1)

    def cues(self) -> Array:
        """For each PDU sent against the data, return how many data-side PDUs precede it."""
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
                yield self._pdu(h.RESPONSE, h.FINAL, command, **self._target_numbers(command))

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
        if sender == INITIATOR:
            fields = {"first": h.LOGIN_REQUEST | h.IMMEDIATE, "own_sn": 1}
        else:
            fields = {"first": h.LOGIN_RESPONSE, "expected_sn": 1, "max_cmd_sn": self.queue_depth}
        fields |= {"flags": h.TO_FULL_FEATURE | h.IN_OPERATIONAL_STAGE, "lengths": len(text)}
        header = h.build(b"", session=_ISID << 16, tsih=sender, **fields)
        return header + text.ljust(h.padded(len(text)), b"\0")

    def _command(self, command: int) -> bytes:
        blocks = self.io_bytes // BLOCK_BYTES
        lba, operation = command * blocks, 0x2A if self.writes else 0x28
        if lba + blocks < 1 << 32 and blocks < 1 << 16:
            cdb = struct.pack(">BxIxH", operation, lba, blocks)
        else:
            cdb = struct.pack(">BxQI", operation + 0x60, lba, blocks)
        flags = h.SIMPLE | (h.WRITES if self.writes else h.READS)
        if not self.writes or len(self._parts) == 1:
            flags |= h.FINAL
        data = disk_bytes(command * self.io_bytes, self._parts[0]) if self.writes else b""
        fields = {"lun": _LUN, "transfer_length": self.io_bytes, "own_sn": command + 1}
        fields["expected_sn"] = self._heard(command)
        return self._pdu(h.COMMAND, flags, command, data, cdb, **fields)

    def _heard(self, command: int) -> int:
        """Return the initiator's ExpStatSN while it sends that command."""
        return 1 + max(0, command + 1 - self.queue_depth)

    def _target_numbers(self, command: int) -> dict[str, Any]:
        due = command + 2
        return {"own_sn": command + 1, "expected_sn": due, "max_cmd_sn": due + self.queue_depth}

    def _data(self, command: int) -> Iterator[bytes]:
        first = 1 if self.writes else 0  # a write's first part is immediate data
        for part in range(first, len(self._parts)):
            offset, is_last = part * self.pdu_data_bytes, part == len(self._parts) - 1
            data = disk_bytes(command * self.io_bytes + offset, self._parts[part])
            fields = {"target_tag": h.NO_TAG, "data_sn": part - first, "buffer_offset": offset}
            if self.writes:
                opcode, ending = h.DATA_OUT, h.FINAL
                fields["expected_sn"] = self._heard(command)
            else:
                opcode, ending = h.DATA_IN, h.FINAL | h.HAS_STATUS
                fields |= self._target_numbers(command) | ({} if is_last else {"own_sn": 0})
            yield self._pdu(opcode, ending if is_last else 0, command, data, b"", **fields)

    def _pdu(
        self,
        opcode: int,
        flags: int,
        command: int,
        data: bytes = b"",
        cdb: bytes = b"",
        **fields: int,
    ) -> bytes:
        header = h.build(
            cdb, first=opcode, flags=flags, lengths=len(data), tag=command + 1, **fields
        )
        parts = ((header, self.digests.header), (data, self.digests.data))
        return b"".join(part + h.digest_of(part)[:size] for part, size in parts if part)


@cache
def _pattern() -> bytes:
    return bytes(np.random.PCG64(0).random_raw(_PATTERN_BYTES // 8).astype("<u8").tobytes())


def disk_bytes(offset: int, size: int) -> bytes:
    """Return bytes of the built-in disk, which repeats one random pattern."""
    start = offset % _PATTERN_BYTES
    return (_pattern() * ((start + size) // _PATTERN_BYTES + 1))[start : start + size]
