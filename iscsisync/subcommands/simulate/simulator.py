"""`simulate`: have an experiment's trials performed, and put their figures into a result."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from iscsisync.base import units
from iscsisync.base.notices import Notice
from iscsisync.base.text import count
from iscsisync.base.trace import StreamSize
from iscsisync.diagnosis.warnings import escape_warnings
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.simulation.connections import Flow
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.rare import PROBES_A_ROUND
from iscsisync.simulation.trials.series import (
    MOST_ROUNDS,
    MOST_SEGMENTS,
    MOST_TRIALS,
    PRECISION,
)
from iscsisync.simulation.trials.statistics import SimulatedFigures, sum_up
from iscsisync.simulation.trials.sweep import SweepPoint, run_sweep
from iscsisync.simulation.trials.trial import UNPAIRED, Scored, TrialRunner
from iscsisync.subcommands.simulate.result import TELLING_HEADERS, Parameters, Result, Simulation
from iscsisync.subcommands.simulate.traffic import Traffic


def simulate(
    traffic: Traffic,
    experiment: Experiment,
    jobs: int = 1,
    on_progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Return the results of each bandwidth in turn, or those on the traffic's own paths."""
    parts = []
    for own in [traffic.at(bandwidth) for bandwidth in experiment.bandwidths_bps] or [traffic]:
        runner = TrialRunner(experiment, own.flows)
        parts.append(conclude(own, runner, run_sweep(runner, jobs, on_progress)))
    warnings = {(one.code, one.message): one for part in parts for one in part.warnings}
    results = [result for part in parts for result in part.results]
    return replace(parts[0], results=results, warnings=list(warnings.values()))


def conclude(traffic: Traffic, runner: TrialRunner, points: list[SweepPoint]) -> Simulation:
    experiment = runner.experiment
    results = [_result(traffic, runner, point) for point in points]
    warnings = [*traffic.warnings, *_warnings(experiment, results)]
    searched = [search.telling_losses for point in points for search in point.searches.values()]
    is_told = any(warning.code == "few-headers-lost" for warning in warnings)
    if searched and any(experiment.drop_rates) and min(searched) < TELLING_HEADERS and not is_told:
        message = (
            f"the search for the least memory met only {count(min(searched), 'loss', 'losses')} "
            "that matter in a run, so some needs are rough; give --trials for more"
        )
        warnings.append(Notice("few-headers-lost", message))
    if any(series.is_capped for point in points for series in point.series.values()):
        message = (
            f"some intervals are still wider than {PRECISION:.0%} at the cap of {MOST_SEGMENTS:,} "
            f"segments, {MOST_TRIALS:,} trials or {PROBES_A_ROUND * MOST_ROUNDS:,} probes; "
            "--trials has no cap"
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


def _parameters(
    traffic: Traffic, runner: TrialRunner, point: SweepPoint, trials: int
) -> Parameters:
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


def _result(traffic: Traffic, runner: TrialRunner, point: SweepPoint) -> Result:
    flows, series = runner.flows(point.max_pdu), next(iter(point.series.values()))
    tallies = series.tallies + series.rounds
    return Result(
        parameters=_parameters(traffic, runner, point, len(series.tallies)),
        bytes=_bytes(flows),
        pdus=sum(len(flow.workload.pdus) for flow in flows),
        extra_header_bytes=_bytes(flows) - _bytes(traffic.flows),
        sent_segments=sum(tally.sent_segments for tally in tallies),
        dropped_segments=sum(tally.dropped_segments for tally in tallies),
        timeouts=sum(tally.timeouts for tally in tallies),
        lost_headers=sum(tally.late_headers for tally in tallies),
        schemes={name: _figures(traffic, runner, point, name) for name in point.series},
        probes=PROBES_A_ROUND * len(series.rounds),
    )


def _figures(
    traffic: Traffic, runner: TrialRunner, point: SweepPoint, name: str
) -> SimulatedFigures:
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
        scale = figures.goodput_bps / search.unlimited.goodput_bps
        tried = [(size, round(bps * scale)) for size, bps in sorted(search.goodputs_bps.items())]
        # A scheme that holds nothing even at a start, where a header is lost, surely needs none.
        is_sampled = point.series[name].run.drop_rate > 0 and figures.shared_peak_bytes > 0
        is_rough = is_sampled and search.telling_losses < TELLING_HEADERS
        return replace(
            figures,
            needed_buffer_bytes=search.enough_bytes,
            goodput_by_buffer=tried,
            needed_buffer_is_rough=is_rough,
        )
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
    if fewest and not fewest.tells_schemes_apart:
        is_simple = not (experiment.burst or experiment.reorder_rate or experiment.drop_segments)
        remedy = "give more trials or more data"
        if is_simple and experiment.trials:
            remedy = "leave out --trials, and rare losses are sampled where they matter"
        yield Notice(
            "few-headers-lost",
            f"only {count(fewest.lost_headers, 'header')} lost in all trials at a drop rate of "
            f"{units.rate(fewest.parameters.drop_rate)}, too few to tell the schemes apart; "
            f"{remedy}",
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
