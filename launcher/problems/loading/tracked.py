"""From a loaded problem to one that can be tracked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from agents.arrays import Floats
from launcher.files.errors import InputError
from launcher.grid.model import Grid, Meter
from launcher.inputs.formats.detection import PGM, detect
from launcher.inputs.meters.meter_ids import as_meters
from launcher.inputs.meters.meter_table import read_meter_table
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.problems.grids.assembly import assemble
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
