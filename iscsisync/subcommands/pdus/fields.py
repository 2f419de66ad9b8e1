"""The fields of each PDU's header. One that its opcode lacks, or the capture, is None."""

from typing import Any

import numpy as np

from iscsisync.base.columns import Array
from iscsisync.framing.log import Pdus
from iscsisync.iscsi import header as h
from iscsisync.report.rows import Row
from iscsisync.scsi.cdb import lun_number
from iscsisync.scsi.commands import statuses_of

HEADER_FIELDS = (
    *("flags", "lun", "status", "cmd_sn", "exp_stat_sn", "stat_sn", "exp_cmd_sn", "max_cmd_sn"),
    *("data_sn", "buffer_offset"),
)
_FLAGS = [f"0x{flags:02x}" for flags in range(256)]
_WITH_LUN = h.opcode_table(h.COMMAND, h.TASK_REQUEST, h.R2T, h.ASYNC)
_WITH_LUN_BESIDE_A_TAG = h.opcode_table(h.DATA_OUT, h.NOP_OUT, h.NOP_IN)
_WITHOUT_CMD_SN = h.opcode_table(h.DATA_OUT, h.SNACK)
_IN_A_SEQUENCE = h.opcode_table(h.DATA_IN, h.DATA_OUT, h.R2T)
_VENDORS = h.opcode_table(*h.VENDOR_OPCODES)
_LABELS = {
    "lun": "LUN ",
    "status": "",
    "cmd_sn": "CmdSN ",
    "stat_sn": "StatSN ",
    "data_sn": "DataSN ",
    "buffer_offset": "offset ",
    "exp_stat_sn": "ExpStatSN ",
    "exp_cmd_sn": "ExpCmdSN ",
    "max_cmd_sn": "MaxCmdSN ",
}
_ACKNOWLEDGING = ("exp_stat_sn", "exp_cmd_sn", "max_cmd_sn")


def header_columns(pdus: Pdus) -> list[list[Any]]:
    """Return a column for each of `HEADER_FIELDS`."""
    fields, opcode, has_status = pdus.fields, pdus.opcode, pdus.has_status
    initiators, targets = (
        ~pdus.from_target & ~_VENDORS[opcode],
        pdus.from_target & ~_VENDORS[opcode],
    )

    def column(field: str, has_it: Array) -> list[Any]:
        values = fields[field].astype(object)
        values[~(has_it & pdus.shows(field))] = None
        return list(values.tolist())

    has_lun = _WITH_LUN[opcode] | _WITH_LUN_BESIDE_A_TAG[opcode] & (
        fields["target_tag"] != h.NO_TAG
    )
    statuses = statuses_of(fields, np.full(len(pdus), None), has_status)
    return [
        [_FLAGS[flags] for flags in fields["flags"].tolist()],
        [lun and lun_number(lun) for lun in column("lun", has_lun)],
        [status and status.name for status in statuses],
        column("own_sn", initiators & ~_WITHOUT_CMD_SN[opcode]),
        column("expected_sn", initiators),
        column("own_sn", targets & (has_status | (opcode != h.DATA_IN))),
        column("expected_sn", targets),
        column("max_cmd_sn", targets),
        column("data_sn", _IN_A_SEQUENCE[opcode]),
        column("buffer_offset", _IN_A_SEQUENCE[opcode]),
    ]


def fields_in_words(row: Row) -> list[str]:
    """Return those that matter for its kind. Data goes by its place alone."""
    is_data = row["data_sn"] is not None and row["status"] is None
    return [
        f"{label}{row[name]}"
        for name, label in _LABELS.items()
        if row[name] is not None and not (is_data and name in _ACKNOWLEDGING)
    ]
