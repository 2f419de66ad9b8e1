"""Undo the constant that a firewall adds to a connection's sequence numbers."""

from dataclasses import replace

import numpy as np

from iscsisync.capture.decode.segments import SYN, Segments, hashed
from iscsisync.common import limits
from iscsisync.common.addresses import Endpoint
from iscsisync.common.columns import Array, each, groups
from iscsisync.tcp.endpoints import endpoints_of, flow_keys
from iscsisync.tcp.positions import SEQUENCE_SPACE

Flow = tuple[Endpoint, Endpoint]  # the source and the destination
_SAME_SYN_NS = 5 * 10**9  # SYNs that two points saw further apart belong to different connections


class SequenceShifts:
    """How far each flow's sequence numbers at a capture point are ahead of the better point's."""

    def __init__(self) -> None:
        self._shifts: dict[tuple[Flow, int], int] = {}  # by flow and point
        self._syns: dict[Flow, dict[int, tuple[int, int]]] = {}  # by point: the number and the time

    def of(self, src: Endpoint, dst: Endpoint, point: int) -> int:
        return self._shifts.get(((src, dst), point), 0)

    def learn(self, flow: Flow, point: int, shift: int) -> None:
        if shift % SEQUENCE_SPACE:
            self._shifts[flow, point] = shift % SEQUENCE_SPACE
        else:
            self._shifts.pop((flow, point), None)

    def learn_from_syns(
        self, segments: Segments, point: Array, better: set[tuple[int, int]]
    ) -> None:
        """Learn the shifts of new connections from their SYNs.

        `better` has pairs of capture points, in which the first is preferred to the second.
        """
        rows = np.flatnonzero(segments.flags & SYN)
        if len(self._syns) > limits.IDLE_FLOWS:
            self._syns.clear()
        flows = map(endpoints_of, flow_keys(segments, rows))
        for flow, (index, seq, time_ns) in zip(
            flows, each(point[rows], segments.seq[rows], segments.time_ns[rows]), strict=True
        ):
            seen = self._syns.setdefault(flow, {})
            seen[index] = seq, time_ns
            for main, second in better:
                if {main, second} <= seen.keys() and abs(
                    seen[main][1] - seen[second][1]
                ) < _SAME_SYN_NS:
                    self.learn(flow, second, seen[second][0] - seen[main][0])

    def undone(self, segments: Segments, point: Array) -> Segments:
        """Return the segments with the better point's numbers. Shifted ones lose their SACKs."""
        if not (self._shifts and len(segments)):
            return segments
        first, group = groups(hashed(*segments.addresses.T, segments.ports), point)
        flows = zip(
            map(endpoints_of, flow_keys(segments, first)), point[first].tolist(), strict=True
        )
        shifts = [
            (self.of(src, dst, index), self.of(dst, src, index)) for (src, dst), index in flows
        ]
        own, peers = np.array(shifts, np.uint32)[group].T
        keeps_options = (peers == 0) | (segments.flags & SYN > 0)
        return replace(
            segments,
            seq=segments.seq - own,
            ack=segments.ack - peers,
            option_bytes=segments.option_bytes * keeps_options,
        )
