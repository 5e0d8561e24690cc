"""What pandapower's element and measurement tables mean, in our names, units and signs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from agents.arrays import Complexes
from launcher.files.errors import InputError
from launcher.files.text import shown
from launcher.grid.model import Meter
from launcher.inputs.meters.meter_table import LARGEST_VALUE, places


@dataclass(frozen=True)
class Side:
    """One side of a kind of branch: its columns, and where pandapower's own model puts it."""

    bus: str
    far_bus: str
    end: int
    # A three-winding transformer is three branches that meet at a star point.
    winding: int = 0


FROM_AND_TO = {"from": Side("from_bus", "to_bus", 0), "to": Side("to_bus", "from_bus", 1)}
SIDES = {
    "line": FROM_AND_TO,
    "trafo": {"hv": Side("hv_bus", "lv_bus", 0), "lv": Side("lv_bus", "hv_bus", 1)},
    "trafo3w": {
        "hv": Side("hv_bus", "mv_bus", 0),
        "mv": Side("mv_bus", "hv_bus", 1, winding=1),
        "lv": Side("lv_bus", "hv_bus", 1, winding=2),
    },
    "impedance": FROM_AND_TO,
    "switch": {"from": Side("bus", "element", 0), "to": Side("element", "bus", 1)},
}
GENERATORS = "ext_grid", "gen", "sgen", "asymmetric_sgen"
CONSUMERS = "load", "motor", "storage", "asymmetric_load"
OTHER_INJECTORS = "ward", "xward", "dcline", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"
TYPES = {"v": "vm", "va": "va", "p": "p", "q": "q", "i": "im", "ia": "ia"}


def circuit_name(kind: str, index: int) -> str:
    return f"{kind}.{index}"


def injectors(net: Any) -> dict[int, list[str]]:
    """The names of the loads, generators and the like that are in service at each bus."""
    found: dict[int, list[str]] = {}
    for kind in *GENERATORS, *CONSUMERS, *OTHER_INJECTORS:
        if len(table := net.get(kind, ())):
            for column in ("from_bus", "to_bus") if kind == "dcline" else ("bus",):
                for index, bus in table[column][table.in_service].items():
                    found.setdefault(bus, []).append(circuit_name(kind, index))
    return found


def scheduled_powers(net: Any) -> Complexes:
    """What the plain loads and generators put into each bus, in MW and Mvar."""
    powers = np.zeros(len(net.bus), complex)
    for kind, sign in ("gen", 1), ("sgen", 1), ("load", -1), ("storage", -1):
        if len(table := net[kind][net[kind].in_service]):
            own = sign * table.scaling * (table.p_mw + 1j * table.get("q_mvar", 0))
            np.add.at(powers, net.bus.index.get_indexer(table.bus), np.nan_to_num(own))
    return powers


class MeasurementTable(Sequence[Meter]):
    """The file's own meters, converted on demand: a bad row matters only if the table is used."""

    def __init__(self, net: Any, path: Path) -> None:
        self._net, self._path = net, path
        table = net.measurement
        # pandapower saves an infinite σ as no value.
        blank, off = table.value.isna(), table.std_dev.isna() | (table.std_dev > LARGEST_VALUE)
        self._rows = table[~blank & ~off]
        reasons = {"for want of a value": blank, "for an infinite or empty std_dev": off & ~blank}
        self.notes = tuple(
            f"{path}: skipped {why}: {places([f'measurement {k}' for k in table.index[rows]])}"
            for why, rows in reasons.items()
            if rows.any()
        )

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return self._meters[index]

    @cached_property
    def _meters(self) -> list[Meter]:
        at_bus = injectors(self._net)
        bus_of = {name: bus for bus, names in at_bus.items() for name in names}
        meters = []
        for row in self._rows.itertuples():
            try:
                meters.append(_meter(self._net, row, at_bus, bus_of))
            except (ValueError, TypeError, AttributeError) as error:
                raise InputError(f"measurement {row.Index}: {error}", self._path) from None
        return meters


def _meter(net: Any, row: Any, at_bus: dict[int, list[str]], bus_of: dict[str, int]) -> Meter:
    kind, reading = row.element_type, row.measurement_type
    name = circuit_name(kind, row.element)
    if reading not in TYPES:
        raise ValueError(f"the type {shown(str(reading))} is not one of {', '.join(TYPES)}")
    if row.element not in getattr(net.get(kind), "index", ()):
        raise ValueError(f"there is no {shown(name)}")
    to_bus, circuit, device = "", "", None
    if kind in SIDES:
        side = _side(net[kind], kind, row)
        bus = net[kind].at[row.element, side.bus]
        if reading not in ("v", "va"):
            to_bus, circuit = str(net[kind].at[row.element, side.far_bus]), name
    elif kind == "bus" and reading != "ia":
        bus = row.element
    elif kind in GENERATORS + CONSUMERS and name in bus_of and reading in ("p", "q"):
        bus = bus_of[name]
        device = at_bus[bus].index(name) if len(at_bus[bus]) > 1 else None
    else:
        raise ValueError(f"a reading of {reading} on {shown(name)} cannot be used; remove it")
    # pandapower counts power at a bus or a load as consumption, and current in kA.
    sign = -1 if reading in ("p", "q") and kind in ("bus", *CONSUMERS) else 1
    scale = math.sqrt(3) * net.bus.vn_kv.get(bus, math.nan) / net.sn_mva if reading == "i" else 1
    value, sigma = sign * scale * float(row.value), scale * float(row.std_dev)
    place = f"measurement {row.Index}"
    return Meter(
        TYPES[reading], str(bus), value, sigma, to_bus, circuit, place=place, device=device
    )


def _side(table: Any, kind: str, row: Any) -> Side:
    """A side is given by its name, or by the index of its bus."""
    for name, side in SIDES[kind].items():
        if str(row.side).removesuffix(".0") in (name, str(table.at[row.element, side.bus])):
            return side
    raise ValueError(f"the side is {shown(str(row.side))}, not one of {', '.join(SIDES[kind])}")
