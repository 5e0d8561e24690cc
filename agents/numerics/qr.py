"""Multifrontal QR for a batch of frames, where other areas' triangles join the last front.

A front is a small dense matrix: the rows that touch one block of variables, its *pivots*. Its QR
solves for those, and leaves a triangle on the *rest* for a later front, here or in the parent.
Arrays have the frame as their first axis. A matrix with a first axis of 1 serves every frame, so
frames that differ only in their readings are factorised once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgeqrt, dtpmqrt, dtpqrt, dtrtrs

from agents.arrays import Floats, Ints, entries_of_rows, group
from agents.numerics.ordering import elimination_blocks

# An area's own rows join its children's triangles directly, unless those add this many variables.
MERGED_VARIABLES = 24
# From about here on, LAPACK's recursive QR is the quicker one.
BLOCKED_QR_SIZE = 72


class Triangle(NamedTuple):
    """|R·δ − c|². R is stored transposed, so that each frame's is column-major."""

    transposed: Floats
    c: Floats

    def past(self, count: int) -> "Triangle":
        """What is left once the first `count` variables are eliminated."""
        return Triangle(self.transposed[:, count:, count:], self.c[:, count:])


@dataclass(frozen=True, eq=False)
class Front:
    """A triangle on top of a rectangle, which LAPACK reduces far sooner than one dense matrix.

    The triangle is the largest that the front takes in with its columns in order, and damping on
    the other variables. The rectangle is the model's rows, and then the other triangles.
    """

    pivots: Ints
    rest: Ints
    height: int  # of the rectangle
    # Which of the model's rows and entries come here, and where the entries stand.
    rows: Ints
    entries: Ints
    entry_rows: Ints
    entry_columns: Ints
    # For each triangle that it takes in: the earlier front or the child, and its columns here.
    from_fronts: tuple[tuple[int, Ints], ...]
    from_children: tuple[Ints, ...]
    # Which of those, counted in that order, is on top; or -1.
    on_top: int

    @property
    def variables(self) -> Ints:
        return np.concatenate([self.pivots, self.rest])

    @property
    def width(self) -> int:
        return len(self.pivots) + len(self.rest)


class Interior:
    """The fronts that are the same on any tree: those of variables that no other area touches."""

    def __init__(
        self, pattern: tuple[Ints, Ints], row_count: int, kept: Ints, leaders: Ints
    ) -> None:
        """`kept` are the other variables, in their likely order of elimination."""
        self.size, self.kept, self._pattern = len(leaders), kept, pattern
        is_private = np.ones(self.size, bool)
        is_private[kept] = False
        blocks = elimination_blocks(pattern, np.flatnonzero(is_private), leaders)
        order, last = np.concatenate([*blocks, kept]), len(blocks) - 1
        block_of, place_of = np.full(self.size, last), np.argsort(order)
        for number, block in enumerate(blocks):
            block_of[block] = number
        home_of_row = np.full(row_count, last)
        np.minimum.at(home_of_row, pattern[0], block_of[pattern[1]])
        rows_of, entries_of = group(home_of_row), group(home_of_row[pattern[0]])
        none = np.empty(0, np.int64)
        earlier: list[list[int]] = [[] for _ in blocks]
        self.fronts: list[Front] = []
        for number, block in enumerate(blocks[:-1]):
            rows, columns = rows_of.get(number, none), pattern[1][entries_of.get(number, none)]
            touched = np.concatenate([columns, *(self.fronts[k].rest for k in earlier[number])])
            rest = order[np.unique(place_of[touched[block_of[touched] != number]])]
            self.fronts.append(self._front(self.fronts, block, rest, rows, earlier[number], ()))
            if len(rest):
                earlier[block_of[rest[0]]].append(number)
        self._last = blocks[-1], rows_of.get(last, none), earlier[-1]

    def topped(self, pivots: Ints, rest: Ints, children: Sequence[Ints]) -> list[Front]:
        """All the fronts. `pivots` and `rest` hold `kept` and the children's variables."""
        fronts = list(self.fronts)
        block, rows, sources = self._last
        if len(pivots) + len(rest) > len(self.kept) + MERGED_VARIABLES:
            fronts.append(self._front(fronts, block, self.kept, rows, sources, ()))
            block, rows, sources = block[:0], rows[:0], [len(fronts) - 1]
        pivots = np.concatenate([block, pivots])
        return [*fronts, self._front(fronts, pivots, rest, rows, sources, children)]

    def _front(
        self,
        fronts: list[Front],
        pivots: Ints,
        rest: Ints,
        rows: Ints,
        sources: list[int],
        children: Sequence[Ints],
    ) -> Front:
        variables = np.concatenate([pivots, rest])
        column_of = np.empty(variables.max(initial=0) + 1, np.int64)
        column_of[variables] = np.arange(len(variables))
        entries, entry_rows = entries_of_rows(self._pattern[0], rows)
        taken = [column_of[each] for each in (*(fronts[k].rest for k in sources), *children)]
        merits = [len(columns) * bool((columns[1:] > columns[:-1]).all()) for columns in taken]
        best = max(merits, default=0)
        return Front(
            pivots=pivots,
            rest=rest,
            height=len(rows) + sum(map(len, taken)) - best,
            rows=rows,
            entries=entries,
            entry_rows=entry_rows,
            entry_columns=column_of[self._pattern[1][entries]],
            from_fronts=tuple(zip(sources, taken, strict=False)),
            from_children=tuple(taken[len(sources) :]),
            on_top=merits.index(best) if best else -1,
        )


