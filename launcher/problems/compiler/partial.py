"""`--partial`: a problem with one answer, from meters that leave part of the grid open.

The agents' own `observability` stage drops the equations that tell nothing. Then each direction
that is still free gets a pin: an equation that holds one variable at its start. No other equation
speaks of that direction, so a pin moves no determined voltage, and any algorithm can solve it all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from agents.arrays import Flags, Floats, Ints, group, marked
from agents.estimation.bad_data import UNOBSERVED_SIGMA
from agents.estimation.estimate import Estimate
from agents.estimation.observability import (
    FREE_SIGMA,
    analyse_observability,
    useless_rows,
    variances_at_start,
)
from agents.models.keys import leaders
from agents.tree.conversation import played
from launcher.grid.model import Grid, components
from launcher.inputs.meters.readings import Kind
from launcher.problems.compiler.equations import Equations, assuming
from launcher.problems.compiler.formulation import Formulation
from launcher.problems.compiler.observability import TRACE, jacobian_at_start, null_vectors

LOST, ANCHORED = -1, 0
# In per unit or radians. An island's angles are no surer than its pin, so that one is firm.
LOOSE_PIN, FIRM_PIN = 1e-2, 1e-6
PINS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Gaps:
    # For each node: ANCHORED if its voltage is determined, or else LOST; or a number from 1 that
    # it shares with the nodes of an island whose angles are determined only among themselves.
    labels: Ints
    # Nodes from which angles are counted, in place of a reference that no meter determines.
    stand_ins: Ints

    @property
    def determined(self) -> Flags:
        return np.asarray(self.labels == ANCHORED)

    def islands(self, grid: Grid) -> list[Ints]:
        """The nodes of each observable island: those with a reference first, then by size."""
        pairs = np.concatenate([grid.links[0], grid.bus_mates])
        pairs = pairs[self.labels[pairs[:, 0]] == self.labels[pairs[:, 1]]]
        pieces = group(components(grid.size, pairs)).values()
        found = [nodes for nodes in pieces if self.labels[nodes[0]] != LOST]
        return sorted(found, key=lambda nodes: (self.labels[nodes[0]] != ANCHORED, -len(nodes)))


def find_gaps(estimate: Estimate, formulation: Formulation) -> Gaps | None:
    """Leave the useless rows out of an estimate of the whole grid. None if all is determined."""
    model, nodes, nothing = formulation.model, formulation.nodes, np.empty(0, np.int64)
    estimate.plan_alone(leaders(formulation.keys))
    labels, references = np.full(len(formulation.flat), ANCHORED), estimate.held
    if model.is_linear:
        variances = played(variances_at_start(estimate))
        labels[nodes[variances[0] > UNOBSERVED_SIGMA**2]] = LOST
        if LOST not in labels:
            return None
        is_free = variances > FREE_SIGMA**2
        estimate.leave_out(played(useless_rows(estimate, estimate.frames, is_free)))
        return Gaps(labels, nothing)
    if (found := played(analyse_observability(estimate, formulation.angles))) is None:
        return None
    adrift = 1 + found.first_nodes
    labels[nodes] = np.select([found.is_lost, found.has_value], [LOST, ANCHORED], adrift)[0]
    stand_ins = nodes[(estimate.held & ~references & found.stands_in)[0]]
    return Gaps(labels, stand_ins) if labels.any() or len(stand_ins) else None


def with_pins(formulation: Formulation, held: Flags) -> Equations:
    """`held` are the variables from which islands count their angles."""
    rest = np.flatnonzero(~held)
    is_loose = marked(len(held), rest[_free_directions(jacobian_at_start(formulation)[:, rest])])
    chosen = np.flatnonzero(held | is_loose)
    nodes, parts = (index[chosen] for index in np.nonzero(formulation.free))
    kinds = np.where(formulation.polar[nodes], Kind.vm, Kind.v_re) + parts
    units = np.where(kinds == Kind.va, np.degrees(1), 1)
    values, sigmas = formulation.start[chosen], np.where(held[chosen], FIRM_PIN, LOOSE_PIN)
    return assuming(formulation.equations, kinds, nodes, nodes, units * values, units * sigmas)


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
