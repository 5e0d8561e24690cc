"""Sparse least squares by multifrontal QR, stopping short of the variables that others share.

A front is a small dense matrix: the rows that touch one block of variables, with the right-hand
side as its last column. Its QR solves for that block, and leaves a triangle on the remaining
variables for a later front. All places are worked out once, as indices into flat, column-major
buffers. Normal equations would be simpler, but they are singular on stiff grids.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgeqrt, dtrtrs

from agents.arrays import Floats, Ints, entries_of_rows, positions
from agents.numerics.ordering import elimination_blocks

# From about here on, LAPACK's recursive QR is the quicker one.
BLOCKED_QR_SIZE = 72


def triangularise(matrix: Floats) -> None:
    """Overwrite the upper triangle of a column-major matrix with the R of its QR."""
    if min(matrix.shape) < BLOCKED_QR_SIZE:
        dgeqrf(matrix, 32 * matrix.shape[1], True)
    else:
        dgeqrt(8 if matrix.shape[1] < 200 else 16, matrix, True)


def solve_upper(matrix: Floats, right: Floats) -> Floats:
    """Solve with the leading triangle of a triangularised matrix."""
    size = len(right)
    return np.asarray(dtrtrs(matrix[:size, :size], right)[0]) if size else right


@dataclass(frozen=True)
class Front:
    pivots: Ints
    rest: Ints
    buffer: Floats
    matrix: Floats  # a view of `buffer`
    # Which of the model's entries and rows come here, and to which places.
    entries: Ints
    entry_places: Ints
    rows: Ints
    damping_places: Ints
    # For each earlier front: its buffer, the places of its triangle there, and their places here.
    inherited: tuple[tuple[Floats, Ints, Ints], ...]

    @property
    def leftover_rows(self) -> int:
        return min(len(self.matrix) - len(self.pivots), len(self.rest))

    def leftover(self) -> tuple[Ints, Ints, Ints]:
        """The triangle that remains on `rest` and the right side: rows, columns and places."""
        rows, columns = np.triu_indices(self.leftover_rows, m=len(self.rest) + 1)
        skip = len(self.pivots)
        return rows, columns, (columns + skip) * len(self.matrix) + rows + skip


class Elimination:
    """Reduces |M·δ − b|² + |damping·δ|² to a triangle on the `kept` variables."""

    def __init__(self, pattern: tuple[Ints, Ints], row_count: int, size: int, kept: Ints) -> None:
        self._size, self._kept = size, kept
        blocks = elimination_blocks(pattern, np.setdiff1d(np.arange(size), kept), size)
        last = len(blocks) - 1
        block_of = np.full(size, last)
        for number, block in enumerate(blocks):
            block_of[block] = number
        home_of_row = np.full(row_count, last)
        np.minimum.at(home_of_row, pattern[0], block_of[pattern[1]])
        children: list[list[Front]] = [[] for _ in blocks]
        self._fronts: list[Front] = []
        for number, block in enumerate(blocks):
            rows = np.flatnonzero(home_of_row == number)
            front = _plan(pattern, rows, block, children[number], kept if number == last else None)
            self._fronts.append(front)
            if number < last and len(front.rest):
                children[block_of[front.rest].min()].append(front)
        self.root = self._fronts[-1]

    def reduce(self, entries: Floats, right: Floats, damping: float) -> None:
        """Afterwards `root.leftover()` says where in `root.buffer` the triangle is."""
        for front in self._fronts:
            buffer = front.buffer
            buffer.fill(0.0)
            buffer[front.entry_places] = entries[front.entries]
            front.matrix[: len(front.rows), -1] = right[front.rows]
            buffer[front.damping_places] = damping
            for earlier, there, here in front.inherited:
                buffer[here] = earlier[there]
            triangularise(front.matrix)

    def complete(self, kept_step: Floats) -> Floats:
        """The whole δ, given its kept part."""
        step = np.empty(self._size)
        step[self._kept] = kept_step
        for front in reversed(self._fronts):
            count = len(front.pivots)
            top = front.matrix[:count]
            step[front.pivots] = solve_upper(top, top[:, -1] - top[:, count:-1] @ step[front.rest])
        return step


def _plan(
    pattern: tuple[Ints, Ints], rows: Ints, pivots: Ints, children: list[Front], kept: Ints | None
) -> Front:
    """Lay out a front: the model's rows, then the children's triangles, then the damping."""
    entries, entry_rows = entries_of_rows(pattern[0], rows)
    touched = np.concatenate([pattern[1][entries], *(child.rest for child in children)])
    rest = np.setdiff1d(touched, pivots) if kept is None else kept
    variables = np.concatenate([pivots, rest])
    damped = np.arange(len(pivots) if kept is None else len(variables))
    height = len(rows) + sum(child.leftover_rows for child in children) + len(damped)
    inherited = []
    top = len(rows)
    for child in children:
        child_rows, child_columns, there = child.leftover()
        columns = np.append(positions(variables, child.rest), len(variables))
        inherited.append((child.buffer, there, columns[child_columns] * height + top + child_rows))
        top += child.leftover_rows
    buffer = np.zeros(height * (len(variables) + 1))
    return Front(
        pivots=pivots,
        rest=rest,
        buffer=buffer,
        matrix=buffer.reshape((height, -1), order="F"),
        entries=entries,
        entry_places=positions(variables, pattern[1][entries]) * height + entry_rows,
        rows=rows,
        damping_places=damped * height + top + damped,
        inherited=tuple(inherited),
    )
