"""From a verdict to its evidence: clock times, one command's PDUs, and the workload."""

import json
import os
import random
import signal
import subprocess
import sys

import pytest

from tests.support.files import pcap
from tests.support.pdus import FIRST_CMD_SN, Session, cdb10
from tests.support.running import kernel, needs_posix, needs_tshark, report, run, sample
from tests.support.scenes import Scene, by_time
from tests.support.wire import Wire


def rows(*arguments):
    return [json.loads(line) for line in run(*arguments, "--format", "jsonl").out.splitlines()]


def stalled(**how):
    """Its clock begins at 2001-09-09 01:46:40 UTC."""
    return Scene(**how).serve(5).idle(10).serve(1, 3).serve(5)


def test_problems_and_tables_give_the_clock_time(save):
    path = save(stalled().frames)
    (problem,) = report("analyze", path, "--utc")["problems"]
    assert "2001-09-09 01:46:50 UTC" in problem["message"] and problem["file"] is None
    assert problem["clock"].startswith("2001-09-09T01:46:50.0") and problem["clock"].endswith(
        "+00:00"
    )
    for command in ("commands", "pdus", "events"):
        heading, *lines = run(command, path, "--utc", "--from", "01:46:49").out.splitlines()
        assert "clock UTC " in heading and " 01:46:50.000" in lines[0]


@needs_posix
def test_the_zone_is_the_local_one_unless_utc_is_asked_for(save):
    def first_line(*options):
        command = [sys.executable, "-m", "iscsisync", "analyze", save(stalled().frames), *options]
        done = subprocess.run(
            command, env=os.environ | {"TZ": "IST-5:30"}, capture_output=True, text=True
        )
        return " ".join(done.stdout.split())

    assert "07:16:50 UTC+05:30" in first_line("--from", "07:16:49")
    assert "01:46:50 UTC," in first_line("--utc", "--from", "01:46:49", "--to", "01:47")


def test_with_several_files_a_problem_says_where_it_starts(tmp_path):
    frames = stalled().frames
    paths = [tmp_path / f"ring.pcap{number}" for number in range(3)]
    for path, part in zip(paths, (frames[:10], frames[10:25], frames[25:]), strict=True):
        path.write_bytes(pcap(part))
    (problem,) = report("analyze", *reversed(paths))["problems"]
    assert (problem["file"], problem["file_frame"]) == (str(paths[2]), problem["frames"][0] - 25)
    assert f"starts in ring.pcap2, frame {problem['file_frame']}" in problem["message"]


def test_one_command_end_to_end(save):
    path = save(
        Wire().play(Session().login().reads(2).write(8, bytes(8192), 1024).reads(2).pdus).frames
    )
    (write,) = (item for item in rows("commands", path) if item["operation"] == "WRITE(10)")
    own = rows("pdus", path, "--command", write["frame"])
    assert [(item["name"], item["buffer_offset"], item["lun"], item["status"]) for item in own] == [
        ("SCSI Command", None, 1, None),
        ("Data-Out", 1024, None, None),
        ("R2T", 4608, 0, None),
        ("Data-Out", 4608, 0, None),
        ("SCSI Response", None, None, "GOOD"),
    ]
    assert (own[0]["cmd_sn"], own[-1]["exp_cmd_sn"]) == (FIRST_CMD_SN + 2, FIRST_CMD_SN + 3)
    assert rows("pdus", path, "--command", write["end_frame"]) == own
    assert "offset 4608" in run("pdus", path, "--command", write["frame"]).out
    assert "no command" in run("pdus", path, "--command", 1).err


@needs_tshark
def test_the_headers_fields_are_tsharks():
    names = {
        "cmd_sn": "cmdsn",
        "exp_stat_sn": "expstatsn",
        "exp_cmd_sn": "expcmdsn",
        "max_cmd_sn": "maxcmdsn",
    }
    path = kernel("errors.at-initiator")
    ours = rows("pdus", path)
    for name, theirs in names.items():
        command = ["tshark", "-r", path, "-Tfields", f"-eiscsi.{theirs}"]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        numbers = sorted(int(word, 0) for word in text.replace(",", " ").split())
        assert sorted(our[name] for our in ours if our[name] is not None) == numbers


