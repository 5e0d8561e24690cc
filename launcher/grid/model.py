"""The one form that every grid takes, whichever file it came from.

A *terminal* is what a user names: a bus, or one phase of a bus. A *node* is what has a voltage
of its own. Terminals that closed switches join share a node, a dead terminal has none, and a
node such as a transformer's star point has no terminal. Everything is in per unit.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from agents.arrays import Complexes, Flags, Floats, Ints

DEAD = -1
# In place of a group of nodes: this one is in none.
UNGROUPED = -1
LOW_BELOW_PU = 0.2


@dataclass(frozen=True, eq=False)
class Terminals:
    """The rows of `estimate.csv`, in order. No two have the same bus and phase."""

    buses: Sequence[str]
    # The node of each, or DEAD.
    nodes: Ints
    # True where no load or generator is connected, so that the injection is zero.
    passive: Flags
    # "a", "b" or "c" (or a further conductor's number); None in a single-phase grid.
    phases: Sequence[str] | None = None
    # The volts to neutral in one per unit, with 0 or NaN where the file gives none.
    base_volts: Floats | None = None
    # One (x, y) row for each, with NaN where the file gives none.
    coordinates: Floats | None = None
    # The grid's own division into areas, used unless the user asks for another.
    areas: Ints | None = None
    # The admittance to the ground at each, which tells the sides of a metered coupler apart.
    shunts: Complexes | None = None
    # How many loads, generators and the like each has, if meters can name them.
    devices: Ints | None = None
    # The power that the file schedules at each, which tells joined buses' loads apart.
    injections: Complexes | None = None


@dataclass(frozen=True, eq=False)
class BranchEnds:
    """The places where a flow can be metered: each end of each branch, in each phase.

    Branches that are out of service are listed too, so that circuit names never shift.
    """

    # The terminal at which the meter sits, and any terminal of the bus at the far end.
    terminals: Ints
    far_terminals: Ints
    # What tells parallel branches apart: a number from 1 in file order, or an element's name.
    circuits: Sequence[str]
    # Ends × nodes: times the voltages, the current from the terminal into the branch. The row
    # is empty if the branch is out of service or has no impedance.
    currents: sparse.csr_array
    in_service: Flags
    # On a transformer of three windings, the other bus that may be named as the far one.
    third_terminals: Mapping[int, int] = field(default_factory=dict)

    @cached_property
    def couplers(self) -> Flags:
        """The ends of closed switches, and of lines with no impedance."""
        return np.asarray(self.in_service & (np.diff(self.currents.indptr) == 0))


@dataclass(frozen=True, eq=False)
class Wiring:
    """How current returns at each node: by a neutral, by the other phases, or by the earth."""

    # Near 0 V with no load: a neutral, a shield wire, or a phase that is shorted to the earth.
    low: Flags
    # The neutral of the node's bus, or GROUND if it has no such conductor.
    neutrals: Ints
    # Nodes whose injections add up to zero, because no load or source there touches the earth.
    loops: Ints
    # Nodes that metal joins, and that no part of the network holds to the earth.
    sections: Ints
    # In a section that no load or source holds to the earth either, such as one behind a delta.
    floating: Flags


@dataclass(frozen=True, eq=False)
class Controls:
    """What a format says so that `status` and `tap` can work. See `controls.edited`."""

    # For each end: a number for its branch, whether it is closed, the ratio of its winding or NaN,
    # and whether the branch has no impedance. A tap is an ideal transformer at that end.
    branches: Ints
    closed: Flags
    taps: Floats
    ideal: Flags
    # The terminals that energise an island, with the best reference first, and the angle of each.
    sources: Ints
    angles: Floats
    # The network with another `closed` and other `taps`, and with the same terminals and ends.
    # The third array marks ideal branches that are to be given a small reactance.
    rebuild: Callable[[Flags, Floats, Flags], "Grid"]
    # Whether a source that no branch leads from is live, whether a branch's phases can open one at
    # a time, and whether a branch that is open at one end still draws its charging.
    lone_sources: bool = True
    per_phase: bool = False
    dangling: bool = True
    # The end at which each switch with a name of its own sits.
    switches: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Meter:
    """One row of a measurement table, in the units and signs of the measurements CSV."""

    type: str
    bus: str
    value: float
    sigma: float
    to_bus: str = ""
    circuit: str = ""
    phase: str = ""
    # For messages: the row's line in a CSV, or else words such as "measurement 12".
    place: int | str = ""
    # For tracking: its name in a series, and where and how it is read live.
    id: str = ""
    source: str = ""
    channel: str = ""
    scale: float | None = None
    # Which of its bus's devices it meters, from 0; None for all of them together.
    device: int | None = None


@dataclass(frozen=True, eq=False)
class Grid:
    """The live nodes of a network, numbered from 0, and the names by which meters find them."""

    name: str
    # Power in MW is base_mva · V · conj(I). In a three-phase grid this is the base of one phase.
    base_mva: float
    terminals: Terminals
    ends: BranchEnds
    # Nodes × nodes: times the voltages, the currents injected. It holds branches and shunts,
    # never loads, generators or sources.
    admittance: sparse.csr_array
    # The nodes of one bus in each island. They keep their start angles if no meter there has one.
    references: Ints
    # In radians for each node, with no load: the reference's angle, as the file gives it, plus
    # transformer shifts and the ±120° of phases. See `no_load_angles`.
    start_angles: Floats
    # Gives each node's voltage from a power flow, or raises InputError. Called only on need.
    solve: Callable[["Grid"], Complexes]
    # Nodes whose voltage is given, not estimated.
    known: Mapping[int, complex] = field(default_factory=dict)
    # The file's own measurement table, used when the user gives no other.
    meters: Sequence[Meter] = ()
    # Why a snapshot is refused, if that table has meters but no readings.
    no_readings: str = ""
    # Things that the user should know about how the file was read.
    notes: tuple[str, ...] = ()
    # None for a built-in grid.
    path: Path | None = None
    # Each node's magnitude with no load, where 1 would be a poor start: a regulator has almost no
    # impedance, so 1 pu on both its sides means thousands of per unit of current.
    start_magnitudes: Floats | float = 1.0
    # For the name of a bus or a circuit, others by which a meter may call it if they are unique.
    other_names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # None in a single-phase grid.
    wiring: Wiring | None = None
    controls: Controls | None = None
    # The grid as its file has it, if this one has its switches or taps set otherwise.
    filed: "Grid | None" = None

    @property
    def size(self) -> int:
        return len(self.start_angles)

    @cached_property
    def state(self) -> Complexes:
        """The power-flow voltages."""
        return self.solve(self)

    @cached_property
    def links(self) -> tuple[Ints, Floats]:
        """Each pair of nodes that a branch joins, and the size of its admittance."""
        sizes = abs(self.admittance)
        upper = sparse.triu(sizes.maximum(sizes.T), 1, format="coo")
        return np.column_stack([upper.row, upper.col]).astype(np.int64), upper.data

    @cached_property
    def islands(self) -> Ints:
        """The island of each node. The phases of a bus are in one island, coupled or not."""
        return components(self.size, np.concatenate([self.links[0], self.bus_mates]))

    @cached_property
    def bus_mates(self) -> Ints:
        """Pairs of nodes that are phases of one bus."""
        if self.terminals.phases is None:
            return np.empty((0, 2), np.int64)
        firsts: dict[str, int] = {}
        terminals = zip(self.terminals.buses, self.terminals.nodes.tolist(), strict=True)
        pairs = [(firsts.setdefault(bus, node), node) for bus, node in terminals if node != DEAD]
        return np.array(pairs, np.int64).reshape(-1, 2)

    @cached_property
    def node_buses(self) -> Ints:
        """A number for each node, the same for all the phases of a bus."""
        return components(self.size, self.bus_mates)

    @property
    def low(self) -> Flags:
        """The nodes that are near 0 V, such as neutrals."""
        return np.zeros(self.size, bool) if self.wiring is None else self.wiring.low

    @cached_property
    def first_terminals(self) -> Ints:
        """Of each node. An internal one has a number past those of the terminals."""
        nodes, firsts = np.unique(self.terminals.nodes, return_index=True)
        found = len(self.terminals.nodes) + np.arange(self.size)
        found[nodes[nodes != DEAD]] = firsts[nodes != DEAD]
        return found

    @cached_property
    def internal_nodes(self) -> Ints:
        """Nodes with no terminal. Nothing can be connected there, so no current is injected."""
        return np.setdiff1d(np.arange(self.size), self.terminals.nodes)


def components(size: int, pairs: Ints | Sequence[Sequence[int]]) -> Ints:
    """Number from 0 the groups into which these pairs join `size` things."""
    pairs = np.asarray(pairs, np.int64).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def summed(matrix: sparse.csr_array, targets: Ints, count: int) -> sparse.csr_array:
    """Add each row into the row that its target names, leaving out those with none."""
    rows = np.flatnonzero(targets != DEAD)
    adder = sparse.csr_array((np.ones(len(rows)), (targets[rows], rows)), (count, len(targets)))
    return sparse.csr_array(adder @ matrix)


def no_load_angles(
    size: int, pairs: Ints, shifts: Floats, stiffness: Floats, references: Ints, angles: Floats
) -> Floats:
    """Each node's angle when a branch's second node lags its first by the branch's shift.

    Around a loop the shifts need not add up to whole turns. What is left over is spread by least
    squares, as a circulating flow would spread it. Every node must have a path to a reference.
    """
    result = np.zeros(size)
    result[references] = angles
    if not shifts.any():
        islands = components(size, pairs)
        by_island = np.zeros(size)
        by_island[islands[references]] = angles
        return by_island[islands]

    free = np.setdiff1d(np.arange(size), references)
    result = _along_a_tree(result, pairs, shifts, references)
    rows = np.arange(len(pairs)).repeat(2)
    signs = np.tile([1.0, -1.0], len(pairs))
    incidence = sparse.csc_array((signs, (rows, pairs.ravel())), (len(pairs), size))
    left_over = np.angle(np.exp(1j * (shifts - incidence @ result)))
    weighted = incidence[:, free].T @ sparse.diags_array(stiffness)
    if len(free):
        result[free] += splu((weighted @ incidence[:, free]).tocsc()).solve(weighted @ left_over)
    return result


def _along_a_tree(angles: Floats, pairs: Ints, shifts: Floats, references: Ints) -> Floats:
    lags: dict[tuple[int, int], float] = {}
    shifted = shifts != 0
    for (first, second), shift in zip(pairs[shifted].tolist(), shifts[shifted], strict=True):
        lags[first, second], lags[second, first] = shift, -shift
    result = angles.tolist()
    for parent, child in spanning_tree(len(angles), pairs, references).tolist():
        result[child] = result[parent] - lags.get((parent, child), 0.0)
    return np.array(result)


def spanning_tree(size: int, pairs: Ints, roots: Ints) -> Ints:
    """A (parent, child) row for all that the roots reach, with parents before their children."""
    edges = np.concatenate([pairs, np.column_stack([np.full(len(roots), size), roots])])
    graph = sparse.csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), (size + 1,) * 2)
    order, parents = breadth_first_order(graph, size, directed=False)
    children = order[1:][parents[order[1:]] != size]
    return np.column_stack([parents[children], children]).astype(np.int64)
