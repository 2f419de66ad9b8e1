"""The warnings of `simulate`: what its figures cannot tell, and what would settle that."""

from collections.abc import Iterator
from math import ceil

from iscsisync.common import units
from iscsisync.common.text import count, in_a_row
from iscsisync.common.warnings import WarningMessage
from iscsisync.iscsi.markers import MAX_INTERVAL_BYTES
from iscsisync.simulation.rare_loss.sampler import SAMPLES_PER_ROUND
from iscsisync.simulation.sweep.plan import SweepPoint
from iscsisync.simulation.sweep.schedule import MOST_ROUNDS, MOST_SEGMENTS, MOST_TRIALS, PRECISION
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.tally import UNPAIRED
from iscsisync.workflows.simulate.result import Result

# A figure is too uncertain to quote if its interval reaches this far from it. Memory goes in steps
# of a whole PDU, so it gets more room.
_WIDEST, _WIDEST_FOR_MEMORY = 0.5, 1.0
_GIVING_UP_S = 924  # tcp_retries2 at its default


def warnings_about(
    experiment: Experiment, points: list[SweepPoint], results: list[Result]
) -> Iterator[WarningMessage]:
    series = [series for point in points for series in point.series.values()]
    yield from _few_losses(experiment, points, results)
    yield from _wide_intervals(results)
    named = len(set(experiment.drop_segments)) * results[0].parameters.trials
    if not any(result.is_random for result in results) and results[0].dropped_segments < named:
        yield WarningMessage(
            "segment-not-sent", "a segment named to be dropped lies past the stream's end"
        )
    if UNPAIRED in experiment.schemes:
        yield WarningMessage(
            "losses-not-paired",
            f"{UNPAIRED} changes the stream, so its losses are not paired with the other schemes'",
        )
    if max(experiment.marker_intervals) > MAX_INTERVAL_BYTES:
        yield WarningMessage(
            "interval-not-negotiable",
            f"iSCSI cannot negotiate a marker interval above {MAX_INTERVAL_BYTES:,} bytes",
        )
    if any(member.is_capped for member in series):
        yield WarningMessage(
            "trial-cap",
            f"some figures are unknown, or their intervals wider than {PRECISION:.0%}, at the cap "
            f"of {MOST_SEGMENTS:,} segments, {MOST_TRIALS:,} trials or "
            f"{SAMPLES_PER_ROUND * MOST_ROUNDS:,} importance samples; --trials has no cap",
        )
    longest_s = max(figures.max_wait_s for result in results for figures in result.schemes.values())
    if longest_s > _GIVING_UP_S:
        yield WarningMessage(
            "connection-would-drop",
            f"a byte waited {units.duration(longest_s)}; the model never gives up, but Linux drops "
            f"a connection that gets nowhere for about {_GIVING_UP_S // 60} minutes",
        )
    if not all(member.is_long_enough for member in series):
        enough = ceil(results[0].parameters.bandwidth_bps / 8 / 2 / 2**20)
        yield WarningMessage(
            "run-too-short",
            "many connections fell into timeouts that outlast the run, so the figures are those "
            f"of its first moments; --trials 2 --total-size {enough}M would run long enough",
        )
    elif refill := max(member.unsent_refill_segments for member in series):
        between_bytes = refill * results[0].parameters.mss
        yield WarningMessage(
            "run-too-short",
            f"the switch overflows only once in some {units.size(between_bytes)}, so this run may "
            f"show too little loss; --trials 2 --total-size {ceil(4 * between_bytes / 2**20)}M "
            "would run long enough",
        )


def _few_losses(
    experiment: Experiment, points: list[SweepPoint], results: list[Result]
) -> Iterator[WarningMessage]:
    remedy = "give more trials or more data"
    is_simple = not (
        experiment.reorder_rate or experiment.drop_segments or experiment.switch_buffers
    )
    if is_simple and experiment.trials:
        remedy = "leave out --trials, and rare losses are sampled where they matter"
    fewest = min(
        (result for result in results if not result.tells_schemes_apart),
        key=lambda result: result.lost_headers,
        default=None,
    )
    rough = [
        search.relevant_losses
        for point, result in zip(points, results, strict=True)
        for name, search in point.searches.items()
        if result.schemes[name].needed_buffer_ci95 is None
    ]
    if fewest:
        yield WarningMessage(
            "few-headers-lost",
            f"only {count(fewest.lost_headers, 'header')} lost in all trials at a drop rate of "
            f"{units.rate(fewest.loss_rate)}, too few to tell the schemes apart; {remedy}",
        )
    elif rough:
        yield WarningMessage(
            "few-headers-lost",
            f"the search for the least memory met only {count(min(rough), 'loss', 'losses')} "
            "that matter in a run, so some needs are unknown; give --trials for more",
        )


def _wide_intervals(results: list[Result]) -> Iterator[WarningMessage]:
    wide: dict[str, float] = {}
    for result in results:
        if not result.is_random:
            continue
        for name, own in result.schemes.items():
            # A figure that is shown as unknown needs no second warning.
            share = own.buffered_share if result.knows_share(name) else None
            need = None if own.needed_buffer_is_rough else own.needed_buffer_bytes
            for figure, value, interval, widest in (
                ("the goodput", own.goodput_bps, own.goodput_ci95, _WIDEST),
                ("a share buffered", share, own.buffered_share_ci95, _WIDEST),
                (
                    "a memory size",
                    own.header_loss_p99_bytes,
                    own.header_loss_p99_ci95,
                    _WIDEST_FOR_MEMORY,
                ),
                ("a memory size", need, own.needed_buffer_ci95, _WIDEST_FOR_MEMORY),
            ):
                if value and interval:
                    reach = max(interval[1] - value, value - interval[0]) / value
                    if reach > widest:
                        wide[figure] = max(wide.get(figure, 0), reach)
    if wide:
        reaches = in_a_row([f"{figure} by {reach:,.0%}" for figure, reach in wide.items()])
        yield WarningMessage(
            "wide-interval",
            f"some 95% intervals are too wide to quote their figures, which may be out: {reaches}; "
            "more --trials would narrow them",
        )
