import numpy as np
import pytest

from agents.numerics.elimination import Elimination


@pytest.mark.parametrize(("size", "kept_count"), [(5, 0), (5, 5), (40, 7), (300, 0), (300, 25)])
@pytest.mark.parametrize("rows_per_variable", [0, 0.5, 2])
def test_the_fronts_solve_the_same_problem_as_one_dense_matrix(size, kept_count, rows_per_variable):
    rng = np.random.default_rng(size + kept_count)
    matrix = np.zeros((int(rows_per_variable * size), size))
    for row in matrix:
        row[(rng.integers(size) + rng.integers(0, 12, 3)) % size] = rng.normal(size=3)
    right = rng.normal(size=len(matrix))
    kept = np.sort(rng.choice(size, kept_count, replace=False))
    damped = np.vstack([matrix, 0.1 * np.eye(size)])
    wanted = np.linalg.lstsq(damped, np.r_[right, np.zeros(size)])[0]

    pattern = np.nonzero(matrix)
    elimination = Elimination(pattern, len(matrix), size, kept)
    elimination.reduce(matrix[pattern], right, 0.1)
    rows, columns, places = elimination.root.leftover()
    triangle = np.zeros((kept_count, kept_count + 1))
    triangle[rows, columns] = elimination.root.buffer[places]
    step = elimination.complete(np.linalg.solve(triangle[:, :-1], triangle[:, -1]))

    assert step == pytest.approx(wanted, abs=1e-9)
