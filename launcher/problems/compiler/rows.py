"""Every equation that a frame could need, with the part that each plays."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.arrays import Ints
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.readings import CURRENTS, Kind, Readings
from launcher.problems.compiler.equations import (
    Equations,
    assuming_zero,
    one_each,
    with_zero_injections,
)
from launcher.problems.compiler.network import Network, chooser
from launcher.problems.compiler.return_paths import with_wiring

# In per unit: how nearly both sides of a closed switch have one voltage.
TIE_SIGMA = 1e-10


@dataclass(frozen=True, eq=False)
class CandidateRows:
    """The first equations are those of the readings, one each. The arrays hold row numbers."""

    equations: Equations
    grid: Grid
    # Return currents of loads, voltages to the earth, and zero injections at buses.
    returns: Ints
    earthing: Ints
    idle: Ints
    # Both sides of a closed switch have one voltage. `tied` holds the branch of each.
    ties: Ints
    tied: Ints


def candidate_rows(network: Network, readings: Readings, zero_injections: bool) -> CandidateRows:
    grid, count = network.grid, len(readings)
    equations = with_wiring(grid, one_each(grid, readings))
    is_current = np.isin(equations.kinds[count:], CURRENTS)
    returns, earthing = count + np.flatnonzero(is_current), count + np.flatnonzero(~is_current)
    equations = with_zero_injections(grid, equations, grid.internal_nodes)
    starts = [len(equations.kinds)]
    if zero_injections:
        nodes = np.setdiff1d(grid.terminals.nodes, [DEAD, *busy_nodes(grid)]).astype(np.int64)
        equations = with_zero_injections(grid, equations, nodes)
    starts.append(len(equations.kinds))
    equations, tied = _with_ties(network, equations)
    idle, ties = np.split(np.arange(len(equations.kinds)), starts)[1:]
    return CandidateRows(equations, grid, returns, earthing, idle, ties, tied)


def busy_nodes(grid: Grid) -> Ints:
    nodes = grid.terminals.nodes[~grid.terminals.passive]
    return np.union1d(nodes[nodes != DEAD], list(grid.known)).astype(np.int64)


def _with_ties(network: Network, equations: Equations) -> tuple[Equations, Ints]:
    ties = [(k, *pair) for k in network.switches for pair in network.branches[k].couplings]
    branches, ones, others = np.array(ties, np.int64).reshape(-1, 3).T
    size = network.grid.size
    gaps = sparse.csr_array(chooser(ones, size) - chooser(others, size))
    kinds = Kind.v_re, Kind.v_im
    return assuming_zero(network.grid, equations, kinds, ones, gaps, TIE_SIGMA), branches.repeat(2)
