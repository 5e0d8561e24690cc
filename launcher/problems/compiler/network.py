"""The grid with every metered switch closed, and what each switch and tap adds to it.

Switches with no impedance stay between nodes of their own, since a frame may part them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints, group
from agents.equations.switching import NO_SOURCE
from launcher.files.errors import InputError
from launcher.grid.controls import controls_of, edited, opened
from launcher.grid.model import DEAD, Grid, components
from launcher.inputs.meters.positions import Position

NO_WINDING = -1
# A branch has an admittance matrix for each way in which its poles can stand.
MOST_POLES = 8
# Once a branch is taken out of a sum, less than this share of it is rounding error.
LEFT_OVER = 1e-14


@dataclass(frozen=True, eq=False)
class Winding:
    meters: list[int]
    filed: float


@dataclass(frozen=True, eq=False)
class Branch:
    """A branch with a meter of its status or its taps. Its state has a bit for each pole."""

    # Its ports are these ends, and then any inner nodes. Each has a node, and may have a winding.
    ends: Ints
    nodes: Ints
    windings: Ints
    # The bit of each end, the state in the grid file, and each status meter with the bits that it
    # closes and those that it opens.
    poles: Ints
    filed: int
    meters: list[tuple[int, int, int]]
    # The admittance among the ports: as the closed grid has it, and in each state.
    present: Complexes
    stamps: dict[int, Complexes]
    # If it has no impedance, the pairs of nodes that it joins.
    couplings: list[tuple[int, int]]
    # Whether it still draws a current at one end when another is open.
    may_dangle: bool

    @property
    def closed(self) -> int:
        return max(self.stamps)

    def links(self, state: int) -> list[tuple[int, int]]:
        stamp = self.stamps[state]
        pairs = self.nodes[np.argwhere(np.triu((stamp != 0) | (stamp.T != 0), 1))].tolist()
        return [(one, other) for one, other in pairs] + self.couplings * (state == self.closed)


@dataclass(frozen=True, eq=False)
class Network:
    grid: Grid
    branches: list[Branch]
    windings: list[Winding]

    @cached_property
    def switches(self) -> list[int]:
        return [number for number, branch in enumerate(self.branches) if branch.meters]

    @cached_property
    def port_nodes(self) -> Ints:
        return np.concatenate([np.empty(0, np.int64), *(b.nodes for b in self.branches)])

    @cached_property
    def port_ends(self) -> Ints:
        """DEAD for an inner node."""
        own = (np.append(b.ends, [DEAD] * (len(b.nodes) - len(b.ends))) for b in self.branches)
        return np.concatenate([[], *own]).astype(np.int64)

    @cached_property
    def port_currents(self) -> sparse.csr_array:
        """Ports × nodes, as the closed grid has them."""
        if not self.branches:
            return sparse.csr_array((0, self.grid.size), dtype=complex)
        blocks = sparse.csr_array(sparse.block_diag([b.present for b in self.branches]))
        return sparse.csr_array(blocks @ chooser(self.port_nodes, self.grid.size))

    @cached_property
    def busbars(self) -> Ints:
        """For each node, the first of those that switches with no impedance can join it to."""
        pairs = [pair for branch in self.branches for pair in branch.couplings]
        groups = components(self.grid.size, np.array(pairs, np.int64).reshape(-1, 2))
        return np.unique(groups, return_index=True)[1][groups]

    @cached_property
    def sections(self) -> Ints:
        """For each node, a number that it shares with all that no metered switch can cut off."""
        metered = chooser(self.port_nodes, self.grid.size).T @ self.port_currents
        pairs = np.column_stack(less(self.grid.admittance, sparse.csr_array(metered)).nonzero())
        tapped = [pair for b in self.branches if not b.meters for pair in b.links(b.closed)]
        return components(self.grid.size, np.vstack([pairs, np.array(tapped, int).reshape(-1, 2)]))

    @cached_property
    def sources(self) -> tuple[Ints, Floats]:
        """Each node's rank as a reference, or NO_SOURCE, and its angle as one."""
        grid, controls = self.grid, self.grid.controls
        ranks, angles = np.full(grid.size, NO_SOURCE), grid.start_angles.copy()
        if controls is None or not self.switches:
            ranks[grid.references] = 0
            firsts = np.unique(self.sections, return_index=True)[1]
            ranks[np.delete(firsts, self.sections[grid.references])] = 1
            return ranks, angles
        order: dict[str, int] = {}
        for terminal, angle in zip(controls.sources.tolist(), controls.angles, strict=True):
            rank = order.setdefault(grid.terminals.buses[terminal], len(order))
            if (node := grid.terminals.nodes[terminal]) != DEAD and rank < ranks[node]:
                ranks[node], angles[node] = rank, angle
        return ranks, angles

    @cached_property
    def heads(self) -> Ints:
        """The nodes that are the reference of their island in some state of the switches."""
        if not self.switches:
            return self.grid.references
        ranks, best = self.sources[0], np.full(self.grid.size, NO_SOURCE)
        np.minimum.at(best, self.sections, ranks)
        return np.flatnonzero((ranks != NO_SOURCE) & (ranks == best[self.sections]))

    @cached_property
    def normally_dead(self) -> Ints:
        """Nodes that no user misses when they are dead: inner ones, and those dead in the file."""
        nodes = self.grid.terminals.nodes
        missed = nodes[(self.grid.filed or self.grid).terminals.nodes != DEAD]
        inner = [node for k in self.switches for node in self.branches[k].nodes]
        mortal = np.union1d(nodes[nodes != DEAD], inner).astype(np.int64)
        revived = np.isin(self.sections, self.sections[np.setdiff1d(mortal, missed)])
        return np.setdiff1d(np.flatnonzero(revived), missed)