def test_commands_names_the_path_only_where_there_are_several(save):
    assert "portal" not in run("commands", sample("outage")).out
    text = run("commands", save(by_time(Scene().frames, Scene(hosts=(3, 7)).frames))).out
    assert text.count("portal") == 1 and "192.0.2.3       198.51.100.7:3260" in text


@pytest.mark.parametrize("seed", range(3))
def test_the_profile_against_a_plain_count(seed, save):
    rng, session, done = random.Random(seed), Session().login(), []
    for _ in range(300):
        blocks, writes = rng.choice([1, 8, 16]), rng.random() < 0.3
        earlier = rng.choice(done[-40:]) if done and rng.random() < 0.6 else None
        lba = earlier[0] + earlier[1] if earlier else rng.randrange(1 << 20)
        cdb = rng.choice(
            [
                cdb10(0x28 + 2 * writes, lba, blocks),
                bytes([0xA8 + 2 * writes, 0]) + lba.to_bytes(4) + blocks.to_bytes(4),
                bytes([0x88 + 2 * writes, 0]) + lba.to_bytes(8) + blocks.to_bytes(4),
            ]
        )
        (session.write if writes else session.read)(lba, bytes(512 * blocks), cdb=cdb)
        done.append((lba, blocks, writes))
    (volume,) = report("analyze", save(Wire().play(session.pdus).frames))["volumes"]
    follows = [
        any(lba == a + n for a, n, _ in done[max(0, i - 32) : i])
        for i, (lba, _, _) in enumerate(done)
    ]
    assert volume["sequential_share"] == sum(follows) / 300
    assert volume["aligned_share"] == sum(lba % 8 == 0 for lba, _, _ in done) / 300
    assert volume["read_share"] == sum(not writes for *_, writes in done) / 300
    assert volume["io_sizes"] == {
        str(512 * n): sum(item[1] == n for item in done) for n in (1, 8, 16)
    }


def test_rates_are_over_the_time_that_the_host_was_present(save):
    other = Session().login({"InitiatorName": "iqn.2026-01.test.example:other"}).reads(2)
    brief, long = Scene().serve(198, 0.005), Scene(other, hosts=(3, 2)).idle(300).serve(1)
    path = save(by_time(brief.frames, long.frames))
    volumes = {volume["initiator"]: volume for volume in report("analyze", path)["volumes"]}
    assert volumes["192.0.2.2"]["commands_per_s"] == pytest.approx(200, rel=0.01)
    assert volumes["192.0.2.2"]["mean_queue_depth"] == pytest.approx(1, abs=0.02)
    assert volumes["192.0.2.3"]["commands_per_s"] == pytest.approx(0.01, rel=0.01)
    assert "Workload  200 cmd/s" in run("analyze", path, "--host", "192.0.2.2").out


def test_addresses_stay_whole_and_no_table_is_all_zeros(save):
    scenes = [Scene(Session().reads(9), hosts=(n, 200 + n), handshake=False) for n in range(6)]
    text = run("analyze", save(by_time(*(scene.frames for scene in scenes)))).out
    assert " 198.51.100.20" in text.partition("Volumes")[2] and "(of 6)    192" in text
    assert "no scheme buffered anything" in text and "share" not in text and "simulate" in text


@needs_posix
def test_ctrl_c_ends_a_live_capture_with_a_partial_report():
    command = [sys.executable, "-m", "iscsisync", "analyze", "-", "--format", "json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        command, **pipes, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        # This is more than a pipe holds, so the program is reading by the time it is written.
        process.stdin.write(pcap(Scene().serve(150, size=65536).frames))
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        document = json.loads(process.stdout.read())
    assert process.returncode == 0 and document["capture"]["partial"]
    assert "interrupted" in {warning["code"] for warning in document["warnings"]}
    assert document["commands"]["count"] > 10


def test_two_hosts_behind_one_address_are_listed_by_name(save):
    scenes = [
        Scene(
            Session().login({"InitiatorName": f"iqn.2026-01.test.example:{name}"}).reads(2),
            ports=(port, 3260),
            hosts=(address, 2),
        )
        for name, port, address in (("one", 50000, 2), ("two", 50001, 2), ("alone", 50002, 3))
    ]
    text = run("analyze", save(by_time(*(scene.frames for scene in scenes)))).out
    assert all(f" {host} LUN 1" in text for host in ("one", "two", "192.0.2.3"))
