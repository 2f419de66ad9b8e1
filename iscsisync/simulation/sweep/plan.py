"""Plan the runs of an experiment, and have their trials performed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

from iscsisync.common.errors import ParameterError
from iscsisync.iscsi.header import BHS_BYTES
from iscsisync.simulation.parameters import AUTO
from iscsisync.simulation.sender.flows import Flow
from iscsisync.simulation.sweep.runner import TrialRunner, busiest
from iscsisync.simulation.sweep.sampled_series import SampledSeries
from iscsisync.simulation.sweep.schedule import REFERENCE_SCHEMES, Scheduler, needs_sampling
from iscsisync.simulation.sweep.series import PlainSeries, Series
from iscsisync.simulation.sweep.sizing import Search, least_memories
from iscsisync.simulation.sweep.workers import Workers
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.tally import UNPAIRED, Run, Scored

_MAX_TRIAL_SEGMENTS, _MAX_SEGMENTS = 100_000_000, 5_000_000_000
MAX_TRIAL_PDUS = 20_000_000


@dataclass
class SweepPoint:
    """One combination of the swept parameters, and its trials."""

    drop_rate: float
    marker_interval: int
    max_pdu: int | None
    buffer: int | str | None
    series: dict[str, Series] = field(default_factory=dict)  # by scheme
    searches: dict[str, Search] = field(default_factory=dict)

    def own_run(self, name: str) -> Run:
        limit = self.buffer if isinstance(self.buffer, int) else None
        return Run(self.max_pdu, self.drop_rate, (Scored.of(name, self.marker_interval),), limit)


def run_sweep(
    runner: TrialRunner, jobs: int, on_progress: Callable[[int], None] | None
) -> list[SweepPoint]:
    """Return the sweep's points with their trials. `on_progress` is called after each part."""
    experiment = runner.experiment
    check_effort(runner.flows(None), experiment, 1)  # before planning looks at the workload
    points, series = plan(runner)
    check_effort(runner.flows(None), experiment, len(series) * (experiment.trials or 1))
    with Workers(runner, jobs, on_progress) as workers:
        scheduler = Scheduler(runner, workers)
        # Next to other schemes, fixed-size gets as many trials as they do.
        leaders = {
            point.series[UNPAIRED].run: point.series[experiment.schemes[0]]
            for point in points
            if UNPAIRED in experiment.schemes[1:]
        }
        scheduler.complete([member for run, member in series.items() if run not in leaders])
        scheduler.match([series[run] for run in leaders], list(leaders.values()))
        sized = [
            (point, name) for point in points if point.buffer == AUTO for name in experiment.schemes
        ]
        runs = {point.own_run(name): point.series[name] for point, name in sized}
        searches = least_memories(runs, scheduler)
    for point, name in sized:
        point.searches[name] = searches[point.own_run(name)]
    return points


def plan(runner: TrialRunner) -> tuple[list[SweepPoint], dict[Run, Series]]:
    """Return the points and their series. With no limit on memory, all schemes share one."""
    experiment = runner.experiment
    paired = [name for name in experiment.schemes if name != UNPAIRED]
    scored = (Scored.of(*pair) for pair in product(paired, experiment.marker_intervals))
    shared = tuple(dict.fromkeys((*REFERENCE_SCHEMES, *scored)))
    values = product(
        experiment.drop_rates,
        experiment.marker_intervals,
        experiment.max_pdus or (None,),
        experiment.buffers or (None,),
    )
    points, series = [SweepPoint(*point) for point in dict.fromkeys(values)], dict[Run, Series]()
    for point, name in product(points, experiment.schemes):
        run = point.own_run(name)
        if name != UNPAIRED and run.buffer_bytes is None:
            run = replace(run, schemes=shared)
        if run not in series:
            # Next to other schemes, fixed-size is estimated in the same way as the first of them.
            leader = (
                point.series[experiment.schemes[0]] if name == UNPAIRED and point.series else None
            )
            is_sampled = leader.is_sampled if leader else needs_sampling(runner, run)
            series[run] = (SampledSeries if is_sampled else PlainSeries)(runner, run)
        point.series[name] = series[run]
    return points, series


def check_effort(flows: list[Flow], experiment: Experiment, trials: int) -> None:
    """Raise ParameterError for an experiment that would never finish, or not fit in memory."""
    segments, pdus = sum(f.segments for f in flows), sum(len(f.workload.pdus) for f in flows)
    total = sum(flow.workload.size.bytes for flow in flows)
    pieces = total // min(experiment.max_pdus) if experiment.max_pdus else 0
    if UNPAIRED in experiment.schemes:
        pieces = max(pieces, total // (experiment.message_bytes - BHS_BYTES))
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
    frame_bytes = max(flow.path.frame_bytes for flow in flows)
    if (experiment.switch_buffer_bytes or frame_bytes) < frame_bytes:
        raise ParameterError(
            f"a switch buffer of {experiment.switch_buffer_bytes:,} bytes holds no frame of "
            f"{frame_bytes:,}: give a larger one"
        )
    if max(experiment.drop_segments, default=0) > flow.segments + len(flow.workload.pdus):
        raise ParameterError(
            f"there is no segment {max(experiment.drop_segments):,}: "
            f"the busiest stream has about {flow.segments:,}"
        )
