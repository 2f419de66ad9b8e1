"""The table of connections: which one a packet belongs to, and when one ends and another begins."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from iscsisync.common import limits
from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.events import FRAMES_KEPT, Allowance, EventLog, Moment
from iscsisync.tcp.endpoints import ConnectionFilter, endpoints_of, reverse_key
from iscsisync.tcp.positions import (
    STREAM_SIZE,
    connection_of,
    direction_of,
    offset_of,
    serial_difference,
)
from iscsisync.tcp.reassembly import Sink
from iscsisync.tcp.stream import FAR_BYTES, UNSCALED_WINDOW_BYTES, Close, Stream, Syn

_ROOM_FOR_A_JUMP = 1 << 33  # twice the range of sequence numbers
_SYN_COPY_NS = 10**8  # no timer is this quick, so a SYN that recurs sooner was recorded twice


class UpperLayer(Protocol):
    """The protocol layer that receives one connection's reassembled bytes."""

    is_iscsi: bool | None  # None until it has been judged

    def sink(self, direction: int) -> Sink: ...

    def release(self) -> None:
        """Free all held data. No further calls will be made."""


L = TypeVar("L", bound=UpperLayer)


@dataclass(eq=False, slots=True)
class Connection(Generic[L]):
    key: bytes  # the flow key of the first stream
    streams: tuple[Stream, Stream]
    framing: L
    events: EventLog
    first_frame: int

    @property
    def close(self) -> Close | None:
        return self.streams[0].first_close


@dataclass(eq=False, slots=True)
class FlowCounts:
    """Connections that were not followed to their end, and conflicting retransmissions."""

    # By frame: where in its payload a retransmission first differs from the first copy.
    conflicts: dict[int, int] = field(default_factory=dict)

    filtered: int = 0  # left out by the user's filter
    skipped: int = 0  # this field and those below count connections lost to a limit
    evicted: int = 0
    handshakes_forgotten: int = 0


