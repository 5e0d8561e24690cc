"""The central solver. It serves `--verify` and tests, and never feeds a run's answer."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Floats, largest
from agents.models.costs import local_cost
from agents.models.objective import CAUTIOUS_SINKING, EVERY_FRAME, ONE_FRAME, objective
from agents.numerics.penalties import Penalty
from launcher.job.settings import Settings
from launcher.problems.parts import Problem

MAX_ITERATIONS = 500
MAX_WARM_ITERATIONS = 30
MAX_PHASOR_STEP = 0.5
DONE_STEP = 1e-12
# On a stiff grid rounding keeps the steps from ever getting smaller than about this.
NOISY_STEP = 1e-8


class NoOptimumError(Exception):
    """The central solver did not settle."""


class WholeCost:
    """J(x): the sum of all the areas' costs."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        weighted = problem.unweighted() if settings.unweighted else problem
        self.penalty = Penalty(settings.cost, float(settings.nu), float(settings.delta))
        self.size = len(problem.start)
        self.parts = list(weighted.parts.values())
        self.terms = [(part.columns, local_cost(part.model, self.penalty)) for part in self.parts]

    def value(self, x: Floats) -> float:
        return sum(cost.value(x[columns]) for columns, cost in self.terms)


class WholeRows:
    """The rows of a Newton step for all the areas at once: δ minimises |M·δ − b|²."""

    def __init__(self, whole: WholeCost) -> None:
        self._costs = {
            part: objective(part.model, part.model.own_rows, whole.penalty, False, CAUTIOUS_SINKING)
            for part in whole.parts
        }

    def at(self, x: Floats, warming: bool) -> tuple[sparse.csc_array, Floats]:
        """M and b."""
        bands, rights = [], []
        for part, cost in self._costs.items():
            entries, right = cost.rows(x[None, part.columns], warming)
            rows, columns = part.model.pattern
            places = rows, part.columns[columns]
            bands.append(sparse.coo_array((entries[0], places), (right.size, len(x))))
            rights.append(right[0])
        return sparse.csc_array(sparse.vstack(bands)), np.concatenate(rights)

    def accept(self, x: Floats, step: Floats) -> bool:
        verdicts = [
            cost.advance(x[None, part.columns], step[None, part.columns], ONE_FRAME, EVERY_FRAME)
            for part, cost in self._costs.items()
        ]
        return all(verdicts)


def solve_centrally(problem: Problem, settings: Settings) -> Floats:
    """The optimum, by a damped primal-dual Newton iteration from the problem's start."""
    whole = WholeCost(problem, settings)
    rows, x = WholeRows(whole), problem.start.copy()
    if any(part.model.is_polar for part in whole.parts):
        x = _warm_up(rows, x)
    elif problem.is_linear:
        x += least_squares(*rows.at(x, warming=True))
    last_length = np.inf
    for _ in range(MAX_ITERATIONS):
        step = least_squares(*rows.at(x, warming=False))
        length = largest(step) / max(1.0, largest(x))
        if length < DONE_STEP or last_length <= length < NOISY_STEP:
            return x + step
        last_length = length
        if rows.accept(x, step):
            x = _descend(whole, x, step)
    raise NoOptimumError(f"the central solver did not settle in {MAX_ITERATIONS} iterations")


def least_squares(matrix: sparse.csc_array, right: Floats) -> Floats:
    """Solve through the augmented system, since normal equations fail on stiff grids."""
    height, width = matrix.shape
    scales = np.sqrt(matrix.multiply(matrix).sum(axis=0))
    scales[scales == 0] = 1.0
    scaled = matrix @ sparse.diags_array(1 / scales)
    # A diagonal near the least singular value keeps the system as well conditioned as the matrix.
    corner = 1e-4 * sparse.eye_array(height)
    system = sparse.block_array(
        [[corner, scaled], [scaled.T, -1e-24 * sparse.eye_array(width)]], format="csc"
    )
    try:
        factors = splu(system)
    except RuntimeError as error:
        raise NoOptimumError(f"the central solver failed: {error}") from None
    known = np.concatenate([right, np.zeros(width)])
    solved = factors.solve(known)
    solved += factors.solve(known - system @ solved)
    return np.asarray(solved[height:] / scales)


def _warm_up(rows: WholeRows, x: Floats) -> Floats:
    for _ in range(MAX_WARM_ITERATIONS):
        step = least_squares(*rows.at(x, warming=True))
        x = x + step * MAX_PHASOR_STEP / max(largest(step), MAX_PHASOR_STEP)
        if largest(step) < 1e-4:
            break
    return x


def _descend(whole: WholeCost, x: Floats, step: Floats) -> Floats:
    value = whole.value(x)
    for _ in range(30):
        if whole.value(x + step) <= value + 1e-9 * (1 + abs(value)):
            break
        step = step / 2
    return x + step
