"""The elements of an OpenDSS circuit as matrices and branch ends, in any state of its controls."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy import sparse

from agents.arrays import Flags, Floats, Ints
from launcher.grid.controls import opened
from launcher.grid.model import DEAD, BranchEnds, summed
from launcher.inputs.formats.opendss.engine import Circuit, CktElement

PHASE_BASE_MVA = 1.0

# The terminal, or the node, of each bus and conductor.
Index = Mapping[tuple[str, int], int]


@dataclass(frozen=True, slots=True)
class CktEnd:
    """A delta or centre-tapped winding may put two conductors on one terminal, as one end."""

    element: int
    conductors: list[int]
    terminal: int
    far_terminal: int


def places_of(element: CktElement, index: Index) -> list[int]:
    """Where each conductor is connected. The ground is at DEAD, which is also GROUND."""
    return [index.get(name, DEAD) for name in zip(element.buses, element.conductors, strict=True)]


def list_ends(network: Sequence[CktElement], index: Index) -> list[CktEnd]:
    """An end for each terminal that an element touches, unless the element is a shunt."""
    ends = []
    for number, element in enumerate(network):
        own = places_of(element, index)
        bus_of = {t: bus for t, bus in zip(own, element.buses, strict=True) if t != DEAD}
        for terminal, bus in bus_of.items():
            far = next((t for t, other in bus_of.items() if other != bus), None)
            if far is not None:
                conductors = [k for k, t in enumerate(own) if t == terminal]
                ends.append(CktEnd(number, conductors, terminal, far))
    return ends


def closed_ends(network: Sequence[CktElement], ends: Sequence[CktEnd]) -> Flags:
    return np.array([any(network[e.element].closed[k] for k in e.conductors) for e in ends], bool)


def conductor_currents(
    network: Sequence[CktElement], index: Index, bases: Floats
) -> tuple[sparse.csr_array, Ints]:
    """A row for each conductor of each element, giving the current into it; and its terminal."""
    places = np.array([t for element in network for t in places_of(element, index)], np.int64)
    if not network:
        return sparse.csr_array((0, len(bases)), dtype=complex), places
    blocks = [element.siemens.reshape(len(element.buses), -1).T for element in network]
    primitive = sparse.csr_array(sparse.block_diag(blocks))
    scales = sparse.diags_array(bases[places] / np.sqrt(PHASE_BASE_MVA * 1e6))
    in_per_unit = scales @ primitive @ scales
    return summed(in_per_unit.T, places, len(bases)).T.tocsr(), places


def branch_ends(
    network: Sequence[CktElement], ends: Sequence[CktEnd], currents: sparse.csr_array, nodes: Ints
) -> BranchEnds:
    terminals = np.array([end.terminal for end in ends], np.int64)
    in_service = closed_ends(network, ends) & (nodes[terminals] != DEAD)
    firsts = np.cumsum([0] + [len(element.buses) for element in network])
    end_of = np.full(firsts[-1], DEAD)
    for number in np.flatnonzero(in_service).tolist():
        end_of[firsts[ends[number].element] + ends[number].conductors] = number
    return BranchEnds(
        terminals=terminals,
        far_terminals=np.array([end.far_terminal for end in ends], np.int64),
        circuits=[network[end.element].name for end in ends],
        currents=summed(currents, end_of, len(ends)),
        in_service=in_service,
    )


def winding_taps(network: Sequence[CktElement], ends: Sequence[CktEnd]) -> Floats:
    taps = [network[end.element].taps for end in ends]
    pairs = zip(taps, ends, strict=True)
    return np.array([own[end.conductors[0]] if own else np.nan for own, end in pairs], np.float64)


def with_controls(
    network: Sequence[CktElement],
    ends: Sequence[CktEnd],
    closed: Flags,
    taps: Floats,
    all_closed: Callable[[], Circuit],
) -> list[CktElement]:
    """`all_closed` gives the circuit with no conductor open. It is called only on need."""
    switched = closed != closed_ends(network, ends)
    factors = np.nan_to_num(winding_taps(network, ends) / taps, nan=1.0)
    changes: dict[int, list[int]] = {}
    for place in np.flatnonzero(switched | (factors != 1)).tolist():
        changes.setdefault(ends[place].element, []).append(place)
    result = list(network)
    for number, places in changes.items():
        element = network[number]
        shut, scales = np.array(element.closed), np.ones(len(element.closed))
        for place in places:
            scales[ends[place].conductors] = factors[place]
            if switched[place]:
                shut[ends[place].conductors] = closed[place]
        siemens = element.siemens
        if switched[places].any() and not all(element.closed):
            siemens = next(e.siemens for e in all_closed().elements if e.name == element.name)
        # The matrix is stored by columns, and all of this suits its transpose as well.
        matrix = siemens.reshape(len(shut), -1) * np.outer(scales, scales)
        matrix = opened(matrix, ~shut) if switched[places].any() else matrix
        own_taps = (element.taps / scales).tolist() if element.taps else []
        result[number] = replace(
            element, siemens=matrix.ravel(), closed=shut.tolist(), taps=own_taps
        )
    return result
