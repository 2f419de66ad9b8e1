"""Keep other traffic out of TCP reassembly, which is costly, until it shows an iSCSI header.

This applies to connections on unusual ports that began before the capture. Their packets wait here.
When too many wait, the oldest are dropped, and no PDU began in those.
"""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from iscsisync.capture.decode.segments import SYN, Segments
from iscsisync.capture.frames import SLACK_BYTES
from iscsisync.common import limits
from iscsisync.common.columns import Array, each, groups
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.iscsi.plausible import candidate, scan
from iscsisync.tcp.endpoints import ISCSI_PORT, ConnectionFilter, endpoints_of, flow_keys

_GAP = bytes(BHS_BYTES)
_ROW_BYTES = 200


@dataclass(eq=False, slots=True)
class _Waiting:
    buffer: Array
    segments: Segments
    connection: Array

    @property
    def size(self) -> int:
        return len(self.buffer) + _ROW_BYTES * len(self.connection)


class Prefilter:
    def __init__(self, selection: ConnectionFilter) -> None:
        self._selection = selection
        self._admitted: dict[int, None] = {}  # keyed by connection hash, like `_ports`
        self._ports: dict[int, int | None] = {}  # None if the user's filter excludes it
        self._forgotten = Counter[int | None]()
        self._waiting = deque[_Waiting]()

    def kept_out(self) -> Counter[int | None]:
        """Count the connections kept out, by port. None counts those that the filter excludes."""
        return self._forgotten + Counter(self._ports.values())

    def admit(self, buffer: Array, segments: Segments) -> Iterator[tuple[Array, Segments]]:
        """Yield the segments to reassemble, after any earlier ones of their connections."""
        ports = segments.ports
        rows = np.flatnonzero((ports >> 16 != ISCSI_PORT) & (ports & 0xFFFF != ISCSI_PORT))
        if len(rows) and not (self._selection.ports or self._selection.connections):
            others = segments[rows]
            connection = others.connection_hash()
            unknown = ~self._is_admitted(connection)
            if unknown.any():
                rows, new = rows[unknown], _copied(buffer, others[unknown], connection[unknown])
                shown = new.connection[_showing_iscsi(new)]
                yield from self._release(shown)
                waits = ~np.isin(new.connection, shown)
                self._hold(_Waiting(new.buffer, new.segments[waits], new.connection[waits]))
                passes = np.ones(len(segments), bool)
                passes[rows[waits]] = False
                segments = segments[passes]
        yield buffer, segments

    def _is_admitted(self, connection: Array) -> Array:
        return np.fromiter(map(self._admitted.__contains__, connection.tolist()), bool)

    def _release(self, shown: Array) -> Iterator[tuple[Array, Segments]]:
        if not len(shown):
            return
        for key in shown.tolist():
            self._admitted[key] = None
            self._ports.pop(key, None)
        if len(self._admitted) > limits.IDLE_FLOWS:
            self._admitted = dict.fromkeys([*self._admitted][-limits.IDLE_FLOWS // 2 :])
        for old in self._waiting:
            due = np.isin(old.connection, shown)
            if due.any():
                yield old.buffer, old.segments[due]
                old.segments, old.connection = old.segments[~due], old.connection[~due]

    def _hold(self, new: _Waiting) -> None:
        with_data = np.flatnonzero(new.segments.length > 1)
        rows = with_data[groups(new.connection[with_data])[0]]
        rows = rows[[key not in self._ports for key in new.connection[rows].tolist()]]
        for key, flow in zip(
            new.connection[rows].tolist(), flow_keys(new.segments, rows), strict=True
        ):
            src, dst = endpoints_of(flow)
            self._ports[key] = (
                min(src.port, dst.port) if self._selection.chooses(src, dst) else None
            )
        if len(self._ports) > limits.IDLE_FLOWS:
            self._forgotten, self._ports = self.kept_out(), {}
        if len(new.connection):
            self._waiting.append(new)
        while (
            len(self._waiting) > 256
            or sum(old.size for old in self._waiting) > limits.PREFILTER_BYTES
        ):
            self._waiting.popleft()


def _copied(buffer: Array, segments: Segments, connection: Array) -> _Waiting:
    """Return the options and payloads in a buffer of their own, with zeros after each packet."""
    start = segments.options_at
    end = np.where(
        segments.captured, segments.payload_at + segments.captured, start + segments.option_bytes
    )
    view, sizes = buffer.data, end - start + len(_GAP)
    parts = [view[low:high] for low, high in each(start, end)]
    own = np.frombuffer(_GAP.join([*parts, bytes(SLACK_BYTES)]), np.uint8)
    options_at = np.cumsum(sizes) - sizes
    payload_at = options_at + np.minimum(segments.payload_at, end) - start
    return _Waiting(
        own, replace(segments, options_at=options_at, payload_at=payload_at), connection
    )


def _showing_iscsi(new: _Waiting) -> list[int]:
    """Return one row for each connection that shows a plausible header or a SYN."""
    segments, offsets = new.segments, scan(new.buffer)
    row = np.searchsorted(segments.options_at, offsets, "right") - 1
    in_payload = offsets >= segments.payload_at[row]
    offsets, row = offsets[in_payload], row[in_payload]
    end = np.minimum(offsets + BHS_BYTES, (segments.payload_at + segments.captured)[row])
    found = {}
    for at, stop, segment, key in each(offsets, end, row, new.connection[row]):
        header = None if key in found else candidate(new.buffer[at:stop].tobytes())
        if header and not header.is_rare:
            found[key] = segment
    return [*found.values(), *np.flatnonzero(segments.flags & SYN).tolist()]
