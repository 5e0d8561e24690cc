"""The areas' σ values, redundancies and flows, against dense algebra on the whole grid."""

import functools

import numpy as np
import pytest

import rbj
from agents.numerics.normalised_residuals import outlier_threshold
from launcher.grid.model import Meter
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_table import locate
from launcher.inputs.meters.readings import true_values
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from tests.metering.small_case import BUSES, LINES, at, bus, exact, line, load, write_case
from tests.metering.trust import dense
from tests.support import ROOT, read_csv, reference_problem

VILLAGE = str(ROOT / "tests/data/opendss/village.dss")
FOUR_WIRE = str(ROOT / "tests/data/cases/four-wire/grid.dss")
grid_of = functools.cache(load_grid)


def synthetic(topology, kind):
    return grid_problem(grid_of(topology), synthesise(grid_of(topology), 1, kind)[0], 3, 0)


def numbers(table, *names):
    return np.array([table[name] for name in names], float)


def central_sigmas(problem, x, inverse):
    """Of each row of the estimate, through finite differences of its magnitude and angle."""
    here, slopes = problem.subject.points(x) @ [1, 1j], []
    for nudge in 1e-8 * np.eye(len(x)):
        there = problem.subject.points(x + nudge) @ [1, 1j]
        slopes.append([np.abs(there) - np.abs(here), np.angle(there * here.conj(), deg=True)])
    slopes = np.transpose(slopes, (1, 2, 0)) / 1e-8
    return np.sqrt(((slopes @ inverse) * slopes).sum(axis=2))


PROBLEMS = {
    "stiff and meshed": (lambda: reference_problem("case300-pmu"), {}),
    "scada": (lambda: reference_problem("case118-scada", 12), {"cost": "wls"}),
    "rejecting": (lambda: reference_problem("case118-scada", 3), {"reject_outliers": True}),
    "free exchange": (lambda: reference_problem("case118-pmu", 4), {"exchange": "free"}),
    "three-phase phasors": (lambda: synthetic(VILLAGE, "phasor"), {}),
    "three-phase scada": (lambda: synthetic(VILLAGE, "scada"), {}),
    "with a neutral": (lambda: synthetic(FOUR_WIRE, "scada"), {}),
}


@pytest.mark.parametrize(("make", "options"), PROBLEMS.values(), ids=PROBLEMS)
def test_sigmas_and_redundancies_are_those_of_a_dense_inverse(make, options):
    problem = make()
    result, model = rbj.simulate(problem, **options), problem.subject.formulation.model
    count, flagged = len(result.residuals["outlier"]), np.zeros(model.count, bool)
    flagged[:count] = result.residuals["outlier"]
    inverse, redundancies, scores = dense.figures(model, result.x, flagged)
    sigmas = numbers(result.uncertainty, "vm_sigma", "va_sigma")
    wanted = central_sigmas(problem, result.x, inverse)
    sized = np.array(result.estimate["vm"], float) > 0.01
    assert sigmas[:, sized] == pytest.approx(wanted[:, sized], rel=1e-3, abs=1e-7)
    found, normalised, hidden = numbers(result.checks, "redundancy", "normalised", "hidden")
    assert found == pytest.approx(redundancies[:count], abs=1e-5)
    telling = found > 1e-5
    assert normalised[telling] == pytest.approx(scores[:count][telling], abs=1e-2)
    assert hidden[telling] ** 2 * found[telling] == pytest.approx(
        outlier_threshold(model.count) ** 2
    )
    assert list(np.abs(normalised) > outlier_threshold(model.count)) == list(flagged[:count])


@pytest.mark.parametrize("is_three_phase", [False, True])
def test_the_files_have_their_columns_and_rows(tmp_path, is_three_phase):
    problem = synthetic(VILLAGE if is_three_phase else write_case(tmp_path), "phasor")
    result = rbj.simulate(problem, out=tmp_path / "run", report=False)
    place = ["bus", "phase"][: 1 + is_three_phase]
    headers = {
        "uncertainty": [*place, "vm_sigma", "va_sigma"],
        "checks": ["type", *place, "to_bus", "circuit", "redundancy", "normalised", "hidden"],
        "branches": [*place, "to_bus", "circuit", "p", "q", "im"],
    }
    for name, header in headers.items():
        rows = read_csv(tmp_path / "run" / f"{name}.csv")
        assert list(rows[0]) == list(getattr(result, name)) == header
        assert [row["bus"] for row in rows] == getattr(result, name)["bus"]
    assert result.uncertainty["bus"] == list(result.estimate["bus"])
    assert result.checks["type"] == result.residuals["type"]


def test_a_run_that_did_not_converge_vouches_for_nothing(tmp_path):
    result = rbj.simulate(rbj.load("ieee123"), rounds=2, out=tmp_path, report=False)
    assert (result.uncertainty, result.checks, result.branches, result.findings) == (
        {},
        {},
        {},
        None,
    )
    assert not (tmp_path / "uncertainty.csv").exists()


def test_a_branch_carries_what_a_meter_on_it_would_read():
    grid = grid_of(VILLAGE)
    problem = grid_problem(grid, synthesise(grid, 0, noise=0)[0], 2, 0)
    table = rbj.simulate(problem).branches
    places = list(
        zip(*(table[name] for name in ("bus", "to_bus", "circuit", "phase")), strict=True)
    )
    for kind in ("p", "q", "im"):
        meters = [Meter(kind, near, 0, 1e9, *rest) for near, *rest in places]
        wanted = true_values(grid, locate(grid, meters, None), grid.state)
        assert table[kind] == pytest.approx(wanted, abs=1e-5)


def test_flows_add_up_to_the_loads_and_an_open_branch_carries_none(tmp_path):
    lines = [*LINES, line(2, 3, x=0.3), line(2, 5, status=0), line(5, 6, r=0, x=0)]
    case = write_case(tmp_path, [*BUSES, bus(6)], lines)
    table = rbj.simulate(load(tmp_path, case, exact(case, at(range(1, 6))))).branches
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    at_2 = {(row["to_bus"], row["circuit"]): row for row in rows if row["bus"] == "2"}
    assert list(at_2) == [("1", "1"), ("3", "1"), ("3", "2"), ("5", "1")]
    assert [sum(row[kind] for row in at_2.values()) for kind in "pq"] == pytest.approx([-30, -10])
    assert at_2["5", "1"]["im"] == 0
    assert [row["p"] for row in rows[-2:]] == [None, None]


def test_a_meter_that_is_one_term_of_a_sum_hides_as_much_as_the_table_says(tmp_path):
    case = write_case(tmp_path, [*BUSES, bus(6, 25, 9)], [*LINES, line(5, 6, r=0, x=0)])
    rows = exact(case, [*at(range(1, 7)), ("p", 4, 5)])
    rows[13][3] *= 3
    hidden = rbj.simulate(load(tmp_path, case, rows)).checks["hidden"]
    assert hidden[16] == pytest.approx(3 * hidden[13])
    for share, outliers in (0.97, False), (1.03, True):
        wrong = [list(row) for row in rows]
        wrong[16][2] += share * hidden[16] * rows[16][3]
        assert bool(rbj.simulate(load(tmp_path, case, wrong)).outliers) == outliers
