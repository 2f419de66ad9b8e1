import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import iscsisync
from tests.support.files import pcap, read_pcap
from tests.support.packets import with_ports
from tests.support.running import needs_posix, report, run, sample

READS = sample("reads")
PROGRAM = [sys.executable, "-m", "iscsisync"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("analyze nowhere.pcap", "no such file"),
        ("analyze .", "is a folder"),
        ("analyze", "Missing argument"),
        ("analyse x", "No such command"),
        ("analyze x --scheme makers", "choose from"),
        ("analyze x --scheme fixed-size", "use simulate"),
        ("analyze x --marker-interval 1001", "multiple of 4"),
        ("analyze x --host storage1", "not an IP address"),
        ("analyze x --port 70000", "give a TCP port"),
        ("analyze x --connection 192.0.2.2", "not a connection"),
        ("analyze x --plot a.gif", ".png or .svg"),
        ("analyze x --plot nowhere/a.png", "does not exist"),
        ("simulate", "say what to lose"),
        ("simulate --drop-rate 5", "write it like 5%"),
        ("simulate --drop-rate nan", "not a rate"),
        ("simulate --drop-rate 100%", "0 to 90%"),
        ("simulate --drop-rate 1% --rtt 200", "with its unit"),
        ("simulate --drop-rate 1% --burst nan", "mean burst"),
        ("simulate --drop-rate 80% --burst 2", "longer burst"),
        ("simulate --drop-rate 1% --trials 0", "trials"),
        ("simulate --drop-rate 1% --jobs 0", "jobs"),
        ("simulate --drop-rate 1% --io-size 1000", "multiples of 512"),
        ("simulate --drop-rate 1% --window 1K", "holds no segment"),
        ("simulate --drop-rate 1% --total-size 1T", "PDUs per trial"),
        (
            "simulate --drop-rate 1% --total-size 100G --io-size 1M --trials 1000",
            "would take hours",
        ),
        ("simulate --drop-segment 99999999", "no segment"),
        ("simulate x --drop-rate 1% --io-size 8K", "built-in workload"),
        ("simulate --drop-rate 1% --framing urgent", "--write"),
        ("simulate --drop-rate 1%,2% --write x", "single trial"),
        ("check x --baseline y --exact --tolerance 1%", "one of them"),
        ("extract x --output y --block-size 3", "not a block size"),
    ],
)
def test_bad_usage_gets_one_line_and_exit_2(arguments, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run(*arguments.split())
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)
    assert said in result.err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command",
    [
        ["analyze"],
        ["pdus"],
        ["commands"],
        ["simulate", "--drop-rate", "1%"],
        ["extract", "--output", "out"],
    ],
)
def test_no_iscsi_exits_3_and_still_prints_json(command, save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run(*command, save(read_pcap(READS)[:3]), "--format", "json")
    document = json.loads(result.out)
    assert (result.code, "no iSCSI" in result.err, "3 packets" in result.err) == (3, True, True)
    assert document == [] or document["schema"] == 1


def test_the_report_fits_a_screen_with_hundreds_of_connections(save):
    frames = read_pcap(READS)[:60]
    path = save([with_ports(frame, {51274: 2000 + n}) for n in range(400) for frame in frames])
    lines = run("analyze", path).out.splitlines()
    lines.remove(f"  iscsisync simulate {path} --drop-rate 0.01%,0.1%,1%")
    assert len(lines) < 24 and max(map(len, lines)) <= 80
    assert any(line.startswith("Capture") and "400 connections" in line for line in lines)


def test_the_library_gives_what_the_command_line_prints():
    analysis = iscsisync.analyze(sample("markers-loss"), schemes=["markers", "ideal"], port=3260)
    assert isinstance(analysis, iscsisync.Analysis) and list(analysis.totals.schemes) == [
        "markers",
        "ideal",
    ]
    assert analysis.to_dict() == report(
        "analyze", sample("markers-loss"), "--scheme", "ideal,markers", "--port", 3260
    )
    simulation = iscsisync.simulate([str(READS)], drop_rate=0.01, trials=2)
    assert simulation.to_dict() == report("simulate", READS, "--drop-rate", "1%", "--trials", 2)
    with pytest.raises(iscsisync.CaptureError, match="no such file"):
        iscsisync.analyze("nowhere.pcap")
    with pytest.raises(iscsisync.ParameterError, match="drop rate"):
        iscsisync.simulate(drop_rate=5)


@needs_posix
def test_rows_come_while_the_pipe_is_open_and_a_closed_reader_ends_it():
    frames = read_pcap(READS)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [*PROGRAM, "pdus", "-", "--format", "jsonl"], **pipes, bufsize=0
    ) as process:
        process.stdin.write(pcap(frames[:40]))
        assert json.loads(process.stdout.readline())["frame"] == 4
        process.stdout.close()
        with suppress(BrokenPipeError):  # it may have had more rows to write, and be gone
            process.stdin.write(pcap(frames[40:60])[24:])
        process.stdin.close()
        assert (process.wait(), process.stderr.read()) == (0, b"")


@pytest.mark.slow
@needs_posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupt_leaves_no_file_and_no_traceback(name, tmp_path):
    number = getattr(signal, name)
    command = [*PROGRAM, "simulate", "--total-size", "2G", "--write", tmp_path / "trial.pcap"]

    def with_default_signals():
        signal.signal(number, signal.SIG_DFL)

    with subprocess.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=with_default_signals
    ) as process:
        while process.poll() is None and not any(
            path.stat().st_size for path in tmp_path.iterdir()
        ):
            time.sleep(0.02)
        process.send_signal(number)
        assert (process.wait(), process.stderr.read().strip()) == (128 + number, b"")
    assert not list(tmp_path.iterdir())


@needs_posix
@pytest.mark.parametrize(
    "arguments",
    [
        ["check", READS, "--baseline", "out", "--update"],
        ["extract", READS, "--output", "."],
        ["simulate", "--total-size", "1M", "--write", "out"],
    ],
)
def test_a_full_disk_leaves_no_file(arguments, tmp_path):
    import resource

    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    result = subprocess.run(
        [*PROGRAM, *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        preexec_fn=with_little_room,
    )
    assert (result.returncode, result.stderr.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
    assert "cannot write" in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_to_a_full_disk():
    with open("/dev/full", "w") as full:
        result = subprocess.run(
            [*PROGRAM, "pdus", READS], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (result.returncode, result.stderr.count("\n")) == (
        2,
        1,
    ) and "cannot write the output" in result.stderr


@needs_posix
def test_a_terminal_gets_progress_bars():
    ours, theirs = os.openpty()
    command = [
        *PROGRAM,
        "simulate",
        READS,
        "--drop-rate",
        "1%",
        "--trials",
        "3",
        "--format",
        "json",
    ]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, check=True)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert "Reading" in shown and "Simulating" in shown and "100%" in shown
    assert json.loads(result.stdout)["schema"] == 1


def test_help_does_not_wait_for_numpy():
    program = "import sys, iscsisync.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
