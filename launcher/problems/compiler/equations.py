"""From measurements to the equations that the estimator fits.

Most measurements are one equation each. Buses that closed switches join have one injection
between them, so their meters are added up. A node with nothing connected adds two equations.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints, group
from agents.models.phasor import GROUND
from launcher.grid.model import DEAD, Grid
from launcher.inputs.meters.conductor_pairs import voltage_bases
from launcher.inputs.meters.readings import (
    AT_BUS,
    LINEAR,
    POWERS,
    VOLTAGES,
    Kind,
    Readings,
    phasor_rows,
)
from launcher.problems.compiler.busbars import Balance, find_balances

UNUSED = -1
ZERO_INJECTION_SIGMA_PU = 1e-5
FAINT_SIGMAS = 3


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

    @property
    def linear(self) -> bool:
        return bool(np.isin(self.kinds, LINEAR).all())

    @property
    def metered(self) -> Flags:
        return np.arange(len(self.kinds)) < len(self.kinds) - self.assumed

    def phasors(self, grid: Grid) -> sparse.csr_array:
        """Times the voltages: `phasor_rows`, then the extra rows."""
        return sparse.csr_array(sparse.vstack([phasor_rows(grid), self.extra_rows]))


@dataclass(frozen=True, eq=False)
class Shares:
    """How the measurements make up the equations."""

    # The equation that bears most on each measurement, or UNUSED.
    equations: Ints
    # Each measurement's estimate if no equation had an error: its value, or the mean of its like.
    bases: Floats
    # Equations × measurements: times the measurements' values, the equations'.
    weights: sparse.csr_array

    def estimates(self, sigmas: Floats, errors: Floats) -> Floats:
        """Share out the equations' errors by the measurements' variances. NaN where unused."""
        pulls = errors[: self.weights.shape[0]] / (self.weights.power(2) @ sigmas**2)
        estimates = self.bases + sigmas**2 * (self.weights.T @ pulls)
        return np.where(self.equations == UNUSED, np.nan, estimates)


def form_equations(grid: Grid, readings: Readings) -> tuple[Equations, Shares]:
    balances, inside = find_balances(grid, readings)
    # Each measurement's leader is the one whose place its equation takes.
    leaders = np.where(readings.live(grid) & ~inside, np.arange(len(readings)), UNUSED)
    leaders[lost_in_noise(grid, readings)] = UNUSED
    values, sigmas = readings.values.copy(), readings.sigmas.copy()
    bases, factors = readings.values.copy(), np.ones(len(readings))
    for members, complete in _shared_injections(grid, readings, ~inside):
        if not complete:
            leaders[members] = UNUSED
            continue
        # Two meters on one bus measure the same thing, so they are averaged first.
        buses = np.unique(readings.terminals[members], return_inverse=True)[1]
        weights = readings.sigmas[members] ** -2.0
        variances = 1 / np.bincount(buses, weights)
        means = np.bincount(buses, weights * readings.values[members]) * variances
        leaders[members] = members[0]
        values[members[0]], sigmas[members[0]] = means.sum(), np.sqrt(variances.sum())
        bases[members], factors[members] = means[buses], weights * variances[buses]
    kept = np.flatnonzero(leaders == np.arange(len(readings)))
    equations = one_each(grid, replace(readings, values=values, sigmas=sigmas).take(kept))
    rows = np.where(leaders == UNUSED, UNUSED, np.searchsorted(kept, leaders))
    used = np.flatnonzero(rows != UNUSED)
    matrix = sparse.csr_array((factors[used], (rows[used], used)), (len(kept), len(readings)))
    return _with_balances(grid, readings, equations, Shares(rows, bases, matrix), balances)


def lost_in_noise(grid: Grid, readings: Readings) -> Flags:
    """A `vm` to the earth that cannot be told from 0, where it has a kink; and the `va` with it."""
    if grid.wiring is None:
        return np.zeros(len(readings), bool)
    nodes = grid.terminals.nodes[readings.terminals]
    low = grid.wiring.low[nodes] & (readings.return_nodes(grid) == GROUND)
    faint = low & (readings.kinds == Kind.vm) & (readings.values < FAINT_SIGMAS * readings.sigmas)
    return np.asarray(faint | (low & (readings.kinds == Kind.va) & np.isin(nodes, nodes[faint])))


def one_each(grid: Grid, readings: Readings) -> Equations:
    sites, returns = grid.terminals.nodes[readings.terminals], readings.return_nodes(grid)
    sources = readings.sources(grid)
    paired = np.flatnonzero(np.isin(readings.kinds, VOLTAGES) & (returns != GROUND))
    # The parts of one phasor share its row.
    _, firsts, rows = np.unique(
        sites[paired] * grid.size + returns[paired], return_index=True, return_inverse=True
    )
    sources[paired], chosen = first_extra_row(grid) + rows, paired[firsts]
    scales = 1 / voltage_bases(grid, readings.terminals[chosen], readings.returns[chosen])
    places = np.tile(np.arange(len(chosen)), 2), np.concatenate([sites[chosen], returns[chosen]])
    extra = sparse.csr_array((np.concatenate([scales, -scales]), places), (len(chosen), grid.size))
    return Equations(
        readings.kinds, sites, sources, readings.values, readings.sigmas, returns, extra
    )


def first_extra_row(grid: Grid) -> int:
    return 2 * grid.size + len(grid.ends.terminals)


def _with_balances(
    grid: Grid, readings: Readings, equations: Equations, shares: Shares, balances: list[Balance]
) -> tuple[Equations, Shares]:
    if not balances:
        return equations, shares
    weights, rows = sparse.lil_array((len(balances), len(readings))), shares.equations.copy()
    for row, balance in enumerate(balances):
        weights[row, balance.members] = balance.weights
        rows[balance.members[rows[balance.members] == UNUSED]] = len(equations.kinds) + row
    matrix = weights.tocsr()
    kinds = readings.kinds[[balance.members[0] for balance in balances]]
    sites = np.array([balance.node for balance in balances])
    currents = sparse.csr_array(sparse.vstack([balance.current for balance in balances]))
    equations, sources = _with_rows(grid, equations, currents)
    sigmas = np.sqrt(np.asarray(matrix.power(2) @ readings.sigmas**2))
    values = np.asarray(matrix @ readings.values)
    equations = extended(equations, kinds, sites, sources, values, sigmas)
    return equations, Shares(
        rows, shares.bases, sparse.csr_array(sparse.vstack([shares.weights, matrix]))
    )


def _with_rows(grid: Grid, equations: Equations, rows: sparse.csr_array) -> tuple[Equations, Ints]:
    """The equations with more extra rows, and the numbers of those rows as sources."""
    first = first_extra_row(grid) + equations.extra_rows.shape[0]
    extra = sparse.csr_array(sparse.vstack([equations.extra_rows, rows]))
    return replace(equations, extra_rows=extra), first + np.arange(rows.shape[0])


def extended(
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
    )


def _shared_injections(grid: Grid, readings: Readings, among: Flags) -> list[tuple[Ints, bool]]:
    """Each set of meters that see parts of one injection, and whether they add up to all of it."""
    nodes, passive = grid.terminals.nodes, grid.terminals.passive
    shared = (nodes != DEAD) & (np.bincount(nodes + 1)[nodes + 1] > 1)
    active: dict[int, set[int]] = defaultdict(set)
    for terminal in np.flatnonzero(shared & ~passive).tolist():
        active[int(nodes[terminal])].add(terminal)
    injections = (readings.ends == AT_BUS) & ~np.isin(readings.kinds, VOLTAGES)
    chosen = np.flatnonzero(among & injections & shared[readings.terminals])
    keys = nodes[readings.terminals[chosen]] * len(Kind) + readings.kinds[chosen]
    sets = []
    for key, places in group(keys).items():
        node, kind = divmod(key, len(Kind))
        members = chosen[places]
        metered = set(readings.terminals[members].tolist())
        if len(metered | active[node]) > 1:
            sets.append((members, active[node] <= metered and kind not in (Kind.im, Kind.ia)))
    return sets


def idle_nodes(grid: Grid, equations: Equations) -> Ints:
    """The buses' nodes that have no load, no generator and no injection meter."""
    terminals = grid.terminals
    busy = np.concatenate([terminals.nodes[~terminals.passive], [DEAD], list(grid.known)])
    idle = np.setdiff1d(terminals.nodes, busy).astype(np.int64)
    return idle[~injection_is_metered(grid, equations, idle)]


