"""Weighted probes, against long plain runs and against what is known on paper."""

import pytest

import iscsisync
from iscsisync.simulation.trials import series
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
    monkeypatch.setattr(series, "_PILOT_SEGMENTS", (1, 1))
    monkeypatch.setattr(series, "_STARTS", 1)


def half_width(figures):
    low, high = figures.buffered_share_ci95
    return (high - low) / 2


@pytest.mark.parametrize(
    ("capture", "rate", "how", "trials"),
    [
        ((), 1e-3, {}, 24),
        ((), 1e-4, {"io_size": 4096, "queue_depth": 8}, 70),
        ((), 1e-3, {"congestion": "bbr", "bandwidth_bps": 1e9}, 12),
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
    assert ours.mean_peak_bytes == pytest.approx(theirs.mean_peak_bytes, rel=0.25)


def on_paper(rate):
    """Return the shares for lone losses in FULL_WINDOW, of `in-order` and of `ideal`.

    All of the window but the lost segment waits behind it. A header is lost with one of the 1.03
    segments that it touches, and the rest of its PDU waits, but for half a segment on average.
    """
    pdu = 48 + FULL_WINDOW["io_size"]
    return 63 * rate, rate * (1 + 47 / 1448) * (pdu - 48 - 724) / pdu


@pytest.mark.parametrize("rate", [1e-5, 1e-7])
def test_lone_losses_give_what_is_known_on_paper(rate, with_no_extras):
    result, warnings = simulate(drop_rate=rate, **FULL_WINDOW)
    in_order, ideal = result.schemes["in-order"], result.schemes["ideal"]
    assert in_order.buffered_share == pytest.approx(on_paper(rate)[0], abs=half_width(in_order))
    assert ideal.buffered_share == pytest.approx(on_paper(rate)[1], rel=0.05)
    assert ideal.running_peak_bytes == pytest.approx(32768, rel=0.03) and not warnings
    assert all(half_width(one) <= 0.11 * one.buffered_share for one in result.schemes.values())
    # One loss in 22 hits a header, so the weighted quantile has the same size and not 0.
    assert 30_000 < ideal.buffer_p99_bytes <= 32768


def test_the_intervals_cover_the_truth(with_no_extras, monkeypatch):
    monkeypatch.setattr(series, "_FIRST_ROUNDS", 24)
    how = FULL_WINDOW | {"drop_rate": 1e-6, "total_size": 8 << 20, "schemes": "ideal"}
    figures = [simulate(seed=seed, **how)[0].schemes["ideal"] for seed in range(30)]
    truth = sum(one.buffered_share for one in figures) / len(figures)
    assert truth == pytest.approx(on_paper(1e-6)[1], rel=0.03)
    assert sum(abs(one.buffered_share - truth) <= half_width(one) for one in figures) >= 25


@pytest.mark.parametrize("how", [{"burst": 3}, {"reorder_rate": 1e-6}, {"trials": 2}])
def test_where_weighting_is_not_sound_sampling_is_plain_and_says_so(how, monkeypatch):
    monkeypatch.setattr(series, "MOST_SEGMENTS", 100_000)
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


def test_the_same_seed_gives_the_same_with_any_jobs_and_schemes(with_no_extras):
    options = "simulate", "--drop-rate", "1e-5", "--total-size", "4M", "--bandwidth", "1G,10G"
    alone = report(*options, "--jobs", 1, "--scheme", "markers")["results"]
    together = report(*options, "--jobs", 2)["results"]
    assert [one["parameters"]["bandwidth_bps"] for one in alone] == [1e9, 1e10]
    assert [r["schemes"]["markers"] for r in alone] == [r["schemes"]["markers"] for r in together]


def test_what_no_memory_costs_agrees_with_a_plain_run():
    how = {"drop_rate": 3e-4, "queue_depth": 4, "schemes": "length-only", "bandwidth_bps": 1e8}
    weighted, warnings = simulate(buffer="auto", **how)
    (_, with_none), *_ = weighted.schemes["length-only"].goodput_by_buffer
    plain = simulate(buffer=0, trials=40, **how)[0].schemes["length-only"]
    assert with_none == pytest.approx(plain.goodput_bps, rel=0.04) and not warnings
    assert with_none < 0.97 * weighted.schemes["length-only"].goodput_bps
