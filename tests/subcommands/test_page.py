"""`analyze --html`, as a file and in a browser."""

import json
import re
import shutil

import numpy as np
import pytest

from iscsisync.subcommands.analyze.timeline import BINS, Timeline
from tests.support.pdus import Session
from tests.support.running import run, sample
from tests.support.scenes import Scene
from tests.support.wire import Wire

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
EVIL = "<img src=x onerror=alert(1)></script><b>bold</b>"


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        yield browser
        browser.close()


def opened(browser, path):
    """The page, and all that it logged, threw, asked or requested."""
    page, heard = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda said: heard.append(str(said)))
    page.on("request", lambda request: heard.extend({request.url} - {path.as_uri()}))
    page.goto(path.as_uri())
    page.wait_for_selector("#charts .scatterlayer .trace")
    return page, heard


def test_the_charts_draw_and_zoom_with_no_network(browser, tmp_path):
    path = tmp_path / "outage.html"
    assert run("analyze", sample("outage"), "--html", path).code == 0
    page, heard = opened(browser, path)
    assert "outage" in page.inner_text("#verdict") and path.stat().st_size < 8 * 10**6
    assert page.locator("#charts .scatterlayer .trace").count() == 14
    assert page.locator("#charts .infolayer > g[class^=legend]").count() == 6

    def span():
        low, high = page.evaluate("document.getElementById('charts').layout.xaxis.range")
        return high - low

    before, box = span(), page.locator("#charts .nsewdrag").nth(1).bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 20, steps=4)
    page.mouse.up()
    page.wait_for_function(
        f"document.getElementById('charts').layout.xaxis.range[1] < {before * 0.9}"
    )
    assert (span(), heard) == (pytest.approx(before / 4, rel=0.1), [])


def evil_page(save, path):
    session = (
        Session().login({"TargetName": EVIL, "CHAP_R": "0xsecret"}).read(0, b"disk data " * 512)
    )
    assert run("analyze", save(Wire().play(session.pdus).frames), "--html", path).code == 0
    return path


def test_the_page_holds_no_secrets(save, tmp_path):
    text = evil_page(save, tmp_path / "page.html").read_text("utf-8")
    assert "onerror=alert" in text and not any(s in text for s in (EVIL, "0xsecret", "disk data "))


def test_text_from_the_wire_stays_text(browser, save, tmp_path):
    page, heard = opened(browser, evil_page(save, tmp_path / "page.html"))
    page.evaluate("Plotly.Fx.hover('charts', [{curveNumber: 0, pointNumber: 1}])")
    assert EVIL in page.locator("#charts .hovertext").text_content() and EVIL in page.inner_text(
        "body"
    )
    assert (page.locator("img").count(), heard) == (0, [])


def test_a_spike_survives_thinning():
    timeline = Timeline()
    for hour in range(24):
        times_ns = np.arange(hour * 3600, (hour + 1) * 3600) * 10**9
        timeline.raise_to("slowest", times_ns, 1 + 999 * (times_ns == 5000 * 10**9))
    series = timeline.maxima["slowest"]
    assert (len(series), series.max(), series.argmax()) == (
        BINS,
        1000,
        5000 * 10**9 // timeline.bin_ns,
    )


def test_the_page_has_every_problem_the_loss_and_a_throughput_that_the_link_carried(save, tmp_path):
    path = tmp_path / "page.html"
    others = [Scene(hosts=(host, 9)).serve(1, 2).frames for host in range(10, 15)]
    run("analyze", save([frame for frames in others for frame in frames]), "--html", path)
    assert path.read_text("utf-8").count("</td><td>Check the array") == 5

    for capture in (sample("outage"), sample("reads-loss-at-initiator")):
        run("analyze", capture, "--html", path)
        text = path.read_text("utf-8")
        figure = json.loads(re.search(r'id="figure">(.*?)</script>', text)[1])
        series = {trace["name"]: trace["y"] for trace in figure["data"]}
        assert 1 < max(series["read"]) < 1.05 * 200e6 / 8 / 2**20
    assert sum(filter(None, series["lost"])) == 48 and "lost 48 of" in text
