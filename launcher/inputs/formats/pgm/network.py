"""An input dataset as a grid, with its sensors as the grid's own meters. Buses are node ids."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from agents.arrays import marked
from agents.lists import first_few
from launcher.grid.case import Buses
from launcher.grid.model import Grid
from launcher.inputs.formats.elements import Element, assemble, islands_of
from launcher.inputs.formats.pgm import power_flow
from launcher.inputs.formats.pgm.branches import elements_of
from launcher.inputs.formats.pgm.dataset import APPLIANCES, SENSORS, Component, Dataset, read_input
from launcher.inputs.formats.pgm.sensors import Sites, read_sensors
from launcher.inputs.formats.pgm.sequences import BASE_VA

AVERAGED = "The estimate is symmetric, so the phases are averaged. --three-phase estimates each."
NO_READINGS = "no sensor has a reading that can be used; give a batch of updates as --series"


def read_pgm(path: Path, phases: int = 1) -> Grid:
    dataset = read_input(path)
    elements = elements_of(dataset, phases)
    grid = grid_of(dataset, list(elements.values()), dataset.switched_on(*APPLIANCES), phases)
    readout = read_sensors(dataset, sites_of(dataset, elements), phases)
    devices = np.repeat([readout.appliances[node] for node in dataset.buses], phases)
    return replace(
        grid,
        terminals=replace(grid.terminals, devices=devices),
        meters=readout.meters,
        no_readings=NO_READINGS if dataset.of_kind(*SENSORS) and not readout.meters else "",
        notes=notes_on(dataset, readout.left_out, phases),
    )


def notes_on(
    dataset: Dataset, left_out: Mapping[str, Collection[int]], phases: int
) -> tuple[str, ...]:
    notes = [
        f"Not used in full: sensor {first_few(sorted(ids), 5)}, because {why}."
        for why, ids in left_out.items()
    ]
    is_unbalanced = any(one.kind.startswith("asym") for one in dataset.components.values())
    return (*notes, AVERAGED) if phases == 1 and is_unbalanced else tuple(notes)


def grid_of(
    dataset: Dataset, elements: Sequence[Element], appliances: Collection[Component], phases: int
) -> Grid:
    """`appliances` are those that are on."""
    sites = [(one, dataset.bus_of(one)) for one in appliances]
    count = len(dataset.buses)
    # The first source of each island is its reference.
    sources = np.array([bus for one, bus in sites if one.kind == "source"], np.int64)
    firsts = np.unique(islands_of(count, elements)[sources], return_index=True)[1]
    buses = Buses(
        labels=[str(node) for node in dataset.buses],
        injections=np.zeros(count, np.complex128),
        shunts=np.zeros(count, np.complex128),
        voltages=np.ones(count, np.complex128),
        passive=~marked(count, [bus for _, bus in sites]),
        slack=marked(count, sources[firsts]),
        held=marked(count, sources),
        base_kv=np.array([node.positive("u_rated") / 1000 for node in dataset.of_kind("node")]),
    )
    # Most such files are called input.json, and their folder says more.
    path = dataset.path
    name = path.resolve().parent.name if path.stem == "input" else path.stem
    solve = partial(power_flow.solve, dataset)
    return assemble(name, BASE_VA / 1e6, buses, elements, path, phases, solve)


def sites_of(dataset: Dataset, elements: Mapping[int, Element]) -> Sites:
    nodes = list(dataset.buses)
    islands = islands_of(len(nodes), list(elements.values()))
    fed = [dataset.bus_of(source) for source in dataset.switched_on("source")]
    ports = {
        (key, side): (nodes[element.far_bus(side)], element.circuit_at(side))
        for key, element in elements.items()
        for side in element.carrying_ports
    }
    live = np.flatnonzero(np.isin(islands, islands[fed]))
    return Sites(frozenset(nodes[bus] for bus in live), ports)
