"""Measurements made from a grid's power flow, with noise and outliers from a seed."""

from dataclasses import replace

import numpy as np

from agents.arrays import Flags, Ints, group
from agents.models.phasor import GROUND
from launcher.grid.model import DEAD, UNGROUPED, Grid, Wiring, spanning_tree
from launcher.inputs.meters.readings import AT_BUS, VOLTAGES, Kind, Readings, true_values

# What a metered bus reads: its voltage, and its injection.
METERS = {
    "phasor": ((Kind.v_re, Kind.v_im), (Kind.i_re, Kind.i_im)),
    "scada": ((Kind.vm,), (Kind.p, Kind.q)),
}
PAPER_OUTLIERS = 0.1


def synthesise(
    grid: Grid,
    seed: int,
    kind: str = "phasor",
    coverage: float = 1.0,
    noise: float = 1.0,
    outliers: float | None = None,
) -> tuple[Readings, Flags]:
    """The measurements, and which of them are outliers. With no noise they keep the usual σ."""
    if outliers is None:
        outliers = PAPER_OUTLIERS if kind == "phasor" and noise else 0.0
    random = np.random.default_rng(seed)
    places = _place_meters(grid, kind, coverage, random)
    if kind == "scada" and grid.wiring is not None:
        places = between_conductors(grid, grid.wiring, places)
    exact, voltage = true_values(grid, places, grid.state), np.isin(places.kinds, VOLTAGES)
    sizes, count = np.abs(exact), len(places)
    if kind == "phasor":
        sigmas = np.where(voltage, 1e-3, 0.1) * np.sqrt(sizes)
        sigmas = np.maximum(sigmas, np.where(voltage, 1e-4, 1e-3))
        least, most = np.where(voltage, 1 / 100, 1 / 2), np.where(voltage, 1 / 80, 1)
        blunders = sizes * random.uniform(least, most)
    else:
        sigmas = np.where(voltage, 0.004, np.maximum(0.02 * sizes, 1e-3 * grid.base_mva))
        blunders = sigmas * random.uniform(10, 20, count)
    corrupt = random.permutation(count) < round(outliers * count)
    errors = noise * sigmas * random.standard_normal(count)
    errors += corrupt * blunders * random.choice([-1, 1], count)
    return replace(places, values=exact + errors, sigmas=sigmas * (noise or 1)), corrupt


def _place_meters(grid: Grid, kind: str, coverage: float, random: np.random.Generator) -> Readings:
    """Meters at a share of the buses, and for each other bus a flow meter that leads to it."""
    nodes = grid.terminals.nodes
    metered, ends = np.ones(grid.size, bool), np.empty(0, np.int64)
    if coverage < 1:
        metered, ends = _thin_out(grid, coverage, random)
    metered[list(grid.known)] = False
    terminals = np.flatnonzero((nodes != DEAD) & metered[nodes])
    voltages, injections = METERS[kind]
    sets = [np.broadcast_arrays(one, terminals, AT_BUS) for one in voltages + injections]
    sets += [np.broadcast_arrays(one, grid.ends.terminals[ends], ends) for one in injections]
    kinds, sites, flows = np.hstack(sets)
    return Readings(kinds, sites, flows, values=np.zeros(len(kinds)), sigmas=np.zeros(len(kinds)))


def between_conductors(grid: Grid, wiring: Wiring, places: Readings) -> Readings:
    """Connect the meters as real ones are: to the neutral, or in a delta to the next phase.

    A conductor near 0 V has a meter only if the wiring does not give its current. That meter reads
    against a phase.
    """
    partners = wiring.neutrals.copy()
    for own in group(grid.node_buses).values():
        phases = own[~wiring.low[own]]
        partners[own[wiring.low[own]]] = phases[0] if len(phases) else GROUND
        delta = phases[wiring.floating[phases] & (partners[phases] == GROUND)]
        if len(delta) > 1:
            partners[delta] = np.roll(delta, -1)
    looped = np.flatnonzero(wiring.low & (wiring.loops != UNGROUPED))
    given = looped[np.unique(wiring.loops[looped], return_index=True)[1]]
    nodes = grid.terminals.nodes[places.terminals]
    needless = np.isin(places.kinds, VOLTAGES) | (np.isin(nodes, given) & (places.ends == AT_BUS))
    terminal_of = np.append(np.flatnonzero(grid.terminals.nodes != DEAD), GROUND)
    connected = replace(places, returns=terminal_of[partners[nodes]])
    return connected.take(~(wiring.low[nodes] & (needless | (partners[nodes] == GROUND))))


def _thin_out(grid: Grid, coverage: float, random: np.random.Generator) -> tuple[Flags, Ints]:
    """The nodes that keep their meters, and the branch ends whose flows stand in for the rest."""
    buses, ends, nodes = grid.node_buses, grid.ends, grid.terminals.nodes
    count = int(buses.max()) + 1
    parents = np.full(count, -1)
    tree = spanning_tree(count, buses[grid.links[0]], np.unique(buses[grid.references]))
    parents[tree[:, 1]] = tree[:, 0]
    usable = np.flatnonzero(np.diff(ends.currents.indptr) > 0)
    near, far = nodes[ends.terminals[usable]], nodes[ends.far_terminals[usable]]
    feeding = (far != DEAD) & (parents[buses[near]] == buses[far])
    fed, firsts = np.unique(near[feeding], return_index=True)
    # A bus needs its own meters unless every phase of it can be seen from its parent.
    needy = np.isin(np.arange(count), buses[np.setdiff1d(np.arange(grid.size), fed)])
    ranks = np.argsort(np.lexsort([random.random(count), ~needy]))
    metered = (needy | (ranks < round(coverage * count)))[buses]
    return metered, usable[feeding][firsts][~metered[fed]]
