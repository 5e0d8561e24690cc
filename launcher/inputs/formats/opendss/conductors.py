"""The neutrals, return paths and unearthed sections of an OpenDSS circuit."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints, group
from agents.models.phasor import GROUND
from launcher.grid.model import LOW_BELOW_PU, UNGROUPED, Wiring, components
from launcher.inputs.formats.opendss.engine import CktElement
from launcher.inputs.formats.opendss.network import Index, places_of

# A section is held to the earth by this much charging, or by an earth rod of 1 kΩ at any voltage.
EARTHED_ABOVE_PU, EARTHED_ABOVE_SIEMENS = 0.02, 1e-3
PHASE_COUNT = 3


def find_wiring(
    elements: Sequence[CktElement],
    nodes: Index,
    admittance: sparse.csr_array,
    unloaded: Complexes,
    base_ohms: Floats,
) -> Wiring:
    """`nodes` has each live bus and conductor, in the order of the nodes."""
    low = np.abs(unloaded) < LOW_BELOW_PU
    buses = np.unique([bus for bus, _ in nodes], return_inverse=True)[1]
    numbers = np.array([conductor for _, conductor in nodes])
    neutral_of = np.full(buses.max() + 1, GROUND)
    for node in sorted(np.flatnonzero(low & (numbers > PHASE_COUNT)), key=lambda k: -numbers[k]):
        neutral_of[buses[node]] = node
    injectors = [places_of(e, nodes) for e in elements if not len(e.siemens)]
    loops = _loops(injectors, buses, neutral_of[buses], low)
    sections = _sections([e for e in elements if len(e.siemens)], nodes, admittance, base_ohms)
    held = [node for own in injectors if GROUND in own for node in own if node != GROUND]
    floating = (sections != UNGROUPED) & ~np.isin(sections, sections[held])
    return Wiring(low, neutral_of[buses], loops, sections, floating)


def _loops(injectors: Sequence[list[int]], buses: Ints, neutrals: Ints, low: Flags) -> Ints:
    """Group the nodes that loads and sources join, and leave out the group of the earth.

    A phase that has nothing in the file may have a load in the field. That would return by the
    neutral, or else by the other phases.
    """
    size = len(buses)
    pairs = [pair for own in injectors for pair in pairwise(own)]
    bare = np.setdiff1d(np.flatnonzero(~low), [node for own in injectors for node in own])
    nodes_at = group(buses)
    for node in bare.tolist():
        mates = [mate for mate in nodes_at[buses[node]].tolist() if mate != node and not low[mate]]
        pairs += [(node, mate) for mate in (neutrals[node] == GROUND and mates) or [neutrals[node]]]
    # GROUND wraps round to an extra node at the end.
    groups = components(size + 1, np.array(pairs, np.int64) % (size + 1))
    return np.where(groups[:size] == groups[size], UNGROUPED, groups[:size])


def _sections(
    network: Sequence[CktElement], nodes: Index, admittance: sparse.csr_array, base_ohms: Floats
) -> Ints:
    pairs = [pair for element in network for pair in _metal(element, nodes) if GROUND not in pair]
    groups = components(len(nodes), pairs)
    entries = admittance.tocoo()
    within = groups[entries.row] == groups[entries.col]
    to_earth = np.zeros(groups.max() + 1, complex)
    np.add.at(to_earth, groups[entries.row[within]], entries.data[within])
    rodded = to_earth[groups].real > EARTHED_ABOVE_SIEMENS * base_ohms
    return np.where((np.abs(to_earth[groups]) < EARTHED_ABOVE_PU) & ~rodded, groups, UNGROUPED)


def _metal(element: CktElement, nodes: Index) -> Iterator[tuple[int, int]]:
    """The pairs of nodes that an element joins other than by a magnetic field."""
    own = places_of(element, nodes)
    width = len(own) // element.terminals
    terminals = [own[first : first + width] for first in range(0, len(own), width)]
    if element.name.startswith("transformer.") or len(terminals) == 1:
        for winding in terminals:
            yield from pairwise(node for node in winding if node != GROUND)
    else:
        for k, pair in enumerate(zip(*terminals[:2], strict=True)):
            if element.closed[k] and element.closed[width + k]:
                yield pair
