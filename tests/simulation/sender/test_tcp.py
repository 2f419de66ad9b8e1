"""The sender, against paper and against Linux."""

from itertools import islice, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import iscsisync
from iscsisync.simulation.network.link import Bursts
from iscsisync.simulation.network.path import Faults, NetworkPath
from tests.support.files import read_pcap
from tests.support.pdus import Session
from tests.support.running import RECORDINGS, lab, sample
from tests.support.wire import Wire

PDU_BYTES, MSS = 48 + 8192, 1448


def simulate(*captures, **how):
    return iscsisync.simulate(*captures, **how).results[0]


@pytest.mark.parametrize(
    ("segment", "in_order", "length_only"),
    [(2, PDU_BYTES - MSS, PDU_BYTES - MSS), (4, PDU_BYTES - 3 * MSS, 0), (7, 0, 0)],
)
def test_one_loss_at_queue_depth_one(segment, in_order, length_only):
    """Segment 1 is the login, and 2 to 7 are the first read, which nothing can follow."""
    held = simulate(drop_segments=segment, queue_depth=1, total_size=65536, trials=1).schemes
    assert (held["in-order"].buffered_bytes, held["in-order"].peak_buffer_bytes) == (
        in_order,
        in_order,
    )
    assert {held[name].buffered_bytes for name in ("length-only", "markers", "ideal")} == {
        length_only
    }


def test_one_loss_fills_the_window_behind_it():
    how = {"congestion": "none", "window_bytes": 100 * MSS, "total_size": 1 << 20, "trials": 1}
    held = simulate(drop_segments=2, **how).schemes
    assert held["in-order"].peak_buffer_bytes == held["length-only"].peak_buffer_bytes == 99 * MSS
    assert held["urgent"].peak_buffer_bytes == PDU_BYTES - MSS


@pytest.mark.parametrize("window", [250_000_000, 1 << 30])
def test_rfc_3347s_250_megabytes(window):
    path = {
        "bandwidth_bps": 10e9,
        "rtt_s": 0.2,
        "window_bytes": window,
        "mss": 8960,
        "congestion": "none",
    }
    held = simulate(
        drop_segments=2, io_size=1 << 18, queue_depth=2048, total_size=1 << 30, trials=1, **path
    ).schemes
    assert held["length-only"].peak_buffer_bytes == pytest.approx(250e6, rel=0.07)
    assert held["markers"].peak_buffer_bytes < 1 << 19


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.fixed_dictionaries(
        {
            "drop_rate": st.sampled_from([0, 0.01, 0.1, 0.5]),
            "burst": st.sampled_from([None, 1, 4]),
            "reorder_rate": st.sampled_from([0, 0, 0.05, 0.5]),
            "congestion": st.sampled_from(["cubic", "reno", "bbr", "none"]),
            "workload": st.sampled_from(["read", "write"]),
            "io_size": st.sampled_from([512, 8192, 1 << 19]),
            "queue_depth": st.sampled_from([1, 3, 64]),
            "window_bytes": st.sampled_from([None, 9000, 65536]),
            "mss": st.sampled_from([536, 1448, 8960]),
            "rtt_s": st.sampled_from([1e-5, 0.1]),
            "marker_interval": st.sampled_from([4, 2048, 65536]),
            "max_pdu": st.sampled_from([None, 1024]),
            "switch_buffer": st.sampled_from([None, None, 10_000, 100_000]),
            "connections": st.sampled_from([1, 1, 3]),
            "seed": st.integers(0, 1000),
        }
    )
)
def test_the_schemes_keep_their_order_in_every_run(how):
    total = max(how["io_size"], min(1 << 19, 128 * how["io_size"]))
    result = simulate(total_size=total, trials=1, schemes="all", **how)
    held = {name: figures.buffered_bytes for name, figures in result.schemes.items()}
    between = [held[name] for name in ("markers", "urgent", "urgent-coalesced", "marker-byte")]
    assert held["in-order"] >= held["length-only"] >= max(between) >= min(between) >= held["ideal"]
    quoted = [
        result.schemes[name].running_peak_bytes for name in ("in-order", "length-only", "ideal")
    ]
    assert quoted == sorted(quoted, reverse=True)
    assert result.schemes["in-order"].peak_buffer_bytes <= (how["window_bytes"] or 1 << 30)
    assert all(
        f.direct_bytes + f.buffered_bytes == result.bytes
        for n, f in result.schemes.items()
        if n != "fixed-size"
    )
    if not (how["drop_rate"] or how["reorder_rate"] or how["switch_buffer"]):
        assert set(held.values()) == {0}


def test_drops_have_the_rate_asked_for():
    drops = list(islice(Faults(0.02).drops((1,)), 20_000))
    runs = 1 + sum(later > earlier + 1 for earlier, later in pairwise(drops))
    assert len(drops) / drops[-1] == pytest.approx(0.02, rel=0.05)
    assert len(drops) / runs == pytest.approx(1 / 0.98, rel=0.05)


@pytest.mark.parametrize("burst", [1, 5])
def test_bursts_take_that_share_of_a_full_link_in_runs_of_that_length(burst):
    path = NetworkPath(1e-4, 1e9, 1 << 20, MSS)
    bursts, times_s = Bursts(path, Faults(0.04, burst), (1,)), np.arange(150_000) * path.segment_s
    lost = np.array([bursts.any_within(at, at, at) for at in times_s.tolist()])
    assert lost.mean() == pytest.approx(0.04, rel=0.1)
    assert lost.sum() / np.sum(lost[1:] & ~lost[:-1]) == pytest.approx(burst, rel=0.1)


