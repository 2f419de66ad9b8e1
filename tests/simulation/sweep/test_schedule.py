"""What is sampled, and how much: decided before any segment is sent, so these tests send none."""

import math
import statistics
from types import SimpleNamespace

import pytest

from iscsisync import ParameterError
from iscsisync.simulation.sweep import schedule
from iscsisync.simulation.sweep.plan import check_effort, plan
from iscsisync.simulation.sweep.runner import TrialRunner
from iscsisync.simulation.sweep.sizing import KEPT_SHARE, Search
from iscsisync.simulation.trials.experiment import Experiment
from iscsisync.simulation.trials.intervals import Estimate, mean_of
from iscsisync.workflows.simulate.traffic import built_in_workload, from_built_in

FAST = {"rtts_s": (50e-6,), "bandwidths_bps": (25e9,), "io_sizes": (128 << 10,)}


def runner_of(**settings):
    experiment = Experiment(**FAST | settings)
    return TrialRunner(experiment, from_built_in(built_in_workload(experiment), experiment).flows)


def first_size(**settings):
    runner = runner_of(**settings)
    (series,) = plan(runner)[1].values()
    return schedule.Scheduler(runner, None)._first_size(series)


@pytest.mark.parametrize(
    ("settings", "has_probes"),
    [
        ({}, True),
        ({"drop_rates": (0.1,)}, False),
        ({"drop_rates": (0,)}, False),
        ({"reorder_rate": 0.01}, False),
        ({"drop_segments": (5,)}, False),
        ({"switch_buffers": (1 << 20,)}, False),
        ({"burst": 4}, True),
        ({"burst": 2000}, False),
    ],
)
def test_probes_are_for_rare_random_loss_alone(settings, has_probes):
    assert bool(first_size(**{"drop_rates": (1e-5,)} | settings).rounds) == has_probes


@pytest.mark.parametrize(
    ("scheme", "buffers", "burst", "has_probes"),
    [
        ("in-order", (), None, True),
        ("in-order", (4096,), None, False),
        ("in-order", (4096,), 30, True),
        ("markers", (4096,), None, True),
    ],
)
def test_with_limited_memory_every_loss_tells_about_in_order(scheme, buffers, burst, has_probes):
    size = first_size(drop_rates=(0.002,), schemes=(scheme,), buffers=buffers, burst=burst)
    assert bool(size.rounds) == has_probes


def test_bursts_need_more_segments_for_as_many_faults():
    small = {"drop_rates": (0.01,), "io_sizes": (512,), "total_bytes": 1 << 20}
    assert first_size(**small, burst=4).trials > 2 * first_size(**small).trials
    assert first_size(**small | {"drop_rates": (0,)}).trials == 1


@pytest.mark.parametrize(("buffers", "runs"), [((), 1), (("auto",), 1), ((4096,), 3)])
def test_schemes_share_a_run_unless_their_memory_changes_what_is_sent(buffers, runs):
    runner = runner_of(buffers=buffers, schemes=("in-order", "markers", "ideal"))
    assert len(plan(runner)[1]) == runs


@pytest.mark.parametrize(
    "settings", [{"max_pdus": (512,)}, {"schemes": ("fixed-size",), "message_bytes": 128}]
)
def test_a_trial_of_too_many_pieces_is_refused(settings):
    whole, cut = (runner_of(total_bytes=16 << 30, **item) for item in ({}, settings))
    check_effort(whole.flows(None), whole.experiment, 1)
    with pytest.raises(ParameterError, match="too many"):
        check_effort(whole.flows(None), cut.experiment, 1)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"drop_rates": ()}, "a list is empty"),
        ({"marker_intervals": ()}, "a list is empty"),
        ({"schemes": ()}, "scheme"),
        ({"seed": None}, "seed"),
        ({"congestion": ["cubic"]}, "choose from cubic, reno"),
        ({"buffers": tuple(range(200)), "max_pdus": tuple(range(512, 1312, 4))}, "shorter lists"),
    ],
)
def test_an_experiment_that_cannot_be_run_says_why(settings, said):
    with pytest.raises(ParameterError, match=said):
        Experiment(**settings)


def test_names_may_have_capitals():
    assert Experiment(congestion="BBR", workload="Write") == Experiment(
        congestion="bbr", workload="write"
    )


@pytest.mark.parametrize(("margin", "ratio", "most_steps"), [(0.001, 1.25, 10), (0.5, 2, 7)])
@pytest.mark.parametrize("needed", [0, 1000, 3000, 70_000, 900_000])
def test_a_search_narrows_down_on_a_known_size(needed, margin, ratio, most_steps):
    """It goes on to the finer ratio only while its steps are sure."""
    search = Search(run=None, unlimited=None, peak_bytes=1 << 20, mss=1448)
    while (size := search.next_size()) is not None:
        assert size not in search.kept
        search.kept[size] = Estimate(KEPT_SHARE + (0.04 if size >= needed else -0.04), margin)
    assert needed <= search.enough_bytes <= max(ratio * needed, 1536 * bool(needed))
    assert len(search.kept) <= most_steps
    assert search.interval[0] <= needed <= search.interval[1]


@pytest.mark.parametrize(
    ("margin", "to_confirm", "is_too_wide"),
    [(0.01, None, False), (0.1, 6144, True), (0.5, None, True)],
)
def test_a_wide_interval_gets_more_probes_only_where_they_would_narrow_it(
    margin, to_confirm, is_too_wide
):
    kept = {0: Estimate(0.3, 0.01), 1536: Estimate(0.96, margin), 6144: Estimate(0.99, margin)}
    search = Search(None, SimpleNamespace(is_sampled=True), peak_bytes=4 << 20, mss=1448, kept=kept)
    assert (search.size_to_confirm(), search.is_too_wide) == (to_confirm, is_too_wide)


@pytest.mark.parametrize(
    ("number", "quantile"), [(2, 12.706), (6, 2.571), (31, 2.042), (121, 1.98)]
)
def test_a_mean_has_students_interval(number, quantile):
    values = [float(item * item % 7) for item in range(number)]
    expected = quantile * statistics.stdev(values) / math.sqrt(number)
    assert mean_of(values).margin == pytest.approx(expected, rel=0.002)
