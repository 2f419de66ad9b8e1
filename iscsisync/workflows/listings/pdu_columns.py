"""The columns of `pdus`. A field that the opcode or the capture lacks is None."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from iscsisync.common.columns import Array
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import DigestCheck
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.pipeline.timestamps import TimedPdus
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.commands import statuses_of
from iscsisync.tcp.positions import stream_id_of
from iscsisync.tcp.stream import Stream

_FLAGS = [f"0x{flags:02x}" for flags in range(256)]
_WITH_LUN = h.opcode_table(h.COMMAND, h.TASK_REQUEST, h.R2T, h.ASYNC)
_WITH_LUN_BESIDE_A_TAG = h.opcode_table(h.DATA_OUT, h.NOP_OUT, h.NOP_IN)
_WITHOUT_CMD_SN = h.opcode_table(h.DATA_OUT, h.SNACK)
_IN_A_SEQUENCE = h.opcode_table(h.DATA_IN, h.DATA_OUT, h.R2T)
_VENDORS = h.opcode_table(*h.VENDOR_OPCODES)
_CHECKS = [None if check == DigestCheck.NONE else check.name.lower() for check in DigestCheck]
_FOUND_BY = [way.name.lower() for way in FoundBy]
_OPCODES = [f"0x{opcode:02x}" for opcode in range(h.OPCODE_BITS + 1)]


class PduBatch:
    """Some PDUs, with the values that several columns need."""

    def __init__(self, pdus: TimedPdus, stream_at: Callable[[int], Stream]) -> None:
        self.pdus = pdus
        self.opcode = pdus.opcode
        self.stream_ids = stream_id_of(pdus.start).tolist()
        self._streams = {stream_id: stream_at(stream_id) for stream_id in set(self.stream_ids)}
        self.initiators = ~pdus.from_target & ~_VENDORS[self.opcode]
        self.targets = pdus.from_target & ~_VENDORS[self.opcode]

    def field(self, name: str, has_field: Array | bool = True) -> list[Any]:
        """Return a header field, with None where the opcode or the capture lacks it."""
        values = self.pdus.fields[name].astype(object)
        values[~(has_field & self.pdus.shows(name))] = None
        return list(values.tolist())

    def endpoints(self, end: str) -> list[str]:
        names = {
            stream_id: str(getattr(stream, end)) for stream_id, stream in self._streams.items()
        }
        return [names[stream_id] for stream_id in self.stream_ids]

    def tcp_seqs(self) -> list[int]:
        starts = zip(self.pdus.wire_start.tolist(), self.stream_ids, strict=True)
        return [
            start + (self._streams[stream_id].shift or 0) & 0xFFFF_FFFF
            for start, stream_id in starts
        ]

    def luns(self) -> list[int | None]:
        has_tag = self.pdus.fields["target_tag"] != h.NO_TAG
        has_lun = _WITH_LUN[self.opcode] | _WITH_LUN_BESIDE_A_TAG[self.opcode] & has_tag
        return [lun and lun_number(lun) for lun in self.field("lun", has_lun)]

    def statuses(self) -> list[str | None]:
        pdus = self.pdus
        statuses = statuses_of(pdus.fields, np.full(len(pdus), None), pdus.has_status)
        return [status.name if status else None for status in statuses]


def _named(names: Sequence[str | None] | Mapping[int, str], codes: Array) -> list[str | None]:
    return [names[code] for code in codes.tolist()]


PDU_COLUMNS: dict[str, Callable[[PduBatch], list[Any]]] = {
    "frame": lambda batch: batch.pdus.frame.tolist(),
    "last_frame": lambda batch: batch.pdus.last_frame.tolist(),
    "time": lambda batch: [time_ns / 10**9 for time_ns in batch.pdus.time_ns.tolist()],
    "src": lambda batch: batch.endpoints("src"),
    "dst": lambda batch: batch.endpoints("dst"),
    "tcp_seq": PduBatch.tcp_seqs,
    "opcode": lambda batch: _named(_OPCODES, batch.opcode),
    "name": lambda batch: _named(h.NAMES, batch.opcode),
    "task_tag": lambda batch: [
        tag if tag is None else f"0x{tag:08x}" for tag in batch.field("tag")
    ],
    "length": lambda batch: (batch.pdus.end - batch.pdus.start).tolist(),
    "data_length": lambda batch: batch.pdus.data_length.tolist(),
    "header_digest": lambda batch: _named(_CHECKS, batch.pdus.header_digest),
    "data_digest": lambda batch: _named(_CHECKS, batch.pdus.data_digest),
    "header_complete": lambda batch: (batch.pdus.unseen == 0).tolist(),
    "found_by": lambda batch: _named(_FOUND_BY, batch.pdus.found_by),
    "flags": lambda batch: _named(_FLAGS, batch.pdus.fields["flags"]),
    "lun": PduBatch.luns,
    "status": PduBatch.statuses,
    "cmd_sn": lambda batch: batch.field(
        "own_sn", batch.initiators & ~_WITHOUT_CMD_SN[batch.opcode]
    ),
    "exp_stat_sn": lambda batch: batch.field("expected_sn", batch.initiators),
    "stat_sn": lambda batch: batch.field(
        "own_sn", batch.targets & (batch.pdus.has_status | (batch.opcode != h.DATA_IN))
    ),
    "exp_cmd_sn": lambda batch: batch.field("expected_sn", batch.targets),
    "max_cmd_sn": lambda batch: batch.field("max_cmd_sn", batch.targets),
    "data_sn": lambda batch: batch.field("data_sn", _IN_A_SEQUENCE[batch.opcode]),
    "buffer_offset": lambda batch: batch.field("buffer_offset", _IN_A_SEQUENCE[batch.opcode]),
}
