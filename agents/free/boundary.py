"""The least-squares problem on the variables that an area shares: its own rows, and messages.

The rows are stacked in one column-major matrix, with the right side as its last column: first the
area's own triangle, then a band for each neighbour's last message.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtrs

from agents.arrays import Floats, Ints, largest, positions
from agents.free.contract import upper
from agents.numerics.qr import Triangle, triangularise


@dataclass(frozen=True)
class _Side:
    """Where everything to do with one neighbour is."""

    shared: Ints  # in z
    band: slice  # in the messages' rows
    stack_places: Ints  # of its R in the stack
    root_places: Ints  # of its R among the messages' roots
    order: Ints  # the stack's columns, with this neighbour's variables last
    reply_places: Ints  # of our R in the stack so ordered, once triangularised


class Boundary:
    def __init__(self, shared: Mapping[int, Ints]) -> None:
        self._heard_variables = np.concatenate([np.empty(0, np.int64), *shared.values()])
        self.variables = np.unique(self._heard_variables)
        self._size, count = len(self.variables), len(self._heard_variables)
        self._height = self._size + count
        self._flat = np.zeros(self._height * (self._size + 1))
        # Transposed, so that picking columns is picking contiguous rows.
        self._columns = self._flat.reshape(self._size + 1, self._height)
        # The messages side by side: their R on a block diagonal, their c and z0, and which came.
        self._roots = np.zeros((count, count))
        self._c, self._z0, self._came = np.zeros((3, count))
        tops = np.cumsum([0, *map(len, shared.values())]).tolist()
        self._sides = {j: self._side(shared[j], top) for j, top in zip(shared, tops, strict=False)}

    def width(self, neighbour: int) -> int:
        return len(self._sides[neighbour].shared)

    def keep(self, sender: int, rho: Floats, xi: Floats) -> None:
        side = self._sides[sender]
        self._flat[side.stack_places] = self._roots.ravel()[side.root_places] = xi
        self._c[side.band], self._z0[side.band] = rho[: len(side.shared)], rho[len(side.shared) :]
        self._came[side.band] = 1.0

    def recentre(self, z: Floats) -> float:
        """Restate each message about z, and return how far from z the farthest was taken."""
        offsets = (z[self._heard_variables] - self._z0) * self._came
        self._columns[-1, self._size :] = self._c - self._roots.dot(offsets)
        return largest(offsets)

    def solve(self, own: Triangle) -> Floats:
        """The step on the shared variables, given the area's own reduced rows."""
        if not (size := self._size):
            return np.empty(0)
        self._columns[:size, :size], self._columns[size, :size] = own.transposed[0], own.c[0]
        stack = self._columns.copy().T
        triangularise(stack)
        return np.asarray(dtrtrs(stack[:size, :size], stack[:size, -1])[0])

    def replies(self, z: Floats) -> tuple[dict[int, Floats], dict[int, Floats]]:
        """`rho` and `xi`: for each neighbour, all rows but its own, reduced to its variables."""
        rho, xi, size = {}, {}, self._size
        for j, side in self._sides.items():
            columns = self._columns.take(side.order, axis=0)
            columns[:, size + side.band.start : size + side.band.stop] = 0.0
            triangularise(columns.T)
            rho[j] = np.concatenate([columns[-1, size - len(side.shared) : size], z[side.shared]])
            xi[j] = columns.take(side.reply_places)
        return rho, xi

    def _side(self, shared: Ints, top: int) -> _Side:
        columns = positions(self.variables, shared)
        rows_up, columns_up = upper(len(shared))
        skip = self._size - len(shared)
        return _Side(
            shared=shared,
            band=slice(top, top + len(shared)),
            stack_places=columns[columns_up] * self._height + self._size + top + rows_up,
            root_places=(top + rows_up) * len(self._roots) + top + columns_up,
            order=np.r_[np.setdiff1d(np.arange(self._size), columns), columns, self._size],
            reply_places=(skip + columns_up) * self._height + skip + rows_up,
        )
