"""Read one capture, and keep the figures that `check` compares."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from math import fsum
from typing import NamedTuple

import numpy as np

from iscsisync.common.codes import Code
from iscsisync.common.columns import Array, Table, nearest_rank
from iscsisync.common.errors import CaptureError
from iscsisync.common.events import Event
from iscsisync.diagnosis.diagnoser import DiagnosedChunk
from iscsisync.diagnosis.warnings import FAULTS, PARTIAL
from iscsisync.iscsi.keys import SETTINGS
from iscsisync.pipeline.capture_summary import no_iscsi
from iscsisync.pipeline.dissector import Dissector
from iscsisync.pipeline.inputs import Input
from iscsisync.simulation.workload.captured import Collector
from iscsisync.workflows.analyze.analyser import Analyser
from iscsisync.workflows.analyze.result import Analysis, loss_rates
from iscsisync.workflows.check.baseline import Health, Observed, Served, StoredFigures
from iscsisync.workflows.check.old_baselines import RULES

_FRAMES_TOGETHER = 32  # losses within this many frames may have had one cause
_TIMEOUTS = (Code.RETRANSMISSION_TIMEOUT, Code.TAIL_LOSS)


class Headline(NamedTuple):
    code: str
    cause: str
    words: str


@dataclass(frozen=True)
class Observation:
    analysis: Analysis
    dissector: Dissector
    observed: Observed
    health: Health
    headlines: list[Headline]  # one per problem, most serious first
    episode_peaks: dict[str, Array]  # by scheme
    commands: "ServedCommands"


class ServedCommands(Table):
    writes: Array
    size: Array
    without_loss_s: Array
    start_s: Array
    total_s: Array


def observe(
    source: Input, schemes: list[str] | None, marker_interval: int, collector: Collector | None
) -> Observation:
    served: list[ServedCommands] = []

    def watch(diagnosed: DiagnosedChunk) -> None:
        commands = diagnosed.tasks.commands
        without_loss_s = ((commands.total_ns - diagnosed.waits.loss) / 1e9).astype(np.float32)
        own = ServedCommands(
            diagnosed.writes,
            commands.fields["transfer_length"],
            without_loss_s,
            commands.first_ns / 1e9,
            (commands.total_ns / 1e9).astype(np.float32),
        )
        served.append(own[diagnosed.reads | diagnosed.writes])
        if collector:
            collector.add(diagnosed.chunk, diagnosed.tasks)

    run = Analyser(schemes, marker_interval, watch=watch).run(source)
    analysis = run.analysis
    if analysis.capture.partial:
        cause = next(w.message for w in analysis.warnings if w.code in PARTIAL)
        raise CaptureError(f"{cause}; a partial read never passes, so record or copy it again")
    if not analysis.streams:
        raise no_iscsi(source.name, analysis.capture, analysis.warnings)
    peaks, squares = {}, {}
    for name in analysis.totals.schemes:
        column, shape = run.schemes.index(name), (len(run.episodes), len(run.schemes))
        peaks[name] = run.episodes.peak.reshape(shape)[:, column]
        squares[name] = fsum((run.episodes.buffered.reshape(shape)[:, column] ** 2.0).tolist())
        capture, all_served = analysis.capture, ServedCommands.concat(served)
    health = Health(
        recording=f"{capture.packets} packets from {capture.start_time} for {capture.duration_s} s",
        problems=dict(Counter(problem.cause for problem in analysis.problems)),
        served=_served(analysis, all_served),
        queue_depth=analysis.commands.max_queue_depth,
        time_shares={
            part: round(share, 4) for part, share in analysis.commands.time_shares.items()
        },
        segments=analysis.totals.wire_segments,
        lost_segments=analysis.totals.lost_segments,
        lost_squares=_squares(run.losses),
        timeouts=sum(finding.count for finding in analysis.findings if finding.code in _TIMEOUTS),
        buffered_squares=squares,
        login=_login(analysis),
        loss_rates={end: round(rate, 9) for end, rate in loss_rates(analysis.streams).items()},
    )
    headlines = [
        Headline(problem.kind.code, problem.kind.cause, problem.description.what)
        for problem in run.problems
    ]
    return Observation(
        analysis, run.dissector, _observed(analysis), health, headlines, peaks, all_served
    )


def _observed(analysis: Analysis) -> Observed:
    totals, opcodes = analysis.totals, Counter[str]()
    for stream in analysis.streams:
        opcodes.update(stream.opcodes)
    faults = {f.code: f.count for f in analysis.findings if f.code in FAULTS}
    faults |= {w.code: 1 for w in analysis.warnings if w.code in FAULTS and w.code not in faults}
    held = {
        name: StoredFigures(*(getattr(s, f) for f in StoredFigures.__dataclass_fields__))
        for name, s in totals.schemes.items()
    }
    return Observed(
        bytes=totals.bytes,
        pdus=totals.pdus,
        missing_bytes=totals.missing_bytes,
        unframed_bytes=totals.unframed_bytes,
        opcodes=dict(sorted(opcodes.items())),
        faults=faults,
        schemes=held,
        errors={f.code: f.count for f in analysis.findings if f.severity == "error"},
        rules=RULES,
    )


def _served(analysis: Analysis, commands: ServedCommands) -> dict[str, Served]:
    served = {}
    for kind, rows in (("reads", commands.writes == 0), ("writes", commands.writes != 0)):
        own, times = commands[rows], getattr(analysis.commands, kind)
        if len(own) and times:
            without_loss_s = float(f"{float(nearest_rank(np.sort(own.without_loss_s), 990)):.7g}")
            served[kind] = Served(
                len(own), round(own.size.mean()), times.p50_s, times.p99_s, without_loss_s
            )
        elif len(own):
            served[kind] = Served(len(own), round(own.size.mean()), None, None, None)
    return served


def _squares(losses: list[Event]) -> int:
    together = Counter[int]()
    for event in losses:
        together[min(event.frames, default=0) // _FRAMES_TOGETHER] += event.times
    return sum(number * number for number in together.values())


def _login(analysis: Analysis) -> dict[str, str]:
    """Return the settings that the sessions agreed on, without names or secrets."""
    values = defaultdict(set)
    for login in (connection.login or {} for connection in analysis.connections):
        for key, value in login.items() if login.get("SessionType") != "Discovery" else ():
            if key.removeprefix("Initiator").removeprefix("Target") in SETTINGS:
                values[key].add(value)
    return {key: " or ".join(sorted(own)) for key, own in sorted(values.items())}
