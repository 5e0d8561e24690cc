"""The central solver. It serves `--verify` and tests, and never feeds a run's answer."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from agents.arrays import Floats, largest
from agents.models.costs import local_cost
from agents.models.phasor import PhasorModel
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
        self.terms = [
            (part.columns, local_cost(part.model, self.penalty)) for part in weighted.parts.values()
        ]

    def value(self, x: Floats) -> float:
        return sum(cost.value(x[columns]) for columns, cost in self.terms)

    def rows(self, x: Floats, warming: bool) -> tuple[sparse.csc_array, Floats]:
        """M and b, for which the Newton step minimises |M·δ − b|²."""
        entries, rights = zip(
            *(cost.rows(x[columns], warming) for columns, cost in self.terms), strict=True
        )
        tops = np.cumsum([0, *map(len, rights)])
        rows = _joined(cost.pattern[0] + tops[k] for k, (_, cost) in enumerate(self.terms))
        columns = _joined(columns[cost.pattern[1]] for columns, cost in self.terms)
        matrix = sparse.csc_array((_joined(entries), (rows, columns)), (tops[-1], self.size))
        return matrix, _joined(rights)

    def accept(self, x: Floats, step: Floats) -> bool:
        verdicts = [cost.accept(x[columns], step[columns]) for columns, cost in self.terms]
        return all(verdicts)


def solve_centrally(problem: Problem, settings: Settings) -> Floats:
    """The optimum, by a damped primal-dual Newton iteration from the problem's start."""
    whole = WholeCost(problem, settings)
    x = problem.start.copy()
    if any(isinstance(part.model, PhasorModel) for part in problem.parts.values()):
        x = _warm_up(whole, x)
    elif all(cost.is_linear for _, cost in whole.terms):
        x += least_squares(*whole.rows(x, warming=True))
    last_length = np.inf
    for _ in range(MAX_ITERATIONS):
        step = least_squares(*whole.rows(x, warming=False))
        length = largest(step) / max(1.0, largest(x))
        if length < DONE_STEP or last_length <= length < NOISY_STEP:
            return x + step
        last_length = length
        if whole.accept(x, step):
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


def _warm_up(whole: WholeCost, x: Floats) -> Floats:
    for _ in range(MAX_WARM_ITERATIONS):
        step = least_squares(*whole.rows(x, warming=True))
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


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(arrays))
