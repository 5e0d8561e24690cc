"""A single-phase network as tables of buses and branches, and the grid that they make."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints
from launcher.files.errors import InputError
from launcher.grid.controls import SPACER
from launcher.grid.model import (
    DEAD,
    BranchEnds,
    Controls,
    Grid,
    Terminals,
    components,
    no_load_angles,
)
from launcher.grid.powerflow import NO_SOLUTION, solve_power_flow

# A line below this, in per unit, is a closed switch: its current would be lost in rounding.
NO_IMPEDANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Buses:
    """In per unit. `voltages` is where the power flow begins, and what generators hold."""

    labels: Sequence[str]
    injections: Complexes
    shunts: Complexes
    voltages: Complexes
    passive: Flags
    slack: Flags
    held: Flags
    # From line to line.
    base_kv: Floats | None = None

    @property
    def sources(self) -> Ints:
        """The buses that energise an island, the slack ones first."""
        return np.concatenate([np.flatnonzero(self.slack), np.flatnonzero(self.held & ~self.slack)])

    def terminals(self, nodes: Ints, phases: int = 1) -> Terminals:
        """With three phases, each bus becomes three in a row."""
        volts = None if self.base_kv is None else self.base_kv.repeat(phases) * (1000 / np.sqrt(3))
        return Terminals(
            buses=np.array(self.labels, object).repeat(phases).tolist(),
            nodes=nodes,
            passive=self.passive.repeat(phases),
            phases=None if phases == 1 else ["a", "b", "c"] * len(self.labels),
            shunts=self.shunts.repeat(phases),
            injections=self.injections if phases == 1 else None,
            base_volts=volts,
        )


@dataclass(frozen=True, eq=False)
class Branches:
    """Each is a π section, behind an ideal transformer at the first of its two buses."""

    buses: Ints
    impedances: Complexes
    charging: Floats
    ratios: Floats
    shifts: Floats
    in_service: Flags

    @property
    def ideal(self) -> Flags:
        plain = (self.ratios == 1) & (self.shifts == 0)
        return np.asarray(plain & (np.abs(self.impedances) < NO_IMPEDANCE))

    @property
    def switches(self) -> Flags:
        return self.in_service & self.ideal


def build_grid(
    name: str, base_mva: float, buses: Buses, branches: Branches, path: Path | None = None
) -> Grid:
    nodes, reference_buses = _find_nodes(buses, branches, path)
    size, live = int(nodes.max()) + 1, np.flatnonzero(nodes != DEAD)
    pairs = nodes[branches.buses]
    in_service = branches.in_service & (pairs != DEAD).all(axis=1)
    carrying = np.flatnonzero(in_service & ~branches.switches)
    ends = BranchEnds(
        terminals=branches.buses.ravel(),
        far_terminals=branches.buses[:, ::-1].ravel(),
        circuits=_circuits(branches.buses),
        currents=_end_currents(branches, pairs, carrying, size),
        in_service=in_service.repeat(2),
    )
    shunts = buses.shunts.copy()
    for side in branches.buses[branches.switches].T:
        np.add.at(shunts, side, 0.5j * branches.charging[branches.switches])
    gather = sparse.csr_array((np.ones(len(live)), (nodes[live], live)), (size, len(nodes)))
    admittance = gather[:, ends.terminals] @ ends.currents
    admittance += sparse.diags_array(np.asarray(gather @ shunts))
    start_angles = no_load_angles(
        size,
        pairs[carrying],
        branches.shifts[carrying],
        1 / np.abs(branches.impedances[carrying]),
        nodes[reference_buses],
        np.angle(buses.voltages[reference_buses]),
    )
    return Grid(
        name=name,
        base_mva=base_mva,
        terminals=replace(buses, shunts=shunts).terminals(nodes),
        ends=ends,
        admittance=admittance,
        references=nodes[reference_buses],
        start_angles=start_angles,
        solve=partial(solve_buses, buses, reference_buses),
        path=path,
        controls=_controls(name, base_mva, buses, branches, path),
    )


def _controls(
    name: str, base_mva: float, buses: Buses, branches: Branches, path: Path | None
) -> Controls:
    def rebuild(closed: Flags, taps: Floats, apart: Flags) -> Grid:
        if (closed[0::2] & bare & ~branches.ideal).any():
            raise InputError("a transformer with no impedance is closed; give it one", path)
        # A ratio at the second bus is moved to the first, past the impedance.
        first, second = np.nan_to_num(taps, nan=1.0).reshape(-1, 2).T
        changed = replace(
            branches,
            impedances=np.where(apart[0::2], 1j * SPACER, branches.impedances * second**2),
            charging=branches.charging / second**2,
            ratios=np.where(bare, branches.ratios, first / second),
            in_service=closed[0::2],
        )
        return build_grid(name, base_mva, buses, changed, path)

    bare = np.abs(branches.impedances) < NO_IMPEDANCE
    ratios = np.column_stack([branches.ratios, np.ones(len(bare))])
    return Controls(
        branches=np.arange(len(bare)).repeat(2),
        closed=branches.in_service.repeat(2),
        taps=np.where(bare[:, None], np.nan, ratios).ravel(),
        ideal=branches.ideal.repeat(2),
        sources=buses.sources,
        angles=np.angle(buses.voltages[buses.sources]),
        rebuild=rebuild,
        lone_sources=False,
    )


def _find_nodes(buses: Buses, branches: Branches, path: Path | None) -> tuple[Ints, Ints]:
    """Each bus's node, and the reference bus of each live island."""
    count = len(buses.labels)
    islands = components(count, branches.buses[branches.in_service])
    joined = np.bincount(islands)[islands] > 1
    sources = buses.sources[joined[buses.sources]]
    if not len(sources):
        raise InputError("no branch in service leads to a reference bus or a generator", path)
    return live_nodes(islands, components(count, branches.buses[branches.switches]), sources)


