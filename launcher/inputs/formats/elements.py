"""A network as a list of elements with any number of ports, and the grid that they make.

This is for formats with more than MATPOWER's table of branches can say: circuits with names, three
windings, ends that open one at a time, three phases. Everything is in per unit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import sparse

from agents.arrays import Complexes, Flags, Floats, Ints
from launcher.files.errors import InputError
from launcher.grid.case import NO_IMPEDANCE, Buses, live_nodes, solve_buses
from launcher.grid.controls import SPACER, opened
from launcher.grid.model import DEAD, BranchEnds, Controls, Grid, components, no_load_angles, summed


@dataclass(frozen=True, slots=True)
class Port:
    bus: int
    closed: bool = True
    # With no load, how far its voltage leads the element's inner voltage, in radians.
    shift: float = 0.0
    # What a `tap` meter would read here now. None where there is no winding.
    tap: float | None = None


@dataclass(frozen=True, eq=False)
class Element:
    circuit: str
    ports: tuple[Port, ...]
    # From the voltages at the ports to the currents into them, with all closed; each port's
    # phases are side by side. None for a switch.
    admittance: Complexes | None

    @cached_property
    def closed_buses(self) -> list[int]:
        return [port.bus for port in self.ports if port.closed]

    @cached_property
    def closed_admittance(self) -> Complexes:
        """Among the closed ports alone. A line that is open at one end still draws its charging."""
        assert self.admittance is not None
        closed = np.array([port.closed for port in self.ports])
        return eliminate(self.admittance, ~closed.repeat(len(self.admittance) // len(closed)))

    @cached_property
    def carrying_ports(self) -> list[int]:
        """The closed ports at which a current can flow."""
        closed = [side for side, port in enumerate(self.ports) if port.closed]
        if self.admittance is None or not closed:
            return closed if len(closed) > 1 else []
        rows = np.split(self.closed_admittance, len(closed))
        return [side for side, row in zip(closed, rows, strict=True) if row.any()]

    def far_bus(self, side: int) -> int:
        return self.ports[0 if side else 1 % len(self.ports)].bus

    def circuit_at(self, side: int) -> str:
        """Where two ports are on one bus, the later is told apart by its number."""
        is_repeat = any(port.bus == self.ports[side].bus for port in self.ports[:side])
        return f"{self.circuit}:{side + 1}" if is_repeat else self.circuit


def eliminate(admittance: Complexes, idle: Flags) -> Complexes:
    """The admittance among the other conductors, when no current enters the `idle` ones."""
    return opened(admittance, idle)[~idle][:, ~idle] if idle.any() else admittance


def star(impedances: Sequence[complex]) -> Complexes | None:
    """Two or three impedances that meet at a point. None if they short two of their ends."""
    if len(impedances) == 2:
        total, matrix = sum(impedances), np.array([[1, -1], [-1, 1]], complex)
    else:
        a, b, c = impedances
        total = a * b + b * c + c * a
        matrix = np.array([[b + c, -c, -b], [-c, a + c, -a], [-b, -a, a + b]], complex)
    return matrix / total if abs(total) > NO_IMPEDANCE * np.abs(matrix).max() else None


def behind(ratios: Floats | Complexes, admittance: Complexes) -> Complexes:
    """As seen through an ideal transformer at each port: outer voltage = ratio × inner."""
    return np.asarray(admittance / np.outer(np.conj(ratios), ratios))


def assemble(
    name: str,
    base_mva: float,
    buses: Buses,
    elements: Sequence[Element],
    path: Path,
    phases: int = 1,
    power_flow: Callable[[Grid], Complexes] | None = None,
) -> Grid:
    """With three phases, each bus and each of its nodes becomes three in a row.

    `power_flow` takes the place of the usual one, which goes by `buses`.
    """
    bus_nodes, reference_buses = _find_nodes(buses, elements, path)
    nodes = np.where(bus_nodes.repeat(phases) == DEAD, DEAD, _phases_of(bus_nodes, phases))
    ends = _ends(elements, nodes, phases)
    shunts, live = np.zeros(nodes.max() + 1, complex), nodes != DEAD
    np.add.at(shunts, nodes[live], buses.shunts.repeat(phases)[live])
    branches = summed(ends.currents, nodes[ends.terminals], len(shunts))
    angles = _angles_of(_start_angles(buses, elements, bus_nodes, reference_buses), phases)
    build = partial(
        assemble, name, base_mva, buses, path=path, phases=phases, power_flow=power_flow
    )
    return Grid(
        name=name,
        base_mva=base_mva / phases,
        terminals=buses.terminals(nodes, phases),
        ends=ends,
        admittance=sparse.csr_array(branches + sparse.diags_array(shunts)),
        references=_phases_of(bus_nodes[reference_buses], phases),
        start_angles=angles,
        solve=power_flow or partial(solve_buses, buses, reference_buses),
        path=path,
        controls=_controls(buses, elements, phases, build),
    )


def _controls(
    buses: Buses, elements: Sequence[Element], phases: int, build: Callable[[list[Element]], Grid]
) -> Controls:
    ports = [port for element in elements for port in element.ports]
    counts = np.array([len(element.ports) for element in elements], np.int64)
    ideal = np.array([element.admittance is None for element in elements], bool)
    filed = np.array([np.nan if port.tap is None else port.tap for port in ports])

    def rebuild(closed: Flags, taps: Floats, apart: Flags) -> Grid:
        each = (closed[::phases], np.nan_to_num(taps[::phases] / filed, nan=1.0), apart[::phases])
        cuts = np.cumsum(counts)[:-1]
        settings = zip(elements, *(np.split(one, cuts) for one in each), strict=True)
        return build([_set(phases, *setting) for setting in settings])

    return Controls(
        branches=np.arange(len(elements)).repeat(counts * phases),
        closed=np.array([port.closed for port in ports], bool).repeat(phases),
        taps=np.where(ideal.repeat(counts), np.nan, filed).repeat(phases),
        ideal=ideal.repeat(counts * phases),
        sources=_phases_of(buses.sources, phases),
        angles=_angles_of(np.angle(buses.voltages[buses.sources]), phases),
        rebuild=rebuild,
    )


def _set(phases: int, element: Element, closed: Flags, ratios: Floats, apart: Flags) -> Element:
    admittance, count = element.admittance, len(element.ports)
    if admittance is not None:
        admittance = behind(ratios.repeat(phases), admittance)
    elif apart.any():
        admittance = np.kron(count * np.eye(count) - 1, np.eye(phases)) / (1j * SPACER)
    ports = [replace(port, closed=bool(on)) for port, on in zip(element.ports, closed, strict=True)]
    return replace(element, ports=tuple(ports), admittance=admittance)


def _angles_of(angles: Floats, phases: int) -> Floats:
    return np.ravel(angles[:, None] - 2 * np.pi / 3 * np.array([0, 1, -1])[:phases])


def _phases_of(numbers: Sequence[int] | Ints, phases: int) -> Ints:
    return np.add.outer(phases * np.asarray(numbers, np.int64), np.arange(phases)).ravel()


def _joined(elements: Sequence[Element]) -> list[tuple[int, int]]:
    return [pair for element in elements for pair in pairwise(element.closed_buses)]


def _find_nodes(buses: Buses, elements: Sequence[Element], path: Path) -> tuple[Ints, Ints]:
    """Each bus's node, and the reference bus of each live island."""
    count, sources = len(buses.labels), buses.sources
    if not len(sources):
        raise InputError("no source or generator is in service, so nothing is energised", path)
    switches = [element for element in elements if element.admittance is None]
    return live_nodes(islands_of(count, elements), islands_of(count, switches), sources)


