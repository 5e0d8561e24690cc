"""An area's cost over a batch of frames, as the rows of a Newton step: |M·δ − right|²."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from agents.arrays import MAX_MAGNITUDE, Flags, Floats, Ints, largest, sum_by
from agents.models import Model
from agents.models.costs import FLOOR_FAR, FLOOR_NEAR, HUBER_WARM_UP, SmoothCost
from agents.models.custom import CustomModel
from agents.models.rows import Rows
from agents.numerics.penalties import Penalty

ROUNDING = 4 * float(np.finfo(np.float64).eps)
# How fast the floor under a robust penalty's curvature may sink from one step to the next.
FLOOR_SINKING = 0.1
LEAST_SQUARES = Penalty("wls")


class Linearisation(NamedTuple):
    entries: Floats
    right: Floats
    cost: Floats
    # How much of the cost may be rounding error.
    noise: Floats


def rows_of(model: Model) -> Rows:
    """The model's own readings, as one frame."""
    if isinstance(model, CustomModel):
        shape = 1, model.count or 0
        return Rows(np.zeros(shape), np.ones(shape), np.zeros((1, 0)), None, None)
    return model.own_rows


def linearise(model: Model, z: Floats, rows: Rows, warming: bool = False) -> tuple[Floats, Floats]:
    """Residuals and the Jacobian's entries. z may have one row for all the frames."""
    if isinstance(model, CustomModel):
        r, entries = model.linearise(z[0])
        return r[None], entries[None]
    return model.linearise_frames(z, rows, warming)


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
    """A penalty on a model's residuals. While `warming`, it is one that no step can overshoot."""

    def __init__(self, model: Model, rows: Rows, penalty: Penalty, warming: bool = False) -> None:
        self._model, self._rows, self._penalty, self._warming = model, rows, penalty, warming
        self._is_primal_dual = penalty.name != "wls" and penalty is not HUBER_WARM_UP
        self._duals = np.zeros(rows.values.shape)
        self._floors = np.full((len(rows.values), 1), FLOOR_FAR)
        self._roundings: Floats | None = None
        self._last: tuple[Floats, Floats, Floats, Floats] | None = None

    def linearise(self, z: Floats, frames: Ints) -> Linearisation:
        model, penalty = self._model, self._penalty
        r, entries = linearise(model, z, self._rows.of(frames), self._warming)
        if self._roundings is None:
            sizes = np.abs(entries) * np.maximum(np.abs(z), 1).take(model.pattern[1], 1)
            roundings = sum_by(model.pattern[0], ROUNDING * sizes, r.shape[1])
            self._roundings = np.zeros(self._duals.shape)
            self._roundings[frames] = roundings
        cost = penalty.terms(r).sum(axis=1)
        majorant = weights = penalty.majorant(r)
        slopes = r * majorant
        roundings = self._roundings[frames]
        noise = ((np.abs(slopes) + majorant * roundings) * roundings).sum(axis=1) + ROUNDING * cost
        if penalty.name == "wls":
            return Linearisation(entries, -r, cost, noise)
        if self._is_primal_dual:
            flattening = penalty.flattening(slopes, self._duals[frames])
            weights = majorant * np.maximum(flattening, self._floors[frames])
            self._last = entries, slopes, weights, majorant
        roots = np.sqrt(weights)
        return Linearisation(
            entries * roots.take(model.pattern[0], 1), -slopes / roots, cost, noise
        )

    def advance(self, z: Floats, step: Floats, frames: Ints, taken: Flags | slice) -> None:
        """Move the duals along with a step from the last linearisation, where it is `taken`."""
        if self._last is None:
            return
        entries, slopes, weights, majorant = self._last
        rows, columns = self._model.pattern
        change = sum_by(rows, entries * step.take(columns, 1), slopes.shape[1])
        steepest, moved = self._penalty.steepest, frames[taken]
        duals = np.minimum(np.maximum(slopes + weights * change, -steepest), steepest)
        stir = np.abs(change * majorant).max(axis=1, initial=FLOOR_NEAR, keepdims=True)
        floors = np.minimum(np.maximum(stir, FLOOR_SINKING * self._floors[frames]), FLOOR_FAR)
        self._duals[moved], self._floors[moved] = duals[taken], floors[taken]


class Smooth:
    """A user's convex function. It has one frame."""

    def __init__(self, model: CustomModel) -> None:
        self._cost = SmoothCost(model)

    def linearise(self, z: Floats, frames: Ints) -> Linearisation:
        cost = np.array([self._cost.value(z[0], infinite_ok=True)])
        if np.isfinite(cost[0]):
            entries, right = self._cost.rows(z[0], warming=False)
        else:
            entries, right = np.zeros(z.size**2), np.zeros(z.size)
        return Linearisation(entries[None], right[None], cost, 1e-11 * (1 + np.abs(cost)))

    def advance(self, z: Floats, step: Floats, frames: Ints, taken: Flags | slice) -> None:
        if step[taken].any():
            self._cost.accept(z[0], step[0])


Objective: TypeAlias = Residuals | Smooth


def objective(model: Model, rows: Rows, penalty: Penalty, warming: bool = False) -> Objective:
    if isinstance(model, CustomModel) and model.count is None:
        return Smooth(model)
    return Residuals(model, rows, penalty, warming)
