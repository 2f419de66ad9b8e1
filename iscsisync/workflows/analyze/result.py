"""What `analyze` returns. Field names are the JSON keys of docs/json.md."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from iscsisync.common.results import HEADING, plain
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.descriptions import Finding, Problem
from iscsisync.diagnosis.display_filter import GivenFilters
from iscsisync.diagnosis.limits import Limit
from iscsisync.diagnosis.verdict import Verdict
from iscsisync.iscsi.header import SENDERS
from iscsisync.pipeline.capture_summary import Capture
from iscsisync.placement.figures import SchemeFigures, TotalFigures
from iscsisync.workflows.analyze.header_loss import HeaderLoss
from iscsisync.workflows.losses.log import Episode


@dataclass(frozen=True)
class UrgentPointers:
    convention: str | None  # "rfc1122", "bsd" or "mixed"
    announced_pdus: int
    announced_share: float
    draft_test_misjudged: int
    false_pointers: int


@dataclass(frozen=True)
class StreamSummary:
    src: str
    dst: str
    sender: str
    connection: int  # an index into `Analysis.connections`
    bytes: int
    missing_bytes: int
    unframed_bytes: int
    snapped_bytes: int
    pdus: int
    partial_headers: int
    opcodes: dict[str, int]
    found_by: dict[str, int]
    segments: int
    duplicate_segments: int
    retransmitted_segments: int
    late_segments: int
    late_bytes: int
    capture_gaps: int
    arrivals: str  # "observed", "inferred" from ACKs, or "assumed" without any
    header_digest: bool | None
    data_digest: bool | None
    marker_interval: int | None
    urgent_pointers: UrgentPointers | None
    schemes: dict[str, SchemeFigures]
    undelivered_bytes: int  # the missing bytes that the network never delivered
    lost_segments: int  # lost and reordered count only what the capture can tell apart
    reordered_segments: int
    wire_segments: int
    header_loss: HeaderLoss | None


@dataclass(frozen=True)
class ConnectionSummary:
    initiator: str
    target: str
    first_frame: int
    login: dict[str, str] | None
    round_trip_s: float | None
    max_queue_depth: int


@dataclass(frozen=True)
class Totals:
    bytes: int
    pdus: int
    missing_bytes: int
    unframed_bytes: int
    snapped_bytes: int
    segments: int
    duplicate_segments: int
    retransmitted_segments: int
    late_segments: int
    capture_gaps: int
    schemes: dict[str, TotalFigures]
    undelivered_bytes: int
    lost_segments: int
    reordered_segments: int
    wire_segments: int


@dataclass(frozen=True)
class PathSummary:
    initiator: str
    target: str
    segments: int  # data segments on the wire, in both directions
    lost_segments: int
    loss_rate: float  # in the direction that lost the larger share


@dataclass(frozen=True)
class EpisodeCounts:
    count: int
    with_late_header: int  # the episodes in which length-only has to wait
    late_segments: int
    late_headers: int


@dataclass(frozen=True)
class CaptureComparison:
    """Two captures of the same connections."""

    at_initiator: str  # the file that was captured nearer to each end
    at_target: str
    duration_s: float  # the time that both captures cover
    connections: int
    lost_from_initiator: int  # segments that left one capture point and never reached the other
    lost_from_target: int


@dataclass(frozen=True)
class Latencies:
    count: int
    p50_s: float
    p90_s: float
    p99_s: float
    max_s: float
    lower_bounds: int  # this many of the times are only lower bounds


@dataclass(frozen=True)
class CommandSummary:
    count: int
    outcomes: dict[str, int]
    reads: Latencies | None
    writes: Latencies | None
    round_trip_s: float | None  # the median over connections
    max_queue_depth: int
    failed: int
    time_shares: dict[str, float]
    routine_failures: int  # included in `failed`
    unproven_share: float  # the share of the time charged to an end that may have been a queue's
    commands_per_s: float | None  # both rates are over the time in which any host was present
    bytes_per_s: float | None
    flushes: Latencies | None


@dataclass(frozen=True)
class Volume:
    """One LUN, as one host uses it."""

    initiator: str
    target: str
    lun: int
    commands: int
    failed: int
    bytes: int
    commands_per_s: float | None
    bytes_per_s: float | None
    p50_s: float | None
    p99_s: float | None
    routine_failures: int
    initiator_name: str | None
    read_share: float | None  # these four fields describe the reads and writes that succeeded
    io_sizes: dict[str, int]
    sequential_share: float | None
    aligned_share: float | None
    mean_queue_depth: float | None


@dataclass(frozen=True)
class Analysis:
    marker_interval: int
    capture: Capture
    connections: list[ConnectionSummary]
    streams: list[StreamSummary]
    totals: Totals
    commands: CommandSummary
    findings: list[Finding]
    warnings: list[WarningMessage]
    verdict: Verdict
    volumes: list[Volume]
    problems: list[Problem]
    selection: GivenFilters | None
    paths: list[PathSummary]
    comparisons: list[CaptureComparison]
    episodes: EpisodeCounts
    worst_episode: Episode | None
    limits: list[Limit]  # settings before full links

    def to_dict(self) -> dict[str, Any]:
        """Return what `iscsisync analyze --format json` prints."""
        return {**HEADING, **plain(self)}


def loss_rates(streams: list[StreamSummary]) -> dict[str, float]:
    """Return the share of the segments from each end that the network lost."""
    lost, sent = Counter[str](), Counter[str]()
    for stream in streams:
        lost[stream.sender] += stream.lost_segments
        sent[stream.sender] += stream.wire_segments
    return {end: lost[end] / max(1, sent[end]) for end in SENDERS}
