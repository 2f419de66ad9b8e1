"""Build the final record of a connection that has ended."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Sequence

from iscsisync.capture.clock import SILENCE_NS
from iscsisync.common.columns import Array, each
from iscsisync.common.spans import Span
from iscsisync.common.trace import StreamSize
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.connection import NVME_TCP, ConnectionFramer
from iscsisync.pipeline.records import ConnectionRecord, PduCounts, StreamRecord, Unreported
from iscsisync.tcp.analysis.stalls import Cause, Stalls
from iscsisync.tcp.counters import StreamCounters
from iscsisync.tcp.flows import Connection, FlowCounts
from iscsisync.tcp.stream import MOST_TTL_CHANGES, Stream

_PROTOCOLS_BY_PORT = {4420: NVME_TCP}


class CapturePauses:
    def __init__(self) -> None:
        self._starts_ns: list[int] = []  # ascending

    def add(self, silences: Sequence[Span], stalls: Stalls) -> None:
        """Record each silence of the whole capture in which some packets went missing."""
        is_long = (stalls.end_ns - stalls.start_ns >= SILENCE_NS) & (stalls.frame > 0)
        hidden = stalls[is_long & (stalls.cause == Cause.HIDDEN)]
        for since_ns, until_ns in each(hidden.start_ns, hidden.end_ns):
            row = bisect_left(silences, Span(since_ns, since_ns))
            if row < len(silences) and silences[row].until_ns <= until_ns:
                insort(self._starts_ns, silences[row].since_ns)

    def follows(self, last_ns: int) -> bool:
        """Return whether the capture paused just after a connection's last packet."""
        row = bisect_left(self._starts_ns, last_ns)
        return row < len(self._starts_ns) and self._starts_ns[row] - last_ns < SILENCE_NS


def note_unreported(
    connection: Connection[ConnectionFramer], counters: list[StreamCounters], into: Unreported
) -> None:
    stream, framing = connection.streams[0], connection.framing
    port = min(stream.src.port, stream.dst.port)
    protocol = framing.other_protocol or _PROTOCOLS_BY_PORT.get(port)
    if protocol:
        into.other_protocols[protocol] += 1
    if framing.expected and not framing.other_protocol:
        into.unrecognised += 1
        into.unrecognised_example = into.unrecognised_example or f"{stream.src} and {stream.dst}"
        into.unrecognised_snapped |= any(counters.snapped_bytes for counters in counters)
    else:
        into.other_ports[port] += 1
        if framing.pdus:
            into.doubtful_ports.add(port)


def note_kept_out(by_port: Counter[int | None], into: Unreported, counts: FlowCounts) -> None:
    for port, number in by_port.items():
        if port is None:
            counts.filtered += number
            continue
        into.other_ports[port] += number
        if port in _PROTOCOLS_BY_PORT:
            into.other_protocols[_PROTOCOLS_BY_PORT[port]] += number


def connection_record(
    connection: Connection[ConnectionFramer],
    ends: list[int],
    pdu_counts: list[PduCounts],
    counters: list[StreamCounters],
    is_at_receiver: Array,
    pauses: CapturePauses,
) -> ConnectionRecord:
    streams = [
        _stream_record(connection, direction, end, counts, own, is_at_receiver)
        for direction, (end, counts, own) in enumerate(zip(ends, pdu_counts, counters, strict=True))
        if connection.streams[direction].data_end
    ]
    last_ns = max(max(counter.last_sent_ns, counter.last_ack_ns) for counter in counters)
    if not connection.close and pauses.follows(last_ns):
        for stream in streams:
            stream.ends_in_pause = True
    halves = [_half_round_trip_ns(*pair) for pair in zip(connection.streams, counters, strict=True)]
    return ConnectionRecord(
        stream_id=connection.streams[0].stream_id,
        first_frame=connection.first_frame,
        streams=sorted(streams, key=lambda stream: stream.sender),
        login=connection.framing.login,
        events=connection.events,
        round_trip_ns=None if None in halves else sum(half or 0 for half in halves),
        closed=any(stream.closed for stream in connection.streams),
        is_stuck=any(stream.is_stuck for stream in connection.streams),
    )


