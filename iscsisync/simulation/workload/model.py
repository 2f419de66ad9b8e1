"""A workload: what a sender has to send, and what each PDU must wait for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from iscsisync.common.columns import Array, Table, changes, expand, lookup, previous, running_max
from iscsisync.common.trace import PduSpans, StreamSize
from iscsisync.iscsi import header as h
from iscsisync.placement.scheme import StreamLayout


class WorkloadPdus(Table):
    """One row per PDU, in the order sent."""

    size: Array
    header: Array  # the header's size in bytes
    data: Array  # bytes of disk data, which can be split; 0 for any other PDU
    gate: Array  # the PDU can be sent once the receiver has this many PDUs in order


@dataclass
class Workload:
    pdus: WorkloadPdus
    login_pdus: int
    inspected_bytes: int = 0  # this field and the next are as in `StreamSize`
    escapes: int = 0

    @cached_property
    def edges(self) -> Array:
        """Return each PDU's start, and then the stream's end."""
        return np.append(0, np.cumsum(self.pdus.size))

    @cached_property
    def spans(self) -> PduSpans:
        start, end = self.edges[:-1], self.edges[1:]
        return PduSpans(
            start, np.minimum(start + self.pdus.header, end), end, np.ones(len(end), bool)
        )

    @cached_property
    def size(self) -> StreamSize:
        total, login_end = int(self.edges[-1]), int(self.edges[self.login_pdus])
        return StreamSize(
            total, len(self.pdus), login_end, None, self.inspected_bytes, self.escapes
        )

    @cached_property
    def releases(self) -> tuple[list[int], list[int]]:
        """Return two lists of offsets.

        Once the receiver has the bytes up to an offset in the first, the sender may send up to the
        matching offset in the second.
        """
        first = np.flatnonzero(changes(self.pdus.gate))
        return self.edges[self.pdus.gate[first]].tolist(), self.edges[
            np.append(first[1:], len(self.pdus))
        ].tolist()

    @cached_property
    def layout(self) -> StreamLayout:
        return StreamLayout(self.edges.tolist(), self.spans.body.tolist(), self.size.login_end)

    def head(self, byte_count: int) -> "Workload":
        """Return the workload of the PDUs that begin within the first `byte_count` bytes."""
        count = int(np.searchsorted(self.edges, byte_count))
        return (
            self
            if count >= len(self.pdus)
            else Workload(self.pdus[:count], min(count, self.login_pdus))
        )

    def between(self, start: int, end: int) -> "Workload":
        """Return the workload from offset `start`, with the PDUs that begin before `end`.

        Its first PDU is what is left of the one that holds `start`.
        """
        first, stop = np.searchsorted(self.edges, (start + 1, min(end, self.size.bytes))).tolist()
        pdus = self.pdus[first - 1 : max(first, stop)]
        size = pdus.size.copy()
        size[0] = self.edges[first] - start
        return Workload(replace(pdus, size=size, gate=(pdus.gate - (first - 1)).clip(min=0)), 0)

    def repeated(self, times: int) -> "Workload":
        """Return the workload repeated `times` times, with each pass waiting for the one before."""
        passes = [
            replace(self.pdus, gate=self.pdus.gate + n * len(self.pdus)) for n in range(times)
        ]
        return Workload(WorkloadPdus.concat(passes), self.login_pdus)

    def looped(self, times: int) -> "Workload":
        """Return the workload repeated `times` times, with no pause and no login."""
        pdus = self.pdus[min(self.login_pdus, len(self.pdus) - 1) :]
        rows = np.arange(len(self.pdus) - len(pdus), len(self.pdus))
        ahead = rows - pdus.gate  # how many PDUs before each one may still be on their way
        first_batch = pdus.gate == pdus.gate[0]
        ahead[first_batch] = ahead[first_batch].max()
        gates = (np.arange(times * len(pdus)) - np.tile(ahead, times)).clip(min=0)
        pdus = pdus[np.tile(np.arange(len(pdus)), times)]
        return Workload(replace(pdus, gate=running_max(gates)), 0)

    def in_flight_at(self, offset: int) -> int:
        """Return how many bytes may be in flight when the PDU that holds this offset is sent."""
        row = np.searchsorted(self.edges, offset, "right") - 1
        return int(self.edges[row + 1] - self.edges[self.pdus.gate[row]])

    @cached_property
    def most_in_flight(self) -> int:
        return int(np.max(self.edges[1:] - self.edges[self.pdus.gate]))


def gates_for_depth(completes: Array, queue_depth: int) -> Array:
    """Return each PDU's gate for a queue depth. `completes` marks each command's last PDU."""
    command = np.cumsum(previous(completes, False))
    return lookup(np.flatnonzero(completes) + 1, (command - queue_depth).clip(min=-1), 0)


def feasible_gates(gates: Array, login_pdus: int) -> Array:
    """Return the gates, changed so that the login goes one PDU at a time and nothing deadlocks."""
    rows = np.arange(len(gates))
    return running_max(np.where(rows <= login_pdus, rows, np.minimum(gates, rows)))


def limit_pdus(workload: Workload, max_data_bytes: int) -> Workload:
    """Split each PDU with more disk data than the maximum. Each part gets a header and digests."""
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
