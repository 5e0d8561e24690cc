"""Every equation that a frame could need, with the part that each plays."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints
from agents.equations.switching import NO_SOURCE
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.readings import CURRENTS, WITH_ANGLE, Kind, Readings
from launcher.problems.compiler.equations import (
    Equations,
    assuming_zero,
    extended,
    one_each,
    with_zero_injections,
)
from launcher.problems.compiler.network import Network, chooser
from launcher.problems.compiler.return_paths import with_wiring

# In per unit or radians: how nearly a constraint must hold.
FIRM = 1e-10
# The σ of an equation that nothing else can contradict.
LOOSE = 1e-3
# A parked node is held at this voltage, which no live one has.
PARKED_PU = 3.0
# An island's reference can depend on any switch. Past this many, only the file's are followed.
MOST_SWITCHES_FOLLOWED = 500


@dataclass(frozen=True, eq=False)
class TrackedRows:
    """The first equations are those of the readings, one each. The arrays hold row numbers."""

    equations: Equations
    # The grid on which to formulate them.
    grid: Grid
    # Return currents of loads, and zero injections at buses.
    returns: Ints
    idle: Ints
    # Both sides of a closed switch have one voltage. `tied` holds the branch of each.
    ties: Ints
    tied: Ints
    references: Ints
    parked: Ints
    # Whether voltage phasors turn the start.
    turns: bool


def tracked_rows(
    network: Network, readings: Readings, zero_injections: bool, node_areas: Ints
) -> TrackedRows:
    grid, count = network.grid, len(readings)
    metered = one_each(grid, readings)
    equations = _with_wiring(grid, metered)
    returns = count + np.flatnonzero(np.isin(equations.kinds[count:], CURRENTS))
    equations = with_zero_injections(grid, equations, grid.internal_nodes)
    starts = [len(equations.kinds)]
    if zero_injections:
        nodes = np.setdiff1d(grid.terminals.nodes, [DEAD, *busy_nodes(grid)]).astype(np.int64)
        equations = with_zero_injections(grid, equations, nodes)
    starts.append(len(equations.kinds))
    equations, tied = _with_ties(network, equations)
    starts.append(len(equations.kinds))
    has_phasors = bool(np.isin(metered.kinds, [Kind.va, Kind.v_re]).any())
    turns = has_phasors and not (equations.linear or grid.known)
    if not equations.linear:
        equations = _with_references(network, equations, turns, node_areas)
    starts.append(len(equations.kinds))
    equations = _with_parking(grid, equations, network.parked)
    idle, ties, references, parked = np.split(np.arange(len(equations.kinds)), starts)[1:]
    # A fixed angle would stay behind when the start turns, so a row holds it instead.
    loose = replace(grid, references=grid.references[:0]) if turns else grid
    return TrackedRows(equations, loose, returns, idle, ties, tied, references, parked, turns)


def busy_nodes(grid: Grid) -> Ints:
    nodes = grid.terminals.nodes[~grid.terminals.passive]
    return np.union1d(nodes[nodes != DEAD], list(grid.known)).astype(np.int64)


def low_nodes(grid: Grid) -> Flags:
    return np.zeros(grid.size, bool) if grid.wiring is None else grid.wiring.low


def heads(network: Network) -> Ints:
    """The nodes that are the reference of their island in some state of the switches."""
    grid, ranks = network.grid, network.sources[0]
    if not network.switches:
        return grid.references
    best = np.full(grid.size, NO_SOURCE)
    np.minimum.at(best, network.sections, ranks)
    nodes = np.flatnonzero((ranks != NO_SOURCE) & (ranks == best[network.sections]))
    if len(network.switches) <= MOST_SWITCHES_FOLLOWED:
        return nodes
    filed = grid.filed or grid
    kept = grid.terminals.nodes[np.isin(filed.terminals.nodes, filed.references)]
    return np.intersect1d(nodes, [*kept, *grid.references])


def angle_rows(equations: Equations) -> Ints:
    return np.flatnonzero(np.isin(equations.kinds, WITH_ANGLE) & equations.metered)


def _with_wiring(grid: Grid, metered: Equations) -> Equations:
    """As if no meter gave the current in any neutral, since a frame may lack those readings."""
    hidden = np.where(low_nodes(grid)[metered.sites], 0, metered.sources)
    equations = with_wiring(grid, replace(metered, sources=hidden))[0]
    return replace(equations, sources=np.append(metered.sources, equations.sources[len(hidden) :]))


def _with_ties(network: Network, equations: Equations) -> tuple[Equations, Ints]:
    ties = [(k, *pair) for k in network.switches for pair in network.branches[k].couplings]
    branches, ones, others = np.array(ties, np.int64).reshape(-1, 3).T
    size = network.grid.size
    # The weight lies in the coefficients, so that it outlasts --unweighted.
    gaps = sparse.csr_array(chooser(ones, size) - chooser(others, size)) * (1 / FIRM)
    kinds = Kind.v_re, Kind.v_im
    return assuming_zero(network.grid, equations, kinds, ones, gaps, 1.0), branches.repeat(2)


def _with_references(
    network: Network, equations: Equations, turns: bool, node_areas: Ints
) -> Equations:
    """Hold the angle of each node that may be the reference of an island with no angle meter."""
    grid, sections = network.grid, network.sections
    sites = equations.sites[angle_rows(equations)]
    fixed = grid.references[~np.isin(grid.islands[grid.references], grid.islands[sites])]
    nodes = [
        node
        for node in np.setdiff1d(heads(network), [] if turns else fixed).tolist()
        if not (low_nodes(grid)[node] or sections[node] in sections[list(grid.known)])
        and (node_areas[sites[sections[sites] == sections[node]]] == node_areas[node]).all()
    ]
    held = np.array(nodes, np.int64)
    # The angles of three phases are more than an island needs, so meters pull against them.
    sigma = LOOSE if grid.terminals.phases is None else FIRM
    degrees = np.degrees(network.sources[1][held])
    return _holding(equations, np.full(len(held), Kind.va), held, degrees, np.degrees(sigma))


def _with_parking(grid: Grid, equations: Equations, nodes: Ints) -> Equations:
    is_polar = ~low_nodes(grid)[nodes] & (not equations.linear)
    kinds = np.where(is_polar[:, None], (Kind.vm, Kind.va), (Kind.v_re, Kind.v_im)).ravel()
    seconds = is_polar * np.degrees(grid.start_angles[nodes])
    values = np.column_stack([np.full(len(nodes), PARKED_PU), seconds]).ravel()
    return _holding(equations, kinds, nodes.repeat(2), values, LOOSE)


def _holding(
    equations: Equations, kinds: Ints, nodes: Ints, values: Floats, sigma: float
) -> Equations:
    more = extended(equations, kinds, nodes, nodes, values, np.full(len(nodes), sigma))
    return replace(more, assumed=equations.assumed + len(nodes))
