"""However a capture is asked, it tells one story. The scenes are random, and seeded."""

import json
import random
import re

import pytest
from markupsafe import escape

from iscsisync.common import limits
from iscsisync.diagnosis.descriptions import problem_of
from iscsisync.diagnosis.diagnoser import Diagnoser
from iscsisync.diagnosis.display_filter import DisplayFilter
from iscsisync.diagnosis.problems import judge as judging
from iscsisync.diagnosis.problems.resolver import EXPLAINED_BY
from iscsisync.pipeline.inputs import Input
from tests.support.pdus import Session, sense
from tests.support.running import problems, report, run, sample
from tests.support.scenes import READ, Scene

FAULTS = {  # the cause, and how to act it out for so many seconds
    "hole": ("outage", lambda scene, for_s: scene.lose(1, for_s)),
    "blocked command": ("outage", lambda scene, for_s: scene.block(for_s)),
    "stop": ("array", lambda scene, for_s: scene.serve(1, for_s)),
    "refusals": ("errors", lambda scene, for_s: scene.refuse(READ, sense(2, 0x040A), 3, for_s / 2)),
    "bad block": ("errors", lambda scene, _: scene.refuse(READ, sense(3, 0x1100))),
    "loss": ("loss", lambda scene, _: scene.lose(6)),
}
LASTING = ("hole", "blocked command", "stop", "refusals")
SEEDS = range(12)


def healthy(scene, for_s):
    for _ in range(4):
        scene.idle(for_s / 4).serve(1, size=4096)
    return scene.refuse(bytes(6), sense(6, 0x2900)).refuse(READ, sense(6, 0x2A09)).serve()


def random_scene(seed, healthy_s=5, names=tuple(FAULTS)):
    """The scene, and for each fault its cause, its start and its end."""
    rng, scene, truth = random.Random(seed), Scene(), []
    for name in rng.choices(names, k=rng.randrange(2, 7)):
        cause, act = FAULTS[name]
        since_s = healthy(scene, healthy_s).seconds
        act(scene, round(rng.uniform(2.2, 4.5), 3))
        truth.append((cause, since_s, scene.seconds))
    return healthy(scene, healthy_s), truth


@pytest.mark.parametrize("seed", SEEDS)
def test_a_period_shows_the_problems_that_overlap_it_whole_and_no_others(seed, save):
    scene, truth = random_scene(seed)
    path = save(scene.frames)
    whole = report("analyze", path)["problems"]
    assert {item["cause"] for item in whole} == {cause for cause, *_ in truth}
    for cause, since_s, until_s in truth:
        inside = ("--from", since_s + 0.6 * (until_s - since_s), "--to", until_s - 1e-5)
        (shown,) = report("analyze", path, *inside)["problems"]
        assert shown["cause"] == cause and shown in whole
        assert 1 in {row["problem"] for row in report("events", path, *inside)}
        before = report("analyze", path, "--from", since_s - 3, "--to", since_s - 1)
        assert not problems(before) and "The filters leave out" in before["verdict"]["message"]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_view_has_the_same_figures(seed, save, tmp_path):
    scene, truth = random_scene(seed)
    asked = [save(scene.frames), *(["--from", truth[0][2] + 1] if seed % 2 else [])]
    document = report("analyze", *asked, "--html", tmp_path / "page.html")
    events = report("events", *asked)
    commands = report("commands", *asked)
    totals = document["totals"]

    failed = [row for row in commands if row["failed"]]
    routine = sum(row["routine"] for row in failed)
    summary = [document["commands"][key] for key in ("count", "failed", "routine_failures")]
    assert summary == [len(commands), len(failed), routine]
    assert routine == 2 * (len(truth) + 1) - 2 * (seed % 2)
    assert report("commands", *asked, "--failed") == failed
    marks = [
        "routine:" in line for line in run("commands", *asked, "--failed").out.splitlines()[1:]
    ]
    assert marks == [False] * (len(failed) - routine) + [True] * routine

    lost = totals["lost_segments"]
    assert lost == sum(path["lost_segments"] for path in document["paths"])
    assert lost == sum(row["count"] for row in events if row["code"] == "lost-segments")
    page = (tmp_path / "page.html").read_text("utf-8")
    figure = json.loads(re.search(r'id="figure">(.*?)</script>', page)[1])
    drawn = next(trace["y"] for trace in figure["data"] if trace["name"].startswith("lost"))
    assert lost == sum(filter(None, drawn))
    assert f"{len(failed) - routine} failed, {routine} routine" in page
    assert escape(document["verdict"]["message"].partition("`")[0]) in page

    for number, problem in enumerate(document["problems"], 1):
        rows = [row for row in events if row["problem"] == number]
        assert rows
        if len(asked) == 1 and problem["cause"] == "outage":
            down_s = sum(row["duration_s"] for row in rows if row["code"] == "outage")
            assert down_s == pytest.approx(problem["duration_s"])
        if len(asked) == 1 and problem["cause"] == "loss":
            told = re.findall(r"(?:lost|Another) (\d+)", problem["message"])
            assert sum(map(int, told)) == lost


