"""The measurements of a sensor network, and their CSV form."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agents.arrays import Flags, Floats, Ints
from launcher.files.errors import InputError
from launcher.files.names import name_key
from launcher.files.tables import Row, read_table
from launcher.files.text import listed, shown
from launcher.grid.model import components

AXES = ("x", "y", "z")
NO_SENSOR = -1
# Far beyond any choice of units, and near enough that a squared residual cannot overflow.
MAX_MAGNITUDE = 1e12


@dataclass(frozen=True, eq=False)
class Survey:
    """Each measurement is the vector from its sensor to its target, with one σ for all axes.

    An anchor's measurement has `NO_SENSOR` as its target, and is the sensor's own position.
    """

    labels: list[str]
    sensors: Ints
    targets: Ints
    vectors: Floats
    sigmas: Floats
    truth: Floats | None = None
    notes: tuple[str, ...] = ()

    @property
    def dimensions(self) -> int:
        return int(self.vectors.shape[1])

    @property
    def absolute(self) -> Flags:
        return self.targets < 0

    @property
    def edges(self) -> Ints:
        return np.column_stack([self.sensors, self.targets])[~self.absolute]


def read_survey(path: Path) -> Survey:
    """A CSV with the columns `sensor,to_sensor,x,y,sigma`, and `z` in three dimensions."""
    rows = read_table(path, ["sensor", "to_sensor", "x", "y", "sigma"], ["z"])
    axes = AXES if any(row.number("z") is not None for row in rows) else AXES[:2]
    known: dict[str, tuple[int, str]] = {}
    ends, vectors, sigmas, skipped = [], [], [], []
    for row in rows:
        sensor, target = _ends(row, known)
        if (vector := _vector(row, axes)) is None:
            skipped.append(row.line)
            continue
        ends.append((sensor, target))
        vectors.append(vector)
        sigmas.append(_sigma(row))
    if not ends:
        raise InputError("holds no measurements", path)
    notes = tuple(
        f"{path}, line {line}: skipped a row with no value ({len(skipped)} in all)"
        for line in skipped[:1]
    )
    sensors, targets = np.array(ends, np.int64).T
    labels = [label for _, label in known.values()]
    survey = Survey(labels, sensors, targets, np.array(vectors), np.array(sigmas), notes=notes)
    _require_anchors(survey, path)
    return survey


def _ends(row: Row, known: dict[str, tuple[int, str]]) -> tuple[int, int]:
    """The row's two sensors, numbered in the order in which the file first names them."""
    sensor, target = row.text("sensor"), row.text("to_sensor")
    if not sensor:
        raise row.error("the sensor is not named")
    if name_key(sensor) == name_key(target):
        raise row.error(
            f"sensor {shown(sensor)} is measured from itself; for an anchor, leave to_sensor empty"
        )

    def number(label: str) -> int:
        return known.setdefault(name_key(label), (len(known), label))[0]

    return number(sensor), number(target) if target else NO_SENSOR


def _vector(row: Row, axes: tuple[str, ...]) -> list[float] | None:
    vector = {axis: number for axis in axes if (number := row.number(axis)) is not None}
    if not vector:
        return None
    for axis in axes:
        if axis not in vector:
            raise row.error(f"{axis} is empty; every measurement here needs {', '.join(axes)}")
        if abs(vector[axis]) > MAX_MAGNITUDE:
            raise row.error(f"{axis} is beyond the limit of ±{MAX_MAGNITUDE:g}")
    return list(vector.values())


def _sigma(row: Row) -> float:
    sigma = row.number("sigma")
    if sigma is None or sigma <= 0:
        raise row.error(f"sigma must be a positive number, not {shown(row.text('sigma'))}")
    if not 1 / MAX_MAGNITUDE <= sigma <= MAX_MAGNITUDE:
        raise row.error(f"sigma must lie between {1 / MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}")
    return sigma


def _require_anchors(survey: Survey, path: Path) -> None:
    advice = "an anchor is a row with a sensor's own position and an empty to_sensor"
    if not survey.absolute.any():
        raise InputError(f"has no anchor, so no position is determined; {advice}", path)
    island = components(len(survey.labels), survey.edges)
    adrift = np.flatnonzero(~np.isin(island, island[survey.sensors[survey.absolute]]))
    if len(adrift):
        names = listed([survey.labels[sensor] for sensor in adrift])
        raise InputError(f"no chain of measurements links an anchor to {names}; {advice}", path)
