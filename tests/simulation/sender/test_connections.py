"""Predictions beside real runs. Fewer trials than by default keep this quick."""

import pytest

from tests.support.linux import LAN_ROWS, SMALL_BUFFER_ROWS, WAN_ROWS, predict

pytestmark = pytest.mark.slow


def name_of(row):
    return f"{row['label']} {row['congestion']} {row['drop_rate']}"


def within(factor, ours, theirs, noise=0.0):
    return (float(theirs) - noise) / factor <= ours <= (float(theirs) + noise) * factor


@pytest.mark.parametrize("row", WAN_ROWS, ids=name_of)
def test_long_paths(row):
    loses_few_headers = row["rtt_ms"] == "40" or row["mtu"] == "9000"
    held = predict(row, trials=32 if loses_few_headers or row["congestion"] == "bbr" else 8)
    for name in ("in-order", "length-only"):
        low, high = held[name].buffered_share_ci95
        noise = float(row[f"{name}_ci95"]) + (high - low) / 2
        assert within(1.25, held[name].buffered_share, row[name], noise), name
        # Few headers are lost, and one whose second copy is lost too doubles the peak.
        factor = 2 if name == "in-order" else 3
        assert within(factor, held[name].peak_buffer_bytes, row[f"{name}_peak_bytes"]), name
    assert not row["goodput_mbit"] or within(
        1.25, held["ideal"].goodput_bps / 1e6, row["goodput_mbit"]
    )


@pytest.mark.parametrize("row", LAN_ROWS, ids=name_of)
def test_a_lan(row):
    for name, held in predict(row, trials=round(0.15 / float(row["drop_rate"]))).items():
        if name != "urgent-coalesced":  # these runs of Linux had no urgent pointers
            low, high = held.buffered_share_ci95
            assert within(1.3, held.buffered_share, row[name], (high - low) / 2), name


@pytest.mark.parametrize("row", SMALL_BUFFER_ROWS, ids=name_of)
def test_a_card_with_little_memory(row):
    held = predict(row, trials=1)[row["scheme"]]
    assert within(1.3, held.goodput_bps / 1e6, row["goodput_mbit"])
    assert held.peak_buffer_bytes <= int(row["buffer_bytes"])
