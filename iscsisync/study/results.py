"""What `analyze` returns. Field names are the JSON keys of docs/json.md."""

from collections.abc import Iterable
from dataclasses import dataclass, is_dataclass
from functools import lru_cache
from typing import Any

from iscsisync.base.notices import Notice

SCHEMA = 1
_PLAIN = (int, float, str, bool, type(None))


def plain(value: Any) -> Any:
    """Results as the dictionaries and lists of JSON."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: item if type(item) in _PLAIN else plain(item) for key, item in value.items()}
    return value


@dataclass(frozen=True)
class SchemeFigures:
    direct_bytes: int
    buffered_bytes: int
    peak_buffer_bytes: int
    overhead_bytes: int
    direct_share: float  # this and the next: of the bytes scored, direct plus buffered
    buffered_share: float


def shares(direct_bytes: int, buffered_bytes: int) -> tuple[float, float]:
    scored = direct_bytes + buffered_bytes
    return (direct_bytes / scored, buffered_bytes / scored) if scored else (0.0, 0.0)


@lru_cache(maxsize=16)  # on a stream without loss most schemes have the same
def figures(direct: int, buffered: int, peak: int, overhead: int) -> SchemeFigures:
    return SchemeFigures(direct, buffered, peak, overhead, *shares(direct, buffered))


def total_figures(parts: Iterable[SchemeFigures]) -> SchemeFigures:
    direct = buffered = peak = overhead = 0
    for part in parts:
        direct, buffered = direct + part.direct_bytes, buffered + part.buffered_bytes
        peak, overhead = max(peak, part.peak_buffer_bytes), overhead + part.overhead_bytes
    return figures(direct, buffered, peak, overhead)


@dataclass(frozen=True)
class UrgentPointers:
    convention: str | None  # "rfc1122", "bsd" or "mixed"
    announced_pdus: int
    announced_share: float
    draft_test_misjudged: int
    false_pointers: int


@dataclass(frozen=True)
class Stream:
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


@dataclass(frozen=True)
class Connection:
    initiator: str
    target: str
    first_frame: int
    login: dict[str, str] | None
    round_trip_s: float | None
    max_queue_depth: int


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
    schemes: dict[str, SchemeFigures]


@dataclass(frozen=True)
class Latencies:
    count: int
    p50_s: float
    p90_s: float
    p99_s: float
    max_s: float


@dataclass(frozen=True)
class CommandSummary:
    count: int
    outcomes: dict[str, int]
    reads: Latencies | None
    writes: Latencies | None
    round_trip_s: float | None  # the median over connections
    max_queue_depth: int


@dataclass(frozen=True)
class Finding:
    code: str
    message: str
    count: int
    frames: list[int]  # the first few


@dataclass(frozen=True)
class Analysis:
    marker_interval: int
    capture: Capture
    connections: list[Connection]
    streams: list[Stream]
    totals: Totals
    commands: CommandSummary
    findings: list[Finding]
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        """The same as `iscsisync analyze --format json` prints."""
        return {"schema": SCHEMA, **plain(self)}
