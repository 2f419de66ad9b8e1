"""Deliver each batch's bytes to their streams, and record its segments and ACKs for analysis."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Generic

import numpy as np

from iscsisync.capture.decode import segments as tcp
from iscsisync.capture.decode.checksums import Checksum, verify_checksums
from iscsisync.capture.decode.segments import (
    ACK,
    FIN,
    RST,
    SYN,
    URG,
    Options,
    Segments,
    read_options,
)
from iscsisync.common import limits
from iscsisync.common.columns import Array, changes
from iscsisync.tcp.counters import Counters, add_to, raise_to
from iscsisync.tcp.flows import Flows, L
from iscsisync.tcp.history import (
    NO_BOUNDARY,
    Acks,
    Copies,
    Pointers,
    Sacks,
    SegmentHistory,
    read_sacks,
)
from iscsisync.tcp.ip_ids import count_skipped_ids
from iscsisync.tcp.networks import Networks
from iscsisync.tcp.offload import ETHERNET_MSS
from iscsisync.tcp.payload import Payloads
from iscsisync.tcp.positions import peer_of, stream_id_of
from iscsisync.tcp.router import Routes, RunRouter
from iscsisync.tcp.runs import Runs, cut_runs
from iscsisync.tcp.stream import FAR_BYTES, Stream

_BATCH_SPAN_BYTES = 256 << 20  # so that sequence numbers are unambiguous within a batch
_MEMORY_BYTES = 8 << 20  # delivered bytes are kept about this long, to compare retransmissions
_BYTES_PER_BATCH, _BYTES_PER_STREAM = 4096, 2048  # the cost of a cleanup pass, in bytes


class Tracker(Generic[L]):
    def __init__(self, flows: Flows[L], counters: Counters) -> None:
        self._flows, self._counters = flows, counters
        self._holding: set[Stream] = set()
        self._networks = Networks(flows.streams)
        self._payloads = Payloads()
        self._remembered_bytes = 0

    @property
    def holding(self) -> int:
        """Return how many streams have bytes that wait behind a hole, or for a start."""
        return len(self._holding)

    def track(self, buffer: Array, segments: Segments) -> list[SegmentHistory]:
        if not len(segments):
            return []
        if segments.length.sum() > _BATCH_SPAN_BYTES:
            half = len(segments) // 2
            return self.track(buffer, segments[:half]) + self.track(buffer, segments[half:])
        runs = cut_runs(buffer, self._networks.told_apart(segments))
        options = read_options(buffer, runs.segments)
        rows = runs.part_rows
        self._payloads.begin(buffer, runs.segments.payload_at[rows], runs.segments.captured[rows])
        router = RunRouter(self._flows, self._holding, self._payloads, runs, options)
        history = self._history(buffer, runs, options, router.route())
        for position in history.pointers.target.tolist():
            self._flows.stream_at(stream_id_of(position)).sink.point(position)
        self._expire(int(segments.time_ns[-1]), int(segments.captured.sum()))
        return [history]

    def _history(
        self, buffer: Array, runs: Runs, options: Options, routes: Routes
    ) -> SegmentHistory:
        segments = runs.segments
        self._note_streams(routes.streams)
        is_placed, sizes = routes.position > 0, np.diff(runs.first)
        stream_id, placed = routes.stream_id.repeat(sizes), is_placed.repeat(sizes)
        first_seq, sent_before = segments.seq[runs.first[:-1]], routes.sent_before.repeat(sizes)
        start = routes.position.repeat(sizes) + (segments.seq - first_seq.repeat(sizes))

        rows = np.flatnonzero(placed & (segments.length > 0))
        copies = Copies(
            start=start,
            end=start + segments.length,
            captured=segments.captured,
            frame=segments.frame,
            time_ns=segments.time_ns,
            ack=segments.ack,
            ip_id=segments.ip_id,
            tsval=segments.tsval,
            hop=segments.hop,
            behind=(start + 1 < sent_before) | runs.repeats,
            ids_skipped=count_skipped_ids(segments, stream_id, self._counters),
        )[rows]
        if copies.behind.any():
            twice = rows[np.isin(copies.start, copies.start[copies.behind > 0])]
            self._verify(buffer, segments[twice], stream_id[twice])
        largest = np.maximum.reduceat(segments.length, runs.first[:-1])
        raise_to(self._counters.largest_segment, routes.stream_id[is_placed], largest[is_placed])

        urgent = np.flatnonzero(
            placed & (segments.flags & URG > 0) & (segments.urgent != NO_BOUNDARY)
        )
        pointers = Pointers(start[urgent] + segments.urgent[urgent], segments.frame[urgent])
        return SegmentHistory(
            copies, *self._answers(buffer, segments, options, stream_id), pointers
        )

    def _verify(self, buffer: Array, segments: Segments, stream_id: Array) -> None:
        """Count good and bad TCP checksums. Those of packets that offload joined mean nothing."""
        counters = self._counters
        mss = counters.mss[stream_id]
        is_single = segments.length <= np.where(mss > 0, mss, ETHERNET_MSS)
        checksum = verify_checksums(buffer, segments)
        add_to(counters.bad_checksums, stream_id[is_single & (checksum == Checksum.BAD)])
        add_to(counters.good_checksums, stream_id[is_single & (checksum == Checksum.GOOD)])

    def _answers(
        self, buffer: Array, segments: Segments, options: Options, stream_id: Array
    ) -> tuple[Acks, Sacks]:
        """Return the ACKs and SACKs in some segments, under the stream that they acknowledge."""
        counters, first = self._counters, np.flatnonzero(changes(stream_id))
        peer, sizes = peer_of(stream_id[first].clip(min=0)), np.diff(first, append=len(stream_id))
        highest, highest_seq, acked_before = (
            column.repeat(sizes)
            for column in (
                np.where(stream_id[first] >= 0, counters.highest[peer], 0),
                (counters.highest[peer] + counters.shift[peer]).astype(np.uint32),
                counters.acked[peer],
            )
        )
        ahead = (segments.ack - highest_seq).view(np.int32)
        usable = (segments.flags & (ACK | RST | SYN) == ACK) & (highest > 0)
        acked = np.where(usable & (ahead < FAR_BYTES), highest + ahead, 0)
        advances = changes(acked)
        for column, values, counted in (
            (counters.last_advance_ns, segments.time_ns, advances & (acked > acked_before)),
            (counters.acked, acked, usable),
            (counters.largest_window, segments.window, usable),
            (counters.last_ack_ns, segments.time_ns, usable),
        ):
            raise_to(column, peer, np.maximum.reduceat(np.where(counted, values, 0), first))

        bare = segments.length == 0
        is_plain = usable & bare & (segments.flags & FIN == 0)
        add_to(counters.bare_acks, peer[np.logical_or.reduceat(is_plain, first)])
        insistent = ~advances & bare
        insistent[options.row[options.kind == tcp.SACK]] = True
        acks = Acks(acked, segments.frame, segments.time_ns, insistent, bare, segments.window)
        sacks = read_sacks(buffer, options, segments.ack, acked, segments.frame)
        if len(sacks):
            own = stream_id_of(sacks.acked)
            is_stray = (sacks.left < sacks.acked - FAR_BYTES) | (
                sacks.right > np.maximum(counters.highest[own], sacks.acked) + FAR_BYTES
            )
            add_to(counters.stray_sacks, own[is_stray])
            sacks = sacks[~is_stray]
        return acks[(acked > 0) & (advances | insistent)], sacks

    def _note_streams(self, streams: Iterable[Stream]) -> None:
        self._counters.ensure(2 * len(self._flows.by_stream))
        shift, highest = self._counters.shift.data, self._counters.highest.data
        mss = self._counters.mss.data
        for stream in streams:
            if stream.syn and not mss[stream.stream_id]:
                offers = (syn.mss for syn in (stream.syn, stream.peer.syn) if syn and syn.mss)
                mss[stream.stream_id] = min(offers, default=0)
            if stream.shift is not None:
                shift[stream.stream_id], highest[stream.stream_id] = stream.shift, stream.highest

    def _expire(self, now_ns: int, new_bytes: int) -> None:
        acked, excess = self._counters.acked.data, -limits.HELD_BYTES
        for stream in sorted(self._holding, key=attrgetter("stream_id")):
            stream.expire(acked[stream.stream_id], now_ns)
            while stream.held_pieces > limits.HELD_PIECES:
                stream.force_hole(acked[stream.stream_id])
            excess += stream.held_bytes
            if not stream.held_bytes:
                self._holding.remove(stream)
        for stream in (
            sorted(self._holding, key=lambda s: (-s.held_bytes, s.stream_id)) if excess > 0 else ()
        ):
            target = max(0, stream.held_bytes - excess)
            excess -= stream.held_bytes - target
            while stream.held_bytes > target:
                stream.force_hole(acked[stream.stream_id])
        self._remembered_bytes += new_bytes + _BYTES_PER_BATCH
        if self._remembered_bytes >= _MEMORY_BYTES + _BYTES_PER_STREAM * len(self._flows.streams):
            self._remembered_bytes = 0
            for stream in self._flows.streams.values():
                stream.forget()
            self._payloads.age()
