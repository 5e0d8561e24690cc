"""The area of each node. A bus is never split, nor parted from the buses merged with it."""

from pathlib import Path

import numpy as np

from agents.arrays import Ints
from launcher.grid.model import DEAD, Grid, spanning_tree
from launcher.problems.areas import assign_areas


def divide(grid: Grid, areas: int | Path | None, seed: int) -> tuple[Ints, dict[int, str]]:
    """Each node's area, and the user's names for the areas."""
    terminals = grid.terminals
    estimated = np.flatnonzero(~np.isin(terminals.nodes, [DEAD, *grid.known]))
    vertices, firsts = _vertices(grid, estimated)
    if terminals.areas is not None:
        own = terminals.areas[firsts]
        if areas is None or areas == len(np.unique(own)):
            return own[vertices], {}
    pairs, stiffness = vertices[grid.links[0]], grid.links[1]
    between = pairs[:, 0] != pairs[:, 1]
    labels = np.array(terminals.buses, object)
    owners = vertices[terminals.nodes[estimated]]
    # Where a `status` joins buses that an areas file may have parted, the first one decides.
    filed = (grid.filed or grid).terminals.nodes
    first_labels = set(labels[firsts])  # np.isin would compare every pair of objects
    is_first = np.array([label in first_labels for label in labels[estimated]], bool)
    named = is_first | np.isin(filed[estimated], filed[estimated[is_first]])
    aliases = dict(zip(labels[estimated[named]], owners[named].tolist(), strict=True))
    owners, names = assign_areas(
        labels[firsts].tolist(),
        pairs[between],
        areas,
        seed,
        stiffness[between],
        aliases,
        ignored=set(terminals.buses) - aliases.keys(),
    )
    return owners[vertices], names


def _vertices(grid: Grid, estimated: Ints) -> tuple[Ints, Ints]:
    """The piece that each node moves with, and the first terminal of each piece.

    A known or internal node goes with the nearest bus that is estimated.
    """
    buses = grid.node_buses
    named, firsts = np.unique(buses[grid.terminals.nodes[estimated]], return_index=True)
    pieces = np.zeros(buses.max() + 1, np.int64)
    pieces[named] = np.arange(len(named))
    if len(named) < len(pieces):
        for parent, child in spanning_tree(len(pieces), buses[grid.links[0]], named).tolist():
            pieces[child] = pieces[parent]
    return pieces[buses], estimated[firsts]
