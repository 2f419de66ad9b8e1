"""`simulate`: run an experiment's trials, on one core or several, and sum them up."""

import signal
from collections.abc import Callable, Iterator
from itertools import product

from iscsisync.base.errors import ParameterError
from iscsisync.base.notices import Notice
from iscsisync.base.text import count
from iscsisync.dissection.observations import escape_warnings
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.subcommands.simulate.experiment import Experiment
from iscsisync.subcommands.simulate.result import Parameters, Result, Simulation, sum_up
from iscsisync.subcommands.simulate.traffic import MAX_TRIAL_PDUS, Traffic
from iscsisync.subcommands.simulate.trial import (
    UNPAIRED,
    Flow,
    Outcome,
    TrialRunner,
    busiest,
    score_key,
)

Task = tuple[int | None, float, int]  # maximum PDU size, drop rate, trial
_MAX_TRIAL_SEGMENTS, _MAX_SEGMENTS = 100_000_000, 5_000_000_000
_SEGMENTS_WORTH_A_POOL = 300_000
_TELLING_HEADERS = 30  # with fewer lost, the schemes' intervals overlap
_runners: dict[int | None, TrialRunner] = {}  # in a worker process


def simulate(
    traffic: Traffic,
    experiment: Experiment,
    jobs: int = 1,
    on_trial: Callable[[int], None] | None = None,
) -> Simulation:
    """`on_trial` is called with 1 as each of `tasks_of(experiment)` is done."""
    check_jobs(jobs)
    tasks = tasks_of(experiment)
    segments = check_effort(traffic.flows, experiment, len(tasks))
    runners = {
        size: TrialRunner(experiment, traffic.flows, size)
        for size in experiment.max_pdus or (None,)
    }
    outcomes: dict[tuple[int | None, float], list[Outcome]] = {}
    jobs = min(jobs, len(tasks)) if segments >= _SEGMENTS_WORTH_A_POOL else 1
    for task, outcome in zip(tasks, _run(runners, tasks, jobs), strict=True):
        outcomes.setdefault(task[:2], []).append(outcome)
        if on_trial:
            on_trial(1)
    return conclude(traffic, experiment, runners, outcomes)


def tasks_of(experiment: Experiment) -> list[Task]:
    """Marker intervals need no trials of their own: they are scored on the same arrivals."""
    sizes: tuple[int | None, ...] = experiment.max_pdus or (None,)
    return list(dict.fromkeys(product(sizes, experiment.drop_rates, range(experiment.trials))))


def check_jobs(jobs: int) -> None:
    if not isinstance(jobs, int) or not 1 <= jobs <= 1024:
        raise ParameterError(f"{jobs!r} is out of range: give from 1 to 1,024 jobs")


def check_effort(flows: list[Flow], experiment: Experiment, trials: int) -> int:
    """Refuse what would never finish or not fit in memory; give the segments of all trials."""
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
    return segments * trials


def _run(runners: dict[int | None, TrialRunner], tasks: list[Task], jobs: int) -> Iterator[Outcome]:
    if jobs == 1:
        yield from (runners[size].run(rate, trial) for size, rate, trial in tasks)
        return
    import multiprocessing

    with multiprocessing.Pool(jobs, _start_worker, (runners,)) as pool:
        yield from pool.imap(_work, tasks)


def _start_worker(runners: dict[int | None, TrialRunner]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _runners.update(runners)


def _work(task: Task) -> Outcome:
    return _runners[task[0]].run(*task[1:])


def conclude(
    traffic: Traffic,
    experiment: Experiment,
    runners: dict[int | None, TrialRunner],
    outcomes: dict[tuple[int | None, float], list[Outcome]],
) -> Simulation:
    rates, intervals = experiment.drop_rates, experiment.marker_intervals
    points = dict.fromkeys(product(rates, intervals, runners))
    results = [
        _result(
            traffic,
            runners[size],
            _parameters(traffic, runners[size], rate, interval, size),
            outcomes[size, rate],
        )
        for rate, interval, size in points
    ]
    warnings = [*traffic.warnings, *_warnings(experiment, results)]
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
    traffic: Traffic, runner: TrialRunner, rate: float, interval: int, max_pdu: int | None
) -> Parameters:
    experiment, built_in = runner.experiment, traffic.built_in
    return Parameters(
        drop_rate=rate,
        marker_interval=interval,
        max_pdu=max_pdu,
        congestion=experiment.congestion,
        burst=experiment.burst,
        reorder_rate=experiment.reorder_rate,
        reorder_distance=experiment.reorder_distance,
        drop_segments=sorted(set(experiment.drop_segments)),
        **vars(runner.flows[runner.busiest].path),
        message_size=experiment.message_bytes,
        queue_depth=built_in.queue_depth if built_in else experiment.queue_depth,
        workload=("write" if built_in.writes else "read") if built_in else "capture",
        io_size=built_in.io_bytes if built_in else None,
        total_size=built_in.io_bytes * built_in.commands if built_in else None,
        trials=experiment.trials,
    )


def _result(
    traffic: Traffic, runner: TrialRunner, parameters: Parameters, outcomes: list[Outcome]
) -> Result:
    def bytes_of(flows: list[Flow]) -> int:
        return sum(flow.workload.size.bytes for flow in flows)

    settings, schemes = Settings(parameters.marker_interval), {}
    for name in runner.experiment.schemes:
        flows = runner.fixed_flows if name == UNPAIRED else runner.flows
        overhead = sum(SCHEMES[name].overhead_bytes(flow.workload.size, settings) for flow in flows)
        scores = [outcome.scores[score_key(name, settings.marker_interval)] for outcome in outcomes]
        schemes[name] = sum_up(
            scores, bytes_of(flows), overhead + bytes_of(flows) - bytes_of(traffic.flows)
        )
    return Result(
        parameters=parameters,
        bytes=bytes_of(runner.flows),
        pdus=sum(len(flow.workload.pdus) for flow in runner.flows),
        extra_header_bytes=bytes_of(runner.flows) - bytes_of(traffic.flows),
        sent_segments=sum(outcome.sent_segments for outcome in outcomes),
        dropped_segments=sum(outcome.dropped_segments for outcome in outcomes),
        timeouts=sum(outcome.timeouts for outcome in outcomes),
        lost_headers=sum(outcome.late_headers for outcome in outcomes),
        schemes=schemes,
    )


def _warnings(experiment: Experiment, results: list[Result]) -> Iterator[Notice]:
    random = [r for r in results if r.parameters.drop_rate or experiment.reorder_rate]
    fewest = min(random, key=lambda result: result.lost_headers, default=None)
    if fewest and fewest.lost_headers < _TELLING_HEADERS:
        yield Notice(
            "few-headers-lost",
            f"only {count(fewest.lost_headers, 'header')} lost in all trials at a drop rate of "
            f"{100 * fewest.parameters.drop_rate:g}%, too few to tell the schemes apart; "
            "give more trials or more data",
        )
    if (
        not random
        and results[0].dropped_segments < len(set(experiment.drop_segments)) * experiment.trials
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
