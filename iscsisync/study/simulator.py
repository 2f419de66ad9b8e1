"""`simulate`: run an experiment's trials, on one core or several, and sum them up."""

import signal
from collections.abc import Callable, Iterator
from itertools import product

from iscsisync.base.errors import ParameterError
from iscsisync.base.notices import Notice
from iscsisync.base.text import count
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.placement.scheme import Settings
from iscsisync.placement.schemes import SCHEMES
from iscsisync.study.experiment import Experiment
from iscsisync.study.observations import escape_warnings
from iscsisync.study.subject import MAX_TRIAL_PDUS, Subject
from iscsisync.study.sweep import Parameters, Result, Simulation, sum_up
from iscsisync.study.trial import UNPAIRED, Bench, Flow, Outcome, busiest, score_key

Task = tuple[int | None, float, int]  # maximum PDU size, drop rate, trial
_MAX_TRIAL_SEGMENTS, _MAX_SEGMENTS = 100_000_000, 5_000_000_000
_SEGMENTS_WORTH_A_POOL = 300_000
_TELLING_HEADERS = 30  # with fewer lost, the schemes' intervals overlap
_benches: dict[int | None, Bench] = {}  # in a worker process


def simulate(
    subject: Subject,
    experiment: Experiment,
    jobs: int = 1,
    on_trial: Callable[[int], None] | None = None,
) -> Simulation:
    """`on_trial` is called with 1 as each of `tasks_of(experiment)` is done."""
    check_jobs(jobs)
    tasks = tasks_of(experiment)
    segments = check_effort(subject.flows, experiment, len(tasks))
    benches = {
        size: Bench(experiment, subject.flows, size) for size in experiment.max_pdus or (None,)
    }
    outcomes: dict[tuple[int | None, float], list[Outcome]] = {}
    jobs = min(jobs, len(tasks)) if segments >= _SEGMENTS_WORTH_A_POOL else 1
    for task, outcome in zip(tasks, _run(benches, tasks, jobs), strict=True):
        outcomes.setdefault(task[:2], []).append(outcome)
        if on_trial:
            on_trial(1)
    return conclude(subject, experiment, benches, outcomes)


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


def _run(benches: dict[int | None, Bench], tasks: list[Task], jobs: int) -> Iterator[Outcome]:
    if jobs == 1:
        yield from (benches[size].run(rate, trial) for size, rate, trial in tasks)
        return
    import multiprocessing

    with multiprocessing.Pool(jobs, _start_worker, (benches,)) as pool:
        yield from pool.imap(_work, tasks)


def _start_worker(benches: dict[int | None, Bench]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the pool
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _benches.update(benches)


def _work(task: Task) -> Outcome:
    return _benches[task[0]].run(*task[1:])


def conclude(
    subject: Subject,
    experiment: Experiment,
    benches: dict[int | None, Bench],
    outcomes: dict[tuple[int | None, float], list[Outcome]],
) -> Simulation:
    rates, intervals = experiment.drop_rates, experiment.marker_intervals
    points = dict.fromkeys(product(rates, intervals, benches))
    results = [
        _result(
            subject,
            benches[size],
            _parameters(subject, benches[size], rate, interval, size),
            outcomes[size, rate],
        )
        for rate, interval, size in points
    ]
    warnings = [*subject.warnings, *_warnings(experiment, results)]
    if "marker-byte" in experiment.schemes:
        warnings += escape_warnings(flow.workload.size for flow in subject.flows)
    return Simulation(
        experiment.seed,
        len(subject.flows),
        subject.left_out_bytes,
        subject.sources,
        results,
        warnings,
    )


def _parameters(
    subject: Subject, bench: Bench, rate: float, interval: int, max_pdu: int | None
) -> Parameters:
    experiment, script = bench.experiment, subject.script
    return Parameters(
        drop_rate=rate,
        marker_interval=interval,
        max_pdu=max_pdu,
        congestion=experiment.congestion,
        burst=experiment.burst,
        reorder_rate=experiment.reorder_rate,
        reorder_distance=experiment.reorder_distance,
        drop_segments=sorted(set(experiment.drop_segments)),
        **vars(bench.flows[bench.busiest].path),
        message_size=experiment.message_bytes,
        queue_depth=script.queue_depth if script else experiment.queue_depth,
        workload=("write" if script.writes else "read") if script else "capture",
        io_size=script.io_bytes if script else None,
        total_size=script.io_bytes * script.commands if script else None,
        trials=experiment.trials,
    )


def _result(
    subject: Subject, bench: Bench, parameters: Parameters, outcomes: list[Outcome]
) -> Result:
    def bytes_of(flows: list[Flow]) -> int:
        return sum(flow.workload.size.bytes for flow in flows)

    settings, schemes = Settings(parameters.marker_interval), {}
    for name in bench.experiment.schemes:
        flows = bench.fixed_flows if name == UNPAIRED else bench.flows
        overhead = sum(SCHEMES[name].overhead_bytes(flow.workload.size, settings) for flow in flows)
        scores = [outcome.scores[score_key(name, settings.marker_interval)] for outcome in outcomes]
        schemes[name] = sum_up(
            scores, bytes_of(flows), overhead + bytes_of(flows) - bytes_of(subject.flows)
        )
    return Result(
        parameters=parameters,
        bytes=bytes_of(bench.flows),
        pdus=sum(len(flow.workload.pdus) for flow in bench.flows),
        extra_header_bytes=bytes_of(bench.flows) - bytes_of(subject.flows),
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
