"""A grid file and its meters, joined into a problem: for a snapshot, or for tracking."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.grid.model import Grid, Meter
from launcher.inputs.formats.detection import PGM, detect
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.meters.meter_table import (
    NO_VALUES,
    NoValuesError,
    is_position,
    locate,
    read_meter_table,
    read_meters,
)
from launcher.inputs.meters.positions import with_positions
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.assembly import assemble
from launcher.problems.grids.snapshot import grid_problem
from launcher.problems.grids.tracked import TrackedProblem
from launcher.problems.parts import Problem


@dataclass(frozen=True, eq=False)
class GridInputs:
    """What a grid problem was loaded from."""

    grid: Grid
    # The meter table and its text. Only a tracked run reads all of its columns and rows.
    path: Path | None
    text: str
    areas: int | Path | None
    seed: int
    zero_injections: bool
    partial: bool = False
    pseudo: float | None = None

    @cached_property
    def tracked(self) -> TrackedProblem:
        if self.path is not None:
            return self.with_meters(read_meter_table(self.path, self.text), self.path)
        if self.grid.meters:
            return self.with_meters(self.grid.meters, self.grid.path)
        return self.with_meters(as_meters(self.grid, synthesise(self.grid, self.seed)[0]), None)

    def with_meters(self, meters: Sequence[Meter], path: Path | None) -> TrackedProblem:
        return assemble(
            self.grid, meters, path, self.areas, self.seed, self.zero_injections, self.pseudo
        )

    def without_values(self, refusal: InputError) -> Problem:
        """A problem that can only be tracked. A snapshot run on it raises `refusal`."""
        return replace(self.tracked.problem, inputs=self, refusal=refusal)


def snapshot_problem(inputs: GridInputs) -> Problem:
    """With the measurements of the CSV, or else the grid file's own, or else synthetic ones."""
    grid, measurements, seed = inputs.grid, inputs.path, inputs.seed
    if measurements is not None:
        try:
            meters, notes = read_meters(measurements, inputs.text)
        except NoValuesError as refusal:
            return inputs.without_values(refusal)
    elif grid.no_readings:
        return inputs.without_values(InputError(grid.no_readings, grid.path))
    elif grid.meters:
        meters = list(grid.meters)
        notes = [f"Using the {len(meters)} measurements in the grid file's own table."]
    else:
        meters = []
        notes = [f"The measurements are synthetic: a power flow, with noise from seed {seed}."]
    source = measurements or grid.path
    grid = with_positions(grid, meters, source)
    if meters and not (meters := [meter for meter in meters if not is_position(meter.type)]):
        return inputs.without_values(NoValuesError(NO_VALUES, source))
    readings = locate(grid, meters, source) if meters else synthesise(grid, seed)[0]
    problem = grid_problem(
        grid,
        readings,
        inputs.areas,
        seed,
        inputs.zero_injections,
        meters,
        source,
        inputs.partial,
        inputs.pseudo,
    )
    return replace(problem, notes=(*notes, *problem.notes), inputs=inputs)


def tracked_problem(
    problem: Problem, meters: Sequence[Meter] | None = None, path: Path | None = None
) -> TrackedProblem:
    """`meters`, which were read from `path`, take the place of the problem's own table."""
    if not isinstance(inputs := problem.inputs, GridInputs):
        raise InputError("only a grid can be tracked, not a sensor network or a custom problem")
    tracked = inputs.tracked if meters is None else inputs.with_meters(meters, path)
    return replace(tracked, problem=replace(tracked.problem, origin=problem.origin))


def tracked_batch(problem: Problem, path: Path) -> tuple[TrackedProblem, Floats]:
    """A power-grid-model batch brings its own meters. Also gives scenarios × their readings."""
    from launcher.inputs.formats.pgm.batch import read_pgm_batch

    inputs = problem.inputs
    if (
        not isinstance(inputs, GridInputs)
        or not (filed := inputs.grid.path)
        or detect(filed) is not PGM
    ):
        raise InputError("is JSON, which is a series only for a power-grid-model grid", path)
    if inputs.path is not None:
        raise InputError("updates the grid file's own sensors, so leave out --measurements", path)
    batch = read_pgm_batch(filed, path, 1 if inputs.grid.terminals.phases is None else 3)
    inputs = replace(inputs, grid=batch.grid)
    return tracked_problem(replace(problem, inputs=inputs), batch.meters, path), batch.readings
