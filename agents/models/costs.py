"""An area's cost J_i(z) and its dense derivatives, which the paper's algorithms use."""

from typing import TypeAlias, cast

import numpy as np

from agents.arrays import Floats
from agents.models.custom import CustomModel
from agents.models.protocol import Model
from agents.numerics.penalties import Curvature, Penalty


class ResidualCost:
    """A penalty on the residuals of a model."""

    def __init__(self, model: Model, penalty: Penalty) -> None:
        self._model, self._penalty = model, penalty
        self._jacobian: Floats | None = None

    def value(self, z: Floats) -> float:
        return self._penalty.value(self._model.residuals(z))

    def gradient(self, z: Floats) -> Floats:
        r, jacobian = self._linearise(z)
        return (r * self._penalty.majorant(r)) @ jacobian

    def derivatives(self, z: Floats, curvature: Curvature) -> tuple[Floats, Floats]:
        """The gradient and the Gauss-Newton Hessian."""
        r, jacobian = self._linearise(z)
        weights = self._penalty.majorant(r)
        slopes = r * weights
        if curvature == "exact":
            weights = weights * self._penalty.flattening(slopes, slopes)
        return slopes @ jacobian, (jacobian.T * weights) @ jacobian

    def _linearise(self, z: Floats) -> tuple[Floats, Floats]:
        model = self._model
        if model.is_linear and self._jacobian is not None:
            return model.residuals(z), self._jacobian
        r, entries = model.linearise_frames(z[None], model.own_rows, False)
        self._jacobian = np.zeros((r.size, model.size))
        self._jacobian[model.pattern] = entries[0]
        return r[0], self._jacobian


class SmoothCost:
    """A user's convex function, given by its value, gradient and Hessian."""

    def __init__(self, model: Model) -> None:
        # No other model lacks residuals.
        self.model = cast(CustomModel, model)

    def value(self, z: Floats, infinite_ok: bool = False) -> float:
        return float(self.model.call("value", z, (), infinite_ok))

    def gradient(self, z: Floats) -> Floats:
        return self.model.call("gradient", z, z.shape)

    def derivatives(self, z: Floats, curvature: Curvature) -> tuple[Floats, Floats]:
        return self.gradient(z), self.model.call("hessian", z, z.shape * 2)


LocalCost: TypeAlias = ResidualCost | SmoothCost


def local_cost(model: Model, penalty: Penalty) -> LocalCost:
    return SmoothCost(model) if model.count is None else ResidualCost(model, penalty)
