"""Decide which PDUs are surely real, and not PDUs that a disk stores and a read returned."""

import numpy as np

from iscsisync.common.columns import Array, changes, each, following, latest_row
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import Pdus
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.tcp.positions import stream_id_of

_NEAR = 1024  # the two directions' CmdSN and StatSN differ by at most a command window
_Numbers = tuple[int, int]  # a CmdSN and a StatSN


class Confirmation:
    def __init__(self) -> None:
        # Both are keyed by stream ID.
        self._unbroken: dict[int, bool] = {}
        self._latest: dict[int, _Numbers] = {}

    def of(self, pdus: Pdus) -> Array:
        """Return a mask of the PDUs that the stream's start or the other direction confirms."""
        if not len(pdus):
            return np.zeros(0, bool)
        return np.asarray(self._follow_the_start(pdus) | self._fit_the_other_direction(pdus))

    def forget(self, stream_id: int) -> None:
        self._unbroken.pop(stream_id, None)
        self._latest.pop(stream_id, None)

    def _follow_the_start(self, pdus: Pdus) -> Array:
        """Return a mask of the PDUs to which the lengths lead from their connection's start."""
        stream_id = stream_id_of(pdus.start)
        is_first, by_length = changes(stream_id), pdus.found_by == FoundBy.LENGTH
        is_start = pdus.found_by == FoundBy.START
        rows = np.flatnonzero(is_first & by_length)
        is_start[rows] = [self._unbroken.get(stream, False) for stream in stream_id[rows].tolist()]
        unbroken = is_start[latest_row(is_first | ~by_length)]
        is_last = following(is_first, True)
        self._unbroken.update(each(stream_id[is_last], unbroken[is_last]))
        return np.asarray(unbroken)

    def _fit_the_other_direction(self, pdus: Pdus) -> Array:
        """Return a mask of the PDUs whose CmdSN and StatSN the other direction also uses."""
        is_data = np.isin(pdus.opcode, (h.DATA_IN, h.DATA_OUT, h.SNACK)) & ~pdus.has_status
        rows = np.flatnonzero(~is_data & pdus.shows("expected_sn"))
        stream_id, from_target = stream_id_of(pdus.start[rows]), pdus.from_target[rows]
        own, expected = (
            pdus.fields[name][rows].astype(np.int64) for name in ("own_sn", "expected_sn")
        )
        cmd_sn, stat_sn = np.where(from_target, expected, own), np.where(from_target, own, expected)

        earlier = np.array([(key, *pair) for key, pair in self._latest.items()], np.int64)
        known = np.concatenate([earlier.reshape(-1, 3), np.stack([stream_id, cmd_sn, stat_sn], 1)])
        keys = known[:, 0] << 33 | known[:, 1]
        order = np.argsort(keys)
        wanted, fits = (stream_id ^ 1) << 33 | cmd_sn, np.zeros(len(pdus), bool)
        above = np.searchsorted(keys[order], wanted)
        for neighbour in (above - 1, above):
            other = order[neighbour.clip(0, len(order) - 1)]
            fits[rows] |= (abs(keys[other] - wanted) < _NEAR) & (
                abs(known[other, 2] - stat_sn) < _NEAR
            )
        last = following(changes(stream_id), True)
        self._latest |= {
            key: (cmd, stat)
            for key, cmd, stat in each(stream_id[last], cmd_sn[last], stat_sn[last])
        }
        return fits
