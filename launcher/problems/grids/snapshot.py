"""A grid and its measurements as a problem for the agents, checked before anything is launched."""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from agents.arrays import Flags, Ints
from agents.equations.shares import UNUSED
from agents.lists import first_few
from launcher.files.errors import InputError
from launcher.grid.model import DEAD, Grid, Meter
from launcher.inputs.meters.meter_table import IDLE_SIGMAS, places
from launcher.inputs.meters.readings import WHOLE_BUS, Kind, Readings
from launcher.problems.compiler.division import divide
from launcher.problems.compiler.observability import undetermined_nodes
from launcher.problems.compiler.one_frame import compile_frame
from launcher.problems.compiler.partial import ANCHORED, Gaps
from launcher.problems.diagnosis.metered_grid import bus_labels, named_buses
from launcher.problems.grids.subject import GridSubject
from launcher.problems.parts import Problem

NOTHING_USED = "no measurement can be used."
NOTHING_SEEN = (
    "the grid is not observable: the measurements determine no voltage at all, so --partial has"
    " nothing to estimate. Add meters, or fill in the grid file's loads with --pseudo."
)


def grid_problem(
    grid: Grid,
    readings: Readings,
    areas: int | Path | None,
    seed: int,
    zero_injections: bool = False,
    meters: Sequence[Meter] = (),
    source: Path | None = None,
    partial: bool = False,
    pseudo: float | None = None,
) -> Problem:
    """`meters` and `source` say where the readings came from. Without them they are synthetic."""
    if pseudo is None and not readings.live(grid).any():
        nothing = np.zeros(len(readings), bool)
        left_out = _left_out(grid, readings, ~nothing, nothing, meters)
        raise InputError(" ".join([NOTHING_USED, *left_out]), source)
    zero_injections = zero_injections or pseudo is not None
    frame = compile_frame(grid, readings, zero_injections, pseudo, partial)
    formulation, equations = frame.formulation, frame.formulation.equations
    unused = (frame.shares.first_rows == UNUSED) & ~frame.dropped
    left_out = _left_out(grid, frame.readings, unused, frame.faint, meters)
    cause = ""
    if not (equations.metered.any() or frame.dropped.any()):
        cause = NOTHING_USED
    elif not equations.metered.any() or (frame.gaps and not frame.gaps.islands(grid)):
        cause = NOTHING_SEEN
    elif not partial and len(open_nodes := undetermined_nodes(formulation)):
        cause = _unobservable(grid, readings, open_nodes, zero_injections)
    if cause:
        raise InputError(" ".join([cause, *left_out]), source)
    if frame.gaps is not None:
        left_out += _unobserved(grid, frame.gaps, frame.dropped, meters)
    node_areas, names = divide(grid, areas, seed)
    subject = GridSubject(
        grid,
        frame.readings,
        frame.shares,
        formulation,
        node_areas,
        names,
        meters,
        frame.threshold,
        pseudo=len(frame.readings) - len(readings),
        zero_injections=zero_injections,
        gaps=frame.gaps,
        partial=partial,
    )
    notes = *_isolated(grid), *_unearthed(grid, frame.unearthed), *left_out
    return subject.problem(equations.sites, (*notes, *_raised(readings, meters)))


def _isolated(grid: Grid) -> list[str]:
    if DEAD not in grid.terminals.nodes:
        return []
    return [f"No source feeds {named_buses(grid, [DEAD], 10)}: marked isolated, and not estimated."]


def _unearthed(grid: Grid, nodes: Ints) -> list[str]:
    note = (
        f"Meters between conductors do not give the voltage to earth of the section at"
        f" {named_buses(grid, nodes, 10)}: that is taken from the grid file's power flow."
    )
    return [note] if len(nodes) else []


def _raised(readings: Readings, meters: Sequence[Meter]) -> list[str]:
    rows = zip(meters, readings.sigmas.tolist(), strict=False)
    raised = [meter.place for meter, sigma in rows if sigma > meter.sigma]
    note = "Taken as exact: {}. So fine a σ is lost in rounding; residuals.csv has the one used."
    return [note.format(places(raised))] if raised else []


def _left_out(
    grid: Grid, readings: Readings, unused: Flags, faint: Flags, meters: Sequence[Meter]
) -> list[str]:
    live = readings.live(grid)
    is_angle = np.isin(readings.kinds, [Kind.va, Kind.ia])
    energised = ~is_angle & (np.abs(readings.values) > IDLE_SIGMAS * readings.sigmas)
    coupled, parts = readings.on_couplers(grid), readings.devices != WHOLE_BUS
    joined = unused & live & ~(coupled | parts | faint)
    where = "in the grid file" if grid.filed is None else "with these `status` rows"
    reasons = {
        f"the bus is isolated {where}. Yet it reads as live, so check the file's switches"
        " and branch status": unused & ~live & energised,
        "the bus is isolated or the branch out of service": unused & ~live & ~energised,
        "closed switches join the bus to others, and only their whole injection can be used, from"
        " p and q (or i_re and i_im) at each one that has a load or generator": joined,
        "the voltages do not give the flow through a closed switch that lies in a ring of them, or"
        " has an unmetered load or generator on each side": unused & live & coupled,
        "another load or generator at the bus has no such meter, and only their total can be"
        " used": unused & live & parts,
        "the conductor's voltage cannot be told from 0, where it has no direction": live & faint,
    }
    return [
        f"Not used: {places([meter.place for meter in compress(meters, rows)])}, because {why}."
        for why, rows in reasons.items()
        if rows[: len(meters)].any()
    ]


def _unobserved(grid: Grid, gaps: Gaps, dropped: Flags, meters: Sequence[Meter]) -> list[str]:
    sizes = [size for nodes in gaps.islands(grid) if (size := len(bus_labels(grid, nodes)))]
    about_buses = {
        "The measurements do not determine {}: marked unobserved.": ~gaps.determined,
        "No measurement ties the angles of {} to the reference. islands.csv has their voltages"
        " within each island.": gaps.labels > ANCHORED,
        "No measurement determines the reference bus, so angles are counted from {}.": np.isin(
            np.arange(grid.size), gaps.stand_ins
        ),
    }
    notes = [
        note.format(named_buses(grid, np.flatnonzero(nodes), 10))
        for note, nodes in about_buses.items()
        if bus_labels(grid, np.flatnonzero(nodes))
    ]
    islands = "1 observable island" if len(sizes) == 1 else f"{len(sizes)} observable islands"
    notes.append(f"The estimate is partial: {islands}, of {first_few(sizes, 10)} buses.")
    if spots := [meter.place for meter in compress(meters, dropped)]:
        notes.append(f"Not used: {places(spots)}, because they rest on unobserved buses.")
    return notes


def _unobservable(grid: Grid, readings: Readings, gaps: Ints, zero_injections: bool) -> str:
    if np.isin(gaps, grid.internal_nodes).all():
        pairs = grid.links[0]
        gaps = pairs[np.isin(pairs, gaps).any(axis=1)].ravel()
    advice = "Add meters there or next to them"
    if not zero_injections:
        helped = compile_frame(grid, readings, zero_injections=True).formulation
        if not len(undetermined_nodes(helped)):
            advice += ", or pass --zero-injections, which is enough here"
    return (
        f"the grid is not observable: the measurements do not determine the voltage at"
        f" {named_buses(grid, gaps, 30)}. {advice}. --partial estimates the rest, and --pseudo"
        " fills in the grid file's loads."
    )
