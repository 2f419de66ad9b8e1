"""The draft's two ways of bounding what a lost header costs: smaller PDUs, and equal ones."""

from dataclasses import replace

import numpy as np

from iscsisync.common.columns import Array, expand
from iscsisync.iscsi import header as h
from iscsisync.simulation.workload.model import Workload, WorkloadPdus


def limit_pdus(workload: Workload, max_data_bytes: int) -> Workload:
    """Cut each PDU with more disk data than that; every part gets the header and the digests."""
    pdus = workload.pdus
    owner, part, rebuilt = _parts(workload, -(-pdus.data // max_data_bytes))
    data = np.minimum(pdus.data[owner] - part * max_data_bytes, max_data_bytes)
    around = (pdus.size - h.padded(pdus.data))[owner]
    return replace(rebuilt, pdus=replace(rebuilt.pdus, size=around + h.padded(data), data=data))


def fixed_size(workload: Workload, message_bytes: int) -> Workload:
    """Spread each PDU after the login over messages of one size, each with a header."""
    pdus = workload.pdus
    room = np.maximum(message_bytes - pdus.header, 4)
    after_login = np.arange(len(pdus)) >= workload.login_pdus
    messages = np.where(after_login, -(-(pdus.size - pdus.header) // room), 1)
    owner, _, rebuilt = _parts(workload, messages)
    size = np.where(after_login[owner], message_bytes, pdus.size[owner])
    return replace(rebuilt, pdus=replace(rebuilt.pdus, size=size))


def _parts(workload: Workload, counts: Array) -> tuple[Array, Array, Workload]:
    counts = counts.clip(min=1)
    owner, part = expand(np.zeros(len(counts), np.int64), counts)
    parts_before = np.append(0, np.cumsum(counts))
    pdus: WorkloadPdus = workload.pdus[owner]
    pdus.gate = parts_before[pdus.gate]
    return owner, part, replace(workload, pdus=pdus)
