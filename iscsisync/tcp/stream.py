"""One direction of one connection: its sequence numbers, its close, and when to skip a hole."""

from dataclasses import dataclass, field
from typing import NamedTuple

from iscsisync.common import limits
from iscsisync.common.addresses import Endpoint
from iscsisync.common.codes import Code
from iscsisync.common.columns import NEVER
from iscsisync.common.events import EventLog, Kind, Moment
from iscsisync.tcp.positions import (
    ORIGIN,
    SEQUENCE_SPACE,
    direction_of,
    position_in,
    serial_difference,
)
from iscsisync.tcp.reassembly import Reassembler

FAR_BYTES = 64 << 20  # a lone segment further ahead than this is a stray
_MAX_WINDOW_BYTES = 1 << 30  # RFC 7323: nothing in flight is further behind
# A mirror may record an ACK before its data, so an acknowledged hole stays open for a while.
_GRACE_BYTES = 16 << 20
_GRACE_NS = 2 * 10**9
_START_GRACE_BYTES = 1 << 20
MOST_WINDOW_SCALE = 14
MOST_TTL_CHANGES = 8  # with so many, the packets take several routes or were recorded twice
UNSCALED_WINDOW_BYTES = 1 << 16  # a sender's first data lies within this of its SYN


@dataclass(eq=False, slots=True)
class Syn:
    """The contents of one direction's SYN, and how it was answered."""

    seq: int  # the sequence number of the first byte of data
    time_ns: int
    frame: int
    mss: int | None
    window_scale: int | None
    timestamps: bool
    answered_ns: int | None = None  # how long until the other side was heard
    is_answer: bool = False
    refused: bool = False
    went_on: bool = False  # the sender continued, so it got an answer that the capture may lack
    earlier: tuple[Moment, ...] = ()  # the first few tries from the same port
    tries: int = 1


class TtlChange(NamedTuple):
    """A change in the TTL of a sender's packets, as after a change of route."""

    at: Moment
    before: int
    after: int


@dataclass(eq=False, slots=True)
class Close:
    """A direction's first FIN or RST."""

    at: Moment
    is_reset: bool
    position: int  # for a reset, how far this sender had sent; 0 if that is not credible
    acked: int | None  # how far this sender acknowledged the other stream
    is_foreign: bool  # the TTL or link address is not this sender's usual one


