"""Meters inside a node: on a coupler between its buses, or on one of several devices at a bus.

`agents.equations.busbar` finds the sums of their readings that make equations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Floats, Ints, group
from agents.equations.busbar import NONE, ROUNDING, Busbar, Member, sums_of
from launcher.grid.model import Grid, components
from launcher.inputs.meters.readings import AT_BUS, VOLTAGES, WHOLE_BUS, Kind, Readings


@dataclass(frozen=True, eq=False)
class Balance:
    """`weights` times the `members` is what a meter of their kind would read of `current`."""

    node: int
    members: Ints
    weights: Floats
    # One row, to multiply by the voltages.
    current: sparse.csr_array


def on_couplers(grid: Grid, readings: Readings) -> Flags:
    return np.append(grid.ends.couplers, False)[readings.ends]


def find_balances(grid: Grid, readings: Readings) -> tuple[list[Balance], Flags]:
    """Balances whose errors are independent, and the readings that can be used in no other way."""
    live, coupled = readings.live(grid), on_couplers(grid, readings)
    inside = live & (coupled | (readings.devices != WHOLE_BUS))
    injected = live & (readings.ends == AT_BUS) & ~np.isin(readings.kinds, VOLTAGES)
    keys = grid.terminals.nodes[readings.terminals] * len(Kind) + readings.kinds
    # Magnitudes and angles do not add up, so each of those stands alone.
    polar = np.isin(readings.kinds, [Kind.im, Kind.ia])
    summed = np.flatnonzero((inside | injected) & ~polar & np.isin(keys, keys[inside]))
    sets = [summed[places] for places in group(keys[summed]).values()]
    sets += list(np.flatnonzero(inside & polar)[:, None])
    inside[summed] = True
    return [balance for members in sets for balance in _balances(grid, readings, members)], inside


def _balances(grid: Grid, readings: Readings, chosen: Ints) -> list[Balance]:
    node = int(grid.terminals.nodes[readings.terminals[chosen[0]]])
    terminals = np.flatnonzero(grid.terminals.nodes == node)
    ends = np.flatnonzero(grid.ends.couplers & np.isin(grid.ends.terminals, terminals))
    busbar, columns = busbar_of(grid, terminals, ends)
    return [
        Balance(node, chosen[one.members], one.weights, _outflow(grid, node, terminals, one.shares))
        for one in sums_of(busbar, members_of(readings, chosen, terminals, columns), True)
    ]


def busbar_of(grid: Grid, terminals: Ints, ends: Ints) -> tuple[Busbar, dict[int, int]]:
    """The busbar that these ends of couplers make of these terminals, and each end's coupler."""
    columns: dict[tuple[int, int, str], int] = {}
    coupler_of = {}
    for end in ends.tolist():
        sides = grid.ends.terminals[end], grid.ends.far_terminals[end]
        one, other = sorted(np.searchsorted(terminals, sides).tolist())
        coupler_of[end] = columns.setdefault((one, other, grid.ends.circuits[end]), len(columns))
    pairs = [(one, other) for one, other, _ in columns]
    # A reader may join buses without naming the switch.
    pieces = components(len(terminals), np.array(pairs, np.int64).reshape(-1, 2))
    pairs += [(0, first) for first in np.unique(pieces, return_index=True)[1][1:].tolist()]
    devices = grid.terminals.devices
    counts = [0] * len(terminals) if devices is None else devices[terminals].tolist()
    return Busbar(grid.terminals.passive[terminals].tolist(), counts, pairs), coupler_of


def members_of(
    readings: Readings, chosen: Ints, terminals: Ints, coupler_of: dict[int, int]
) -> list[Member]:
    own = readings.take(chosen)
    columns = np.searchsorted(terminals, own.terminals), own.sigmas, own.ends, own.devices
    return [
        Member(bus, sigma, coupler_of.get(end, NONE), NONE if device == WHOLE_BUS else device)
        for bus, sigma, end, device in zip(*(column.tolist() for column in columns), strict=True)
    ]


def _outflow(grid: Grid, node: int, terminals: Ints, shares: Floats) -> sparse.csr_array:
    """These shares of the current that leaves each terminal by branches and shunts."""
    extra = np.zeros(len(grid.terminals.buses))
    extra[terminals] = np.where(np.abs(shares - shares[0]) > ROUNDING, shares - shares[0], 0)
    branches = sparse.csr_array(extra[None, grid.ends.terminals]) @ grid.ends.currents
    shunt = 0 if grid.terminals.shunts is None else extra @ grid.terminals.shunts
    shunts = sparse.csr_array((np.array([shunt], complex), ([0], [node])), (1, grid.size))
    current = sparse.csr_array(shares[0] * grid.admittance[[node]] + branches + shunts)
    # A branch that was added and taken away again leaves rounding error, which is no measurement.
    current.data[np.abs(current.data) < 1e-13 * abs(grid.admittance[node, node])] = 0
    current.eliminate_zeros()
    return current
