"""Send each batch's bytes to their streams, and note what was seen for the scoreboard."""

from typing import Generic

import numpy as np

from iscsisync.base import limits
from iscsisync.base.columns import Array, changes
from iscsisync.packets import segments as tcp
from iscsisync.packets.segments import ACK, FIN, RST, SYN, URG, Options, Segments, read_options
from iscsisync.tcp.counters import Counters, add_to, raise_to
from iscsisync.tcp.flows import Flows, L
from iscsisync.tcp.history import NO_BOUNDARY, Acks, Copies, History, Pointers, read_sacks
from iscsisync.tcp.payload import Payload, Scattered, join
from iscsisync.tcp.positions import peer_of, serial_difference, slot_of
from iscsisync.tcp.runs import ONE_BYTE, SHUT_WINDOW, Runs, cut_runs
from iscsisync.tcp.stream import FAR_BYTES, Stream, Syn

_BATCH_SPAN_BYTES = 256 << 20  # so that sequence numbers are unambiguous within a batch
_MEMORY_BYTES = 8 << 20  # retransmissions are compared with first copies one to two of these old
_LONG_RUN = 16  # segments
_UNTRACKED, _NO_DATA = -1, -2  # in place of a run's position


class Tracker(Generic[L]):
    def __init__(self, flows: Flows[L], counters: Counters) -> None:
        self._flows, self._counters = flows, counters
        self._holding: set[Stream] = set()
        self._remembered_bytes = 0

    def track(self, buffer: Array, segments: Segments) -> list[History]:
        if not len(segments):
            return []
        if segments.length.sum() > _BATCH_SPAN_BYTES:
            half = len(segments) // 2
            return self.track(buffer, segments[:half]) + self.track(buffer, segments[half:])
        runs = cut_runs(buffer, segments)
        options = read_options(buffer, runs.segments)
        router = _RunRouter(self._flows, self._holding, buffer, runs, options)
        history = self._history(buffer, runs, options, *router.all())
        for position in history.pointers.target.tolist():
            self._flows.stream_at(slot_of(position)).sink.point(position)
        self._expire(int(segments.time_ns[-1]), int(segments.captured.sum()))
        return [history]

    def _history(
        self, buffer: Array, runs: Runs, options: Options, slots: Array, positions: Array
    ) -> History:
        segments, counters = runs.segments, self._counters
        self._note_streams(slots)
        run = np.repeat(np.arange(len(slots)), np.diff(runs.first))
        slot, placed = slots[run], positions[run] > 0
        start = positions[run] + (segments.seq - segments.seq[runs.first[:-1]][run])
        frame, time_ns, length = segments.frame, segments.time_ns, segments.length

        rows = np.flatnonzero(placed & (length > 0))
        copies = Copies(
            start=start,
            end=start + length,
            frame=frame,
            time_ns=time_ns,
            ack=segments.ack,
            ip_id=segments.ip_id,
            tsval=segments.tsval,
            hop=segments.hop,
        )
        raise_to(counters.largest_segment, slot[rows], length[rows])
        add_to(counters.snapped_bytes, slot[rows], (length - segments.captured)[rows])

        # An ACK speaks of the other direction.
        ack, peer = segments.ack.astype(np.int64), peer_of(slot.clip(min=0))
        highest = counters.highest[peer]
        ahead = serial_difference(ack, highest + counters.shift[peer])
        usable = (slot >= 0) & (segments.flags & (ACK | RST | SYN) == ACK) & (highest > 0)
        acked = np.where(usable & (ahead < FAR_BYTES), highest + ahead, 0)
        raise_to(counters.acked, peer, acked)
        raise_to(counters.largest_window, peer, segments.window * usable)
        sacks = read_sacks(buffer, options, ack, acked, frame)
        advances = changes(acked)
        insistent = ~advances & (length == 0)
        insistent[options.row[options.kind == tcp.SACK]] = True
        acks = Acks(acked, frame, time_ns, insistent)[(acked > 0) & (advances | insistent)]

        urgent = np.flatnonzero(
            placed & (segments.flags & URG > 0) & (segments.urgent != NO_BOUNDARY)
        )
        pointers = Pointers(start[urgent] + segments.urgent[urgent], frame[urgent])
        return History(copies[rows], acks, sacks, pointers)

    def _note_streams(self, slots: Array) -> None:
        self._counters.ensure(2 * len(self._flows.by_slot))
        streams = [self._flows.stream_at(slot) for slot in set(slots[slots >= 0].tolist())]
        known = [(s.slot, s.shift, s.highest) for s in streams if s.shift is not None]
        if known:
            slot, shift, highest = np.array(known).T
            self._counters.shift[slot], self._counters.highest[slot] = shift, highest

    def _expire(self, now_ns: int, new_bytes: int) -> None:
        acked = self._counters.acked
        for stream in sorted(self._holding, key=lambda stream: stream.slot):
            stream.expire(int(acked[stream.slot]), now_ns)
            while stream.held_pieces > limits.HELD_PIECES:
                stream.force_hole(int(acked[stream.slot]))
        self._holding -= {stream for stream in self._holding if not stream.held_bytes}
        excess = sum(stream.held_bytes for stream in self._holding) - limits.HELD_BYTES
        for stream in (
            sorted(self._holding, key=lambda s: (-s.held_bytes, s.slot)) if excess > 0 else ()
        ):
            target = max(0, stream.held_bytes - excess)
            excess -= stream.held_bytes - target
            while stream.held_bytes > target:
                stream.force_hole(int(acked[stream.slot]))
        self._remembered_bytes += new_bytes + 4096
        if self._remembered_bytes >= _MEMORY_BYTES + 2048 * len(self._flows.streams):
            self._remembered_bytes = 0
            for stream in self._flows.streams.values():
                stream.forget()


