"""Measurements that are linear in the state: rectangular phasors, relative positions."""

from functools import cached_property
from typing import Self

import msgspec
import numpy as np

from agents.arrays import (
    Floats,
    Ints,
    entries_of_rows,
    positions,
    require_indices,
    require_same_length,
    sum_by,
)
from agents.models.rows import Rows


class LinearModel(msgspec.Struct, frozen=True, dict=True, eq=False, tag="linear"):
    """h(z) = A·z. A is given by its entries, sorted by row, with no place given twice."""

    size: int
    rows: Ints
    columns: Ints
    coefficients: Floats
    values: Floats
    sigmas: Floats

    is_linear, is_polar = True, False
    dc_estimate = None

    def __post_init__(self) -> None:
        require_same_length(rows=self.rows, columns=self.columns, coefficients=self.coefficients)
        require_same_length(values=self.values, sigmas=self.sigmas)
        require_indices("rows", self.rows, self.count)
        require_indices("columns", self.columns, self.size)
        if (np.diff(self.rows) < 0).any() or (self.sigmas <= 0).any():
            raise ValueError("rows must be sorted, and sigmas positive")

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def pattern(self) -> tuple[Ints, Ints]:
        return self.rows, self.columns

    def predict(self, z: Floats) -> Floats:
        return sum_by(self.rows, self.coefficients * z[self.columns], self.count)

    def residuals(self, z: Floats) -> Floats:
        return (self.predict(z) - self.values) / self.sigmas

    def linearise_frames(self, z: Floats, rows: Rows, warming: bool) -> tuple[Floats, Floats]:
        coefficients = rows.coefficients.real
        predicted = sum_by(self.rows, coefficients * z.take(self.columns, 1), self.count)
        entries = coefficients / rows.sigmas.take(self.rows, 1)
        return (predicted - rows.values) / rows.sigmas, entries

    @cached_property
    def own_rows(self) -> Rows:
        return Rows(self.values[None], self.sigmas[None], self.coefficients[None])

    def unweighted(self) -> Self:
        return msgspec.structs.replace(self, sigmas=np.ones(self.count))

    def take(self, rows: Ints, columns: Ints) -> Self:
        kept, new_rows = entries_of_rows(self.rows, rows)
        return type(self)(
            size=len(columns),
            rows=new_rows,
            columns=positions(columns, self.columns[kept]),
            coefficients=self.coefficients[kept],
            values=self.values[rows],
            sigmas=self.sigmas[rows],
        )
