import csv
import inspect
import io
import json
import subprocess
from xml.etree import ElementTree

import dpkt
import numpy as np
import pytest

import iscsisync
from iscsisync.common import units
from iscsisync.simulation.sweep import workers
from tests.support.files import read_pcap
from tests.support.packets import payload_of
from tests.support.pdus import Session
from tests.support.running import codes, needs_tshark, report, run, sample
from tests.support.wire import Wire

SMALL = ("simulate", "--total-size", "1M", "--trials", 10)
FOUR = ("direct_bytes", "buffered_bytes", "peak_buffer_bytes", "overhead_bytes")


def test_a_sweep_is_tidy_and_intervals_share_their_losses():
    options = (
        *SMALL,
        "--drop-rate",
        "1%,0.03",
        "--marker-interval",
        "2K",
        "--marker-interval",
        "32KiB",
    )
    results = report(*options)["results"]
    assert [
        (r["parameters"]["drop_rate"], r["parameters"]["marker_interval"]) for r in results
    ] == [(0.01, 2048), (0.01, 32768), (0.03, 2048), (0.03, 32768)]
    assert results[0]["schemes"]["length-only"] == results[1]["schemes"]["length-only"]
    assert (
        results[0]["schemes"]["markers"]["buffered_bytes"]
        < results[1]["schemes"]["markers"]["buffered_bytes"]
    )
    assert (
        results[3] == report(*SMALL, "--drop-rate", "3%", "--marker-interval", "32K")["results"][0]
    )
    rows = list(csv.DictReader(io.StringIO(run(*options, "--format", "csv").out)))
    assert [int(row["buffered_bytes"]) for row in rows] == [
        s["buffered_bytes"] for r in results for s in r["schemes"].values()
    ]
    assert run(*options).out.count("  length-only  ") == 4


@pytest.mark.slow
def test_jobs_change_nothing_and_the_seed_does(monkeypatch):
    monkeypatch.setattr(workers, "_SEGMENTS_WORTH_A_POOL", 0)
    item, three = (report(*SMALL[:3], "--drop-rate", "4%", "--jobs", jobs) for jobs in (1, 3))
    assert item == three
    assert report(*SMALL[:3], "--drop-rate", "4%", "--seed", 2)["results"] != item["results"]


def test_intervals_percentiles_and_waits():
    held = report("simulate", "--total-size", "16M", "--trials", 10, "--drop-rate", "2%")[
        "results"
    ][0]["schemes"]["in-order"]
    low, high = held["buffered_share_ci95"]
    assert low < held["buffered_share"] < high < 1.1 * low
    assert held["episodes"] > 1000
    assert 0 < held["buffer_p99_bytes"] < held["buffer_p999_bytes"] <= held["peak_buffer_bytes"]
    assert 100e-6 < held["mean_wait_s"] < held["max_wait_s"]


def test_too_few_lost_headers_get_a_warning():
    assert codes(report(*SMALL, "--drop-rate", "0.1%")) == {"few-headers-lost"}
    assert codes(report(*SMALL, "--drop-rate", "5%")) == set()


def test_the_cost_of_smaller_and_of_equal_pdus():
    options = (*SMALL, "--drop-rate", "2%", "--scheme", "all", "--io-size", "64K")
    whole, cut = report(*options)["results"][0], report(*options, "--max-pdu", "4K")["results"][0]
    assert (
        cut["bytes"] - whole["bytes"] == cut["schemes"]["urgent"]["overhead_bytes"] == 16 * 15 * 48
    )
    assert (
        cut["schemes"]["urgent"]["peak_buffer_bytes"]
        < whole["schemes"]["urgent"]["peak_buffer_bytes"]
    )
    fixed = report(*options, "--message-size", "4144")
    # Each read is 16 full messages, and each command one that is all but empty.
    assert fixed["results"][0]["schemes"]["fixed-size"]["overhead_bytes"] == 16 * (15 * 48 + 4096)
    assert {"losses-not-paired", "overhead-estimated"} <= codes(fixed)


def test_escapes_are_counted_on_real_payload_and_estimated_without(save):
    pdus = Session().login().read(0, b"\x7e\x7d" * 2048).pdus
    frames = Wire().play(pdus).frames
    for command in (["analyze"], ["simulate", "--drop-rate", "0"]):
        document = report(*command, save(frames), "--scheme", "marker-byte")
        schemes = document.get("totals", document.get("results", [0])[0])["schemes"]
        assert (schemes["marker-byte"]["overhead_bytes"], codes(document)) == (
            4096 + len(pdus),
            set(),
        )
        snapped = save([frame.snapped(400) for frame in frames])
        assert "overhead-estimated" in codes(report(*command, snapped, "--scheme", "marker-byte"))


