"""The dashboard in headless Chromium."""

import contextlib
import re
import time
from dataclasses import replace

import numpy as np
import pytest

from agents.sources.health import SourceReport
from launcher.outputs.displays.dashboard.model import PageModel
from launcher.outputs.displays.dashboard.server import serve_dashboard
from tests.agents.meters.feeds import free_port
from tests.displays.staged import block, feeder_job, job_drawn_as, roster_of
from tests.report.pages import NAMES
from tests.support import PATIENCE_S
from tests.warm import WarmProcess

pytestmark = pytest.mark.browser

# The middle of the canvas's pixels of one colour, or null if it has none.
SPOT = """colour => {
  const canvas = document.getElementById("map"), {width, height} = canvas;
  const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
  let x = 0, y = 0, count = 0;
  for (let pixel = 0; pixel < width * height; pixel++)
    if (data[4 * pixel + 3] === 255 && colour.every((part, k) => data[4 * pixel + k] === part))
      [x, y, count] = [x + pixel % width, y + Math.floor(pixel / width), count + 1];
  return count ? {x: x / count, y: y / count} : null;
}"""
LOWEST, NOMINAL, HIGHEST, ALARM = [140, 45, 4], [42, 157, 143], [74, 20, 112], [207, 46, 46]


@contextlib.contextmanager
def opened(browser, url):
    """On leaving, the page must have had no error, and have asked no other server."""
    requests, complaints = [], []

    def listen(line):
        if line.type == "error" and "net::ERR_" not in line.text:
            complaints.append(line.text)

    with browser.new_page(viewport={"width": 1280, "height": 800}) as page:
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", listen)
        page.on("pageerror", lambda error: complaints.append(error))
        page.set_default_timeout(1000 * PATIENCE_S / 2)
        page.goto(url)
        page.wait_for_selector("body.drawn")
        yield page
    assert not complaints
    assert all(request.startswith((url, "data:")) for request in requests)


@contextlib.contextmanager
def shown(browser, model):
    with serve_dashboard(str(free_port()), model) as url, opened(browser, url) as page:
        yield page


def wait_for(page, selector, text):
    page.locator(selector).filter(has_text=text).first.wait_for()


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_it_follows_a_run_into_trouble(browser):
    job = feeder_job()
    labels, model = job.problem.subject.sketch().labels, PageModel(job, {"vm:bad": 30})
    voltages = np.ones((20, 123))
    voltages[:, [50, 100]] = 0.94, 1.06
    with shown(browser, model) as page:
        assert texts(page, "#status") == ["waiting"] and page.evaluate(SPOT, NOMINAL) is None
        model.observe(roster_of(job, 10), 10)
        model.add(block(voltages))
        wait_for(page, "#reading", "0.9400 pu")
        assert page.input_value("#choice") == labels[50]
        assert texts(page, "#status, #median, #share") == ["converged", "40 ms", "100%"]
        assert texts(page, "#lists small")[:3] == [
            "13 of 13 up",
            "12 of 12 up · 30% loss",
            "13 of 13 ok",
        ]
        assert page.evaluate(SPOT, NOMINAL) and page.evaluate(SPOT, ALARM) is None

        page.hover("#map", position=page.evaluate(SPOT, LOWEST))
        assert page.text_content("#tip").startswith(f"bus {labels[50]} · area ")
        page.click("#map", position=page.evaluate(SPOT, HIGHEST))
        wait_for(page, "#reading", "1.0600 pu")
        assert page.evaluate("document.getElementById('voltage').data[0].y") == [1.06] * 20
        assert page.evaluate("document.getElementById('latency').data[0].y") == [40] * 20
        assert page.locator("#voltage .js-line, #latency .js-line").count() == 2

        down = {2: (SourceReport("c37118://pmu/2", "down", "Connection refused"),)}
        model.observe(roster_of(job, 20, dead=[13], sources=down), 20)
        voltages[:, 100] = np.nan
        model.add(block(voltages, 20, "partial", flagged=["vm:bad"]))
        wait_for(page, "#reading", "no value")
        assert texts(page, "#share, #others") == ["50%", "20 partial"]
        assert texts(page, "li.bad") == [
            "13silent: no word for 9 s",
            "10–13down",
            "c37118://pmu/2down: Connection refused",
        ]
        assert texts(page, "#flagged td") == ["vm:bad", "1.2500", "1.0000", "25.0", "20"]
        assert page.evaluate(SPOT, HIGHEST) is None
        page.hover("#map", position=page.evaluate(SPOT, ALARM))
        assert page.text_content("#tip").startswith(f"bus {labels[30]} ·")
        page.click("#flagged td")
        assert page.input_value("#choice") == labels[30]


def test_names_stay_text(browser):
    areas = dict(enumerate(NAMES, 1))
    job = job_drawn_as([NAMES[3]] * 5 + [NAMES[4]], [*NAMES, "a"], name=NAMES[3], area_names=areas)
    model = PageModel(job, dict.fromkeys(NAMES, 0))
    sources = {area: (SourceReport(name, "garbled", name),) for area, name in areas.items()}
    model.observe(roster_of(job, 1, sources=sources), 1)
    model.add(block([[0.94, 1, 1, 1, 1, 1.06]] * 2, flagged=NAMES))
    with shown(browser, model) as page:
        wait_for(page, "#reading", NAMES[4])
        assert (page.title(), texts(page, "#name")) == (f"{NAMES[3]} · rbj", [NAMES[3]])
        assert texts(page, "#voltage .legendtext") == texts(page, "#areas li")[:5] == NAMES
        assert texts(page, "#sources li")[:5] == [f"{name}garbled: {name}" for name in NAMES]
        assert texts(page, "#flagged td:first-child") == sorted(NAMES)
        page.hover("#map", position=page.evaluate(SPOT, LOWEST))
        assert page.text_content("#tip") == f"bus {NAMES[3]} · area {NAMES[0]} · 0.9400 pu"
        page.fill("#choice", NAMES[4])
        page.press("#choice", "Enter")
        wait_for(page, "#reading", "1.0600 pu")
        assert page.locator("body img, body b, body script").count() == 0


def test_it_says_when_the_run_is_gone_and_takes_up_the_next(browser):
    port, first = str(free_port()), contextlib.ExitStack()
    with first:
        url = first.enter_context(serve_dashboard(port, PageModel(feeder_job(), {})))
        with opened(browser, url) as page:
            assert page.is_hidden("#offline")
            first.close()
            page.wait_for_selector("#offline")
            job = job_drawn_as(["1"], name="next")
            with serve_dashboard(port, PageModel(replace(job, run="next"), {})):
                wait_for(page, "#name", "next")


def test_a_live_run_is_shown(browser, tmp_path):
    port = free_port()
    flags = ["--topology", "ieee123", "--live", "--areas", 2, "--cost", "wls", "--rate", 10]
    run = WarmProcess("rbj-launch", [*flags, "--dashboard", port, "--no-report"], tmp_path)
    try:
        while not list(tmp_path.glob("runs/*/frames.csv")):
            assert run.returncode is None
            time.sleep(0.01)
        with opened(browser, f"http://127.0.0.1:{port}/") as page:
            wait_for(page, "#status", re.compile("^converged$"))
            wait_for(page, "#sources small", "2 of 2 ok")
            wait_for(page, "#reading", re.compile(r"^0\.9\d+ pu"))
    finally:
        run.terminate()
        progress = run.finish(PATIENCE_S)[1].decode()
    assert run.returncode == 0 and f"dashboard: http://127.0.0.1:{port}/\n" in progress
