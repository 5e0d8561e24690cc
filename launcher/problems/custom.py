"""A problem made of a user's own costs, one for each area."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from agents.arrays import Floats, largest, to_plain
from agents.models.custom import MAX_VARIABLES, CostError, CustomModel
from agents.models.keys import Quantity, keys_of
from launcher.files.errors import InputError
from launcher.files.tables import Table
from launcher.problems.parts import Block, Fit, Part, Problem, Sketch, split
from launcher.problems.trust import Trust

MAX_AREA_ID = 999_999


@dataclass(frozen=True)
class Area:
    """One area of a custom problem.

    Its agent builds `cost(**parameters)`, so `cost` is a class at the top level of a module, and
    the parameters are numbers, text, lists and arrays. The class has the methods `value`,
    `gradient` and `hessian`, or else `residuals` and `jacobian`. Each takes one vector z: the
    area's own variables, followed by those of each of its `neighbours` in the order given.
    """

    cost: type
    start: ArrayLike
    neighbours: Sequence[int] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)


def custom_problem(areas: Mapping[int, Area], name: str = "custom") -> Problem:
    """Minimise the sum of the areas' costs. x holds their variables in the order of `areas`."""
    if not areas:
        raise InputError("a problem needs at least one area")
    starts = {area: _checked_start(area, areas) for area in areas}
    keys_in = {a: keys_of(Quantity.CUSTOM, a, np.arange(len(own))) for a, own in starts.items()}
    blocks = []
    for area, given in areas.items():
        seen = area, *given.neighbours
        try:
            model = _model(given, np.concatenate([starts[owner] for owner in seen]))
        except CostError as error:
            raise InputError(f"area {area}: {error}") from error
        blocks.append(Block(np.concatenate([keys_in[owner] for owner in seen]), model, int(area)))
    keys = np.concatenate(list(keys_in.values()))
    parts = split(keys, np.repeat(list(areas), list(map(len, starts.values()))), blocks)
    return Problem(name, keys, np.concatenate(list(starts.values())), parts, _Variables(parts))


def check_derivatives(cost: Any, z: ArrayLike, tolerance: float = 1e-5) -> float:
    """Compare a cost object's derivatives at z with central differences.

    Return the largest relative error, or raise `InputError` if it is above the tolerance.
    """
    point = np.atleast_1d(np.array(z, np.float64))
    pairs = [("residuals", "jacobian")]
    if not hasattr(cost, "residuals"):
        pairs = [("value", "gradient"), ("gradient", "hessian")]
    worst = 0.0
    for function, derivative in pairs:
        label = f"{type(cost).__name__}.{derivative}"
        given = np.array(getattr(cost, derivative)(point.copy()), np.float64)
        found = _differences(getattr(cost, function), point)
        if given.shape != found.shape:
            raise InputError(f"{label} returned the shape {given.shape}, not {found.shape}")
        errors = np.abs(given - found) / max(largest(found), 1.0)
        place = np.unravel_index(np.argmax(errors), errors.shape)
        if not errors[place] <= tolerance:
            raise InputError(
                f"{label}{list(map(int, place))} is {given[place]:.6g}, but differences of "
                f"{function} give {found[place]:.6g}"
            )
        worst = max(worst, float(errors[place]))
    return worst


def _differences(function: Any, z: Floats) -> Floats:
    steps = 1e-5 * np.maximum(np.abs(z), 1.0)
    slopes = [
        (np.asarray(function(z + offset)) - np.asarray(function(z - offset))) / (2 * step)
        for step, offset in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(slopes, axis=-1)


def _checked_start(area: int, areas: Mapping[int, Area]) -> Floats:
    if not isinstance(area, int | np.integer) or not 0 <= area <= MAX_AREA_ID:
        raise InputError(f"an area's id is a whole number from 0 to {MAX_AREA_ID}, not {area!r}")
    neighbours = list(areas[area].neighbours)
    if unknown := [other for other in neighbours if other not in areas]:
        raise InputError(f"area {area}: its neighbour {unknown[0]!r} is not an area")
    if len({area, *neighbours}) <= len(neighbours):
        raise InputError(f"area {area}: its neighbours must be other areas, each named once")
    start = np.atleast_1d(np.array(areas[area].start, np.float64))
    if start.ndim != 1 or not len(start) or not np.isfinite(start).all():
        raise InputError(f"area {area}: `start` must be a list of one or more finite numbers")
    return start


def _model(area: Area, z: Floats) -> CustomModel:
    if len(z) > MAX_VARIABLES:
        raise CostError(f"a custom cost takes at most {MAX_VARIABLES} variables, not {len(z)}")
    module, search_path = _home_of(area.cost)
    try:
        # What the launcher checks here is then exactly what the agent will build.
        plain = json.loads(json.dumps(dict(area.parameters), default=to_plain, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise CostError(f"parameters must be finite, plain data: {error}") from None
    arrays = {key for key, value in area.parameters.items() if isinstance(value, np.ndarray)}
    if any(np.iscomplexobj(area.parameters[key]) for key in arrays):
        raise CostError("pass a complex array as its real and imaginary parts")
    model = CustomModel(
        size=len(z),
        count=None,
        module=module,
        name=area.cost.__qualname__,
        search_path=search_path,
        parameters={key: value for key, value in plain.items() if key not in arrays},
        arrays={key: plain[key] for key in arrays},
    )
    if hasattr(area.cost, "residuals"):
        return msgspec.structs.replace(model, count=model.call("residuals", z, None).size)
    return model


def _home_of(cost: type) -> tuple[str, str]:
    """The module that an agent imports to find the class, and the folder to look in."""
    if not isinstance(cost, type):
        raise CostError("`cost` must be the class itself; give its arguments as `parameters`")
    needed = ("value", "gradient", "hessian")
    for method in ("residuals", "jacobian") if hasattr(cost, "residuals") else needed:
        if not hasattr(cost, method):
            raise CostError(f"{cost.__name__} has no method `{method}`")
    file = getattr(sys.modules.get(cost.__module__), "__file__", None)
    if file is None or "<locals>" in cost.__qualname__:
        raise CostError(
            f"agents cannot import {cost.__name__}; define it at the top level of a .py file"
        )
    path = Path(file).resolve()
    module = path.stem if cost.__module__ == "__main__" else cost.__module__
    depth = module.count(".") + (path.stem == "__init__")
    return module, str(path.parents[depth])


@dataclass(frozen=True)
class _Variables:
    """The subject of a custom problem: plain numbers, known only by their area and place."""

    parts: Mapping[int, Part]
    unit: str = ""
    truth: Floats | None = None

    def points(self, x: Floats) -> Floats:
        return x[:, np.newaxis]

    def estimate(self, x: Floats) -> Table:
        areas, places = zip(*self._places(), strict=True)
        return {"area": areas, "variable": places, "value": x.tolist()}

    def fit(self, x: Floats, trusted: bool, trust: Trust | None = None) -> Fit:
        rows = [
            (area, number, residual)
            for area, part in self.parts.items()
            if part.model.count
            for number, residual in enumerate(part.model.residuals(x[part.columns]).tolist())
        ]
        columns = zip(("area", "number", "residual"), zip(*rows, strict=True), strict=False)
        return Fit(dict(columns))

    def sketch(self) -> Sketch:
        places = self._places()
        labels = [f"{area}.{place}" for area, place in places]
        return Sketch("custom", labels, [area for area, _ in places], edges=[])

    def _places(self) -> list[tuple[int, int]]:
        return [(area, place) for area, part in self.parts.items() for place in range(part.own)]