class Flows(Generic[L]):
    def __init__(self, selection: ConnectionFilter, new_framing: Callable[[int, bool], L]) -> None:
        """`new_framing` is given a connection's first stream ID, and whether iSCSI is expected."""
        self._selection, self._new_framing = selection, new_framing
        self.allowance = Allowance()
        self._open: OrderedDict[int, Connection[L]] = OrderedDict()  # by stream ID, oldest first
        self._unproven: OrderedDict[int, Connection[L]] = OrderedDict()  # not known to be iSCSI
        self._syns: OrderedDict[bytes, Syn] = OrderedDict()
        self._free_stream_ids: list[int] = []
        self.streams: dict[bytes, Stream] = {}
        self.ignored: OrderedDict[bytes, None] = OrderedDict()
        self.by_stream: list[Connection[L]] = []  # entry k has the stream IDs 2k and 2k + 1
        self.ended: list[Connection[L]] = []  # ended connections that still hold their stream IDs
        self.counts = FlowCounts()
        self.reported = 0  # released connections whose results the layers above keep

    def stream_at(self, stream_id: int) -> Stream:
        return self.connection_at(stream_id).streams[direction_of(stream_id)]

    def connection_at(self, stream_id: int) -> Connection[L]:
        return self.by_stream[connection_of(stream_id)]

    def live(self) -> list[Connection[L]]:
        return list(self._open.values())

    def saw_syn(self, key: bytes, syn: Syn) -> None:
        stream, back, is_answer = self.streams.get(key), reverse_key(key), syn.is_answer
        if stream is not None:
            over = not is_answer and (stream.closed or stream.peer.closed)
            if stream.syn and stream.syn.seq == syn.seq and not over:
                return  # a retransmitted SYN
            if not (stream.syn or over or stream.data_end or stream.is_far(syn.seq)):
                return stream.open(syn)
            is_unopened = not (stream.syn or over)
            if (
                is_unopened
                and 0 <= stream.data_end - stream.position_of(syn.seq) < UNSCALED_WINDOW_BYTES
            ):
                return None if stream.start else stream.open(syn)  # recorded after its data
            if not over:
                stream.syn_in_doubt = syn
                if is_answer and stream.peer.syn_in_doubt:
                    self.start_over(key, stream)
                return
            self.end(self.connection_at(stream.stream_id))
        if not is_answer:
            self.ignored.pop(key, None)
            self.ignored.pop(back, None)
            if key not in self._syns or self._syns[key].seq != syn.seq:
                self._syns.pop(back, None)
        self.heard(key, syn.time_ns)
        if before := self._syns.get(key):
            if before.seq == syn.seq and 0 <= syn.time_ns - before.time_ns < _SYN_COPY_NS:
                return
            syn.earlier = (*before.earlier, Moment(before.frame, before.time_ns))[:FRAMES_KEPT]
            syn.tries, syn.refused = before.tries + 1, before.refused
        self._syns[key] = syn
        if len(self._syns) > limits.IDLE_FLOWS:
            self._syns.popitem(last=False)
            self.counts.handshakes_forgotten += 1

    def start_over(self, key: bytes, stream: Stream) -> None:
        """Begin a new connection at a doubtful SYN that a SYN-ACK or data has now confirmed."""
        self.end(self.connection_at(stream.stream_id))
        doubted = (key, stream.syn_in_doubt), (reverse_key(key), stream.peer.syn_in_doubt)
        syns = [(its_key, syn) for its_key, syn in doubted if syn]
        for its_key, syn in sorted(syns, key=lambda pair: pair[1].frame):
            self.saw_syn(its_key, syn)

    def heard(self, key: bytes, time_ns: int, *, is_reset: bool = False) -> None:
        """Record a packet that answers the other side's SYN, before the connection has data."""
        syn = self._syns.get(reverse_key(key)) if self._syns else None
        if syn and syn.answered_ns is None:
            syn.answered_ns, syn.refused = time_ns - syn.time_ns, is_reset

    def went_on(self, key: bytes) -> None:
        """Record a packet that follows its sender's own SYN, before the connection has data."""
        if key in self._syns:
            self._syns[key].went_on = True

    def failed_handshakes(self) -> Iterator[tuple[Endpoint, Endpoint, Syn]]:
        """Yield the SYNs to a chosen iSCSI port that were refused, or never answered."""
        for key, syn in self._syns.items():
            is_unanswered = syn.answered_ns is None and not syn.went_on
            if not syn.is_answer and (syn.refused or is_unanswered):
                src, dst = endpoints_of(key)
                if self._selection.chooses(src, dst) and self._selection.expects_iscsi(dst, dst):
                    yield src, dst, syn

    def has_syn(self, key: bytes) -> bool:
        return key in self._syns

    def open(self, key: bytes, seq: int, frame: int) -> Stream | None:
        """Start a connection at its first data, unless the user has not chosen it."""
        src, dst = endpoints_of(key)
        back = reverse_key(key)
        syn, peer_syn = self._syns.pop(key, None), self._syns.pop(back, None)
        chosen = self._selection.chooses(src, dst)
        kept = self.reported + len(self.ended) + len(self._open)
        if kept >= limits.REPORTED_CONNECTIONS or not chosen:
            if chosen:
                self.counts.skipped += 1
            else:
                self.counts.filtered += 1
            self._ignore(key, back)
            return None
        if len(self._open) >= limits.CONNECTIONS:
            self._evict()
        stream, peer = self._connect(key, src, dst, frame).streams
        self.streams[key], self.streams[back] = stream, peer
        if syn and not 0 <= serial_difference(seq, syn.seq) < FAR_BYTES:
            syn = peer_syn = None  # a stray SYN, or that of an earlier connection
        for side, its_syn in ((stream, syn), (peer, peer_syn)):
            if its_syn:
                side.open(its_syn)
        return stream

    def reopen(self, key: bytes, stream: Stream, seq: int, ack: int, at: Moment) -> Stream | None:
        """Return the stream for data far outside `stream`: a new one if the ACK is far too."""
        room = STREAM_SIZE - offset_of(stream.highest) > _ROOM_FOR_A_JUMP
        if room and not stream.peer.is_far(ack):
            return stream
        stream.note(Code.UNANNOUNCED_REUSE, at)
        self.end(self.connection_at(stream.stream_id))
        return self.open(key, seq, at.frame)

    def end(self, connection: Connection[L], *, ignore: bool = False) -> None:
        if self._open.pop(connection.streams[0].stream_id, None) is None:
            return
        self._unproven.pop(connection.streams[0].stream_id, None)
        keys = connection.key, reverse_key(connection.key)
        for key in keys:
            self.streams.pop(key, None)
        if ignore:
            self._ignore(*keys)
        self.ended.append(connection)

    def release(self) -> None:
        """Free the stream IDs of the ended connections. No table may still have rows for them."""
        for connection in self.ended:
            self._free_stream_ids.append(connection.streams[0].stream_id)
            connection.framing.release()
            for stream in connection.streams:
                del stream.peer  # without the reference cycle, the memory is freed at once
        self.ended = []

    def _evict(self) -> None:
        """End one connection to make room. Those not known to be iSCSI go first."""
        while self._unproven:
            connection = self._unproven.popitem(last=False)[1]
            if not connection.framing.is_iscsi:
                return self.end(connection)
        oldest = next(iter(self._open.values()))
        if not oldest.close:
            self.counts.evicted += 1
        self.end(oldest)

    def _connect(self, key: bytes, src: Endpoint, dst: Endpoint, frame: int) -> Connection[L]:
        stream_id = (
            self._free_stream_ids.pop() if self._free_stream_ids else 2 * len(self.by_stream)
        )
        framing = self._new_framing(stream_id, self._selection.expects_iscsi(src, dst))
        events = EventLog(self.allowance)
        stream = Stream(framing.sink(0), stream_id, src, dst, events)
        peer = Stream(framing.sink(1), stream_id + 1, dst, src, events)
        stream.peer, peer.peer = peer, stream
        connection = self._open[stream_id] = Connection(key, (stream, peer), framing, events, frame)
        if not framing.is_iscsi:
            self._unproven[stream_id] = connection
        index = connection_of(stream_id)
        self.by_stream[index : index + 1] = [connection]
        return connection

    def _ignore(self, *keys: bytes) -> None:
        self.ignored.update(dict.fromkeys(keys))
        while len(self.ignored) > limits.IDLE_FLOWS:
            self.ignored.popitem(last=False)
