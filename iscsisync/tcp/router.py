"""Give each run of segments to its stream."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from iscsisync.capture.decode import segments as tcp
from iscsisync.capture.decode.segments import ACK, FIN, RST, SYN, Options
from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, each
from iscsisync.common.events import Moment
from iscsisync.tcp.flows import Flows, L
from iscsisync.tcp.payload import Payload, Payloads
from iscsisync.tcp.positions import SEQUENCE_SPACE
from iscsisync.tcp.runs import ONE_BYTE, SHUT_WINDOW, Runs
from iscsisync.tcp.stream import FAR_BYTES, MOST_TTL_CHANGES, Close, Stream, Syn, TtlChange

_UNTRACKED, _NO_DATA = -1, -2  # special values for a run's stream ID and position
_MOST_CONFLICTS = 100_000  # further conflicts are reported, but `cut` does not reproduce them


@dataclass(eq=False, slots=True)
class Routes:
    """Where each run of a batch went, with one row per run."""

    stream_id: Array  # -1 for a flow that is not tracked
    position: Array  # negative if the run has no data that counts
    sent_before: Array  # the highest position sent before the run; 0 if the run continues there
    streams: Iterable[Stream]  # the streams that received runs


class RunRouter(Generic[L]):
    """Routes one batch's runs to their streams, in the order in which the runs began."""

    def __init__(
        self,
        flows: Flows[L],
        holding: set[Stream],
        payloads: Payloads,
        runs: Runs,
        options: Options,
    ) -> None:
        self._flows, self._holding, self._runs, self._options = flows, holding, runs, options
        self._payloads = payloads
        self._parts = runs.parts.tolist()
        self._frames = runs.segments.frame[runs.first[:-1]].tolist()
        self._times_ns = runs.segments.time_ns[runs.first[:-1]].tolist()
        self._last_hops = runs.segments.hop[runs.first[1:] - 1].tolist()

    def route(self) -> Routes:
        runs, streams, ignored = self._runs, self._flows.streams, self._flows.ignored
        first = runs.first[:-1]
        seqs = runs.segments.seq[first].tolist()
        flags = runs.flags.tolist()
        sizes = runs.size.tolist()
        owners: dict[int, Stream] = {}  # by stream ID
        stream_ids, positions = [_UNTRACKED] * len(first), [_NO_DATA] * len(first)
        sent_before, early = [0] * len(first), []
        for run in np.argsort(runs.segments.frame[first]).tolist():
            key, seq, size = runs.keys[run], seqs[run], sizes[run]
            stream = streams.get(key)
            position = (
                self._take_next(run, stream, seq, size) if stream and flags[run] == ACK else 0
            )
            if not position:
                if stream is None and key in ignored and not flags[run] & SYN:
                    continue
                stream = self._find(run, stream, seq, flags[run], size)
            if stream is None:
                if flags[run] == ACK:
                    early.append(run)
                continue
            if not position:
                sent_before[run] = stream.highest if stream.data_end else 0
                position = self._take(run, stream, seq, flags[run], size)
            stream_ids[run] = stream.stream_id
            positions[run] = position
            owners[stream.stream_id] = stream
        for run in early:  # bare ACKs that began before the data that opened their connection
            if stream := streams.get(runs.keys[run]):
                stream_ids[run], owners[stream.stream_id] = stream.stream_id, stream
        stream_id, start, before = (
            np.array(c, np.int64) for c in (stream_ids, positions, sent_before)
        )
        return Routes(stream_id, start, before, owners.values())

    def _take_next(self, run: int, stream: Stream, seq: int, size: int) -> int:
        """Take a run that continues its stream in order, and return its position; else return 0.

        This is a fast path around `_find` and `_take`.
        """
        position = stream.highest
        if stream.shift is None or stream.hop is None or stream.window_shut_at:
            return 0
        is_next = (position + stream.shift - seq) % SEQUENCE_SPACE == 0
        if not is_next or (position != stream.data_end and (size or stream.data_end)):
            return 0
        stream.last_seen_ns = self._times_ns[run]
        if stream.last_hop != self._last_hops[run]:
            self._follow_hop(run, stream)
        if size:
            stream.highest = stream.data_end = position + size
            stream.add(position, position + size, self._payload(run))
        return position

    def _payload(self, run: int) -> Payload:
        return self._payloads.of(self._parts[run], self._parts[run + 1])

    def _first_data_frame(self, run: int) -> int:
        return int(self._runs.segments.frame[self._runs.part_rows[self._parts[run]]])

    def _moment(self, run: int) -> Moment:
        return Moment(self._frames[run], self._times_ns[run])

    def _hop(self, run: int) -> int:
        return int(self._runs.segments.hop[self._runs.first[run]])

    def _follow_hop(self, run: int, stream: Stream) -> None:
        """Record the TTL and link address of a run's last packet, and note any change of TTL."""
        before, stream.last_hop = stream.last_hop, self._last_hops[run]
        if before is None or len(stream.ttl_changes) >= MOST_TTL_CHANGES:
            return
        if before % 256 != stream.last_hop % 256:
            segments, (low, high) = self._runs.segments, self._runs.first[run : run + 2]
            row = low + int(np.argmax(segments.hop[low:high] == stream.last_hop))
            at = Moment(int(segments.frame[row]), int(segments.time_ns[row]))
            stream.ttl_changes += (TtlChange(at, before % 256, stream.last_hop % 256),)

    def _find(
        self, run: int, stream: Stream | None, seq: int, flags: int, size: int
    ) -> Stream | None:
        flows, key, segments = self._flows, self._runs.keys[run], self._runs.segments
        if flags & SYN:
            syn = self._syn(run, seq, flags)
            flows.saw_syn(key, syn)
            stream = flows.streams.get(key)
            if stream and stream.syn_in_doubt is syn:
                return None
        elif stream and stream.syn_in_doubt and not flags & RST and stream.follows_syn(seq):
            flows.start_over(key, stream)
            stream = None
        if stream is None:
            if not flags & SYN:
                flows.heard(key, self._times_ns[run], is_reset=bool(flags & RST))
                if not flags & RST:
                    flows.went_on(key)
            is_data = size > 1 or (size and (not flags & ONE_BYTE or flows.has_syn(key)))
            if is_data and key not in flows.ignored:
                return flows.open(key, seq, self._first_data_frame(run))
        elif size and stream.is_far(seq):
            ack = int(segments.ack[self._runs.first[run]])
            return flows.reopen(key, stream, seq, ack, self._moment(run))
        return stream

    def _syn(self, run: int, seq: int, flags: int) -> Syn:
        row, options = self._runs.first[run], self._options
        said = {}
        if self._runs.segments.option_bytes[row]:
            low, high = options.row.searchsorted((row, row + 1)).tolist()
            said = dict(each(options.kind[low:high], options.value[low:high]))
        return Syn(
            seq=seq,
            time_ns=self._times_ns[run],
            frame=self._frames[run],
            mss=said.get(tcp.MSS),
            window_scale=said.get(tcp.WINDOW_SCALE),
            timestamps=tcp.TIMESTAMPS in said,
            is_answer=bool(flags & ACK),
        )

    def _close(self, run: int, stream: Stream, seq: int, flags: int) -> None:
        if stream.close:
            return
        ack, peer = int(self._runs.segments.ack[self._runs.first[run]]), stream.peer
        usable = flags & ACK and peer.shift is not None and not peer.is_far(ack)
        stream.close = Close(
            self._moment(run),
            bool(flags & RST),
            stream.position_of(seq) if usable and stream.data_end and not stream.is_far(seq) else 0,
            peer.position_of(ack) if usable else None,
            stream.hop is not None and self._hop(run) not in (stream.hop, stream.last_hop),
        )

    def _take(self, run: int, stream: Stream, seq: int, flags: int, size: int) -> int:
        if flags & RST:  # a reset's sequence number is often meaningless
            self._close(run, stream, seq, flags)
            return _NO_DATA
        stream.last_seen_ns = self._times_ns[run]
        if stream.last_hop != self._last_hops[run]:
            self._follow_hop(run, stream)
        if stream.hop is None:
            stream.hop = self._hop(run)
        if flags & SHUT_WINDOW or stream.window_shut_at:
            stream.offer_window(self._moment(run), is_shut=bool(flags & SHUT_WINDOW))
        position = stream.position_of(seq)
        end = position + size
        if position > stream.highest + FAR_BYTES:
            segments = self._parts[run + 1] - self._parts[run]
            if not size:
                return _NO_DATA
            if not stream.believes(position, end, segments, self._moment(run)):
                return _NO_DATA
        if flags & FIN:
            stream.fin = end
            self._close(run, stream, seq, flags)
        if flags & ONE_BYTE and not flags & FIN and stream.is_keep_alive(position):
            stream.highest = max(stream.highest, end)
            return _NO_DATA
        if flags & ONE_BYTE and stream.peer.window_shut_at and position == stream.highest:
            stream.hold_probe(position, self._payload(run)[:])
        elif size:
            stream.take_probe(position)
            self._add(run, stream, position, end)
        stream.highest = max(stream.highest, end)
        lacks_tail = stream.data_end and stream.highest > stream.data_end + 1  # 1 for a FIN
        stream.ahead = (stream.ahead or self._moment(run)) if lacks_tail else None
        return position

    def _add(self, run: int, stream: Stream, position: int, end: int) -> None:
        if not stream.data_end:  # the run that opened the connection may have begun with ACKs
            connection = self._flows.connection_at(stream.stream_id)
            connection.first_frame = min(connection.first_frame, self._first_data_frame(run))
        stream.data_end = max(stream.data_end, end)
        conflict = stream.add(position, end, self._payload(run))
        if conflict is not None:
            segments, parts = self._runs.segments, slice(*self._parts[run : run + 2])
            rows = self._runs.part_rows[parts]
            ends = position + np.cumsum(segments.length[rows])
            part = np.searchsorted(ends, conflict, "right")
            row = rows[part]
            at = Moment(int(segments.frame[row]), int(segments.time_ns[row]))
            stream.note(Code.RETRANSMISSION_CONFLICT, at)
            conflicts = self._flows.counts.conflicts
            if len(conflicts) < _MOST_CONFLICTS:
                conflicts[at.frame] = int(conflict - ends[part] + segments.length[row])
        if stream.held_bytes:
            self._holding.add(stream)
