"""An area's cost over a batch of frames, as the rows of a Newton step: |M·δ − right|²."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from agents.arrays import MAX_MAGNITUDE, Flags, Floats, Ints, largest, sum_by
from agents.models.costs import SmoothCost
from agents.models.custom import CostError
from agents.models.protocol import Model
from agents.models.rows import Rows
from agents.numerics.penalties import Penalty, warm_up_penalty

ROUNDING = 4 * float(np.finfo(np.float64).eps)
# The least share of the majorant's curvature to keep. A large floor steadies the first steps;
# it sinks as the steps shrink, so that the last ones are true Newton steps.
FLOOR_FAR, FLOOR_NEAR = 0.02, 1e-6
# How far the floor may sink in one step: in passes, and where no root checks each step.
SINKING, CAUTIOUS_SINKING = 0.1, 0.5
ONE_FRAME, EVERY_FRAME = np.arange(1), slice(None)


class Linearisation(NamedTuple):
    entries: Floats
    right: Floats
    cost: Floats
    # How much of the cost may be rounding error.
    noise: Floats


def without(rows: Rows, flagged: Flags) -> Rows:
    return replace(rows, sigmas=np.where(flagged, np.inf, rows.sigmas)) if flagged.any() else rows


def usable(point: Linearisation) -> Linearisation:
    """A frame that has overflowed gets no rows, and a cost that no step can be blamed for."""
    entries, right, cost, noise = point
    if largest(cost) < MAX_MAGNITUDE and largest(entries.T) < MAX_MAGNITUDE:
        return point
    good = (cost < MAX_MAGNITUDE) & (np.abs(entries) < MAX_MAGNITUDE).all(axis=1)
    return Linearisation(
        np.where(good[:, None], entries, 0.0),
        np.where(good[:, None], right, 0.0),
        np.where(good, cost, MAX_MAGNITUDE),
        np.where(good, noise, 0.0),
    )


class Residuals:
    """A penalty on a model's residuals. Under a robust one, the steps are primal-dual."""

    def __init__(
        self, model: Model, rows: Rows, penalty: Penalty, warming: bool, sinking: float
    ) -> None:
        self._model, self._rows, self._penalty = model, rows, penalty
        self._warming, self._sinking, self.pattern = warming, sinking, model.pattern
        self._duals = np.zeros(rows.values.shape)
        self._floors = np.full((len(rows.values), 1), FLOOR_FAR)
        self._roundings: Floats | None = None
        self._last: tuple[Floats, Floats, Floats, Floats] | None = None

    def rows(self, z: Floats, warming: bool) -> tuple[Floats, Floats]:
        """M's entries and the right side, for a solver that does not look at the cost."""
        penalty = warm_up_penalty(self._model.is_polar, self._penalty) if warming else self._penalty
        r, entries = self._model.linearise_frames(z, self._rows, warming)
        return self._weighted(r, entries, penalty, penalty.majorant(r), EVERY_FRAME, warming)

    def linearise(self, z: Floats, frames: Ints) -> Linearisation:
        model, penalty = self._model, self._penalty
        r, entries = model.linearise_frames(z, self._rows.of(frames), self._warming)
        if self._roundings is None:
            sizes = np.abs(entries) * np.maximum(np.abs(z), 1).take(model.pattern[1], 1)
            self._roundings = np.zeros(self._duals.shape)
            self._roundings[frames] = sum_by(model.pattern[0], ROUNDING * sizes, r.shape[1])
        cost, majorant = penalty.terms(r).sum(axis=1), penalty.majorant(r)
        roundings = self._roundings[frames]
        noise = ((np.abs(r) + roundings) * majorant * roundings).sum(axis=1) + ROUNDING * cost
        rows = self._weighted(r, entries, penalty, majorant, frames, self._warming)
        return Linearisation(*rows, cost, noise)

    def advance(self, z: Floats, step: Floats, frames: Ints, taken: Flags | slice) -> bool:
        """Move the duals along with a step from the last linearisation, where it is `taken`."""
        if self._last is None:
            return True
        entries, slopes, weights, majorant = self._last
        rows, columns = self._model.pattern
        change = sum_by(rows, entries * step.take(columns, 1), slopes.shape[1])
        steepest, moved = self._penalty.steepest, frames[taken]
        duals = np.minimum(np.maximum(slopes + weights * change, -steepest), steepest)
        stir = np.abs(change * majorant).max(axis=1, initial=FLOOR_NEAR, keepdims=True)
        floors = np.minimum(np.maximum(stir, self._sinking * self._floors[frames]), FLOOR_FAR)
        self._duals[moved], self._floors[moved] = duals[taken], floors[taken]
        return True

    def _weighted(
        self,
        r: Floats,
        entries: Floats,
        penalty: Penalty,
        majorant: Floats,
        frames: Ints | slice,
        warming: bool,
    ) -> tuple[Floats, Floats]:
        self._last = None
        if penalty.name == "wls":
            return entries, -r
        slopes, weights = r * majorant, majorant
        # With the majorant's own curvature, no step of the warm-up can overshoot.
        if not warming:
            flattening = penalty.flattening(slopes, self._duals[frames])
            weights = majorant * np.maximum(flattening, self._floors[frames])
            self._last = entries, slopes, weights, majorant
        roots = np.sqrt(weights)
        return entries * roots.take(self._model.pattern[0], 1), -slopes / roots


