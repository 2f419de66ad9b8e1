"""`analyze --html`, as a file and in a browser."""

import gzip
import json
import re
import shutil

import numpy as np
import pytest

from iscsisync.workflows.analyze.timeline import BINS, Timeline
from tests.support.pdus import Session
from tests.support.running import kernel, run, sample
from tests.support.scenes import Scene, by_time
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


def opened(browser, path, **how):
    """The page, and all that it logged, threw, asked or requested."""
    page, heard = browser.new_page(**how), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda said: heard.append(str(said)))
    page.on("request", lambda request: heard.extend({request.url} - {path.as_uri()}))
    page.goto(path.as_uri())
    page.wait_for_selector("#charts .scatterlayer .trace")
    return page, heard


@pytest.mark.slow
def test_the_charts_draw_and_zoom_with_no_network(browser, tmp_path):
    path = tmp_path / "outage.html"
    assert run("analyze", sample("outage"), "--html", path).code == 0
    page, heard = opened(browser, path, viewport={"width": 1280, "height": 1600})
    assert "outage" in page.inner_text("#verdict") and path.stat().st_size < 8 * 10**6
    assert page.locator("#charts .scatterlayer .trace").count() >= 16
    clock_before = page.evaluate("document.getElementById('charts').layout.xaxis2.range")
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
    page.wait_for_function(
        f"document.getElementById('charts').layout.xaxis2.range[1] < '{clock_before[1]}'"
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


@pytest.mark.slow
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
    series = timeline.series("slowest")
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
    assert sum(filter(None, series["lost TCP segments"])) == 48 and "lost 48 of" in text


def figure_of(path):
    return json.loads(re.search(r'id="figure">(.*?)</script>', path.read_text("utf-8"))[1])


def one_slow_lun(save, path):
    slow = Scene()
    for _ in range(10):
        slow.serve(1, 0.05, lun=2).serve(5, 0.001, size=4096)
    frames = by_time(slow.frames, Scene(hosts=(3, 2)).serve(300, 0.001).frames)
    assert run("analyze", save(frames), "--html", path).code == 0
    return path


@pytest.mark.slow
def test_the_sick_lun_starts_out_drawn_apart_and_others_can_be_chosen(browser, save, tmp_path):
    page, heard = opened(browser, one_slow_lun(save, tmp_path / "page.html"))

    def means_ms():
        traces = page.evaluate("document.getElementById('charts').data.filter(one => one.visible)")
        return {
            trace["name"]: max(filter(None, trace["y"]))
            for trace in traces
            if "mean" in trace.get("name", "")
        }

    assert page.locator("#choice option:checked").inner_text().startswith("LUN 2, 192.0.2.2 to")
    assert means_ms()["chosen, mean"] > 40 > 2 > means_ms()["others, mean"]
    page.select_option("#choice", label="192.0.2.3 to 198.51.100.2:3260")
    assert means_ms()["chosen, mean"] < 2
    page.select_option("#choice", "all")
    assert list(means_ms()) == ["mean"] and not heard
    assert re.search(r"192.0.2.3\s+198.51.100.2:3260\s+\d+\s+0\s+none", page.inner_text("body"))


@pytest.mark.slow
def test_the_page_fits_a_phone_and_a_swipe_scrolls(browser, save, tmp_path):
    phone = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
    page, heard = opened(browser, one_slow_lun(save, tmp_path / "page.html"), **phone)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert page.locator("#charts .nsewdrag").first.bounding_box()["width"] > 290
    assert page.evaluate("document.getElementById('charts').layout.dragmode") is False
    assert "`" not in page.inner_text("body") and not heard


def test_a_blocked_path_shows_among_the_losses_and_every_problem_is_marked(save, tmp_path):
    path = tmp_path / "page.html"
    run("analyze", kernel("mtu-hole.at-initiator"), "--html", path)
    (bar,) = (item for item in figure_of(path)["data"] if item["name"].startswith("large ones"))
    assert bar["x"][1] - bar["x"][0] == pytest.approx(25.5, abs=0.1)

    hosts = [Scene(hosts=(host, 9)).serve(1, 2).frames for host in range(10, 70)]
    run("analyze", save(by_time(*hosts)), "--html", path)
    (marks,) = (item for item in figure_of(path)["data"] if item["name"] == "problem")
    assert len(marks["x"]) == 60 and "Show all 60 rows" in path.read_text("utf-8")


def test_bytes_are_spread_over_their_commands_time():
    timeline = Timeline(8)
    timeline.make_rows(2)
    timeline.spread(
        "moved", np.array([0, 10**6]), np.array([10**7, 10**6]), np.array([8000, 5]), np.arange(2)
    )
    per_bin = 8000 * timeline.bin_ns / 10**7
    assert timeline.accrued("moved", np.array([0]))[:7].tolist() == [per_bin] * 7
    assert timeline.accrued("moved", np.arange(2)).sum() == 8005


@pytest.mark.slow
def test_a_long_table_can_be_searched_and_shown_whole(browser, save, tmp_path):
    path, scenes = tmp_path / "hosts.html", [Scene(hosts=(n, 2)).serve(3) for n in range(2, 42)]
    assert run("analyze", save(by_time(*(s.frames for s in scenes))), "--html", path).code == 0
    page, heard = opened(browser, path)
    rows, controls = (
        page.locator(".more + .wide").first.locator("tr:visible"),
        page.locator(".more").first,
    )
    assert rows.count() == 1 + 20
    controls.locator("input").fill("192.0.2.35")
    assert rows.count() == 1 + 1
    controls.locator("input").fill("")
    controls.locator("button").click()
    assert (rows.count(), heard) == (1 + 40, [])


@pytest.mark.slow
def test_the_report_fits_paper_and_a_phone(browser, tmp_path):
    path = tmp_path / "outage.html"
    assert run("analyze", sample("outage"), "--html", path).code == 0
    page, _ = opened(browser, path, viewport={"width": 1280, "height": 900})
    page.emulate_media(media="print")
    page.wait_for_function("document.querySelector('#charts .main-svg').clientWidth <= 700")
    page.set_viewport_size({"width": 718, "height": 900})  # A4 within the default margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 718

    page, _ = opened(browser, path, viewport={"width": 390, "height": 2400})
    page.locator("#charts").scroll_into_view_if_needed()
    legend = page.locator("#charts g.legend").bounding_box()
    mark = page.locator("#charts .scatterlayer .trace:has(.textpoint) .point").first.bounding_box()
    assert legend["y"] + legend["height"] <= mark["y"]
    page.mouse.move(mark["x"] + mark["width"] / 2, mark["y"] + mark["height"] / 2)
    tooltip = page.wait_for_selector("#charts .hovertext").bounding_box()
    assert tooltip["x"] >= 0 and tooltip["x"] + tooltip["width"] <= 390


def test_a_truncated_file_gets_a_warning_banner_and_no_local_path(tmp_path):
    source, path = tmp_path / "short.pcap", tmp_path / "report.html"
    source.write_bytes(gzip.decompress(sample("reads").read_bytes())[:100_000])
    assert run("analyze", source, "--html", path).code == 0
    page = path.read_text(encoding="utf-8")
    assert 'id="verdict" class="warning"' in page and str(tmp_path) not in page
