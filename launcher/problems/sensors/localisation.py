"""Localisation as a linear problem. Sensor k has the variables k·d to k·d + d − 1, in d axes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agents.arrays import Floats, Ints
from agents.models.keys import Quantity, keys_of
from agents.models.linear import LinearModel
from launcher.files.tables import Table
from launcher.problems.areas import assign_areas
from launcher.problems.fit import judge
from launcher.problems.partition import MAX_DEFAULT_AREAS
from launcher.problems.parts import Block, Fit, Problem, Sketch, split
from launcher.problems.sensors.survey import AXES, Survey, read_survey
from launcher.problems.sensors.synthetic_survey import synthesise_survey
from launcher.problems.trust import Trust

SENSORS_PER_AREA = 30
IMPLAUSIBLE = (
    "The residuals are implausible: check that σ is in the same unit as x and y, and that every"
    " vector points from sensor to to_sensor."
)


def load_sensor_problem(
    measurements: Path | None,
    areas: int | Path | None,
    seed: int,
    sensors: int = 400,
    anchors: int = 1,
    dimensions: int = 2,
) -> Problem:
    """From the user's CSV, or else a synthetic network of the given size."""
    if measurements is None:
        survey = synthesise_survey(sensors, anchors, dimensions, seed)
    else:
        survey = read_survey(measurements)
    size, dimensions = len(survey.labels), survey.dimensions
    if areas is None:
        areas = min(max(round(size / SENSORS_PER_AREA), 1), MAX_DEFAULT_AREAS)
    owners, names = assign_areas(survey.labels, survey.edges, areas, seed, noun="sensor")
    model = _model(survey)
    keys = keys_of(Quantity.POSITION, np.arange(size)[:, None], np.arange(dimensions))
    block = Block(keys, model, owners[survey.sensors].repeat(dimensions))
    return Problem(
        name="sensors",
        keys=keys,
        start=np.tile(survey.vectors[survey.absolute].mean(axis=0), size),
        parts=split(keys, owners.repeat(dimensions), [block]),
        subject=SensorSubject(survey, model, owners, [names.get(a, a) for a in owners.tolist()]),
        area_names=names,
        notes=survey.notes,
        built_in=measurements is None,
    )


def _model(survey: Survey) -> LinearModel:
    """A row for each axis of each measurement: target − sensor, or an anchor's own position."""
    dimensions = survey.dimensions
    rows = np.arange(survey.vectors.size).repeat(2)
    ends = np.column_stack([survey.sensors, survey.targets]).repeat(dimensions, axis=0).ravel()
    signs = np.where(survey.absolute[:, None], [1.0, 0.0], [-1.0, 1.0])
    coefficients = signs.repeat(dimensions, axis=0).ravel()
    used = coefficients != 0
    return LinearModel(
        size=len(survey.labels) * dimensions,
        rows=rows[used],
        columns=(ends * dimensions + rows % dimensions)[used],
        coefficients=coefficients[used],
        values=survey.vectors.ravel(),
        sigmas=survey.sigmas.repeat(dimensions),
    )


@dataclass(frozen=True, eq=False)
class SensorSubject:
    survey: Survey
    model: LinearModel
    areas: Ints
    area_names: list[str | int]

    @property
    def unit(self) -> str:
        """A user's file may be in any unit of length."""
        return "" if self.survey.truth is None else "m"

    @property
    def truth(self) -> Floats | None:
        return self.survey.truth

    def points(self, x: Floats) -> Floats:
        return x.reshape(-1, self.survey.dimensions)

    def estimate(self, x: Floats) -> Table:
        coordinates = dict(zip(AXES, self.points(x).T.tolist(), strict=False))
        return {"sensor": self.survey.labels, "area": self.area_names, **coordinates}

    def fit(self, x: Floats, trusted: bool, trust: Trust | None = None) -> Fit:
        survey, dimensions = self.survey, self.survey.dimensions
        labels = np.array([*survey.labels, ""], object)
        residuals = self.model.residuals(x)
        judgement = judge(residuals, self.model.size, trusted, trust)
        table: Table = {
            "sensor": labels[survey.sensors].repeat(dimensions).tolist(),
            "to_sensor": labels[survey.targets].repeat(dimensions).tolist(),
            "axis": AXES[:dimensions] * len(survey.sensors),
            "value": self.model.values.tolist(),
            "sigma": self.model.sigmas.tolist(),
            "estimate": self.model.predict(x).tolist(),
            "residual": residuals.tolist(),
            "outlier": judgement.outliers.tolist(),
        }
        warnings = (IMPLAUSIBLE,) * judgement.implausible
        return Fit(table, int(judgement.outliers.sum()), judgement.verdict, warnings)

    def sketch(self) -> Sketch:
        truth = self.survey.truth
        edges = np.unique(np.sort(self.survey.edges), axis=0)
        return Sketch(
            kind="sensors",
            labels=self.survey.labels,
            areas=self.areas.tolist(),
            edges=[(one, other) for one, other in edges.tolist()],
            coordinates=None if truth is None else [(x, y) for x, y in truth[:, :2].tolist()],
            truth=None if truth is None else truth.tolist(),
        )
