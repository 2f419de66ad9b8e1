"""Sum up a connection that has ended."""

from iscsisync.base.trace import StreamSize
from iscsisync.iscsi import header as h
from iscsisync.iscsi.accounts import Account, ConnectionRecord, Leftovers, StreamRecord
from iscsisync.iscsi.conversation import Conversation
from iscsisync.tcp.flows import Connection
from iscsisync.tcp.stream import Stream
from iscsisync.tcp.tallies import Tally


def note_leftover(
    connection: Connection[Conversation], tallies: list[Tally], into: Leftovers
) -> None:
    stream, conversation = connection.streams[0], connection.listener
    port = min(stream.src.port, stream.dst.port)
    if conversation.expected:
        into.unrecognised += 1
        into.unrecognised_example = into.unrecognised_example or f"{stream.src} and {stream.dst}"
        into.unrecognised_snapped |= any(tally.snapped_bytes for tally in tallies)
    else:
        into.other_ports[port] += 1
        if conversation.pdus:
            into.doubtful_ports.add(port)


def connection_record(
    connection: Connection[Conversation],
    ends: list[int],
    accounts: list[Account],
    tallies: list[Tally],
) -> ConnectionRecord:
    streams = [
        _stream_record(
            connection, direction, ends[direction], accounts[direction], tallies[direction]
        )
        for direction in (0, 1)
        if connection.streams[direction].data_end
    ]
    if any(h.LOGOUT_RESPONSE in account.opcodes for account in accounts):
        connection.findings.discard("reset")  # a common way to close after a logout
    halves = [_half_round_trip_ns(*pair) for pair in zip(connection.streams, tallies, strict=True)]
    return ConnectionRecord(
        slot=connection.streams[0].slot,
        first_frame=connection.first_frame,
        streams=sorted(streams, key=lambda stream: stream.sender),
        login=connection.listener.login,
        findings=connection.findings,
        round_trip_ns=None if None in halves else sum(half or 0 for half in halves),
        closed=any(stream.closed for stream in connection.streams),
    )


def _half_round_trip_ns(stream: Stream, tally: Tally) -> int | None:
    """From the capture point to the stream's receiver and back, at the quickest."""
    samples = (tally.quickest_ack_ns - 1, stream.syn.answered_ns if stream.syn else None)
    return min((sample for sample in samples if sample is not None and sample >= 0), default=None)


def _stream_record(
    connection: Connection[Conversation], direction: int, end: int, account: Account, tally: Tally
) -> StreamRecord:
    stream, navigator = connection.streams[direction], connection.listener.navigators[direction]
    grid, agreed, digests = navigator.grid, navigator.agreed_grid, navigator.framer.digests
    sender = connection.listener.sender(direction) or h.INITIATOR
    plain_end = grid.to_plain(end) if grid else end
    size = StreamSize(
        bytes=plain_end - navigator.origin,
        pdus=sum(account.opcodes.values()),
        login_end=navigator.login_bytes,
        wire_markers=len(grid.slots(stream.start, end)) if grid else None,
        inspected_bytes=navigator.inspected_bytes,
        escapes=navigator.escapes,
    )
    return StreamRecord(
        slot=stream.slot,
        src=stream.src,
        dst=stream.dst,
        sender=sender,
        origin=navigator.origin,
        size=size,
        account=account,
        tally=tally,
        syn=stream.syn,
        peer_syn=stream.peer.syn,
        ends_framed=navigator.framer.previous_end >= plain_end,
        gaps=stream.gaps,
        late_data_bytes=stream.late_bytes,
        header_digest=bool(digests.header) if navigator.header_digest_known else None,
        data_digest=bool(digests.data) if navigator.data_digest_known else None,
        marker_interval=grid.interval_bytes if grid else None,
        markers_not_sent=bool(agreed and not grid and end > agreed.first),
        markers_not_as_agreed=bool(
            grid
            and connection.listener.login.marker_interval(sender) not in (None, grid.interval_bytes)
        ),
    )
