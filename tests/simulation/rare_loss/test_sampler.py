"""Weighted probes, against long plain runs and against what is known on paper."""

import math
import statistics

import numpy as np
import pytest

import iscsisync
from iscsisync.simulation.rare_loss import overlap
from iscsisync.simulation.sweep import schedule
from iscsisync.simulation.trials.intervals import LEAST_FOR_P99, WeightedLevels, p99_of
from iscsisync.simulation.trials.tally import Outline
from tests.support.running import lab, report, run

BOUNDING = ("in-order", "length-only", "markers", "ideal")
# With no congestion control and a small window, every lone loss meets the same flight.
FULL_WINDOW = {"congestion": "none", "window_bytes": 64 * 1448, "mss": 1448, "io_size": 32768}


def simulate(*capture, **how):
    simulation = iscsisync.simulate(*capture, **how)
    return simulation.results[0], {warning.code for warning in simulation.warnings}


@pytest.fixture
def with_no_extras(monkeypatch):
    """Leave out most of what only the goodput and the starts need."""
    monkeypatch.setattr(schedule, "_PILOT_SEGMENTS", (1, 1))
    monkeypatch.setattr(schedule, "_STARTS", 1)


def half_width(figures):
    low, high = figures.buffered_share_ci95
    return (high - low) / 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("capture", "rate", "how", "trials"),
    [
        ((), 1e-3, {}, 24),
        ((), 1e-4, {"io_size": 4096, "queue_depth": 8}, 70),
        ((), 1e-3, {"congestion": "bbr", "bandwidth_bps": 1e9}, 12),
        (
            (),
            1e-4,
            {"bandwidth_bps": 25e9, "rtt_s": 1e-4, "io_size": 16384, "queue_depth": 128},
            190,
        ),
        ((), 1e-3, {"burst": 4, "io_size": 16384}, 40),
        ((), 1e-3, {"connections": 16, "bandwidth_bps": 25e9}, 40),
        ((), 1e-3, {"connections": 4, "bandwidth_bps": 10e9}, 40),
        ((lab("reads-shallow"),), 1e-3, {}, 400),
    ],
)
def test_it_agrees_with_long_plain_runs(capture, rate, how, trials, with_no_extras):
    weighted, _ = simulate(*capture, drop_rate=rate, **how)
    plain, _ = simulate(*capture, drop_rate=rate, trials=trials, **how)
    assert weighted.probes and not plain.probes and plain.lost_headers > 60
    for name in BOUNDING:
        ours, theirs = weighted.schemes[name], plain.schemes[name]
        margin = 1.3 * (half_width(ours) ** 2 + half_width(theirs) ** 2) ** 0.5
        assert ours.buffered_share == pytest.approx(theirs.buffered_share, abs=margin), name
    ours, theirs = weighted.schemes["in-order"], plain.schemes["in-order"]
    assert ours.buffer_p99_bytes == pytest.approx(theirs.buffer_p99_bytes, rel=0.25)
    # Probes take episodes to be independent, and large windows really come in a row.
    assert 0.8 < ours.mean_peak_bytes / theirs.mean_peak_bytes < 1.35
    for name in BOUNDING:
        ours, theirs = (item.schemes[name].header_loss_p99_ci95 for item in (weighted, plain))
        assert ours and (
            not theirs or (ours[0] <= 1.05 * theirs[1] and theirs[0] <= 1.05 * ours[1])
        ), name


def on_paper(rate):
    """Return the shares for lone losses in FULL_WINDOW, of `in-order` and of `ideal`.

    All of the window but the lost segment waits behind it. A header is lost with one of the 1.03
    segments that it touches, and the rest of its PDU waits, but for half a segment on average.
    """
    pdu = 48 + FULL_WINDOW["io_size"]
    return 63 * rate, rate * (1 + 47 / 1448) * (pdu - 48 - 724) / pdu


@pytest.mark.parametrize("rate", [pytest.param(1e-5, marks=pytest.mark.slow), 1e-7])
def test_lone_losses_give_what_is_known_on_paper(rate, with_no_extras):
    result, warnings = simulate(drop_rate=rate, **FULL_WINDOW)
    in_order, ideal = result.schemes["in-order"], result.schemes["ideal"]
    assert in_order.buffered_share == pytest.approx(on_paper(rate)[0], abs=half_width(in_order))
    assert ideal.buffered_share == pytest.approx(on_paper(rate)[1], rel=0.05)
    assert ideal.running_peak_bytes == pytest.approx(32768, rel=0.03) and not warnings
    assert all(
        half_width(figures) <= 0.11 * figures.buffered_share for figures in result.schemes.values()
    )
    # One loss in 22 hits a header, so the weighted quantile has the same size and not 0.
    assert 30_000 < ideal.buffer_p99_bytes <= ideal.header_loss_p99_bytes <= 32768
    assert (
        result.schemes["length-only"].header_loss_p99_bytes
        == in_order.header_loss_p99_bytes
        == 63 * 1448
    )


