"""MATPOWER case files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agents.arrays import Complexes, Flags, Floats, Ints, marked, positions
from launcher.files.errors import InputError
from launcher.files.text import read_text
from launcher.grid.case import NO_IMPEDANCE, Branches, Buses, build_grid
from launcher.grid.model import Grid
from launcher.inputs.formats.matpower.statements import COLUMNS, Workspace, read_workspace

PQ, PV, REF, ISOLATED = 1, 2, 3, 4
# Beyond this, products of a file's numbers could overflow.
LARGEST = 1e15
COLUMN_NUMBERS = COLUMNS["idx_bus"] | COLUMNS["idx_brch"] | COLUMNS["idx_gen"]
BASE_KV = COLUMN_NUMBERS["BASE_KV"]


@dataclass(frozen=True, eq=False)
class _Table:
    name: str
    rows: Floats
    lines: list[int]
    path: Path

    def __getitem__(self, column: str) -> Floats:
        number = COLUMN_NUMBERS[column]
        if not len(self.rows):
            return np.empty(0)
        if number > self.rows.shape[1]:
            raise self.error(0, f"has {self.rows.shape[1]} columns; {column} is column {number}")
        values = self.rows[:, number - 1]
        self.require(np.abs(values) < LARGEST, f"has {{}} for {column}", values)
        return values

    def pair(self, real: str, imaginary: str) -> Complexes:
        return np.asarray(self[real] + 1j * self[imaginary], np.complex128)

    def require(self, good: Flags, cause: str, values: Floats) -> None:
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, cause.format(f"{values[row]:.15g}"))

    def error(self, row: int, cause: str) -> InputError:
        line = self.lines[row] if len(self.lines) == len(self.rows) else None
        return InputError(f"row {row + 1} of the {self.name} table {cause}", self.path, line)

    def find(self, column: str, numbers: Floats) -> Ints:
        """Where in the bus table the buses of this column stand."""
        wanted = self[column]
        self.require(np.isin(wanted, numbers), "names bus {}, which is not listed", wanted)
        return positions(numbers.astype(np.int64), wanted.astype(np.int64))


def read_matpower(path: Path) -> Grid:
    return build_grid(path.stem, *read_case(path), path)


def read_case(path: Path) -> tuple[float, Buses, Branches]:
    """The base in MVA, and the tables in per unit."""
    return case_tables(read_workspace(read_text(path), path), path)


def case_tables(case: Workspace, path: Path) -> tuple[float, Buses, Branches]:
    for name in ("baseMVA", "bus", "branch"):
        if name not in case.fields or not case.fields[name].size:
            raise InputError(f"is not a MATPOWER case: it gives no mpc.{name}", path)
    if case.fields.get("bus3p", np.empty(0)).size:
        raise InputError("mpc.bus3p is not read; give a three-phase grid as an OpenDSS file", path)
    base = case.fields["baseMVA"]
    if base.size != 1 or not 1 / LARGEST < base.item() < LARGEST:
        raise InputError("mpc.baseMVA must be one positive number", path)
    bus, gen, branch, link = (
        _Table(name, case.fields.get(name, np.empty((0, 0))), case.lines.get(name, []), path)
        for name in ("bus", "gen", "branch", "dcline")
    )
    numbers = bus["BUS_I"]
    bus.require(numbers == np.floor(numbers), "has the bus number {}, which is not whole", numbers)
    first = marked(len(numbers), np.unique(numbers, return_index=True)[1])
    bus.require(first, "lists bus {} a second time", numbers)
    kinds = bus["BUS_TYPE"]
    bus.require(np.isin(kinds, [PQ, PV, REF, ISOLATED]), "has the type {}, not 1 to 4", kinds)
    return base.item(), _buses(bus, gen, link, base.item()), _branches(branch, bus)


def _buses(bus: _Table, gen: _Table, link: _Table, base_mva: float) -> Buses:
    numbers, kinds, running = bus["BUS_I"], bus["BUS_TYPE"], gen["GEN_STATUS"] > 0
    sites = gen.find("GEN_BUS", numbers)[running]
    generating = marked(len(numbers), sites)
    loads = bus.pair("PD", "QD")
    injections = -loads
    np.add.at(injections, sites, gen.pair("PG", "QG")[running])
    held = generating & np.isin(kinds, [PV, REF])
    magnitudes = bus["VM"].copy()
    magnitudes[sites[held[sites]]] = gen["VG"][running][held[sites]]
    # A DC line begins with its two buses, as a branch does. Its ends inject power.
    converters = np.isin(numbers, [link["F_BUS"], link["T_BUS"]])
    return Buses(
        labels=[str(number) for number in numbers.astype(np.int64).tolist()],
        injections=injections / base_mva,
        shunts=bus.pair("GS", "BS") / base_mva,
        voltages=np.where(magnitudes > 0, magnitudes, 1) * np.exp(1j * np.radians(bus["VA"])),
        passive=(loads == 0) & ~generating & ~converters & (kinds != REF),
        # As in MATPOWER, a reference bus needs a generator in service, if the case has any.
        slack=(kinds == REF) & (generating | ~generating.any()),
        held=held,
        base_kv=bus.rows[:, BASE_KV - 1] if bus.rows.shape[1] >= BASE_KV else None,
    )


def _branches(branch: _Table, bus: _Table) -> Branches:
    pairs = np.column_stack([branch.find(end, bus["BUS_I"]) for end in ("F_BUS", "T_BUS")])
    in_service = (branch["BR_STATUS"] != 0) & (bus["BUS_TYPE"][pairs] != ISOLATED).all(axis=1)
    branch.require(pairs[:, 0] != pairs[:, 1], "joins bus {} to itself", branch["F_BUS"])
    taps = branch["TAP"]
    branch.require((taps == 0) | (np.abs(taps) > 1e-6), "has the tap ratio {}", taps)
    branches = Branches(
        buses=pairs,
        impedances=branch.pair("BR_R", "BR_X"),
        charging=branch["BR_B"],
        ratios=np.where(taps == 0, 1, taps),
        shifts=np.radians(branch["SHIFT"]),
        in_service=in_service,
    )
    branch.require(
        ~in_service | branches.switches | (np.abs(branches.impedances) >= NO_IMPEDANCE),
        f"is a transformer with no impedance; give it at least {NO_IMPEDANCE:g} pu",
        taps,
    )
    return branches
