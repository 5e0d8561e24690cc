"""The meters whose equations depend on each other: those at buses that switches can join."""

from dataclasses import dataclass

import numpy as np

from agents.arrays import Flags, Ints, group
from agents.equations.busbar import Busbar, Member
from launcher.grid.model import DEAD
from launcher.inputs.meters.readings import AT_BUS, VOLTAGES, WHOLE_BUS, Kind, Readings
from launcher.problems.compiler.busbars import busbar_of, members_of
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


def coupler_ends(network: Network) -> Flags:
    grid = network.grid
    ends = grid.ends.couplers.copy()
    if grid.controls is not None:
        ends |= grid.controls.ideal & grid.ends.in_service
    return ends


def find_pools(network: Network, readings: Readings) -> list[Pooled]:
    """`readings` must all be live."""
    grid, couplers = network.grid, coupler_ends(network)
    nodes = grid.terminals.nodes
    terminal_bars = np.where(nodes == DEAD, DEAD, network.busbars[nodes])
    terminals_of, bars = group(terminal_bars), terminal_bars[readings.terminals]
    ends_of = group(np.where(couplers, terminal_bars[grid.ends.terminals], DEAD))
    inside = np.append(couplers, False)[readings.ends] | (readings.devices != WHOLE_BUS)
    shared = np.isin(bars, bars[inside]) | (np.bincount(terminal_bars + 1)[bars + 1] > 1)
    injected = (readings.ends == AT_BUS) & ~np.isin(readings.kinds, VOLTAGES)
    chosen, pools = np.flatnonzero(inside | (injected & shared)), []
    for bar, at_bar in group(bars[chosen]).items():
        terminals, own = terminals_of[bar], chosen[at_bar]
        busbar, columns = busbar_of(grid, terminals, ends_of.get(bar, chosen[:0]))
        ends = {column: end for end, column in columns.items()}
        for kind, places in group(readings.kinds[own]).items():
            pools.append(
                Pooled(
                    busbar=busbar,
                    terminals=terminals,
                    coupler_ends=[ends.get(k, DEAD) for k in range(len(busbar.couplers))],
                    members=members_of(readings, own[places], terminals, columns),
                    readings=own[places],
                    additive=kind not in (Kind.im, Kind.ia),
                    varies=bool(inside[own[places]].any() or np.ptp(nodes[terminals])),
                )
            )
    return pools
