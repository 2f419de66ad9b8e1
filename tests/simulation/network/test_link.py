"""Loss by a switch's overflowing buffer."""

import pytest

import iscsisync
from iscsisync.simulation.sweep import schedule
from tests.support.linux import SWITCH_ROWS, predict_switch
from tests.support.running import codes, report, run, sample

PORT = {"bandwidth_bps": 1e8, "rtt_s": 0.004, "total_size": 4 << 20, "trials": 2}


def simulate(*captures, **how):
    return iscsisync.simulate(*captures, **how).results[0]


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=[pytest.mark.slow] * (number != 2))
        for number, row in enumerate(SWITCH_ROWS)
    ],
    ids=lambda row: row["label"],
)
def test_it_agrees_with_linux(row):
    ratios = predict_switch(row, trials=3)
    bounds = {"goodput_mbit": 1.1, "in-order": 1.3, "drop_rate": 1.5}
    if row["headers_repeat"]:
        bounds["length-only"] = 1.5
    for name, most in bounds.items():
        assert 1 / most <= ratios[name] <= most, name


def test_a_buffer_that_holds_all_in_flight_loses_nothing():
    result = simulate(connections=2, switch_buffer=600_000, **PORT)
    assert result.overflowed_segments == result.schemes["in-order"].buffered_bytes == 0
    assert result.schemes["ideal"].goodput_bps == pytest.approx(1e8 * 1448 / 1514, rel=0.02)


def test_more_connections_lose_more_and_random_loss_adds_to_it():
    few, many = iscsisync.simulate(connections=[2, 16], switch_buffer=65536, **PORT).results
    assert 0 < 5 * few.overflowed_segments < many.overflowed_segments and not many.dropped_segments
    both = simulate(connections=16, switch_buffer=65536, drop_rate=0.01, **PORT)
    assert both.overflowed_segments
    assert both.dropped_segments == pytest.approx(0.01 * both.sent_segments, rel=0.3)


def test_it_works_on_a_capture_and_with_little_memory():
    how = {"switch_buffer": 16384, "rtt_s": 0.001, "trials": 4, "schemes": "in-order"}
    free, none = (simulate(sample("reads"), buffer=size, **how) for size in (None, 0))
    assert free.overflowed_segments and free.schemes["in-order"].buffered_bytes
    assert none.schemes["in-order"].discarded_segments
    assert none.schemes["in-order"].goodput_bps < free.schemes["in-order"].goodput_bps / 2


def test_a_written_trial_shows_the_segments_that_overflowed(tmp_path):
    path = tmp_path / "a.pcap"
    options = ("--rtt", "2ms", "--bandwidth", "100M", "--total-size", "4M")
    (result,) = report("simulate", "--switch-buffer", "16K", *options, "--write", path)["results"]
    lost = report("analyze", path)["totals"]["lost_segments"]
    assert lost > 10 and lost == pytest.approx(result["overflowed_segments"], rel=0.1)


@pytest.mark.slow
def test_a_run_shorter_than_its_timeouts_says_so():
    options = "--connections", 128, "--bandwidth", "100G", "--total-size", "4M", "--trials", 1
    assert "run-too-short" in codes(
        report("simulate", "--switch-buffer", "256K", "--rtt", "20us", *options)
    )


def test_a_buffer_smaller_than_a_frame_is_refused():
    result = run("simulate", "--switch-buffer", "1K")
    assert result.code == 2 and "holds no frame" in result.err


@pytest.mark.slow
def test_a_run_that_ends_before_a_deep_switch_overflows_does_not_say_no_loss():
    deep = ("--switch-buffer", "4M", "--connections", 4, "--io-size", "64K", "--total-size", "8M")
    result = run("simulate", *deep, "--trials", 2)
    assert "run-too-short" in result.err and "unknown" in result.out
    assert "nothing was buffered" not in result.out


@pytest.mark.slow
def test_a_default_run_outlasts_the_calm_between_overflows(monkeypatch):
    monkeypatch.setattr(schedule, "_STRETCH_SEGMENTS", (20_000, 20_000))
    monkeypatch.setattr(schedule, "MOST_SEGMENTS", 400_000)
    how = {"connections": 4, "switch_buffer": 1 << 20, "io_size": 65536, "rtt_s": 5e-5}
    default, long = simulate(**how), simulate(trials=1, total_size=1 << 30, **how)
    assert default.loss_rate == pytest.approx(long.loss_rate, rel=0.3)
