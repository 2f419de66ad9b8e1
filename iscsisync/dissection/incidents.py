"""PDUs that a forensic reader wants pointed out."""

import numpy as np

from iscsisync.base.columns import Array, changes, previous
from iscsisync.framing.log import Pdus, Verdict
from iscsisync.iscsi import header as h
from iscsisync.tcp.positions import slot_of

_ABORTING_FUNCTIONS = (1, 2, 4, 5, 6, 7)  # abort task and task set, clear task set, the resets


def incidents(pdus: Pdus) -> dict[str, Array]:
    """A mask of the PDUs, by kind of finding."""
    fields, opcode = pdus.fields, pdus.opcode
    in_session = np.isin(opcode, (h.NOP_IN, h.RESPONSE, h.DATA_IN, h.R2T))
    shut = in_session & pdus.shows(36) & (fields["expected_sn"] - fields["max_cmd_sn"] == 1)
    return {
        "command-window-shut": shut & (changes(slot_of(pdus.start)) | ~previous(shut, False)),
        "failed-login": (opcode == h.LOGIN_RESPONSE) & (fields["status_class"] > 1),
        "login-redirect": (opcode == h.LOGIN_RESPONSE) & (fields["status_class"] == 1),
        "reject": opcode == h.REJECT,
        "abort": (opcode == h.TASK_REQUEST) & np.isin(fields["flags"] & 0x7F, _ABORTING_FUNCTIONS),
        "check-condition": pdus.has_status & (fields["status"] == h.CHECK_CONDITION),
        "bad-data-digest": pdus.data_digest == Verdict.BAD,
    }