def chooser(columns: Ints, size: int) -> sparse.csr_array:
    """A row for each of these columns, with a 1 there; or with nothing, for DEAD."""
    rows = np.flatnonzero(columns != DEAD)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), (len(columns), size))


def less(whole: sparse.csr_array, part: sparse.csr_array) -> sparse.csr_array:
    rest = sparse.csr_array(whole - part)
    return sparse.csr_array(rest.multiply(abs(rest) > LEFT_OVER * abs(part)))


def closed_network(filed: Grid, positions: Sequence[Position]) -> Network:
    if not positions:
        return Network(filed, [], [])
    controls = controls_of(filed)
    closed, apart = controls.closed.copy(), np.zeros(len(controls.closed), bool)
    by_branch: dict[int, list[Position]] = {}
    for position in positions:
        by_branch.setdefault(position.branch, []).append(position)
        closed[position.ends] |= position.is_status
        apart[position.ends] |= position.is_status
    grid = edited(filed, closed, controls.taps, apart)
    ends_of = group(controls.branches)
    windings: list[Winding] = []
    usable = closed & (np.diff(grid.ends.currents.indptr) > 0)
    is_inner = np.isin(np.arange(grid.size), grid.internal_nodes)
    branches = [
        _branch(filed, grid, ends, own, is_inner, windings)
        for number, own in by_branch.items()
        if len(ends := ends_of[number][usable[ends_of[number]]])
    ]
    return Network(grid, branches, windings)


def _branch(
    filed: Grid,
    grid: Grid,
    ends: Ints,
    positions: list[Position],
    is_inner: Flags,
    windings: list[Winding],
) -> Branch:
    """Its windings are added to `windings`."""
    controls, statuses = controls_of(filed), [one for one in positions if one.is_status]
    nodes, present = _stamp(grid, ends, is_inner)
    own_windings = np.full(len(nodes), NO_WINDING)
    for position in (one for one in positions if not one.is_status):
        ports = np.flatnonzero(np.isin(ends, position.ends))
        if len(ports) and own_windings[ports[0]] == NO_WINDING:
            own_windings[ports] = len(windings)
            windings.append(Winding([], float(controls.taps[ends[ports[0]]])))
        if len(ports):
            windings[own_windings[ports[0]]].meters.append(position.meter)
    marks = [np.isin(ends, some) for one in statuses for some in (one.ends, one.opens)]
    poles = 1 << np.unique([controls.closed[ends], *marks], axis=1, return_inverse=True)[1].ravel()
    if poles.max() >= 1 << MOST_POLES:
        name = grid.ends.circuits[ends[0]]
        raise InputError(f"{name} has a status for more than {MOST_POLES} conductors, the limit")

    def bits(chosen: Flags) -> int:
        return int(np.bitwise_or.reduce(poles[chosen]))

    meters = [(s.meter, bits(marks[2 * k]), bits(marks[2 * k + 1])) for k, s in enumerate(statuses)]
    is_ideal, shut = bool(controls.ideal[ends[0]]), bits(controls.closed[ends])
    movable = bits(np.any([~controls.closed[ends], *marks[1::2]], axis=0))
    choices = [(pole, 0) if pole & movable else (pole,) for pole in set(poles.tolist())]
    whole = _without_spacer(present) if is_ideal else present
    may_dangle = controls.dangling and not is_ideal
    stamps = {
        state: _in_state(whole, poles & state == 0, may_dangle)
        for state in map(sum, product(*choices))
    }
    couplings = [
        (int(nodes[one]), int(nodes[other]))
        for one, other in combinations(range(len(ends)), 2)
        if is_ideal and present[one, other] != 0 and nodes[one] != nodes[other]
    ]
    return Branch(
        ends, nodes, own_windings, poles, shut, meters, present, stamps, couplings, may_dangle
    )


def _stamp(grid: Grid, ends: Ints, is_inner: Flags) -> tuple[Ints, Complexes]:
    """The node of each port, and the admittance among them."""
    rows = [_row(grid.ends.currents, end) for end in ends.tolist()]
    nodes = grid.terminals.nodes[grid.ends.terminals[ends]].tolist()
    for row in rows:
        inner = [node for node in row if is_inner[node] and node not in nodes]
        nodes += inner
        rows += [_row(grid.admittance, node) for node in inner]
    # Where a closed coupler puts two ends on one node, the first has the whole column.
    return np.array(nodes), np.array([[row.pop(node, 0j) for node in nodes] for row in rows])


def _row(matrix: sparse.csr_array, row: int) -> dict[int, complex]:
    own = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return dict(zip(matrix.indices[own].tolist(), matrix.data[own].tolist(), strict=True))


def _without_spacer(stamp: Complexes) -> Complexes:
    """What is left is the charging of a line with no impedance."""
    shunts = stamp.sum(axis=1)
    return np.diag(np.where(np.abs(shunts) > LEFT_OVER * np.abs(stamp).max(), shunts, 0))


def _in_state(stamp: Complexes, is_open: Flags, may_dangle: bool) -> Complexes:
    if is_open.all() or (is_open.any() and not may_dangle):
        return np.zeros_like(stamp)
    return opened(stamp, np.append(is_open, np.zeros(len(stamp) - len(is_open), bool)))