@pytest.fixture
def with_few_rounds(with_no_extras, monkeypatch):
    monkeypatch.setattr(schedule, "MOST_ROUNDS", 64)


@pytest.mark.parametrize("connections", [1, 8])
def test_renos_losses_meet_the_window_that_is_known_on_paper(connections, with_few_rounds):
    """Dumas, Guillemin and Robert (2002): at a loss it is 1.527 over the root of the rate."""
    how = {"congestion": "reno", "queue_depth": 256, "total_size": connections << 23}
    result, _ = simulate(drop_rate=1e-4, connections=connections, **how)
    assert result.probes
    assert result.schemes["in-order"].buffered_share == pytest.approx(1.527e-2, rel=0.12)


def test_the_memory_to_quote_counts_what_the_other_connections_hold(with_few_rounds):
    """Sixty-four full windows make so long a round trip that some loss is nearly always open."""
    how = FULL_WINDOW | {"drop_rate": 2e-4, "total_size": 64 << 20, "connections": 64}
    result, _ = simulate(**how)
    assert result.probes and result.schemes["in-order"].running_peak_bytes >= 4 * 63 * 1448
    assert result.schemes["ideal"].running_peak_bytes < 4 * 32768


def test_a_search_with_probes_finds_that_little_memory_costs_goodput(with_few_rounds):
    """With none, each loss costs a timeout, which is longer than the time to the next loss."""
    how = {"drop_rate": 1e-5, "queue_depth": 8, "schemes": "in-order", "total_size": 4 << 20}
    result, _ = simulate(buffer="auto", **how)
    held = result.schemes["in-order"]
    (_, with_none), *_, (_, with_all) = held.goodput_by_buffer
    between_s = 1e5 * 1448 * 8 / with_all
    assert with_none == pytest.approx(with_all * between_s / (between_s + 0.21), rel=0.15)
    assert result.probes and 0 < held.needed_buffer_bytes <= 8 * 8240


@pytest.mark.long
def test_the_intervals_cover_the_truth(with_no_extras, monkeypatch):
    monkeypatch.setattr(schedule, "_FIRST_ROUNDS", 24)
    monkeypatch.setattr(schedule, "_ENOUGH_HEADERS", 10)
    how = FULL_WINDOW | {"drop_rate": 1e-6, "total_size": 8 << 20, "schemes": "ideal"}
    figures = [simulate(seed=seed, **how)[0].schemes["ideal"] for seed in range(30)]
    truth = sum(figure.buffered_share for figure in figures) / len(figures)
    assert truth == pytest.approx(on_paper(1e-6)[1], rel=0.03)
    assert sum(abs(figure.buffered_share - truth) <= half_width(figure) for figure in figures) >= 25


@pytest.mark.parametrize("how", [{"burst": 300}, {"reorder_rate": 1e-6}, {"trials": 2}])
def test_where_weighting_is_not_sound_sampling_is_plain_and_says_so(how, monkeypatch):
    monkeypatch.setattr(schedule, "MOST_SEGMENTS", 100_000)
    result, warnings = simulate(drop_rate=1e-6, total_size=4 << 20, **how)
    assert not result.probes and "few-headers-lost" in warnings


def test_too_few_headers_lead_to_no_conclusion():
    text = run("simulate", "--drop-rate", "1e-6", "--trials", 2, "--drop-segment", 99).out
    assert "Too few headers" in text and "no other scheme" not in text


def test_one_loss_hits_every_scheme_at_a_start():
    schemes = simulate(drop_rate=1e-6, trials=1, io_size=32768, queue_depth=8)[0].schemes
    assert (
        schemes["length-only"].worst_start_bytes == schemes["in-order"].worst_start_bytes > 200_000
    )
    assert all(
        31_000 < schemes[n].typical_start_bytes < 41_000 for n in ("markers", "urgent", "ideal")
    )