def islands_of(count: int, elements: Sequence[Element]) -> Ints:
    return components(count, _joined(elements))


def joined_to_nothing(count: int, elements: Sequence[Element]) -> Flags:
    """For each bus, whether no closed element leads away from it."""
    return ~np.isin(np.arange(count), _joined(elements))


def _ends(elements: Sequence[Element], nodes: Ints, phases: int) -> BranchEnds:
    near: list[int] = []
    far: list[int] = []
    circuits: list[str] = []
    switches: list[int] = []
    thirds: dict[int, int] = {}
    rows, columns = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    entries: list[Complexes] = [np.empty(0, complex)]
    for element in elements:
        buses = [port.bus for port in element.ports]
        own = [len(near) + k for k, port in enumerate(element.ports) if port.closed]
        if len(set(buses)) == 3:
            others = _phases_of(np.take(buses, [2, 2, 1]), phases).tolist()
            thirds.update(enumerate(others, len(circuits)))
        near += buses
        far += map(element.far_bus, range(len(buses)))
        circuits += [element.circuit_at(k) for k in range(len(buses)) for _ in range(phases)]
        if not own or nodes[phases * element.closed_buses[0]] == DEAD:
            continue
        if element.admittance is None:
            switches += own if len(own) > 1 else []
            continue
        touched = nodes[_phases_of(element.closed_buses, phases)]
        rows.append(_phases_of(own, phases).repeat(len(touched)))
        columns.append(np.tile(touched, len(touched)))
        entries.append(element.closed_admittance.ravel())
    currents = sparse.csr_array(
        (np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))),
        (len(circuits), nodes.max() + 1),
    )
    currents.eliminate_zeros()
    in_service = np.diff(currents.indptr) > 0
    in_service[_phases_of(switches, phases)] = True
    return BranchEnds(
        _phases_of(near, phases), _phases_of(far, phases), circuits, currents, in_service, thirds
    )


def _start_angles(
    buses: Buses, elements: Sequence[Element], nodes: Ints, references: Ints
) -> Floats:
    links = [
        (nodes[one.bus], nodes[other.bus], one.shift - other.shift, abs(element.admittance[0, 0]))
        for element in elements
        if element.admittance is not None
        for one, other in pairwise(port for port in element.ports if port.closed)
        if nodes[one.bus] != nodes[other.bus]
    ]
    table = np.array(links, np.float64).reshape(-1, 4)
    return no_load_angles(
        int(nodes.max()) + 1,
        table[:, :2].astype(np.int64),
        table[:, 2],
        table[:, 3],
        nodes[references],
        np.angle(buses.voltages[references]),
    )
