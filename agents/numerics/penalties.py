"""What a residual r costs: least squares, the paper's smoothed 1-norm, or Huber's penalty."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from agents.arrays import Floats

Positive = Annotated[float, Meta(gt=0, le=1e300)]
PenaltyName = Literal["l1", "wls", "huber"]
Curvature = Literal["majorant", "exact"]


class Penalty(Struct, frozen=True):
    """`wls`: r²/2. `l1`: √(r² + ν). `huber`: r²/2 up to ±delta, and straight beyond."""

    name: PenaltyName = "l1"
    nu: Positive = 1.0
    delta: Positive = 1.345

    @property
    def steepest(self) -> float:
        """The bound on a robust penalty's slope."""
        return self.delta if self.name == "huber" else 1.0

    def value(self, r: Floats) -> float:
        return float(self.terms(r).sum())

    def terms(self, r: Floats) -> Floats:
        if self.name == "wls":
            return r * r / 2
        if self.name == "l1":
            return np.sqrt(r * r + self.nu)
        inner = np.minimum(np.abs(r), self.delta)
        return inner * (np.abs(r) - inner / 2)

    def majorant(self, r: Floats) -> Floats:
        """The curvature of the parabola that touches at r and never lies below: slope / r."""
        if self.name == "wls":
            return np.ones(r.shape)
        if self.name == "l1":
            return 1 / np.sqrt(r * r + self.nu)
        return self.delta / np.maximum(np.abs(r), self.delta)

    def flattening(self, slope: Floats, dual: Floats) -> Floats:
        """The share of the majorant's curvature that a primal-dual Newton step keeps.

        With the dual equal to the slope, this gives the exact second derivative.
        """
        if self.name == "wls":
            return np.ones(slope.shape)
        if self.name == "l1":
            return 1 - dual * slope
        outside = np.abs(slope) >= self.delta * (1 - 1e-12)
        return np.where(outside, 1 - dual * slope / self.delta**2, 1.0)


LEAST_SQUARES = Penalty("wls")
# While warming up, no reading pulls harder than one that is 30 σ off. A wild one, such as
# volts among per-unit values, would throw power-flow equations too far to come back.
HUBER_WARM_UP = Penalty("huber", delta=30.0)


def warm_up_penalty(is_polar: bool, penalty: Penalty) -> Penalty:
    return HUBER_WARM_UP if is_polar and penalty.name != "wls" else LEAST_SQUARES
