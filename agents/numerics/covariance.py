"""The pass down that gives every area its part of Σ = (BᵀB)⁻¹, from the factors of a pass up.

Σ is kept as a square root L on each front, with Σ = L·Lᵀ. A leverage is then |b·L|², which stays
accurate on stiff grids, where the terms of b·Σ·bᵀ cancel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from agents.arrays import Flags, Floats, Ints, entries_of_rows, positions
from agents.numerics.qr import Front, Triangle, lower, triangularise

WIDE = 3


@dataclass
class Covariance:
    """Filled in front by front, from the last to the first."""

    fronts: Sequence[Front]
    factors: Sequence[Triangle]
    # L on the variables that go up to the parent.
    outer: Floats

    def __post_init__(self) -> None:
        self.inverses = [
            _inverse(factor.transposed, len(front.pivots))
            for front, factor in zip(self.fronts, self.factors, strict=True)
        ]
        self.top = self._root(len(self.fronts) - 1, self.outer)

    def for_children(self) -> list[Floats]:
        return [_narrowed(self.top, columns) for columns in self.fronts[-1].from_children]

    def figures(self, entries: Floats, row_count: int, size: int) -> tuple[Floats, Floats, Floats]:
        """Each row's leverage, each variable's variance, and its covariance with the next one.

        That last is right only for variables that are eliminated together.
        """
        matrices = max(len(self.top), len(entries))
        leverages = np.zeros((matrices, row_count))
        variances, covariances = np.zeros((2, matrices, size))
        for front, root in self._roots():
            rows = np.zeros((len(entries), len(front.rows), front.width))
            rows[:, front.entry_rows, front.entry_columns] = entries.take(front.entries, 1)
            leverages[:, front.rows] = _dots(seen := rows @ root, seen)
            variables = front.variables if root is self.top else front.pivots
            order = np.argsort(variables)
            variables, root = variables[order], root.take(order, 1)
            variances[:, variables] = _dots(root, root)
            covariances[:, variables[:-1]] = _dots(root[:, :-1], root[:, 1:])
        return leverages, variances, covariances

    def of_differences(self, rows: Ints, ends: Ints, is_moving: Flags) -> Floats:
        """The variance of the difference of two variables that are in one of the sorted `rows`.

        `ends` is 2 × kinds × pairs, and the result kinds × frames × pairs. An end counts only in
        the frames in which it `is_moving`.
        """
        found = np.zeros((ends.shape[1], max(len(self.top), len(is_moving)), len(rows)))
        for front, root in self._roots():
            if front.width and len(pairs := entries_of_rows(rows, front.rows)[0]):
                variables, moving = front.variables, is_moving[..., pairs]
                columns = positions(variables, np.minimum(ends[..., pairs], variables.max()))
                seen = root[:, columns] * moving[..., None]
                found[..., pairs] = np.square(seen[:, 0] - seen[:, 1]).sum(axis=3).swapaxes(0, 1)
        return found

    def _roots(self) -> Iterator[tuple[Front, Floats]]:
        outers: dict[int, Floats] = {}
        for number, front in reversed(list(enumerate(self.fronts))):
            root = self.top
            if front is not self.fronts[-1]:
                root = self._root(number, outers.pop(number, np.ones((1, 0, 0))))
            outers |= {source: _part(root, columns) for source, columns in front.from_fronts}
            yield front, root

    def _root(self, number: int, outer: Floats) -> Floats:
        """L on a front's pivots and rest, given L on its rest."""
        inverse, width = self.inverses[number], self.fronts[number].width
        count = inverse.shape[1]
        root = np.zeros((max(len(inverse), len(outer)), width, count + outer.shape[2]))
        coupling = self.factors[number].transposed[:, count:, :count].swapaxes(1, 2)
        root[:, :count, :count], root[:, count:, count:] = inverse, outer
        root[:, :count, count:] = -inverse @ (coupling @ outer)
        return root


def _inverse(transposed: Floats, count: int) -> Floats:
    inverse = np.empty((len(transposed), count, count))
    if count:
        for into, matrix in zip(inverse, transposed, strict=True):
            into[:] = dtrtri(matrix[:count, :count].T)[0]
    return inverse


def _part(root: Floats, variables: Ints) -> Floats:
    """L on only these variables. Narrowing it pays once it has grown wide."""
    is_wide = root.shape[2] > WIDE * len(variables)
    return _narrowed(root, variables) if is_wide else root.take(variables, 1)


def _narrowed(root: Floats, variables: Ints) -> Floats:
    """A lower triangular L on only these variables."""
    rows, count = root.take(variables, 1), len(variables)
    if count:
        for matrix in rows:
            triangularise(matrix.T)
    return np.asarray(rows[:, :, :count] * lower(count))


def _dots(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("fij,fij->fi", left, right))