@dataclass(eq=False, repr=False, slots=True)
class Stream(Reassembler):
    """One direction of a TCP connection. Its bytes go to `sink` in order."""

    stream_id: int
    src: Endpoint
    dst: Endpoint
    events: EventLog
    highest: int = field(init=False)  # the sender has sent this far
    peer: "Stream" = field(init=False)
    syn: Syn | None = None
    syn_in_doubt: Syn | None = None  # a SYN that came while the connection was in use
    shift: int | None = None  # position + shift = sequence number, modulo 2**32
    data_end: int = 0
    hop: int | None = None  # the first packet's `Segments.hop`
    last_hop: int | None = None  # the latest packet's, in case the route changed
    ttl_changes: tuple[TtlChange, ...] = ()  # the first MOST_TTL_CHANGES
    fin: int | None = None
    close: Close | None = None
    window_shut_at: Moment | None = None  # since when this sender's window is zero
    ahead: Moment | None = None  # when a bare ACK revealed data that has not come
    last_seen_ns: int = 0  # when the latest run of segments began
    # These three are known once the stream has ended.
    undelivered_from: int = NEVER  # the receiver never took the bytes from here on
    is_stuck: bool = False  # the network failed to deliver those bytes
    lost_bytes: int = 0  # of the missing bytes, those that the network never delivered
    _probe: tuple[int, bytes] | None = None
    _stray: int = 0  # the position of the last segment that was too far ahead to believe
    _final_until: int = 0  # no hole before this position can still be filled
    _acked_then: int = 0  # how far the receiver had acknowledged at `_acked_at_ns`
    _acked_at_ns: int | None = None

    def __post_init__(self) -> None:
        self.highest = position_in(self.stream_id, ORIGIN)

    @property
    def closed(self) -> bool:
        return self.close is not None

    @property
    def first_close(self) -> Close | None:
        """Return the first FIN or RST of either side."""
        own, peers = self.close, self.peer.close
        if not (own and peers):
            return own or peers
        # A mirror may record one direction late, so the ACK numbers go before the frames.
        if self._closed_in_answer != self.peer._closed_in_answer:
            return peers if self._closed_in_answer else own
        return peers if peers.at < own.at else own

    @property
    def _closed_in_answer(self) -> bool:
        """Return whether this stream's FIN or RST acknowledges the other side's FIN."""
        acked = self.close.acked if self.close else None
        return acked is not None and self.peer.fin is not None and acked > self.peer.fin

    @property
    def sent_until(self) -> int:
        return max(self.highest, self.close.position if self.close else 0)

    @property
    def sent_only_unseen(self) -> bool:
        """Return whether the sender has sent data, of which the capture has none."""
        first = self.start or position_in(self.stream_id, ORIGIN)
        return not self.data_end and self.sent_until > first + 1

    def note(self, code: Code, at: Moment, duration_ns: int = 0, detail: str = "") -> None:
        """Log an event that this stream's sender caused."""
        self.events.add(
            Kind(code, detail, direction_of(self.stream_id)), at, duration_ns=duration_ns
        )

    def offer_window(self, at: Moment, *, is_shut: bool) -> None:
        if not is_shut:
            self.note_shut_window(at)
        self.window_shut_at = (self.window_shut_at or at) if is_shut else None

    def note_shut_window(self, until: Moment) -> None:
        if since := self.window_shut_at:
            self.note(Code.ZERO_WINDOW, since, max(0, until.time_ns - since.time_ns))

    def open(self, syn: Syn) -> None:
        self.syn = syn
        if not self.start:
            self.begin(self.position_of(syn.seq), is_first_byte=True)

    def position_of(self, seq: int) -> int:
        if self.shift is None:
            self.shift = seq - self.highest
        distance = serial_difference(seq, self.highest + self.shift)
        return self.highest + (
            distance if distance > -_MAX_WINDOW_BYTES else distance + SEQUENCE_SPACE
        )

    def is_far(self, seq: int) -> bool:
        """Return whether `seq` is too far away to belong to this stream, barring a huge gap."""
        if self.shift is None:
            return False
        first = self.start or self.highest
        return not first - FAR_BYTES <= self.position_of(seq) <= self.highest + FAR_BYTES

    def follows_syn(self, seq: int) -> bool:
        """Return whether `seq` belongs to `syn_in_doubt` rather than to this stream."""
        assert self.syn_in_doubt
        after = serial_difference(seq, self.syn_in_doubt.seq)
        return (
            0 <= after < abs(self.position_of(seq) - self.highest) and after < UNSCALED_WINDOW_BYTES
        )

    def believes(self, position: int, end: int, segments: int, at: Moment) -> bool:
        """Return whether data far ahead is a real jump. A second segment confirms a jump."""
        confirmed = segments > 1 or 0 < position - self._stray < FAR_BYTES
        if not confirmed:
            self.note(Code.STRAY_SEGMENT, at)
            self._stray = position
            return False
        self.note(Code.SEQUENCE_JUMP, at)
        self.highest = end
        return True

    def is_keep_alive(self, position: int) -> bool:
        """Return whether a one-byte segment is a keep-alive, whose byte is often garbage."""
        return position + 1 == self.highest or not (self.start or self.data_end)

    def hold_probe(self, position: int, data: bytes) -> None:
        """Hold a zero window probe's byte. It counts only if the sender continues after it."""
        self._probe = position, data

    def take_probe(self, next_position: int) -> None:
        if self._probe and self._probe[0] + 1 == next_position:
            self.add(self._probe[0], next_position, self._probe[1])
        self._probe = None

    def expire(self, acked: int, now_ns: int) -> None:
        """Skip the holes that will never be filled. `acked` is 0 if no ACK was ever seen."""
        if self._acked_at_ns is None or now_ns - self._acked_at_ns >= _GRACE_NS:
            if self._acked_at_ns is not None:
                self._final_until = self._acked_then if acked or self.start else self.highest
            self._acked_then, self._acked_at_ns = acked, now_ns
        while self.held_bytes:
            hole_end = self.hole_end
            behind = self.highest - hole_end
            if not self.start:
                final = hole_end <= acked if acked else behind > _START_GRACE_BYTES
            elif acked:
                final = hole_end <= acked and behind > _GRACE_BYTES
            else:
                final = self.held_bytes > limits.HELD_BYTES_WITHOUT_ACKS
            if final or hole_end <= self._final_until:
                self.skip_hole()
            else:
                return

    def force_hole(self, acked: int) -> None:
        """Skip the first hole because a memory limit was reached."""
        if self.start and self.hole_end > acked:
            self.note(Code.HOLE_LIMIT, Moment(0, self.last_seen_ns))
            self.lost_bytes += self.hole_end - self.delivered
        self.skip_hole()

    def finish(self, acked: int) -> int:
        """Deliver all held bytes, and return the position at which the stream ends."""
        while self.held_bytes:
            if self.start and acked and self.hole_end > acked:
                self.note(Code.OPEN_HOLE, Moment(0, self.last_seen_ns))
                self.lost_bytes += self.hole_end - max(acked, self.delivered)
            self.skip_hole()
        self.forget_all()
        if not self.data_end:
            return self.start
        end = max(self.highest, acked) if self.fin is None else max(self.fin, self.data_end)
        tail = end - self.data_end
        # A FIN takes up a sequence number, and PDUs end on a multiple of 4.
        odd = tail == 1 or (end - (self.start if self.syn else self.data_end)) % 4 == 1
        if self.fin is None and tail > 0 and odd:
            end -= 1
        if end > self.data_end:
            self.gaps += 1
        self.lost_bytes += max(0, end - max(acked, self.data_end))
        return max(end, self.data_end, self.start)
