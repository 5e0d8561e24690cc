"""The report in headless Chromium."""

import contextlib

import pytest

from launcher.outputs.report import write_report
from tests.report.pages import FIGURES_OF, NAMES
from tests.report.test_tracked_page import tracked
from tests.support import PATIENCE_S, read_csv

pytestmark = pytest.mark.browser

# The markers and lines that take up room on the screen, in the first series of each figure.
MARKS = """() => Object.fromEntries([...document.querySelectorAll(".plot")].map(plot => [
  plot.id,
  [...plot.querySelector(".scatterlayer .trace").querySelectorAll("path")]
    .filter(path => path.getBoundingClientRect().width).length,
]))"""


@contextlib.contextmanager
def opened(browser, folder):
    """The drawn page. On leaving, it must have logged no error and asked for nothing."""
    address, requests, complaints = (folder / "report.html").as_uri(), [], []
    with browser.new_page(offline=True) as page:
        page.on("request", lambda request: requests.append(request.url))
        # What the Content-Security-Policy blocks is no request, but it is logged as an error.
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.set_default_timeout(1000 * PATIENCE_S / 4)
        page.goto(address)
        page.wait_for_selector("body.drawn")
        yield page
    assert not complaints
    assert [url for url in requests if not url.startswith(("blob:", "data:"))] == [address]


def hover(page, vertex):
    """Move the mouse to a vertex of the diagram, and read the lines of its label."""
    marker = page.locator("#diagram .scatterlayer .trace").first.locator(".point").nth(vertex)
    marker.hover(force=True)
    lines = page.locator("#diagram .hovertext .line")
    lines.first.wait_for()
    return lines.all_text_contents()


@pytest.mark.parametrize("kind", ["degraded", "diverged", "launched", "killed", "custom"])
def test_each_figure_is_drawn(browser, run_folder, kind):
    with opened(browser, run_folder(kind)) as page:
        marks = page.evaluate(MARKS)
    assert list(marks) == FIGURES_OF[kind]
    assert all(marks.values()), marks


def test_the_feeder_can_be_hovered_over_and_saved(browser, run_folder):
    folder = run_folder("converged")
    bus = read_csv(folder / "estimate.csv")[40]
    with opened(browser, folder) as page:
        marks = page.evaluate(MARKS)
        assert list(marks) == FIGURES_OF["converged"] and all(marks.values())
        assert (marks["diagram"], marks["traffic"]) == (123, 24)
        assert page.locator("#diagram .shapelayer path").count() == 13 + 1
        assert page.locator("#convergence .js-line").count() >= 13 + 1
        assert page.locator("#traffic .barlayer .point").count() == 24
        heading, voltage, *_ = hover(page, 40)
        assert heading == f"bus {bus['bus']} · area {bus['area']}"
        assert float(voltage.split()[0]) == pytest.approx(float(bus["vm"]), abs=1e-5)
        with page.expect_download() as download:
            page.locator("#diagram .modebar-btn").last.click()
        assert download.value.path().read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("kind", "noun"), [("named_buses", "bus"), ("named_sensors", "sensor")])
def test_names_stay_text(browser, run_folder, kind, noun):
    with opened(browser, run_folder(kind)) as page:
        assert list(page.evaluate(MARKS)) == FIGURES_OF[kind]
        assert page.locator("#diagram .annotation-text").all_text_contents() == NAMES
        legend = page.locator("#convergence .legendtext").all_text_contents()
        assert legend == [f"area {NAMES[0]}", *NAMES[1:], "target"]
        assert '<script>→a"b' in page.locator("#traffic .xtick").all_text_contents()
        assert set(page.locator("#suspects td:first-child").all_text_contents()) == set(NAMES)
        for vertex, name in enumerate(NAMES):
            page.mouse.move(0, 0)
            page.locator("#diagram .hovertext").wait_for(state="detached")
            assert hover(page, vertex)[0] == f"{noun} {name} · area {name}"
        page.evaluate("Plotly.Fx.hover('convergence', [{curveNumber: 4, pointNumber: 10}])")
        assert page.locator("#convergence .hovertext .line").first.text_content() == (
            f"area {NAMES[4]}"
        )
        assert page.locator("img, i").count() == 0


def test_a_tracked_run_is_drawn_and_names_stay_text(browser, run_folder, tmp_path):
    write_report(folder := tracked(run_folder("named_buses"), tmp_path / "run", 40))
    with opened(browser, folder) as page:
        assert page.locator("#voltages .scatterlayer .js-line").count() >= 4
        assert page.locator("#buses .heatmaplayer image").count() == 1
        assert page.locator("#frames .scatterlayer .point").count() == 40
        ticks = page.locator("#buses g.ytick").all_text_contents()
        assert set(ticks) == {f"bus {name} a" for name in NAMES}
