"""`check` is red when a trace got worse, and green on a second recording of the same thing."""

import json
from pathlib import Path
from xml.etree import ElementTree

import pytest

from iscsisync.common.codes import Code, Severity
from iscsisync.diagnosis.problems.judge import KINDS
from iscsisync.workflows.check import old_baselines
from tests.support.files import pcap
from tests.support.pdus import Session, cdb10, sense
from tests.support.running import report, run
from tests.support.scenes import Scene

CHECK = ("check", "t.pcap", "--baseline", "base.json", "--jobs", 1)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(scene, name="t.pcap"):
    Path(name).write_bytes(pcap(scene.frames))


def healthy(after_s=8e-4, reads=200, **how):
    return Scene().serve(reads, after_s, **how)


def check(before, now, *options):
    record(before)
    assert run(*CHECK, "--update").code == 0
    record(now)
    return run(*CHECK, *options)


@pytest.mark.parametrize(
    ("now", "said"),
    [
        (lambda: healthy(0.042), "reads are 51 times slower: LUN 1 at"),
        (lambda: healthy(0.004), "reads are 4.9 times slower"),
        (lambda: healthy().serve(15, 0.01), "the slowest 1% of reads are 12 times slower"),
        (lambda: healthy().serve(1, 3).serve(5), "waiting for 3 s"),
        (lambda: healthy().lose(2, 0.2).serve(5), "The network lost 2 of"),
        (lambda: healthy().block(4), "was cut off from"),
        (lambda: healthy().refuse(cdb10(0x28, 7, 1), sense(3, 0x1100)), "LUN 1"),
        (lambda: Scene(Session().login()), "no read or write was served, where there were 202"),
    ],
)
def test_what_users_would_call_worse_is_red_and_the_first_line_says_why(now, said):
    result = check(healthy(), now(), "--junit", "junit.xml")
    first = result.out.splitlines()[0]
    assert result.code == 1 and said in first and "better" not in result.out
    failure = ElementTree.parse("junit.xml").find("testsuite/testcase/failure")
    assert first == f"t.pcap: {failure.get('message')}"


@pytest.mark.parametrize(
    ("before", "now"),
    [
        (healthy, lambda: healthy(0.0024)),  # three times, but not 2 ms
        (lambda: healthy(0.01), lambda: healthy(0.019)),
        (lambda: healthy(0.024), lambda: healthy(0.026)),  # just over the line of a slow disk
        (lambda: healthy(reads=50), lambda: healthy(reads=50).serve(1, 0.02)),
        (lambda: healthy().lose(4), lambda: healthy().lose(6)),
        (lambda: healthy().block(4), lambda: healthy().block(9)),
        (lambda: healthy(0.042), healthy),
    ],
)
def test_much_the_same_or_better_is_green(before, now):
    assert check(before(), now()).code == 0


def test_a_changed_workload_is_named_and_explains_only_so_much():
    result = check(healthy(), healthy(0.004, size=8192))
    assert result.code == 0 and "reads were 512 B on average and are 7.93 KiB" in result.out
    assert check(healthy(), healthy(0.05, size=1024)).code == 1


def simulated(seed, rate):
    assert (
        run(
            "simulate",
            "--drop-rate",
            rate,
            "--total-size",
            "8M",
            "--seed",
            seed,
            "--write",
            "t.pcap",
        ).code
        == 0
    )


@pytest.mark.long
def test_a_second_recording_is_green_and_five_times_the_loss_is_red():
    pairs = 20
    second, worse = [], []
    simulated(0, "0.5%")
    for seed in range(1, pairs + 1):
        run(*CHECK, "--update")
        simulated(100 + seed, "2.5%")
        worse.append(run(*CHECK).code)
        simulated(seed, "0.5%")
        second.append(run(*CHECK).code)
    assert sum(second) <= pairs // 20 and worse == [1] * pairs


def test_two_captures_are_compared_without_a_baseline():
    record(healthy(), "old.pcap")
    record(Scene(Session().login({"MaxBurstLength": 8192})).serve(200, 0.01).lose(1), "new.pcap")
    result = run("check", "new.pcap", "--against", "old.pcap")
    assert result.code == 1 and result.out.startswith(
        "new.pcap: regressed: reads are 12 times slower"
    )
    assert "MaxBurstLength was not negotiated and is 8192" in result.out
    (trace,) = report("check", "old.pcap", "--against", "new.pcap")["traces"]
    verdicts = {change["figure"]: change["verdict"] for change in trace["changes"]}
    assert verdicts["read p50"] == "better" and verdicts["loss rate"] == "differs"
    assert run("check", "new.pcap", "--against", "gone.pcap").code == 2
    assert run(*CHECK, "--against", "old.pcap").code == 2


def test_a_long_quiet_capture_is_taken():
    scene = Scene()
    for _ in range(40):
        scene.serve(size=4096).idle(600)
    assert check(scene, scene, "--exact").code == 0


def test_a_latency_budget_does_not_pass_for_want_of_io():
    record(Scene(Session().login()))
    assert run("check", "t.pcap", "--max-latency", "1s").code == 1


def test_every_error_and_problem_says_which_rules_brought_it():
    errors = {code for code in Code if code.severity is Severity.ERROR}
    assert errors | {kind.code for kind in KINDS} == set(old_baselines.BROUGHT_BY)


def test_newer_rules_hide_only_what_they_brought(monkeypatch):
    stalled = healthy().serve(1, 3).serve(5)
    assert check(healthy(), stalled).code == 1
    monkeypatch.setattr(old_baselines, "RULES", old_baselines.RULES + 1)
    monkeypatch.setitem(old_baselines.BROUGHT_BY, "host-stop", old_baselines.RULES)
    assert run(*CHECK).code == 1
    monkeypatch.setitem(old_baselines.BROUGHT_BY, "array-stop", old_baselines.RULES)
    result = run(*CHECK)
    assert result.code == 0 and result.err.count("[baseline-outdated]") == 1


def test_a_baseline_keeps_no_name_or_secret():
    record(Scene(Session().login({"CHAP_R": "0x1234", "InitiatorAlias": "db7"})).serve(3))
    run(*CHECK, "--update")
    text = json.dumps(json.loads(Path("base.json").read_text()))
    assert "HeaderDigest" in text and not any(word in text for word in ("iqn.", "CHAP_", "db7"))


def test_a_capture_that_starts_a_little_later_in_a_pdu_is_no_regression():
    frames = healthy().serve(1, size=4096).serve(1000).frames
    first = next(at for at, frame in enumerate(frames) if len(frame.data) > 1400)
    Path("t.pcap").write_bytes(pcap(frames[first + 2 :]))
    assert run(*CHECK, "--update").code == 0
    Path("t.pcap").write_bytes(pcap(frames[first + 1 :]))
    assert run(*CHECK).code == 0
