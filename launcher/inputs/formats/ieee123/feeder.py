"""The built-in feeder: a single-phase equivalent of the IEEE 123-node test feeder."""

import csv
from dataclasses import replace
from importlib.resources import files

import numpy as np

from agents.arrays import Floats, positions
from launcher.grid.case import Branches, Buses, build_grid
from launcher.grid.model import Grid

BASE_MVA = 1.0
BASE_KV = 4.16
COUPLING_BUS = 149


def build_ieee123() -> Grid:
    bus, line = _columns("buses.csv"), _columns("lines.csv")
    numbers, count = bus["bus"].astype(np.int64), len(line["from_bus"])
    reactive_kvar = bus["capacitor_kvar"] - bus["load_kvar"]
    injections = (-bus["load_kw"] + 1j * reactive_kvar) / (1000 * BASE_MVA)
    slack = numbers == COUPLING_BUS
    buses = Buses(
        labels=[str(number) for number in numbers],
        injections=injections.astype(complex),
        shunts=np.zeros(len(numbers), complex),
        voltages=np.ones(len(numbers), complex),
        passive=(injections == 0) & ~slack,
        slack=slack,
        held=slack,
        base_kv=np.full(len(numbers), BASE_KV),
    )
    ohms = line["r_ohm"] + 1j * line["x_ohm"]
    branches = Branches(
        buses=positions(numbers, np.column_stack([line["from_bus"], line["to_bus"]]).astype(int)),
        impedances=ohms.astype(complex) * BASE_MVA / BASE_KV**2,
        charging=np.zeros(count),
        ratios=np.ones(count),
        shifts=np.zeros(count),
        in_service=np.ones(count, bool),
    )
    grid = build_grid("ieee123", BASE_MVA, buses, branches)
    coordinates, areas = np.column_stack([bus["x"], bus["y"]]), bus["area"].astype(np.int64)
    terminals = replace(grid.terminals, coordinates=coordinates, areas=areas)
    return replace(grid, terminals=terminals, known={int(grid.references[0]): 1 + 0j})


def _columns(name: str) -> dict[str, Floats]:
    """An empty cell is 0."""
    text = files("launcher.inputs.formats.ieee123").joinpath(name).read_text("utf-8")
    columns = zip(*csv.reader(text.splitlines()), strict=True)
    return {name: np.array([float(cell or 0) for cell in cells]) for name, *cells in columns}
