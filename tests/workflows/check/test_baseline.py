import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support.files import pcap, read_pcap
from tests.support.packets import patched, tcp_of, with_ports
from tests.support.pdus import Session, sense
from tests.support.running import codes, report, run, sample
from tests.support.scenes import Scene
from tests.support.wire import Wire


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A folder with two traces and their baseline."""
    folder = tmp_path_factory.mktemp("stored")
    traces = folder / "traces"
    (traces / "deep").mkdir(parents=True)
    shutil.copy(sample("reads"), traces / "clean")
    shutil.copy(sample("markers-loss"), traces / "deep/marked.pcap.gz")
    (traces / "README.md").write_text("not a capture")
    assert run("check", traces, "--baseline", folder / "base.json", "--update").code == 0
    return folder


@pytest.fixture
def gate(stored, tmp_path, monkeypatch):
    """Runs `check` in a copy of that folder."""
    # Wine 8 lacks CopyFile2, which the default way of copying calls.
    shutil.copytree(stored, tmp_path, copy_function=shutil.copy, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def check(*options, traces="traces"):
        return run("check", traces, "--baseline", "base.json", *options)

    return check


def test_an_update_is_stable_relative_and_keeps_the_others(gate, tmp_path):
    before = Path("base.json").read_text()
    assert list(json.loads(before)["traces"]) == ["traces/clean", "traces/deep/marked.pcap.gz"]
    assert (
        run(
            "check", tmp_path / "traces/clean", "--baseline", tmp_path / "base.json", "--update"
        ).code
        == 0
    )
    assert Path("base.json").read_text() == before and str(tmp_path) not in before
    assert gate("--exact") == (
        0,
        "traces/clean: passed\ntraces/deep/marked.pcap.gz: passed\n2 traces: 2 passed\n",
        "",
    )


@pytest.mark.parametrize("release", ["", "-model2", "-model3"])
def test_each_releases_baseline_opens_whole(release, tmp_path):
    stored = Path(__file__).with_name(f"baseline-v1{release}.json")
    shutil.copy(stored, tmp_path / "base.json")
    shutil.copy(sample("markers-loss"), tmp_path / "old.pcap.gz")
    shutil.copy(sample("urgent-backlog"), tmp_path / "new.pcap.gz")
    for mode in ((), ("--exact",)):
        result = run("check", tmp_path / "old.pcap.gz", "--baseline", tmp_path / "base.json", *mode)
        assert result.code == 0 and "run with --update [baseline-outdated]" in result.err
    assert (
        run(
            "check", tmp_path / "new.pcap.gz", "--baseline", tmp_path / "base.json", "--update"
        ).code
        == 0
    )
    entries = [
        json.loads(path.read_text())["traces"]["old.pcap.gz"]
        for path in (stored, tmp_path / "base.json")
    ]
    assert entries[0] == entries[1]


@pytest.mark.slow
@pytest.mark.parametrize("length", [8000, 8500, 8700])
def test_a_trace_recorded_afresh_passes_unless_exact(length, gate):
    frames = read_pcap(sample("reads"))
    Path("traces/clean").write_bytes(
        pcap(with_ports(f, {tcp_of(frames[0]).sport: 40000}) for f in frames[:length])
    )
    assert (gate().code, gate("--exact").code) == (0, 1)


def test_a_regression_says_what_moved_and_an_improvement_passes(gate):
    shutil.copy(sample("reads-loss-at-initiator"), "traces/clean")
    result = gate("--junit", "junit.xml")
    assert result.code == 1
    assert ["length-only", "buffered", "0.00%", "3.09%", "new", "worse"] in [
        line.split() for line in result.out.splitlines()
    ]
    cases = ElementTree.parse("junit.xml").findall("testsuite/testcase")
    assert [(case.get("name"), [child.tag for child in case]) for case in cases] == [
        ("traces/clean", ["failure"]),
        ("traces/deep/marked.pcap.gz", []),
    ]
    gate("--update")
    shutil.copy(sample("reads"), "traces/clean")
    assert gate().code == 0 and "better" in gate().out


def test_the_tolerance_is_relative(gate):
    document = json.loads(Path("base.json").read_text())
    document["traces"]["traces/deep/marked.pcap.gz"]["observed"]["schemes"]["in-order"][
        "buffered_bytes"
    ] = 35_000
    Path("base.json").write_text(json.dumps(document))
    assert (gate("--tolerance", "15%").code, gate("--tolerance", "25%").code) == (1, 0)


def test_a_new_digest_error_is_a_regression(gate):
    frames = read_pcap(sample("markers-loss"))
    index = next(n for n in range(200, 300) if len(frames[n].data) > 1000)
    frames[index] = patched(frames[index], 700, b"spoiled")
    Path("traces/deep/marked.pcap.gz").write_bytes(pcap(frames))
    assert gate().code == run("check", "traces", "--max-peak", "markers=1M").code == 1
    assert "bad-data-digest" in gate().out


@pytest.mark.parametrize(
    ("budget", "code"),
    [
        ("--max-peak markers=8176", 0),
        ("--max-peak markers=8175", 1),
        ("--max-buffered length-only=4%,markers=2%", 0),
        ("--max-buffered length-only=3%", 1),
        ("--max-peak markers=8176 --drop-rate 3%", 1),
        ("--max-latency 1s,p50=20ms --max-loss 2%", 0),
        ("--max-latency p50=1ms", 1),
        ("--max-loss 0.1%", 1),
        ("--fail-on-problem", 1),
        ("--max-latency 50", 2),
        ("--max-latency p75=50ms", 2),
        ("--max-peak makers=1M", 2),
        ("--max-peak 1M", 2),
        ("", 2),
    ],
)
def test_budgets_need_no_baseline(budget, code):
    assert run("check", sample("reads-loss-at-initiator"), *budget.split()).code == code


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_baseline_saved_on_windows_opens(encoding, gate):
    Path("base.json").write_bytes(
        Path("base.json").read_text().replace("\n", "\r\n").encode(encoding)
    )
    assert gate("--exact").code == 0


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda text: text[:500], "is damaged"),
        (lambda text: "[" * 100_000, "is damaged"),
        (lambda text: text.replace('"seed": 1', '"seed": "1"'), "seed"),
        (lambda text: text.replace('"drop_rate": 0.01', '"drop_rate": NaN'), "drop_rate"),
        (lambda text: text.replace('"mss": 1448', '"mss": 0'), "MSS"),
        (lambda text: text.replace('"markers"', '"ideal"'), "twice"),
        (
            lambda text: text.replace('"format_version": 1', '"format_version": 2'),
            "upgrade iscsisync",
        ),
    ],
)
def test_an_unusable_baseline_is_refused_and_never_overwritten(spoil, said, gate):
    spoiled = spoil(Path("base.json").read_text())
    Path("base.json").write_text(spoiled)
    for result in (gate(), gate("--update")):
        assert (result.code, result.err.count("\n")) == (2, 1) and said in result.err
    assert Path("base.json").read_text() == spoiled


def test_whole_numbers_may_have_a_point(gate):
    Path("base.json").write_text(
        json.dumps(json.loads(Path("base.json").read_text(), parse_int=float))
    )
    assert gate("--exact").code == 0


def test_what_cannot_be_checked_never_passes(gate):
    before = Path("base.json").read_text()
    assert "--update" in gate("--seed", 7).err and gate("--seed", 7).code == 2
    shutil.copy(sample("urgent-backlog"), "traces/new")
    assert gate().code == 2 and "add it with --update" in gate().err
    Path("traces/clean").write_bytes(pcap(read_pcap(sample("reads")))[:-9])
    assert gate(traces="traces/clean").code == gate("--update").code == 2
    Path("traces/clean").write_bytes(pcap([]))
    assert gate(traces="traces/clean").code == 3
    assert Path("base.json").read_text() == before
    Path("base.json").unlink()
    assert "make it with --update" in gate().err


def test_a_trace_that_is_gone_is_pointed_out(gate):
    Path("traces/clean").unlink()
    document = report("check", "traces", "--baseline", "base.json", "--junit", "junit.xml")
    assert codes(document) == {"trace-gone"} and document["gone"] == ["traces/clean"]
    (case,) = ElementTree.parse("junit.xml").findall("testsuite/testcase[skipped]")
    assert case.get("name") == "traces/clean"


def test_an_error_finding_that_the_baseline_lacks_is_a_regression(tmp_path):
    def record(status):
        session = Session().login().reads(50).write(0, bytes(512), status=status)
        trace.write_bytes(pcap(Wire().play(session.pdus).frames))

    trace, stored = tmp_path / "trace", tmp_path / "base.json"
    check = ("check", trace, "--baseline", stored)
    record(0)
    run(*check, "--update")
    record(0x28)
    assert run(*check).code == 1 and "bad-status" in run(*check).out

    document = json.loads(stored.read_text())
    entry = document["traces"]["trace"]
    # As the first release wrote it.
    del (
        entry["observed"]["errors"],
        entry["observed"]["rules"],
        entry["parameters"]["model"],
        entry["health"],
    )
    stored.write_text(json.dumps(document))
    assert run(*check, "--exact").code == 0
    assert run(*check, "--update").code == run(*check, "--exact").code == 0


@pytest.mark.parametrize("is_recorded_anew", [False, True])
def test_what_only_this_release_finds_does_not_fail_an_older_baseline(
    is_recorded_anew, tmp_path, monkeypatch
):
    def record(reads):
        scene = Scene().serve(reads, size=4096).refuse(bytes(6), sense(5, 0x2500), 5, 5)
        Path("trace").write_bytes(pcap(scene.frames))

    def check(*options):
        return run("check", "trace", "--baseline", "base.json", *options)

    monkeypatch.chdir(tmp_path)
    record(40)
    check("--update")
    baseline = json.loads(Path("base.json").read_text())
    observed = baseline["traces"]["trace"]["observed"]
    assert observed["errors"].pop("persistent-refusal") == 5
    del baseline["traces"]["trace"]["health"]
    record(40 + is_recorded_anew)
    Path("base.json").write_text(json.dumps(baseline))
    assert check().code == 1

    del observed["rules"]
    Path("base.json").write_text(json.dumps(baseline))
    result = check(*["--exact"] * (not is_recorded_anew))
    assert result.code == 0 and "[baseline-outdated]" in result.err


@pytest.mark.parametrize(("change", "status"), [(48, 0), (-48, 1)])
def test_an_older_baseline_may_have_buffered_what_a_timeout_sent_again(
    change, status, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("trace").write_bytes(pcap(Scene().lose(for_s=0.25).frames))
    run("check", "trace", "--baseline", "base.json", "--update")
    baseline = json.loads(Path("base.json").read_text())
    del baseline["traces"]["trace"]["health"]
    figures = baseline["traces"]["trace"]["observed"]["schemes"]["in-order"]
    figures["buffered_bytes"] += change
    figures["direct_bytes"] -= change
    Path("base.json").write_text(json.dumps(baseline))
    assert run("check", "trace", "--baseline", "base.json", "--exact").code == status
