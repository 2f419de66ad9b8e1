"""Windows and macOS, as far as Linux can act them out; and options as people type them."""

import errno
import gzip
import io
import ntpath
import os
import subprocess
import sys
import zipfile
from types import SimpleNamespace

import pytest

from iscsisync.cli import terminal
from iscsisync.common import files, units
from iscsisync.common.results import rounded
from iscsisync.iscsi import crc
from iscsisync.simulation.sweep import workers
from tests.support.pdus import Session
from tests.support.running import codes, figures, needs_posix, report, run, sample
from tests.support.wire import Wire

NARROW_INTEGERS = os.path.join(os.path.dirname(__file__), "narrow_integers.py")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ("analyze", sample("markers-loss"), "--scheme", "all"),
        ("analyze", sample("outage")),
        ("commands", sample("reads")),
        ("pdus", sample("header-digest-loss")),
        ("simulate", sample("reads"), "--drop-rate", "2%", "--trials", "2", "--jobs", "1"),
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_default_integer_of_32_bits(arguments):
    command = [sys.executable, NARROW_INTEGERS, *arguments, "--format", "json"]
    assert subprocess.check_output(command, text=True) == run(*arguments, "--format", "json").out


def test_wildcards_that_the_shell_left(tmp_path, lossy, lossy_figures, save):
    save(lossy[:100]), save(lossy[100:])
    assert figures(report("analyze", tmp_path / "file*")) == lossy_figures
    assert "no such file" in run("analyze", tmp_path / "other*").err


def test_a_folder_in_place_of_a_file(tmp_path):
    result = run("analyze", tmp_path)
    assert result.code == 2 and "is a folder; name the files in it" in result.err


def test_piped_output_is_utf_8_in_any_locale(save):
    path = save(Wire().play(Session().login({"TargetName": "iqn.été.東京"}).pdus).frames)
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "iscsisync", "events", path, "--format", "csv"]
    assert "iqn.été.東京".encode() in subprocess.check_output(command, env=os.environ | legacy)


def test_digests_without_the_compiled_library():
    program = (
        "import sys; sys.modules['google_crc32c.cext'] = None; import iscsisync.cli as c; c.run()"
    )
    arguments = ["analyze", sample("header-digest-loss")]
    done = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True)
    assert done.stdout.decode().splitlines() == run(*arguments).out.splitlines()
    assert b"[slow-digests]" in done.stderr and b"RuntimeWarning" not in done.stderr


def test_a_capture_without_digests_needs_no_compiled_library(monkeypatch):
    monkeypatch.setattr(crc, "IS_COMPILED", False)
    assert "slow-digests" not in codes(report("analyze", sample("outage")))


def test_figures_that_two_machines_gave_are_printed_alike():
    linux, windows = [21247.372152250995, 2e10 + 1.1], [21247.372152250984, 2e10 + 1.100004]
    assert rounded(linux) == rounded(windows) == [21247.3722, 20_000_000_001]
    small = ("simulate", "--total-size", "4M", "--drop-rate", "1%", "--trials", 3)
    document = report(*small)
    assert rounded(document) == document


def test_a_system_that_does_not_count_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "os", SimpleNamespace(fstat=lambda _: SimpleNamespace()))
    assert files.holds_sparse_files(tmp_path)


def test_a_baseline_on_another_drive(tmp_path, monkeypatch):
    relpath = ntpath.relpath
    monkeypatch.setattr(os.path, "relpath", lambda *_: relpath("D:\\a", "C:\\b"))
    result = run("check", sample("reads"), "--baseline", tmp_path / "b.json", "--update")
    assert result.code == 2 and "drive" in result.err


def test_advice_is_quoted_for_cmd(tmp_path, monkeypatch):
    (tmp_path / "my trace.etl").write_bytes(b"x" * 100)
    monkeypatch.setattr("iscsisync.common.text.sys", SimpleNamespace(platform="win32"))
    assert (
        f'etl2pcap "{tmp_path / "my trace.etl"}"' in run("analyze", tmp_path / "my trace.etl").err
    )


def test_a_closed_pipe_as_windows_reports_it(monkeypatch):
    class Closed(io.StringIO):
        def write(self, _text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", Closed())
    assert terminal.show("row") is False


def test_no_more_workers_than_windows_allows(monkeypatch):
    def pool(size, *_, **__):
        raise SystemExit(size)

    monkeypatch.setattr("concurrent.futures.process.ProcessPoolExecutor", pool)
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(SystemExit, match="61"):
        run("simulate", "--total-size", "64M", "--drop-rate", "1%", "--trials", 200, "--jobs", 128)


@pytest.mark.parametrize("text", ["10Gb/s", "10Gbps", "10GbE", "10gbe", "10 GBIT/S", "10GBPS"])
def test_bandwidths(text):
    assert units.parse_bandwidth(text) == 1e10


def test_names_in_any_case_and_a_bare_round_trip():
    small = ("simulate", "--total-size", "1M", "--drop-rate", "1%", "--trials", 1, "--rtt", 10)
    result = run(*small, "--scheme", "Markers", "--congestion", "RENO", "--format", "JSON")
    assert '"rtt_s": 10' in result.out and "write 10ms [rtt-in-seconds]" in result.err
    assert "rtt-in-seconds" not in run(*small[:-1], "10s").err


@needs_posix
def test_force_keeps_permissions(tmp_path):
    image = (
        tmp_path / report("extract", sample("reads"), "--output", tmp_path)["images"][0]["image"]
    )
    image.chmod(0o600)
    assert run("extract", sample("reads"), "--output", tmp_path, "--force").code == 0
    assert image.stat().st_size and image.stat().st_mode & 0o777 == 0o600


@needs_posix
def test_a_folder_with_links_and_other_files(tmp_path):
    (traces := tmp_path / "traces").mkdir()
    (nightly := tmp_path / "nightly").mkdir()
    (nightly / "one").write_bytes(sample("reads").read_bytes())
    (traces / "linked").symlink_to(nightly)
    (nightly / "circle").symlink_to(traces)
    (traces / "syslog.gz").write_bytes(gzip.compress(b"a line\n"))
    with zipfile.ZipFile(traces / "notes.xlsx", "w") as sheet:
        sheet.writestr("sheet.xml", "<a/>")
    result = report("check", traces, "--max-peak", "Markers=1M")
    assert [(v["trace"], v["status"]) for v in result["traces"]] == [
        (f"{traces}/linked/one", "pass")
    ]
