"""What the passes that judge the meters add to solve_s, on 9,241 buses in 64 processes."""

import asyncio
import contextlib
from dataclasses import replace
from unittest.mock import patch

from msgspec.structs import replace as restruct

from benchmarks.support.figures import judge, show
from launcher.deploy.local import LocalBackend
from launcher.inputs.formats.detection import load_grid
from launcher.inputs.synthetic.synthetic_readings import synthesise
from launcher.job.settings import Settings
from launcher.job.tasks import Job, make_job
from launcher.problems.grids.snapshot import grid_problem
from launcher.run.supervision import run

REPEATS = 2


def solve_s(job: Job) -> float:
    # The launcher would make up for the missing passes, after solve_s has been taken.
    unjudged = patch("launcher.outputs.results.result.trust_of", return_value=None)
    with contextlib.closing(LocalBackend()) as backend, unjudged:
        result = asyncio.run(run(job, backend))
    assert result.converged and result.solve_s is not None, result.reason
    return result.solve_s


def main() -> None:
    grid = load_grid("case9241pegase")
    for label, outliers in (("clean data", 0.0), ("a tenth of the meters bad", 0.1)):
        problem = grid_problem(grid, synthesise(grid, 0, outliers=outliers)[0], 64, 0)
        job = make_job(problem, Settings(loss=0.3))
        tasks = {
            area: restruct(task, passes=restruct(task.passes, outlier_threshold=None))
            for area, task in job.tasks.items()
        }
        trials = [(solve_s(job), solve_s(replace(job, tasks=tasks))) for _ in range(REPEATS)]
        judged, bare = zip(*trials, strict=True)
        ratio = show(f"{label}: solve_s", judged, "s") / show("  without them", bare, "s")
        judge("  what they add", ratio - 1, 1 / 3)
