"""Summarise what a capture holds, and build the error for a capture with no iSCSI."""

from dataclasses import dataclass

from iscsisync.common.errors import NoIscsiError
from iscsisync.common.text import count, first_few
from iscsisync.common.warnings import WarningMessage
from iscsisync.pipeline.dissector import Dissector


@dataclass(frozen=True)
class Capture:
    packets: int
    tcp_segments: int
    start_time: float | None
    duration_s: float
    partial: bool
    skipped_packets: dict[str, int]
    other_connections: dict[str, int]  # TCP that is not iSCSI, by port
    filtered_connections: int
    dropped_packets: int = 0  # as the capture tool recorded


def capture_summary(dissector: Dissector) -> Capture:
    reader = dissector.reader
    return Capture(
        packets=reader.packets,
        tcp_segments=dissector.decoder.tcp_segments,
        start_time=None if reader.first_ns is None else reader.first_ns / 10**9,
        duration_s=((reader.last_ns or 0) - (reader.first_ns or 0)) / 10**9,
        partial=reader.partial or bool(dissector.flows.counts.skipped),
        skipped_packets=dissector.decoder.skipped(),
        other_connections={str(p): n for p, n in dissector.unreported.other_ports.most_common(100)},
        filtered_connections=dissector.flows.counts.filtered,
        dropped_packets=reader.dropped_packets,
    )


def other_traffic(capture: Capture, most: int = 4) -> list[str]:
    """Return a few phrases on what the capture holds beside iSCSI."""
    phrases = []
    if ports := list(capture.other_connections):
        noun = "port" if len(ports) == 1 else "ports"
        phrases.append(f"other TCP on {noun} {first_few(ports, most)}")
    if filtered := capture.filtered_connections:
        phrases.append(f"{count(filtered, 'connection')} left out by the filters")
    if skipped := [f"{number:,} {kind}" for kind, number in capture.skipped_packets.items()]:
        phrases.append(f"skipped {first_few(skipped, most)}")
    return phrases


def no_iscsi(name: str, capture: Capture, warnings: list[WarningMessage]) -> NoIscsiError:
    held = f"{count(capture.packets, 'packet')}, {count(capture.tcp_segments, 'TCP segment')}"
    named = [warning.message for warning in warnings if warning.code == "other-protocol"]
    return NoIscsiError(
        f"no iSCSI in {name}: it holds "
        f"{'; '.join([held, *named, *other_traffic(capture, most=12)])}",
        warnings,
    )
