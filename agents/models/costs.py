"""An area's cost J_i(z), in the two forms that algorithms use: derivatives, or rows.

`rows` is the square-root form of a Newton step: the step δ minimises |M·δ − b|², and M has its
entries at `pattern`.
"""

from typing import TypeAlias

import numpy as np

from agents.arrays import Floats, largest, sum_by
from agents.models import Model
from agents.models.custom import CostError, CustomModel
from agents.models.linear import LinearModel
from agents.models.phasor import PhasorModel
from agents.numerics.penalties import Curvature, Penalty

# The least share of the majorant's curvature to keep. A large floor steadies the first steps;
# it sinks as the steps shrink, so that the last ones are true Newton steps.
FLOOR_FAR = 0.02
FLOOR_NEAR = 1e-6
# While warming up, no reading pulls harder than one that is 30 σ off. A wild one, such as
# volts among per-unit values, would throw power-flow equations too far to come back.
HUBER_WARM_UP = Penalty("huber", delta=30.0)


class ResidualCost:
    """A penalty on the residuals of a model."""

    def __init__(self, model: Model, penalty: Penalty) -> None:
        self.model = model
        self.penalty = penalty
        self.pattern = model.pattern
        self.row_count = model.count or 0
        self.is_linear = isinstance(model, LinearModel)
        self._tames_wild = isinstance(model, PhasorModel) and penalty.name != "wls"
        self._duals = np.zeros(self.row_count)
        self._floor = FLOOR_FAR
        self._linearised: tuple[Floats, Floats, Floats, Floats] | None = None
        self._dense: Floats | None = None

    def value(self, z: Floats) -> float:
        return self.penalty.value(self.model.residuals(z))

    def gradient(self, z: Floats) -> Floats:
        r, jacobian = self._linearise_densely(z)
        return (r * self.penalty.majorant(r)) @ jacobian

    def derivatives(self, z: Floats, curvature: Curvature) -> tuple[Floats, Floats]:
        """The gradient and the Gauss-Newton Hessian."""
        r, jacobian = self._linearise_densely(z)
        weights = self.penalty.majorant(r)
        slopes = r * weights
        if curvature == "exact":
            weights = weights * self.penalty.flattening(slopes, slopes)
        return slopes @ jacobian, (jacobian.T * weights) @ jacobian

    def rows(self, z: Floats, warming: bool) -> tuple[Floats, Floats]:
        """M's entries and b. While `warming`, the penalty is least squares, or nearly so."""
        r, entries = self.model.linearise(z, warming)
        if warming or self.penalty.name == "wls":
            self._linearised = None
            if not self._tames_wild:
                return entries, -r
            roots = np.sqrt(HUBER_WARM_UP.majorant(r))
            return entries * roots[self.pattern[0]], -r * roots
        majorant = self.penalty.majorant(r)
        slopes = r * majorant
        weights = majorant * np.maximum(self.penalty.flattening(slopes, self._duals), self._floor)
        self._linearised = entries, slopes, weights, majorant
        roots = np.sqrt(weights)
        return entries * roots[self.pattern[0]], -slopes / roots

    def accept(self, z: Floats, step: Floats) -> bool:
        """Take note of a step from the point of the last `rows`: move the duals along with it."""
        if self._linearised is not None:
            entries, slopes, weights, majorant = self._linearised
            rows, columns = self.pattern
            change = sum_by(rows, entries * step[columns], self.row_count)
            steepest = self.penalty.steepest
            self._duals = np.minimum(np.maximum(slopes + weights * change, -steepest), steepest)
            stir = largest(change * majorant)
            self._floor = min(FLOOR_FAR, max(stir, self._floor / 2, FLOOR_NEAR))
        return True

    def _linearise_densely(self, z: Floats) -> tuple[Floats, Floats]:
        r, entries = self.model.linearise(z)
        if self._dense is None or not self.is_linear:
            self._dense = np.zeros((self.row_count, self.model.size))
            self._dense[self.pattern] = entries
        return r, self._dense


class SmoothCost:
    """A user's convex function, given by its value, gradient and Hessian.

    Far from the optimum a Hessian may be nearly flat, so `rows` adds a Levenberg term, which
    grows whenever the cost turns out steeper along a step than its model.
    """

    is_linear = False

    def __init__(self, model: CustomModel) -> None:
        self.model = model
        self.pattern = model.pattern
        self.row_count = model.size
        self._levenberg = 0.0
        self._gradient = np.zeros(model.size)
        self._root = np.zeros((model.size, model.size))

    def value(self, z: Floats, infinite_ok: bool = False) -> float:
        return float(self.model.call("value", z, (), infinite_ok))

    def gradient(self, z: Floats) -> Floats:
        return self.model.call("gradient", z, z.shape)

    def derivatives(self, z: Floats, curvature: Curvature) -> tuple[Floats, Floats]:
        return self.gradient(z), self.model.call("hessian", z, z.shape * 2)

    def rows(self, z: Floats, warming: bool) -> tuple[Floats, Floats]:
        self._gradient, hessian = self.derivatives(z, "exact")
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        if curvatures[0] < -1e-8 * max(curvatures[-1], 1e-8):
            raise CostError(
                f"{self.model.name}.hessian has the eigenvalue {curvatures[0]:.3g}, "
                "so the cost is not convex"
            )
        # A flat direction may still have a slope, which rows can carry only with some curvature.
        least = 1e-9 * max(curvatures[-1], largest(self._gradient), 1e-100)
        roots = np.sqrt(np.maximum(curvatures, least) + self._levenberg)
        self._root = (axes * roots).T
        return self._root.ravel(), -(self._gradient @ axes) / roots

    def accept(self, z: Floats, step: Floats) -> bool:
        """Whether the model of the last `rows` held along this step. If not, stiffen it."""
        before, after = self.value(z), self.value(z + step, infinite_ok=True)
        modelled = float(np.square(self._root @ step).sum()) / 2
        found = after - before - float(self._gradient @ step)
        if found <= 1.5 * modelled + 1e-10 * (1 + abs(before)):
            self._levenberg /= 4
            return True
        self._levenberg = max(4 * self._levenberg, 4 * modelled / float(step @ step))
        return False


LocalCost: TypeAlias = ResidualCost | SmoothCost


def local_cost(model: Model, penalty: Penalty) -> LocalCost:
    if isinstance(model, CustomModel) and model.count is None:
        return SmoothCost(model)
    return ResidualCost(model, penalty)
