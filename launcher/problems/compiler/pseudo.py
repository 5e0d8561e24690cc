"""`--pseudo`: the grid file's loads and generation, in place of missing injection meters.

They are read off the grid's own power flow, which every format gives. That also supplies what a
file leaves open: a generator's reactive power, and how a delta load falls on the phases.
"""

from dataclasses import replace

import numpy as np

from agents.arrays import Complexes, Floats
from launcher.files.errors import InputError
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.readings import AT_BUS, POWERS, Kind, Readings, true_values
from launcher.inputs.synthetic.synthetic_readings import between_conductors
from launcher.problems.compiler.equations import ZERO_INJECTION_SIGMA_PU

# A load with no reactive power in the file still has some: at least this share of its size.
LEAST_PART = 0.01


def pseudo_readings(grid: Grid, share: float) -> Readings:
    """A `p` and a `q` for each load or generator, except at a reference."""
    is_spared = np.isin(grid.terminals.nodes, [DEAD, *grid.references, *grid.known])
    terminals = np.flatnonzero(~grid.terminals.passive & ~is_spared).repeat(2)
    kinds, blank = np.resize(POWERS, len(terminals)), np.zeros(len(terminals))
    places = Readings(kinds, terminals, np.full(len(terminals), AT_BUS), blank, blank)
    places = places if grid.wiring is None else between_conductors(grid, grid.wiring, places)
    values, sizes, filed = np.zeros(len(places)), np.zeros(len(places)), grid.filed or grid
    # Switches and taps do not move the file's injections, but they may bring more to life.
    is_filed = filed.terminals.nodes[places.terminals] != DEAD
    for flow, own in (filed, is_filed), (grid, ~is_filed):
        if own.any():
            values[own], sizes[own] = _expected(flow, places.take(own))
    sigmas = np.maximum(share * sizes, ZERO_INJECTION_SIGMA_PU * grid.base_mva)
    return replace(places, values=values, sigmas=sigmas)


def _expected(grid: Grid, places: Readings) -> tuple[Floats, Floats]:
    """Each one's value, and the size of which its σ is a share."""
    try:
        state = grid.state
    except InputError as error:
        raise InputError(f"--pseudo needs the grid file's own power flow. {error}") from None
    p, q = (
        true_values(grid, replace(places, kinds=np.full(len(places), kind)), state)
        for kind in POWERS
    )
    beyond = grid.base_mva * _beyond_equal_shares(grid)[places.terminals]
    p, q = p + beyond.real, q + beyond.imag
    values = np.where(places.kinds == Kind.p, p, q)
    return values, np.maximum(np.abs(values), LEAST_PART * np.hypot(p, q))


def _beyond_equal_shares(grid: Grid) -> Complexes:
    """A power flow gives only the total of joined buses. The file says how they differ."""
    nodes, active = grid.terminals.nodes + 1, ~grid.terminals.passive
    if grid.terminals.injections is None:
        return np.zeros(len(nodes), complex)
    own, totals = grid.terminals.injections * active, np.zeros(grid.size + 1, complex)
    np.add.at(totals, nodes, own)
    return np.asarray(own - totals[nodes] / np.bincount(nodes, active)[nodes].clip(1))
