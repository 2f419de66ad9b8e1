"""The conclusion under the table of schemes."""

import pytest

from tests.support.running import run, sample


def words(*arguments):
    return " ".join(run(*arguments).out.split())


def test_real_urgent_pointers_are_quoted_where_the_capture_has_them():
    conclusion = words("analyze", sample("urgent-backlog")).partition("With length-only")[2]
    assert "23 KiB" in conclusion.partition("The worst episode")[0]


@pytest.mark.parametrize("name", ["markers-loss", "write-loss-at-target"])
def test_every_capture_with_loss_gets_a_conclusion(name):
    assert "With length-only" in words("analyze", sample(name))


def test_the_comparison_follows_the_verdict_in_text_and_html(tmp_path):
    path = tmp_path / "report.html"
    text = words("analyze", sample("reads-loss-at-initiator"), "--html", path)
    assert text.index("Verdict") < text.index("13 of 48 loss episodes") < text.index("Capture")
    page = path.read_text(encoding="utf-8")
    assert page.index('id="schemes"') < page.index('id="episode"') < page.index("Findings")
