"""The goodput of a series, where groups of connections differ in speed."""

import pytest

import iscsisync
from iscsisync.simulation.sweep.series import PlainSeries
from iscsisync.simulation.trials.tally import Tally, Timing
from tests.support.pdus import Session
from tests.support.wire import Wire


def goodput(*groups):
    """Each group is a list of parts, and each part is its bytes and its seconds."""
    timings = [
        Timing(size, seconds * 10**9, group)
        for group, parts in enumerate(groups)
        for size, seconds in parts
    ]
    return PlainSeries(None, None, tallies=[Tally(timings=timings)]).timed_bps


def test_steady_groups_of_unlike_speeds_leave_no_doubt():
    assert goodput([(1000, 1)] * 4, [(10, 1)] * 4) == (8 * 4040 / 8, 0)


def test_the_margins_of_the_groups_times_add_up_as_independent_errors():
    # Each group takes 4 s. Its two parts deviate by 1 s, so its margin is t = 12.706 times 2 s.
    value, margin = goodput([(1000, 1), (1000, 3)], [(10, 1), (10, 3)])
    assert margin / value == pytest.approx(12.706 * 2 * 2**0.5 / 8)


def test_one_part_gives_no_interval_and_joins_another_group_if_there_is_one():
    assert goodput([(1000, 1)]).interval() is None
    assert 0 < goodput([(1000, 1)] * 4, [(10, 1)]).margin < float("inf")


def test_sending_a_small_group_more_often_does_not_give_it_more_weight(save):
    """With almost no loss, one plain trial shows the true goodput."""
    large = Wire().play(Session().login().reads(40, size=1 << 18).pdus).frames
    later_ns = large[-1].time_ns + 10**10
    small = Wire(ports=(40_000, 3260), time_ns=later_ns).play(
        Session().login().reads(200, 512).pdus
    )
    path = save(large + small.frames)
    how = {"drop_rate": 1e-9, "bandwidth_bps": 1e10, "rtt_s": 1e-4, "schemes": "ideal"}
    sampled, plain = (iscsisync.simulate(path, trials=n, **how).results[0] for n in (None, 1))
    assert sampled.probes and not plain.probes
    assert sampled.schemes["ideal"].goodput_bps == pytest.approx(
        plain.schemes["ideal"].goodput_bps, rel=0.03
    )
