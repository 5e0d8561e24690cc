"""An input dataset as components by id, and a batch of updates to it."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from launcher.files.errors import InputError
from launcher.files.text import read_json, shown

BRANCHES = "line", "asym_line", "link", "generic_branch", "transformer"
THREE_WINDINGS = "three_winding_transformer"
APPLIANCES = "source", "sym_gen", "asym_gen", "sym_load", "asym_load"
SENSORS = tuple(
    f"{form}_{quantity}_sensor"
    for quantity in ("voltage", "power", "current")
    for form in ("sym", "asym")
)
# These play no part in power-grid-model's own estimate either.
CONTROLS = "fault", "transformer_tap_regulator", "voltage_regulator"
KINDS = ("node", *BRANCHES, THREE_WINDINGS, "shunt", *APPLIANCES, *SENSORS, *CONTROLS)
UPDATABLE = re.compile(r".*(status.*|_sigma|_measured|_specified)|tap_pos|u_ref.*|[gb][01]")
SHUNT_ONLY = "g0", "g1", "b0", "b1"
INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}
LARGEST = 1e30


@dataclass(frozen=True, eq=False)
class Component:
    kind: str
    values: Mapping[str, Any]
    path: Path

    @property
    def id(self) -> int:
        return self.whole("id")

    def optional(self, name: str) -> float:
        """NaN if it is not given."""
        return self._number(name, self.values.get(name))

    def number(self, name: str, default: float = math.nan) -> float:
        value = default if math.isnan(given := self.optional(name)) else given
        if not abs(value) < LARGEST:
            raise self.error(f"has no {name}" if math.isnan(value) else f"has {value} for {name}")
        return value

    def positive(self, name: str, default: float = math.nan) -> float:
        if (value := self.number(name, default)) < 1 / LARGEST:
            raise self.error(f"must have a positive {name}, not {value:g}")
        return value

    def whole(self, name: str, default: float = math.nan, among: range | None = None) -> int:
        value = self.number(name, default)
        if value != int(value) or (among and int(value) not in among):
            raise self.error(f"cannot have {value:g} for {name}")
        return int(value)

    def pair(self, real: str, imaginary: str, default: float = math.nan) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def is_on(self, name: str = "status") -> bool:
        return self.whole(name) != 0

    def per_phase(self, name: str) -> list[float]:
        """Three numbers if the component is asymmetric, else one. NaN where none is given."""
        value = self.values.get(name)
        if not self.kind.startswith("asym") or not isinstance(value, list):
            return [self._number(name, value)] * (3 if self.kind.startswith("asym") else 1)
        if len(value) != 3:
            raise self.error(f"must have three values for {name}")
        return [self._number(name, one) for one in value]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.kind} {str(self.values.get('id', ''))[:20]} {cause}", self.path)

    def _number(self, name: str, value: Any) -> float:
        if value is None:
            return math.nan
        if isinstance(value, int | float) and not LARGEST**10 < abs(value) < math.inf:
            return float(value)
        if isinstance(value, str) and value in INFINITIES:
            return INFINITIES[value]
        raise self.error(f"has {shown(str(value))} for {name}, which is not a number")


@dataclass(frozen=True, eq=False)
class Dataset:
    components: Mapping[int, Component]
    path: Path

    def of_kind(self, *kinds: str) -> list[Component]:
        return [one for one in self.components.values() if one.kind in kinds]

    def switched_on(self, *kinds: str) -> list[Component]:
        return [one for one in self.of_kind(*kinds) if one.is_on()]

    @cached_property
    def buses(self) -> dict[int, int]:
        """The place of each node's id."""
        if not (nodes := self.of_kind("node")):
            raise InputError("lists no node", self.path)
        return {node.id: place for place, node in enumerate(nodes)}

    def bus_of(self, appliance: Component) -> int:
        return self.buses[self.named_by(appliance, "node", "node").id]

    def named_by(self, component: Component, name: str, *kinds: str) -> Component:
        other = self.components.get(component.whole(name))
        if other is None or other.kind not in kinds:
            found = "not listed" if other is None else f"a {other.kind}"
            raise component.error(f"has {component.whole(name)} for {name}, which is {found}")
        return other


def read_input(path: Path) -> Dataset:
    kind, data, attributes = _read(path)
    if kind != "input" or not isinstance(data, dict):
        advice = "give it as --series, and " * (kind == "update")
        raise InputError(
            f"is a power-grid-model dataset of type {shown(kind)}; {advice}give the input dataset"
            " as --topology",
            path,
        )
    components: dict[int, Component] = {}
    for component in _components(data, attributes, path):
        if (earlier := components.setdefault(component.id, component)) is not component:
            raise component.error(f"has the id of a {earlier.kind}")
    return Dataset(components, path)


def read_batch(base: Dataset, path: Path) -> Iterator[Dataset]:
    """The whole dataset in each scenario. A component that it leaves alone is the same object."""
    kind, data, attributes = _read(path)
    if kind != "update":
        raise InputError(f"is a dataset of type {shown(kind)}; a series must be an update", path)
    for number, scenario in enumerate(data if isinstance(data, list) else [data]):
        components = dict(base.components)
        in_order = {kind: iter(base.of_kind(kind)) for kind in KINDS if kind in (scenario or ())}
        for update in _components(scenario, attributes, path):
            # An update of every component of a kind may leave out the ids.
            turn = next(in_order[update.kind], None)
            old = turn if update.values.get("id") is None else components.get(update.id)
            if old is None or old.kind != update.kind:
                raise update.error(f"of scenario {number} is not in {base.path}")
            components[old.id] = _updated(old, update)
        yield Dataset(components, path)


def _updated(old: Component, update: Component) -> Component:
    values = dict(old.values)
    for name, value in update.values.items():
        if not UPDATABLE.fullmatch(name) or (name in SHUNT_ONLY and old.kind != "shunt"):
            continue
        pairs = zip(old.per_phase(name), update.per_phase(name), strict=True)
        merged = [before if math.isnan(after) else after for before, after in pairs]
        values[name] = merged if list in (type(value), type(values.get(name))) else merged[0]
    return replace(old, values=values, path=update.path)


def _read(path: Path) -> tuple[str, Any, Any]:
    """The dataset's type, its data, and the names of the columns of rows that are lists."""
    document = read_json(path)
    if isinstance(document, dict) and "data" in document:
        return str(document.get("type")), document["data"], document.get("attributes") or {}
    # Before version 1.5, the data were the whole document.
    return "input" if isinstance(document, dict) else "update", document, {}


def _components(data: Any, attributes: Any, path: Path) -> Iterator[Component]:
    if not isinstance(data, dict) or not isinstance(attributes, dict):
        raise InputError("is not a power-grid-model dataset: its data are not by component", path)
    for kind, rows in data.items():
        if not isinstance(rows, list):
            raise InputError(f"{shown(kind)} is not a list of components", path)
        if rows and kind not in KINDS:
            raise InputError(f"has components of type {shown(kind)}, which cannot be read", path)
        names = attributes.get(kind)
        for number, row in enumerate(rows, 1):
            if isinstance(row, list) and isinstance(names, list) and len(row) == len(names):
                row = dict(zip(map(str, names), row, strict=True))
            if not isinstance(row, dict):
                raise InputError(f"row {number} of {kind} does not fit its attributes", path)
            yield Component(kind, row, path)
