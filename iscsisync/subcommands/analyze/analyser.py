"""`analyze`: what happened, and what each scheme would have buffered."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from iscsisync.base.columns import Array
from iscsisync.base.errors import ParameterError
from iscsisync.base.notices import Notice
from iscsisync.base.trace import Trace
from iscsisync.dissection import observations
from iscsisync.dissection.inputs import Input, checked_marker_interval
from iscsisync.dissection.records import ConnectionRecord, StreamRecord
from iscsisync.framing.log import PduLog
from iscsisync.framing.search.chains import FoundBy
from iscsisync.iscsi import header as h
from iscsisync.placement.receiver import Receiver
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL, Settings
from iscsisync.placement.schemes import DEFAULT_SCHEMES, SCHEMES, scheme_names
from iscsisync.report.results import figures, total_figures
from iscsisync.scsi.commands import CommandMatcher
from iscsisync.subcommands.analyze.latency import CommandMeter
from iscsisync.subcommands.analyze.result import (
    Analysis,
    Connection,
    Stream,
    Totals,
    UrgentPointers,
)
from iscsisync.tcp.positions import connection_of

_AS_SENT = "urgent-coalesced"
_FOUND_BY = {way.value: way.name.lower() for way in FoundBy}


@dataclass
class Timeline:
    """One stream's buffer over time, an array an excerpt."""

    title: str = ""
    moments_ns: list[Array] = field(default_factory=list)
    losses_ns: list[Array] = field(default_factory=list)
    levels: defaultdict[str, list[Array]] = field(default_factory=lambda: defaultdict(list))


@dataclass
class _Score:
    buffered: dict[str, int] = field(default_factory=dict)
    peak: dict[str, int] = field(default_factory=dict)
    timeline: Timeline | None = None