def _half_round_trip_ns(stream: Stream, counters: StreamCounters) -> int | None:
    """Return the quickest time from the capture point to the stream's receiver and back."""
    samples = (counters.quickest_ack_ns - 1, stream.syn.answered_ns if stream.syn else None)
    return min((sample for sample in samples if sample is not None and sample >= 0), default=None)


def _skips_after_login(connection: Connection[ConnectionFramer]) -> bool:
    """Return whether both directions skip from the login's end to a later period, as after `cut`.

    Such a capture is read like one that starts in mid-stream, so the skipped bytes are not missing.
    """
    for stream, synchroniser in zip(
        connection.streams, connection.framing.synchronisers, strict=True
    ):
        login_end = synchroniser.origin + synchroniser.login_bytes
        is_long = len(stream.first_gap) > 2 * h.BHS_BYTES
        if not (is_long and synchroniser.login_bytes and stream.first_gap.start == login_end):
            return False
    return True


def _stream_record(
    connection: Connection[ConnectionFramer],
    direction: int,
    end: int,
    counts: PduCounts,
    counters: StreamCounters,
    is_at_receiver: Array,
) -> StreamRecord:
    stream = connection.streams[direction]
    synchroniser = connection.framing.synchronisers[direction]
    grid = synchroniser.grid
    agreed = synchroniser.agreed_grid
    digests = synchroniser.framer.trust.digests
    sender = connection.framing.sender(direction) or h.INITIATOR
    plain_end = grid.to_plain(end) if grid else end
    mss = stream.peer.syn and stream.peer.syn.mss  # an offloaded packet is several segments
    framed_until = synchroniser.framer.previous_end
    left_out = 0
    if _skips_after_login(connection):
        resumed = stream.first_gap.stop
        left_out = (grid.to_plain(resumed) if grid else resumed) - stream.first_gap.start
    total = plain_end - synchroniser.origin - left_out
    size = StreamSize(
        bytes=total,
        pdus=sum(counts.opcodes.values()),
        login_end=synchroniser.login_bytes,
        wire_markers=len(grid.slots(stream.start, end)) if grid else None,
        inspected_bytes=synchroniser.inspected_bytes,
        escapes=synchroniser.escapes,
        segments=max(
            counters.segments - counters.retransmitted_segments, -(-total // mss) if mss else 0
        ),
    )
    return StreamRecord(
        stream_id=stream.stream_id,
        src=stream.src,
        dst=stream.dst,
        sender=sender,
        origin=synchroniser.origin,
        shift=stream.shift or 0,
        size=size,
        counts=counts,
        counters=counters,
        syn=stream.syn,
        peer_syn=stream.peer.syn,
        end=end,
        framed_until=grid.to_wire(framed_until - 1) + 1 if grid else framed_until,
        undelivered_from=stream.undelivered_from,
        is_at_receiver=bool(is_at_receiver[stream.stream_id]),
        sent_past_end=stream.ahead is not None,
        gaps=stream.gaps - bool(left_out),
        left_out_bytes=left_out,
        receivers_ttl=None if stream.peer.hop is None else stream.peer.hop % 256,
        ttl_changes=stream.ttl_changes if len(stream.ttl_changes) < MOST_TTL_CHANGES else (),
        lost_bytes=min(stream.lost_bytes, total - counts.present_bytes),
        late_data_bytes=stream.late_bytes,
        header_digest=bool(digests.header) if synchroniser.header_digest_known else None,
        data_digest=bool(digests.data) if synchroniser.data_digest_known else None,
        marker_interval=grid.interval_bytes if grid else None,
        markers_not_sent=bool(agreed and not grid and end > agreed.first),
        markers_not_as_agreed=bool(
            grid
            and connection.framing.login.marker_interval(sender) not in (None, grid.interval_bytes)
        ),
    )
