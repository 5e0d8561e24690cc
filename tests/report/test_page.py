"""The report says what the run's other files say."""

import json
import shlex

import numpy as np
import pytest

import rbj
from launcher.outputs.report import write_report
from tests.report.pages import FIGURES_OF, Page
from tests.support import CASES, command, read_csv, read_json


@pytest.mark.parametrize(("kind", "figures"), FIGURES_OF.items())
def test_each_kind_of_run_has_its_figures(run_folder, kind, figures):
    assert list(Page(run_folder(kind)).figures) == figures


@pytest.mark.parametrize("status", ["converged", "degraded", "diverged"])
def test_the_verdict_is_the_results_and_only_a_converged_run_names_suspects(run_folder, status):
    page, result = Page(run_folder(status)), read_json(run_folder(status) / "result.json")
    assert page.texts["verdict"] == f"{status.title()}: {result['reason']}."
    assert bool(page.suspects) == ("suspect" in page.texts["headline"]) == (status == "converged")


def test_the_suspects_are_the_flagged_rows_worst_first_and_ringed_on_the_grid(run_folder):
    folder = run_folder("converged")
    flagged = [row for row in read_csv(folder / "residuals.csv") if row["outlier"] == "true"]
    flagged.sort(key=lambda row: -abs(float(row["residual"])))
    page = Page(folder)
    assert [(r["bus"], r["type"]) for r in page.suspects] == [
        (r["bus"], r["type"]) for r in flagged
    ]
    buses, rings = page.trace("diagram", ""), page.trace("diagram", "suspect meter")
    at = dict(zip(zip(buses["x"], buses["y"], strict=True), buses["hovertext"], strict=True))
    ringed = {at[spot].split("</b>")[0] for spot in zip(rings["x"], rings["y"], strict=True)}
    assert ringed == {f"<b>bus {row['bus']}" for row in flagged}


def test_the_feeder_has_a_colour_for_each_area_and_twelve_tie_lines(run_folder):
    page = Page(run_folder("converged"))
    areas = [row["area"] for row in read_csv(run_folder("converged") / "estimate.csv")]
    colours = page.trace("diagram", "")["marker"]["color"]
    assert len(set(colours)) == len(set(zip(areas, colours, strict=True))) == 13
    shapes = page.figures["diagram"]["layout"]["shapes"]
    assert sum(shape["path"].count("M") for shape in shapes) == 122
    assert [shape["path"].count("M") for shape in shapes if "dash" in shape["line"]] == [12]


def test_the_profile_shows_the_estimate_the_truth_and_each_voltage_reading(run_folder):
    folder = run_folder("converged")
    page, rows = Page(folder), read_csv(folder / "estimate.csv")
    estimate = page.trace("profile", "estimate")
    assert estimate["y"] == pytest.approx([float(row["vm"]) for row in rows], abs=1e-6)
    truth = np.hypot(*np.transpose(read_json(folder / "setup.json")["sketch"]["truth"]))
    assert page.trace("profile", "truth")["y"] == pytest.approx(truth, abs=1e-6)
    values = {(r["bus"], r["type"]): float(r["value"]) for r in read_csv(folder / "residuals.csv")}
    buses = dict(zip(estimate["x"], (row["bus"] for row in rows), strict=True))
    measured = page.trace("profile", "measured")
    assert len(measured["x"]) + len(page.trace("profile", "suspect")["x"]) == 122
    wanted = [np.hypot(values[buses[x], "v_re"], values[buses[x], "v_im"]) for x in measured["x"]]
    assert measured["y"] == pytest.approx(wanted, abs=1e-6)


def test_the_phases_of_a_bus_share_one_point(copy):
    setup = read_json(copy / "setup.json")
    setup["sketch"] |= {"labels": [str(row // 3) for row in range(123)], "phases": [*"abc"] * 41}
    (copy / "setup.json").write_text(json.dumps(setup))
    write_report(copy)
    page = Page(copy)
    texts = page.trace("diagram", "")["hovertext"]
    assert len(texts) == 41
    assert [line[:2] for line in texts[5].split("<br>")[1:]] == ["a:", "b:", "c:"]
    assert page.trace("profile", "estimate, phase c")["y"] == pytest.approx(
        [float(row["vm"]) for row in read_csv(copy / "estimate.csv")[2::3]], abs=1e-6
    )


def test_faults_are_marked_when_they_happened_and_unplayed_ones_are_not(run_folder):
    page = Page(run_folder("troubled"))
    crash, restart = page.trace("convergence", "crash"), page.trace("convergence", "restart")
    assert (crash["x"], crash["text"], restart["text"]) == ([0.1], ["area 3"], ["area 3"])
    assert 0.1 < restart["x"][0] < 0.2
    (band,) = page.figures["convergence"]["layout"]["shapes"]
    assert band["label"]["text"] == "partition of areas 5, 6"
    assert (band["x0"], band["x1"]) == pytest.approx((0.2, 0.3))


def test_a_crash_that_nobody_scheduled_is_marked(copy):
    path = copy / "telemetry.jsonl"
    samples = [json.loads(line) for line in path.read_text().splitlines()]
    for sample in samples:
        sample["incarnation"] = int(sample["id"] == 7 and sample["time_s"] > 0.055)
    path.write_text("".join(json.dumps(sample) + "\n" for sample in samples))
    write_report(copy)
    marks = [Page(copy).trace("convergence", name) for name in ("crash", "restart")]
    assert [(mark["text"], mark["x"]) for mark in marks] == [
        (["area 7"], [0.05]),
        (["area 7"], [0.06]),
    ]


@pytest.mark.parametrize(("kind", "slack"), [("troubled", 1e-6), ("killed", 0.1)])
def test_each_link_shows_its_loss_and_traffic_over_all_lives(run_folder, kind, slack):
    """A killed run has only its telemetry, which may lack the last round."""
    links = read_json(run_folder("troubled") / "result.json")["links"]
    links = {f"{link['sender']}→{link['receiver']}": link for link in links}
    page = Page(run_folder(kind))
    shown = [links.pop(name) for name in page.figures["traffic"]["layout"]["xaxis"]["ticktext"]]
    assert not links
    losses = [link["dropped"] / (link["dropped"] + link["received"]) for link in shown]
    assert page.trace("traffic", "loss")["y"] == pytest.approx(losses, rel=slack)
    sizes_kb = [link["received_bytes"] / 1000 for link in shown]
    assert page.trace("traffic", "traffic")["y"] == pytest.approx(sizes_kb, rel=slack)


def test_the_command_repeats_the_run(tmp_path):
    (faults := tmp_path / "it's $a; b.toml").write_text("[[link]]\nfrom = 1\nloss = 0.5\n")
    first = command(
        *("rbj", "simulate", "--topology", CASES / "case14.m", "--areas", 3, "--preset", "paper"),
        *("--seed", 4, "--delay", 15, "--netem", faults, "--rounds", 25, "--out", tmp_path / "a"),
    )
    again = command(*shlex.split(Page(tmp_path / "a").texts["command"]), "--out", tmp_path / "b")
    assert first.returncode == again.returncode == 1
    for name in ("setup.json", "estimate.csv", "cost.csv"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_a_problem_built_in_python_is_repeated_in_python(tmp_path):
    rbj.simulate(rbj.sensor_network(20), cost="wls", loss=0, out=tmp_path / "run")
    wanted = "rbj.simulate(problem, algorithm='schur', cost='wls', loss=0, seed=0, verify=True)"
    assert Page(tmp_path / "run").texts["command"] == wanted
