"""The meters whose equations depend on each other: those at buses that switches can join."""

from dataclasses import dataclass

import numpy as np

from agents.arrays import Ints, group
from agents.equations.busbar import NONE, Busbar, Member
from launcher.grid.model import DEAD, Grid, components
from launcher.inputs.meters.readings import AT_BUS, VOLTAGES, WHOLE_BUS, Kind, Readings
from launcher.problems.compiler.network import Network


@dataclass(frozen=True, eq=False)
class Pooled:
    """The readings of one type at one busbar."""

    busbar: Busbar
    terminals: Ints
    # For each coupler, one of its ends, or DEAD if the file does not name it.
    coupler_ends: list[int]
    members: list[Member]
    readings: Ints
    additive: bool
    # False if every equation that they can make is of the whole injection of one node.
    varies: bool


def find_pools(network: Network, readings: Readings) -> list[Pooled]:
    """`readings` must all be live."""
    grid = network.grid
    nodes, couplers = grid.terminals.nodes, grid.ends.couplers
    if grid.controls is not None and network.branches:
        couplers = couplers | grid.controls.ideal & grid.ends.in_service
    terminal_bars = np.where(nodes == DEAD, DEAD, network.busbars[nodes])
    terminals_of, bars = group(terminal_bars), terminal_bars[readings.terminals]
    ends_of = group(np.where(couplers, terminal_bars[grid.ends.terminals], DEAD))
    inside = np.append(couplers, False)[readings.ends] | (readings.devices != WHOLE_BUS)
    shared = np.isin(bars, bars[inside]) | (np.bincount(terminal_bars + 1)[bars + 1] > 1)
    injected = (readings.ends == AT_BUS) & ~np.isin(readings.kinds, VOLTAGES)
    chosen, pools = np.flatnonzero(inside | (injected & shared)), []
    for bar, at_bar in group(bars[chosen]).items():
        terminals, own = terminals_of[bar], chosen[at_bar]
        busbar, columns = _busbar(grid, terminals, ends_of.get(bar, chosen[:0]))
        ends = {column: end for end, column in columns.items()}
        for kind, places in group(readings.kinds[own]).items():
            pools.append(
                Pooled(
                    busbar=busbar,
                    terminals=terminals,
                    coupler_ends=[ends.get(k, DEAD) for k in range(len(busbar.couplers))],
                    members=_members(readings, own[places], terminals, columns),
                    readings=own[places],
                    additive=kind not in (Kind.im, Kind.ia),
                    varies=bool(inside[own[places]].any() or np.ptp(nodes[terminals])),
                )
            )
    return pools


def _busbar(grid: Grid, terminals: Ints, ends: Ints) -> tuple[Busbar, dict[int, int]]:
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


def _members(
    readings: Readings, chosen: Ints, terminals: Ints, coupler_of: dict[int, int]
) -> list[Member]:
    own = readings.take(chosen)
    columns = np.searchsorted(terminals, own.terminals), own.sigmas, own.ends, own.devices
    return [
        Member(bus, sigma, coupler_of.get(end, NONE), NONE if device == WHOLE_BUS else device)
        for bus, sigma, end, device in zip(*(column.tolist() for column in columns), strict=True)
    ]
