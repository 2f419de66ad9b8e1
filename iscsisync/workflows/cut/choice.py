"""Choose the packets to write: their connections and their time."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from iscsisync.capture.decode.segments import Segments
from iscsisync.common.addresses import Endpoint
from iscsisync.common.columns import Array, groups
from iscsisync.common.spans import Span
from iscsisync.pipeline.records import ConnectionRecord
from iscsisync.tcp.endpoints import ConnectionFilter, endpoints_of, flow_keys
from iscsisync.workflows.cut.first_pass import FirstPass


class PacketChoice:
    def __init__(
        self,
        first_pass: FirstPass,
        selection: ConnectionFilter,
        span: Span,
        hosts: Collection[int] | None,
    ) -> None:
        """`hosts` are addresses, which narrow the selection further."""
        self.span, self._selection, self._hosts = span, selection, hosts
        # For each connection's endpoints: the first and last frame of each login that is kept.
        self._logins: defaultdict[frozenset[Endpoint], list[tuple[int, int]]] = defaultdict(list)
        for record, (login_end, last_ns) in first_pass.lives.items():
            own = self._logins[frozenset(record.endpoints)]
            if login_end and (last_ns >= span.since_ns or not record.closed):
                own.append((_first_frame(record), login_end))

    def has(self, first: Endpoint, other: Endpoint) -> bool:
        """Return whether a connection is iSCSI, or an attempt at it, and chosen."""
        if self._hosts and not (first.address in self._hosts or other.address in self._hosts):
            return False
        is_expected = self._selection.chooses(first, other) and self._selection.expects_iscsi(
            first, other
        )
        return is_expected or frozenset((first, other)) in self._logins

    def of(self, segments: Segments) -> Array:
        """Return a mask of the segments to write."""
        first, flow = groups(segments.connection_hash())
        ends = list(map(endpoints_of, flow_keys(segments, first)))
        is_chosen = np.array([self.has(*pair) for pair in ends], bool)[flow]
        is_due = self.span.holds(segments.time_ns)
        early = np.flatnonzero(is_chosen & (segments.time_ns < self.span.since_ns))
        if len(early):
            low, high = segments.frame[early[[0, -1]]].tolist()
            for number, pair in enumerate(ends):
                for begin, end in self._logins.get(frozenset(pair), ()):
                    if begin <= high and low <= end:
                        rows = early[
                            slice(*np.searchsorted(segments.frame[early], (begin, end + 1)))
                        ]
                        is_due[rows[flow[rows] == number]] = True
        return np.asarray(is_chosen & is_due)


def _first_frame(record: ConnectionRecord) -> int:
    stream = record.streams[0]
    return min([record.first_frame, *(syn.frame for syn in (stream.syn, stream.peer_syn) if syn)])
