"""pypowsybl's tables of lines, transformers and shunts, as elements in per unit."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from agents.arrays import Complexes, Floats
from launcher.files.errors import InputError
from launcher.grid.model import components
from launcher.inputs.formats.cgmes.profiles import CimModel
from launcher.inputs.formats.cgmes.topology import BusBranch, is_switch
from launcher.inputs.formats.elements import Element, Port, behind, star

BASE_MVA = 100.0


@dataclass(frozen=True, eq=False)
class Conversion:
    """A model beside the network that pypowsybl made of it."""

    model: CimModel
    topology: BusBranch
    network: Any
    path: Path

    def rows(self, table: str) -> Iterator[Any]:
        """Each is a named tuple, with the equipment's id as `Index`."""
        found = getattr(self.network, f"get_{table}")(all_attributes=True)
        return (row for row in found.itertuples() if row.Index in self.topology.terminals)

    @cached_property
    def aliases(self) -> dict[tuple[str, str], str]:
        rows = self.network.get_aliases().itertuples()
        return {(row.Index, row.alias_type.removeprefix("CGMES.")): row.alias for row in rows}

    def ports(self, key: str) -> list[Port]:
        """In pypowsybl's order, in which a boundary comes last."""
        order = [self.aliases.get((key, f"Terminal{side}")) for side in (1, 2, 3)] + [None]
        own = sorted(
            self.topology.terminals[key], key=lambda t: order.index(t if t in order else None)
        )
        return [self.topology.ports[terminal] for terminal in own]

    @cached_property
    def sides(self) -> list[tuple[int, str, str]]:
        """For each terminal that pypowsybl has: our bus, and its voltage level and bus."""
        return [
            (self.ports(row.Index)[side].bus, row.voltage_level_id, row.bus_id)
            for row in self.network.get_terminals().itertuples()
            if row.Index in self.topology.terminals
            for side in [{"TWO": 1, "THREE": 2}.get(row.element_side, 0)]
        ]

    @cached_property
    def bases_kv(self) -> Floats:
        """Buses that a switch joins must have one base. That of a voltage level comes first."""
        model, labels = self.model, self.topology.labels
        levels = self.network.get_voltage_levels().nominal_v.to_dict()
        pairs = [[port.bus for port in switch.ports] for switch in self.topology.switches]
        groups = components(len(labels), pairs)
        bases = np.ones(len(labels))
        for row in self.rows("boundary_lines"):
            bases[groups[self.ports(row.Index)[-1].bus]] = levels[row.voltage_level_id]
        for bus, label in enumerate(labels):
            stated = model.get(model.get(label, "BaseVoltage"), "nominalVoltage")
            # A transformer at the boundary is made a line, at the voltage of its inner side.
            if stated and 0.8 < float(stated) / bases[groups[bus]] < 1.25:
                bases[groups[bus]] = float(stated)
        for bus, level, _ in self.sides:
            bases[groups[bus]] = levels[level]
        return np.asarray(bases[groups])

    def error(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.model.title(key)} {cause}", self.path)


def read_elements(conversion: Conversion) -> tuple[list[Element], Complexes]:
    """The branches and switches, and the shunt admittance at each bus."""
    elements = [*conversion.topology.switches, *_transformers(conversion)]
    shunts = np.zeros(len(conversion.bases_kv), np.complex128)
    for key, impedance, ends in _lines(conversion):
        ports = conversion.ports(key)
        bases = conversion.bases_kv[[port.bus for port in ports]]
        series = star([impedance * BASE_MVA / bases[0] ** 2, 0])
        if series is not None:
            series = behind(bases[0] / bases, series) + np.diag(ends * bases**2 / BASE_MVA)
        elif all(port.closed for port in ports):
            np.add.at(shunts, [port.bus for port in ports], ends)
        elements.append(Element(key, tuple(ports), series))
    for row in conversion.rows("shunt_compensators"):
        port = conversion.ports(row.Index)[0]
        shunts[port.bus] += complex(row.g, row.b) * port.closed
    for element in elements:
        if element.admittance is not None and not np.isfinite(element.admittance).all():
            raise conversion.error(element.circuit, "has a missing or impossible parameter")
    return elements, np.asarray(shunts * conversion.bases_kv**2 / BASE_MVA)


def _lines(conversion: Conversion) -> Iterator[tuple[str, complex, Complexes]]:
    """In ohms and siemens."""
    things = conversion.model.things
    for row in conversion.rows("lines"):
        ends = np.array([complex(row.g1, row.b1), complex(row.g2, row.b2)])
        yield row.Index, complex(row.r, row.x), ends
    for row in conversion.rows("boundary_lines"):
        if not is_switch(things[row.Index]):
            yield row.Index, complex(row.r, row.x), np.array([complex(row.g, row.b), 0])
    # pypowsybl makes a switch of a line with no impedance.
    for row in conversion.rows("switches"):
        if not is_switch(things[row.Index]):
            yield row.Index, 0, np.zeros(2, complex)


@dataclass(frozen=True)
class _Leg:
    """From its bus: an ideal transformer, which multiplies by `turns`; a shunt; an impedance."""

    turns: complex = 1
    shunt: complex = 0
    impedance: complex = 0


def _leg(row: Any, side: str) -> _Leg:
    r, x, g, b = (getattr(row, f"{name}{side}_at_current_tap") for name in "rxgb")
    turns = cmath.rect(getattr(row, f"rho{side}"), math.radians(getattr(row, f"alpha{side}")))
    return _Leg(turns, complex(g, b), complex(r, x))


def _transformers(conversion: Conversion) -> Iterator[Element]:
    for row in conversion.rows("2_windings_transformers"):
        leg = _leg(row, "")
        # pypowsybl moves every tap changer to the first side.
        tap = row.rated_u2 / row.rated_u1 / abs(leg.turns)
        on_second = (row.Index, "RatioTapChanger2") in conversion.aliases
        taps = [1, 1 / tap] if on_second else [tap, 1]
        yield _transformer(conversion, row.Index, [leg, _Leg()], taps, row.rated_u2)
    for row in conversion.rows("3_windings_transformers"):
        legs = {side: _leg(row, side) for side in "123"}
        taps = [row.rated_u0 / getattr(row, f"rated_u{k}") / abs(legs[k].turns) for k in legs]
        yield _transformer(conversion, row.Index, list(legs.values()), taps, row.rated_u0)


def _transformer(
    conversion: Conversion, key: str, legs: list[_Leg], taps: list[float], inner_kv: float
) -> Element:
    base_ohm, ports = inner_kv**2 / BASE_MVA, conversion.ports(key)
    if (inner := star([leg.impedance / base_ohm for leg in legs])) is None:
        raise conversion.error(key, "has no impedance")
    inner += np.diag([leg.shunt * base_ohm for leg in legs])
    bases = conversion.bases_kv[[port.bus for port in ports]]
    ratios = inner_kv / bases / [leg.turns for leg in legs]
    windings = zip(ports, np.angle(ratios).tolist(), taps, strict=True)
    ports = [replace(port, shift=shift, tap=tap) for port, shift, tap in windings]
    return Element(key, tuple(ports), behind(ratios, inner))
