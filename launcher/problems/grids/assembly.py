"""From a grid and a meter table to a tracked problem."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from agents.arrays import Flags, Ints, group
from launcher.files.errors import InputError
from launcher.grid.model import DEAD, Grid, Meter
from launcher.inputs.meters.conductor_pairs import voltage_bases
from launcher.inputs.meters.meter_ids import with_ids
from launcher.inputs.meters.meter_table import is_position, locate, places
from launcher.inputs.meters.positions import find_positions
from launcher.inputs.meters.readings import Readings
from launcher.problems.compiler.area_rules import Whole, area_metering
from launcher.problems.compiler.coefficients import formulate_tracked
from launcher.problems.compiler.division import divide
from launcher.problems.compiler.equations import Shares
from launcher.problems.compiler.factors import Factors
from launcher.problems.compiler.network import Network, closed_network
from launcher.problems.compiler.pools import find_pools
from launcher.problems.compiler.pseudo import pseudo_readings
from launcher.problems.compiler.roles import Roles
from launcher.problems.compiler.rows import TrackedRows, tracked_rows
from launcher.problems.grids.snapshot import DIVERGED
from launcher.problems.grids.subject import GridSubject
from launcher.problems.grids.tracked import TrackedProblem
from launcher.problems.parts import Problem, split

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
    measuring = np.setdiff1d(
        np.flatnonzero([not is_position(m.type) for m in meters]), np.flatnonzero(is_off)
    )
    located = locate(grid, [meters[place] for place in measuring], path)
    usable = _usable(network, located)
    if not usable.any():
        raise InputError("holds no meter that can be used", path)
    readings = located.take(usable)
    if pseudo is not None:
        readings = readings.followed_by(_pseudo(network, pseudo))
    node_areas, names = divide(grid, areas, seed)
    rows = tracked_rows(network, readings, zero_injections or pseudo is not None, node_areas)
    factors = Factors(network, find_pools(network, readings))
    formulation, varying, offsets = formulate_tracked(rows, factors)
    row_areas = _row_areas(rows, factors, node_areas)
    parts = split(formulation.model, node_areas[formulation.nodes], row_areas)

    terminals, (sigmas, bases) = np.zeros(len(meters), np.int64), np.ones((2, len(meters)))
    bases[measuring] = voltage_bases(grid, located.terminals, located.returns)
    terminals[measuring], sigmas[measuring] = located.terminals, located.sigmas
    for position in positions:
        terminals[position.meter] = grid.ends.terminals[position.ends[0]]
    meter_areas = np.append(node_areas, min(parts))[grid.terminals.nodes[terminals]]
    meter_areas[measuring[usable]] = row_areas[: usable.sum()]
    roles = Roles(rows, readings, int(usable.sum()))
    whole = Whole(rows, factors, roles, formulation, varying, offsets, measuring[usable], sigmas)
    rows_of, owned = group(row_areas), group(meter_areas)
    handed = {
        area: area_metering(whole, rows_of.get(area, NOTHING), owned.get(area, NOTHING))
        for area in parts
    }
    shares = Shares(
        np.arange(len(readings)), readings.values, sparse.eye_array(len(readings)).tocsr()
    )
    real = [meters[place] for place in measuring[usable]]
    subject = GridSubject(_drawn(grid), readings, shares, formulation, node_areas, names, real)
    problem = Problem(
        name=grid.name,
        start=formulation.start,
        parts=parts,
        subject=subject,
        area_names=names,
        notes=(*grid.notes, *_unused(meters, measuring[~usable], np.flatnonzero(is_off))),
        built_in=grid.path is None,
        bound=DIVERGED,
        nodes=formulation.nodes,
    )
    return TrackedProblem(
        problem=problem,
        meters=meters,
        path=path,
        meters_of={area: own for area, (own, _) in handed.items()},
        meterings={area: metering for area, (_, metering) in handed.items()},
        grid=grid,
        formulation=formulation,
        terminals=terminals,
        voltage_bases=bases,
        parked=network.parked,
    )


def _usable(network: Network, readings: Readings) -> Flags:
    """A metered branch has no port at an end that stays open."""
    grid, usable = network.grid, readings.live(network.grid)
    if grid.controls is None or not network.branches:
        return usable
    branches = grid.controls.branches
    metered = np.isin(branches, branches[network.port_ends[network.port_ends != DEAD]])
    return np.asarray(usable & np.append(grid.controls.closed | ~metered, True)[readings.ends])


def _pseudo(network: Network, share: float) -> Readings:
    grid = network.grid
    nodes = grid.terminals.nodes
    wanted = ~grid.terminals.passive & ~np.isin(nodes, [DEAD, *grid.references, *grid.known])
    return pseudo_readings(grid, np.column_stack([wanted, wanted]), share)


def _row_areas(rows: TrackedRows, factors: Factors, node_areas: Ints) -> Ints:
    """Rows that switches add together are all in the area of their busbar's first node."""
    sites = rows.equations.sites.copy()
    shared = np.concatenate([rows.idle, rows.ties, *(pool.readings for pool in factors.pools)])
    sites[shared] = factors.network.busbars[sites[shared]]
    return node_areas[sites]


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
