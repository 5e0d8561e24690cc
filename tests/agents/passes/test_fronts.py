import numpy as np
import pytest

from agents.numerics.covariance import Covariance
from agents.numerics.qr import Interior, factorise, substitute


@pytest.mark.parametrize(("size", "kept_count"), [(6, 0), (6, 6), (40, 8), (300, 0), (300, 26)])
@pytest.mark.parametrize("matrices", [1, 3])
def test_steps_and_variances_are_those_of_a_dense_solve(size, kept_count, matrices):
    rng = np.random.default_rng(size + kept_count)
    touches = np.vstack([np.eye(size, dtype=bool), np.zeros((size, size), bool)])
    for row in touches[size:]:
        row[(rng.integers(size) + rng.integers(0, 12, 3)) % size] = True
    jacobians = touches * rng.uniform(0.5, 2, (matrices, *touches.shape))
    right, pattern = rng.normal(size=(3, 2 * size)), np.nonzero(touches)
    pairs = rng.choice(size // 2, kept_count // 2, replace=False)
    kept = (2 * pairs[:, None] + [0, 1]).ravel()
    interior = Interior(pattern, 2 * size, kept, np.arange(size) // 2 * 2)
    fronts, factors, step = interior.topped(kept, kept[:0], []), [], np.zeros((3, size))
    entries = jacobians[:, *pattern]

    factorise(fronts, factors, entries, right, 1e-9)
    substitute(fronts, factors, step)
    covariance = Covariance(fronts, factors, np.zeros((1, 0, 0)))
    leverages, variances, covariances = covariance.figures(entries, 2 * size, size)

    inverses = np.linalg.pinv(jacobians)
    sigmas = inverses @ inverses.swapaxes(1, 2)
    assert step == pytest.approx((inverses @ right[:, :, None])[:, :, 0], abs=1e-9)
    assert leverages == pytest.approx(np.einsum("fij,fji->fi", jacobians, inverses), abs=1e-9)
    assert variances == pytest.approx(np.einsum("fii->fi", sigmas), abs=1e-9)
    assert covariances[:, ::2] == pytest.approx(sigmas.diagonal(1, 1, 2)[:, ::2], abs=1e-9)


@pytest.mark.parametrize(("size", "kept_count"), [(5, 0), (5, 5), (40, 7), (300, 0), (300, 25)])
@pytest.mark.parametrize("rows_per_variable", [0, 0.5, 2])
def test_the_triangle_on_shared_variables_gives_the_dense_fit(size, kept_count, rows_per_variable):
    rng = np.random.default_rng(size + kept_count)
    matrix = np.zeros((int(rows_per_variable * size), size))
    for row in matrix:
        row[(rng.integers(size) + rng.integers(0, 12, 3)) % size] = rng.normal(size=3)
    matrix = np.vstack([matrix, 0.1 * np.eye(size)])
    right, pattern = rng.normal(size=len(matrix)), np.nonzero(matrix)
    kept = np.sort(rng.choice(size, kept_count, replace=False))
    fronts = Interior(pattern, len(matrix), kept, np.arange(size)).topped(kept[:0], kept, [])
    factors, step = [], np.zeros((1, size))

    factorise(fronts, factors, matrix[pattern][None], right[None], 1e-9)
    transposed, c = factors[-1].past(len(fronts[-1].pivots))
    step[0, kept] = np.linalg.solve(transposed[0].T, c[0])
    substitute(fronts, factors, step)

    assert step[0] == pytest.approx(np.linalg.lstsq(matrix, right)[0], abs=1e-9)
