"""The built-in feeder: a single-phase equivalent of the IEEE 123-node test feeder."""

import csv
from dataclasses import replace
from importlib.resources import files

import numpy as np

from agents.arrays import Floats
from launcher.grid.case import Branches, Buses, build_grid
from launcher.grid.model import Grid

BASE_MVA = 1.0
BASE_KV = 4.16
COUPLING_BUS = "149"


def build_ieee123() -> Grid:
    bus, line = _columns("buses.csv"), _columns("lines.csv")
    labels, count = bus["bus"], len(line["from_bus"])
    places = {label: place for place, label in enumerate(labels)}
    reactive_kvar = _numbers(bus["capacitor_kvar"]) - _numbers(bus["load_kvar"])
    injections = (-_numbers(bus["load_kw"]) + 1j * reactive_kvar) / (1000 * BASE_MVA)
    slack = np.array(labels) == COUPLING_BUS
    buses = Buses(
        labels=labels,
        injections=injections.astype(complex),
        shunts=np.zeros(len(labels), complex),
        voltages=np.ones(len(labels), complex),
        passive=(injections == 0) & ~slack,
        slack=slack,
        held=slack,
        base_kv=np.full(len(labels), BASE_KV),
    )
    ohms = _numbers(line["r_ohm"]) + 1j * _numbers(line["x_ohm"])
    branches = Branches(
        buses=np.array(
            [[places[label] for label in line[end]] for end in ("from_bus", "to_bus")]
        ).T,
        impedances=ohms.astype(complex) * BASE_MVA / BASE_KV**2,
        charging=np.zeros(count),
        ratios=np.ones(count),
        shifts=np.zeros(count),
        in_service=np.ones(count, bool),
    )
    grid = build_grid("ieee123", BASE_MVA, buses, branches)
    terminals = replace(
        grid.terminals,
        coordinates=np.column_stack([_numbers(bus["x"]), _numbers(bus["y"])]),
        areas=np.array([int(area or 0) for area in bus["area"]]),
    )
    return replace(grid, terminals=terminals, known={int(grid.references[0]): 1 + 0j})


def _columns(name: str) -> dict[str, list[str]]:
    text = files("launcher.inputs.formats.ieee123").joinpath(name).read_text("utf-8")
    return {name: cells for name, *cells in zip(*csv.reader(text.splitlines()), strict=True)}


def _numbers(cells: list[str]) -> Floats:
    return np.array(cells, np.float64)
