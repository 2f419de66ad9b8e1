"""Decide when each connection that has lost sync is searched for PDU boundaries."""

from collections.abc import Iterable, Iterator

from iscsisync.common import limits
from iscsisync.iscsi.framing.connection import ConnectionFramer
from iscsisync.iscsi.framing.resync.sole_chain import sole_chains
from iscsisync.iscsi.framing.synchroniser import Synchroniser
from iscsisync.tcp.flows import Connection, Flows
from iscsisync.tcp.payload import ByteSpan
from iscsisync.tcp.positions import stream_id_of

# A search waits for enough bytes, but only until this much more of the capture has been read.
_TIMEOUT_BYTES, _TIMEOUT_BYTES_PER_CONNECTION = 32 << 20, 64 << 10
_TIMEOUT_NS = 5 * 10**9
_GROUP_BYTES = 2 << 20  # streams are scanned together, as many as fit into the processor's cache


class SearchSchedule:
    """The connections that wait for a search, each identified by its first stream ID."""

    def __init__(self) -> None:
        self._requested: set[int] = set()
        self._waiting: dict[int, tuple[int, int]] = {}  # bytes read and time, when the wait began
        self._read_bytes = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def request(self, stream_id: int) -> None:
        self._requested.add(stream_id)

    def forget(self, stream_id: int) -> None:
        self._requested.discard(stream_id)
        self._waiting.pop(stream_id, None)

    def run(self, flows: Flows[ConnectionFramer], new_bytes: int, now_ns: int) -> None:
        """Run the searches that are due, and end the connections that turn out not to be iSCSI."""
        self._read_bytes += new_bytes
        overdue = set(self._overdue(now_ns))
        offer_sole_chains(map(flows.connection_at, overdue))
        for stream_id in sorted(self._requested | overdue):
            connection = flows.connection_at(stream_id)
            if connection.framing.recover(hurry=stream_id in overdue) or stream_id in overdue:
                self._waiting.pop(stream_id, None)
            else:
                self._waiting.setdefault(stream_id, (self._read_bytes, now_ns))
            is_iscsi = connection.framing.is_iscsi
            if is_iscsi is False or (not is_iscsi and all(s.closed for s in connection.streams)):
                flows.end(connection, ignore=is_iscsi is False)
        self._requested.clear()

    def _overdue(self, now_ns: int) -> Iterator[int]:
        most_bytes = _TIMEOUT_BYTES + _TIMEOUT_BYTES_PER_CONNECTION * len(self._waiting)
        most_bytes = min(most_bytes, limits.FRAMER_BYTES // 2)
        for stream_id, (read_bytes, time_ns) in self._waiting.items():
            if self._read_bytes - read_bytes < most_bytes and now_ns - time_ns < _TIMEOUT_NS:
                return
            yield stream_id


def offer_sole_chains(connections: Iterable[Connection[ConnectionFramer]]) -> None:
    """Give each stream its sole chain, if it has one, so that it needs no first search.

    The caller must then call `recover` on each connection, before any more bytes are fed.
    """
    group: dict[int, Synchroniser] = {}  # by stream ID
    runs: list[ByteSpan] = []
    size = 0

    def examine_group() -> None:
        for stream_id, chain in sole_chains(sorted(runs)).items():
            group[stream_id].sole_chain = chain
        runs.clear()

    for connection in connections:
        for synchroniser in connection.framing.synchronisers:
            if run := synchroniser.first_bytes():
                group[stream_id_of(run[0])] = synchroniser
                runs.append(run)
                size += len(run[1])
        if size >= _GROUP_BYTES:
            examine_group()
            size = 0
    if runs:
        examine_group()
