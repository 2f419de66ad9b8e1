"""Real stacks in everyday settings, and the small shared cases, against their known answers."""

import pytest

import iscsisync
from tests.support.running import SHARED, buffered, everyday, problems, report

SCENARIOS = {  # by the start of the name
    "ok-": None,
    "reorder": None,
    "duplicate": None,
    "tiny-window": None,
    "small-burst": None,
    "loss-": "loss",
    "policer": "loss",
    "one-lossy-path": "loss",
    "one-slow-lun": "array",
    "slow-array": "array",
    "brief-stall": "array",
    "target-paused": "array",
    "initiator-paused": "host",
    "target-restarted": "outage",
    "firewall-drop.at-initiator": "outage",
    "firewall-drop.at-target": None,  # only its own ping waits there
    "firewall-reset.at-initiator": "outage",
    "firewall-reset.at-target": None,
}
CASES = {
    "array": ("global-id-slow-array", "standby-hides-hang"),
    "errors": ("lun-unmapped", "ats-storm", "thin-full", "alua-transition", "write-underflow"),
    "login": ("no-luns", "chap-beside-good-host", "duplicate-name", "firewall-rejects"),
    "outage": ("one-path-down", "duplicate-address"),
    "mtu": ("jumbo-near-miss-host",),
}
FIELD = {
    "outage": ("two-outages", "outage-then-logout", "flapping", "reset-after-reroute"),
    "loss": ("burst-delayed-ack", "slow-timer", "mcs-one-stalls"),
    "host": ("no-ping-reply",),
    "array": ("unmap-stall", "pfc-other-class", "pause-from-array"),
    "login": ("routing-loop",),
}
ANSWERS = {
    "errors": (
        "lun-swapped",
        "stuck-beside-other-target",
        "tape-refuses-writes",
        "four-k-mismatch",
        "qos-queue-full",
        "stale-registration",
    ),
    "login": (
        "only-virtual-lun",
        "login-target-error",
        "stale-targets",
        "redirect-loop",
        "redirect-to-dead",
        "nat-discovery",
    ),
}
STACKS = {"blackhole": "outage", "flaps": "loss", "ipxe-command": "loss", "suite-cmdsn": "host"}


def shared(pattern):
    absent = pytest.param(None, marks=pytest.mark.skip(reason="the shared captures are absent"))
    return [pytest.param(path, id=path.name) for path in sorted(SHARED.glob(pattern))] or [absent]


def assert_answer(path, cause):
    analysis = iscsisync.analyze(path)
    assert {problem.cause for problem in analysis.problems} == {cause} - {None}
    assert cause or all(finding.severity != "error" for finding in analysis.findings)


@pytest.mark.parametrize("path", shared("everyday/*.pcap.gz"))
def test_each_scenario(path):
    (cause,) = (cause for start, cause in SCENARIOS.items() if path.name.startswith(start))
    assert_answer(path, cause)


@pytest.mark.parametrize("path", shared("cases/verdicts/*.pcap"))
def test_each_small_case(path):
    assert_answer(path, next((cause for cause in CASES if path.stem in CASES[cause]), None))


@pytest.mark.parametrize("path", shared("cases/field/[!s]*") + shared("cases/field/slow*"))
def test_each_case_from_the_field(path):
    assert_answer(path, next((cause for cause in FIELD if path.stem in FIELD[cause]), None))


@pytest.mark.parametrize("path", shared("cases/answers/*"))
def test_each_answer(path, tmp_path):
    assert_answer(path, next((cause for cause in ANSWERS if path.stem in ANSWERS[cause]), None))
    if "swap" in path.stem:
        assert len(report("extract", path, "--output", tmp_path)["images"]) >= 2


@pytest.mark.slow
@pytest.mark.parametrize("path", shared("[es]*/*.at-initiator.pcap.gz"))
def test_each_scenario_from_both_ends(path):
    other = path.with_name(path.name.replace("at-initiator", "at-target"))
    causes = STACKS if path.parent.name == "stacks" else SCENARIOS
    cause = next((cause for start, cause in causes.items() if path.name.startswith(start)), None)
    assert_answer([path, other], cause)
    assert_answer([other, path], cause)


@pytest.mark.parametrize("path", shared("stacks/[bf]la*.at-initiator.pcap.gz"))
def test_both_ends_of_an_outage_give_the_same_buffered_bytes(path):
    other = path.with_name(path.name.replace("at-initiator", "at-target"))
    assert buffered(report("analyze", path)) == buffered(report("analyze", other))


def test_a_read_that_stops_in_mid_pdu_met_a_loss():
    document = report("analyze", everyday("loss-last-segment"))
    assert "lost 14 of" in document["verdict"]["message"]  # as many as the router dropped
    assert document["commands"]["time_shares"]["loss"] > 0.9


def test_reordering_is_no_loss_in_segments_or_in_time():
    document = report("analyze", everyday("reorder"))
    assert (problems(document), document["totals"]["lost_segments"]) == ([], 0)
    assert document["commands"]["time_shares"]["loss"] == 0


@pytest.mark.parametrize(
    ("name", "cause", "words"),
    [
        ("tiny-window", "host", "TCP window of the initiator 192.0.2.2"),
        ("small-burst", "path", "MaxBurstLength"),
        ("firewall-reset", "outage", "from the target's address"),
    ],
)
def test_what_the_verdict_names(name, cause, words):
    verdict = report("analyze", everyday(name))["verdict"]
    assert verdict["cause"] == cause and words in verdict["message"]
