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
