"""Run `simulate`: perform an experiment's trials, and build the result."""

from collections.abc import Callable
from dataclasses import replace

from iscsisync.common.trace import StreamSize
from iscsisync.iscsi.header import SENDERS
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.placement.schemes.marker_byte import escape_warnings
from iscsisync.simulation.rare_loss.sampler import SAMPLES_PER_ROUND
from iscsisync.simulation.sender.flows import Counts, Flow
from iscsisync.simulation.sweep.plan import SweepPoint, check_effort, run_sweep
from iscsisync.simulation.sweep.runner import TrialRunner
from iscsisync.simulation.sweep.statistics import SimulatedFigures, sum_up
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.tally import UNPAIRED, Scored
from iscsisync.workflows.simulate.result import (
    Parameters,
    Result,
    Simulation,
    recommended_marker_interval,
)
from iscsisync.workflows.simulate.traffic import Traffic, built_in_workload, from_built_in
from iscsisync.workflows.simulate.warnings import warnings_about


def simulate(
    captured: Traffic | None,
    experiment: Experiment,
    jobs: int = 1,
    on_progress: Callable[[int], None] | None = None,
) -> Simulation:
    """Simulate every combination of the experiment's parameters, and return the results.

    `captured` is a capture's traffic. If it is None, the built-in workload is sent.
    """

    def traffic_of(setting: Experiment) -> Traffic:
        return (
            captured.at(setting) if captured else from_built_in(built_in_workload(setting), setting)
        )

    settings, parts = experiment.settings(), []
    for setting in settings[1:]:  # a refusal should not come after minutes of work
        check_effort(traffic_of(setting).flows, setting, 1)
    for setting in settings:
        traffic = traffic_of(setting)
        runner = TrialRunner(setting, traffic.flows)
        parts.append(conclude(traffic, runner, run_sweep(runner, jobs, on_progress)))
    # If several settings give a warning with the same code, only the first is kept.
    warnings = list(parts[0].warnings)
    for part in parts[1:]:
        warnings += [
            warning for warning in part.warnings if warning.code not in {w.code for w in warnings}
        ]
    results = [result for part in parts for result in part.results]
    interval = recommended_marker_interval(results)
    return replace(
        parts[0], results=results, warnings=warnings, recommended_marker_interval=interval
    )


def conclude(traffic: Traffic, runner: TrialRunner, points: list[SweepPoint]) -> Simulation:
    experiment = runner.experiment
    results = [_result(traffic, runner, point) for point in points]
    warnings = [*traffic.warnings, *warnings_about(experiment, points, results)]
    if "marker-byte" in experiment.schemes:
        warnings += escape_warnings(flow.workload.size for flow in traffic.flows)
    return Simulation(
        experiment.seed,
        len(traffic.flows),
        traffic.left_out_bytes,
        traffic.sources,
        results,
        warnings,
        SENDERS[1 - traffic.sender],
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
        connections=experiment.connections if built_in or experiment.connections > 1 else None,
        switch_buffer_bytes=experiment.switch_buffer_bytes,
    )


def _bytes(flows: list[Flow]) -> int:
    return sum(flow.workload.size.bytes for flow in flows)


def _result(traffic: Traffic, runner: TrialRunner, point: SweepPoint) -> Result:
    # fixed-size has a stream of its own, with many more headers.
    paired = [own for name, own in point.series.items() if name != UNPAIRED]
    paired = paired or list(point.series.values())
    flows, series = runner.flows(point.max_pdu), paired[0]
    counts = sum((tally.counts for tally in series.tallies + series.rounds), Counts())
    result = Result(
        parameters=_parameters(traffic, runner, point, len(series.tallies)),
        bytes=_bytes(flows),
        pdus=sum(len(flow.workload.pdus) for flow in flows),
        extra_header_bytes=_bytes(flows) - _bytes(traffic.flows),
        sent_segments=counts.sent,
        dropped_segments=counts.dropped,
        timeouts=counts.timeouts,
        lost_headers=max(own.lost_headers for own in paired),
        schemes={name: _figures(traffic, runner, point, name) for name in point.series},
        probes=SAMPLES_PER_ROUND * max(len(own.rounds) for own in paired),
        overflowed_segments=counts.overflowed,
        overflow_is_due=bool(runner.refill_segments(series.run)),
    )
    if len(runner.experiment.marker_intervals) > 1 and Scored("ideal") in series.run.schemes:
        ideal = sum_up(
            series, Scored("ideal"), stream_bytes=result.bytes, overhead_bytes=0, useful_share=1
        )
        result = replace(result, ideal_memory_bytes=result.memory_of(ideal))
    return result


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
    )
    if search := point.searches.get(name):
        kept = {search.peak_bytes: 1.0} | {size: share.value for size, share in search.kept.items()}
        # A scheme that buffers nothing even when a new connection loses a header needs no memory.
        is_sampled = search.run.drop_rate > 0 or runner.experiment.switch_buffer_bytes is not None
        is_rough = is_sampled and figures.shared_peak_bytes > 0 and search.is_rough
        return replace(
            figures,
            needed_buffer_bytes=search.enough_bytes,
            goodput_by_buffer=[
                (size, round(kept[size] * figures.goodput_bps)) for size in sorted(kept)
            ],
            needed_buffer_is_rough=is_rough or (is_sampled and search.is_too_wide),
            needed_buffer_ci95=None if is_rough else search.interval,
        )
    return figures


def _size(flow: Flow) -> StreamSize:
    return replace(flow.workload.size, segments=flow.segments)
