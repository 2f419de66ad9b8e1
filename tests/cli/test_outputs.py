"""No output destroys a file, and none is more readable than the capture whose data it holds."""

import shutil
import sys
from xml.etree import ElementTree

import pytest

from tests.support.pdus import Session
from tests.support.running import codes, report, run, sample
from tests.support.wire import Wire


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "f").mkdir()
    for name in ("a.pcap.gz", "unnamed"):
        shutil.copy(sample("markers-loss"), tmp_path / "f" / name)
    (tmp_path / "kept.xml").write_text("kept", encoding="utf-8")
    (tmp_path / "kept.xml").chmod(0o444)
    return tmp_path


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("analyze --html f/unnamed f/a.pcap.gz", "is a capture"),
        ("check f --fail-on-problem --junit f/a.pcap.gz", "is a capture"),
        ("check f --baseline n.json --update --junit n.json", "both name"),
        ("analyze f/a.pcap.gz --plot x.svg --html f/../x.svg", "both name"),
        ("simulate --plot x.svg --write x.svg", "both name"),
        ("check f --fail-on-problem --junit kept.xml", "read-only"),
        ("cut f/a.pcap.gz --output kept.xml --force", "read-only"),
    ],
)
def test_it_is_refused_and_nothing_changes(command, cause, folder):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before, result = contents(), run(*command.split())
    assert (result.code, cause in result.err, contents()) == (2, True, before)


def test_a_vanished_trace_can_fail_the_gate(folder):
    assert run("check", "f", "--baseline", "b.json", "--update", "--trials", 1).code == 0
    (folder / "f" / "unnamed").unlink()
    check = "check", "f", "--baseline", "b.json", "--junit", "new/folder/check.xml"
    assert (run(*check).code, run(*check, "--fail-on-missing").code) == (0, 1)
    cases = list(ElementTree.parse(folder / "new/folder/check.xml").iter("testcase"))
    assert len(cases) == 2 and float(cases[0].get("time")) > 0
    assert "no longer in its folder" in cases[1].find("failure").text


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such permissions")
def test_images_are_as_private_as_the_capture(folder):
    (folder / "f" / "a.pcap.gz").chmod(0o600)
    assert run("extract", "f/a.pcap.gz", "--output", "out").code == 0
    assert {path.stat().st_mode & 0o777 for path in (folder / "out").iterdir()} == {0o600}


def test_the_values_of_vendor_keys_are_not_shown(save):
    session = Session().login({"X-com.example.key": "hunter2"}).reads(2)
    text = run("analyze", save(Wire().play(session.pdus).frames), "--format", "json").out
    assert "X-com.example.key" in text and "hunter2" not in text


@pytest.mark.parametrize("option", ["--exact", "--tolerance=5%", "--seed=3"])
def test_an_option_with_no_effect_gets_a_warning(option):
    assert "option-ignored" in run("check", sample("markers-loss"), "--max-loss", "9%", option).err


def test_a_budget_that_no_loss_exercised_gets_a_warning():
    document = report("check", sample("reads"), "--max-peak", "markers=1K")
    assert "budget-not-exercised" in codes(document)


@pytest.mark.parametrize(
    "options", ["--drop-rate 1e-320", "--drop-rate 1% --connections 10000 --queue-depth 1048576"]
)
def test_a_simulation_that_cannot_be_run_is_refused(options):
    assert run("simulate", *options.split()).code == 2
