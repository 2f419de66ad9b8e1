"""Detect the limits of a capture's quality. What a capture lacks is never evidence of a fault."""

from collections.abc import Iterable, Iterator

from iscsisync.common import units
from iscsisync.common.text import count, in_a_row
from iscsisync.common.warnings import WarningMessage
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.records import ConnectionRecord, StreamRecord
from iscsisync.tcp.analysis.arrivals import TIMEOUT_NS

_SEGMENTS_FOR_AN_ACK = 200  # among this many segments, a real connection has a bare ACK
_REORDERED_FOR_A_DISCARD = 20  # a receiver may discard one in this many reordered segments
_MUCH_REORDERING = 100  # segments
_MUCH_UNKNOWN = 0.25  # of the commands' time
# The warnings that can hide a fault, each with its words for "the capture has ...".
_LACKS = {
    "truncated-file": "a truncated end",
    "damaged-file": "a damaged part",
    "capture-loss": "missing packets",
    "snap-length": "a short snap length",
    "one-direction": "one direction only",
    "no-bare-acks": "no bare ACKs",
    "coarse-clock": "a coarse clock",
    "no-times": "no times",
    "parts-out-of-order": "parts in the wrong order",
    "directions-skewed": "one direction recorded late",
}


def lacks_acks(record: ConnectionRecord) -> bool:
    """Return whether the capture has none of the connection's ACKs that carry no data."""
    return not any(stream.counters.bare_acks for stream in record.streams)


def is_disordered(streams: list[StreamRecord]) -> bool:
    """Return whether very many bytes came late, as when a file's parts are in the wrong order."""
    return any(
        stream.late_data_bytes or stream.counters.reordered_segments > _MUCH_REORDERING
        for stream in streams
    )


def can_infer_loss(stream: StreamRecord, record: ConnectionRecord, seemingly_lost: int) -> bool:
    """Return whether a retransmission proves that the first copy was lost past the capture point.

    Only the ACKs tell a needed retransmission from a needless one, and reordering causes many
    needless ones.
    """
    counters = stream.counters
    if not counters.acked or lacks_acks(record):
        return False
    if counters.reordered_segments > _REORDERED_FOR_A_DISCARD * seemingly_lost:
        return False
    is_imperfect = any(stream.gaps or stream.counters.early_acks for stream in record.streams)
    return not (is_imperfect and counters.retransmitted_segments > 2 * seemingly_lost)


def quality_warnings(
    dissector: Dissector, records: list[ConnectionRecord]
) -> Iterator[WarningMessage]:
    without_acks = sum(
        len(record.streams) == 2
        and lacks_acks(record)
        and sum(stream.counters.segments for stream in record.streams) >= _SEGMENTS_FOR_AN_ACK
        for record in records
    )
    if without_acks:
        yield WarningMessage(
            "no-bare-acks",
            f"{count(without_acks, 'connection')} with no bare ACK (an ACK without data), as if "
            "those were filtered out; losses, round trips and windows are partly hidden",
        )
    if dissector.clock.tick_ns and records:
        yield WarningMessage(
            "coarse-clock",
            f"the capture's clock moves in steps of {units.duration(dissector.clock.tick_ns / 1e9)}"
            "; shorter times mean nothing, and that much of each wait counts as unknown",
        )
    if dissector.clock.stands_still and dissector.reader.has_times and records:
        yield WarningMessage(
            "coarse-clock", "all packets have the same time, so no wait can be seen"
        )
    if dissector.clock.steps and any(is_disordered(record.streams) for record in records):
        yield WarningMessage(
            "parts-out-of-order",
            "both the clock and the sequence numbers step back, as if files were joined in the "
            "wrong order; nobody is blamed for that time, so sort the file with reordercap",
        )
    skewed = [
        stream.counters
        for record in records
        for stream in record.streams
        if stream.counters.early_acks and stream.counters.skew_ns
    ]
    if skewed:
        lead_s = max(counters.early_ns / counters.early_acks for counters in skewed) / 1e9
        yield WarningMessage(
            "directions-skewed",
            f"in {count(len(skewed), 'stream')}, ACKs come about {units.duration(lead_s)} before "
            "their data, so one direction was recorded late; times are out by that much, and "
            "short waits count as unknown",
        )


def unknown_time_warnings(parts_ns: dict[str, float]) -> Iterator[WarningMessage]:
    share = parts_ns["unknown"] / max(1, sum(parts_ns.values()))
    if share >= _MUCH_UNKNOWN and parts_ns["unknown"] >= TIMEOUT_NS:
        yield WarningMessage(
            "time-unknown",
            f"the capture cannot tell where {share:.0%} of command latency was spent: "
            "it lacks packets or their times, or has waits that may be TCP's timeouts",
        )


def how_little_was_seen(warnings: Iterable[WarningMessage]) -> str:
    """Return a sentence on what the capture lacks that could hide a fault, or else ""."""
    codes = {warning.code for warning in warnings}
    lacks = [words for code, words in _LACKS.items() if code in codes]
    return f"A fault could be hidden, since the capture has {in_a_row(lacks)}." if lacks else ""
