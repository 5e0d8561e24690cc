"""A grid file and its measurements, read and joined."""

from dataclasses import replace

from launcher.files.errors import InputError
from launcher.inputs.meters.meter_table import (
    NO_VALUES,
    NoValuesError,
    is_position,
    locate,
    read_meters,
)
from launcher.inputs.meters.positions import with_positions
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.snapshot import grid_problem
from launcher.problems.loading.tracked import GridInputs
from launcher.problems.parts import Problem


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
