"""A user's own cost: the name of a class and plain data to build it from, and guarded calls."""

import importlib
import sys
from functools import cached_property, reduce
from typing import Any, Self

import msgspec
import numpy as np

from agents.arrays import Floats, Ints
from agents.models.rows import Rows

MAX_VARIABLES = 2000


class CostError(Exception):
    """A user's cost could not be built, raised, or returned something unusable."""


class CustomModel(msgspec.Struct, frozen=True, dict=True, eq=False, tag="custom"):
    """`module.name(**parameters, **arrays)`, whose methods each take the `size` variables z.

    The class gives `value`, `gradient` and `hessian`, or else `residuals` and `jacobian`, in
    which case `count` is the number of residuals. Decoding this record imports nothing.
    """

    size: int
    count: int | None
    module: str
    name: str
    search_path: str
    parameters: dict[str, Any]
    arrays: dict[str, Any]

    is_linear = is_polar = False
    dc_estimate = None

    def __post_init__(self) -> None:
        if not 0 < self.size <= MAX_VARIABLES:
            raise ValueError(f"a custom cost takes 1 to {MAX_VARIABLES} variables")
        if self.count is not None and not 0 <= self.count <= 100 * MAX_VARIABLES:
            raise ValueError(f"a custom cost gives at most {100 * MAX_VARIABLES} residuals")

    @cached_property
    def _instance(self) -> Any:
        if self.search_path and self.search_path not in sys.path:
            sys.path.append(self.search_path)
        try:
            module = importlib.import_module(self.module)
            build: Any = reduce(getattr, self.name.split("."), module)
            arrays = {key: np.array(value) for key, value in self.arrays.items()}
            return build(**self.parameters, **arrays)
        except Exception as error:
            raise CostError(
                f"could not build {self.module}.{self.name}: {type(error).__name__}: {error}"
            ) from error

    def call(
        self, method: str, z: Floats, shape: tuple[int, ...] | None, infinite_ok: bool = False
    ) -> Floats:
        """Call one of the user's methods, and check that it returns finite numbers of a shape."""
        instance, label = self._instance, f"{self.name}.{method}"
        try:
            result = np.array(getattr(instance, method)(z.copy()), np.float64)
        except Exception as error:
            raise CostError(f"{label} raised {type(error).__name__}: {error}") from error
        if shape is not None and result.shape != shape:
            raise CostError(f"{label} returned the shape {result.shape}, not {shape}")
        if np.isnan(result).any():
            raise CostError(f"{label} returned NaN")
        if not infinite_ok and np.isinf(result).any():
            raise CostError(f"{label} returned infinity")
        return result

    @cached_property
    def pattern(self) -> tuple[Ints, Ints]:
        """Dense, with a row for each residual, or else for each variable."""
        count = self.size if self.count is None else self.count
        return np.divmod(np.arange(count * self.size), self.size)

    @cached_property
    def own_rows(self) -> Rows:
        shape = 1, self.count or 0
        return Rows(np.zeros(shape), np.ones(shape), np.zeros((1, 0)))

    def residuals(self, z: Floats) -> Floats:
        return self.call("residuals", z, (self.count or 0,))

    def linearise_frames(self, z: Floats, rows: Rows, warming: bool) -> tuple[Floats, Floats]:
        r, jacobian = self.residuals(z[0]), self.call("jacobian", z[0], (self.count or 0, z.size))
        return r / rows.sigmas, (jacobian / rows.sigmas.T).reshape(1, -1)

    def take(self, rows: Ints, columns: Ints) -> Self:
        if len(rows) != (self.count or 0) or not np.array_equal(columns, np.arange(self.size)):
            raise CostError(f"{self.name} is one function, and cannot be cut")
        return self

    def unweighted(self) -> Self:
        return self
