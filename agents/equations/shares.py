"""How one frame's readings make up its rows. Most rows are one reading, and some are sums."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from agents.arrays import Flags, Floats, Ints, sum_by

UNUSED = -1


@dataclass(frozen=True, eq=False)
class Shares:
    # For each term of a sum, in order of rows: its row, its reading and its weight.
    rows: Ints
    readings: Ints
    weights: Floats
    # For each reading: its σ, and its estimate if no row had an error. That is its value, or the
    # mean of the meters that read the same thing.
    sigmas: Floats
    bases: Floats

    @cached_property
    def first_terms(self) -> Ints:
        """Of each reading, or UNUSED."""
        used, firsts = np.unique(self.readings, return_index=True)
        terms = np.full(len(self.bases), UNUSED)
        terms[used] = firsts
        return terms

    @cached_property
    def first_rows(self) -> Ints:
        """The row whose flag each reading takes, or UNUSED."""
        return np.append(self.rows, UNUSED)[self.first_terms]

    @cached_property
    def parts_of_variance(self) -> Floats:
        """For each term, its share of the variance of its row."""
        variances = np.square(self.weights * self.sigmas[self.readings])
        return np.asarray(variances / np.bincount(self.rows, variances)[self.rows])

    def shared_out(self, by_row: Floats) -> Floats:
        """For each reading, its part of these figures, by variance. NaN where it is unused."""
        return self._by_reading(by_row[self.rows] * self.parts_of_variance)

    def estimates(self, errors: Floats) -> Floats:
        """What each meter would read, given h(z) − value of each row."""
        shifts = errors[self.rows] * self.parts_of_variance / self.weights
        return self.bases + self._by_reading(shifts)

    def readings_of(self, row: int) -> list[int]:
        return list(self.readings[slice(*self.rows.searchsorted([row, row + 1]))].tolist())

    def among(self, rows: Flags, readings: Ints) -> Self:
        """With only these rows and readings, numbered anew. `readings` is sorted."""
        kept, numbers = rows[self.rows], np.cumsum(rows) - 1
        terms = numbers[self.rows[kept]], readings.searchsorted(self.readings[kept])
        return type(self)(*terms, self.weights[kept], self.sigmas[readings], self.bases[readings])

    def _by_reading(self, terms: Floats) -> Floats:
        sums = sum_by(self.readings, terms, len(self.bases))
        return np.where(self.first_rows == UNUSED, np.nan, sums)
