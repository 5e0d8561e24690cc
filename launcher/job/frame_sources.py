"""Where a tracked job's frames come from: live meters, a batch or a series."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from launcher.inputs.series.blocks import Series
from launcher.inputs.series.opening import batch_path, batch_series, meters_in, open_for
from launcher.job.settings import Settings
from launcher.problems.grids.emulated_sources import with_emulated_sources
from launcher.problems.grids.sources import check_sources, require_mqtt_if_used
from launcher.problems.grids.tracked import TrackedProblem
from launcher.problems.loading.grids import tracked_batch, tracked_problem
from launcher.problems.parts import Problem


def open_frames(
    problem: Problem, settings: Settings, series: Any
) -> tuple[TrackedProblem, Series | None]:
    """The problem with the meters of its frames, and the series unless the run is live."""
    if settings.live:
        tracked = tracked_problem(problem)
        notes, opened = [], None
        if tracked.path is None and not tracked.grid.meters:
            tracked = with_emulated_sources(tracked)
            notes = ["With no meter table, the PMUs are emulated, under moving loads."]
        require_mqtt_if_used(tracked)
        notes += check_sources(tracked)
    elif (batch := batch_path(series)) is not None:
        tracked, readings = tracked_batch(problem, batch)
        notes, opened = [], batch_series(readings)
    else:
        is_self_described = problem.origin.get("measurements") is None
        meters = meters_in(series) if is_self_described else None
        path = Path(settings.series) if settings.series else None
        tracked = tracked_problem(problem, meters, path)
        notes, opened = [], open_for(series, tracked.meters)
    noted = replace(tracked.problem, notes=(*tracked.problem.notes, *notes))
    return replace(tracked, problem=noted), opened
