"""A job that follows frame after frame: of a series, or live."""

from dataclasses import replace
from typing import Any

import msgspec

from agents.messages.stages import for_frames
from agents.messages.task import Task, Tracking
from launcher.job.passes import PATIENCE_S
from launcher.job.settings import Settings
from launcher.job.tasks import Job, make_job
from launcher.problems.grids.sources import live_sources
from launcher.problems.grids.tracked import TrackedProblem
from launcher.problems.parts import Problem

# Live frames cannot wait long for a neighbour.
LIVE_PATIENCE_S = 1.0
# Live frames are gathered for this long, and then share their packets and their overheads.
GATHERING_S, GATHERING_FOR_ONE_STEP_S = 0.4, 0.06


def job_for(
    problem: Problem, settings: Settings, run: str | None = None, series: Any = None
) -> Job:
    """A snapshot or tracking, as the settings say. `series` is one that is not in a file."""
    series = settings.series if series is None else series
    if series is None and not settings.live:
        settings.require_snapshot()
        return make_job(problem, settings, run)
    settings.require_tracking(has_series=series is not None)
    from launcher.job.frame_sources import open_frames  # a snapshot is spared these imports

    tracked, opened = open_frames(problem, settings, series)
    job = make_job(tracked.problem, replace(settings, exchange="passes", verify=False), run)
    tasks = {area: _tracking(task, job, tracked) for area, task in job.tasks.items()}
    return replace(job, settings=settings, tasks=tasks, tracked=tracked, series=opened)


def _tracking(task: Task, job: Job, tracked: TrackedProblem) -> Task:
    assert task.passes is not None
    settings, metering, is_linear = job.settings, tracked.meterings[task.id], job.problem.is_linear
    stages = for_frames(task.passes.stages, is_linear, metering.earthing is not None)
    passes = msgspec.structs.replace(task.passes, stages=stages)
    if not settings.live:
        return msgspec.structs.replace(task, passes=passes, tracking=Tracking(metering=metering))
    tracking = Tracking(
        metering=metering,
        sources=live_sources(tracked, task.id, settings.held_s, float(settings.wait_ms)),
        rate_hz=None if settings.rate_hz is None else float(settings.rate_hz),
        gathering_s=GATHERING_FOR_ONE_STEP_S if job.is_one_step else GATHERING_S,
    )
    patience_s = passes.patience_s - PATIENCE_S + LIVE_PATIENCE_S
    passes = msgspec.structs.replace(passes, patience_s=patience_s)
    return msgspec.structs.replace(task, passes=passes, tracking=tracking)
