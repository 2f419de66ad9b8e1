"""Files from both ends, a file a direction, and very many files."""

import io
import subprocess
import sys
import zipfile

import pytest

from tests.support.files import pcap
from tests.support.packets import tcp_of
from tests.support.pdus import Session
from tests.support.running import codes, figures, needs_posix, report
from tests.support.wire import Wire


def named(tmp_path, **files):
    for name, frames in files.items():
        (tmp_path / name).write_bytes(pcap(frames))
    return [tmp_path / name for name in files]


def shifted(frames, seconds):
    return [frame._replace(time_ns=frame.time_ns + round(seconds * 1e9)) for frame in frames]


@pytest.mark.parametrize("skew_s", [0, 0.003, -2, 86_400 * 400])
@pytest.mark.parametrize("late", ["neither", "first", "second"])
def test_both_ends_count_once(tmp_path, lossy, lossy_figures, skew_s, late):
    host = lossy[len(lossy) // 2 * (late == "first") :]
    array = shifted(lossy[len(lossy) // 2 * (late == "second") :], skew_s)
    result = report("analyze", *named(tmp_path, host=host, array=array))
    assert figures(result) == lossy_figures and "overlapping-captures" in codes(result)
    assert result["capture"]["start_time"] == lossy[0].time_ns / 1e9


def test_the_second_point_goes_on_where_the_first_ends(tmp_path, lossy, lossy_figures):
    paths = named(tmp_path, host=lossy[: len(lossy) // 2], array=shifted(lossy, 7))
    assert figures(report("analyze", *paths)) == lossy_figures


@pytest.mark.parametrize("first", ["out", "back"])
def test_a_coarse_clock_does_not_put_answers_first(tmp_path, first):
    frames = Wire().play(Session().login().reads(40, size=4096).pdus).frames
    frames = [frame._replace(time_ns=frame.time_ns // 10**6 * 10**6) for frame in frames]
    out, back = ([f for f in frames if tcp_of(f)[end] == 3260] for end in (1, 0))
    paths = named(tmp_path, **{"a": out, "b": back} if first == "out" else {"a": back, "b": out})
    assert "coarse-times" in codes(report("analyze", *paths))
    whole = named(tmp_path, whole=frames)
    ours, theirs = (
        [(row["outcome"], row["latency_s"]) for row in report("commands", *given)]
        for given in (paths, whole)
    )
    assert ours == theirs and report("analyze", *paths)["commands"]["max_queue_depth"] == 1


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("zipped", [False, True])
def test_hundreds_of_overlapping_files_under_a_low_limit(tmp_path, zipped):
    pdus = Session().login().reads(2, size=40_000).pdus
    for n in range(300):
        content = pcap(Wire((20_000 + n, 3260)).play(pdus).frames)
        if zipped:
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
                archive.writestr("a.pcap", content)
            content = packed.getvalue()
        (tmp_path / f"port{n}").write_bytes(content)
    command = f"ulimit -n 64; {sys.executable} -m iscsisync analyze {tmp_path}/*"
    assert "300 connections" in subprocess.check_output(command, shell=True, text=True)
