"""Run `analyze` on a capture, and build its result."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from iscsisync.common.addresses import Endpoint, host_name
from iscsisync.common.events import Event
from iscsisync.common.warnings import WarningMessage
from iscsisync.diagnosis.descriptions import Paragraph, findings_of, paragraphs_of, problem_of
from iscsisync.diagnosis.diagnoser import DiagnosedChunk, Diagnoser
from iscsisync.diagnosis.display_filter import DisplayFilter
from iscsisync.diagnosis.events.capture_quality import unknown_time_warnings
from iscsisync.diagnosis.limits import limit_of
from iscsisync.diagnosis.problems.judge import JudgedProblem
from iscsisync.diagnosis.verdict import verdict_of_no_fault, verdict_on, verdict_on_nothing
from iscsisync.diagnosis.warnings import arrival_warnings, warnings_of
from iscsisync.iscsi import header as h
from iscsisync.iscsi.framing.log import PduLog
from iscsisync.iscsi.framing.resync.chains import FoundBy
from iscsisync.pipeline.capture_points import CapturePoints, Pair
from iscsisync.pipeline.capture_summary import capture_summary
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.pipeline.records import ConnectionRecord, StreamRecord
from iscsisync.placement.episodes import Episodes
from iscsisync.placement.figures import figures, total_figures
from iscsisync.placement.scheme import DEFAULT_MARKER_INTERVAL
from iscsisync.placement.schemes import AS_SENT, SCHEMES
from iscsisync.placement.schemes.marker_byte import escape_warnings
from iscsisync.tcp.analysis.losses import SegmentLoss, Side
from iscsisync.tcp.positions import connection_of
from iscsisync.workflows.analyze.chart_data import ChartData
from iscsisync.workflows.analyze.period import PeriodCounter
from iscsisync.workflows.analyze.result import (
    Analysis,
    CaptureComparison,
    ConnectionSummary,
    EpisodeCounts,
    PathSummary,
    StreamSummary,
    Totals,
    UrgentPointers,
    loss_rates,
)
from iscsisync.workflows.analyze.scores import Score, Scorer
from iscsisync.workflows.analyze.summary import CommandMeter
from iscsisync.workflows.analyze.volumes import VolumeMeter, worst_first
from iscsisync.workflows.losses.log import SchemeChoice
from iscsisync.workflows.losses.walk import Walk, walk

_OPCODES = [f"0x{opcode:02x}" for opcode in range(64)]
_FOUND_BY = {way.value: way.name.lower() for way in FoundBy}


@dataclass(eq=False, slots=True)
class _Ended:
    record: ConnectionRecord
    queue_depth: int
    streams: list[StreamRecord]  # with the counts of the period
    scores: list[Score]  # one per stream


@dataclass(frozen=True, eq=False)
class AnalysisRun:
    """The public result of `analyze`, with the details that the reports and `check` need."""

    analysis: Analysis
    endpoints: list[tuple[Endpoint, Endpoint]]  # the initiator and target of each connection
    problems: list[JudgedProblem]  # in the order of `analysis.problems`
    paragraphs: list[Paragraph]
    losses: list[Event]
    episodes: Episodes  # those in the period, with the columns of `schemes`
    schemes: list[str]
    worst: Walk | None  # the worst episode, only if charts were asked for
    dissector: Dissector
    charts: ChartData | None  # only if charts were asked for


class Analyser:
    def __init__(
        self,
        schemes: Iterable[str] | str | None = None,
        marker_interval: int = DEFAULT_MARKER_INTERVAL,
        *,
        with_charts: bool = False,
        watch: Callable[[DiagnosedChunk], None] | None = None,
    ) -> None:
        self._choice = SchemeChoice(schemes, marker_interval)
        self._with_charts, self._watch = with_charts, watch

    def run(self, source: Input) -> AnalysisRun:
        diagnoser = Diagnoser(source, PduLog(counts_escapes="marker-byte" in self._choice.scored))
        dissector = diagnoser.dissector
        display_filter = DisplayFilter(source, dissector.reader)
        charts = ChartData() if self._with_charts else None
        timeline = charts.timeline if charts else None
        scorer = Scorer(self._choice, timeline)
        meter, by_volume = CommandMeter(timeline), VolumeMeter(diagnoser)
        ended = self._read(diagnoser, display_filter, scorer, meter, by_volume, charts)
        diagnosis, records = diagnoser.diagnosis(), diagnoser.records
        has_times, origins = dissector.reader.has_times, dissector.reader.origins
        entries = display_filter.entries(diagnosis)
        losses = display_filter.losses(diagnosis)
        lost = _lost_segments(losses)
        has_bytes = any(stream.size.bytes for conn in ended for stream in conn.streams)
        # The connections that were silent in the period are left out, unless all were.
        ended = [conn for conn in ended if _is_shown(conn, lost)] or ended

        names = self._choice.shown(records)
        streams = [
            self._stream(stream, index, score, names, lost[conn.record.first_frame, stream.sender])
            for index, conn in enumerate(ended)
            for stream, score in zip(conn.streams, conn.scores, strict=True)
        ]
        ends = [conn.record.endpoints for conn in ended]
        connections = [_connection(conn.record, conn.queue_depth, has_times) for conn in ended]
        period = display_filter.captured if has_times else None
        volumes = by_volume.volumes(meter, period)
        present_s = by_volume.seconds_of(volumes, period)
        commands = meter.summary(
            connections, [volume for volume, _ in volumes], present_s, has_times=has_times
        )
        warnings = [*_warnings(dissector, records, names), *unknown_time_warnings(meter.parts_ns)]
        if records and display_filter.has_period and not has_bytes:
            warnings.append(display_filter.empty_period())

        shown = display_filter.problems(diagnosis)
        problems = [problem_of(problem, display_filter) for problem in shown]
        paragraphs = paragraphs_of(shown, problems)
        elsewhere = len(diagnosis.problems) - len(shown)
        limits = sorted(
            filter(None, map(limit_of, diagnosis.paths)), key=lambda limit: limit.code == "link"
        )
        if problems:
            verdict = verdict_on(paragraphs[0], problems[0], limits)
        elif records and not commands.count and (display_filter.luns or not has_bytes):
            verdict = verdict_on_nothing(elsewhere)
        else:
            verdict = verdict_of_no_fault(
                diagnosis.paths,
                limits,
                commands.time_shares,
                {
                    part: (time_ns, origins.shown(frame))
                    for part, (time_ns, frame) in meter.worst.items()
                },
                commands.unproven_share,
                warnings,
                elsewhere,
            )
        if charts:
            charts.finish(diagnoser, display_filter, shown, entries, losses)
        episodes = scorer.log.table()
        rows = np.flatnonzero(display_filter.span.overlaps(episodes.time_ns, episodes.end_ns))
        worst = scorer.log.worst_first(episodes, rows)[:1]
        analysis = Analysis(
            marker_interval=self._choice.settings.marker_interval,
            capture=capture_summary(dissector),
            connections=connections,
            streams=streams,
            totals=_totals(streams, names, scorer.shared_peaks),
            commands=commands,
            findings=findings_of(entries, origins),
            warnings=warnings,
            verdict=verdict,
            volumes=worst_first(volumes, problems),
            problems=problems,
            selection=display_filter.selection,
            limits=limits,
            paths=_paths(ends, streams),
            comparisons=comparisons_of(dissector.capture_points, records, losses),
            episodes=_episode_counts(episodes[rows]),
            worst_episode=next(iter(scorer.log.described(episodes, worst, names, origins)), None),
        )
        explained = None
        if charts and len(worst):
            explained = walk(scorer.log, episodes, int(worst[0]), self._choice, names, origins)
        return AnalysisRun(
            analysis,
            ends,
            shown,
            paragraphs,
            losses,
            episodes[rows],
            self._choice.scored,
            explained,
            dissector,
            charts,
        )

    def _read(
        self,
        diagnoser: Diagnoser,
        display_filter: DisplayFilter,
        scorer: Scorer,
        meter: CommandMeter,
        by_volume: VolumeMeter,
        charts: ChartData | None,
    ) -> list[_Ended]:
        ended, in_period = [], PeriodCounter()
        for diagnosed in diagnoser:
            chunk, wanted = diagnosed.chunk, display_filter.commands(diagnosed, diagnoser.index)
            if charts:
                charts.add(diagnosed, wanted, display_filter)
            if self._watch:
                self._watch(diagnosed)
            if display_filter.has_period:
                in_period.add(chunk, display_filter.span)
            scorer.add(chunk, display_filter)
            meter.add(diagnosed, wanted)
            by_volume.add(diagnosed, wanted, display_filter.span)
            for record in chunk.ended:
                streams = (
                    list(map(in_period.narrowed, record.streams))
                    if display_filter.has_period
                    else record.streams
                )
                scores = [scorer.take(stream.stream_id) for stream in streams]
                depth = meter.depths.pop(connection_of(record.stream_id), 0)
                ended.append(_Ended(record, depth, streams, scores))
        return sorted(ended, key=lambda ended: ended.record.first_frame)

    def _stream(
        self, record: StreamRecord, connection: int, score: Score, names: list[str], lost: int
    ) -> StreamSummary:
        counts, counters = record.counts, record.counters
        schemes = {}
        for name in names:
            buffered = score.buffered.get(name, 0)
            overhead = SCHEMES[name].overhead_bytes(record.size, self._choice.settings)
            schemes[name] = figures(
                counts.framed_bytes - buffered, buffered, score.peak.get(name, 0), overhead
            )
        return StreamSummary(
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
            opcodes={_OPCODES[opcode]: n for opcode, n in sorted(counts.opcodes.items())},
            found_by={_FOUND_BY[way]: n for way, n in sorted(counts.found_by.items())},
            segments=counters.segments,
            duplicate_segments=counters.duplicate_segments,
            retransmitted_segments=counters.retransmitted_segments,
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
            undelivered_bytes=record.lost_bytes,
            lost_segments=lost,
            reordered_segments=counters.reordered_segments,
            wire_segments=record.wire_segments,
            header_loss=score.header_loss,
        )


def _lost_segments(losses: list[Event]) -> Counter[tuple[int, int | None]]:
    """Return how many segments were lost, by connection and sender."""
    lost = Counter[tuple[int, int | None]]()
    for event in losses:
        lost[event.connection, event.sender] += event.times
    return lost


def _episode_counts(episodes: Episodes) -> EpisodeCounts:
    return EpisodeCounts(
        count=len(episodes),
        with_late_header=int(np.count_nonzero(episodes.late_headers)),
        late_segments=int(episodes.late_segments.sum()),
        late_headers=int(episodes.late_headers.sum()),
    )


def _is_shown(ended: _Ended, lost: Counter[tuple[int, int | None]]) -> bool:
    frame = ended.record.first_frame
    return bool(ended.queue_depth) or any(
        stream.size.bytes or lost[frame, stream.sender] for stream in ended.streams
    )


def _paths(
    ends: list[tuple[Endpoint, Endpoint]], streams: list[StreamSummary]
) -> list[PathSummary]:
    members: dict[tuple[str, str], list[StreamSummary]] = {}
    for stream in streams:
        initiator, target = ends[stream.connection]
        members.setdefault((host_name(initiator.address), str(target)), []).append(stream)
    return [
        PathSummary(
            *path,
            sum(stream.wire_segments for stream in own),
            sum(stream.lost_segments for stream in own),
            max(loss_rates(own).values()),
        )
        for path, own in members.items()
    ]


def _pointers(record: StreamRecord) -> UrgentPointers | None:
    urgent = record.counts.urgent
    if urgent is None:
        return None
    convention = "bsd" if urgent.after_first_byte else None
    if urgent.at_first_byte:
        convention = "mixed" if convention else "rfc1122"
    share = urgent.announced / max(1, record.size.pdus)
    return UrgentPointers(convention, urgent.announced, share, urgent.misjudged, urgent.false)


def _connection(record: ConnectionRecord, depth: int, has_times: bool) -> ConnectionSummary:
    initiator, target = record.endpoints
    return ConnectionSummary(
        initiator=str(initiator),
        target=str(target),
        first_frame=record.first_frame,
        login=record.login.keys() if any(record.login.seen) else None,
        round_trip_s=None
        if record.round_trip_ns is None or not has_times
        else record.round_trip_ns / 10**9,
        max_queue_depth=depth,
    )


def _totals(streams: list[StreamSummary], names: list[str], shared_peaks: dict[str, int]) -> Totals:
    summed = [name for name in Totals.__dataclass_fields__ if name != "schemes"]
    return Totals(
        **{name: sum(map(attrgetter(name), streams)) for name in summed},
        schemes={
            name: total_figures([stream.schemes[name] for stream in streams], shared_peaks[name])
            for name in names
        },
    )


def _warnings(
    dissector: Dissector, records: list[ConnectionRecord], names: list[str]
) -> list[WarningMessage]:
    streams = [stream for record in records for stream in record.streams]
    warnings = [
        *warnings_of(dissector, records),
        *arrival_warnings(records),
    ]
    if streams and AS_SENT in names and not any(map(_pointers, streams)):
        message = (
            f"the capture has no urgent pointers, so {AS_SENT} equals length-only; "
            "simulate models them"
        )
        warnings.append(WarningMessage("no-urgent-pointers", message))
    if "marker-byte" in names:
        warnings += escape_warnings(stream.size for stream in streams)
    return warnings


def comparisons_of(
    capture_points: CapturePoints, records: list[ConnectionRecord], losses: list[Event]
) -> list[CaptureComparison]:
    pairs = {
        record.first_frame: pair
        for record in records
        if (pair := capture_points.pair_of(record.endpoints))
    }
    lost = Counter[tuple[Pair, int | None]]()
    for event in losses:
        if isinstance(event.kind, SegmentLoss) and event.kind.side is Side.BETWEEN:
            lost[pairs[event.connection], event.sender] += event.times
    comparisons = []
    for pair, connections in Counter(pairs.values()).items():
        names = {1 - pair.end: pair.main.name, pair.end: pair.second.name}
        comparisons.append(
            CaptureComparison(
                at_initiator=names[h.INITIATOR],
                at_target=names[h.TARGET],
                duration_s=max(0, pair.shared.length_ns) / 10**9,
                connections=connections,
                lost_from_initiator=lost[pair, h.INITIATOR],
                lost_from_target=lost[pair, h.TARGET],
            )
        )
    return comparisons
