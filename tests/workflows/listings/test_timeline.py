"""`timeline`, held against the rows of `commands`."""

from statistics import median_low

import pytest

from iscsisync.diagnosis import series
from tests.support.running import report, run, sample
from tests.support.scenes import Scene, by_time

LOSSY = sample("reads-loss-at-initiator")


@pytest.mark.parametrize(("most_rows", "error"), [(10**6, 1e-6), (64, 0.03)])
def test_each_interval_has_the_commands_that_began_in_it(most_rows, error, monkeypatch):
    monkeypatch.setattr(series, "_MOST_ROWS", most_rows)
    rows, commands = report("timeline", LOSSY, "--interval", "50ms"), report("commands", LOSSY)
    assert sum(row["commands"] for row in rows) == len(commands)
    assert sum(row["lost_segments"] for row in rows) == 48
    for row in rows:
        own = [c["total_s"] for c in commands if row["time"] <= c["time"] < row["time"] + 0.05]
        assert (row["commands"], row["max_s"]) == (len(own), pytest.approx(max(own)))
        assert row["median_s"] == pytest.approx(median_low(own), rel=error)
    busy_s = sum(row["mean_queue_depth"] * 0.05 for row in rows)
    assert busy_s == pytest.approx(sum(command["total_s"] for command in commands), rel=0.01)


def test_idle_intervals_and_each_path_have_rows(save, tmp_path):
    scenes = Scene().serve(5).idle(30).serve(5), Scene(hosts=(3, 2)).serve(5)
    source = save(by_time(*(scene.frames for scene in scenes)))
    rows = report("timeline", source)
    assert [row["commands"] for row in rows] == [14, *[0] * 29, 5]
    by_lun = report("timeline", source, "--by", "lun", "--plot", tmp_path / "plot.png")
    assert {(row["initiator"], row["lun"]) for row in by_lun} == {
        ("192.0.2.2", 1),
        ("192.0.2.3", 1),
    }
    assert len(by_lun) == 2 * len(rows) and (tmp_path / "plot.png").exists()


@pytest.mark.parametrize("interval", ["0", "1us"])
def test_an_interval_that_is_too_short_is_refused(interval):
    assert run("timeline", sample("outage"), "--interval", interval).code == 2


def test_pdus_of_a_command_show_its_retransmission_and_its_completion():
    text = run("pdus", LOSSY, "--command", 4829).out
    assert "In frame 5150, the target retransmits" in text and "completed in frame 5150" in text
    assert max(map(len, text.splitlines())) <= 120
