"""A RAW file as a grid. Buses keep their numbers, and branches their circuit ids."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from agents.arrays import Complexes, marked
from agents.lists import first_few
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.grid.case import Buses
from launcher.grid.model import DEAD, Grid
from launcher.inputs.formats.elements import Element, Port, assemble, joined_to_nothing, star
from launcher.inputs.formats.psse import transformers
from launcher.inputs.formats.psse.records import Case, RawRecord, read_records
from launcher.inputs.formats.psse.substations import NodeBreaker, terminal

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED = BUS_TYPES = range(1, 5)
# PSS/E gives a switch this reactance, to stand for none.
SWITCH_REACTANCE = 1e-4
# The stored voltages are a solution if nine buses in ten have less mismatch, in per unit.
SOLVED = 0.01
# For each value of STAT, the windings that are out of service.
OPEN_WINDINGS = {0: (0, 1, 2), 1: (), 2: (1,), 3: (2,), 4: (0,)}


def read_raw(path: Path) -> Grid:
    network = _Network(read_records(path), path)
    buses, base_mva = network.buses(), network.case.base_mva
    grid = assemble(path.stem, base_mva, buses, network.elements, path)
    bus_names = {label: [bus.text("NAME")] for label, bus in network.records.items()}
    if not network.converters:
        return replace(grid, other_names=bus_names)
    names = first_few(list(dict.fromkeys(name for name, _ in network.converters)), 10)
    note = f"Not part of the network, so meter each as an injection at its buses: {names}."
    injections = _implied(grid, buses, network.stored, [bus for _, bus in network.converters])
    if injections is None:
        note += " The stored voltages are no solution, so in a power flow they carry nothing."
    else:
        buses = replace(buses, injections=injections)
        grid = assemble(path.stem, base_mva, buses, network.elements, path)
    return replace(grid, notes=(note,), other_names=bus_names)


def _implied(grid: Grid, buses: Buses, stored: Complexes, sites: list[int]) -> Complexes | None:
    """The injections, with what the stored voltages imply at these buses, if they are solved."""
    nodes, live = grid.terminals.nodes, grid.terminals.nodes != DEAD
    voltages = np.zeros(grid.size, complex)
    voltages[nodes[live]] = stored[live]
    excess = voltages * (grid.admittance @ voltages).conj()
    np.subtract.at(excess, nodes[live], buses.injections[live])
    others = np.abs(np.delete(excess, nodes[sites][live[sites]]))
    if not len(others) or np.quantile(others, 0.9) > SOLVED:
        return None
    injections = buses.injections.copy()
    for node, bus in {nodes[bus]: bus for bus in sites if live[bus]}.items():
        injections[bus] += excess[node]
    return injections


class _Network:
    """The records, gathered onto buses and into elements."""

    def __init__(self, case: Case, path: Path) -> None:
        self.case, self.switching = case, NodeBreaker(case.sections["substation"])
        self.records = self._bus_records(path)
        self.places = {label: place for place, label in enumerate(self.records)}
        records = self.records.values()
        self.types = np.array([bus.whole("IDE", LOAD_BUS, BUS_TYPES) for bus in records])
        self.bases_kv = np.array([bus.number("BASKV") for bus in records])
        self.stored = np.array(
            [cmath.rect(bus.number("VM") or 1, math.radians(bus.number("VA"))) for bus in records]
        )
        self.injections: Complexes = np.zeros(len(records), complex)
        self.shunts = self.injections.copy()
        self.busy = np.zeros(len(records), bool)
        self.setpoints: dict[int, float] = {}
        self.converters: list[tuple[str, int]] = []
        self.elements: list[Element] = []
        self.circuits: Counter[tuple[int, int, str]] = Counter()
        self._add_loads()
        self._add_generators()
        self._add_shunts()
        self._add_lines()
        self._add_transformers()
        self._add_converters()

    def buses(self) -> Buses:
        count = len(self.places)
        usable = (self.types != ISOLATED) & ~joined_to_nothing(count, self.elements)
        held = marked(count, list(self.setpoints))
        # Of a swing bus that switches have split, the part with the generator is the swing bus.
        slack = self.types == SWING_BUS
        for label, number in self.switching.sections.items():
            section, whole = self.places[label], self.places[str(number)]
            slack[section] &= held[section] and not held[whole]
            slack[whole] &= not slack[section]
        voltages = self.stored.copy()
        for bus, magnitude in self.setpoints.items():
            voltages[bus] *= magnitude / abs(voltages[bus])
        return Buses(
            labels=list(self.places),
            injections=self.injections / self.case.base_mva,
            shunts=self.shunts / self.case.base_mva,
            voltages=voltages,
            passive=~self.busy & ~slack,
            slack=slack & usable,
            held=held & usable,
            base_kv=self.bases_kv,
        )

    def _bus_records(self, path: Path) -> dict[str, RawRecord]:
        records: dict[str, RawRecord] = {}
        for record in self.case.sections["bus"]:
            if records.setdefault(str(record.whole("I", None)), record) is not record:
                raise record.error(f"lists bus {record.whole('I')} a second time")
        if not records:
            raise InputError("lists no bus", path)
        for substation in self.case.sections["substation"]:
            for node in (part for part in substation.parts if part.kind == "node"):
                if str(node.whole("I")) not in records:
                    raise node.error(f"names bus {node.whole('I')}, which is not listed")
        sections = {label: records[str(bus)] for label, bus in self.switching.sections.items()}
        return records | sections

    def _ports(self, record: RawRecord, kind: str, fields: str, name: str) -> list[Port]:
        """Where the equipment is connected, once the switches of substations have had their say."""
        # A minus sign marks the metered end.
        numbers, ports = [abs(record.whole(field, None)) for field in fields], []
        if len(set(numbers)) < len(numbers):
            raise record.error(f"joins bus {max(numbers, key=numbers.count)} to itself")
        for number in numbers:
            if str(number) not in self.places:
                raise record.error(f"names bus {number}, which is not listed")
            key = terminal(kind, number, [other for other in numbers if other != number], name)
            label = self.switching.moved.get(key, str(number))
            ports.append(Port(self.places[label or str(number)], closed=label is not None))
        return ports

    def _sites(self, section: str, kind: str) -> list[tuple[RawRecord, int]]:
        """The section's equipment that is in service and connected, each with its bus."""
        records = [record for record in self.case.sections[section] if record.in_service]
        ports = [self._ports(record, kind, "I", record.text("ID", "1"))[0] for record in records]
        return [(one, port.bus) for one, port in zip(records, ports, strict=True) if port.closed]

    def _add_loads(self) -> None:
        for load, bus in self._sites("load", "L"):
            size = abs(self.stored[bus])
            # YQ is a susceptance, so unlike QL and IQ it is negative for an inductive load.
            drawn = load.pair("IP", "IQ") * size + load.pair("YP", "YQ").conjugate() * size**2
            generated = load.pair("DGENP", "DGENQ") * bool(load.whole("DGENF"))
            self.injections[bus] += generated - drawn - load.pair("PL", "QL")
            self.busy[bus] = True

    def _add_generators(self) -> None:
        for generator, bus in self._sites("generator", "M"):
            self.injections[bus] += generator.pair("PG", "QG")
            self.busy[bus] = True
            if self.types[bus] == LOAD_BUS:
                continue
            # One that is at a limit, or holds another bus, has its own where the file has it.
            is_local = generator.whole("IREG") in (0, generator.whole("I"))
            least, most = generator.number("QB", -9999), generator.number("QT", 9999)
            if is_local and least < generator.number("QG") < most and generator.number("VS", 1) > 0:
                self.setpoints[bus] = generator.number("VS", 1)
            self.setpoints.setdefault(bus, abs(self.stored[bus]))

    def _add_shunts(self) -> None:
        for shunt, bus in self._sites("fixed shunt", "F"):
            self.shunts[bus] += shunt.pair("GL", "BL")
        for shunt, bus in self._sites("switched shunt", "S"):
            self.shunts[bus] += 1j * shunt.number("BINIT")

    def _add_lines(self) -> None:
        for line in self.case.sections["branch"] + self.case.sections["switching device"]:
            ports = self._ports(line, "B", "IJ", line.text("CKT", "1"))
            impedance = complex(line.number("R"), line.number("X", None))
            if line.kind != "branch" and abs(impedance) <= SWITCH_REACTANCE:
                impedance = 0
            shunts = np.array([line.pair("GI", "BI"), line.pair("GJ", "BJ")])
            shunts += 0.5j * line.number("B")
            series = star([impedance, 0])
            admittance = None if series is None else series + np.diag(shunts)
            element = self._add(line, ports, admittance)
            if series is None and len(element.closed_buses) == 2:
                self.shunts[element.closed_buses] += shunts * self.case.base_mva
        for switch, *labels in self.switching.couplers:
            self._add(switch, [Port(self.places[label]) for label in labels], None)

    def _add_transformers(self) -> None:
        tables = transformers.correction_tables(self.case)
        for record in self.case.sections["transformer"]:
            kind, fields = ("3", "IJK") if record.whole("K") else ("2", "IJ")
            ports = self._ports(record, kind, fields, record.text("CKT", "1"))
            windings = transformers.windings_of(record, [self.bases_kv[port.bus] for port in ports])
            ports = [
                replace(port, shift=winding.shift, tap=winding.ratio / winding.rating)
                for port, winding in zip(ports, windings, strict=True)
            ]
            admittance = transformers.admittance_of(record, windings, self.case.base_mva, tables)
            self._add(record, ports, admittance)

    def _add(self, record: RawRecord, ports: list[Port], admittance: Complexes | None) -> Element:
        opened: Sequence[int] = () if record.in_service else (0, 1)
        if record.kind == "transformer":
            opened = OPEN_WINDINGS[record.whole("STAT", 1, range(5 if len(ports) == 3 else 2))]
        isolated = [k for k, port in enumerate(ports) if self.types[port.bus] == ISOLATED]
        opened = (0, 1) if isolated and len(ports) == 2 else (*opened, *isolated)
        ports = [replace(one, closed=False) if k in opened else one for k, one in enumerate(ports)]
        circuit = record.text("CKT", "1")
        keys = [(a, b, circuit) for a, b in combinations(sorted(one.bus for one in ports), 2)]
        self.circuits.update(keys)
        repeat = max((self.circuits[key] for key in keys), default=1)
        element = Element(circuit + f"#{repeat}" * (repeat > 1), tuple(ports), admittance)
        self.elements.append(element)
        return element

    def _add_converters(self) -> None:
        """Equipment whose power its controls decide, so that only a meter can tell it."""
        sections = self.case.sections
        for line in sections["DC line"] + sections["VSC line"] + sections["multi-terminal DC line"]:
            if line.whole("MDC", int(line.kind == "VSC line")):
                self._add_injector(line, line.parts)
        for device in sections["FACTS device"]:
            if device.whole("MODE", 1) and device.whole("J"):
                raise device.error(
                    f"{shown(device.text('NAME'))} is in series, and has no fixed impedance;"
                    " replace it with a branch"
                )
            if device.whole("MODE", 1):
                self._add_injector(device, [device])
        for machine, bus in self._sites("induction machine", "I"):
            name = f"induction machine {shown(machine.text('ID', '1'))} at bus {machine.whole('I')}"
            self.converters.append((name, bus))
            self.busy[bus] = True

    def _add_injector(self, record: RawRecord, ends: Sequence[RawRecord]) -> None:
        for end in ends:
            bus = self._ports(end, "", "I", "")[0].bus
            self.converters.append((f"{record.kind} {shown(record.text('NAME'))}", bus))
            self.busy[bus] = True
