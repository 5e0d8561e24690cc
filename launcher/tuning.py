"""Constants for the paper's algorithms, from the extreme eigenvalues of D⁻¹H at the start.

H is the Hessian and D its diagonal blocks (for `rgd`, the identity). The largest eigenvalue bounds
a stable step. The least says how much error a small step can hide, which no area can see alone.
"""

from collections.abc import Callable

import msgspec
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Floats
from agents.costs import ResidualCost
from agents.task import Method
from launcher.central import WholeCost
from launcher.problem import Problem
from launcher.settings import Settings

# Shares of 1/λmax. Without delay anything below 2 is stable; stale packets take the rest.
ASYNCHRONOUS_STEP = 1.0
SYNCHRONOUS_STEP = 1.6
# The curvature at the optimum is not that at the start.
GAIN_MARGIN = 10.0
HOPELESS_GAIN = 1e18
LEAST_LEAD, MOST_LEAD = 3, 1000
POWER_ITERATIONS = 60


def tune(method: Method, problem: Problem, settings: Settings) -> Method:
    whole = WholeCost(problem, settings)
    least, most = _extreme_eigenvalues(whole, problem, method.algorithm == "rgd")
    share = SYNCHRONOUS_STEP if method.algorithm == "sync" else ASYNCHRONOUS_STEP
    safe_step = share / most
    if method.curvature == "exact" and method.algorithm != "rgd":
        safe_step *= _least_flattening(whole, problem.start)
    step = safe_step if settings.step == "auto" else float(settings.step)
    return msgspec.structs.replace(
        method,
        step=step,
        lead=round(min(max(1 / (step * most), LEAST_LEAD), MOST_LEAD)),
        gain=min(GAIN_MARGIN / least, HOPELESS_GAIN),
    )


def _extreme_eigenvalues(whole: WholeCost, problem: Problem, plain: bool) -> tuple[float, float]:
    matrix, _ = whole.rows(problem.start, warming=True)
    hessian = (matrix.T @ matrix).tocoo()
    hessian = (hessian + 1e-15 * hessian.max() * sparse.eye_array(whole.size)).tocoo()
    if plain:
        robust = any(isinstance(cost, ResidualCost) for _, cost in whole.terms)
        steepest = float(whole.penalty.majorant(np.zeros(1))[0]) if robust else 1.0
        blocks = sparse.eye_array(whole.size, format="csc") / steepest
    else:
        inside = problem.owners[hessian.row] == problem.owners[hessian.col]
        blocks = sparse.csc_array((hessian.data * inside, hessian.coords), hessian.shape)
        blocks.eliminate_zeros()
    by_blocks, by_hessian = splu(blocks), splu(hessian.tocsc())
    most = _growth(lambda v: by_blocks.solve(np.asarray(hessian @ v)), whole.size)
    return 1 / _growth(lambda v: by_hessian.solve(np.asarray(blocks @ v)), whole.size), most


def _growth(apply: Callable[[Floats], Floats], size: int) -> float:
    """The largest eigenvalue of a map, by power iteration."""
    vector = np.random.default_rng(0).normal(size=size)
    for _ in range(POWER_ITERATIONS):
        vector = apply(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def _least_flattening(whole: WholeCost, x: Floats) -> float:
    """Exact curvature can be this much flatter than the majorant, so steps must be as much less."""
    least = 1.0
    for columns, cost in whole.terms:
        if isinstance(cost, ResidualCost):
            r = cost.model.residuals(x[columns])
            slopes = r * cost.penalty.majorant(r)
            least = cost.penalty.flattening(slopes, slopes).min(initial=least)
    return max(float(least), 1e-9)