@pytest.mark.parametrize("framing", ["none", "markers", "urgent", "urgent-rfc1122"])
@pytest.mark.parametrize(
    "options",
    [
        "--drop-rate 2%",
        "--drop-rate 5% --workload write --io-size 64K --max-pdu 8K --congestion none "
        "--marker-interval 512",
        "--drop-rate 20% --burst 3 --reorder 10% --io-size 512 --total-size 128K --rtt 50ms "
        "--seed 5",
        "--drop-segment 1,2,9 --queue-depth 1 --mss 8960 --io-size 512K",
        "--switch-buffer 16K --rtt 2ms --bandwidth 100M",
    ],
)
def test_a_written_trial_is_analysed_to_the_same_figures(framing, options, tmp_path):
    path, options = tmp_path / "trial.pcap", options.split()
    (result,) = report(
        *SMALL[:3], *options, "--scheme", "all", "--write", path, "--framing", framing
    )["results"]
    given = result["parameters"]
    analysis = report(
        "analyze", path, "--scheme", "all", "--marker-interval", given["marker_interval"]
    )
    # What `aligned` costs depends on how the written file cuts its few short segments.
    assert analysis["totals"]["schemes"].pop("aligned")["buffered_bytes"] == 0
    assert result["schemes"].pop("aligned")["buffered_bytes"] == 0
    assert {n: [s[k] for k in FOUR] for n, s in analysis["totals"]["schemes"].items()} == {
        n: [s[k] for k in FOUR] for n, s in result["schemes"].items()
    }
    assert (analysis["totals"]["bytes"], analysis["totals"]["pdus"]) == (
        result["bytes"],
        result["pdus"],
    )
    assert codes(analysis) <= {"no-urgent-pointers"}
    assert list(analysis["commands"]["outcomes"]) == ["answered"]
    assert {s["marker_interval"] for s in analysis["streams"] if s["bytes"] > 9000} == {
        given["marker_interval"] if framing == "markers" else None
    }
    conventions = {(s["urgent_pointers"] or {}).get("convention") for s in analysis["streams"]}
    assert conventions == {{"urgent": "bsd", "urgent-rfc1122": "rfc1122"}.get(framing)}
    assert max(len(payload_of(frame)) for frame in read_pcap(path)) <= (
        8960 if "--mss" in options else 1448
    )


def test_a_written_trial_has_valid_checksums(tmp_path):
    report(*SMALL[:3], "--drop-rate", "1%", "--write", tmp_path / "trial.pcap.gz")
    for frame in read_pcap(tmp_path / "trial.pcap.gz"):
        packet = frame.data[14 : 14 + int.from_bytes(frame.data[16:18])]
        pseudo_header = packet[12:20] + b"\0\6" + (len(packet) - 20).to_bytes(2)
        assert dpkt.in_cksum(packet[:20]) == dpkt.in_cksum(pseudo_header + packet[20:]) == 0