class _RunRouter(Generic[L]):
    """One batch's runs, taken in the order in which they began."""

    def __init__(
        self, flows: Flows[L], holding: set[Stream], buffer: Array, runs: Runs, options: Options
    ) -> None:
        self._flows, self._holding, self._runs, self._options = flows, holding, runs, options
        self._view = buffer.data
        part_at = runs.segments.payload_at[runs.part_rows]
        self._part_starts = part_at.tolist()
        self._part_ends = (part_at + runs.segments.captured[runs.part_rows]).tolist()
        self._parts = runs.parts.tolist()

    def all(self) -> tuple[Array, Array]:
        """Each run's slot and position, or _UNTRACKED and _NO_DATA."""
        runs, streams, ignored = self._runs, self._flows.streams, self._flows.ignored
        first = runs.first[:-1]
        seqs, flags, sizes = (
            runs.segments.seq[first].tolist(),
            runs.flags.tolist(),
            runs.size.tolist(),
        )
        slots, positions = [_UNTRACKED] * len(first), [_NO_DATA] * len(first)
        early = []
        for run in np.argsort(runs.segments.frame[first]).tolist():
            key, size = runs.keys[run], sizes[run]
            stream = streams.get(key)
            if (  # the next bytes of a stream with nothing unusual about it
                stream is not None
                and flags[run] == ACK
                and (position := stream.highest) == stream.delivered
                and not (position + stream.shift - seqs[run]) & 0xFFFF_FFFF  # type: ignore[operator]
                and not stream.window_shut
            ):
                if size:
                    stream.highest = stream.data_end = position + size
                    stream.add(position, position + size, self._payload(run))
                slots[run], positions[run] = stream.slot, position
            elif stream is not None or flags[run] & SYN or key not in ignored:
                stream = self._find(run, stream, seqs[run], flags[run], size)
                if stream is not None:
                    slots[run] = stream.slot
                    positions[run] = self._take(run, stream, seqs[run], flags[run], size)
                elif flags[run] == ACK:
                    early.append(run)
        for run in early:  # bare ACKs that began before the data that opened their connection
            if stream := streams.get(runs.keys[run]):
                slots[run] = stream.slot
        return np.array(slots), np.array(positions)

    def _payload(self, run: int) -> Payload:
        low, high, view = self._parts[run], self._parts[run + 1], self._view
        if high - low == 1:
            return view[self._part_starts[low] : self._part_ends[low]].tobytes()
        gather = Scattered if high - low >= _LONG_RUN else join
        return gather(view, self._part_starts[low:high], self._part_ends[low:high])

    def _frame(self, run: int) -> int:
        return int(self._runs.segments.frame[self._runs.first[run]])

    def _find(
        self, run: int, stream: Stream | None, seq: int, flags: int, size: int
    ) -> Stream | None:
        flows, key, segments = self._flows, self._runs.keys[run], self._runs.segments
        if flags & SYN:
            flows.saw_syn(key, self._syn(run, seq), is_answer=bool(flags & ACK))
            stream = flows.streams.get(key)
        if stream is None:
            if not flags & SYN:
                flows.heard(key, int(segments.time_ns[self._runs.first[run]]))
            is_data = size > 1 or (size and (not flags & ONE_BYTE or flows.has_syn(key)))
            if is_data and key not in flows.ignored:
                frame = int(segments.frame[self._runs.part_rows[self._parts[run]]])
                return flows.open(key, seq, frame)
        elif size and stream.is_far(seq):
            ack = int(segments.ack[self._runs.first[run]])
            return flows.reopen(key, stream, seq, ack, self._frame(run))
        return stream

    def _syn(self, run: int, seq: int) -> Syn:
        row, options = self._runs.first[run], self._options
        said = {}
        if self._runs.segments.option_bytes[row]:
            low, high = options.row.searchsorted((row, row + 1)).tolist()
            said = dict(
                zip(options.kind[low:high].tolist(), options.value[low:high].tolist(), strict=True)
            )
        time_ns = int(self._runs.segments.time_ns[row])
        return Syn(
            seq, time_ns, said.get(tcp.MSS), said.get(tcp.WINDOW_SCALE), tcp.TIMESTAMPS in said
        )

    def _take(self, run: int, stream: Stream, seq: int, flags: int, size: int) -> int:
        if flags & RST:  # its sequence number is often meaningless
            if not (stream.closed or stream.peer.closed):
                stream.findings.add("reset", self._frame(run))
            stream.closed = True
            return _NO_DATA
        if flags & SHUT_WINDOW and not stream.window_shut:
            stream.findings.add("zero-window", self._frame(run))
        stream.window_shut = bool(flags & SHUT_WINDOW)
        position = stream.position_of(seq)
        end = position + size
        if position > stream.highest + FAR_BYTES:
            segments = self._parts[run + 1] - self._parts[run]
            if not size:
                return _NO_DATA
            if not stream.believes(position, end, segments, self._frame(run)):
                return _NO_DATA
        if flags & FIN:
            stream.fin, stream.closed = end, True
        if flags & ONE_BYTE and not flags & FIN and stream.is_keep_alive(position):
            stream.highest = max(stream.highest, end)
            return _NO_DATA
        if flags & ONE_BYTE and stream.peer.window_shut and position == stream.highest:
            stream.hold_probe(position, self._payload(run)[:])
        elif size:
            stream.take_probe(position)
            self._add(run, stream, position, end)
        stream.highest = max(stream.highest, end)
        return position

    def _add(self, run: int, stream: Stream, position: int, end: int) -> None:
        stream.data_end = max(stream.data_end, end)
        conflict = stream.add(position, end, self._payload(run))
        if conflict is not None:
            segments, rows = (
                self._runs.segments,
                self._runs.part_rows[slice(*self._parts[run : run + 2])],
            )
            row = rows[
                np.searchsorted(np.cumsum(segments.length[rows]), conflict - position, "right")
            ]
            stream.findings.add("retransmission-conflict", int(segments.frame[row]))
        if stream.held_bytes:
            self._holding.add(stream)