class Analyser:
    def __init__(
        self,
        schemes: Iterable[str] | str | None = None,
        marker_interval: int = DEFAULT_MARKER_INTERVAL,
        *,
        with_timeline: bool = False,
    ) -> None:
        self._chosen = scheme_names(schemes) if schemes else []
        if "fixed-size" in self._chosen:
            if len(self._chosen) < len(SCHEMES):
                raise ParameterError(
                    "fixed-size changes the stream, so it has no real arrivals: use simulate"
                )
            self._chosen.remove("fixed-size")
        self._scored = self._chosen or scheme_names([*DEFAULT_SCHEMES, _AS_SENT])
        self._settings = Settings(checked_marker_interval(marker_interval))
        self._with_timeline = with_timeline
        self.timeline: Timeline | None = None  # of the stream that buffers most, after `run`

    def run(self, source: Input) -> Analysis:
        dissector = source.dissect(PduLog(counts_escapes="marker-byte" in self._scored))
        matcher, meter = CommandMatcher(), CommandMeter()
        scores: defaultdict[int, _Score] = defaultdict(_Score)  # by slot
        ended: list[tuple[ConnectionRecord, int, list[_Score | None]]] = []
        for excerpt in dissector:
            for slot, trace in excerpt.traces:
                self._score(trace, scores[slot])
            meter.add(matcher.match(excerpt))
            for record in excerpt.ended:
                depth = meter.depths.pop(connection_of(record.slot), 0)
                ended.append((record, depth, [scores.pop(s.slot, None) for s in record.streams]))

        ended.sort(key=lambda entry: entry[0].first_frame)
        records = [record for record, _, _ in ended]
        has_pointers = any(_pointers(s) for record in records for s in record.streams)
        names = [n for n in self._scored if n != _AS_SENT or has_pointers or self._chosen]
        scored = [
            (self._stream(stream, index, score or _Score(), names), score)
            for index, (record, _, own) in enumerate(ended)
            for stream, score in zip(record.streams, own, strict=True)
        ]
        self._keep_timeline(scored)
        streams = [stream for stream, _ in scored]
        connections = [_connection(record, depth) for record, depth, _ in ended]
        warnings = [
            *observations.warnings_of(dissector, records),
            *observations.arrival_warnings(records),
        ]
        if streams and _AS_SENT in names and not has_pointers:
            message = (
                f"the capture has no urgent pointers, so {_AS_SENT} equals length-only; "
                "simulate models them"
            )
            warnings.append(Notice("no-urgent-pointers", message))
        if "marker-byte" in names:
            warnings += observations.escape_warnings(s.size for r in records for s in r.streams)
        return Analysis(
            marker_interval=self._settings.marker_interval,
            capture=observations.capture_summary(dissector),
            connections=connections,
            streams=streams,
            totals=_totals(streams, names),
            commands=meter.summary(connections),
            findings=observations.findings_of(records),
            warnings=warnings,
        )

    def _score(self, trace: Trace, score: _Score) -> None:
        receiver = Receiver(trace)
        if self._with_timeline:
            score.timeline = score.timeline or Timeline()
            score.timeline.moments_ns.append(receiver.moments_ns)
            score.timeline.losses_ns.append(receiver.moments_ns[receiver.episode_starts])
        for name in self._scored:
            placement = receiver.place(SCHEMES[name], self._settings)
            score.buffered[name] = score.buffered.get(name, 0) + placement.buffered_bytes
            score.peak[name] = max(score.peak.get(name, 0), placement.peak_buffer_bytes)
            if score.timeline:
                score.timeline.levels[name].append(placement.levels)

    def _keep_timeline(self, scored: list[tuple[Stream, _Score | None]]) -> None:
        peaks = [
            (max(score.peak.values()), stream, score.timeline) for stream, score in scored if score
        ]
        if peaks:
            _, stream, self.timeline = max(peaks, key=lambda entry: entry[0])
            if self.timeline:
                self.timeline.title = f"{stream.src} to {stream.dst}"

    def _stream(
        self, record: StreamRecord, connection: int, score: _Score, names: list[str]
    ) -> Stream:
        counts, counters = record.counts, record.counters
        schemes = {}
        for name in names:
            buffered = score.buffered.get(name, 0)
            overhead = SCHEMES[name].overhead_bytes(record.size, self._settings)
            schemes[name] = figures(
                counts.framed_bytes - buffered, buffered, score.peak.get(name, 0), overhead
            )
        return Stream(
            src=str(record.src),
            dst=str(record.dst),
            sender=h.SENDERS[record.sender],
            connection=connection,
            bytes=record.size.bytes,
            missing_bytes=record.size.bytes - counts.present_bytes,
            unframed_bytes=counts.present_bytes - counts.framed_bytes,
            snapped_bytes=counters.snapped_bytes,
            pdus=record.size.pdus,
            partial_headers=counts.partial_headers,
            opcodes={f"0x{opcode:02x}": n for opcode, n in sorted(counts.opcodes.items())},
            found_by={_FOUND_BY[way]: n for way, n in sorted(counts.found_by.items())},
            segments=counters.segments,
            duplicate_segments=counters.duplicate_segments,
            retransmitted_segments=counters.repeated_segments,
            late_segments=counters.filling_segments + counters.inferred_segments,
            late_bytes=counters.late_bytes,
            capture_gaps=record.gaps,
            arrivals=("inferred" if counters.acked else "assumed")
            if counters.inferred_segments
            else "observed",
            header_digest=record.header_digest,
            data_digest=record.data_digest,
            marker_interval=record.marker_interval,
            urgent_pointers=_pointers(record),
            schemes=schemes,
        )


def _pointers(record: StreamRecord) -> UrgentPointers | None:
    urgent = record.counts.urgent
    if urgent is None:
        return None
    conventions = ["rfc1122"] * bool(urgent.at_first_byte) + ["bsd"] * bool(urgent.after_first_byte)
    convention = "mixed" if len(conventions) > 1 else next(iter(conventions), None)
    share = urgent.announced / max(1, record.size.pdus)
    return UrgentPointers(convention, urgent.announced, share, urgent.misjudged, urgent.false)


def _connection(record: ConnectionRecord, depth: int) -> Connection:
    initiator, target = record.endpoints
    return Connection(
        initiator=str(initiator),
        target=str(target),
        first_frame=record.first_frame,
        login=record.login.keys() if any(record.login.seen) else None,
        round_trip_s=None if record.round_trip_ns is None else record.round_trip_ns / 10**9,
        max_queue_depth=depth,
    )


def _totals(streams: list[Stream], names: list[str]) -> Totals:
    summed = [name for name in Totals.__dataclass_fields__ if name != "schemes"]
    return Totals(
        **{name: sum(getattr(stream, name) for stream in streams) for name in summed},
        schemes={name: total_figures(stream.schemes[name] for stream in streams) for name in names},
    )
