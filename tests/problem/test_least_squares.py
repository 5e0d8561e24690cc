"""The QR on a whole model, against dense algebra."""

import numpy as np
import pytest

from launcher.problems.compiler.observability import jacobian_at
from launcher.problems.least_squares import LeastSquares
from tests.support import reference_problem


def test_fits_and_covariances_leave_out_the_rows_that_are_not_used():
    problem, random = reference_problem("case118-pmu"), np.random.default_rng(0)
    model = problem.subject.formulation.model
    used = np.arange(model.count) % 17 > 0
    matrix = jacobian_at(model, problem.start).toarray() * used[:, None]
    inverse = np.linalg.pinv(matrix)
    rights, rows = random.normal(size=(model.count, 3)), random.normal(size=(model.size, 2))
    solver = LeastSquares(model, problem.keys)
    assert solver.linearise(problem.start, used) == pytest.approx(
        model.residuals(problem.start) * used
    )
    moves, effects = solver.spread(rows)
    assert moves == pytest.approx(inverse @ inverse.T @ rows, abs=1e-12)
    assert effects == pytest.approx(inverse.T @ rows, abs=1e-10)
    steps, left = solver.fit(rights)
    assert steps == pytest.approx(inverse @ rights, abs=1e-10)
    assert left == pytest.approx(rights - matrix @ steps, abs=1e-10)