def test_a_burst_does_not_wait_for_a_sender_that_has_timed_out():
    """At depth 1, a burst of 8 takes a whole read. Counted in packets, it took the retries too."""
    how = {"drop_rate": 0.02, "burst": 8, "queue_depth": 1, "total_size": 8 << 20, "trials": 4}
    result = simulate(**how)
    assert result.dropped_segments / result.sent_segments == pytest.approx(0.02, rel=0.25)
    assert result.schemes["in-order"].max_wait_s < 1 and result.schemes["ideal"].goodput_bps > 10e6


def test_a_seed_gives_the_same_drops_everywhere():
    assert list(islice(Faults(0.01).drops((1, 0, 0)), 5)) == [207, 293, 366, 442, 495]


def test_a_loss_found_by_the_timer_with_nothing_in_flight_is_resent():
    faults = {"drop_rate": 0.1, "burst": 4, "reorder_rate": 0.5}
    how = {"io_size": 512, "queue_depth": 3, "mss": 536, "rtt_s": 1e-5, "total_size": 65536}
    result = simulate(trials=1, **faults, **how)
    assert result.dropped_segments and result.schemes["ideal"].goodput_bps


def test_the_queue_depth_is_read_from_either_end_and_can_be_overridden():
    how = {"drop_rate": 0.01, "congestion": "none", "window_bytes": 1 << 22, "trials": 5}
    peaks = [
        simulate(sample(f"reads-loss-at-{end}"), **how).schemes["in-order"].peak_buffer_bytes
        for end in ("initiator", "target")
    ]
    assert all(30 * PDU_BYTES < peak < 32 * PDU_BYTES for peak in peaks)
    assert (
        simulate(sample("reads"), queue_depth=2, **how).schemes["in-order"].peak_buffer_bytes
        < 2 * PDU_BYTES
    )


def test_a_write_waits_for_its_r2t():
    result = simulate(
        sample("write-loss-at-target"),
        drop_rate=0.01,
        congestion="none",
        window_bytes=1 << 22,
        trials=10,
    )
    assert 200_000 < result.schemes["in-order"].peak_buffer_bytes < 32 * PDU_BYTES  # MaxBurstLength


def test_the_path_comes_from_the_capture(save):
    simulation = iscsisync.simulate(sample("reads"), drop_rate=0)
    path = simulation.results[0].parameters
    assert (path.mss, path.bandwidth_bps, set(simulation.sources.values())) == (
        1448,
        pytest.approx(200e6, rel=0.05),
        {"capture"},
    )
    late = iscsisync.simulate(save(read_pcap(sample("reads"))[100:]), drop_rate=0, rtt_s=0.001)
    assert late.sources == {
        "rtt_s": "given",
        "bandwidth_bps": "capture",
        "window_bytes": "default",
        "mss": "capture",
    }


def test_offloaded_segments_are_cut_to_the_mss():
    result = simulate(lab("offload"), drop_rate=0, trials=1)
    assert result.parameters.mss == 1448
    assert result.sent_segments > result.bytes // 1448


def test_one_pointer_helps_a_paced_sender_and_hardly_a_backlogged_one():
    def gain(queue_depth):
        held = simulate(
            drop_rate=0.02,
            io_size=4096,
            queue_depth=queue_depth,
            total_size=4 << 20,
            schemes="all",
            trials=10,
        ).schemes
        worst, real, best = (
            held[name].buffered_bytes for name in ("length-only", "urgent-coalesced", "urgent")
        )
        return (worst - real) / (worst - best)

    assert gain(2) > 0.5 and gain(64) < 0.05


def test_the_segments_are_believed_over_the_syn(save):
    wire = Wire().play(Session().login().reads(20).pdus)
    jumbo = [frame.carrying(frame.data[:-2] + (8960).to_bytes(2)) for frame in wire.frames[:2]]
    assert simulate(save(jumbo + wire.frames[2:]), drop_rate=0).parameters.mss == 1460


@pytest.mark.parametrize(
    ("name", "is_full"), [("r64k-q32-40ms", True), ("r64k-q1-10ms", False), ("r4k-q4-10ms", False)]
)
def test_a_link_that_was_never_filled_gives_a_lower_bound(name, is_full):
    warnings = iscsisync.simulate(RECORDINGS / "wan" / f"{name}.pcap.gz", drop_rate=0).warnings
    assert [warning.code for warning in warnings] == ["bandwidth-lower-bound"] * (not is_full)


@pytest.mark.parametrize("congestion", ["cubic", "bbr", "none"])
def test_with_no_loss_the_goodput_is_the_links_less_the_overhead(congestion):
    how = {
        "bandwidth_bps": 1e8,
        "total_size": 4 << 20,
        "congestion": congestion,
        "marker_interval": 64,
    }
    held = simulate(schemes="all", **how).schemes
    assert held["ideal"].goodput_bps == pytest.approx(1e8 * MSS / (MSS + 66), rel=0.02)
    assert held["markers"].goodput_bps == pytest.approx(
        held["ideal"].goodput_bps * 64 / 72, rel=1e-3
    )
    assert held["aligned"].goodput_bps == pytest.approx(
        held["ideal"].goodput_bps * MSS / (MSS + 48), rel=1e-3
    )


def test_the_peak_covers_a_start_and_the_share_does_not():
    held = simulate(
        drop_rate=0.002, rtt_s=0.04, queue_depth=256, total_size=16 << 20, trials=2
    ).schemes["in-order"]
    assert held.worst_start_bytes > held.peak_buffer_bytes > 3 * held.mean_peak_bytes
    assert held.buffered_share < 0.08