def injection_is_metered(grid: Grid, equations: Equations, nodes: Ints) -> Flags:
    """Whether meters give both parts of each node's current. With no voltage, powers do not."""
    blind = np.zeros(len(equations.kinds), bool)
    if grid.wiring is not None:
        blind = grid.wiring.low[equations.sites] & (equations.returns == GROUND)
    sources = np.where(blind & np.isin(equations.kinds, POWERS), UNUSED, equations.sources)
    metered = [np.isin(grid.size + nodes, sources[equations.kinds == kind]) for kind in Kind]
    in_pairs = [(Kind.p, Kind.q), (Kind.i_re, Kind.i_im), (Kind.im, Kind.ia)]
    covered: Flags = np.any([metered[one] & metered[other] for one, other in in_pairs], axis=0)
    return covered


def zero_injection_sigma(grid: Grid, equations: Equations) -> float:
    """In per unit: at least as sure as any meter of a current or a power."""
    sigmas_pu = equations.sigmas / np.where(np.isin(equations.kinds, POWERS), grid.base_mva, 1)
    finest = sigmas_pu[~np.isin(equations.kinds, (*VOLTAGES, Kind.ia))].min(initial=np.inf)
    return min(ZERO_INJECTION_SIGMA_PU, float(finest))


def with_zero_injections(grid: Grid, equations: Equations, nodes: Ints) -> Equations:
    """Add that nothing is injected at these nodes."""
    sigma = zero_injection_sigma(grid, equations)
    by_current = np.full(len(nodes), equations.linear)
    if grid.wiring is not None:
        by_current |= grid.wiring.low[nodes]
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
    equations, sources = _with_rows(grid, equations, phasors)
    kinds, sigmas = np.tile(parts, len(sites)), np.full(len(sites), sigma)
    return _with_zeros(equations, kinds, sites, sources, sigmas)


def _with_zeros(
    equations: Equations, kinds: Ints, sites: Ints, sources: Ints, sigmas: Floats
) -> Equations:
    """There are two `kinds` for each site."""
    zeros = np.zeros(len(kinds))
    more = extended(equations, kinds, sites.repeat(2), sources.repeat(2), zeros, sigmas.repeat(2))
    return replace(more, assumed=equations.assumed + len(kinds))
