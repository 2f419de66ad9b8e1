"""The final records of a stream and a connection, built when the connection ends."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import partial

from iscsisync.common.addresses import Endpoint
from iscsisync.common.events import EventLog, Place
from iscsisync.common.trace import StreamSize
from iscsisync.iscsi.header import INITIATOR
from iscsisync.iscsi.login import Login
from iscsisync.tcp.counters import StreamCounters
from iscsisync.tcp.positions import direction_of
from iscsisync.tcp.stream import Syn, TtlChange


@dataclass(eq=False, slots=True)
class UrgentCounts:
    at_first_byte: int = 0  # pointers to a PDU's first byte, as in RFC 1122
    after_first_byte: int = 0  # pointers to the byte after it, as BSD and Linux send
    announced: int = 0  # PDUs announced in either way
    misjudged: int = 0  # PDUs for which the draft's bit test picks the wrong convention
    false: int = 0  # pointers into a PDU


@dataclass(eq=False, slots=True)
class PduCounts:
    """A stream's totals over all chunks."""

    present_bytes: int = 0
    framed_bytes: int = 0
    partial_headers: int = 0
    unchecked_digests: int = 0
    opcodes: defaultdict[int, int] = field(default_factory=partial(defaultdict, int))
    found_by: defaultdict[int, int] = field(default_factory=partial(defaultdict, int))
    urgent: UrgentCounts | None = None


@dataclass(eq=False, slots=True)
class StreamRecord:
    stream_id: int
    src: Endpoint
    dst: Endpoint
    sender: int
    origin: int  # the position of offset 0
    shift: int  # a position plus this is its sequence number, modulo 2**32
    size: StreamSize
    counts: PduCounts
    counters: StreamCounters
    syn: Syn | None
    peer_syn: Syn | None
    end: int  # `end` and `framed_until` are positions on the wire
    framed_until: int  # the end of the last known PDU
    undelivered_from: int  # the receiver never took the bytes from here on; or NEVER
    is_at_receiver: bool  # the capture was taken at this stream's receiver
    sent_past_end: bool  # a bare segment shows that more was sent than the capture has
    gaps: int
    lost_bytes: int  # of the missing bytes, those that the network never delivered
    late_data_bytes: int
    header_digest: bool | None  # None: the capture does not show
    data_digest: bool | None
    marker_interval: int | None  # of markers on the wire
    markers_not_sent: bool
    markers_not_as_agreed: bool
    ttl_changes: tuple[TtlChange, ...] = ()
    receivers_ttl: int | None = None  # of the packets from this stream's receiver
    left_out_bytes: int = 0  # between the login and the period that was cut out of a capture
    ends_in_pause: bool = False  # the capture paused here, which may hide the stream's end

    @property
    def wire_segments(self) -> int:
        """Return the number of first transmissions, including those that the capture lacks."""
        missing_bytes = self.size.bytes - self.counts.present_bytes
        full_bytes = self.counters.full_bytes or self.counters.largest_segment
        return self.counters.wire_segments + -(-missing_bytes // max(1, full_bytes))

    @property
    def hides_tail(self) -> bool:
        """Return whether the stream's last delivered bytes are missing or unframed."""
        return self.ends_in_pause or self.framed_until < min(self.end, self.undelivered_from)


@dataclass(eq=False, slots=True)
class ConnectionRecord:
    stream_id: int
    first_frame: int
    streams: list[StreamRecord]  # the streams with data, the initiator's first
    login: Login
    events: EventLog
    round_trip_ns: int | None
    closed: bool
    is_stuck: bool  # at the connection's end, bytes were waiting to get through

    def stream_of(self, sender: int) -> StreamRecord | None:
        return next((stream for stream in self.streams if stream.sender == sender), None)

    @property
    def place(self) -> Place:
        direction = direction_of(self.streams[0].stream_id) ^ self.streams[0].sender
        return Place(self.first_frame, *self.endpoints, direction, self.login.said("TargetName"))

    @property
    def endpoints(self) -> tuple[Endpoint, Endpoint]:
        """Return the initiator's endpoint and the target's."""
        stream = self.streams[0]
        return (stream.src, stream.dst) if stream.sender == INITIATOR else (stream.dst, stream.src)


@dataclass(eq=False, slots=True)
class Unreported:
    """Counts of the connections that were examined and not reported as iSCSI."""

    other_ports: Counter[int] = field(default_factory=Counter)  # by the lower port
    other_protocols: Counter[str] = field(default_factory=Counter)
    unrecognised: int = 0  # on an iSCSI port, but no PDU was found
    unrecognised_example: str = ""
    unrecognised_snapped: bool = False
    doubtful_ports: set[int] = field(default_factory=set)  # some PDUs, but not convincing
