"""`--partial`: a problem with one answer, from meters that leave part of the grid open.

Equations that tell nothing of any determined voltage are dropped. Then each direction that is
still free gets a pin: an equation that holds one variable at its start. No other equation speaks
of that direction, so a pin moves no determined voltage, and any algorithm can solve the whole.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from agents.arrays import Flags, Floats, Ints, group
from agents.models.linear import LinearModel
from agents.models.phasor import GROUND
from launcher.grid.model import Grid, components
from launcher.inputs.meters.readings import Kind
from launcher.problems.compiler.equations import UNUSED, Equations, Shares
from launcher.problems.compiler.formulation import Formulation, formulate
from launcher.problems.compiler.observability import (
    TRACE,
    free_variables,
    jacobian_at,
    jacobian_at_start,
    jacobian_near_start,
    null_vectors,
    telling_point,
    unit_rows,
)
from launcher.problems.least_squares import LeastSquares

LOST, ANCHORED = -1, 0
# In per unit or radians. An island's angles are no surer than its pin, so that one is firm.
LOOSE_PIN, FIRM_PIN = 1e-2, 1e-6
PINS_AT_ONCE = 16
# A σ above this, in per unit or radians, is as good as no estimate. It is judged by random errors.
# If that costs the largest island a tenth of its buses, the limit is made stricter.
VAGUE, STRICT, SAMPLES = 0.5, 0.08, 24


@dataclass(frozen=True, eq=False)
class Gaps:
    # For each node: ANCHORED if its voltage is determined, or else LOST; or a number from 1 that
    # it shares with the nodes of an island whose angles are determined only among themselves.
    frames: Ints
    # Nodes from which angles are counted, in place of a reference that no meter determines.
    stand_ins: Ints

    @property
    def determined(self) -> Flags:
        return np.asarray(self.frames == ANCHORED)

    def islands(self, grid: Grid) -> list[Ints]:
        """The nodes of each observable island: those with a reference first, then by size."""
        pairs = np.concatenate([grid.links[0], grid.bus_mates])
        pairs = pairs[self.frames[pairs[:, 0]] == self.frames[pairs[:, 1]]]
        pieces = group(components(grid.size, pairs)).values()
        found = [nodes for nodes in pieces if self.frames[nodes[0]] != LOST]
        return sorted(found, key=lambda nodes: (self.frames[nodes[0]] != ANCHORED, -len(nodes)))


def observable_part(
    grid: Grid, equations: Equations, shares: Shares
) -> tuple[Equations, Shares, Gaps] | None:
    """The equations that matter, with their pins. None if no measurement is among them."""
    limit, most = VAGUE, 0
    while equations.metered.any():
        formulation = formulate(grid, equations)
        frames = _frames(grid, formulation)
        most = max(most, largest := int(np.bincount(frames[frames != LOST], minlength=1).max()))
        limit = STRICT if largest < 0.9 * most else limit
        useful = _useful_rows(formulation, frames == LOST)
        if useful.all():
            pinned = _with_pins(equations, formulation, frames)
            useful = ~across_vague_branches(grid, formulate(grid, pinned), limit)[: len(useful)]
            if useful.all():
                return pinned, shares, _with_stand_ins(grid, frames, pinned.sites[len(useful) :])
        equations, shares = _only(equations, shares, useful)
    return None


def across_vague_branches(grid: Grid, formulation: Formulation, limit: float = VAGUE) -> Flags:
    """If some voltage is determined in name only, the rows that span the least known branches.

    Magnitudes, say, tell of angles through the lines' resistance. But with σ near a radian the
    equations have many minima, or none that Newton's method can find.
    """
    model = formulation.model
    if isinstance(model, LinearModel):
        return np.zeros(model.count, bool)
    solver = LeastSquares(jacobian_at(model, telling_point(formulation)))
    errors = np.zeros((grid.size, 2, SAMPLES))
    noise = np.random.default_rng(0).standard_normal((model.count, SAMPLES))
    errors[formulation.free] = solver.fit(noise)[0]
    if np.sqrt(np.square(errors).mean(axis=2).max()) < limit or not len(pairs := grid.links[0]):
        return np.zeros(model.count, bool)
    variances = np.square(errors[pairs[:, 0]] - errors[pairs[:, 1]]).sum(axis=1).mean(axis=1)
    vague = pairs[variances >= min(variances.max() / 4, limit**2)]
    places = model.term_rows, model.term_nodes
    terms = sparse.csc_array((np.ones(len(model.term_rows)), places), (model.count, grid.size))
    return np.asarray(terms[:, vague[:, 0]].multiply(terms[:, vague[:, 1]]).sum(axis=1) > 0)


def _frames(grid: Grid, formulation: Formulation) -> Ints:
    # A flat start hides that losses depend on magnitudes. Any other point makes too much of it.
    jacobians = jacobian_at_start(formulation), jacobian_near_start(formulation)
    null = np.hstack([null_vectors(jacobian) for jacobian in jacobians])
    moves = np.zeros((grid.size, 2, null.shape[1]))
    moves[formulation.free] = null
    moving = np.abs(moves).max(axis=2) > TRACE
    frames = np.where(moving.any(axis=1), LOST, ANCHORED)
    turning = formulation.polar & moving[:, 1] & ~moving[:, 0]
    pairs = grid.links[0][turning[grid.links[0]].all(axis=1)]
    rigid = pairs[np.abs(moves[pairs[:, 0], 1] - moves[pairs[:, 1], 1]).max(axis=1) < TRACE]
    members = np.unique(rigid)
    mates = grid.bus_mates[np.isin(grid.bus_mates, members).all(axis=1)]
    frames[members] = 1 + components(grid.size, np.concatenate([rigid, mates]))[members]
    return frames


def _useful_rows(formulation: Formulation, lost: Flags) -> Flags:
    """The rows of any combination from which the lost nodes' variables cancel."""
    on_lost = jacobian_near_start(formulation)[:, np.flatnonzero(lost[formulation.nodes])]
    return free_variables(sparse.csr_array(unit_rows(on_lost).T))


