"""Take each end's share of a command's time from the capture there. The rest is the path's."""

import numpy as np

from iscsisync.capture.decode.segments import hashed
from iscsisync.common import limits
from iscsisync.common.columns import Array, Table, distinct, lookup
from iscsisync.diagnosis.latency.waits import Waits
from iscsisync.iscsi import header as h
from iscsisync.pipeline.capture_points import CapturePoints
from iscsisync.pipeline.dissector import Chunk
from iscsisync.scsi.commands import Commands
from iscsisync.scsi.hosts import endpoints


class _SecondCommands(Table):
    """Commands as the second capture point saw them."""

    key: Array
    loss: Array
    own: Array  # the time of the end that the second point is nearer to
    unproven: Array
    unknown: Array
    end: Array


class SecondTimes:
    def __init__(self, capture_points: CapturePoints) -> None:
        self._capture_points, self._seen = capture_points, _SecondCommands.empty()

    def add(self, commands: Commands, waits: Waits, chunk: Chunk) -> None:
        """Keep the second point's commands until the main point reaches them."""
        key, end = self._identify(commands, chunk)
        own = np.where(end == h.TARGET, waits.array, waits.host)
        # The second point may not be at its end, so only what it proves by itself is proven.
        new = _SecondCommands(
            key, waits.loss, own, np.minimum(waits.unproven, own), waits.unknown, end
        )
        self._seen = _SecondCommands.concat([self._seen, new[end >= 0]])[-limits.OPEN_TASK_PDUS :]

    def joined(self, commands: Commands, waits: Waits, chunk: Chunk) -> Waits:
        """Return the main point's waits, amended by what the second point saw."""
        key, order = self._identify(commands, chunk)[0], np.argsort(self._seen.key)
        at = lookup(order, np.searchsorted(self._seen.key[order], key), -1)
        rows = np.flatnonzero((at >= 0) & (lookup(self._seen.key, at, 0) == key))
        there, here, total = self._seen[at[rows]], waits[rows], commands.total_ns[rows]
        self._seen = self._seen[np.delete(np.arange(len(self._seen)), at[rows])]

        at_array = there.end == h.TARGET
        far = np.where(at_array, here.array, here.host)
        near = np.where(at_array, here.host, here.array)
        # Where the second point cannot tell, the main point's figure for that end stands.
        far = np.minimum(far.clip(there.own, there.own + there.unknown), total - near)
        loss = np.minimum(np.maximum(here.loss, there.loss), total - near - far)
        unknown = np.minimum(np.minimum(here.unknown, there.unknown), total - near - far - loss)
        joined = waits[np.arange(len(waits))]
        joined.array[rows] = np.where(at_array, far, near)
        joined.host[rows] = np.where(at_array, near, far)
        joined.loss[rows], joined.unknown[rows] = loss, unknown
        joined.path[rows] = total - near - far - loss - unknown
        joined.unproven[rows] = np.minimum(
            here.unproven, there.unproven + (far - there.own).clip(min=0)
        )
        return joined

    def _identify(self, commands: Commands, chunk: Chunk) -> tuple[Array, Array]:
        """Return each command's key, which both capture points share, and the second point's end.

        That end is the initiator or the target, or -1 for a connection with only one capture point.
        """
        connection, end = np.full((2, len(chunk.watermark)), -1)
        for stream_id in distinct(commands.stream_id).tolist():
            ends = endpoints(chunk.connection_at(stream_id))
            pair = self._capture_points.pair_of(ends)
            connection[stream_id], end[stream_id] = hash(ends), pair.end if pair else -1
        key = hashed(
            connection[commands.stream_id], commands.fields["tag"], commands.fields["own_sn"]
        )
        return key.view(np.int64), end[commands.stream_id]
