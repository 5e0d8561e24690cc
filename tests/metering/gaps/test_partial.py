"""`--partial`: what the meters determine is estimated, and the rest is marked."""

import random

import numpy as np
import pytest

import rbj
from launcher.deploy.plan import job_of, read_plan
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.meters.meter_table import locate, read_meters
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from tests.metering.small_case import PHASORS, at, error, exact, load, write_case, write_meters
from tests.metering.trust import dense
from tests.support import REFERENCE, ROOT, command, read_csv, read_json, topology

RING_ALONE = [*at([1, 2]), ("vm", 3)]
SPUR_ALONE = [("vm", 4), ("vm", 5), ("p", 4, 5), ("q", 4, 5)]


@pytest.mark.parametrize("options", [{}, {"exchange": "free"}, {"reject_outliers": True}])
@pytest.mark.parametrize("places", [RING_ALONE, at([1, 2], PHASORS)], ids=["scada", "phasors"])
def test_unobserved_buses_are_marked_and_the_rest_is_exact(tmp_path, places, options):
    case = write_case(tmp_path)
    problem = load(tmp_path, case, exact(case, places), areas=3, partial=True)
    result = rbj.simulate(problem, verify=True, **options)
    assert result.estimate["status"] == ["estimated"] * 3 + ["unobserved"] * 2
    assert result.estimate["vm"][3:] == result.uncertainty["vm_sigma"][3:] == [None, None]
    assert [flow is None for flow in result.branches["p"]] == [False] * 6 + [True] * 4
    assert result.islands == [["1", "2", "3"]]
    assert error(result, case) < 1e-8 and result.distance < 1e-8


def test_the_determined_part_is_the_optimum_over_all_the_readings():
    grid = load_grid(topology("case118"))
    readings = synthesise(grid, 0)[0]
    whole = grid_problem(grid, readings, 1, 0)
    kept = np.random.default_rng(0).random(len(readings)) < 0.55
    residuals, matrix = dense.jacobian(whole.subject.formulation.model, whole.start)
    optimum = whole.start - np.linalg.lstsq(matrix[kept], residuals[kept], rcond=1e-12)[0]
    inverse = np.linalg.pinv(matrix[kept], 1e-12)
    is_free = np.abs(inverse @ matrix[kept] - np.eye(len(optimum))).max(axis=1) > 1e-6
    is_weak = np.linalg.norm(inverse, axis=1) > 1
    unobserved = (is_free | is_weak).reshape(-1, 2).any(axis=1)
    assert (is_weak & ~is_free).any()
    result = rbj.simulate(grid_problem(grid, readings.take(kept), 6, 0, partial=True), cost="wls")
    assert list(np.isnan(result.points[:, 0])) == list(unobserved) and 5 < unobserved.sum() < 100
    assert result.points[~unobserved] == pytest.approx(
        optimum.reshape(-1, 2)[~unobserved], abs=1e-7
    )


def test_an_island_with_no_angle_reference_has_its_own_file_and_flows(tmp_path):
    case = write_case(tmp_path)
    rows = exact(case, RING_ALONE + SPUR_ALONE)
    result = rbj.simulate(load(tmp_path, case, rows, partial=True), out=tmp_path / "run")
    assert read_json(tmp_path / "run/result.json")["islands"] == [["1", "2", "3"], ["4", "5"]]
    assert result.estimate["status"][3:] == ["unobserved"] * 2
    last, state = read_csv(tmp_path / "run/islands.csv")[-1], load_grid(case).state
    assert (last["bus"], last["island"], last["anchored"]) == ("5", "2", "false")
    assert float(last["va"]) == pytest.approx(np.angle(state[4] / state[3], deg=True))
    assert result.branches["p"][6:9] == [None, None, pytest.approx(rows[-2][2])]


def test_another_bus_stands_in_for_a_reference_that_no_meter_reaches(tmp_path):
    case = write_case(tmp_path)
    problem = load(tmp_path, case, exact(case, SPUR_ALONE), partial=True)
    assert any("angles are counted from bus" in note for note in problem.notes)
    assert rbj.simulate(problem).estimate["vm"][3:] == pytest.approx(abs(load_grid(case).state[3:]))


def test_a_reading_that_says_nothing_of_the_rest_is_named_as_unused(tmp_path):
    case = write_case(tmp_path)
    problem = load(tmp_path, case, exact(case, [*RING_ALONE, ("p", 4, 5)]), partial=True)
    assert any(note.startswith("Not used: line 9,") for note in problem.notes)
    result = rbj.simulate(problem)
    assert result.residuals["estimate"][-1] is result.checks["redundancy"][-1] is None


def test_voltages_that_are_determined_in_name_only_are_marked_too():
    grid = load_grid(topology("case118"))
    meters = read_meters(REFERENCE / "case118-scada/measurements.csv")[0]
    chance = random.Random(1)
    kept = {bus for bus in sorted({meter.bus for meter in meters}) if chance.random() < 0.9}
    meters = [meter for meter in meters if meter.bus in kept]
    result = rbj.simulate(grid_problem(grid, locate(grid, meters, None), 2, 0, partial=True))
    assert result.converged and 100 < result.estimate["status"].count("estimated") < 117
    assert max(sigma or 0 for sigma in result.uncertainty["va_sigma"]) < 45


def test_a_three_phase_feeder_can_lack_a_lateral():
    grid = load_grid(str(ROOT / "tests/data/opendss/village.dss"))
    readings = synthesise(grid, 0, "scada", noise=0)[0]
    problem = grid_problem(grid, readings.take(readings.terminals < 12), 2, 0, partial=True)
    result = rbj.simulate(problem)
    assert result.converged and result.error < 1e-6
    assert {"estimated", "unobserved"} <= set(result.estimate["status"])


def test_the_flag_changes_nothing_where_all_is_observed(tmp_path):
    case = write_case(tmp_path)
    problem = load(tmp_path, case, exact(case, at(range(1, 6))))
    with_it, without = rbj.simulate(problem, partial=True), rbj.simulate(problem)
    assert with_it.estimate == without.estimate and with_it.islands is None


def test_it_is_refused_where_nothing_is_determined_or_there_is_no_grid(tmp_path):
    case = write_case(tmp_path)
    with pytest.raises(rbj.InputError, match="determine no voltage at all"):
        load(tmp_path, case, exact(case, [("p", 4, 5)]), partial=True)
    with pytest.raises(rbj.InputError, match="--partial applies to grids"):
        rbj.simulate(rbj.sensor_network(20), partial=True)


def test_a_plan_keeps_both_flags(tmp_path):
    case = write_case(tmp_path)
    meters = write_meters(tmp_path, exact(case, RING_ALONE))
    flags = ["--topology", case, "--measurements", meters, "--partial", "--pseudo", 0.2]
    assert command("rbj", "plan", *flags, "--out", tmp_path / "plan").returncode == 0
    problem = job_of(read_plan(tmp_path / "plan")).problem
    assert (problem.origin["partial"], problem.origin["pseudo"]) == (True, 0.2)
    assert problem.subject.pseudo == 4
