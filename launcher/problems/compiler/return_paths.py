"""What the wiring of a three-phase grid says, where meters cannot.

Power says nothing of the current in a conductor near 0 V, but that current is what the phases of
its bus leave over. And meters between conductors say nothing of their common voltage to the earth.
"""

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Ints, group, marked
from agents.models.phasor import GROUND
from launcher.grid.model import DEAD, UNGROUPED, Grid, Wiring
from launcher.inputs.meters.readings import POWERS, Kind
from launcher.problems.compiler.equations import (
    Equations,
    assuming_zero,
    zero_injection_sigma,
)

# Loose enough that any real path to the earth has the last word.
COMMON_VOLTAGE_SIGMA_PU = 0.01


def with_wiring(grid: Grid, metered: Equations) -> Equations:
    """Meters to the earth need no help if they are linear, or if no conductor is near 0 V."""
    wiring, paired = grid.wiring, (metered.returns != GROUND).any()
    if wiring is None or not (paired or (wiring.low.any() and not metered.linear)):
        return metered
    equations = _with_return_currents(grid, wiring, metered)
    return _with_common_voltages(grid, equations, _unearthed_buses(grid, wiring, metered))


def _with_return_currents(grid: Grid, wiring: Wiring, equations: Equations) -> Equations:
    """Add that the loads of a bus give back all the current that they take."""
    paired = np.isin(equations.kinds, POWERS) & (equations.returns != GROUND)
    paired &= equations.sources == grid.size + equations.sites
    wanted = wiring.low | wiring.floating | np.isin(np.arange(grid.size), equations.sites[paired])
    in_loop = np.isin(wiring.loops, wiring.loops[wanted]) & (wiring.loops != UNGROUPED)
    nodes = np.flatnonzero(in_loop)
    _, firsts, loops = np.unique(wiring.loops[nodes], return_index=True, return_inverse=True)
    adder = sparse.csr_array((np.ones(len(nodes)), (loops, nodes)), (len(firsts), grid.size))
    sigma = zero_injection_sigma(grid, equations)
    currents = sparse.csr_array(adder @ grid.admittance)
    return assuming_zero(grid, equations, (Kind.i_re, Kind.i_im), nodes[firsts], currents, sigma)


def _unearthed_buses(grid: Grid, wiring: Wiring, metered: Equations) -> list[Ints]:
    """The phases of one bus in each section whose voltage to the earth may have no meter."""
    paired, found = metered.sites[metered.returns != GROUND], []
    is_reference = marked(grid.size, grid.references)
    for section, nodes in group(wiring.sections).items():
        if section != UNGROUPED and (
            wiring.floating[nodes[0]] or section in wiring.sections[paired]
        ):
            phases = nodes[~wiring.low[nodes]]
            buses = [phases[places] for places in group(grid.node_buses[phases]).values()]
            best = max(buses, key=lambda bus: (is_reference[bus[0]], len(bus)), default=phases)
            found += [best] * (len(best) > 1)
    return found


def _filed_voltages(grid: Grid, nodes: Ints) -> Complexes:
    """From the grid file's own power flow, unless that has the bus dead."""
    filed = grid.filed or grid
    own = filed.terminals.nodes[grid.first_terminals[nodes]]
    return grid.state[nodes] if DEAD in own else filed.state[own]


def _with_common_voltages(grid: Grid, equations: Equations, buses: list[Ints]) -> Equations:
    """Add that each of these buses sits about the earth as it does in the grid's power flow.

    The mean voltage is given as a multiple of one between phases, so it turns with the others.
    """
    rows = sparse.lil_array((len(buses), grid.size), dtype=complex)
    for row, nodes in enumerate(buses):
        voltages = _filed_voltages(grid, nodes)
        weights = np.full(len(nodes), 1 / len(nodes), complex)
        far = int(np.argmax(np.abs(voltages - voltages[0])))
        weights[[0, far]] += np.array([-1, 1]) * voltages.mean() / (voltages[0] - voltages[far])
        rows[row, nodes] = weights
    sites = np.array([nodes[0] for nodes in buses], np.int64)
    kinds = Kind.v_re, Kind.v_im
    return assuming_zero(grid, equations, kinds, sites, rows.tocsr(), COMMON_VOLTAGE_SIGMA_PU)
