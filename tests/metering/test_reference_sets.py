"""The built-in feeder, and the costs that an independent solver found on the reference sets."""

import numpy as np
import pytest

from launcher.files.errors import InputError
from launcher.job.central import WholeCost, solve_centrally
from launcher.job.settings import Settings
from launcher.problems.loading.problems import load_problem
from tests.metering.small_case import load, run
from tests.support import REFERENCE, distance_from, read_csv, reference_problem


@pytest.mark.parametrize(
    ("reference", "cost", "value"),
    [
        ("ieee123-pmu", "wls", 608.465799),
        ("ieee123-pmu", "l1", 668.554107),
        ("case118-pmu", "wls", 544.023215),
        ("case118-pmu", "l1", 697.019998),
        ("case300-pmu", "wls", 2431.758009),
        ("case300-pmu", "l1", 1867.365070),
        ("case118-scada", "wls", 96.069438),
        ("case118-scada", "l1", 415.463856),
        ("case33bw-scada", "wls", 20.282167),
        ("case33bw-scada", "l1", 112.359762),
    ],
)
def test_the_optimum_and_its_cost(reference, cost, value):
    problem, settings = reference_problem(reference), Settings(cost=cost)
    x = solve_centrally(problem, settings)
    assert WholeCost(problem, settings).value(x) == pytest.approx(value, abs=1e-6)
    assert distance_from(problem.subject.estimate(x), reference, f"optimum-{cost}") < 1e-8


def test_only_a_built_in_or_synthetic_problem_has_a_truth():
    rows = read_csv(REFERENCE / "ieee123-pmu" / "truth.csv")
    truth = np.array([[float(row["v_re"]), float(row["v_im"])] for row in rows])
    assert reference_problem("ieee123-pmu").subject.truth == pytest.approx(truth, abs=1e-10)
    assert reference_problem("case118-pmu").subject.truth is None


def test_the_feeder_has_its_own_areas_and_a_known_bus():
    problem = load_problem("ieee123", None, None, 0)
    table = problem.subject.estimate(problem.start + 0.1)
    assert problem.built_in
    assert "synthetic" in problem.notes[0]
    assert (sorted(problem.parts), len(problem.start)) == (list(range(1, 14)), 244)
    assert [table[name][0] for name in ("bus", "area", "v_re", "v_im")] == ["149", 1, 1, 0]
    assert (load_problem("ieee123", None, 13, 5).owners == problem.owners).all()
    assert len(load_problem("ieee123", None, 122, 0).parts) == 122
    with pytest.raises(InputError, match="more areas than buses"):
        load_problem("ieee123", None, 123, 0)


@pytest.mark.parametrize("extra", [["v_re", 149, 1.002, 0.001], ["vm", 149, 1.002, 0.001]])
def test_a_meter_at_the_known_bus_is_judged_and_moves_nothing(tmp_path, extra):
    rows = [list(row.values()) for row in read_csv(REFERENCE / "ieee123-pmu" / "measurements.csv")]
    result = run(load(tmp_path, "ieee123", [*rows, extra], None))
    assert result.converged
    assert distance_from(result.estimate, "ieee123-pmu", "optimum-l1") < 1e-7
    assert result.residuals["residual"][-1] == pytest.approx(-2)
