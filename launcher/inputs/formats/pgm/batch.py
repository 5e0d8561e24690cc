"""A batch of updates as one grid, one table of meters, and a frame of readings for each scenario.

A scenario may change more than readings. So the table has a meter for each sigma that a sensor
ever has, and the grid an element for each state that a branch or shunt is ever in. A frame leaves
the other meters unread, and opens the other elements.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.grid.model import Grid, Meter
from launcher.inputs.formats.elements import Element
from launcher.inputs.formats.pgm.branches import element_of, elements_of
from launcher.inputs.formats.pgm.dataset import (
    APPLIANCES,
    Component,
    Dataset,
    read_batch,
    read_input,
)
from launcher.inputs.formats.pgm.network import grid_of, notes_on, sites_of
from launcher.inputs.formats.pgm.sensors import Readout, read_sensors

# Beyond the first of each.
MAX_VARIANTS = 20_000
MAX_READINGS = 10**8


@dataclass(frozen=True, eq=False)
class Scenarios:
    grid: Grid
    meters: list[Meter]
    # Scenarios × meters, with NaN where a meter is not read.
    readings: Floats


def read_pgm_batch(topology: Path, path: Path, phases: int) -> Scenarios:
    base = read_input(topology)
    table = _Variants(base, path, phases)
    for scenario in read_batch(base, path):
        table.add(scenario)
    return table.finished()


class _Variants:
    def __init__(self, base: Dataset, path: Path, phases: int) -> None:
        self.base, self.path, self.phases = base, path, phases
        self.labels = [str(node) for node in base.buses]
        self.usual = elements_of(base, phases)
        self.appliances: dict[int, Component] = {}
        # For each component or meter, the number of each of its variants.
        self.variants: dict[str, dict[object, int]] = defaultdict(dict)
        self.spare = MAX_VARIANTS
        self.elements: dict[str, Element] = {}
        self.meters: dict[str, Meter] = {}
        self.columns: dict[str, int] = {}
        self.left_out: dict[str, set[int]] = defaultdict(set)
        # For each scenario, the columns that it reads and their values.
        self.frames: list[Floats] = []

    def add(self, scenario: Dataset) -> None:
        elements = dict(self.usual)
        for key in elements:
            if (one := scenario.components[key]) is not self.base.components[key]:
                elements[key] = element_of(one, self.base, self.phases)
        sites, ports, read = sites_of(scenario, elements), {}, []
        for key, element in elements.items():
            if not element.carrying_ports:
                continue
            variant = self._variant(element)
            closed = [side for side, port in enumerate(element.ports) if port.closed]
            for side in element.carrying_ports:
                own = closed.index(side)
                ports[key, side] = int(self.labels[variant.far_bus(own)]), variant.circuit_at(own)
            read.append((self.columns[variant.circuit], 1.0))
        readout = read_sensors(scenario, replace(sites, ports=ports), self.phases)
        for meter in _by_node(readout):
            name = self._name(meter.id, (meter.sigma, meter.type, meter.to_bus, meter.circuit))
            if name not in self.columns:
                self._add_meter(replace(meter, id=name))
            read.append((self.columns[name], meter.value))
        for why, ids in readout.left_out.items():
            self.left_out[f"in some scenario {why}"].update(ids)
        self.appliances |= {one.id: one for one in scenario.switched_on(*APPLIANCES)}
        self.frames.append(np.array(read).reshape(-1, 2))
        if len(self.frames) * len(self.columns) > MAX_READINGS:
            raise InputError(f"has more than the limit of {MAX_READINGS:,} readings", self.path)

    def finished(self) -> Scenarios:
        if not self.frames:
            raise InputError("has no scenario", self.path)
        readings = np.full((len(self.frames), len(self.columns)), np.nan)
        switched = [self.columns[circuit] for circuit in self.elements]
        readings[:, switched] = 0
        for row, frame in zip(readings, self.frames, strict=True):
            row[frame[:, 0].astype(np.int64)] = frame[:, 1]
        needed = np.ones(len(self.columns), bool)
        needed[switched] = ~readings[:, switched].all(axis=0)
        elements, appliances = list(self.elements.values()), self.appliances.values()
        meters = [meter for meter, kept in zip(self.meters.values(), needed, strict=True) if kept]
        grid = grid_of(self.base, elements, appliances, self.phases)
        notes = notes_on(self.base, self.left_out, self.phases)
        return Scenarios(replace(grid, notes=notes), meters, readings[:, needed])

    def _variant(self, element: Element) -> Element:
        """The element in this state, with only its closed ports."""
        ports = tuple(port for port in element.ports if port.closed)
        admittance = None if element.admittance is None else element.closed_admittance
        circuit = self._name(element.circuit, (ports, admittance is None or admittance.tobytes()))
        if circuit not in self.elements:
            variant = self.elements[circuit] = Element(circuit, ports, admittance)
            near, far = self.labels[ports[0].bus], self.labels[variant.far_bus(0)]
            self._add_meter(Meter("status", near, 1, np.nan, far, circuit, id=circuit))
        return self.elements[circuit]

    def _add_meter(self, meter: Meter) -> None:
        self.columns[meter.id], self.meters[meter.id] = len(self.columns), meter

    def _name(self, stem: str, state: object) -> str:
        known = self.variants[stem]
        self.spare -= bool(known) and state not in known
        if self.spare < 0:
            raise InputError(
                f"gives its sensors and branches more than the limit of {MAX_VARIANTS:,} different"
                " sigmas and states; split it, or round the sigmas",
                self.path,
            )
        number = known.setdefault(state, len(known) + 1)
        return stem if number == 1 else f"{stem}#{number}"


def _by_node(readout: Readout) -> Iterator[Meter]:
    """Add up the sensors of a node's appliances, since those that are on may change.

    Those that give no total are added to `readout.left_out`.
    """
    parts: dict[tuple[str, str, str], dict[int, list[Meter]]] = {}
    for meter in readout.meters:
        if meter.device is None:
            yield meter
        else:
            devices = parts.setdefault((meter.bus, meter.type, meter.phase), {})
            devices.setdefault(meter.device, []).append(meter)
    for place, devices in parts.items():
        if len(devices) == readout.appliances[int(place[0])]:
            yield _total(".".join(place).rstrip("."), devices)
        else:
            ids = [int(one.id.partition(".")[0]) for own in devices.values() for one in own]
            readout.left_out["another appliance at the node has none"].extend(ids)


def _total(name: str, devices: Mapping[int, list[Meter]]) -> Meter:
    value = variance = 0.0
    for meters in devices.values():
        weight = sum(meter.sigma**-2 for meter in meters)
        value += sum(meter.value * meter.sigma**-2 for meter in meters) / weight
        variance += 1 / weight
    place = f"the appliances at node {meters[0].bus}"
    return replace(meters[0], value=value, sigma=variance**0.5, device=None, id=name, place=place)
