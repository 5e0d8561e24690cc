"""The series and the tracked run that the second release wrote or read still open."""

import shutil

import pytest

import rbj
from launcher.outputs.report import write_report
from tests.report.pages import Page
from tests.support import ROOT, read_csv

STORED = ROOT / "tests/data/released/2/tracking"


@pytest.mark.parametrize("series", ["wide.csv", "wide.parquet", "long.csv", "described.csv"])
def test_a_series_gives_the_stored_frames(tmp_path, series):
    table = None if series == "described.csv" else STORED / "meters.csv"
    problem = rbj.load(STORED / "ring.m", table, STORED / "areas.csv")
    assert rbj.simulate(problem, series=STORED / series, out=tmp_path, report=False).converged
    for name, exact, close in [
        ("estimates", ["time", "bus"], "vm"),
        ("frames", ["time", "status", "missing", "outliers"], "cost"),
        ("outliers", ["time", "id", "value"], "estimate"),
    ]:
        found, stored = (read_csv(folder / f"{name}.csv") for folder in (tmp_path, STORED / "run"))
        for row, wanted in zip(found, stored, strict=True):
            assert list(row) == list(wanted)
            assert [row[column] for column in exact] == [wanted[column] for column in exact]
            assert float(row[close]) == pytest.approx(float(wanted[close]), abs=1e-5)


def test_a_tracked_run_gives_its_report(tmp_path):
    write_report(folder := shutil.copytree(STORED / "run", tmp_path / "run"))
    page = Page(folder)
    assert "4 of 4 frames converged" in page.texts["verdict"]
    assert len(page.trace("voltages", "median")["y"]) == 4
    assert page.suspects[0]["meter"] == "v_re:1"
