"""From `--topology`, `--measurements` and `--areas` to a problem."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from launcher.files.errors import InputError
from launcher.files.limits import MAX_SEED, require_range
from launcher.files.text import read_text
from launcher.inputs.formats.detection import SINGLE_PHASE, load_grid
from launcher.problems.loading.grids import GridInputs, snapshot_problem
from launcher.problems.parts import Problem
from launcher.problems.sensors.localisation import load_sensor_problem

PSEUDO_SHARES = 1e-4, 10


def load_problem(
    topology: str | Path,
    measurements: str | Path | None = None,
    areas: int | str | Path | None = None,
    seed: int = 0,
    zero_injections: bool = False,
    *,
    partial: bool = False,
    pseudo: float | None = None,
    three_phase: bool = False,
    tracking: bool = False,
) -> Problem:
    """Read a built-in scenario or a grid file, with its measurements, and cut it into areas.

    With `tracking`, any values in the table are ignored, and the problem can only be tracked.
    """
    require_range("--seed", seed, 0, MAX_SEED)
    _check_gap_options(partial, pseudo, topology != "sensors")
    if not isinstance(measurements, str | PathLike | None):
        raise InputError(f"measurements must be a CSV file, not a {type(measurements).__name__}")
    readings = None if measurements is None else Path(measurements)
    division = _count_or_file(areas)
    if topology != "sensors":
        grid = load_grid(str(topology), three_phase)
        text = "" if readings is None else read_text(readings)
        inputs = GridInputs(grid, readings, text, division, seed, zero_injections, partial, pseudo)
        refusal = InputError("this problem was loaded for tracking alone")
        problem = inputs.without_values(refusal) if tracking else snapshot_problem(inputs)
    elif three_phase:
        raise InputError(SINGLE_PHASE)
    elif zero_injections:
        raise InputError("--zero-injections applies to grids, not to sensors")
    else:
        problem = load_sensor_problem(readings, division, seed)
    return replace(
        problem,
        origin={
            "topology": str(topology),
            "measurements": None if readings is None else str(readings),
            "areas": str(division) if isinstance(division, Path) else division,
            "zero_injections": zero_injections,
            "partial": bool(partial),
            "pseudo": None if pseudo is None else float(pseudo),
            "three_phase": bool(three_phase),
        },
    )


def reloaded(problem: Problem, partial: bool | None, pseudo: float | None) -> Problem:
    """The problem as if it had been loaded with these options. None leaves one as it was."""
    inputs = problem.inputs
    _check_gap_options(bool(partial), pseudo, isinstance(inputs, GridInputs))
    if not isinstance(inputs, GridInputs):
        return problem
    partial = inputs.partial if partial is None else bool(partial)
    pseudo = inputs.pseudo if pseudo is None else float(pseudo)
    if (partial, pseudo) == (inputs.partial, inputs.pseudo):
        return problem
    inputs = replace(inputs, partial=partial, pseudo=pseudo)
    again = inputs.without_values(problem.refusal) if problem.refusal else snapshot_problem(inputs)
    return replace(again, origin={**problem.origin, "partial": partial, "pseudo": pseudo})


def _check_gap_options(partial: bool, pseudo: float | None, is_grid: bool) -> None:
    if pseudo is not None:
        require_range("--pseudo", pseudo, *PSEUDO_SHARES)
    if not is_grid and (partial or pseudo is not None):
        raise InputError(f"--{'partial' if partial else 'pseudo'} applies to grids alone")


def sensor_network(
    sensors: int = 400,
    anchors: int = 1,
    dimensions: int = 2,
    areas: int | None = None,
    seed: int = 0,
) -> Problem:
    """A random sensor network to localise, with noisy relative positions and a known truth."""
    return load_sensor_problem(None, areas, seed, sensors, anchors, dimensions)


def _count_or_file(areas: int | str | Path | None) -> int | Path | None:
    if not isinstance(areas, str | Path | int | np.integer | None):
        raise InputError(f"areas must be a count or a CSV file, not a {type(areas).__name__}")
    if not isinstance(areas, str):
        return areas
    try:
        return int(areas)
    except ValueError:
        return Path(areas)
