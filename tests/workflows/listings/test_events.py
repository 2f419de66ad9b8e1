"""The story of a real outage, and narrowing each command to a period."""

from datetime import datetime

import pytest

from tests.support.running import codes, kernel, report, run, sample

OUTAGE = sample("outage")
LOSSY = sample("reads-loss-at-initiator")


def test_the_story_of_an_outage():
    rows = report("events", OUTAGE)
    assert [row["time"] for row in rows] == sorted(row["time"] for row in rows)
    assert [(row["code"], row["count"]) for row in rows if row["severity"] != "note"] == [
        *(("interrupted-command", 6), ("outage", 1), ("retransmission-timeout", 1)),
        *(("retransmission-timeout", 5), ("connection-closed", 1), ("commands-resent", 6)),
    ]
    assert [row["frame"] for row in rows if row["code"] == "login"] == [8, 2153]
    assert datetime.fromisoformat(rows[0]["clock"]).timestamp() == pytest.approx(
        rows[0]["time"], abs=1e-5
    )


@pytest.mark.parametrize("command", ["pdus", "commands"])
def test_rows_are_narrowed_by_seconds_or_by_the_clock(command):
    start_s, rows = report("analyze", LOSSY)["capture"]["start_time"], report(command, LOSSY)
    within = [row for row in rows if 0.1 - row.get("total_s", 0) <= row["time"] - start_s <= 0.2]
    since, until = (datetime.fromtimestamp(start_s + seconds) for seconds in (0.1, 0.2))
    assert report(command, LOSSY, "--from", 0.1, "--to", "200ms") == within != []
    assert report(command, LOSSY, "--from", since.time(), "--to", until.isoformat()) == within


def test_the_halves_of_a_capture_add_up_to_the_whole():
    whole, *halves = (
        report("analyze", LOSSY, *cut)
        for cut in ((), ("--to", "0.1500005"), ("--from", "0.1500005"))
    )
    for key in ("bytes", "pdus", "segments", "late_segments", "missing_bytes", "unframed_bytes"):
        assert sum(half["totals"][key] for half in halves) == whole["totals"][key]
    held = [
        document["totals"]["schemes"]["in-order"]["buffered_bytes"] for document in (whole, *halves)
    ]
    assert held[0] == held[1] + held[2] > max(held[1:])
    assert halves[1]["connections"][0]["login"] == whole["connections"][0]["login"]


def test_the_verdict_is_that_of_the_period():
    periods = (("--to", 2.2), ("--from", 5, "--to", 6), ("--from", 19))
    assert [report("analyze", OUTAGE, *period)["verdict"]["cause"] for period in periods] == [
        "path",
        "outage",
        "path",
    ]
    assert "empty-period" in codes(report("analyze", OUTAGE, "--from", 100))
    assert run("analyze", OUTAGE, "--from", 100).code == 0


@pytest.mark.parametrize(
    "period", [("--from", "noon"), ("--from", 3, "--to", 2), ("--to", "25:00"), ("--to", -1)]
)
def test_a_period_that_makes_no_sense(period):
    result = run("events", OUTAGE, *period)
    assert (result.code, result.out, result.err.count("\n")) == (2, "", 1)


def test_commands_of_one_lun():
    rows = report("commands", kernel("ext4.at-initiator"))
    assert (
        report("commands", kernel("ext4.at-initiator"), "--lun", 300)
        == [r for r in rows if r["lun"] == 300]
        != []
    )


@pytest.mark.parametrize(
    "name", ["errors.at-initiator", "mtu-hole.at-target", "blackout.at-initiator"]
)
def test_a_bad_day_still_fits_a_screen(name):
    lines = run("analyze", kernel(name)).out.splitlines()
    assert (
        lines.index("") <= 24 and max(len(line) for line in lines if " simulate " not in line) <= 80
    )