def live_nodes(islands: Ints, merged: Ints, sources: Ints) -> tuple[Ints, Ints]:
    """A node for each group of `merged` buses that is fed, and each island's first source."""
    live_islands, firsts = np.unique(islands[sources], return_index=True)
    live = np.isin(islands, live_islands)
    nodes = np.full(len(islands), DEAD)
    nodes[live] = np.unique(merged[live], return_inverse=True)[1]
    return nodes, sources[firsts]


def _end_currents(branches: Branches, pairs: Ints, carrying: Ints, size: int) -> sparse.csr_array:
    """Branch k has the rows 2k and 2k + 1."""
    series = 1 / branches.impedances[carrying]
    own = series + 0.5j * branches.charging[carrying]
    turns = branches.ratios[carrying] * np.exp(1j * branches.shifts[carrying])
    entries = [own / np.abs(turns) ** 2, -series / turns.conj(), -series / turns, own]
    rows = 2 * carrying[:, None] + [0, 0, 1, 1]
    places = rows.ravel(), np.tile(pairs[carrying], 2).ravel()
    return sparse.csr_array((np.column_stack(entries).ravel(), places), (pairs.size, size))


def _circuits(pairs: Ints) -> list[str]:
    seen: Counter[tuple[int, int]] = Counter()
    circuits = []
    for low, high in np.sort(pairs).tolist():
        seen[low, high] += 1
        circuits += [str(seen[low, high])] * 2
    return circuits


def solve_buses(buses: Buses, reference_buses: Ints, grid: Grid) -> Complexes:
    size, nodes = grid.size, grid.terminals.nodes
    live = nodes != DEAD
    powers, saved = np.zeros(size, complex), np.ones(size, complex)
    np.add.at(powers, nodes[live], buses.injections[live])
    # Of merged buses, the one with the most say gives the voltage.
    for chosen in (live, live & buses.held, live & buses.slack, reference_buses):
        saved[nodes[chosen]] = buses.voltages[chosen]
    slack = np.isin(np.arange(size), np.union1d(nodes[buses.slack], nodes[reference_buses]))
    held = np.isin(np.arange(size), nodes[buses.held])
    flat = np.where(slack, saved, np.where(held, np.abs(saved), 1) * np.exp(1j * grid.start_angles))
    solutions = []
    for start in (saved, flat):
        voltages = solve_power_flow(grid.admittance, powers, start, slack, held)
        if voltages is not None:
            solutions.append(voltages)
            # A start that lacks a transformer's shift can lead to a collapsed solution.
            if np.abs(voltages).min() > 0.5:
                break
    if not solutions:
        raise InputError(NO_SOLUTION, grid.path)
    return max(solutions, key=lambda voltages: np.abs(voltages).min())
