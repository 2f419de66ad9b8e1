"""A p99 regresses only when the slow commands are more than chance explains."""

import numpy as np

from iscsisync.workflows.check.noise import explains_slow_tail


def commands(slow):
    total_s = np.full(400, 0.001)
    total_s[slow] = 0.005
    return np.arange(400) // 4 * 0.01, total_s  # four at a time


def test_two_hiccups_of_a_whole_queue_are_chance():
    assert explains_slow_tail(*commands([*range(40, 44), *range(200, 204)]), 0.004, 4)


def test_a_slow_tail_that_keeps_coming_back_is_not():
    assert not explains_slow_tail(*commands(slice(0, 400, 20)), 0.004, 4)
