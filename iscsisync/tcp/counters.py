"""The counters of all live streams, as columns indexed by stream ID."""

from dataclasses import dataclass, fields
from typing import Generic, TypeVar

import numpy as np

from iscsisync.common.columns import NEVER, Array

Value = TypeVar("Value", int, Array)
_LEAST_EARLY_ACKS = 5  # fewer early ACKs can be chance
_OWN_STACK_NS = 25_000  # the capturing host's TCP answers this quickly; a remote one seldom does


@dataclass(eq=False, slots=True)
class _Counters(Generic[Value]):
    shift: Value  # as in `Stream`
    highest: Value
    acked: Value  # 0 until an ACK is seen
    final: Value  # the bytes before this position have been handed on
    segments: Value  # segments with data, without capture duplicates
    duplicate_segments: Value
    retransmitted_segments: Value  # retransmissions of bytes that the capture has already shown
    filling_segments: Value  # first seen after later data: lost or overtaken before the capture
    inferred_segments: Value  # first seen in order, but lost or overtaken after it
    late_bytes: Value  # bytes in the filling and inferred segments
    reordered_segments: Value  # filling and inferred segments that were overtaken, not lost
    wire_segments: Value  # first transmissions on the wire, before offload joined them
    snapped_bytes: Value  # bytes of first transmissions that the snap length cut off
    largest_segment: Value
    largest_window: Value  # offered to this stream, unscaled
    quickest_ack_ns: Value  # plus 1; 0 until there is a sample
    quickest_prompt_ack_ns: Value  # the same, for ACKs that waited for no timer and no response
    last_ack_ns: Value  # when the receiver was last heard
    last_advance_ns: Value  # when the receiver last acknowledged new bytes
    largest_acked: Value  # the longest segment known to have arrived
    last_sent_ns: Value  # this field and the next describe the last segment that is final
    last_ids_skipped: Value
    ip_id: Value  # the latest packet's IP ID plus 1
    ids_skipped: Value
    id_steps: Value  # pairs of consecutive packets
    odd_id_steps: Value  # pairs whose IP IDs were not consecutive
    quiet_ns: Value  # the total length of the pauses in which no IP ID was skipped
    quiet_pauses: Value
    noisy_pauses: Value  # pauses that skipped more IP IDs than a timer explains
    hidden_silences: Value  # silences across bytes that the capture lacks
    bare_acks: Value  # batches in which the receiver sent an ACK with no data
    early_acks: Value  # ACKs that were recorded before the data that they acknowledge
    early_ns: Value  # the total lead of the early ACKs
    stray_sacks: Value  # SACK blocks for this stream that lie far from any of its bytes
    bad_checksums: Value  # this field and the next count only segments that were sent twice
    good_checksums: Value
    mss: Value  # the smaller MSS of the two SYNs; 0 if unknown
    full_bytes: Value  # the data in a full segment on the wire; 0 if unknown
    window_shift: Value  # the scale of the windows offered to this stream, plus 1; 0 if unknown
    first_large: Value  # the position of the first large segment that arrived in order

    @property
    def skew_ns(self) -> Array:
        """Return by how much each stream is recorded later than the ACKs for it, or 0."""
        is_habit = self.early_acks >= np.maximum(_LEAST_EARLY_ACKS, self.segments // 100)
        # An ACK leads by the skew less the time that the receiver took, so this leaves room.
        return np.where(is_habit, 2 * self.early_ns // np.maximum(1, self.early_acks), 0)


StreamCounters = _Counters[int]  # one stream's final values
_NAMES = [field.name for field in fields(_Counters)]


class Counters(_Counters[Array]):
    def __init__(self) -> None:
        self._use(np.zeros((len(_NAMES), 64), np.int64))

    def __len__(self) -> int:
        return int(self._columns.shape[1])

    @property
    def counts_ids(self) -> Array:
        """Return whether each stream's packets have sequential IP IDs, as on Linux."""
        return np.asarray((self.id_steps >= 8) & (5 * self.odd_id_steps <= self.id_steps))

    @property
    def trip_ns(self) -> Array:
        """Return the quickest time from the capture point to each receiver and back, or 0."""
        return np.where(self.skew_ns > 0, 0, (self.quickest_ack_ns - 1).clip(min=0))

    @property
    def round_trip_ns(self) -> Array:
        """Return each stream's round-trip time: the sum of `trip_ns` over both directions."""
        return np.asarray(self.trip_ns.reshape(-1, 2).sum(axis=1).repeat(2))

    @property
    def is_at_receiver(self) -> Array:
        """Return whether the capture was taken at each stream's receiver, with no path between."""
        own_ns = self.quickest_ack_ns
        peers_ns = own_ns.reshape(-1, 2)[:, ::-1].ravel()
        is_near = (own_ns > 0) & (own_ns <= _OWN_STACK_NS) & (2 * own_ns <= peers_ns)
        return np.asarray(is_near & (self.blur_ns(0) == 0))

    def blur_ns(self, tick_ns: int) -> Array:
        """Return the possible error in the time between two packets of each stream's connection."""
        return np.asarray(tick_ns + self.skew_ns.reshape(-1, 2).max(axis=1).repeat(2))

    @property
    def knows_trip(self) -> Array:
        """Return whether `trip_ns` is pure path delay. An ACK that carries data may have waited."""
        prompt_ns = self.quickest_prompt_ack_ns
        return np.asarray((prompt_ns > 0) & (prompt_ns <= 2 * self.quickest_ack_ns + 10**6))

    def ensure(self, stream_ids: int) -> None:
        if stream_ids > len(self):
            self._use(np.pad(self._columns, ((0, 0), (0, max(stream_ids, len(self))))))

    def take(self, stream_ids: list[int]) -> list[StreamCounters]:
        """Return the final counters of some streams, and reset them for reuse."""
        taken = [_Counters(*row) for row in self._columns[:, stream_ids].T.tolist()]
        self._columns[:, stream_ids] = 0
        return taken

    def _use(self, columns: Array) -> None:
        self._columns = columns
        for name, column in zip(_NAMES, columns, strict=True):
            setattr(self, name, column)


def add_to(column: Array, stream_ids: Array, amounts: Array | int = 1) -> None:
    np.add.at(column, stream_ids, amounts)


def raise_to(column: Array, stream_ids: Array, values: Array) -> None:
    np.maximum.at(column, stream_ids, values.astype(np.int64, copy=False))


def lower_to(column: Array, stream_ids: Array, samples_ns: Array) -> None:
    """Update a column of minimums. It stores each minimum plus 1, so that 0 means no sample."""
    column[stream_ids[column[stream_ids] == 0]] = NEVER
    np.minimum.at(column, stream_ids, samples_ns + 1)