def whole_fronts(pattern: tuple[Ints, Ints], row_count: int, leaders: Ints) -> list[Front]:
    """For a model that shares no variable."""
    none = leaders[:0]
    return Interior(pattern, row_count, none, leaders).topped(none, none, [])


def factorise(
    fronts: Sequence[Front],
    factors: list[Triangle],
    entries: Floats,
    right: Floats,
    damping: float | Floats,
    children: Sequence[Triangle] = (),
) -> None:
    """Reduce |M·δ − right|², with a little damping, through the fronts that have no factor yet."""
    for front in fronts[len(factors) :]:
        taken = [(factors[k].past(len(fronts[k].pivots)), to) for k, to in front.from_fronts]
        taken += zip(children, front.from_children, strict=False)
        factors.append(_factor(front, entries, right, damping, taken))


def _factor(
    front: Front,
    entries: Floats,
    right: Floats,
    damping: float | Floats,
    taken: list[tuple[Triangle, Ints]],
) -> Triangle:
    width, height, frames = front.width, front.height, len(right)
    matrices = max(
        [len(entries), np.size(damping), *(len(triangle.transposed) for triangle, _ in taken)]
    )
    # Both are transposed. Where each frame has its own matrix, the right side is a last column.
    columns = width + (matrices == frames)
    above, below = np.zeros((matrices, columns, columns)), np.zeros((matrices, columns, height))
    if matrices == frames:
        c, sides = above[:, width, :width], below[:, width]
    else:
        c, sides = np.zeros((frames, width)), np.zeros((frames, height))
    above.reshape(matrices, -1)[:, : width * (columns + 1) : columns + 1] = damping
    below[:, front.entry_columns, front.entry_rows] = entries.take(front.entries, 1)
    top = len(front.rows)
    sides[:, :top] = right.take(front.rows, 1)
    for number, (triangle, places) in enumerate(taken):
        if number == front.on_top:
            above[:, places[:, None], places], c[:, places] = triangle
        else:
            band = slice(top, top := top + len(places))
            below[:, places, band], sides[:, band] = triangle
    if width and height:
        block = min(columns, 4 if width < 40 else 16)
        for triangle_t, rectangle_t in zip(above, below, strict=True):
            _, reflectors, scales, _ = dtpqrt(0, block, triangle_t.T, rectangle_t.T, True, True)
        if matrices < frames:
            c = dtpmqrt(0, reflectors, scales, c.T, sides.T, "L", "T", True, True)[0].T
    return Triangle(above[:, :width, :width], c)


def substitute(fronts: Sequence[Front], factors: Sequence[Triangle], step: Floats) -> None:
    """Fill in δ at every pivot, given its values on the last front's rest."""
    for front, (transposed, c) in zip(reversed(fronts), reversed(factors), strict=True):
        count, matrices = len(front.pivots), len(transposed)
        if not count:
            continue
        known = step.take(front.rest, 1).reshape(matrices, len(step) // matrices, len(front.rest))
        sides = c[:, :count].reshape(matrices, -1, count) - known @ transposed[:, count:, :count]
        for matrix, side in zip(transposed, sides, strict=True):
            side[:] = dtrtrs(matrix[:count, :count].T, side.T)[0].T
        step[:, front.pivots] = sides.reshape(-1, count)


def forward_substitute(
    fronts: Sequence[Front], factors: Sequence[Triangle], vectors: Floats
) -> list[Triangle]:
    """One matrix's factors with c = R⁻ᵀ·v, so that `substitute` gives Σ·v. Overwrites v."""
    solved = []
    for front, (transposed, _) in zip(fronts, factors, strict=True):
        count = len(front.pivots)
        c = dtrtrs(transposed[0, :count, :count], vectors[:, front.pivots].T, True)[0].T
        vectors[:, front.rest] -= c @ transposed[0, count:, :count].T
        solved.append(Triangle(transposed, c))
    return solved


def decrease(fronts: Sequence[Front], factors: Sequence[Triangle]) -> Floats:
    """These pivots' share of |M·δ|², which is twice the fall in cost that the step promises."""
    tops = [c[:, : len(front.pivots)] for front, (_, c) in zip(fronts, factors, strict=True)]
    return np.asarray(np.square(np.concatenate(tops, axis=1)).sum(axis=1))


def triangularise(matrix: Floats) -> None:
    """Overwrite the upper triangle of a dense column-major matrix with the R of its QR."""
    if min(matrix.shape) < BLOCKED_QR_SIZE:
        dgeqrf(matrix, 32 * matrix.shape[1], True)
    else:
        dgeqrt(8 if matrix.shape[1] < 200 else 16, matrix, True)


@lru_cache(maxsize=256)
def lower(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def packed(transposed: Floats) -> Floats:
    """Upper triangles as `xi` holds them: row by row."""
    return np.asarray(transposed.swapaxes(1, 2)[:, lower(transposed.shape[1]).T])


def unpacked(xi: Floats, size: int) -> Floats:
    upper = np.zeros((len(xi), size, size))
    upper[:, lower(size).T] = xi
    return upper.swapaxes(1, 2)
