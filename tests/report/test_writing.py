"""When the report is written, and what becomes of a folder that is unfinished or damaged."""

import json
import random
import re
import subprocess
import sys

import pytest

import rbj
from launcher.outputs.report import write_report
from tests.report.pages import Page
from tests.support import PATIENCE_S, command, launched, until

SMALL = ("--topology", "ieee123", "--areas", "2")
# The command line, with a report that says when it is asked for, and then fails.
FAILING = """
import os, launcher.outputs.report, launcher.cli.main
def fail(folder):
    os.write(1, b"the report begins")
    raise MemoryError
launcher.outputs.report.write_report = fail
launcher.cli.main.tools()
"""


@pytest.mark.parametrize("program", [("rbj-launch",), ("rbj", "simulate")])
def test_a_command_writes_the_report_unless_told_not_to(program, tmp_path):
    assert command(*program, *SMALL, "--out", tmp_path / "a").returncode == 0
    assert command(*program, *SMALL, "--out", tmp_path / "b", "--no-report").returncode == 0
    assert not (tmp_path / "b" / "report.html").exists()
    written = (report := tmp_path / "a" / "report.html").read_bytes()
    report.unlink()
    again = command("rbj", "report", tmp_path / "a")
    assert (again.returncode, again.stdout) == (0, f"{report}\n")
    assert report.read_bytes() == written


@pytest.mark.parametrize(("rounds", "status"), [("1000", 0), ("1", 1)])
def test_the_summary_comes_first_and_a_failed_report_keeps_the_status(rounds, status, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", FAILING, "simulate", *SMALL, "--rounds", rounds, "--out", tmp_path],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == status
    assert re.search(
        rf"{re.escape(str(tmp_path))}\n(warning: .*\n)*the report begins\Z", done.stdout
    )
    assert done.stderr.endswith("warning: no report was written: MemoryError\n")


async def test_python_writes_the_report_unless_told_not_to(tmp_path):
    problem = rbj.sensor_network(20, areas=2)
    rbj.simulate(problem, out=tmp_path / "a", report=False)
    rbj.launch(problem, out=tmp_path / "b", report=False)
    await rbj.launch_async(problem, out=tmp_path / "c", report=False)
    await rbj.launch_async(problem, out=tmp_path / "d")
    assert [path.parent.name for path in tmp_path.glob("*/report.html")] == ["d"]


def test_python_keeps_its_result_when_the_report_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("launcher.outputs.report.page.find_spec", lambda name: None)
    with pytest.warns(RuntimeWarning, match="no report was written: the report needs plotly"):
        assert rbj.simulate(rbj.sensor_network(20), out=tmp_path).converged


async def test_a_launcher_that_was_killed_still_gets_a_report(tmp_path):
    async with launched(tmp_path, *SMALL, "--loss", 1) as run:
        await until(lambda: len({sample["id"] for sample in run.telemetry()}) == 2)
        run.process.kill()
        await run.process.wait()
    assert command("rbj", "report", tmp_path).returncode == 0
    page = Page(tmp_path)
    assert page.texts["verdict"].startswith("Unfinished:")
    assert list(page.figures) == ["diagram", "convergence", "traffic"]


def test_the_set_up_alone_gives_the_grid(copy):
    for path in copy.iterdir():
        if path.name != "setup.json":
            path.unlink()
    write_report(copy)
    assert list(Page(copy).figures) == ["diagram"]


def swap(old, new):
    return lambda text: text.replace(old, new, 1)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("setup.json", swap('"format":1', '"format":2'), ": has format 2, and this version"),
        ("setup.json", lambda text: text[:500], ": is damaged"),
        ("setup.json", swap('"edges":[', '"edges":[[0,123],'), ": is damaged: an edge"),
        ("setup.json", swap('"labels":[', '"labels":["a",'), ": is damaged: the lists"),
        ("setup.json", swap('"links":[', '"links":[[1,99],'), ": is damaged: it does not name"),
        ("result.json", swap('"format": 1', '"format": 7'), ": has format 7"),
        ("result.json", swap('"converged"', '"<b>"'), ": is damaged"),
        ("telemetry.jsonl", swap("\n", "\n{\n"), ", line 2: is damaged"),
        ("telemetry.jsonl", swap('"format":1', '"format":2'), ", line 1: has format 2"),
        ("estimate.csv", lambda text: "", ", line 1: is damaged: it has no column"),
        ("estimate.csv", lambda text: text + "1,2,3,4,5,6\n", ": is damaged: it has 124 rows"),
        ("residuals.csv", swap("false", "false,"), r", line \d+: is damaged: 9 cells"),
        ("cost.csv", swap("\n1,", "\n1,x"), ", line 3: is damaged: cost"),
    ],
)
def test_a_damaged_file_is_refused_and_the_old_report_is_kept(copy, name, damage, message):
    (copy / name).write_text(damage((copy / name).read_text()))
    (copy / "report.html").write_text("old")
    with pytest.raises(rbj.InputError, match=name + message):
        write_report(copy)
    assert (copy / "report.html").read_text() == "old"


@pytest.mark.parametrize(("name", "cause"), [("none", "no such folder"), ("", "not a run folder")])
def test_what_is_no_run_folder_gets_one_message(tmp_path, name, cause):
    done = command("rbj", "report", tmp_path / name)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert cause in done.stderr


@pytest.mark.filterwarnings("error")
def test_any_wrong_value_gives_a_report_or_a_refusal(copy):
    choose, refusals = random.Random(0).choice, 0
    for _ in range(150):
        path = copy / choose(["setup.json", "result.json"])
        whole = path.read_text()
        parent = record = json.loads(whole)
        while True:
            key = choose(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not (isinstance(parent[key], dict | list) and parent[key] and choose(range(5))):
                break
            parent = parent[key]
        parent[key] = choose([None, 0, -1, 1e308, 10**30, "x", [], {}])
        path.write_text(json.dumps(record))
        try:
            write_report(copy)
        except rbj.InputError:
            refusals += 1
        path.write_text(whole)
    assert 0 < refusals < 150
