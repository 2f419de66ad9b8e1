"""`simulate`: plan an experiment's runs, have their trials performed, and sum them up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import product

from iscsisync.base.errors import ParameterError
from iscsisync.base.notices import Notice
from iscsisync.base.text import count
from iscsisync.base.trace import StreamSize
from iscsisync.dissection.observations import escape_warnings
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.simulation.connections import Flow
from iscsisync.subcommands.simulate.experiment import AUTO, Experiment
from iscsisync.subcommands.simulate.result import (
    Parameters,
    Result,
    SimulatedFigures,
    Simulation,
    sum_up,
)
from iscsisync.subcommands.simulate.series import (
    MOST_SEGMENTS,
    MOST_TRIALS,
    PRECISION,
    YARDSTICKS,
    Scheduler,
    Series,
)
from iscsisync.subcommands.simulate.sizing import Search, least_memories
from iscsisync.subcommands.simulate.traffic import MAX_TRIAL_PDUS, Traffic
from iscsisync.subcommands.simulate.trial import UNPAIRED, Run, Scored, TrialRunner, busiest
from iscsisync.subcommands.simulate.workers import Workers

_MAX_TRIAL_SEGMENTS, _MAX_SEGMENTS = 100_000_000, 5_000_000_000
_TELLING_HEADERS = 30  # with fewer lost, the schemes' intervals overlap


@dataclass
class Point:
    """Of a sweep."""

    drop_rate: float
    marker_interval: int
    max_pdu: int | None
    buffer: int | str | None
    series: dict[str, Series] = field(default_factory=dict)  # by scheme
    searches: dict[str, Search] = field(default_factory=dict)

    def own_run(self, name: str) -> Run:
        limit = self.buffer if isinstance(self.buffer, int) else None
        return Run(self.max_pdu, self.drop_rate, (Scored.of(name, self.marker_interval),), limit)


def simulate(
    traffic: Traffic,
    experiment: Experiment,
    jobs: int = 1,
    on_task: Callable[[int], None] | None = None,
) -> Simulation:
    """`on_task` is called with 1 as each share of the work is done."""
    points, series = plan(experiment)
    check_effort(traffic.flows, experiment, len(series) * (experiment.trials or 1))
    runner = TrialRunner(experiment, traffic.flows)
    with Workers(runner, jobs, on_task) as workers:
        scheduler = Scheduler(runner, workers)
        # Beside the others, fixed-size gets as many trials as they do.
        leaders = {
            own.run: point.series[name]
            for point in points
            if (own := point.series.get(UNPAIRED))
            and (name := next(iter(point.series))) != UNPAIRED
        }
        scheduler.complete([one for run, one in series.items() if run not in leaders])
        scheduler.match([series[run] for run in leaders], list(leaders.values()))
        sized = [
            (point, name) for point in points if point.buffer == AUTO for name in experiment.schemes
        ]
        searches = least_memories(
            list({point.own_run(name): 0 for point, name in sized}), scheduler
        )
    for point, name in sized:
        point.searches[name] = searches[point.own_run(name)]
    return conclude(traffic, runner, points)


def plan(experiment: Experiment) -> tuple[list[Point], dict[Run, Series]]:
    """With no limit on memory, all schemes and marker intervals are scored on the same arrivals."""
    paired = [name for name in experiment.schemes if name != UNPAIRED]
    scored = (Scored.of(*pair) for pair in product(paired, experiment.marker_intervals))
    shared = tuple(dict.fromkeys((*YARDSTICKS, *scored)))
    values = product(
        experiment.drop_rates,
        experiment.marker_intervals,
        experiment.max_pdus or (None,),
        experiment.buffers or (None,),
    )
    points, series = [Point(*one) for one in dict.fromkeys(values)], dict[Run, Series]()
    for point, name in product(points, experiment.schemes):
        run = point.own_run(name)
        if name != UNPAIRED and run.buffer_bytes is None:
            run = replace(run, schemes=shared)
        point.series[name] = series.setdefault(run, Series(run))
    return points, series


def check_effort(flows: list[Flow], experiment: Experiment, trials: int) -> None:
    """Refuse what would never finish or not fit in memory."""
    segments, pdus = sum(f.segments for f in flows), sum(len(f.workload.pdus) for f in flows)
    total = sum(flow.workload.size.bytes for flow in flows)
    pieces = total // min(experiment.max_pdus) if experiment.max_pdus else 0
    if UNPAIRED in experiment.schemes:
        pieces = max(pieces, total // (experiment.message_bytes - 48))
        segments += (pdus + pieces) * experiment.message_bytes // min(f.path.mss for f in flows)
    if segments > _MAX_TRIAL_SEGMENTS or pieces > MAX_TRIAL_PDUS:
        raise ParameterError(
            f"one trial would take {max(segments, pieces):,} segments or PDUs, which is too many: "
            "give less data, or larger segments, PDUs or messages"
        )
    if segments * trials > _MAX_SEGMENTS:
        raise ParameterError(
            f"{segments * trials:,} segments in all would take hours: "
            "give fewer trials or less data"
        )
    flow = flows[busiest(flows)]
    if max(experiment.drop_segments, default=0) > flow.segments + len(flow.workload.pdus):
        raise ParameterError(
            f"there is no segment {max(experiment.drop_segments):,}: "
            f"the busiest stream has about {flow.segments:,}"
        )


def conclude(traffic: Traffic, runner: TrialRunner, points: list[Point]) -> Simulation:
    experiment = runner.experiment
    results = [_result(traffic, runner, point) for point in points]
    warnings = [*traffic.warnings, *_warnings(experiment, results)]
    if any(series.is_capped for point in points for series in point.series.values()):
        message = (
            f"some intervals are still wider than {PRECISION:.0%} at the cap of {MOST_SEGMENTS:,} "
            f"segments or {MOST_TRIALS:,} trials; give --trials for more"
        )
        warnings.append(Notice("trial-cap", message))
    if "marker-byte" in experiment.schemes:
        warnings += escape_warnings(flow.workload.size for flow in traffic.flows)
    return Simulation(
        experiment.seed,
        len(traffic.flows),
        traffic.left_out_bytes,
        traffic.sources,
        results,
        warnings,
    )


def _parameters(traffic: Traffic, runner: TrialRunner, point: Point, trials: int) -> Parameters:
    experiment, built_in = runner.experiment, traffic.built_in
    return Parameters(
        drop_rate=point.drop_rate,
        marker_interval=point.marker_interval,
        max_pdu=point.max_pdu,
        congestion=experiment.congestion,
        burst=experiment.burst,
        reorder_rate=experiment.reorder_rate,
        reorder_distance=experiment.reorder_distance,
        drop_segments=sorted(set(experiment.drop_segments)),
        **vars(traffic.flows[runner.busiest].path),
        message_size=experiment.message_bytes,
        queue_depth=built_in.queue_depth if built_in else experiment.queue_depth,
        workload=("write" if built_in.writes else "read") if built_in else "capture",
        io_size=built_in.io_bytes if built_in else None,
        total_size=built_in.io_bytes * built_in.commands * experiment.connections
        if built_in
        else None,
        trials=trials,
        buffer_bytes=point.buffer if isinstance(point.buffer, int) else None,
        connections=experiment.connections if built_in else None,
    )


def _bytes(flows: list[Flow]) -> int:
    return sum(flow.workload.size.bytes for flow in flows)


def _result(traffic: Traffic, runner: TrialRunner, point: Point) -> Result:
    flows, outcomes = runner.flows(point.max_pdu), next(iter(point.series.values())).outcomes
    return Result(
        parameters=_parameters(traffic, runner, point, len(outcomes)),
        bytes=_bytes(flows),
        pdus=sum(len(flow.workload.pdus) for flow in flows),
        extra_header_bytes=_bytes(flows) - _bytes(traffic.flows),
        sent_segments=sum(outcome.sent_segments for outcome in outcomes),
        dropped_segments=sum(outcome.dropped_segments for outcome in outcomes),
        timeouts=sum(outcome.timeouts for outcome in outcomes),
        lost_headers=sum(outcome.late_headers for outcome in outcomes),
        schemes={name: _figures(traffic, runner, point, name) for name in point.series},
    )


def _figures(traffic: Traffic, runner: TrialRunner, point: Point, name: str) -> SimulatedFigures:
    flows, settings = runner.flows(point.max_pdu, name), Settings(point.marker_interval)
    costs = [SCHEMES[name].overhead_bytes(_size(flow), settings) for flow in flows]
    timed = [index for index, flow in enumerate(flows) if flow.receiver == runner.receiver]
    on_wire = sum(flows[index].workload.size.bytes + costs[index] for index in timed)
    useful_share = _bytes([traffic.flows[index] for index in timed]) / on_wire
    figures = sum_up(
        point.series[name],
        Scored.of(name, point.marker_interval),
        stream_bytes=_bytes(flows),
        overhead_bytes=sum(costs) + _bytes(flows) - _bytes(traffic.flows),
        useful_share=useful_share,
        by_episodes=runner.experiment.trials is None,
    )
    if search := point.searches.get(name):
        # The search has trials of its own, so its goodputs are scaled to the ones reported.
        scale = figures.goodput_bps / search.unlimited_bps
        tried = [(size, round(bps * scale)) for size, bps in sorted(search.goodputs_bps.items())]
        return replace(figures, needed_buffer_bytes=search.enough_bytes, goodput_by_buffer=tried)
    return figures


def _size(flow: Flow) -> StreamSize:
    return replace(flow.workload.size, segments=flow.segments)


def _warnings(experiment: Experiment, results: list[Result]) -> Iterator[Notice]:
    random = [r for r in results if r.parameters.drop_rate or experiment.reorder_rate]
    fewest = min(
        (r for r in random if r.parameters.buffer_bytes is None),
        key=lambda result: result.lost_headers,
        default=None,
    )
    if fewest and fewest.lost_headers < _TELLING_HEADERS:
        yield Notice(
            "few-headers-lost",
            f"only {count(fewest.lost_headers, 'header')} lost in all trials at a drop rate of "
            f"{100 * fewest.parameters.drop_rate:g}%, too few to tell the schemes apart; "
            "give more trials or more data",
        )
    if (
        not random
        and results[0].dropped_segments
        < len(set(experiment.drop_segments)) * results[0].parameters.trials
    ):
        yield Notice("segment-not-sent", "a segment named to be dropped lies past the stream's end")
    if UNPAIRED in experiment.schemes:
        yield Notice(
            "losses-not-paired",
            f"{UNPAIRED} changes the stream, so its losses are not paired with the other schemes'",
        )
    if max(experiment.marker_intervals) > MAX_INTERVAL_BYTES:
        yield Notice(
            "interval-not-negotiable",
            f"iSCSI cannot negotiate a marker interval above {MAX_INTERVAL_BYTES:,} bytes",
        )
