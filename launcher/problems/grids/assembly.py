"""From a grid and a meter table to a tracked problem."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from agents.arrays import Ints, group
from agents.equations.shares import Shares
from agents.numerics.normalised_residuals import outlier_threshold
from launcher.files.errors import InputError
from launcher.grid.model import Grid, Meter
from launcher.inputs.meters.conductor_pairs import voltage_bases
from launcher.inputs.meters.meter_ids import with_ids
from launcher.inputs.meters.meter_table import is_position, locate, places
from launcher.inputs.meters.positions import find_positions
from launcher.problems.compiler.area_rules import area_metering
from launcher.problems.compiler.division import divide
from launcher.problems.compiler.network import closed_network
from launcher.problems.compiler.template import compile_template, usable
from launcher.problems.grids.subject import GridSubject
from launcher.problems.grids.tracked import TrackedProblem

NOTHING = np.empty(0, np.int64)


def assemble(
    filed: Grid,
    meters: Sequence[Meter],
    path: Path | None,
    areas: int | Path | None,
    seed: int,
    zero_injections: bool,
    pseudo: float | None,
) -> TrackedProblem:
    meters = [replace(meter, value=0.0) for meter in with_ids(meters, path)]
    # A meter that is switched off keeps its id, so that a series may still have its column.
    is_off = [meter.sigma == np.inf for meter in meters]
    blanked = [replace(m, type="") if off else m for m, off in zip(meters, is_off, strict=True)]
    positions = find_positions(filed, blanked, path)
    network = closed_network(filed, positions)
    grid = network.grid
    measuring = np.flatnonzero([m.sigma != np.inf and not is_position(m.type) for m in meters])
    located = locate(grid, [meters[place] for place in measuring], path)
    terminals, (sigmas, bases) = np.zeros(len(meters), np.int64), np.ones((2, len(meters)))
    bases[measuring] = voltage_bases(grid, located.terminals, located.returns)
    terminals[measuring], sigmas[measuring] = located.terminals, located.sigmas
    for position in positions:
        terminals[position.meter] = grid.ends.terminals[position.ends[0]]
    if not (is_usable := usable(network, located)).any():
        raise InputError("holds no meter that can be used", path)
    used = measuring[is_usable]
    template = compile_template(
        network, located.take(is_usable), used, sigmas, zero_injections, pseudo
    )

    formulation, readings = template.formulation, template.roles.readings
    node_areas, names = divide(grid, areas, seed)
    each = np.arange(len(readings))
    subject = GridSubject(
        _drawn(grid),
        readings,
        Shares(each, each, np.ones(len(each)), readings.sigmas, readings.values),
        formulation,
        node_areas,
        names,
        [meters[place] for place in used],
        outlier_threshold(formulation.model.count),
        pseudo=len(readings) - len(used),
    )
    unused = _unused(meters, measuring[~is_usable], np.flatnonzero(is_off))
    parts = (problem := subject.problem(template.row_nodes, unused)).parts
    meter_areas = np.append(node_areas, min(parts))[grid.terminals.nodes[terminals]]
    meter_areas[used] = node_areas[template.row_nodes[: len(used)]]
    owned = group(meter_areas)
    handed = {a: area_metering(template, part, owned.get(a, NOTHING)) for a, part in parts.items()}
    return TrackedProblem(
        problem=problem,
        meters=meters,
        path=path,
        meters_of={area: own for area, (own, _) in handed.items()},
        meterings={area: metering for area, (_, metering) in handed.items()},
        template=template,
        subject=subject,
        terminals=terminals,
        voltage_bases=bases,
    )


def _drawn(grid: Grid) -> Grid:
    """A picture shows the branches that the file has closed."""
    if grid.filed is None or grid.filed.controls is None:
        return grid
    in_service = grid.ends.in_service & (grid.filed.controls.closed | grid.filed.ends.in_service)
    return replace(grid, ends=replace(grid.ends, in_service=in_service))


def _unused(meters: Sequence[Meter], dead: Ints, off: Ints) -> list[str]:
    reasons = {
        "the bus is isolated or the branch out of service, and no status can change that": dead,
        "an infinite sigma switches a meter off": off,
    }
    return [
        f"Not used: {places([meters[k].place or meters[k].id for k in own])}, because {why}."
        for why, own in reasons.items()
        if len(own)
    ]
