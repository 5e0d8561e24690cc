"""A sweep's folder: what it resumes, what it refuses, and what it holds in the end."""

import shutil

import pytest

from launcher.files.errors import InputError
from launcher.lab.sweep.experiments import ProblemSource, grid_plan
from launcher.lab.sweep.journal import open_journal
from launcher.lab.sweep.paper import Scale, paper_plan
from launcher.lab.sweep.results import write_results
from launcher.lab.sweep.trial import play
from tests.support import REFERENCE, read_csv


def plan_of(runs=2, loss=0.3):
    return grid_plan(
        ProblemSource("sensors", survey=(12, 4)), {"loss": [loss]}, {}, runs, 5, seed=0
    )


def fill(folder, plan):
    with open_journal(folder, plan) as journal:
        for place, seed in plan.trials():
            if (place, seed) not in journal.records:
                journal.add(play(place, plan.points()[place], seed))
    return journal


def test_a_cut_last_line_costs_only_its_own_run(tmp_path):
    whole = fill(tmp_path, plan_of()).records
    path = tmp_path / "runs.jsonl"
    path.write_bytes(path.read_bytes()[:-20])
    with open_journal(tmp_path, plan_of()) as journal:
        assert list(journal.records) == [(0, 0)]
    fill(tmp_path, plan_of())
    assert fill(tmp_path, plan_of()).records[0, 1].costs == whole[0, 1].costs
    assert len(path.read_text().splitlines()) == 2


def test_a_damaged_line_is_named(tmp_path):
    fill(tmp_path, plan_of())
    path = tmp_path / "runs.jsonl"
    path.write_text("{}\n" + path.read_text())
    with pytest.raises(InputError, match=r"runs\.jsonl, line 1"):
        fill(tmp_path, plan_of())


@pytest.mark.parametrize(
    ("other", "cause"),
    [({"loss": 0.5}, "loss is 0.3 there and 0.5 here"), ({"runs": 3}, "runs is 2 there and 3")],
)
def test_other_settings_are_refused_and_nothing_is_touched(tmp_path, other, cause):
    fill(tmp_path, plan_of())
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=cause):
        fill(tmp_path, plan_of(**other))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_changed_measurements_are_refused(tmp_path):
    path = shutil.copy(REFERENCE / "ieee123-pmu" / "measurements.csv", tmp_path / "meters.csv")

    def plan():
        return grid_plan(ProblemSource("ieee123", str(path)), {}, {}, 1, 1, 0)

    fill(tmp_path / "out", plan())
    path.write_text(path.read_text().rstrip().rpartition("\n")[0])
    with pytest.raises(InputError, match="an input file has changed"):
        fill(tmp_path / "out", plan())


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("notes.txt", "mine", "not empty"),
        ("sweep.json", "[", "not a sweep's manifest"),
        ("sweep.json", '{"format": 2, "version": "9", "plan": 0}', "has format 2"),
    ],
)
def test_a_folder_that_is_not_this_sweeps_is_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        fill(tmp_path, plan_of())
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_two_sweeps_cannot_share_a_folder(tmp_path):
    with open_journal(tmp_path, plan_of()), pytest.raises(InputError, match="another sweep"):
        fill(tmp_path, plan_of())


def test_the_paper_preset_writes_a_table_and_a_figure_for_each_experiment(tmp_path):
    plan = paper_plan(Scale(runs=1, rounds=8, search_losses=(0.3,), halvings=1), seed=0)
    _, figures = write_results(plan, fill(tmp_path, plan), tmp_path)
    names = ["areas", "step", "loss", "algorithms", "stability"]
    assert [path.stem for path in figures] == names
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in figures)
    last = {row["areas"]: float(row["mean"]) for row in read_csv(tmp_path / "areas.csv")}
    assert last["1"] < last["4"] < last["13"] < 1
    sent = {
        row["algorithm"]: row["bytes_to_converge"] for row in read_csv(tmp_path / "summary.csv")
    }
    assert int(sent["rwls"]) < int(sent["rbj"])
    assert {row["step_is_stable"] for row in read_csv(tmp_path / "stability.csv")} == {"true"}
