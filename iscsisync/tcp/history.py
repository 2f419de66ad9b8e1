"""The segments and ACKs that the capture point saw. Each table is sorted by stream, then frame."""

from dataclasses import dataclass, field

import numpy as np

from iscsisync.capture.decode.segments import SACK, Options
from iscsisync.common.columns import Array, Table, changes, expand, following, lookup, records
from iscsisync.tcp.positions import serial_difference, stream_id_of

NO_BOUNDARY = 0xFFFF  # this urgent pointer only says that the boundary is out of reach


class Copies(Table):
    """Segments with data, as captured. `analysis` works out which of them reached the receiver."""

    start: Array
    end: Array
    captured: Array  # how many of its bytes the file holds
    frame: Array
    time_ns: Array
    ack: Array  # this field and the next three come from `Segments`, and identify duplicates
    ip_id: Array
    tsval: Array
    hop: Array
    behind: Array  # an earlier packet had shown that these bytes were sent
    ids_skipped: Array  # the running count of the sender's IP IDs that the capture lacks


class Acks(Table):
    """ACKs that carry new information, stored under the stream that they acknowledge."""

    position: Array
    frame: Array
    time_ns: Array
    insistent: Array  # a duplicate ACK, or one with SACK blocks
    bare: Array  # the ACK came with no data
    window: Array  # as on the wire, not scaled

    @property
    def shut(self) -> Array:
        return np.asarray(self.window == 0)


class Sacks(Table):
    left: Array
    right: Array
    acked: Array  # the cumulative ACK in the same segment
    frame: Array
    is_dsack: Array


class Pointers(Table):
    target: Array  # the sequence number plus the urgent pointer
    frame: Array


@dataclass(eq=False, slots=True)
class SegmentHistory:
    """The data segments, ACKs, SACKs and urgent pointers of some streams."""

    copies: Copies = field(default_factory=Copies.empty)
    acks: Acks = field(default_factory=Acks.empty)
    sacks: Sacks = field(default_factory=Sacks.empty)
    pointers: Pointers = field(default_factory=Pointers.empty)

    def __len__(self) -> int:
        return len(self.copies) + len(self.acks) + len(self.sacks) + len(self.pointers)

    @classmethod
    def concat(cls, parts: list["SegmentHistory"]) -> "SegmentHistory":
        copies = Copies.concat([part.copies for part in parts])
        acks = Acks.concat([part.acks for part in parts])
        sacks = Sacks.concat([part.sacks for part in parts])
        return cls(
            copies.sorted_by(stream_id_of(copies.start)),
            acks.sorted_by(stream_id_of(acks.position)),
            sacks.sorted_by(stream_id_of(sacks.acked)),
            Pointers.concat([part.pointers for part in parts]),
        )


def read_sacks(buffer: Array, options: Options, ack: Array, acked: Array, frame: Array) -> Sacks:
    """Return the SACK blocks. `ack` is each segment's raw ACK number, and `acked` its position."""
    if not len(options):
        return Sacks.empty()
    options = options[(options.kind == SACK) & (acked[options.row] > 0)]
    option, block = expand(np.zeros(len(options), np.int64), options.value_bytes // 8)
    row, at = options.row[option], options.value_at[option] + 8 * block
    left, right = (
        acked[row]
        + serial_difference(records(buffer, edge, np.dtype(">u4")).astype(np.int64), ack[row])
        for edge in (at, at + 4)
    )
    # RFC 2883: a first block that lies below the ACK, or inside the second, reports a duplicate.
    second = np.where(following(~changes(row), False), np.arange(len(row)) + 1, -1)
    inside = (lookup(left, second, 0) <= left) & (right <= lookup(right, second, 0))
    is_dsack = (block == 0) & ((right <= acked[row]) | inside)
    return Sacks(left, right, acked[row], frame[row], is_dsack)[left < right]