@pytest.mark.parametrize("seed", SEEDS)
def test_judging_again_or_in_another_order_changes_nothing(seed, save, monkeypatch):
    path = sample("outage") if seed == 0 else save(random_scene(seed)[0].frames)
    source = Input.of([path])
    diagnoser = Diagnoser(source)
    display_filter = DisplayFilter(source, diagnoser.dissector.reader)
    list(diagnoser)
    paths = diagnoser.diagnosis().paths

    def judged():
        return [problem_of(item, display_filter) for item in judging.judge(paths)]

    first = judged()
    assert judged() == first != []
    shuffled = random.Random(seed).sample(judging.DETECTORS, len(judging.DETECTORS))
    monkeypatch.setattr(judging, "DETECTORS", shuffled)
    assert judged() == first


@pytest.mark.parametrize("seed", SEEDS)
def test_healthy_io_between_faults_adds_nothing_to_their_length(seed, analyze):
    lengths = []
    for healthy_s in (0.01, 5, 40):
        scene, truth = random_scene(seed, healthy_s, LASTING)
        lengths.append(
            {
                problem["cause"]: problem["duration_s"]
                for problem in analyze(scene.frames)["problems"]
            }
        )
    assert lengths[0] == lengths[1] == lengths[2]
    down_s = sum(until_s - since_s for cause, since_s, until_s in truth if cause == "outage")
    assert lengths[0].get("outage", 0) == pytest.approx(down_s, abs=0.01)


def test_no_kind_of_fault_explains_itself():
    def depth(sign, above=()):
        assert sign not in above
        causes = EXPLAINED_BY.get(sign, ())
        return 1 + max((depth(cause, (*above, sign)) for cause in causes), default=0)

    assert max(map(depth, judging.DETECTORS)) > 1
    assert set(EXPLAINED_BY).union(*EXPLAINED_BY.values()) <= set(judging.DETECTORS)


@pytest.mark.parametrize("allowance", [limits.REPEATS, 10])
def test_sums_stay_exact_past_the_limit(allowance, analyze, monkeypatch):
    monkeypatch.setattr(limits, "REPEATS", allowance)
    scene = Scene()
    for _ in range(30):
        scene.refuse(READ, sense(3, 0x1100), 4).serve(size=4096).idle(1).lose(1, 2.5).idle(1)
    outage, failed = analyze(scene.frames)["problems"]
    assert "30 times, for 75 s in all" in outage["message"] and "failed 120 " in failed["message"]


def test_a_period_with_nothing_in_it_is_not_called_healthy(save):
    path = save(healthy(Scene(), 40).frames)
    for asked in (("--from", 3, "--to", 4), ("--lun", 9)):
        document = report("analyze", path, *asked)
        assert "nothing to judge" in document["verdict"]["message"]
        assert "Filtered  only" in run("analyze", path, *asked).out
    assert (document["selection"]["luns"], report("analyze", path)["selection"]) == ([9], None)


def test_a_lun_is_shown_with_its_own_problems_and_those_of_its_path(analyze):
    frames = Scene().serve(6, 0.04, lun=2).serve(size=4096).lose(1, 3).frames
    assert problems(analyze(frames, "--lun", 1)) == ["outage"]
    document = analyze(frames, "--lun", 2)
    assert problems(document) == ["outage", "slow-disk"]
    assert (document["commands"]["count"], [volume["lun"] for volume in document["volumes"]]) == (
        6,
        [2],
    )


@pytest.mark.parametrize(("hosts", "paragraphs"), [(2, 2), (3, 1), (40, 1)])
def test_one_fault_on_many_hosts_is_told_once(hosts, paragraphs, save):
    frames = []
    for host in range(hosts):
        frames += Scene(
            Session().login(status=2), hosts=(host, 2), time_ns=10**18 + host * 10**9
        ).close(0)
    path = save(frames)
    text = " ".join(run("analyze", path).out.split())
    assert text.count("[login]") == paragraphs and "more problem" not in text
    assert (f"{hosts} hosts were refused by" in text) == (paragraphs == 1)
    assert len(report("analyze", path)["problems"]) == hosts