def _only(equations: Equations, shares: Shares, kept: Flags) -> tuple[Equations, Shares]:
    names = "kinds", "sites", "sources", "values", "sigmas", "returns"
    fewer = replace(
        equations,
        assumed=int((kept & ~equations.metered).sum()),
        **{name: getattr(equations, name)[kept] for name in names},
    )
    rows = np.append(np.where(kept, np.cumsum(kept) - 1, UNUSED), UNUSED)
    weights = shares.weights[np.flatnonzero(kept[: shares.weights.shape[0]])]
    return fewer, replace(shares, equations=rows[shares.equations], weights=weights)


def _with_pins(equations: Equations, formulation: Formulation, frames: Ints) -> Equations:
    chosen = _free_directions(jacobian_at_start(formulation))
    nodes, parts = formulation.nodes[chosen], np.nonzero(formulation.free)[1][chosen]
    kinds = np.where(formulation.polar[nodes], Kind.vm, Kind.v_re) + parts
    units = np.where(kinds == Kind.va, np.degrees(1), 1)
    pins = {
        "kinds": kinds,
        "sites": nodes,
        "sources": nodes,
        "values": units * formulation.start[chosen],
        "sigmas": units * np.where(frames[nodes] == LOST, LOOSE_PIN, FIRM_PIN),
        "returns": np.full(len(nodes), GROUND),
    }
    joined: dict[str, Any] = {
        name: np.append(getattr(equations, name), more) for name, more in pins.items()
    }
    return replace(equations, assumed=equations.assumed + len(nodes), **joined)


def _free_directions(jacobian: sparse.csr_array) -> Ints:
    """The fewest variables that, once held, leave no other free."""
    sizes = abs(jacobian)
    pinned = sizes.sum(axis=0) == 0
    while not pinned.all():
        rest = np.flatnonzero(~pinned)
        null = null_vectors(jacobian[:, rest], PINS_AT_ONCE)
        free = np.flatnonzero(np.abs(null).max(axis=1) > TRACE)
        if not len(free):
            break
        # Variables that share no row are free apart, so the same vectors serve every group.
        coupling = sizes[:, rest[free]]
        pairs = np.column_stack((coupling.T @ coupling).nonzero())
        for members in group(components(len(free), pairs)).values():
            pinned[rest[free[members[_independent(null[free[members]])]]]] = True
    return np.flatnonzero(pinned)


def _independent(rows: Floats) -> Ints:
    """The rows that span the others best. A doubtful one is left for the next round."""
    triangle, order = linalg.qr(rows.T, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return np.asarray(order[: (pivots > 1e-3 * pivots[0]).sum()])


def _with_stand_ins(grid: Grid, frames: Ints, pinned: Ints) -> Gaps:
    """Where nothing is anchored, the largest observable island gives the reference."""
    frames, stand_ins = frames.copy(), []
    for nodes in group(grid.islands).values():
        own = frames[nodes]
        if ANCHORED in own or own.max() == LOST:
            continue
        largest = np.bincount(own[own != LOST]).argmax()
        if len(held := pinned[frames[pinned] == largest]):
            stand_ins.append(held[0])
            frames[frames == largest] = ANCHORED
    return Gaps(frames, np.array(stand_ins, np.int64))
