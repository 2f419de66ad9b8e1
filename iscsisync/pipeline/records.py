"""What is known of a stream and a connection once their bytes are counted."""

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
from iscsisync.tcp.stream import Syn


@dataclass(eq=False, slots=True)
class UrgentCounts:
    at_first_byte: int = 0  # PDUs announced as RFC 1122 has it
    after_first_byte: int = 0  # as BSD and Linux have it
    announced: int = 0  # either way
    misjudged: int = 0  # of those, by the draft's bit test
    false: int = 0  # pointers into a PDU


@dataclass(eq=False, slots=True)
class PduCounts:
    """Sums over a stream's excerpts."""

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
    end: int  # this and the next two are positions on the wire
    framed_until: int  # the end of the last known PDU
    undelivered_from: int  # or NEVER
    is_at_receiver: bool  # the capture was taken there
    sent_past_end: bool  # a bare segment shows that more was sent than the capture has
    gaps: int
    lost_bytes: int  # of the missing bytes, those that the network never delivered
    late_data_bytes: int
    header_digest: bool | None  # None: the capture does not show
    data_digest: bool | None
    marker_interval: int | None  # of markers on the wire
    markers_not_sent: bool
    markers_not_as_agreed: bool
    ends_in_pause: bool = False  # of the capture, which may hide the rest

    @property
    def wire_segments(self) -> int:
        """Return its first transmissions on the wire, with those that the capture lacks."""
        missing_bytes = self.size.bytes - self.counts.present_bytes
        full_bytes = self.counters.full_bytes or self.counters.largest_segment
        return self.counters.wire_segments + -(-missing_bytes // max(1, full_bytes))

    @property
    def hides_tail(self) -> bool:
        """Return whether its last bytes that were delivered are missing or unframed."""
        return self.ends_in_pause or self.framed_until < min(self.end, self.undelivered_from)


@dataclass(eq=False, slots=True)
class ConnectionRecord:
    stream_id: int
    first_frame: int
    streams: list[StreamRecord]  # those with data, the initiator's first
    login: Login
    events: EventLog
    round_trip_ns: int | None
    closed: bool
    is_stuck: bool  # at its end, bytes had been waiting to get through

    def stream_of(self, sender: int) -> StreamRecord | None:
        return next((stream for stream in self.streams if stream.sender == sender), None)

    @property
    def place(self) -> Place:
        direction = direction_of(self.streams[0].stream_id) ^ self.streams[0].sender
        return Place(self.first_frame, *self.endpoints, direction, self.login.said("TargetName"))

    @property
    def endpoints(self) -> tuple[Endpoint, Endpoint]:
        """The initiator's and the target's."""
        stream = self.streams[0]
        return (stream.src, stream.dst) if stream.sender == INITIATOR else (stream.dst, stream.src)


@dataclass(eq=False, slots=True)
class Unreported:
    """Connections that were looked at and not reported."""

    other_ports: Counter[int] = field(default_factory=Counter)  # by the lower port
    other_protocols: Counter[str] = field(default_factory=Counter)
    unrecognised: int = 0  # on an iSCSI port, but no PDU was found
    unrecognised_example: str = ""
    unrecognised_snapped: bool = False
    doubtful_ports: set[int] = field(default_factory=set)  # some PDUs, but not convincing
