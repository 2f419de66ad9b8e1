"""Work grows in step with a capture. These tests count calls, and never measure time."""

import cProfile
import pstats

import pytest

from tests.support import growth
from tests.support.running import problems, report

MANY_CALLS = 10_000


def _calls(folder, make, number):
    """How often each function is called while a capture is analysed."""
    paths, profile = growth.write_files(folder, make, number), cProfile.Profile()
    profile.runcall(report, "analyze", *paths)
    return {function: row[1] for function, row in pstats.Stats(profile).stats.items()}


@pytest.mark.slow
@pytest.mark.parametrize("make", growth.GROWING, ids=lambda make: make.__name__)
def test_no_function_is_called_for_each_pair_of_things(make, tmp_path):
    number = growth.GROWING[make] // 4
    small, large = (_calls(tmp_path / str(size), make, size) for size in (number, 4 * number))
    # Four times the things make sixteen times the pairs.
    for function, calls in large.items():
        assert calls < max(MANY_CALLS, 12 * small.get(function, 0)), function


def test_failures_that_share_a_packet_are_each_counted(tmp_path):
    document = report("analyze", *growth.write_files(tmp_path / "files", growth.failing, 80))
    assert problems(document) == ["failed-commands"]
    assert "failed 80 commands" in document["verdict"]["message"]


@pytest.mark.parametrize(
    ("number", "named"), [(3, "10.0.0.2, and"), (50, "10.0.0.3 and 46 others")]
)
def test_each_of_many_clones_names_only_a_few_of_the_others(number, named, tmp_path):
    document = report("analyze", *growth.write_files(tmp_path / "files", growth.clones, number))
    (first,) = (problem for problem in document["problems"] if problem["initiator"] == "10.0.0.0")
    assert len(document["problems"]) == number and named in first["message"]
