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


@dataclass(frozen=True, eq=False)
class Network:
    elements: Sequence[CktElement]
    ends: Sequence[CktEnd]

    def closed_ends(self) -> Flags:
        closed = [any(self.elements[e.element].closed[k] for k in e.conductors) for e in self.ends]
        return np.array(closed, bool)

    def winding_taps(self) -> Floats:
        pairs = [(self.elements[end.element].taps, end.conductors[0]) for end in self.ends]
        return np.array([taps[first] if taps else np.nan for taps, first in pairs], np.float64)

    def conductor_currents(self, index: Index, bases: Floats) -> tuple[sparse.csr_array, Ints]:
        """A row for each conductor of each element, giving its current; and its terminal."""
        places = np.array([t for one in self.elements for t in places_of(one, index)], np.int64)
        if not self.elements:
            return sparse.csr_array((0, len(bases)), dtype=complex), places
        blocks = [element.siemens.reshape(len(element.buses), -1).T for element in self.elements]
        primitive = sparse.csr_array(sparse.block_diag(blocks))
        scales = sparse.diags_array(bases[places] / np.sqrt(PHASE_BASE_MVA * 1e6))
        in_per_unit = scales @ primitive @ scales
        return summed(in_per_unit.T, places, len(bases)).T.tocsr(), places

    def branch_ends(self, currents: sparse.csr_array, nodes: Ints) -> BranchEnds:
        terminals = np.array([end.terminal for end in self.ends], np.int64)
        in_service = self.closed_ends() & (nodes[terminals] != DEAD)
        firsts = np.cumsum([0] + [len(element.buses) for element in self.elements])
        end_of = np.full(firsts[-1], DEAD)
        for number in np.flatnonzero(in_service).tolist():
            end_of[firsts[self.ends[number].element] + self.ends[number].conductors] = number
        return BranchEnds(
            terminals=terminals,
            far_terminals=np.array([end.far_terminal for end in self.ends], np.int64),
            circuits=[self.elements[end.element].name for end in self.ends],
            currents=summed(currents, end_of, len(self.ends)),
            in_service=in_service,
        )

    def edited(self, closed: Flags, taps: Floats, all_closed: Callable[[], Circuit]) -> "Network":
        """`all_closed` gives the circuit with no conductor open. It is called only on need."""
        switched = closed != self.closed_ends()
        factors = np.nan_to_num(self.winding_taps() / taps, nan=1.0)
        changes: dict[int, list[int]] = {}
        for place in np.flatnonzero(switched | (factors != 1)).tolist():
            changes.setdefault(self.ends[place].element, []).append(place)
        result = list(self.elements)
        for number, places in changes.items():
            element = self.elements[number]
            shut, scales = np.array(element.closed), np.ones(len(element.closed))
            for place in places:
                scales[self.ends[place].conductors] = factors[place]
                if switched[place]:
                    shut[self.ends[place].conductors] = closed[place]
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
        return Network(result, self.ends)