@needs_tshark
@pytest.mark.parametrize("workload", ["read", "write"])
def test_tshark_decodes_a_written_trial(workload, tmp_path):
    path = tmp_path / "trial.pcap"
    result = report(
        *SMALL[:3], "--workload", workload, "--io-size", "32K", "--max-pdu", "8K", "--write", path
    )
    fields = ["-e", "iscsi.opcode", "-e", "_ws.malformed", "-e", "tcp.analysis.flags"]
    text = subprocess.run(
        ["tshark", "-r", path, "-T", "fields", *fields], capture_output=True, text=True, check=True
    ).stdout
    assert text.count("0x") == result["results"][0]["pdus"]
    assert all(line.endswith("\t\t") for line in text.splitlines())


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ("analyze", sample("urgent-backlog")),
        ("analyze", sample("reads")),
        (*SMALL, "--drop-rate", "0,1%", "--max-pdu", "2K,8K"),
        (*SMALL, "--drop-rate", "1%", "--trials", 1),
    ],
)
def test_plots_name_every_scheme(command, tmp_path):
    pytest.importorskip("matplotlib")
    for name in ("plot.svg", "plot.png"):
        assert run(*command, "--plot", tmp_path / name).code == 0
    svg = (tmp_path / "plot.svg").read_text()
    assert ElementTree.fromstring(svg).tag.endswith("svg") and all(
        name in svg for name in ("length-only", "markers", "urgent")
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


# As the last release wrote them.
RELEASED_COLUMNS = """
    drop_rate marker_interval max_pdu congestion burst reorder_rate reorder_distance
    drop_segments rtt_s bandwidth_bps window_bytes mss message_size queue_depth workload io_size
    total_size trials seed bytes scheme direct_bytes buffered_bytes peak_buffer_bytes
    overhead_bytes direct_share buffered_share buffered_share_ci95_low buffered_share_ci95_high
    mean_peak_bytes mean_peak_ci95_low mean_peak_ci95_high episodes buffer_p99_bytes
    buffer_p999_bytes mean_wait_s max_wait_s goodput_bps discarded_segments shared_peak_bytes
    worst_start_bytes needed_buffer_bytes buffer_bytes connections running_peak_bytes
    typical_start_bytes goodput_ci95_low goodput_ci95_high needed_buffer_is_rough
""".split()  # noqa: SIM905


def test_new_columns_come_last():
    rows = list(
        csv.DictReader(io.StringIO(run(*SMALL, "--drop-rate", "2%", "--format", "csv").out))
    )
    assert list(rows[0])[: len(RELEASED_COLUMNS)] == RELEASED_COLUMNS
    assert (
        int(rows[0]["lost_headers"])
        == report(*SMALL, "--drop-rate", "2%")["results"][0]["lost_headers"]
    )


@pytest.mark.slow
def test_each_value_of_a_list_gives_what_it_gives_alone():
    common = "simulate", "--total-size", "256K", "--trials", 1, "--drop-rate", "2%"
    lists = {
        "--connections": "1,3",
        "--io-size": "4K,16K",
        "--rtt": "1ms,2ms",
        "--switch-buffer": "8K,1M",
    }
    options = [word for pair in lists.items() for word in pair]
    results = report(*common, *options)["results"]
    keys = "connections", "io_size", "rtt_s", "switch_buffer_bytes"
    assert len({tuple(result["parameters"][key] for key in keys) for result in results}) == 16
    assert results[-1:] == report(*common, *(word.split(",")[-1] for word in options))["results"]
    assert "switch buffer" in run(*common, *options).out


def test_the_library_takes_numpys_numbers():
    plain = {
        "drop_rate": [0.01, 0.02],
        "total_size": 1 << 18,
        "trials": 2,
        "marker_interval": 2048,
        "seed": 3,
    }
    given = {name: np.array(value)[()] for name, value in plain.items()}
    document = iscsisync.simulate(jobs=np.int8(1), io_size=np.float32(8192), **given).to_dict()
    assert json.dumps(document) == json.dumps(iscsisync.simulate(**plain).to_dict())
    analysis = iscsisync.analyze(
        sample("reads"), marker_interval=np.int64(512), port=np.uint16(3260)
    )
    assert analysis.streams and json.dumps(analysis.to_dict())


@pytest.mark.parametrize("value", ["1%", True, {}.get, 1j, [None], [[1]], b"1", float("nan")])
def test_a_wrong_type_is_a_parameter_error(value):
    for name in inspect.signature(iscsisync.simulate).parameters.keys() - {"captures"}:
        captures = [sample("reads")] if name in ("host", "port", "connection") else []
        with pytest.raises(iscsisync.ParameterError):
            iscsisync.simulate(*captures, **{name: value})
    if not isinstance(value, str | bytes):
        with pytest.raises(iscsisync.ParameterError):
            iscsisync.analyze(value)


def test_the_table_and_the_sentence_quote_one_figure():
    options = "simulate", "--drop-rate", "4%", "--total-size", "8M", "--trials", 14
    text, held = " ".join(run(*options).out.split()), report(*options)["results"][0]["schemes"]
    size, (low, high) = (held["length-only"][f"header_loss_p99_{key}"] for key in ("bytes", "ci95"))
    assert low <= size <= high <= held["length-only"]["running_peak_bytes"]
    assert f"length-only {units.size(size)} " in text and f"needs {units.size(size)}" in text
    assert "a queue of 16 MiB that never overflows (assumed)" in text


def test_with_few_lost_headers_the_memory_is_unknown():
    options = *SMALL, "--drop-rate", "3%"
    (result,) = report(*options)["results"]
    assert 30 < result["lost_headers"] < 300
    assert {figures["header_loss_p99_bytes"] for figures in result["schemes"].values()} == {None}
    text = " ".join(run(*options).out.split())
    assert (
        "length-only unknown unknown" in text
        and "would settle it" in text
        and "only needs" not in text
    )


def test_a_sweep_of_marker_intervals_recommends_one():
    options = "simulate", "--total-size", "8M", "--trials", 14, "--drop-rate", "4%"
    options += "--marker-interval", "1K,8K,128K"
    assert report(*options)["recommended_marker_interval"] in (1024, 8192)


def test_real_urgent_pointers_are_simulated_by_default():
    (result,) = report(*SMALL, "--drop-rate", "3%")["results"]
    drafted, real = (result["schemes"][name] for name in ("urgent", "urgent-coalesced"))
    assert drafted["buffered_bytes"] < real["buffered_bytes"]


def test_fixed_size_pdus_do_not_change_the_count_of_lost_headers():
    options = *SMALL, "--drop-rate", "1%", "--scheme"
    alone, beside = (report(*options, names) for names in ("markers", "markers,fixed-size"))
    assert alone["results"][0]["lost_headers"] == beside["results"][0]["lost_headers"] > 0
    assert codes(alone) <= codes(beside)


def test_connections_run_copies_of_a_captured_workload():
    options = "simulate", sample("markers-loss"), "--drop-rate", "0", "--trials", 1
    single, triple = (
        report(*options, "--connections", count)["results"][0]["schemes"]["ideal"]
        for count in (1, 3)
    )
    assert triple["direct_bytes"] == 3 * single["direct_bytes"] > 0


def test_a_goodput_that_is_too_rough_to_quote_gets_a_warning():
    options = "simulate", "--total-size", "2M", "--trials", 2, "--drop-rate", "10%"
    assert "wide-interval" in codes(report(*options))