@pytest.mark.slow
def test_the_same_seed_gives_the_same_with_any_jobs_and_schemes(with_no_extras):
    options = "simulate", "--drop-rate", "1e-5", "--total-size", "4M", "--bandwidth", "1G,10G"
    alone = report(*options, "--jobs", 1, "--scheme", "markers")["results"]
    together = report(*options, "--jobs", 2)["results"]
    assert [item["parameters"]["bandwidth_bps"] for item in alone] == [1e9, 1e10]
    assert [r["schemes"]["markers"] for r in alone] == [r["schemes"]["markers"] for r in together]


@pytest.mark.long
def test_what_no_memory_costs_agrees_with_a_plain_run():
    how = {"drop_rate": 3e-4, "queue_depth": 4, "schemes": "length-only", "bandwidth_bps": 1e8}
    weighted, warnings = simulate(buffer="auto", **how)
    (_, with_none), *_ = weighted.schemes["length-only"].goodput_by_buffer
    plain = simulate(buffer=0, trials=40, **how)[0].schemes["length-only"]
    assert with_none == pytest.approx(plain.goodput_bps, rel=0.04) and not warnings
    assert with_none < 0.97 * weighted.schemes["length-only"].goodput_bps


def test_a_start_is_one_connections_among_others_that_are_running():
    how = {"drop_rate": 1e-7, "io_size": 32768, "connections": 16, "total_size": 1 << 20}
    markers = simulate(trials=1, **how)[0].schemes["markers"]
    assert 30_000 < markers.worst_start_bytes == markers.shared_peak_bytes < 2 * 32768


def test_other_connections_add_what_they_hold_at_the_time():
    """Each holds 1,000 bytes, and a Poisson number of them, 2 on average, at any moment."""
    outlines = [Outline(1.0, 1000, [1000], 10**6, np.full(1, 1000), True)] * 200
    levels = overlap.shared_levels(outlines, 2 / 200 / 10**6, seed=1)
    assert levels.mean() == pytest.approx(3000, rel=0.03)
    assert np.mean(levels == 1000) == pytest.approx(math.exp(-2), rel=0.15)


def test_the_percentiles_interval_covers_the_truth_and_minds_clusters():
    generator, truth = np.random.default_rng(1), 1000 * math.log(100)
    rows = np.arange(1000)
    found = [
        p99_of(
            WeightedLevels(
                generator.exponential(1000, 1000).astype(int), np.ones(1000), rows // 25, 1000
            )
        )
        for _ in range(200)
    ]
    assert 180 <= sum(item.low <= truth <= item.high for item in found) < 200
    in_one_episode = WeightedLevels(
        np.where(rows < 20, 9000, rows), np.ones(1000), rows // 25, 1000
    )
    assert p99_of(in_one_episode).worth < LEAST_FOR_P99 < min(item.worth for item in found)


@pytest.mark.slow
def test_no_memory_costs_a_timeout_for_each_rare_loss_that_matters(with_no_extras):
    """With nothing SACKed, the whole flight is discarded, and the sender waits 200 ms or 400."""
    how = {
        "drop_rate": 1e-6,
        "bandwidth_bps": 100e9,
        "rtt_s": 1e-6,
        "io_size": 32768,
        "queue_depth": 1,
    }
    result, warnings = simulate(buffer=0, schemes="in-order,ideal", **how)
    in_order, ideal = result.schemes.values()
    free = simulate(trials=1, **how)[0].schemes["ideal"].goodput_bps
    between_s = 1e6 * 1448 * 8 / free
    assert in_order.goodput_bps == pytest.approx(free * between_s / (between_s + 0.22), rel=0.15)
    assert in_order.discarded_segments and ideal.discarded_segments and not warnings
    assert 0.85 * free < ideal.goodput_bps < 0.97 * free


def test_plain_trials_with_little_memory_warn_if_no_header_was_lost():
    result = run(
        "simulate", "--drop-rate", "1e-6", "--buffer", 0, "--trials", 2, "--total-size", "1M"
    )
    assert (
        "few-headers-lost" in result.err and "unknown" in result.out and "bit/s  " not in result.out
    )


@pytest.mark.long
def test_the_interval_of_the_memory_needed_holds_the_other_seeds_answers():
    how = {
        "drop_rate": 1e-3,
        "rtt_s": 0.004,
        "bandwidth_bps": 50e6,
        "schemes": "length-only",
    }
    results = [simulate(buffer="auto", seed=seed, **how)[0].schemes for seed in range(4)]
    for name in results[0]:
        middle = statistics.median(result[name].needed_buffer_bytes for result in results)
        ends = [result[name].needed_buffer_ci95 for result in results]
        assert sum(low <= middle <= high for low, high in ends) >= 3
