"""The equations that the estimator fits: what each reads, of which phasor, and where."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints
from agents.models.phasor import GROUND
from launcher.grid.model import Grid
from launcher.inputs.meters.conductor_pairs import voltage_bases
from launcher.inputs.meters.readings import (
    LINEAR,
    POWERS,
    VOLTAGES,
    WITH_ANGLE,
    Kind,
    Readings,
    phasor_rows,
)

ZERO_INJECTION_SIGMA_PU = 1e-5


@dataclass(frozen=True, eq=False)
class Equations:
    kinds: Ints
    # The node at which the meter sits, and the row of `phasors` that it reads.
    sites: Ints
    sources: Ints
    values: Floats
    sigmas: Floats
    # The node that a voltage or power is read against, or GROUND.
    returns: Ints
    # Phasors other than a node's voltage, a node's injection and an end's flow.
    extra_rows: sparse.csr_array
    # How many equations, at the end, come from the grid and not from meters.
    assumed: int = 0
    # Laid out as `extra_rows`: not 0 in each part that some frame needs, though it may be 0 here.
    reserved: sparse.csr_array | None = None

    @property
    def linear(self) -> bool:
        return bool(np.isin(self.kinds, LINEAR).all())

    @property
    def metered(self) -> Flags:
        return np.arange(len(self.kinds)) < len(self.kinds) - self.assumed

    @property
    def reads_angle(self) -> Flags:
        return np.isin(self.kinds, WITH_ANGLE) & self.metered

    def phasors(self, grid: Grid) -> sparse.csr_array:
        """Times the voltages: `phasor_rows`, then the extra rows."""
        return sparse.csr_array(sparse.vstack([phasor_rows(grid), self.extra_rows]))


def one_each(grid: Grid, readings: Readings) -> Equations:
    sites, returns = grid.terminals.nodes[readings.terminals], readings.return_nodes(grid)
    sources = readings.sources(grid)
    paired = np.flatnonzero(np.isin(readings.kinds, VOLTAGES) & (returns != GROUND))
    # The parts of one phasor share its row.
    pairs = sites[paired] * grid.size + returns[paired]
    _, firsts, rows = np.unique(pairs, return_index=True, return_inverse=True)
    sources[paired], chosen = first_extra_row(grid) + rows, paired[firsts]
    scales = 1 / voltage_bases(grid, readings.terminals[chosen], readings.returns[chosen])
    places = np.tile(np.arange(len(chosen)), 2), np.concatenate([sites[chosen], returns[chosen]])
    extra = sparse.csr_array((np.concatenate([scales, -scales]), places), (len(chosen), grid.size))
    return Equations(
        readings.kinds, sites, sources, readings.values, readings.sigmas, returns, extra
    )


def first_extra_row(grid: Grid) -> int:
    return 2 * grid.size + len(grid.ends.terminals)


def assuming(
    equations: Equations, kinds: Ints, sites: Ints, sources: Ints, values: Floats, sigmas: Floats
) -> Equations:
    return replace(
        equations,
        kinds=np.concatenate([equations.kinds, kinds]),
        sites=np.concatenate([equations.sites, sites]),
        sources=np.concatenate([equations.sources, sources]),
        values=np.concatenate([equations.values, values]),
        sigmas=np.concatenate([equations.sigmas, sigmas]),
        returns=np.concatenate([equations.returns, np.full(len(kinds), GROUND)]),
        assumed=equations.assumed + len(kinds),
    )


def zero_injection_sigma(grid: Grid, equations: Equations) -> float:
    """In per unit: at least as sure as any meter of a current or a power."""
    sigmas_pu = equations.sigmas / np.where(np.isin(equations.kinds, POWERS), grid.base_mva, 1)
    finest = sigmas_pu[~np.isin(equations.kinds, (*VOLTAGES, Kind.ia))].min(initial=np.inf)
    return min(ZERO_INJECTION_SIGMA_PU, float(finest))


def with_zero_injections(grid: Grid, equations: Equations, nodes: Ints) -> Equations:
    """Add that nothing is injected at these nodes."""
    sigma = zero_injection_sigma(grid, equations)
    by_current = grid.low[nodes] | equations.linear
    kinds = np.where(by_current[:, None], (Kind.i_re, Kind.i_im), POWERS).ravel()
    sigmas = np.where(by_current, sigma, grid.base_mva * sigma)
    return _with_zeros(equations, kinds, nodes, grid.size + nodes, sigmas)


def assuming_zero(
    grid: Grid,
    equations: Equations,
    parts: tuple[Kind, Kind],
    sites: Ints,
    phasors: sparse.csr_array,
    sigma: float,
) -> Equations:
    """Add that both parts of each of these phasors are zero."""
    sources = first_extra_row(grid) + equations.extra_rows.shape[0] + np.arange(len(sites))
    extra = sparse.csr_array(sparse.vstack([equations.extra_rows, phasors]))
    kinds, sigmas = np.tile(parts, len(sites)), np.full(len(sites), sigma)
    return _with_zeros(replace(equations, extra_rows=extra), kinds, sites, sources, sigmas)


def _with_zeros(
    equations: Equations, kinds: Ints, sites: Ints, sources: Ints, sigmas: Floats
) -> Equations:
    """There are two `kinds` for each site."""
    zeros = np.zeros(len(kinds))
    return assuming(equations, kinds, sites.repeat(2), sources.repeat(2), zeros, sigmas.repeat(2))
