"""Constants for the paper's algorithms, from the extreme eigenvalues of D⁻¹H at the start.

H is the Hessian and D its diagonal blocks (for `rgd`, the identity). The largest eigenvalue bounds
a stable step. The least says how much error a small step can hide, which no area can see alone.
docs/paper.md sets the step chosen here against the largest that is stable.
"""

from dataclasses import replace

import msgspec
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Floats, Ints
from agents.messages.task import Method
from agents.numerics.penalties import Penalty
from launcher.files.errors import InputError
from launcher.job.central import WholeCost, WholeRows
from launcher.job.settings import Settings
from launcher.problems.parts import Part, Problem

# Shares of 1/λmax. Without delay anything below 2 is stable; stale packets take the rest.
ASYNCHRONOUS_STEP = 1.0
SYNCHRONOUS_STEP = 1.6
# Under exact curvature, the cautious step takes every residual to be as flat as the flattest.
# In units of it: the longest step, and the most that an area may travel unacknowledged. Both are
# empirical, and guard against curvature that collapses after the start.
EXACT_STEP, EXACT_TRAVEL = 20.0, 100.0
LEAST_FLATTENING = 1e-9
# The curvature at the optimum is not that at the start.
GAIN_MARGIN = 10.0
HOPELESS_GAIN = 1e18
LEAST_LEAD, MOST_LEAD = 3, 1000
POWER_ITERATIONS = 60


def tune(method: Method, problem: Problem, settings: Settings) -> Method:
    whole = WholeCost(problem, settings)
    squares = WholeRows(WholeCost(problem, replace(settings, cost="wls")))
    rows, _ = squares.at(problem.start, warming=True)
    hessian = _gram(rows)
    plain = method.algorithm == "rgd"
    blocks = _identity(whole) if plain else _within_areas(hessian, problem.owners, problem)
    least, most = 1 / _largest_ratio(blocks, hessian), _largest_ratio(hessian, blocks)
    share = SYNCHRONOUS_STEP if method.algorithm == "sync" else ASYNCHRONOUS_STEP
    step, travel = share / most, 1 / most
    if settings.step != "auto":
        step = float(settings.step)
    elif method.curvature == "exact" and not plain:
        step, travel = _under_exact_curvature(whole, rows, problem, travel)
        step *= share
    return msgspec.structs.replace(
        method,
        step=step,
        lead=round(min(max(travel / step, LEAST_LEAD), MOST_LEAD)),
        gain=min(GAIN_MARGIN / least, HOPELESS_GAIN),
    )


def _under_exact_curvature(
    whole: WholeCost, rows: sparse.csc_array, problem: Problem, full_step: float
) -> tuple[float, float]:
    """The step, and the sum of the steps that may be taken on stale packets."""
    curvatures = [_curvatures(part, whole.penalty, problem.start) for part in whole.parts]
    majorant, flattening = np.concatenate(curvatures, axis=1)
    if whole.penalty.name == "huber" and (flattening < 1).any():
        raise InputError(
            "--cost huber has no exact curvature beyond --delta, so --step auto can find no safe "
            "step; use --curvature majorant"
        )
    cautious = full_step * float(flattening.min(initial=1.0))

    def descending(matrix: sparse.csc_array) -> float:
        """The step that is sure to descend from the start."""
        above = _gram(sparse.diags_array(np.sqrt(majorant)) @ matrix)
        exact = _gram(sparse.diags_array(np.sqrt(majorant * flattening)) @ matrix)
        return 1 / _largest_ratio(above, _within_areas(exact, problem.owners, problem))

    # An area that has not yet heard a neighbour's xi steps on its own rows alone.
    row_areas = np.repeat(list(problem.parts), [each.shape[1] for each in curvatures])
    alone = _within_areas(rows, row_areas, problem)
    step = min(descending(rows), descending(alone), EXACT_STEP * cautious, full_step)
    return max(step, cautious), min(EXACT_TRAVEL * cautious, full_step)


def _curvatures(part: Part, penalty: Penalty, x: Floats) -> Floats:
    """For each row, the majorant's curvature and the share of it that exact curvature keeps."""
    if part.model.count is None:
        return np.ones((2, part.model.size))
    r = part.model.residuals(x[part.columns])
    slopes = r * (majorant := penalty.majorant(r))
    return np.array([majorant, np.maximum(penalty.flattening(slopes, slopes), LEAST_FLATTENING)])


def _gram(rows: sparse.csc_array | sparse.csr_array) -> sparse.csc_array:
    """MᵀM, kept just clear of singular."""
    gram = (rows.T @ rows).tocoo()
    return sparse.csc_array(gram + 1e-15 * (gram.max() or 1) * sparse.eye_array(rows.shape[1]))


def _identity(whole: WholeCost) -> sparse.csc_array:
    """What `rgd` has for D, scaled for the penalty where that is most curved."""
    robust = any(part.model.count is not None for part in whole.parts)
    steepest = float(whole.penalty.majorant(np.zeros(1))[0]) if robust else 1.0
    return sparse.csc_array(sparse.eye_array(whole.size) / steepest)


def _within_areas(matrix: sparse.csc_array, row_areas: Ints, problem: Problem) -> sparse.csc_array:
    """Only the entries whose row and column belong to the same area."""
    entries = matrix.tocoo()
    inside = row_areas[entries.row] == problem.owners[entries.col]
    places = entries.row[inside], entries.col[inside]
    return sparse.csc_array((entries.data[inside], places), shape=matrix.shape)


def _largest_ratio(above: sparse.csc_array, below: sparse.csc_array) -> float:
    """The largest eigenvalue of below⁻¹·above, by power iteration."""
    factors = splu(below)
    vector = np.random.default_rng(0).normal(size=above.shape[0])
    for _ in range(POWER_ITERATIONS):
        vector = factors.solve(np.asarray(above @ (vector / np.linalg.norm(vector))))
    return float(np.linalg.norm(vector))
