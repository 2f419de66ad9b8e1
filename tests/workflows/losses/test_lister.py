"""`losses`, held against `analyze` and against the byte-by-byte receiver."""

import pytest

from tests.support.files import read_pcap
from tests.support.naive import NaiveReceiver
from tests.support.running import RECORDINGS, ROOT, report, run, sample

LOSSY = sample("reads-loss-at-initiator")
CAPTURES = sorted([*ROOT.glob("sample_pcaps/*loss*.gz"), *RECORDINGS.glob("lab/*.gz")])


def assert_rows_add_up(capture):
    rows, analysis = report("losses", capture), report("analyze", capture)
    assert len(rows) == analysis["episodes"]["count"]
    for name, totals in analysis["totals"]["schemes"].items():
        costs = [row["schemes"][name] for row in rows]
        assert sum(cost["buffered_bytes"] for cost in costs) == totals["buffered_bytes"]
        peak = max((cost["peak_buffer_bytes"] for cost in costs), default=0)
        assert peak == totals["peak_buffer_bytes"]


@pytest.mark.parametrize("capture", CAPTURES, ids=lambda path: path.name)
def test_the_rows_add_up_to_the_totals_of_analyze(capture):
    assert_rows_add_up(capture)


def test_the_rows_add_up_in_a_snapped_capture_that_misses_packets(save):
    frames = [frame.snapped(200) for at, frame in enumerate(read_pcap(LOSSY)) if at % 97]
    assert_rows_add_up(save(frames))


def test_the_known_episodes():
    rows = report("losses", LOSSY)
    assert (len(rows), sum(row["late_headers"] for row in rows)) == (48, 13)
    (worst,) = report("losses", LOSSY, "--worst", 1)
    assert (worst["episode"], worst["frame"], worst["end_frame"]) == (25, 5098, 5150)
    costs = {
        name: (cost["buffered_bytes"], cost["resync_frame"])
        for name, cost in worst["schemes"].items()
    }
    assert (costs["length-only"], costs["markers"]) == ((53_576, None), (8_160, 5107))


@pytest.mark.parametrize("scheme", ["in-order", "length-only", "markers"])
def test_the_walk_holds_enough_to_work_out_every_figure(scheme):
    steps = report("losses", LOSSY, "--episode", 25)
    headers = [header for step in steps for header in step["headers"]]
    base = min(header["offset"] for header in headers)
    stream = bytearray(max(header["end"] for header in headers) - base)
    for header in headers:
        at = header["offset"] - base
        stream[at + 5 : at + 8] = (header["end"] - header["header_end"]).to_bytes(3)
    sizes = {header["offset"] - base: 48 for header in headers}
    receiver = NaiveReceiver(in_order=scheme == "in-order")
    for step in steps:
        start, end = max(step["offset"] - base, 0), step["offset"] + step["length"] - base
        pointed = [marker["points_at"] - base for marker in step["markers"]]
        before = receiver.buffered_bytes
        receiver.receive(start, stream[start:end], pointed if scheme == "markers" else (), sizes)
        assert receiver.buffered_bytes - before == step["schemes"][scheme]["buffered_bytes"]
    assert receiver.peak_buffer_bytes == max(s["schemes"][scheme]["held_bytes"] for s in steps)


def test_a_filter_keeps_the_numbers_of_the_episodes():
    rows, late = report("losses", LOSSY), report("losses", LOSSY, "--from", "0.2")
    assert 0 < len(late) < len(rows) and late == rows[-len(late) :]
    assert len(run("losses", LOSSY, "--format", "csv").out.splitlines()) == 49


def test_an_episode_that_does_not_exist_is_an_error():
    result = run("losses", LOSSY, "--episode", 49)
    assert result.code == 2 and "48" in result.err


def test_an_episode_is_drawn(tmp_path):
    assert run("losses", LOSSY, "--episode", 25, "--plot", tmp_path / "episode.svg").code == 0
    assert "length-only" in (tmp_path / "episode.svg").read_text(encoding="utf-8")
