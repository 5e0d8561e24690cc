"""The report of a tracked run, from files that are made up to order."""

import shutil

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.outputs.report import write_report
from launcher.outputs.report.tracked import history, rows
from launcher.outputs.results.frame_files import FrameFiles
from launcher.outputs.results.frames import FrameBlock, Outliers
from tests.report.pages import NAMES, Page
from tests.support import read_json


def tracked(source, folder, count, record_every=1):
    """What a killed launcher leaves. The last bus sags; frame 2 is partial, and frame 3 failed."""
    folder.mkdir()
    shutil.copy(source / "setup.json", folder)
    sketch, frames = read_json(source / "setup.json")["sketch"], np.arange(count)
    points = np.zeros((count, len(sketch["labels"]), 2))
    points[..., 0] = 1
    points[:, -1, 0] -= frames / (10 * count or 1)
    points[2:3, 0] = points[3:4] = np.nan
    statuses = [{2: "partial", 3: "not_converged"}.get(n, "converged") for n in range(count)]
    flags = np.sort(np.concatenate([frames, frames[::4]]))
    ids = [NAMES[3 if n and flags[n - 1] == flags[n] else 2] for n in range(len(flags))]
    outliers = Outliers(flags, ids, flags * 1.0, flags * 1.0, -5.0 - (flags == 1))
    moments = np.datetime64("2026-01-31T00:00:00") + frames
    times = [f"{moment}+01:00" for moment in moments]
    block = FrameBlock(
        times, frames, statuses, frames / 2, frames, frames, frames, points, outliers
    )
    with FrameFiles(folder, sketch["labels"], sketch["phases"], record_every) as files:
        files.write(block)
    return folder


def page_of(folder):
    write_report(folder)
    return Page(folder)


@pytest.mark.parametrize("kind", ["launched", "named_buses"])
def test_it_shows_voltages_statuses_and_flagged_meters(run_folder, tmp_path, kind):
    page = page_of(tracked(run_folder(kind), tmp_path / "run", 5))
    assert "cut off or is still going, after 5 frames" in page.texts["verdict"]
    assert "3converged1partial1not converged" in page.texts["headline"]
    lowest = page.trace("voltages", "lowest")
    assert lowest["y"] == [1, 0.98, 0.96, None, 0.92]
    assert lowest["x"][1] == "2026-01-31T00:00:01"
    assert page.figures["buses"]["data"][0]["z"][0] == [1, 1, None, None, 1]
    assert page.trace("frames", "partial")["x"] == ["2026-01-31T00:00:02"]
    assert page.trace("frames", "flagged readings")["y"] == [2, 1, 1, 1, 2]
    assert [row[:4] for row in page.rows[1:]] == [
        [NAMES[2], "5", "100.0%", "-6.0"],
        [NAMES[3], "2", "40.0%", "-5.0"],
    ]
    assert "img" not in page.tags


def test_a_long_run_is_sampled_but_its_statuses_are_all_counted(run_folder, tmp_path, monkeypatch):
    for name, limit in {
        "MAX_BINS": 30,
        "MAX_FRAMES_READ": 40,
        "MAX_OUTLIER_PIECES": 9,
    }.items():
        monkeypatch.setattr(history, name, limit)
    monkeypatch.setattr(rows, "PIECE_BYTES", 1000)
    monkeypatch.setattr(history, "PIECE_BYTES", 1000)
    page = page_of(tracked(run_folder("named_buses"), tmp_path / "run", 3000))
    assert "2,998converged1partial1not converged" in page.texts["headline"]
    assert page.trace("voltages", "lowest")["y"] == pytest.approx(np.linspace(1, 0.9, 40), abs=0.01)
    assert page.trace("frames", "missing readings")["y"] == list(np.arange(30) * 100 + 49.5)
    assert page.trace("frames", "not_converged")["customdata"] == [1]
    assert [float(row[2][:-1]) for row in page.rows[1:]] == pytest.approx([100, 25], abs=5)
    assert "judged from an even" in page.texts["suspects"]


def test_files_that_a_power_cut_left_short_still_give_a_report(run_folder, tmp_path):
    folder = tracked(run_folder("launched"), tmp_path / "run", 6)
    for name, lost in {"frames": 9, "estimates": 150, "outliers": 9}.items():
        path = folder / f"{name}.csv"
        path.write_bytes(path.read_bytes()[:-lost])
    page = page_of(folder)
    assert "after 5 frames" in page.texts["verdict"]
    assert len(page.trace("voltages", "lowest")["y"]) == 5


def test_a_run_with_no_frame_yet_has_a_page(run_folder, tmp_path):
    page = page_of(tracked(run_folder("launched"), tmp_path / "run", 0))
    assert "after 0 frames" in page.texts["verdict"]
    assert not page.figures


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("frames", "partial", "so-so"),
        ("frames", ",partial", ""),
        ("estimates", "0.98,0.0\n", "x,0\n"),
    ],
)
def test_a_damaged_file_is_named(run_folder, tmp_path, name, old, new):
    path = tracked(run_folder("launched"), tmp_path / "run", 5) / f"{name}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"{name}\.csv: is damaged"):
        write_report(path.parent)
