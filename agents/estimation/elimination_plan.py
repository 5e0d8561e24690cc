"""Which variables an area eliminates on a given tree, and which it passes up.

Every variable has a number for the whole problem, and a count of the areas whose costs touch it.
One pass up adds up who has touched each so far. A variable is eliminated where its count is full,
or else at the root, so any tree will do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agents.arrays import Floats, Ints, positions, sum_by
from agents.memo import Memo
from agents.messages.packet import WrongShapeError
from agents.messages.task import Passes
from agents.numerics.qr import Front, Interior, Triangle, factorise, unpacked
from agents.tree.conversation import Conversation, Parcel, Program, shaped

# The plan's own conversation goes by this frame number.
PLANNING = -1
# Keeps every front solvable, and vanishes at a fixed point. It is less for rows weaker than 1.
DAMPING = 1e-3


@dataclass(frozen=True, eq=False)
class EliminationPlan:
    """The variables are the model's, and after them those that the area only passes on."""

    size: int
    fronts: Sequence[Front]
    # Each child's `rest`.
    children: dict[int, Ints]
    damping: float
    # For the assessments on this tree.
    last_precision: Memo[Any] = field(default_factory=Memo)

    @property
    def rest(self) -> Ints:
        return self.fronts[-1].rest

    def reduce(
        self,
        talk: Conversation,
        entries: Floats,
        right: Floats,
        damping: float | Floats,
        notes: int,
    ) -> Program[tuple[list[Triangle], list[Floats]]]:
        """This area's part of a pass up: the factor of each front, and the children's notes."""
        factors: list[Triangle] = []
        factorise(self.fronts[:-1], factors, entries, right, damping)
        triangles, heard = [], []
        for child, variables in self.children.items():
            parcel = yield from talk.hear(child)
            triangles.append(_triangle(parcel, len(right), len(variables)))
            heard.append(shaped(parcel.notes, len(right), notes))
        factorise(self.fronts, factors, entries, right, damping, triangles)
        return factors, heard


def triangle_in(xi: Floats, frames: int, size: int) -> Floats:
    return unpacked(shaped(xi, frames, size * (size + 1) // 2, shared=True), size)


def _triangle(parcel: Parcel, frames: int, size: int) -> Triangle:
    return Triangle(triangle_in(parcel.xi, frames, size), shaped(parcel.rho, frames, size))


def plan_elimination(
    talk: Conversation, passes: Passes, interior: Interior, weakest_row: float
) -> Program[EliminationPlan]:
    kept = interior.kept
    # For each variable: its number, its full count, and how many areas have touched it so far.
    tallies = [np.array([passes.names[kept], passes.counts[kept], np.ones(len(kept))], np.int64)]
    for child in talk.place.children:
        parcel = yield from talk.hear(child)
        tallies.append(shaped(parcel.x, 3, None).astype(np.int64))
        weakest_row = min(weakest_row, float(shaped(parcel.notes, 1, 1)[0, 0]))
        if weakest_row <= 0 or (tallies[-1][0, 1:] <= tallies[-1][0, :-1]).any():
            raise WrongShapeError
    tally = np.concatenate(tallies, axis=1)
    names, firsts, which = np.unique(tally[0], return_index=True, return_inverse=True)
    counts, touched = tally[1, firsts], sum_by(which, tally[2].astype(float), len(names))
    is_open = (touched < counts) & (not talk.is_root)
    talk.tell_parent(np.array([[weakest_row]]), x=np.array([names, counts, touched])[:, is_open])

    passed_on = names[firsts >= len(kept)]
    if not set(passed_on.tolist()).isdisjoint(passes.names.tolist()):
        raise WrongShapeError  # a child names a variable that is private to this area
    known = np.concatenate([passes.names, passed_on])
    places = positions(known, names)
    children = [places[names.searchsorted(each[0])] for each in tallies[1:]]
    return EliminationPlan(
        size=len(known),
        fronts=interior.topped(places[~is_open], places[is_open], children),
        children=dict(zip(talk.place.children, children, strict=True)),
        damping=damping_for(weakest_row),
    )


NO_ROWS = 1e99


def damping_for(weakest_row: float) -> float:
    return DAMPING * (min(1.0, weakest_row) if weakest_row < NO_ROWS else 1e-6)


def weakest_row(rows: Ints, entries: Floats, count: int) -> float:
    """The scale of a cost, so that damping stays negligible in any units."""
    squares = sum_by(rows, entries * entries, count)
    return math.sqrt(squares[squares > 0].min()) if squares.any() else NO_ROWS
