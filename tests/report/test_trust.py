"""The report shows how far to trust the estimate."""

import numpy as np
import pytest

import rbj
from launcher.outputs.report import write_report
from tests.metering.small_case import at, exact, write_case, write_meters
from tests.report.pages import Page
from tests.support import read_csv, read_json


def buses_under(page, name):
    buses, marks = page.trace("diagram", ""), page.trace("diagram", name)
    texts = dict(zip(zip(buses["x"], buses["y"], strict=True), buses["hovertext"], strict=True))
    spots = zip(marks["x"], marks["y"], strict=True)
    return {texts[spot].split("</b>")[0].removeprefix("<b>bus ") for spot in spots}


def test_the_band_is_the_95_percent_interval_of_each_bus(run_folder):
    folder = run_folder("converged")
    page, rows = Page(folder), read_csv(folder / "uncertainty.csv")
    band, estimate = page.trace("profile", "95% interval"), page.trace("profile", "estimate")
    x, y = (np.reshape(band[axis], (2, -1, 4))[:, :, 1:3].mean(axis=2) for axis in "xy")
    widths = dict(zip(x[0], y[0] - y[1, ::-1], strict=True))
    wanted = [2 * 1.96 * float(row["vm_sigma"]) for row in rows]
    assert [widths[place] for place in estimate["x"]] == pytest.approx(wanted, abs=1e-6)


def test_unchecked_meters_are_boxed_and_counted(run_folder):
    folder = run_folder("converged")
    page, rows = Page(folder), read_csv(folder / "checks.csv")
    blind = [row for row in rows if float(row["hidden"]) > 20 and abs(float(row["normalised"])) < 4]
    assert buses_under(page, "unchecked meter") == {row["bus"] for row in blind}
    count = read_json(folder / "result.json")["findings"]["unchecked"]
    assert f"{count}unchecked meters" in page.texts["headline"] and count == len(blind)


def test_a_partial_run_shows_its_unobserved_buses_and_only_the_known_flows(tmp_path):
    case = write_case(tmp_path)
    problem = rbj.load(case, write_meters(tmp_path, exact(case, at([1, 2]))), partial=True)
    result = rbj.simulate(problem, out=tmp_path / "run")
    page = Page(tmp_path / "run")
    assert (
        buses_under(page, "unobserved bus") == {"4", "5"} and "--partial" in page.texts["command"]
    )
    arrows = page.figures["flows"]["data"][0]
    assert [size > 0 for size in arrows["marker"]["size"]] == [True] * 3 + [False] * 2
    assert arrows["hovertext"][0].startswith(
        f"<b>1 → 2</b><br>circuit 1: {result.branches['p'][0]:.4g} MW"
    )


def test_a_table_of_the_wrong_length_is_refused(copy):
    path = copy / "checks.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(rbj.InputError, match=r"checks\.csv.*487 rows, not 488"):
        write_report(copy)