class Smooth:
    """A user's convex function. It has one frame.

    Far from the optimum a Hessian may be nearly flat, so `rows` adds a Levenberg term, which
    grows whenever the cost turns out steeper along a step than its model.
    """

    def __init__(self, model: Model) -> None:
        self._cost, self._levenberg, self.pattern = SmoothCost(model), 0.0, model.pattern
        self._gradient, self._root = np.zeros(model.size), np.zeros((model.size, model.size))

    def rows(self, z: Floats, warming: bool = False) -> tuple[Floats, Floats]:
        self._gradient, hessian = self._cost.derivatives(z[0], "exact")
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        if curvatures[0] < -1e-8 * max(curvatures[-1], 1e-8):
            raise CostError(
                f"{self._cost.model.name}.hessian has the eigenvalue {curvatures[0]:.3g}, "
                "so the cost is not convex"
            )
        # A flat direction may still have a slope, which rows can carry only with some curvature.
        least = 1e-9 * max(curvatures[-1], largest(self._gradient), 1e-100)
        roots = np.sqrt(np.maximum(curvatures, least) + self._levenberg)
        self._root = (axes * roots).T
        return self._root.reshape(1, -1), -(self._gradient @ axes)[None] / roots

    def linearise(self, z: Floats, frames: Ints) -> Linearisation:
        cost = np.array([self._cost.value(z[0], infinite_ok=True)])
        rows = self.rows(z) if np.isfinite(cost[0]) else (np.zeros((1, z.size**2)), 0 * z)
        return Linearisation(*rows, cost, 1e-11 * (1 + np.abs(cost)))

    def advance(self, z: Floats, step: Floats, frames: Ints, taken: Flags | slice) -> bool:
        """Whether the model of the last `rows` held along this step. If not, stiffen it."""
        if not step[taken].any():
            return True
        before, after = self._cost.value(z[0]), self._cost.value(z[0] + step[0], infinite_ok=True)
        modelled = float(np.square(self._root @ step[0]).sum()) / 2
        found = after - before - float(self._gradient @ step[0])
        if found <= 1.5 * modelled + 1e-10 * (1 + abs(before)):
            self._levenberg /= 4
            return True
        self._levenberg = max(4 * self._levenberg, 4 * modelled / float(step[0] @ step[0]))
        return False


Objective: TypeAlias = Residuals | Smooth


def objective(
    model: Model, rows: Rows, penalty: Penalty, warming: bool = False, sinking: float = SINKING
) -> Objective:
    if model.count is None:
        return Smooth(model)
    return Residuals(model, rows, penalty, warming, sinking)
