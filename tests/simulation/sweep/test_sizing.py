"""`--buffer`, `--connections`, the number of trials, and the worker processes."""

from xml.etree import ElementTree

import pytest

from tests.support.running import report, run

CARD = (
    "simulate",
    "--drop-rate",
    "1%",
    "--rtt",
    "4ms",
    "--bandwidth",
    "50M",
    "--total-size",
    "4M",
    "--trials",
    1,
)


@pytest.mark.slow
def test_less_memory_costs_goodput_and_enough_costs_nothing():
    (free,) = report(*CARD, "--scheme", "all")["results"]
    none, some, plenty = report(*CARD, "--scheme", "all", "--buffer", "0,8K,1G")["results"]
    assert [r["parameters"]["buffer_bytes"] for r in (free, none, some)] == [None, 0, 8192]
    for name, held in some["schemes"].items():
        assert held["shared_peak_bytes"] <= 8192 and none["schemes"][name]["buffered_bytes"] == 0
        assert (none["schemes"][name]["discarded_segments"] > 0) == (name != "aligned")
        for key in ("buffered_bytes", "goodput_bps", "discarded_segments"):
            assert plenty["schemes"][name][key] == free["schemes"][name][key]
    speeds = [
        none["schemes"][name]["goodput_bps"] for name in ("in-order", "length-only", "aligned")
    ]
    assert 4 * speeds[0] < 2 * speeds[1] < 2 * speeds[2]


def test_auto_finds_a_size_that_will_do_and_says_so(tmp_path):
    options = (*CARD, "--scheme", "in-order,aligned", "--buffer")
    held = report(*options, "AUTO")["results"][0]["schemes"]
    needed, unlimited = held["in-order"]["needed_buffer_bytes"], held["in-order"]["goodput_bps"]
    half, whole = (
        r["schemes"]["in-order"]["goodput_bps"]
        for r in report(*options, f"{needed // 4},{needed}")["results"]
    )
    low, high = held["in-order"]["needed_buffer_ci95"]
    assert (
        low < needed <= high
        and half < 0.95 * unlimited <= whole
        and held["aligned"]["needed_buffer_bytes"] == 0
    )
    assert "aligned needs none" in " ".join(
        run(*options, "auto", "--plot", tmp_path / "a.svg").out.split()
    )
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_connections_share_the_bottleneck_and_the_memory():
    options = (*CARD, "--connections", 8, "--scheme", "in-order")
    held = report(*options)["results"][0]["schemes"]["in-order"]
    assert 40e6 < held["goodput_bps"] < 50e6
    assert held["running_peak_bytes"] > held["mean_peak_bytes"]
    size = held["mean_peak_bytes"] // 4
    limited = report(*options, "--buffer", size)["results"][0]["schemes"]["in-order"]
    assert limited["discarded_segments"] and limited["shared_peak_bytes"] <= size


def test_a_search_that_met_few_losses_compares_no_schemes():
    options = "--drop-rate", "0.2%", "--total-size", "1M", "--trials", 1, "--buffer", "auto"
    result = run("simulate", *options)
    assert "length-only unknown" in " ".join(result.out.split())
    assert "Too few losses were met" in result.out
    assert "length-only needs" not in result.out and "few-headers-lost" in result.err


@pytest.mark.long
def test_a_need_that_a_few_timeouts_decide_is_unknown():
    """Its probes keep the goodput with 14 KiB, and long plain runs need over 32 KiB."""
    link = "--bandwidth", "100GbE", "--rtt", "50us", "--io-size", "128K"
    text = run(
        "simulate", *link, "--drop-rate", 1e-4, "--buffer", "auto", "--scheme", "in-order"
    ).out
    assert "in-order unknown 0-4 MiB" in " ".join(text.split()) and "It may be that" in text


@pytest.mark.parametrize("trials", [1, 2])
def test_the_mean_wait_is_printed_only_as_a_fact_of_one_trial(trials):
    text = run("simulate", "--drop-rate", "2%", "--total-size", "1M", "--trials", trials).out
    assert ("mean time" in text) == (trials == 1)
